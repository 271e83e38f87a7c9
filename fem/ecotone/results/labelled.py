"""A study's summary as an xarray Dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray

from ecotone.results.paths import Summary

type Keys = Mapping[str, tuple[str, ...] | None]  # the dimensions of each

_NOTES = ("kind", "error", "warnings", "parameters", "note", "failed", "full", "difference", "conclusion", "units")
# The columns of a branch are those of a steady state, each along the branch.
_ON_BRANCH = {"total": ("species",), "mean": ("species", "habitat"), "patches": ("species", "patch")}


def as_dataset(summary: Summary, keys: Keys) -> xarray.Dataset:
    """Errors are the variables that end in `_error`; a comparison adds `full_` and `difference_` variables.

    `versus` adds `change_` variables.

    The intervals of `using` end in `_low` and `_high`.
    """
    if "sweep" not in summary:
        return _one(summary, keys).assign_attrs(kind=summary["kind"])
    points = summary["sweep"]
    names = list(points[0]["parameters"])
    each = [_apart(_one(point, keys), {"point", *names}) for point in points]
    stacked = xarray.concat(each, "point", join="outer", data_vars="all", coords="minimal")
    stacked = stacked.assign_coords(
        {name: ("point", [point["parameters"][name] for point in points]) for name in names}
    )
    grid = stacked.swap_dims(point=names[0]) if len(names) == 1 else stacked.set_index(point=names).unstack("point")
    return grid.assign_attrs(kind=summary["kind"])


def _apart(dataset: xarray.Dataset, taken: set[str]) -> xarray.Dataset:
    """A derived result cannot share its name with a dimension."""
    return dataset.rename_vars({name: f"derived_{name}" for name in taken if name in dataset.data_vars})


def _one(summary: Summary, keys: Keys, prefix: str = "") -> xarray.Dataset:
    times = summary.get("times") if "times" in keys else None
    along = "series" if times is None else "time"
    shapes = {name: None if outer is None else (*outer, along) for name, outer in keys.items()}
    shapes |= dict.fromkeys(_NOTES)
    ends = summary.get("interval") if "interval" not in keys and isinstance(summary.get("interval"), Mapping) else {}
    shapes |= {"interval": None} if ends else {}
    change = summary["change"] if "versus" in summary else {}
    shapes |= {"change": None, "versus": None} if "versus" in summary else {}
    variables = {
        start + name + end: _array(value, dimensions)
        for tree, start, end in (
            (summary, prefix, ""),
            (summary.get("error", {}), prefix, "_error"),
            (summary.get("difference", {}), "difference_", ""),
            (change, f"{prefix}change_", ""),
            (summary.get("error", {}).get("change", {}) if change else {}, f"{prefix}change_", "_error"),
            (_end(ends, 0), prefix, "_low"),
            (_end(ends, 1), prefix, "_high"),
        )
        for name, value in tree.items()
        if (dimensions := shapes.get(name, (along,))) is not None and value != {}
    }
    for name, value in (summary.get("branch", {}) if "branch" in keys else {}).items():
        variables[f"{prefix}branch_{name}"] = _array(value, (*_ON_BRANCH.get(name, ()), f"{prefix}step", "part"))
    taken = {along, *(dimension for array in variables.values() for dimension in array.dims)}
    variables = {f"derived_{name}" if name in taken else name: array for name, array in variables.items()}
    dataset = xarray.Dataset(variables, coords=None if times is None else {"time": times})
    return (
        dataset.merge(_one(summary["full"], keys, "full_"), join="outer", compat="no_conflicts")
        if "full" in summary
        else dataset
    )


def _end(intervals: Any, side: int) -> Any:
    if isinstance(intervals, Mapping):
        return {key: _end(branch, side) for key, branch in intervals.items()}
    return [_end(each, side) for each in intervals] if isinstance(intervals[0], list | Mapping) else intervals[side]


def _array(value: Any, dimensions: tuple[str, ...]) -> xarray.DataArray:
    if isinstance(value, Mapping):
        parts = [_array(part, dimensions[1:]) for part in value.values()]
        return xarray.concat(parts, dimensions[0], join="outer").assign_coords({dimensions[0]: list(value)})
    array = np.array(value)
    array = array.astype(float) if array.dtype == object else array
    # Lists are numbered, so that a sweep can join ones of unequal length.
    return xarray.DataArray(
        array,
        dims=dimensions[: array.ndim],
        coords={
            d: np.arange(n)
            for d, n in zip(dimensions[:-1], array.shape, strict=False)
            if d != "part" and not d.endswith("step")
        },
    )
