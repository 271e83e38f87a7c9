"""The values of a parameter at which a rare invader's growth rate is zero."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from ecotone.analysis.communities import rare_among_residents, undershoot_of
from ecotone.analysis.level import Level, Measurement
from ecotone.analysis.ranges import along_range, is_wide, least_scale
from ecotone.model.expressions import compiled
from ecotone.model.model import Model
from ecotone.model.usage import functions_of
from ecotone.studies.threshold import Threshold

_SCAN_POINTS = 17
_MOST_MORE_POINTS = 300  # enough for some forty thresholds
_FORMULA_SAMPLES = 2**16 + 1  # formulas cost next to nothing beside a growth rate
_NARROWEST = 2e-4  # of the range: no stretch shorter than this is halved
_CAUTION = 8  # a curve may bend this many times more between points than it is seen to at them


@dataclass(frozen=True)
class _Scan:
    """By place, the growth rate and its scale; and whether no root can hide between the places."""

    rates: dict[float, float]
    sizes: dict[float, float]
    complete: bool


def measure(level: Level, study: Threshold) -> Measurement:
    between = (float(study.between[0]), float(study.between[1]))
    rates: dict[float, float] = {}
    unresolved_at: dict[float, str | None] = {}
    coarser: _Scan | None = level.handed
    sizes, latest = dict(coarser.sizes if coarser else {}), None

    def rate(place: float) -> float:
        nonlocal latest
        if place not in rates:
            level.monitor.progress(f"level {level.number}", min(len(rates) / (_SCAN_POINTS + 8), 1))
            view = level.view(level.model.with_parameters({study.parameter: along_range(between, place)}))
            latest = view.discrete
            found, rare = rare_among_residents(level, view, study.invader_in(level.model), study.residents)
            rates[place], sizes[place], unresolved_at[place] = rare.rate, rare.scale, undershoot_of(level, found, rare)
        return rates[place]

    # The scan of the coarsest level stands wherever the rate is far from zero.
    if coarser:
        scan, complete = dict(coarser.rates), coarser.complete
    else:
        turns = _turning_points(level.model, study.parameter, between)
        scan = _scanned(rate, turns[:_MOST_MORE_POINTS])
        complete = _filled_in(scan, rate, max(sizes.values())) and len(turns) <= _MOST_MORE_POINTS
    if not complete:
        level.warn("The growth rate turns too often for every threshold to be found. Narrow `between`.")
    stale = [place for place in scan if abs(scan[place]) < 0.05 * sizes[place]]
    while True:
        scan.update({place: rate(place) for place in stale})
        brackets = [(low, high) for low, high in pairwise(sorted(scan)) if (scan[low] > 0) != (scan[high] > 0)]
        if not (stale := [place for bracket in brackets for place in bracket if scan[place] != rate(place)]):
            break
    precision = max(1e-6 * level.tolerance, 1e-13)
    roots = [brentq(rate, *bracket, xtol=precision * 1e-2, rtol=precision) for bracket in brackets]
    nearby = (max(abs(scan[low]), abs(scan[high])) for low, high in brackets)
    if any(abs(rate(root)) > 0.01 * max(sizes[root], size) for root, size in zip(roots, nearby, strict=True)):
        level.warn(
            "The growth rate jumps across zero at a threshold: the residents probably switch to another state there."
        )
    values = [along_range(between, root) for root in roots]
    if not values:
        sign = "positive" if scan[0.0] > 0 else "negative or zero"
        level.warn(
            f"The growth rate is {sign} for every {study.parameter} tried from {between[0]:g} to {between[1]:g}. "
            "A much narrower window than the range could hide between them."
        )
    scales = [max(abs(value), least_scale(between)) for value in values]
    slack = max(
        (
            abs(along_range(between, root + precision * (root + 1e-2)) - value)
            for root, value in zip(roots, values, strict=True)
        ),
        default=0,
    )
    shown = sorted({*scan, *roots})
    return Measurement(
        latest,
        {"value": values[0] if values else None, "values": values},
        {"value": scales[0] if values else None, "values": scales},
        {
            "parameter": study.parameter,
            "scan": {
                "value": [along_range(between, p) for p in shown],
                "growth_rate": [(scan | rates)[p] for p in shown],
            },
        },
        hand_on=_Scan(scan, sizes, complete),
        own_error={"value": slack} if values else {},
        unresolved=next(filter(None, (unresolved_at[root] for root in roots)), None),
    )


def _turning_points(model: Model, parameter: str, between: tuple[float, float]) -> list[float]:
    """The places at which a formula in the parameter peaks, dips or steps, however narrowly."""
    places, found = np.linspace(0, 1, _FORMULA_SAMPLES), set()
    symbol, formulas = functions_of(model, parameter)
    values = (np.geomspace if is_wide(*between) else np.linspace)(between[0], between[1], len(places))
    for formula in formulas - {symbol}:
        with np.errstate(all="ignore"):
            heights = np.nan_to_num(compiled((formula,))[1](values)[0], posinf=0, neginf=0)
            changes = np.diff(heights)
        moving = np.flatnonzero(abs(changes) > 1e-12 * abs(heights).max())  # above rounding
        turning = np.flatnonzero(np.diff(changes[moving] > 0))
        found |= {*((moving[turning] + 1 + moving[turning + 1]) // 2).tolist()}
        if len(moving) < _MOST_MORE_POINTS:
            found |= {*moving.tolist(), *(moving + 1).tolist()}
    return places[sorted(found)].tolist()


def _filled_in(scan: dict[float, float], rate: Callable[[float], float], size: float) -> bool:
    """Halve each stretch in which the curve could cross zero unseen. Returns whether none is left.

    A chord over a width h is off by at most |f''| h² / 8, where f'' / 2 is the second divided difference.
    """
    most = len(scan) + _MOST_MORE_POINTS
    while len(scan) < most:
        places, rates = np.array(sorted(scan.items())).T
        widths = np.diff(places)
        bends = np.pad(abs(np.diff(np.diff(rates) / widths)) / (widths[:-1] + widths[1:]), 1, mode="edge")
        bulge = _CAUTION * np.maximum(bends[:-1], bends[1:]) * widths**2 / 4
        # Round one crossing, more need the curve to turn back.
        crossing = (rates[:-1] > 0) != (rates[1:] > 0)
        room = np.where(crossing, abs(np.diff(rates)) / 4, np.minimum(abs(rates[:-1]), abs(rates[1:])))
        doubtful = (bulge > np.maximum(room, 1e-6 * size)) & (widths > _NARROWEST)
        if not doubtful.any():
            return True
        scan.update({place: rate(place) for place in (places[:-1] + widths / 2)[doubtful].tolist()})
    return False


def _scanned(rate: Callable[[float], float], turns: list[float]) -> dict[float, float]:
    """The rate at evenly spaced places and the turns, and wherever it dips towards zero and may hide two thresholds."""
    places = sorted({*np.linspace(0, 1, _SCAN_POINTS).tolist(), *turns})
    scan = {place: rate(place) for place in places}
    for low, middle, high in zip([0.0, *places], places, [*places[1:], 1.0], strict=False):
        sign = np.sign(scan[middle])
        before, here, after = (sign * scan[place] for place in (low, middle, high))
        if not 0 < here <= min(before, after):
            continue

        def height(place: float, sign: float = sign) -> float:
            return sign * rate(place)

        if middle in (0, 1) and height(inside := abs(middle - 0.016 * (high - low))) < here:
            low, middle, high = (0.0, inside, high) if middle == 0 else (low, inside, 1.0)
            before, here, after = map(height, (low, middle, high))
        # A narrow dip may show only as a slight one at the nearest place, so the search starts from there.
        if here < (1 - 1e-6) * min(before, after):
            dip = minimize_scalar(height, bracket=(low, middle, high), options={"xtol": 2e-4, "maxiter": 20})
        elif here < max(before, after) - here:
            dip = minimize_scalar(height, bounds=(low, high), options={"xatol": 2e-4, "maxiter": 20})
        else:
            continue
        scan[float(dip.x)] = rate(float(dip.x))
    return scan
