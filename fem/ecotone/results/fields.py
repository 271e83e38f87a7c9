"""Functions on the landscape, as a study returns them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from ecotone.meshing.georeference import Georeference
    from ecotone.parallel import Comm


@dataclass(frozen=True)
class FieldUnits:
    """Of the points, of the frames, and of the values by name. Each is empty if it is not known."""

    length: str = ""
    frame: str = ""
    values: Mapping[str, str] = field(default_factory=dict)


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
    landmarks: named places, if the points are only a layout for drawing, as those of a list of reaches are.
    marks: points and windows to name on a picture, in the coordinates that the user writes.
    standing: of a state on a branch, such as "unstable" or "fold".
    steps: if this is the first state of a branch, all of them, each with its caption and on its own points.
    """

    comm: "Comm"
    quantity: str
    points: np.ndarray
    cells: np.ndarray
    habitat: np.ndarray
    habitats: tuple[str, ...]
    values: Mapping[str, np.ndarray]
    frame_name: str | None = None
    frames: tuple[float, ...] = (0.0,)
    georeference: "Georeference | None" = None
    as_function: Callable[[np.ndarray], Any] | None = None
    landmarks: Mapping[str, np.ndarray] | None = None
    units: FieldUnits = FieldUnits()
    marks: Mapping[str, Sequence[float]] | None = None
    steps: Sequence[tuple[str, "Fields"]] = ()
    standing: str = ""

    def __getstate__(self) -> dict[str, Any]:
        """A pickle keeps the arrays, but cannot keep the DOLFINx mesh or the other ranks."""
        from mpi4py import MPI

        return vars(self) | {"comm": MPI.COMM_SELF, "as_function": None}

    @property
    def names(self) -> list[str]:
        return list(self.values)

    def marked(self, marks: Mapping[str, Sequence[float]]) -> "Fields":
        """A schematic is not marked, since its points are only a layout."""
        return self._with(marks=None if self.landmarks else marks)

    def standing_as(self, standing: str) -> "Fields":
        return self._with(standing=standing)

    def _with(self, **changes: Any) -> "Fields":
        """Unlike `dataclasses.replace`, it serves a subclass that is made in its own way."""
        result = object.__new__(type(self))
        vars(result).update(vars(self), **changes)
        return result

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
