"""A 95% interval for every result of a study, from further runs on the rim of a fit's confidence region."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ecotone.analysis.estimates import is_number
from ecotone.errors import ComputationError, InputError
from ecotone.results.paths import Summary
from ecotone.results.result import Result

Z95 = 1.959963984540054
_MOST_AIMED = 4  # results that get two runs of their own

type Path = tuple[str | int, ...]


class Region:
    """A fit's unknowns as functions of independent standard normal scores. The fit gives, under `region`:

    axes: what each score adds to each unknown's own score, so that they have the estimates' correlation.
    ends: the unknowns at their own scores of -1.96 and 1.96, which are the ends of their profile intervals.
    logarithmic: the unknowns that are interpolated between those in their logarithm.
    open: pairs of values, from the first of which to the second and beyond the data set no limit.
    """

    def __init__(self, fit: Summary) -> None:
        region = fit["region"]
        self.names, self.estimate = list(fit["estimate"]), np.array(list(fit["estimate"].values()))
        self.axes, self.open = np.reshape(region["axes"], (-1, len(self.names))), region["open"]
        self.logarithmic = np.array(region["logarithmic"])
        with np.errstate(all="ignore"):
            ends = np.array(region["ends"])
            self.reach = np.where(self.logarithmic, np.log(ends / self.estimate), ends - self.estimate)

    def on_rim(self, direction: np.ndarray) -> np.ndarray:
        """Each unknown follows the parabola through its estimate and ends, or two lines if that would turn back."""
        share = (direction @ self.axes / np.linalg.norm(direction)).clip(-1, 1)
        slope, bend = (self.reach[1] - self.reach[0]) / 2, (self.reach[1] + self.reach[0]) / 2
        change = slope * share + bend * np.where(2 * abs(bend) < slope, share**2, abs(share))
        return np.where(self.logarithmic, self.estimate * np.exp(change * self.logarithmic), self.estimate + change)


def with_intervals(result: Result, fit: Summary, run: Callable[[dict[str, float]], Result], tolerance: float) -> Result:
    """`run` gives the result for other values of the unknowns.

    Two runs along each axis of the region give each number's gradient, and its rises and falls, which are added in
    quadrature. A few numbers, the headlines first, are then run where the gradient says that they are least and
    greatest on the rim, which is their profile-likelihood interval but for terms of second order.
    """
    region, centre, errors = Region(fit), _numbers(result), _leaves(result.error)
    runs: dict[tuple[float, ...], dict[Path, float]] = {}
    troubles: list[str] = []

    def at(values: Sequence[float]) -> np.ndarray:
        if (key := tuple(float(f"{value:.13g}") for value in values)) not in runs:
            try:
                other = run(dict(zip(region.names, map(float, values), strict=True)))
                troubles.extend(["missed the tolerance"] * (not other.converged))
                runs[key] = _numbers(other)
            except (ComputationError, InputError) as error:
                troubles.append(f"failed ({str(error).rstrip('.')})")
                runs[key] = {}
        return np.array([runs[key].get(path, math.nan) - value for path, value in centre.items()])

    def both_ways(direction: np.ndarray) -> list[np.ndarray]:
        return [at(region.on_rim(sign * direction).tolist()) for sign in (-1, 1)]

    changes = np.reshape([both_ways(axis) for axis in np.eye(len(region.axes))], (len(region.axes), 2, len(centre)))
    reach = np.array([np.linalg.norm((sign * changes).max(axis=1).clip(0), axis=0) * sign for sign in (-1, 1)])
    # Where a result vanishes on one side, as a threshold may, the other side can still be told.
    gradients = np.nan_to_num(changes[:, 1]) - np.nan_to_num(changes[:, 0])
    paths, values, keys = list(centre), np.array(list(centre.values())), type(result).declared()
    noise = 2 * np.array([errors.get(path, 0.0) for path in centre]) + tolerance * abs(values)
    minor = [path[0] in keys and not keys[str(path[0])].headline for path in centre]
    moving = (
        n
        for n in range(len(centre))
        if gradients[:, n].any() and (not minor[n] or abs(gradients[:, n]).max() > noise[n])
    )
    for number in sorted(moving, key=lambda n: (minor[n], any(isinstance(step, int) for step in paths[n])))[
        :_MOST_AIMED
    ]:
        low, high = (change[number] for change in both_ways(gradients[:, number]))
        seen = np.nan_to_num([low, high, 0, *changes[..., number].ravel()])
        reach[:, number] = seen.min() + 0 * low, seen.max() + 0 * high
    for first, second in region.open:
        change = at(second) - at(first)
        reach[0, ~(change >= -noise)] = reach[1, ~(change <= noise)] = math.nan
    ends = [[None if math.isnan(end) else end for end in pair] for pair in (values + reach).T.tolist()]
    warnings = [f"A run for the intervals {trouble}." for trouble in list(dict.fromkeys(troubles))[:2]]
    if unbounded := [".".join(map(str, path)) for path, pair in zip(centre, ends, strict=True) if None in pair]:
        warnings.append(
            f"The interval of {unbounded[0]}{' and others' * (len(unbounded) > 1)} is open: the data set no limit to "
            "an unknown that it depends on, or it does not exist for all the values that they allow."
        )
    interval = _filled(dict(result.values), dict(zip(centre, ends, strict=True)), ()) or {}
    converged = result.converged and "missed the tolerance" not in troubles and fit["converged"]
    warnings += ["Not converged: the fit that this uses did not."] * (not fit["converged"])
    return replace(
        result,
        values={**result.values, "interval": interval},
        converged=converged,
        warnings=(*result.warnings, *warnings),
    )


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
