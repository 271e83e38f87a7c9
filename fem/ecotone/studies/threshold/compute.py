"""The values of a parameter at which a curve is zero: a scan for changes of sign, and Brent's method in each."""

import math
from dataclasses import replace

from ecotone.accuracy.level import Level
from ecotone.accuracy.measurement import Measurement
from ecotone.results.result import Result
from ecotone.search.ranges import along_range
from ecotone.search.scanning import brackets_in, rechecked, scan_for_roots, turning_points
from ecotone.studies.threshold import Threshold
from ecotone.studies.threshold.curves import Curve, GrowthRate, InnerResult, Scanned

_NEAR_ZERO = 0.05  # of the curve's scale: elsewhere, the scan of the coarsest level stands


def measure(level: Level, study: Threshold) -> Measurement:
    return _zeros(level, study, GrowthRate(level, study))


def answer(level: Level, study: Threshold) -> Result:
    """Each value of the curve is a whole run that comes with its error, so one level is enough."""
    found = _zeros(level, study, curve := InnerResult(level, study))
    result = found.result(study.kind, found.values, level.log.warnings, found.unresolved)
    return replace(result, converged=result.converged and curve.converged)


def _zeros(level: Level, study: Threshold, curve: Curve) -> Measurement:
    between = curve.between
    if level.handed:
        scan, complete = dict(level.handed.scan), level.handed.complete
        doubtful = [fraction for fraction in scan if abs(scan[fraction]) < _NEAR_ZERO * curve.sizes[fraction]]
        brackets = rechecked(scan, curve, doubtful, brackets_in)
    else:
        turns = turning_points(level.model, study.parameter, between)
        scan, complete = scan_for_roots(curve, turns, lambda: max(curve.sizes.values()))
        brackets = brackets_in(scan)
    roots = [curve.root(bracket) for bracket in brackets]
    if not roots:
        level.warn(
            f"{curve.without_roots(scan)} for every {study.parameter} tried from {between[0]:g} to {between[1]:g}. "
            "A much narrower window than the range could hide between them."
        )
    heights = dict(sorted((scan | curve.at_roots).items()))
    table = {
        "value": [along_range(between, fraction) for fraction in heights],
        curve.key: [None if math.isnan(height) else height for height in heights.values()],
    }
    too_many = f"{curve.name} turns too often for every threshold to be found (narrow `between`)"
    return Measurement(
        curve.discrete,
        {"value": roots[0] if roots else None, "values": roots},
        {"parameter": study.parameter, **curve.remarks(), "scan": table},
        unresolved=curve.unresolved or (None if complete else too_many),
        beyond_refinement=not complete,
        hand_on=Scanned(scan, complete, curve.sizes, curve.remarks()),
    )
