"""Fixed steps of the additive Runge-Kutta method ARK4(3)6L[2]SA (Kennedy and Carpenter 2003), for w' = A w + f(w, t).

It has order 4, and is implicit and L-stable in A alone. With the steps held fixed the result is an analytic function of
the coefficients, so a complex step in a parameter comes out as the exact derivative of what was computed.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

_DIAGONAL = 1 / 4
_TIMES = (0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1)
_IMPLICIT = (
    (1 / 4,),
    (8611 / 62500, -1743 / 31250),
    (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
    (15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912),
    (82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
)
_EXPLICIT = (
    (1 / 2,),
    (13861 / 62500, 6889 / 62500),
    (-116923316275 / 2393684061468, -2731218467317 / 15368042101831, 9408046702089 / 11113171139209),
    (
        -451086348788 / 2902428689909, -2682348792572 / 7519795681897, 12662868775082 / 11960479115383,
        3355817975965 / 11060851509271,
    ),
    (
        647845179188 / 3216320057751, 73281519250 / 8382639484533, 552539513391 / 3454668386233,
        3354512671639 / 8306763924573, 4040 / 17871,
    ),
)  # fmt: skip
_WEIGHTS = np.repeat([*_IMPLICIT[-1], _DIAGONAL], 2)
_ROWS = [np.ravel(rows, order="F") for rows in zip(_IMPLICIT, _EXPLICIT, strict=True)]


class Split(Protocol):
    """States are arrays of any one shape."""

    def moving(self, states: np.ndarray, time: float) -> np.ndarray:
        """A w, with A at a time."""

    def reacting(self, states: np.ndarray, time: float) -> np.ndarray:
        """f(w, t)."""

    def resolvent(self, step: float) -> Callable[[np.ndarray, float], np.ndarray]:
        """Applies the inverse of 1 - step A, with A at a time."""


def march(
    split: Split,
    states: np.ndarray,
    times: Sequence[float],
    counts: Sequence[int],
    project: Callable[[np.ndarray], np.ndarray] = np.copy,
    start: float = 0.0,
    inset: float = 0.0,
) -> Iterator[np.ndarray]:
    """From the `start`, the states at each of the times, with so many equal steps since the one before.

    project: onto the true states, if f leaves them. A and its resolvent must then begin with that projection.
    inset: the share of a step by which A and f are taken inside its ends, for they may switch just there.
    """
    # The step's start, and then A w and f, stage after stage. A w is kept times the resolvent's step.
    stack, known = np.empty((1 + len(_WEIGHTS), *states.shape), states.dtype), np.empty(states.shape, states.dtype)
    flat, combined = stack.reshape(len(stack), -1).view(float), known.reshape(-1).view(float)
    now, prepared = start, np.inf
    for end, count in zip(times, counts, strict=True):
        if abs((step := (end - now) / count) - prepared) > 1e-12 * step:
            solve, prepared = split.resolvent(_DIAGONAL * step), step
            scales = np.array([1 / _DIAGONAL, step] * len(_TIMES))
            *rows, last = (np.concatenate([[1.0], row * scales[: len(row)]]) for row in (*_ROWS, _WEIGHTS))
            stages = [
                (row, flat[: len(row)], stack[len(row)], stack[len(row) + 1], min(share, 1 - inset) * step)
                for row, share in zip(rows, _TIMES[1:], strict=True)
            ]
        for time in (now + step * np.arange(count)).tolist():
            stack[0], begun = states, time + inset * step
            stack[1], stack[2] = _DIAGONAL * step * split.moving(states, begun), split.reacting(states, begun)
            for row, earlier, moved, reacted, delay in stages:
                row.dot(earlier, combined)
                np.subtract(inner := solve(known, time + delay), known, moved)
                reacted[...] = split.reacting(inner, time + delay)
            last.dot(flat, combined)
            states = project(known)
        now = end
        yield states
