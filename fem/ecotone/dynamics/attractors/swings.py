"""The averages and extremes of the populations along a course."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ecotone.accuracy.estimate import combined
from ecotone.dynamics.attractors.shooting import Orbit
from ecotone.dynamics.trajectory import Course
from ecotone.results.paths import columns
from ecotone.trees import Tree

type Stretch = tuple[list[float], list[Tree]]  # times, and the amounts at each


def stretches_of(orbit: Orbit) -> list[Stretch]:
    """Each switch, and each season at the stepper's own times, which follow thin layers. Collective."""
    stepper = orbit.shooting.stepper
    found: list[Stretch] = []
    stepper.start(orbit.course.pieces[0].before)

    def note(time: float) -> None:
        found[-1][0].append(time)
        found[-1][1].append(
            stepper.view(time).amounts({n: each.clip(0) for n, each in stepper.densities(time).items()})
        )

    while stepper.time < orbit.period * (1 - 1e-13):
        before, opens = stepper.time, stepper.ended or not found
        last = stepper.densities() if stepper.ended else orbit.course.pieces[0].before
        stepper.step(orbit.period)
        if opens:
            before, season = stepper.year.start_of(stepper.count), stepper.season
            # An extreme often lies at the switch itself, before a new jump has mixed the nodes on an edge.
            instant = season.view(season.start).amounts({n: each.clip(0) for n, each in season.entered(last).items()})
            found += [([before, before + 1e-12 * orbit.period], [instant] * 2), ([], [])]
            note(before)
        end = min(stepper.time, orbit.period, stepper.year.start_of(stepper.count + 1) if stepper.ended else np.inf)
        if end - before > 1e-9 * (end - found[-1][0][0]):
            note(end)
    return found


def sampled_stretches(course: Course) -> list[Stretch]:
    """The same from a course's own samples. Collective."""
    starts = np.cumsum([0.0, *(piece.duration for piece in course.pieces)])
    return [
        (
            (start + piece.moments).tolist(),
            [piece.season.view(piece.start + t).amounts(piece.densities(t)) for t in piece.moments.tolist()],
        )
        for start, piece in zip(starts, course.pieces, strict=False)
    ]


def swings(stretches: list[Stretch]) -> Tree:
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


def sampling_errors(stretches: list[Stretch], batches: int, together: int) -> Tree:
    """Of `swings` in a long run: two standard errors, from batches that each hold whole sets of stretches."""
    size = len(stretches) // together // batches * together
    parts, whole = [swings(stretches[size * each : size * (each + 1)]) for each in range(batches)], swings(stretches)
    squares = [combined(part, whole, lambda a, b: (a - b) ** 2, False) for part in parts]
    summed = squares[0]
    for each in squares[1:]:
        summed = combined(summed, each, lambda a, b: a + b, False)
    return combined(summed, summed, lambda a, _: 2 * (a / (batches * (batches - 1))) ** 0.5, False)
