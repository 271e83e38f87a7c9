"""The cycle that the dynamics approach, its averages and extremes, and its multiplier."""

import numpy as np

from ecotone.accuracy.estimate import estimated, scales_of_amounts
from ecotone.accuracy.level import Level
from ecotone.accuracy.measurement import Measurement
from ecotone.dynamics.attractors.search import attractor
from ecotone.dynamics.attractors.swings import sampled_series, sampling_errors, series_of, swings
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
    wave = found.growing_wave(view.discrete, level.handed)
    if wave and not level.handed:
        wave = found.growing_wave(view.discrete, wave)  # the first was only the best of a scan
    values["stable"] = bool(found.stable) and wave is None
    patterns = {"pattern_wavenumber": wave.number} if wave else {}
    if found.behaviour != "cycle":
        level.warn(f"There is no cycle: the densities {'settle' if found.behaviour == 'steady' else 'never repeat'}.")
    if found.trajectory is None:
        densities = {name: density.clip(0) for name, density in found.densities.items()}
        amounts = view.amounts(densities)
        amounts = estimated(amounts, scales_of_amounts(amounts))
        return Measurement(
            view.discrete,
            values | amounts | dict.fromkeys(("min", "max"), amounts["mean"]),
            patterns,
            hand_on=wave,
            fields=lambda: view.fields("density", "steady density", densities),
            unresolved=found.negative(level.tolerance),
        )
    trajectory, orbit, errors = found.trajectory, found.orbit, {}
    stretches = series_of(orbit) if orbit else sampled_series(trajectory)
    values |= (amounts := swings(stretches))
    scales = scales_of_amounts(amounts)
    scales |= dict.fromkeys(("min", "mean_at_start"), scales["max"]) | {"period": trajectory.duration}
    if orbit:
        multiplier = float(np.exp(wave.rate * orbit.period)) if wave else orbit.multiplier
        values |= {"period": orbit.period if found.behaviour == "cycle" else None, "multiplier": multiplier}
        scales["multiplier"] = max(multiplier, _LEAST_MULTIPLIER)
        values |= {"mean_at_start": stretches[-1][1][-1]["mean"]} if level.model.seasons else {}
    else:
        errors = sampling_errors(stretches, _BATCHES, len(level.model.seasons) or 1)
        stretches = stretches[: 16 * (len(level.model.seasons) or 1)]
    rows = []
    for times, each in stretches:
        kept = np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES // len(stretches) + 2).round().astype(int))
        rows += [{"times": times[index], "mean": each[index]["mean"]} for index in kept]

    def fields() -> dict[str, Fields]:
        times = (np.arange(_FRAMES) * rows[-1]["times"] / _FRAMES).tolist()
        frames = [trajectory.at(time) if orbit or time else trajectory.segments[0].before for time in times]
        return view.fields(
            "density", "density", {name: [each[name].clip(0) for each in frames] for name in frames[0]}, "time", times
        )

    values, extras = estimated(values, scales, sampling=errors), {"course": columns(rows)} | patterns
    return Measurement(view.discrete, values, extras, fields, found.negative(level.tolerance), hand_on=wave)
