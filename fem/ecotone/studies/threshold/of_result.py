"""The values of a parameter at which an expression over another study's results is zero."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from ecotone.accuracy.level import Level
from ecotone.analysis.inquiry import Inquiry
from ecotone.errors import ComputationError
from ecotone.results.result import Result
from ecotone.search.ranges import along_range, least_scale
from ecotone.search.scanning import SCAN_POINTS, scan_for_roots, turning_points
from ecotone.studies.threshold import Threshold, ThresholdResult

_ROUNDS = 3
_PRECISION = 1e-2  # of the tolerance, to which a root is sought
_BELOW_ZERO = -1e-150  # stands for an exact zero, so that the root is where a stretch of zeros ends
_JUMP = 0.5  # of the rise across a root's surroundings, in a tenth of their width


@dataclass(frozen=True)
class _Root:
    value: float
    error: float
    converged: bool
    warnings: tuple[str, ...]


def zeros_of_result(level: Level, study: Threshold) -> Result:
    """Collective."""
    assert study.result is not None
    between = (float(study.between[0]), float(study.between[1]))
    inquiry = Inquiry(level, study.inner, [study.parameter], study.result, ("result",))
    first = inquiry.at_all((along_range(between, place),) for place in np.linspace(0, 1, SCAN_POINTS).tolist())
    inquiry.gaps()
    by_place, complete = scan_for_roots(
        lambda place: inquiry(along_range(between, place)).value,
        turning_points(level.model, study.parameter, between),
        lambda: float(np.nanmax([abs(answer.value) for answer in first])),
    )
    scan = {along_range(between, place): by_place[place] for place in sorted(by_place)}
    brackets = [
        (a, b) for a, b in pairwise(scan) if (scan[a] > 0) != (scan[b] > 0) and math.isfinite(scan[a] + scan[b])
    ]
    roots = [_root(inquiry, bracket, between, level.tolerance) for bracket in brackets]
    warnings = [*inquiry.gaps(), *(warning for root in roots for warning in root.warnings)]
    converged = all(root.converged for root in roots)
    if not complete:
        warnings.append(
            f"Not converged: {study.result} turns too often for every threshold to be found. Narrow `between`."
        )
    if not roots:
        nearest = inquiry(min((value for value in scan if math.isfinite(scan[value])), key=lambda v: abs(scan[v])))
        converged = nearest.converged
        warnings += [
            f"{study.result} does not change sign between the values of {study.parameter} tried from {between[0]:g} "
            f"to {between[1]:g}. A much narrower window than the range could hide between them.",
            *nearest.warnings,
        ]
    values, errors = [root.value for root in roots], [root.error for root in roots]
    return ThresholdResult(
        study.kind,
        {
            "value": values[0] if values else None,
            "values": values,
            "parameter": study.parameter,
            "expression": study.result,
            "scan": {"value": list(scan), "result": [None if math.isnan(each) else each for each in scan.values()]},
        },
        {"value": errors[0], "values": errors} if roots else {},
        converged and complete,
        tuple(dict.fromkeys(warnings)),
    )


def _root(inquiry: Inquiry, bracket: tuple[float, float], between: tuple[float, float], tolerance: float) -> _Root:
    """By Brent's method. Its error is the result's over the slope; the study is run more finely if need be."""
    low, high = sorted(between)
    least = least_scale(between)
    for _ in range(_ROUNDS):
        bracket = _bracketing(inquiry, bracket, low, high)
        precision = _PRECISION * tolerance
        value = float(brentq(_signed, *bracket, args=(inquiry,), xtol=precision * least, rtol=max(precision, 1e-15)))
        allowed = tolerance * max(abs(value), least)
        places = max(value - allowed, low), min(value + allowed, high)
        before, after = inquiry.at_all((place,) for place in places)
        rise = abs(after.value - before.value)
        if not rise > 0:
            raise ComputationError(f"{inquiry.expression} has no slope beside its zero at {inquiry.where((value,))}.")
        error = max(before.error, after.error) * (places[1] - places[0]) / rise + _PRECISION * allowed
        if error <= allowed or not (before.converged and after.converged):
            break
        inquiry, last = inquiry.sharper(min(3 * error / allowed, 100)), inquiry
    else:
        inquiry = last
    warnings = [*before.warnings, *after.warnings]
    close = [inquiry(min(max(value + side * allowed / 10, low), high)).value for side in (-1, 1)]
    if abs(close[1] - close[0]) > _JUMP * rise + 2 * max(before.error, after.error):
        warnings.append(f"{inquiry.expression} jumps across zero at {inquiry.where((value,))}.")
    if error > allowed:
        warnings.append(
            f"Not converged: the threshold at {inquiry.where((value,))} is known only to {error:.1e}, "
            f"because {inquiry.expression} changes so little there beside its own error."
        )
    return _Root(value, error, error <= allowed and before.converged and after.converged, tuple(warnings))


def _signed(value: float, inquiry: Inquiry) -> float:
    if math.isnan((answer := inquiry(value)).value):
        why = f": {answer.failure}" if answer.failure else "."
        raise ComputationError(f"{inquiry.expression} has no value at {inquiry.where((value,))}, beside a zero{why}")
    return answer.value or _BELOW_ZERO


def _bracketing(inquiry: Inquiry, bracket: tuple[float, float], low: float, high: float) -> tuple[float, float]:
    """The bracket, or a wider one if a finer run has moved the root just out of it."""
    start, end = sorted(bracket)
    for more in (end - start) * np.array([0, 0.01, 0.1, 1]):
        wider = max(start - float(more), low), min(end + float(more), high)
        if (_signed(wider[0], inquiry) > 0) != (_signed(wider[1], inquiry) > 0):
            return wider
    raise ComputationError(
        f"{inquiry.expression} is too close to zero near {inquiry.where((start,))} for its sign to be known. "
        "Lower numerics.tolerance."
    )
