"""The cycle that the dynamics approach, its averages and extremes, and its multiplier."""

import numpy as np

from ecotone.accuracy.level import Level, Measurement, scales_of_amounts
from ecotone.dynamics.attractors.search import Restless, attractor, growing_wave
from ecotone.dynamics.attractors.steady import negative_state
from ecotone.dynamics.attractors.swings import sampled_stretches, sampling_errors, stretches_of, swings
from ecotone.results.fields import Fields
from ecotone.results.paths import columns
from ecotone.studies.cycle import Cycle
from ecotone.trees import Tree

_FRAMES, _MOST_TIMES, _BATCHES = 12, 400, 8
_LEAST_MULTIPLIER = 0.1  # below it, a multiplier is judged on this scale


def measure(level: Level, study: Cycle) -> Measurement:
    view = level.view()
    found = attractor(level, view, study.species or level.model.species, expect_cycle=True)
    values: Tree = {"state": found.behaviour, "period": None, "multiplier": None}
    wave = growing_wave(level, view, found, level.handed)
    wave = growing_wave(level, view, found, wave) if wave and not level.handed else wave
    values["stable"] = bool(found.stable) and wave is None
    patterns = {"pattern_wavenumber": wave.number} if wave else {}
    if found.behaviour != "cycle":
        level.warn(f"There is no cycle: the densities {'settle' if found.behaviour == 'steady' else 'never repeat'}.")
    if not isinstance(found, Restless):
        densities = {name: density.clip(0) for name, density in found.densities.items()}
        amounts = view.amounts(densities)
        scales = scales_of_amounts(amounts)
        return Measurement(
            view.discrete,
            values | amounts | dict.fromkeys(("min", "max"), amounts["mean"]),
            scales | dict.fromkeys(("min", "max"), scales["mean"]),
            patterns,
            hand_on=wave,
            fields=lambda: view.fields("density", "steady density", densities),
            unresolved=negative_state(level, found),
        )
    course, orbit, own_error = found.course, found.orbit, {}
    stretches = stretches_of(orbit) if orbit else sampled_stretches(course)
    values |= (amounts := swings(stretches))
    scales = scales_of_amounts(amounts)
    scales |= dict.fromkeys(("min", "mean_at_start"), scales["max"]) | {"period": course.duration}
    if orbit:
        multiplier = float(np.exp(wave.rate * orbit.period)) if wave else orbit.multiplier
        values |= {"period": orbit.period if found.behaviour == "cycle" else None, "multiplier": multiplier}
        scales["multiplier"] = max(multiplier, _LEAST_MULTIPLIER)
        values |= {"mean_at_start": stretches[-1][1][-1]["mean"]} if level.model.seasons else {}
    else:
        own_error = sampling_errors(stretches, _BATCHES, len(level.model.seasons) or 1)
        stretches = stretches[: 16 * (len(level.model.seasons) or 1)]
    rows = []
    for times, each in stretches:
        kept = np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES // len(stretches) + 2).round().astype(int))
        rows += [{"times": times[index], "mean": each[index]["mean"]} for index in kept]

    def fields() -> dict[str, Fields]:
        times = (np.arange(_FRAMES) * rows[-1]["times"] / _FRAMES).tolist()
        frames = [course.at(time) if orbit or time else course.pieces[0].before for time in times]
        return view.fields(
            "density", "density", {name: [each[name].clip(0) for each in frames] for name in frames[0]}, "time", times
        )

    return Measurement(
        view.discrete, values, scales, {"course": columns(rows)} | patterns, own_error=own_error, fields=fields,
        unresolved=negative_state(level, found), hand_on=wave,
    )  # fmt: skip
