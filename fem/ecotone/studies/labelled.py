"""A study's summary as an xarray Dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray

from ecotone.studies.results import built_in

# The dimensions of each result, outermost first, leaving out time or the place along a branch.
_DIMENSIONS = {
    "total": ("species",),
    "mean": ("species", "habitat"),
    "resident_mean": ("resident", "habitat"),
    "patches": ("species", "patch"),
    "probes": ("probe", "species"),
    "arrival_times": ("probe", "species"),
    "growth_rates": ("species",),
    "growth_rates_alone": ("species",),
    "diffusion": ("species", "row", "column"),
    "derivatives": ("parameter",),
    "scaled_derivatives": ("parameter",),
    "decay_rates": ("mode",),
    "leading_eigenvalue": ("part",),
    "values": ("threshold",),
}
_SKIPPED = {
    "kind",
    "error",
    "warnings",
    "times",
    "parameters",
    "parameter",
    "note",
    "failed",
    "scenario",
    "behind",
    "stages",
}


def as_dataset(summary: Mapping[str, Any]) -> xarray.Dataset:
    """Errors are the variables that end in `_error`; a comparison adds `full_` and `difference_` variables."""
    if "sweep" not in summary:
        return _one(summary).assign_attrs(kind=summary["kind"])
    points = summary["sweep"]
    names = list(points[0]["parameters"])
    each = [_apart(_one(point), {"point", *names}) for point in points]
    stacked = xarray.concat(each, "point", join="outer", data_vars="all", coords="minimal")
    stacked = stacked.assign_coords(
        {name: ("point", [point["parameters"][name] for point in points]) for name in names}
    )
    grid = stacked.swap_dims(point=names[0]) if len(names) == 1 else stacked.set_index(point=names).unstack("point")
    return grid.assign_attrs(kind=summary["kind"])


def _apart(dataset: xarray.Dataset, taken: set[str]) -> xarray.Dataset:
    """A derived result cannot share its name with a dimension."""
    return dataset.rename_vars({name: f"derived_{name}" for name in taken if name in dataset.data_vars})


def _one(summary: Mapping[str, Any], prefix: str = "") -> xarray.Dataset:
    times = built_in(summary, "times")
    along = "series" if times is None else "time"
    variables = _variables(summary, prefix, "", along) | _variables(summary.get("error", {}), prefix, "_error", along)
    variables |= _variables(summary.get("difference", {}), "difference_", "", along)
    variables |= _variables(built_in(summary, "branch") or {}, f"{prefix}branch_", "", f"{prefix}step")
    taken = {along, *(dimension for array in variables.values() for dimension in array.dims)}
    variables = {f"derived_{name}" if name in taken else name: array for name, array in variables.items()}
    dataset = xarray.Dataset(variables, coords=None if times is None else {"time": times})
    return (
        dataset.merge(_one(summary["full"], "full_"), join="outer", compat="no_conflicts")
        if "full" in summary
        else dataset
    )


def _variables(tree: Mapping[str, Any], prefix: str, suffix: str, along: str) -> dict[str, xarray.DataArray]:
    result = {}
    for key, value in tree.items():
        numbers = value is not None and built_in(tree, key) is None
        tabular = key in _DIMENSIONS or not (isinstance(value, Mapping) or key == "points")
        if numbers or (tabular and key not in _SKIPPED and value != {}):
            dimensions = _DIMENSIONS.get(key, ())
            on_branch = key == "leading_eigenvalue" and along.endswith("step")
            result[prefix + key + suffix] = _array(value, (along, *dimensions) if on_branch else (*dimensions, along))
    return result


def _array(value: Any, dimensions: tuple[str, ...]) -> xarray.DataArray:
    if isinstance(value, Mapping):
        parts = [_array(part, dimensions[1:]) for part in value.values()]
        return xarray.concat(parts, dimensions[0], join="outer").assign_coords({dimensions[0]: list(value)})
    array = np.array(value)
    array = array.astype(float) if array.dtype == object else array
    return xarray.DataArray(
        array,
        dims=dimensions[: array.ndim],
        coords={d: np.arange(n) for d, n in zip(dimensions, array.shape, strict=False) if d in ("threshold", "mode")},
    )
