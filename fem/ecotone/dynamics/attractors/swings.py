"""The averages and extremes of the populations along a trajectory."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ecotone.accuracy.estimate import mapped
from ecotone.dynamics.attractors.shooting import Orbit
from ecotone.dynamics.trajectory import Trajectory
from ecotone.results.paths import columns
from ecotone.trees import Tree

type Series = tuple[list[float], list[Tree]]  # times, and the amounts at each


def series_of(orbit: Orbit) -> list[Series]:
    """Each switch, and each season at the stepper's own times, which follow thin layers. Collective."""
    flow = orbit.shooting.flow
    found: list[Series] = []
    flow.start(orbit.trajectory.segments[0].before)

    def note(time: float) -> None:
        found[-1][0].append(time)
        found[-1][1].append(flow.view(time).amounts({n: each.clip(0) for n, each in flow.densities(time).items()}))

    while flow.time < orbit.period * (1 - 1e-13):
        before, opens = flow.time, flow.ended or not found
        last = flow.densities() if flow.ended else orbit.trajectory.segments[0].before
        flow.step(orbit.period)
        if opens:
            before, season = flow.interval.start, flow.season
            # An extreme often lies at the switch itself, before a new jump has mixed the nodes on an edge.
            instant = season.view(season.start).amounts({n: each.clip(0) for n, each in season.entered(last).items()})
            found += [([before, before + 1e-12 * orbit.period], [instant] * 2), ([], [])]
            note(before)
        end = min(flow.time, orbit.period, flow.interval.end if flow.ended else np.inf)
        if end - before > 1e-9 * (end - found[-1][0][0]):
            note(end)
    return found


def sampled_series(trajectory: Trajectory) -> list[Series]:
    """The same from a trajectory's own samples. Collective."""
    starts = np.cumsum([0.0, *(segment.duration for segment in trajectory.segments)])
    return [
        (
            (start + segment.moments).tolist(),
            [segment.season.view(segment.start + t).amounts(segment.densities(t)) for t in segment.moments.tolist()],
        )
        for start, segment in zip(starts, trajectory.segments, strict=False)
    ]


def swings(stretches: list[Series]) -> Tree:
    """The amounts averaged over time, and the `min` and `max` of `mean`, from cubic splines."""
    duration = stretches[-1][0][-1] - stretches[0][0][0]

    def over_time(tables: list[Any], part: int) -> Any:
        if isinstance(tables[0], Mapping):
            return {key: over_time([each[key] for each in tables], part) for key in tables[0]}
        splines = [CubicSpline(times, values) for (times, _), values in zip(stretches, tables, strict=True)]
        if not part:
            return max(float(sum(each.integrate(*each.x[[0, -1]]) for each in splines) / duration), 0.0)
        turns = [each(np.append(each.x[[0, -1]], each.derivative().roots(extrapolate=False))) for each in splines]
        return max(float(part * np.nanmax(part * np.concatenate(turns))), 0.0)

    tables = [columns(rows) for _, rows in stretches]
    means = [each["mean"] for each in tables]
    return over_time(tables, 0) | {"min": over_time(means, -1), "max": over_time(means, 1)}


def sampling_errors(stretches: list[Series], batches: int, together: int) -> Tree:
    """Of `swings` in a long run: two standard errors, from batches that each hold whole sets of stretches."""
    size = len(stretches) // together // batches * together
    parts, whole = [swings(stretches[size * each : size * (each + 1)]) for each in range(batches)], swings(stretches)

    def two_errors(mean: float, *means: float) -> float:
        return 2 * float(sum((each - mean) ** 2 for each in means) / (batches * (batches - 1))) ** 0.5

    return mapped(two_errors, whole, *parts)
