"""A branch of steady states along a parameter, with its folds, branch points and Hopf points."""

import functools
from typing import Any

import numpy as np

from ecotone.discretize.system import System
from ecotone.model.studies import Continuation
from ecotone.solvers.arclength import Branch, Point
from ecotone.studies.communities import community
from ecotone.studies.results import columns
from ecotone.studies.stage import Measurement, Stage, View
from ecotone.studies.steady import negative_state
from ecotone.studies.threshold import along_range


def measure_continuation(stage: Stage, study: Continuation) -> Measurement:
    between, names = (float(study.between[0]), float(study.between[1])), study.species or tuple(stage.model.species)
    # One mesh, made for the middle of the range, is stretched along it: remeshing would make the branch jitter.
    middle = np.sign(between[0]) * np.sqrt(np.prod(between)) if np.prod(between) > 0 else np.mean(between)
    anchor = stage.model.with_parameters({study.parameter: float(middle)})

    @functools.lru_cache(maxsize=4)
    def at(place: float) -> tuple[View, System]:
        view = stage.view(stage.model.with_parameters({study.parameter: along_range(between, place)}), anchor)
        return view, view.discrete.system(names)

    view, system = at(0.0)
    start = community(stage, view.discrete, names)
    typical = np.array([view.discrete.scales.density[name] for name in names])
    peaks = system.peaks(start.state)
    branch = Branch(
        lambda place: at(place)[1], np.maximum(peaks, 0.1 * typical), stage.settings,
        longest=0.25 if study.stop == "unstable" else 0.06, precision=max(1e-3 * stage.tolerance, 1e-10),
    )  # fmt: skip
    rows: list[dict[str, Any]] = []
    special: list[dict[str, Any]] = []
    states: dict[float, dict[str, np.ndarray]] = {}
    stable_until, stable = None, False
    for point in branch.points(start.state):
        value = along_range(between, point.place)
        here, system = at(point.place)
        densities = {name: density.clip(0) for name, density in system.densities(point.state).items()}
        stage.monitor.progress(f"level {stage.level}, {study.parameter} = {value:.4g}", point.place)
        if point.kind:
            special.append({"kind": point.kind, "value": value, "index": len(rows)} | _frequency(point))
            if stable and stable_until is None:
                stable_until = value
        else:
            stable = not branch.unstable(point)
        leading = point.eigenvalues[0]
        rows.append(
            {
                "value": value,
                "stable": stable,
                "leading_eigenvalue": [float(leading.real), abs(float(leading.imag))],
            }
            | here.amounts(densities)
        )
        if (point.kind or not states) and len(states) < 6:
            states[value] = densities
        if study.stop == "unstable" and not point.kind and not stable:
            break
    states.setdefault(value, densities)
    if not rows[0]["stable"]:
        stage.warn(f"The branch is already unstable where it starts, at {study.parameter} = {between[0]:g}.")
    span = 1e-3 * (min(map(abs, between)) if np.prod(between) > 0 else np.ptp(between))
    compared = [{key: entry[key] for key in entry if key != "index"} for entry in special]

    def fields() -> dict[str, Any]:
        order = sorted(states)
        return view.fields(
            "states", "steady density", {n: [states[v][n] for v in order] for n in names}, study.parameter, order
        )

    lost = f"the branch was lost at {study.parameter} = {value:.6g}" if branch.stalled else None
    return Measurement(
        {"points": compared, "stable_until": stable_until},
        {
            "points": [{"value": max(abs(e["value"]), span)} for e in special],
            "stable_until": max(abs(stable_until or 0), span),
        },
        {"parameter": study.parameter, "points": special, "branch": columns(rows)},
        fields=fields,
        doubt=lost or negative_state(stage, start),
        hopeless=branch.stalled,
    )


def _frequency(point: Point) -> dict[str, float]:
    return {"frequency": abs(float(point.eigenvalues[point.rank].imag))} if point.kind == "hopf" else {}
