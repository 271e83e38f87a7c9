"""The values of a parameter at which a rare invader's growth rate is zero."""

from dataclasses import dataclass
from itertools import pairwise

from scipy.optimize import brentq

from ecotone.accuracy.level import Level, Measurement
from ecotone.dynamics.attractors.search import STATES
from ecotone.dynamics.attractors.steady import undershoot_of
from ecotone.dynamics.invasion.invaders import conditions_of, rare_among_residents
from ecotone.results.result import Result
from ecotone.search.ranges import along_range, least_scale
from ecotone.search.scanning import SCAN_POINTS, scan_for_roots, turning_points
from ecotone.studies.threshold import Threshold
from ecotone.studies.threshold.of_result import zeros_of_result
from ecotone.trees import Tree


@dataclass(frozen=True)
class _Scan:
    """By place, the growth rate and its scale; and whether no root can hide between the places."""

    rates: dict[float, float]
    sizes: dict[float, float]
    complete: bool
    state: str | None
    conditions: Tree


def answer(level: Level, study: Threshold) -> Result:
    return zeros_of_result(level, study)


def measure(level: Level, study: Threshold) -> Measurement:
    between = (float(study.between[0]), float(study.between[1]))
    rates: dict[float, float] = {}
    unresolved_at: dict[float, str | None] = {}
    states: dict[float, str] = {}
    noise: dict[float, float] = {}
    coarser: _Scan | None = level.handed
    conditions = dict(coarser.conditions if coarser else {})
    sizes, latest = dict(coarser.sizes if coarser else {}), None

    def rate(place: float) -> float:
        nonlocal latest
        if place not in rates:
            level.monitor.progress(f"level {level.number}", min(len(rates) / (SCAN_POINTS + 8), 1))
            view = level.view(level.model.with_parameters({study.parameter: along_range(between, place)}))
            latest = view.discrete
            found, rare = rare_among_residents(level, view, study.invader_in(level.model), study.residents)
            rates[place], sizes[place], unresolved_at[place] = rare.rate, rare.scale, undershoot_of(level, found, rare)
            states[place], noise[place] = found.behaviour, rare.error
            conditions.update(conditions_of(rare, with_rate=False))
        return rates[place]

    # The scan of the coarsest level stands wherever the rate is far from zero.
    if coarser:
        scan, complete = dict(coarser.rates), coarser.complete
    else:
        turns = turning_points(level.model, study.parameter, between)
        scan, complete = scan_for_roots(rate, turns, lambda: max(sizes.values()))
    doubt = None if complete else "the growth rate turns too often for every threshold to be found (narrow `between`)"
    stale = [place for place in scan if abs(scan[place]) < 0.05 * sizes[place]]
    while True:
        scan.update({place: rate(place) for place in stale})
        brackets = [(low, high) for low, high in pairwise(sorted(scan)) if (scan[low] > 0) != (scan[high] > 0)]
        if not (stale := [place for bracket in brackets for place in bracket if scan[place] != rate(place)]):
            break
    # Rates from time steps are not smooth to many digits, and sampled ones to hardly any.
    precision = 1e-2 if any(noise.values()) else max((1e-3 if level.starts.timed else 1e-6) * level.tolerance, 1e-13)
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
    slacks = []
    for (low, high), root, value in zip(brackets, roots, values, strict=True):
        reach = max(precision * (root + 1e-2), noise[root] * (high - low) / abs(scan[high] - scan[low]))
        slacks.append(abs(along_range(between, root + reach) - value))
    state = max(
        (states[place] for place in roots or states), key=STATES.index, default=coarser.state if coarser else None
    )
    shown = sorted({*scan, *roots})
    return Measurement(
        latest,
        {"value": values[0] if values else None, "values": values},
        {"value": scales[0] if values else None, "values": scales},
        {
            "parameter": study.parameter,
            "resident_state": state,
            **conditions,
            "scan": {
                "value": [along_range(between, p) for p in shown],
                "growth_rate": [(scan | rates)[p] for p in shown],
            },
        },
        hand_on=_Scan(scan, sizes, complete, state, conditions),
        own_error={"value": slacks[0], "values": slacks} if values else {},
        unresolved=next(filter(None, (unresolved_at[root] for root in roots)), doubt),
        beyond_refinement=not complete,
    )
