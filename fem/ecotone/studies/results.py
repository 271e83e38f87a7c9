"""What a study returns: numbers, their errors, and fields."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from ecotone.meshing.blueprint import Georeference
from ecotone.parallel import Comm

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False)
class Fields:
    """This rank's share of some functions on the landscape, drawn on small straight cells.

    Each habitat has its own points along an edge, so jumps stay jumps.

    comm: the ranks that share the fields. If it holds one rank, every rank has them whole.
    quantity: what the values are, for an axis or a colour bar.
    points: (points, dimension).
    cells: (cells, 2, 3 or 4) points of segments, triangles or quadrilaterals, in order round each cell.
    habitat: each cell's index into `habitats`.
    values: by name (usually a species), an array of shape (frames, points). NaN means "none", as in "never arrived".
    frames: the value of `frame_name` (time, or a parameter) in each frame; one frame if `frame_name` is None.
    """

    comm: Comm
    quantity: str
    points: np.ndarray
    cells: np.ndarray
    habitat: np.ndarray
    habitats: tuple[str, ...]
    values: Mapping[str, np.ndarray]
    frame_name: str | None = None
    frames: tuple[float, ...] = (0.0,)
    georeference: Georeference | None = None
    as_function: Callable[[np.ndarray], Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A pickle keeps the arrays, but cannot keep the DOLFINx mesh or the other ranks."""
        return vars(self) | {"comm": MPI.COMM_SELF, "as_function": None}

    def overview(self, most: float) -> "Fields":
        """The same on at most about so many cells, if they can be joined, as a raster's can."""
        return self

    def function(self, name: str, frame: int = -1) -> Any:
        """Return a field as a DOLFINx function, on a mesh that is cut open along habitat edges. Collective."""
        if self.as_function is None:
            raise ValueError("These fields do not lie on a DOLFINx mesh; use `points` and `values`.")
        function = self.as_function(self.values[name][frame])
        function.name = name
        return function


@dataclass(frozen=True, eq=False)
class Result:
    """A study's answer. Each entry of `values` is also an attribute, as in `result.growth_rate`.

    error: absolute estimates, under the same keys as the values.
    converged: whether every estimate met the tolerance. If not, `warnings` says why.
    """

    kind: str
    values: Mapping[str, Any]
    error: Mapping[str, Any] = field(default_factory=dict)
    converged: bool = True
    warnings: tuple[str, ...] = ()
    fields: Mapping[str, Fields] = field(default_factory=dict, repr=False)

    def __getattr__(self, name: str) -> Any:
        values = vars(self).get("values", {})
        if name not in values:
            raise AttributeError(f"This result has no {name!r}; it has {', '.join(values)}.")
        return values[name]

    def __getitem__(self, name: str) -> Any:
        return self.summary()[name]

    def summary(self) -> dict[str, Any]:
        """The study's entry in summary.json."""
        notes = {"converged": self.converged, "error": dict(self.error), "warnings": list(self.warnings)}
        return {"kind": self.kind, **self.values, **notes}

    def to_xarray(self) -> "xarray.Dataset":
        """The numbers and their errors, labelled by species, habitat, time and swept parameter."""
        from ecotone.studies.labelled import as_dataset

        return as_dataset(self.summary())


def built_in(summary: Mapping[str, Any], key: str) -> Any:
    """One of a study's own tables, texts or flags, or its `times`; None if it has none.

    A derived result may have the name of another kind of study's, but is only ever a number or a list of them.
    """
    value = summary.get(key)
    if key == "times":
        totals = built_in(summary, "total") or {}
        over_time = summary.get("kind") == "simulate" or any(np.ndim(each) for each in totals.values())
        return value if over_time else None
    first = value
    while isinstance(first, list) and first:
        first = first[0]
    return None if isinstance(first, float) or first is None else value


def leaves(tree: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each entry of nested dictionaries that is no dictionary itself, with the keys that lead to it."""
    if isinstance(tree, Mapping):
        for key, branch in tree.items():
            yield from leaves(branch, (*path, key))
    else:
        yield path, tree


def columns(rows: list[Any]) -> Any:
    """From a list of nested dictionaries to nested dictionaries of lists."""
    return {key: columns([row[key] for row in rows]) for key in rows[0]} if isinstance(rows[0], Mapping) else rows
