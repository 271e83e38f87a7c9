"""Fractions of the range of a parameter."""

import math


def along_range(between: tuple[float, float], fraction: float) -> float:
    """From a fraction between 0 and 1 to the parameter: by equal factors if the range spans more than one of 20."""
    start, end = between
    if is_wide(start, end):
        return float(start * (end / start) ** fraction)
    return float(start * (1 - fraction) + end * fraction)


def is_wide(start: float, end: float) -> bool:
    return start * end > 0 and not 1 / 20 <= end / start <= 20


def least_scale(between: tuple[float, float]) -> float:
    """What the tolerance is relative to for a parameter's value that lies near zero."""
    start, end = between
    return 1e-3 * (min(abs(start), abs(end)) if start * end > 0 else abs(end - start))


def fraction_of(between: tuple[float, float], value: float) -> float:
    """The reverse of `along_range`."""
    start, end = between
    return math.log(value / start) / math.log(end / start) if is_wide(start, end) else (value - start) / (end - start)
