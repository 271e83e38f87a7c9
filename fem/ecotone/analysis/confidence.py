"""A 95% interval for every result of a study, from further runs on the rim of a fit's confidence region."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ecotone.accuracy.estimate import is_number
from ecotone.errors import ComputationError, InputError
from ecotone.results.paths import Summary
from ecotone.results.result import Result

Z95 = 1.959963984540054
_MOST_AIMED = 4  # results that get two runs of their own
_SAME_AIM = 0.9999  # the cosine between two gradients that share those runs
_BETWEEN = 1 / math.cos(math.pi / 8) - 1  # the most that a linear function gains between two points of a meridian
_LEVELLED = 0.1  # of a number, and of its interval's width

type Path = tuple[str | int, ...]
type Run = Callable[[dict[str, float]], Result]


class Region:
    """A fit's unknowns as functions of independent standard normal scores. The fit gives, under `region`:

    axes: what each score adds to each unknown's own score, so that they have the estimates' correlation.
    ends: the unknowns at their own scores of -1.96 and 1.96, which are the ends of their profile intervals.
    logarithmic: the unknowns that are interpolated between those in their logarithm.
    open: pairs of values, from the first of which to the second and beyond the data set no limit.

    Where the likelihood bends away from that, or a profile is open, it also gives points that it found:
    rim: in opposite pairs, the ends of the `rank` axes of the region as the residuals see it; for each axis after the
    first, the ends of its two diagonals with the first; and the ends of the profiles.
    beyond: pairs of values on an open profile, the second being at the unknown's bound.

    peaks: the values at any other peaks of the likelihood that are almost as high, and at the ends of their profiles.
    """

    def __init__(self, names: Sequence[str], estimate: np.ndarray, region: Summary) -> None:
        self.names, self.estimate = names, estimate
        self.axes, self.open = np.reshape(region["axes"], (-1, len(names))), region["open"]
        self.logarithmic, self.beyond = np.array(region["logarithmic"]), region.get("beyond", ())
        self.rim, self.rank, self.peaks = region.get("rim", ()), region.get("rank", 0), region.get("peaks", ())
        with np.errstate(all="ignore"):
            ends = np.array(region["ends"])
            self.reach = np.where(self.logarithmic, np.log(ends / self.estimate), ends - self.estimate)

    def on_rim(self, direction: np.ndarray) -> np.ndarray:
        """Each unknown follows the parabola through its estimate and ends, or two lines if that would turn back."""
        share = (direction @ self.axes / np.linalg.norm(direction, axis=-1, keepdims=True)).clip(-1, 1)
        slope, bend = (self.reach[1] - self.reach[0]) / 2, (self.reach[1] + self.reach[0]) / 2
        change = slope * share + bend * np.where(2 * abs(bend) < slope, share**2, abs(share))
        return np.where(self.logarithmic, self.estimate * np.exp(change * self.logarithmic), self.estimate + change)


class _Runs:
    """The study at other values of the unknowns."""

    def __init__(self, names: Sequence[str], centre: Mapping[Path, float], run: Run) -> None:
        self.names, self.centre, self.run = names, centre, run
        self.found: dict[tuple[float, ...], dict[Path, float]] = {}
        self.troubles: list[str] = []

    def change(self, values: Sequence[float]) -> np.ndarray:
        """Of each number from the estimates to there; NaN if it is missing."""
        if (key := tuple(float(f"{value:.13g}") for value in values)) not in self.found:
            try:
                other = self.run(dict(zip(self.names, map(float, values), strict=True)))
                self.troubles += ["missed the tolerance"] * (not other.converged)
                self.found[key] = _numbers(other)
            except (ComputationError, InputError) as error:
                self.troubles.append(f"failed ({str(error).rstrip('.')})")
                self.found[key] = {}
        return np.array([self.found[key].get(path, math.nan) - value for path, value in self.centre.items()])

    @property
    def arising(self) -> dict[Path, float]:
        """The numbers that some run has, but not that at the estimates."""
        return {path: value for run in self.found.values() for path, value in run.items() if path not in self.centre}

    def seen(self) -> np.ndarray:
        """By run, the numbers themselves. One that is missing counts as it is at the estimates."""
        return np.array(
            [[found.get(path, value) for path, value in self.centre.items()] for found in ({}, *self.found.values())]
        )


def with_intervals(
    result: Result, fit: Summary, run: Run, tolerance: float, infinite: Callable[[], list[str]] = list
) -> Result:
    """`run` gives the result for other values of the unknowns. `infinite` then names those that had a pole between."""
    region = Region(list(fit["estimate"]), np.array(list(fit["estimate"].values())), fit["region"])
    centre, errors, keys = _numbers(result), _leaves(result.error), type(result).declared()
    runs, values = _Runs(region.names, centre, run), np.array(list(centre.values()))
    noise = 2 * np.array([errors.get(path, 0.0) for path in centre]) + tolerance * abs(values)
    minor = {path: path[0] in keys and not keys[str(path[0])].headline for path in centre}
    reach = _over_points(region, runs) if region.rim else _aimed(region, runs, minor, noise)
    reach = _of_one_sign(values, reach, runs.seen(), len(region.names))
    # What levels off before an unknown's bound does not depend on how far the data would let that go.
    width = np.nan_to_num(reach[1] - reach[0])
    for pairs, share in ((region.open, 0.0), (region.beyond, _LEVELLED)):
        for first, second in pairs:
            change = runs.change(second) - runs.change(first)
            slack = noise + share * np.minimum(width, abs(values + runs.change(second)))
            reach[0, ~(change >= -slack)] = reach[1, ~(change <= slack)] = math.nan
    at_peaks = np.reshape([runs.change(peak) for peak in region.peaks], (len(region.peaks), len(values)))
    outside = (at_peaks < reach[0] - noise) | (at_peaks > reach[1] + noise)
    reach = np.array([np.vstack([reach[0], at_peaks]).min(axis=0), np.vstack([reach[1], at_peaks]).max(axis=0)])
    is_open, poles = np.isnan(reach).any(axis=0), infinite()
    reach[:, [path[0] in poles for path in centre]] = math.nan
    ends = [[None if math.isnan(end) else end for end in pair] for pair in (values + reach).T.tolist()]
    warnings = [f"A run for the intervals {trouble}." for trouble in list(dict.fromkeys(runs.troubles))[:2]]
    if unbounded := [".".join(map(str, path)) for path, each in zip(centre, is_open, strict=True) if each]:
        warnings.append(
            f"The interval of {unbounded[0]}{' and others' * (len(unbounded) > 1)} is open: the data set no limit to "
            "an unknown that it depends on, or it does not exist for all the values that they allow."
        )
    warnings += [f"The interval of {name} is open: the data allow a divisor in it to be zero." for name in poles[:2]]
    for peak in np.flatnonzero(outside.any(axis=1))[:1]:
        number = min(np.flatnonzero(outside[peak]), key=list(minor.values()).__getitem__)
        warnings.append(
            f"The intervals span the fit's other peak, where {'.'.join(map(str, list(centre)[number]))} is "
            f"{values[number] + at_peaks[peak, number]:.3g}."
        )
    for path in [path for path in runs.arising if path[0] in keys and keys[str(path[0])].headline][:1]:
        warnings.append(
            f"The data leave this open: at the estimates there is no {'.'.join(map(str, path))}, but for other values "
            f"that they allow there is, such as {runs.arising[path]:.3g}."
        )
    interval = _filled(dict(result.values), dict(zip(centre, ends, strict=True)), ()) or {}
    # A run that failed is allowed for only by leaving an end open.
    is_sound = "missed the tolerance" not in runs.troubles and (bool(unbounded) or not runs.troubles)
    converged = result.converged and is_sound and fit["converged"]
    warnings += ["Not converged: the fit that this uses did not."] * (not fit["converged"])
    return replace(
        result,
        values={**result.values, "interval": interval},
        converged=converged,
        warnings=(*result.warnings, *warnings),
    )


def _in_quadrature(changes: np.ndarray) -> np.ndarray:
    """Each number's greatest fall and rise on a ball, from its changes at the two ends of each axis."""
    return np.array([np.linalg.norm((sign * changes).max(axis=1).clip(0), axis=0) * sign for sign in (-1, 1)])


