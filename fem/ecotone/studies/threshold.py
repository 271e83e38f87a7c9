"""The values of a parameter at which a rare invader's growth rate is zero."""

from itertools import pairwise

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from ecotone.model.studies import Threshold
from ecotone.studies.invasion import doubt_about, rare_among_residents
from ecotone.studies.stage import Measurement, Stage

_SCAN_POINTS = 17


def along_range(between: tuple[float, float], place: float) -> float:
    """From a place between 0 and 1 to the parameter: by equal factors if the range spans more than one of 20."""
    start, end = between
    if start * end > 0 and not 1 / 20 <= end / start <= 20:
        return float(start * (end / start) ** place)
    return float(start * (1 - place) + end * place)


def measure_threshold(stage: Stage, study: Threshold) -> Measurement:
    between = (float(study.between[0]), float(study.between[1]))
    rates: dict[float, float] = {}
    doubts: dict[float, str | None] = {}

    def rate(place: float) -> float:
        """Relative to its scale, which makes small rates comparable."""
        if place not in rates:
            stage.monitor.progress(f"level {stage.level}", min(len(rates) / (_SCAN_POINTS + 8), 1))
            view = stage.view(stage.model.with_parameters({study.parameter: along_range(between, place)}))
            found, rare = rare_among_residents(stage, view, study)
            rates[place], doubts[place] = rare.rate / rare.scale, doubt_about(stage, found, rare)
            growth[place] = rare.rate
        return rates[place]

    # The scan of the coarsest level stands wherever the rate is far from zero.
    first = "scan" not in stage.memory
    scan: dict[float, float] = stage.memory.setdefault("scan", {})
    growth: dict[float, float] = stage.memory.setdefault("growth", {})
    for place in np.linspace(0, 1, _SCAN_POINTS).tolist() if first else [p for p in scan if abs(scan[p]) < 0.05]:
        scan[place] = rate(place)
    places = sorted(scan)
    for triple in zip(places, places[1:], places[2:], strict=False):
        before, here, after = (scan[place] * np.sign(scan[triple[1]]) for place in triple)
        if first and 0 < here < 0.999 * min(before, after) and here < max(before, after) - here:
            # A dip towards zero may hide two thresholds between neighbouring points.
            sign = np.sign(scan[triple[1]])
            dip = minimize_scalar(
                lambda p, s=sign: s * rate(p), bounds=triple[::2], options={"xatol": 2e-4, "maxiter": 20}
            )
            scan[dip.x] = rate(dip.x)
    while stale := [
        p for pair in pairwise(sorted(scan)) if _crosses(*map(scan.get, pair)) for p in pair if p not in rates
    ]:
        scan.update({place: rate(place) for place in stale})

    precision = max(1e-4 * stage.tolerance / 4**stage.level, 1e-13)
    roots = [
        brentq(rate, low, high, xtol=precision * 1e-2, rtol=precision)
        for low, high in pairwise(sorted(scan))
        if _crosses(scan[low], scan[high])
    ]
    if any(abs(rate(root)) > 0.01 for root in roots):
        stage.warn(
            "The growth rate jumps across zero at a threshold: the residents probably switch to another state there."
        )
    values = [along_range(between, root) for root in roots]
    if not values:
        sign = "positive" if scan[0.0] > 0 else "negative or zero"
        stage.warn(f"The growth rate is {sign} for every {study.parameter} from {between[0]:g} to {between[1]:g}.")
    scales = [
        max(abs(value), 1e-3 * min(map(abs, between)) if between[0] * between[1] > 0 else 1e-3 * np.ptp(between))
        for value in values
    ]
    slack = max(
        (
            abs(along_range(between, root + precision * (root + 1e-2)) - value)
            for root, value in zip(roots, values, strict=True)
        ),
        default=0,
    )
    shown = sorted({*scan, *roots})
    return Measurement(
        {"value": values[0] if values else None, "values": values},
        {"value": scales[0] if values else None, "values": scales},
        {
            "parameter": study.parameter,
            "scan": {"value": [along_range(between, p) for p in shown], "growth_rate": [growth[p] for p in shown]},
        },
        own_error={"value": slack} if values else {},
        doubt=next(filter(None, (doubts[root] for root in roots)), None),
    )


def _crosses(first: float | None, second: float | None) -> bool:
    return first is not None and second is not None and (first > 0) != (second > 0)
