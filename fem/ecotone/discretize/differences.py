"""Difference quotients in a parameter: the fallback where there is no tangent, and the judge of kinks.

`nudged` gives a result for a change in the parameter, and `centre` is that for none. `scale` is the result's.
"""

from collections.abc import Callable

import numpy as np

from ecotone.errors import ComputationError, InputError

_NUDGE = 1e-4  # of the parameter's size: curvature then costs 1e-8, and rounding less


def difference_quotient(
    nudged: Callable[[float], float], centre: float, size: float, scale: float
) -> tuple[float, float]:
    """The slope, and the parameter's size. If that is 0, no step is known to be small until a smaller one agrees."""
    trusted, before = size > 0, np.inf
    size = size or telling_size(nudged, centre, scale)
    for step in _NUDGE * size / 10.0 ** np.arange(5):
        slope, bend = _parabola(nudged, centre, float(step))
        allowed = max(abs(slope), 0.1 * scale / size)
        if abs(bend) < 0.02 * allowed and (trusted or abs(slope - before) < 1e-5 * allowed):
            return slope, size
        before = slope
    raise InputError("The growth rate has a kink or an infinite slope there.")


def _parabola(nudged: Callable[[float], float], centre: float, step: float) -> tuple[float, float]:
    """The slope, and half its change over a step, from one side if the other is refused."""
    changes, refusal = {0.0: 0.0}, ""
    for steps in (-1.0, 1.0, 2.0, -2.0):
        try:
            changes[steps] = nudged(steps * step) - centre
        except InputError as error:
            refusal = str(error)
        if len(changes) == 3:
            bend, slope, _ = np.polyfit(list(changes), list(changes.values()), 2) / step
            return float(slope), float(bend)
    raise InputError(f"It cannot be changed a little. {refusal}")


def telling_size(nudged: Callable[[float], float], centre: float, scale: float) -> float:
    """For a parameter that is zero and so has no size of its own: one that would move the rate by about `scale`."""
    size, usable = 1.0, 1.0
    for _ in range(8):
        try:
            effect = abs(nudged(_NUDGE * size) - centre) / (_NUDGE * scale)
        except (InputError, ComputationError):
            if size > 1:
                break
            size *= 1e-3
            continue
        if 0.01 < effect < 10:
            return size
        if effect >= 10 and size > 1:
            break
        if effect > 1e-9:
            usable = size
        size /= float(np.clip(effect, 1e-4, 1e4))
    return usable
