"""Samples a function along a range, closely enough that no root is likely to hide between the samples."""

from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise

import numpy as np
from scipy.optimize import minimize_scalar

from ecotone.model.expressions.algebra import compiled
from ecotone.model.model import Model
from ecotone.model.questions.usage import functions_of
from ecotone.search.ranges import is_wide

type Bracket = tuple[float, float]

SCAN_POINTS = 17
_MOST_MORE_POINTS = 300  # enough for some forty thresholds
_FORMULA_SAMPLES = 2**16 + 1  # formulas cost next to nothing beside a growth rate
_NARROWEST = 2e-4  # of the range: no stretch shorter than this is halved
_CAUTION = 8  # a curve may bend this many times more between points than it is seen to at them


def scan_for_roots(
    rate: Callable[[float], float], turns: list[float], size: Callable[[], float]
) -> tuple[dict[float, float], bool]:
    """The values by fraction, NaN where there is none; and whether they are complete.

    turns: fractions that must be tried. size: the function's scale, which is asked for after a first pass.
    """
    scan = _scanned(rate, turns[:_MOST_MORE_POINTS])
    return scan, _filled_in(scan, rate, size()) and len(turns) <= _MOST_MORE_POINTS


def turning_points(model: Model, parameter: str, between: tuple[float, float]) -> list[float]:
    """The fractions at which a formula in the parameter peaks, dips or steps, however narrowly."""
    fractions, found = np.linspace(0, 1, _FORMULA_SAMPLES), set()
    symbol, formulas = functions_of(model, parameter)
    values = (np.geomspace if is_wide(*between) else np.linspace)(between[0], between[1], len(fractions))
    for formula in formulas - {symbol}:
        with np.errstate(all="ignore"):
            heights = np.nan_to_num(compiled((formula,))[1](values)[0], posinf=0, neginf=0)
            changes = np.diff(heights)
        moving = np.flatnonzero(abs(changes) > 1e-12 * abs(heights).max())  # above rounding
        turning = np.flatnonzero(np.diff(changes[moving] > 0))
        found |= {*((moving[turning] + 1 + moving[turning + 1]) // 2).tolist()}
        if len(moving) < _MOST_MORE_POINTS:
            found |= {*moving.tolist(), *(moving + 1).tolist()}
    return fractions[sorted(found)].tolist()


def _filled_in(scan: dict[float, float], rate: Callable[[float], float], size: float) -> bool:
    """Halve each stretch in which the curve could cross zero unseen. Returns whether none is left.

    A chord over a width h is off by at most |f''| h² / 8, where f'' / 2 is the second divided difference.
    """
    most = len(scan) + _MOST_MORE_POINTS
    while len(scan) < most:
        fractions, rates = np.array(sorted(scan.items())).T
        widths = np.diff(fractions)
        bends = np.pad(abs(np.diff(np.diff(rates) / widths)) / (widths[:-1] + widths[1:]), 1, mode="edge")
        bulge = _CAUTION * np.maximum(bends[:-1], bends[1:]) * widths**2 / 4
        # Round one crossing, more need the curve to turn back.
        crossing = (rates[:-1] > 0) != (rates[1:] > 0)
        room = np.where(crossing, abs(np.diff(rates)) / 4, np.minimum(abs(rates[:-1]), abs(rates[1:])))
        ending = np.isnan(rates[:-1]) != np.isnan(rates[1:])
        doubtful = ((bulge > np.maximum(room, 1e-6 * size)) | ending) & (widths > _NARROWEST)
        if not doubtful.any():
            return True
        scan.update({fraction: rate(fraction) for fraction in (fractions[:-1] + widths / 2)[doubtful].tolist()})
    return False


def _scanned(rate: Callable[[float], float], turns: list[float]) -> dict[float, float]:
    """The rate at even steps and the turns, and wherever it dips towards zero and may hide two thresholds."""
    fractions = sorted({*np.linspace(0, 1, SCAN_POINTS).tolist(), *turns})
    scan = {fraction: rate(fraction) for fraction in fractions}
    for low, middle, high in zip([0.0, *fractions], fractions, [*fractions[1:], 1.0], strict=False):
        sign = np.sign(scan[middle])
        before, here, after = (sign * scan[fraction] for fraction in (low, middle, high))
        if not (0 < here <= before and here <= after):
            continue

        def height(fraction: float, sign: float = sign) -> float:
            return sign * rate(fraction)

        if middle in (0, 1) and height(inside := abs(middle - 0.016 * (high - low))) < here:
            low, middle, high = (0.0, inside, high) if middle == 0 else (low, inside, 1.0)
            before, here, after = map(height, (low, middle, high))
        # A narrow dip may show only as a slight one at the nearest fraction, so the search starts from there.
        if here < (1 - 1e-6) * min(before, after):
            dip = minimize_scalar(height, bracket=(low, middle, high), options={"xtol": 2e-4, "maxiter": 20})
        elif here < max(before, after) - here:
            dip = minimize_scalar(height, bounds=(low, high), options={"xatol": 2e-4, "maxiter": 20})
        else:
            continue
        scan[float(dip.x)] = rate(float(dip.x))
    return scan


def brackets_in(scan: Mapping[float, float]) -> list[Bracket]:
    """Neighbouring fractions between which the value changes sign. Zero counts as negative, and NaN as no value."""
    neighbours = pairwise(sorted(scan))
    return [(a, b) for a, b in neighbours if (scan[a] > 0) != (scan[b] > 0) and np.isfinite(scan[a] + scan[b])]


def rechecked[T](
    scan: dict[float, T],
    evaluate: Callable[[float], T],
    doubtful: Iterable[float],
    brackets: Callable[[dict[float, T]], list[Bracket]],
) -> list[Bracket]:
    """The brackets of a coarser level's scan, once its doubtful values and all at the brackets' ends are renewed."""
    renewed, stale = set[float](), set(doubtful)
    while True:
        scan.update({fraction: evaluate(fraction) for fraction in sorted(stale)})
        renewed |= stale
        found = brackets(scan)
        if not (stale := {fraction for bracket in found for fraction in bracket} - renewed):
            return found