def _of_one_sign(values: np.ndarray, reach: np.ndarray, seen: np.ndarray, count: int) -> np.ndarray:
    """A number that no run takes past zero gets no nearer to it than quadrature of so many logarithms would."""
    with np.errstate(all="ignore"):
        share = (seen / values).min(axis=0)
        limit = values * (share ** np.sqrt(count) - 1)
        return np.where((share >= 0) & (reach * values < 0) & (abs(reach) > abs(limit)), limit, reach)


def _aimed(region: Region, runs: _Runs, minor: Mapping[Path, bool], noise: np.ndarray) -> np.ndarray:
    """Two runs along each axis give each number's gradient. A few numbers, the headlines first, are then run where
    that says they are least and greatest, which is their profile-likelihood interval but for terms of second order.
    """

    def both_ways(direction: np.ndarray) -> list[np.ndarray]:
        return [runs.change(region.on_rim(sign * direction).tolist()) for sign in (-1, 1)]

    changes = np.reshape([both_ways(axis) for axis in np.eye(len(region.axes))], (len(region.axes), 2, len(minor)))
    # Where a result vanishes on one side, as a threshold may, the other side can still be told.
    reach, gradients = _in_quadrature(changes), np.nan_to_num(changes[:, 1]) - np.nan_to_num(changes[:, 0])
    aims: list[np.ndarray] = []
    for number, path in sorted(enumerate(minor), key=lambda n: (minor[n[1]], any(isinstance(s, int) for s in n[1]))):
        if abs(gradient := gradients[:, number]).max(initial=0) <= minor[path] * noise[number]:
            continue
        gradient = gradient / np.linalg.norm(gradient)
        aim = next((each * np.sign(each @ gradient) for each in aims if abs(each @ gradient) > _SAME_AIM), None)
        if aim is None and len(aims) < _MOST_AIMED:
            aims.append(aim := gradient)
        if aim is not None:
            low, high = (change[number] for change in both_ways(aim))
            seen = np.nan_to_num([low, high, 0, *changes[..., number].ravel()])
            reach[:, number] = seen.min() + 0 * low, seen.max() + 0 * high
    return reach


