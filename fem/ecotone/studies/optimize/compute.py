"""The optimum of an expression over another study's results, and the local optima beside it."""

import math
from collections.abc import Iterable

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.analysis.inquiry import Inquiry, Point
from ecotone.search.optima import Optimum, first_positions, local_optimum, peaks
from ecotone.search.ranges import along_range
from ecotone.search.scanning import turning_points
from ecotone.studies.optimize import Optimize, OptimizeResult

_MOST_STARTS = 6
_MOST_TURNS = 100
_SAME = 0.02  # of the ranges: searches that end so close have found one optimum


def answer(level: Level, study: Optimize) -> OptimizeResult:
    ((key, expression),), names = study.asked.items(), list(study.over)
    ranges = [(float(low), float(high)) for low, high in study.over.values()]
    inquiry, sign = Inquiry(level, study.inner, names, expression, (key,)), 1 if key == "maximize" else -1

    def point(position: np.ndarray) -> Point:
        # The ends are exact, so that a value on a bound equals it.
        return tuple(
            ends[int(at)] if at in (0, 1) else along_range(ends, at)
            for ends, at in zip(ranges, position.clip(0, 1).tolist(), strict=True)
        )

    def heights(positions: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        values, errors = np.array([(each.value, each.error) for each in inquiry.at_all(map(point, positions))]).T
        return np.where(np.isnan(values), -np.inf, sign * values), errors

    def entry(optimum: Optimum) -> dict[str, object]:
        return {
            "best": dict(zip(names, point(optimum.position), strict=True)),
            "objective": sign * optimum.height,
            "on_bound": [name for name, at in zip(names, optimum.position, strict=True) if at in (0, 1)],
        }

    positions, spacing = first_positions(len(names))
    if len(names) == 1:
        positions = np.union1d(positions, turning_points(level.model, names[0], ranges[0])[:_MOST_TURNS])[:, None]
    scanned = heights(positions)[0]
    inquiry.gaps()
    starts = peaks(positions, scanned, spacing)
    optima: list[Optimum] = []
    found = (local_optimum(heights, positions[start], spacing) for start in starts[:_MOST_STARTS])
    for optimum in sorted(found, key=lambda optimum: -optimum.height):
        if not any((abs(optimum.position - kept.position) <= _SAME + kept.spread).all() for kept in optima):
            optima.append(optimum)
    best, *others = optima
    result = inquiry.result(point(best.position))

    warnings = [*inquiry.gaps(), *result.warnings]
    if len(starts) > _MOST_STARTS:
        warnings.append(f"Not converged: of {len(starts)} local optima, only the best {_MOST_STARTS} were refined.")
    if flat := [name for name, spread in zip(names, best.spread, strict=True) if spread > 0.25]:
        warnings.append(f"{expression} changes so little with {' and '.join(flat)} that other values do as well.")
    if others and best.height - others[0].height <= best.error + others[0].error:
        warnings.append(f"The optimum at {inquiry.where(point(others[0].position))} is as good, to within the error.")
    if not best.settled:
        warnings.append("Not converged: the search had not settled when it was stopped. Narrow the ranges.")
    beside = np.array([point(best.position + side * best.spread) for side in (-1, 1)])
    spreads = dict(zip(names, abs(beside - point(best.position)).max(axis=0).tolist(), strict=True))
    return OptimizeResult(
        study.kind,
        {
            **entry(best),
            "other_optima": list(map(entry, others)),
            "at_best": result.summary(),
            "expression": expression,
            "scan": {
                "parameters": dict(zip(names, np.transpose(list(map(point, positions))).tolist(), strict=True)),
                "objective": [sign * height if math.isfinite(height) else None for height in scanned.tolist()],
            },
        },
        {"best": spreads, "objective": best.error, "at_best": dict(result.error)},
        result.converged and best.settled and len(starts) <= _MOST_STARTS,
        tuple(dict.fromkeys(warnings)),
        result.fields,
    )
