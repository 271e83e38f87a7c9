"""Derivatives by differences, for what has no tangent. The step is always the caller's, who knows the noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ecotone.errors import ComputationError, InputError

_STEP = 1e-4  # of a parameter's size, for a smooth function: curvature then costs 1e-8, and rounding less


class Difference(NamedTuple):
    """bend: half the change in the slope over one step."""

    slope: Any
    bend: Any


def difference(changed: Callable[[float], Any], step: float, centre: Any = 0.0) -> Difference:
    """Of second order: central, or from one side if the other raises InputError. Values may be arrays.

    changed: gives the value for a change in the parameter. centre: that for none, which a central slope does without.
    """
    values, refusal = {}, ""
    for steps in (-1, 1, 2, -2):
        try:
            values[steps] = (changed(steps * step) - centre) / (steps * step)
        except InputError as error:
            refusal = str(error)
        if len(values) == 2:
            (first, near), (second, far) = values.items()
            bend = (far - near) / (second - first)
            return Difference(near - first * bend, bend)
    raise InputError(f"It cannot be changed a little. {refusal}")


def smooth_slope(changed: Callable[[float], float], centre: float, size: float, scale: float) -> tuple[float, float]:
    """The slope of a growth rate of that `scale`, and the parameter's size. Raises InputError at a kink.

    If the size is given as 0, no step is known to be small until a smaller one agrees.
    """
    trusted, before = size > 0, np.inf
    size = size or telling_size(changed, centre, scale)
    for step in _STEP * size / 10.0 ** np.arange(5):
        slope, bend = difference(changed, float(step), centre)
        allowed = max(abs(slope), 0.1 * scale / size)
        if abs(bend) < 0.02 * allowed and (trusted or abs(slope - before) < 1e-5 * allowed):
            return float(slope), size
        before = slope
    raise InputError("The growth rate has a kink or an infinite slope there.")


def telling_size(changed: Callable[[float], float], centre: float, scale: float) -> float:
    """For a parameter that is zero and so has no size of its own: one that would move the rate by about `scale`."""
    size, usable = 1.0, 1.0
    for _ in range(8):
        try:
            effect = abs(changed(_STEP * size) - centre) / (_STEP * scale)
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