def _over_points(region: Region, runs: _Runs) -> np.ndarray:
    """The region may bend along its first axis, but is taken as round across it, so each of three rings has its
    extremes by quadrature. With the axis's ends they make a meridian, on which a parabola finds the highest place.
    """
    points, rank = np.array([runs.change(point) for point in region.rim]), region.rank
    known = np.nan_to_num(points)
    across = known[2 : 2 * rank].reshape(rank - 1, 2, known.shape[1])
    diagonals = known[2 * rank : 6 * rank - 4].reshape(rank - 1, 2, 2, known.shape[1])
    seen = [known, 0 * known[:1]]
    if rank > 1:
        rings = []
        for ring in (diagonals[:, :, 0], across, diagonals[:, :, 1]):
            centre = np.median(ring.mean(axis=1), axis=0)
            rings.append(centre + _in_quadrature(ring - centre))
        lows, highs = np.swapaxes(rings, 0, 1)
        meridian = np.array([known[0], *highs, known[1], *lows[::-1]])
        before, after = np.roll(meridian, 1, 0) - meridian, np.roll(meridian, -1, 0) - meridian
        turns = before * after > 0
        rise, most = -((after - before) ** 2) / 8 / np.where(turns, before + after, np.inf), _BETWEEN * abs(meridian)
        seen.append(meridian + rise.clip(-most, most))
    # A number that vanishes somewhere has left its range on the side away from where it is at the opposite point.
    opposite = points[np.arange(len(points)) ^ 1]
    lost = [(np.isnan(points) & ~(sign * opposite > 0)).any(axis=0) for sign in (-1, 1)]
    return np.where(lost, math.nan, [np.vstack(seen).min(axis=0), np.vstack(seen).max(axis=0)])


def _numbers(result: Result) -> dict[Path, float]:
    """Those that answer the question, and not the tables and counts that go with them."""
    keys = type(result).declared()
    kept = {
        name: value
        for name, value in result.values.items()
        if name not in ("full", "difference") and (name not in keys or (not keys[name].bulky and keys[name].compared))
    }
    return _leaves(kept)


def _leaves(tree: Any, path: Path = ()) -> dict[Path, float]:
    branches = tree.items() if isinstance(tree, Mapping) else enumerate(tree) if isinstance(tree, list) else ()
    found = {path: tree} if is_number(tree) else {}
    return found | {leaf: value for key, branch in branches for leaf, value in _leaves(branch, (*path, key)).items()}


def _filled(tree: Any, ends: Mapping[Path, Any], path: Path) -> Any:
    """The tree with a pair of ends in place of each number, and without its other entries."""
    if isinstance(tree, Mapping):
        entries = {key: _filled(branch, ends, (*path, key)) for key, branch in tree.items()}
        return {key: entry for key, entry in entries.items() if entry is not None} or None
    if isinstance(tree, list):
        items = [_filled(branch, ends, (*path, index)) for index, branch in enumerate(tree)]
        return [item or [None, None] for item in items] if any(items) else None
    return ends.get(path)
