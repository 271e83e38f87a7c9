"""A swept study's summary as a grid of points."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ecotone.errors import InputError, suggest
from ecotone.results.paths import MISSING, Summary, flattened, is_list, is_number, lookup


@dataclass(frozen=True)
class Sweep:
    """Some points of a study. A study without a sweep is one point with no parameters.

    whole: all of the study's points, which tell what results it has even if those at hand failed.
    """

    points: Sequence[Summary]
    whole: Sequence[Summary]

    @classmethod
    def of(cls, summary: Summary) -> "Sweep":
        """Each point is told its kind and units, which a sweep's summary leaves out."""
        points, kind = [summary], {"kind": summary.get("kind"), "units": summary.get("units")}
        if "sweep" in summary:
            points = [
                {**each, **kind, **({"full": each["full"] | kind} if "full" in each else {})}
                for each in summary["sweep"]
            ]
        return cls(points, points)

    @cached_property
    def answered(self) -> "Sweep":
        """The points that did not fail."""
        return Sweep([point for point in self.points if "failed" not in point], self.whole)

    @property
    def first(self) -> Summary:
        """The first point that has an answer."""
        return next(iter(self.answered.points), {})

    @property
    def models(self) -> list[tuple[str, str]]:
        """The name of each model in a legend, and the prefix of its paths."""
        return [("reduced", ""), ("full", "full.")] if self.has("full") else [("", "")]

    @cached_property
    def parameters(self) -> dict[str, list[float]]:
        """The values of each swept parameter, ascending."""
        names = self.points[0].get("parameters", ()) if self.points else ()
        return {name: sorted({point["parameters"][name] for point in self.points}) for name in names}

    @property
    def free(self) -> list[str]:
        return [name for name, values in self.parameters.items() if len(values) > 1]

    def parameter(self, path: Any) -> str | None:
        """The swept parameter that a path names, if any."""
        name = path.removeprefix("parameters.") if isinstance(path, str) else None
        return name if name in self.parameters else None

    def where(self, fixed: Mapping[str, Any]) -> "Sweep":
        """The points at which parameters have the given values, to the few digits that one types."""
        points = self.points
        for name, wanted in fixed.items():
            if name not in self.parameters:
                raise InputError.at(("where", name), f"is not swept by that study. {suggest(name, self.parameters)}")
            found = nearest_value(self.parameters[name], wanted, ("where", name))
            points = [point for point in points if point["parameters"][name] == found]
        return Sweep(points, self.whole)

    def tabulated(self, x: str, y: str, value: str) -> "Sweep":
        """Three columns of a table in a study without a sweep, as if it had swept the first two."""
        found = [lookup(point, path) for point in self.points for path in (x, y, value)]
        if self.parameters or not (found and all(is_list(column) and len(column) == len(found[0]) for column in found)):
            return self
        if not all(map(is_number, (*found[0], *found[1]))):
            return self
        points = [{"parameters": {x: across, y: up}, value: height} for across, up, height in zip(*found, strict=True)]
        return Sweep(points, points)

    def groups(self, names: Sequence[str]) -> dict[tuple[float, ...], "Sweep"]:
        """The points split by their values of some parameters."""
        found: dict[tuple[float, ...], list[Summary]] = {}
        for point in self.points:
            found.setdefault(tuple(point["parameters"][name] for name in names), []).append(point)
        return {values: Sweep(points, self.whole) for values, points in found.items()}

    def has(self, path: str) -> bool:
        """Whether any point has a value there."""
        return any((found := lookup(point, path)) is not MISSING and found is not None for point in self.points)

    def column(self, path: float | str, key: str) -> list[Any]:
        """A result or parameter at each point; None where there is none. `key` is where the path was written."""
        if not isinstance(path, str):
            return [path] * len(self.points)
        if all(lookup(point, path) is MISSING for point in self.whole):
            if name := self.parameter(path):
                return [point["parameters"][name] for point in self.points]
            if answered := [point for point in self.whole if "failed" not in point]:
                known = [*self.parameters, *(name for name, _ in flattened(answered[0]) if name != "warnings")]
                raise InputError.at((key,), f"that study has no result {path!r}. {suggest(path, known)}")
        return [None if (found := lookup(point, path)) is MISSING else found for point in self.points]

    def grid(self, column: Sequence[Any], names: Sequence[str]) -> np.ndarray:
        """One value for each point, arranged with an axis for each named parameter."""
        ranks = [{value: index for index, value in enumerate(self.parameters[name])} for name in names]
        grid = np.full([len(rank) for rank in ranks], None, dtype=object)
        for point, value in zip(self.points, column, strict=True):
            grid[tuple(rank[point["parameters"][name]] for rank, name in zip(ranks, names, strict=True))] = value
        return grid

    def is_logarithmic(self, name: str) -> bool:
        """Whether a parameter's values span a decade or more, and are much more even in their logarithm."""
        values = np.array(self.parameters[name], dtype=float)
        if len(values) < 3 or values[0] <= 0:
            return False
        steps, ratios = np.diff(values), np.diff(np.log(values))
        if np.allclose(ratios, ratios[0], rtol=1e-6):
            return bool(values[-1] >= 9.99 * values[0])
        return bool(values[-1] >= 20 * values[0] and steps.max() / steps.min() > 4 * ratios.max() / ratios.min())


def nearest_value(values: Sequence[float], wanted: float, place: tuple[str, ...]) -> float:
    found = min(values, key=lambda value: abs(value - wanted))
    if not math.isclose(found, wanted, rel_tol=1e-3, abs_tol=1e-12 * max(map(abs, values))):
        raise InputError.at(place, f"the study has no results at {wanted:g}. The nearest are at {found:.6g}.")
    return found


def setting(names: Sequence[str], values: Sequence[float], digits: int = 4) -> str:
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in zip(names, values, strict=True))
