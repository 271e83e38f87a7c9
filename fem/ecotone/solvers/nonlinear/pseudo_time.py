"""Pseudo-transient continuation (Kelley and Keyes 1998): implicit Euler steps that lengthen into Newton's method.

A leap of the length h solves (M / h - J) d = rate(w). It keeps to the path of the dynamics only roughly, so it suits
states that creep, as when one species slowly replaces another.
"""

from collections.abc import Callable

import numpy as np

from ecotone.parallel import largest
from ecotone.solvers.linear.solver import Diverged
from ecotone.solvers.system import System

_MOST_LEAPS = 150
_OF_SCALE, _OF_ITSELF = 0.2, 1.5  # what a leap aims to change a density by, at most
_FAINT = 1e-3  # of its block's scale: a density counts as at least this
_MOST_GAIN, _REFUSED = 4.0, 2.5  # of a leap's length on the last's; and the excess change that is not taken
_LEFT = 0.02  # of a density: a leap leaves at least this
_LONG, _SHORT = 16, 1e-3  # times the first leap: one that shows the end to be near, and one that gains nothing

type Leap = Callable[[float], np.ndarray]  # the change over a time


def creep(
    system: System,
    leap_from: Callable[[np.ndarray], Leap],
    state: np.ndarray,
    scale: np.ndarray,
    first: float,
    near: float,
) -> np.ndarray | None:
    """A state within about `near` of where the leaps end, relative to the blocks' scales; or None. Collective.

    A rare population that grows must not be leapt over, so no leap much more than doubles a density.
    """
    length, leap = first, leap_from(state)
    for _ in range(_MOST_LEAPS):
        scale = np.maximum(scale, system.peaks(state))
        sizes = system.per_unknown(scale)
        try:
            change = leap(length)
        except Diverged:
            change = np.full(len(state), np.inf)
        share = largest(system.comm, np.nan_to_num(abs(change) / sizes, nan=np.inf))
        excess = max(share / _OF_SCALE, largest(system.comm, abs(change) / (state + _FAINT * sizes)) / _OF_ITSELF)
        if not excess < _REFUSED:
            length /= _MOST_GAIN
            if length < _SHORT * first:
                break
            continue
        state = np.maximum(state + change, _LEFT * state)
        if share < near and length >= _LONG * first:
            return state
        length, leap = length * _MOST_GAIN / max(1.0, _MOST_GAIN * excess), leap_from(state)
    return None
