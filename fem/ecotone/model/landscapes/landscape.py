"""What every kind of landscape tells. Lengths may be expressions; `Model.geometry` is the same record with numbers."""

from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np

from ecotone.model.displays import Displayed
from ecotone.model.records import (
    Number,
    Record,
    expressions_in,
)

if TYPE_CHECKING:
    from ecotone.model.landscapes.files import LineLayer

SIDES = ("left", "right", "bottom", "top")
type MeshedAs = Literal["grid", "outline", "map", "file", "river", "none"]


class Landscape(Record, Displayed):
    """What all landscapes can tell without being meshed. Lengths are known only of `Model.geometry`.

    dimension: None if only its file can tell.
    from_file: whether it must be read before it is known. Its mesh is then as large as the file, and cannot stretch.
    well_mixed: whether it is a network of patches with no space in them.
    tiled: whether it is copies of one tile.
    """

    dimension: ClassVar[int | None] = 2
    from_file: ClassVar[bool] = False
    well_mixed: ClassVar[bool] = False
    tiled: ClassVar[bool] = False

    @property
    def meshed_as(self) -> MeshedAs:
        """Its mesher's name in `meshing/build.py`."""
        raise NotImplementedError

    @property
    def degrees(self) -> tuple[int, ...]:
        """In two dimensions, those of the elements on the first levels of refinement."""
        return (2, 3, 4) if self.meshed_as == "grid" else (2, 3)

    @property
    def outline(self) -> Literal["box", "necked", "any"]:
        """A box has no re-entrant corner. At a neck, all the flux passes between such corners."""
        return "any"

    @property
    def habitat_names(self) -> tuple[str, ...] | None:
        """The habitats, or None if only the landscape's file can tell."""
        return None

    @property
    def side_names(self) -> tuple[str, ...] | None:
        """The parts of the outer boundary, or None if only the landscape's file can tell."""
        return () if self.endless else SIDES[: 2 * (self.dimension or 0)]

    @property
    def known(self) -> tuple[tuple[str, ...] | None, tuple[str, ...] | None, int | None]:
        """Its habitats, sides and dimension, as far as no file need be read."""
        return self.habitat_names, self.side_names, self.dimension

    @property
    def patch_names(self) -> tuple[str, ...]:
        """Of its well-mixed patches."""
        return ()

    @property
    def barrier_layers(self) -> "dict[str, LineLayer]":
        return {}

    @property
    def endless(self) -> bool:
        return False

    @property
    def velocity(self) -> tuple[Number, ...]:
        """With which its habitats move, by axis; empty if they stay put."""
        return ()

    @property
    def open_ends(self) -> dict[str, str]:
        """The sides at which a patch goes on without end, each with that patch's habitat."""
        return {}

    @property
    def tile(self) -> tuple[float, ...]:
        """The lowest coordinates and then the highest, of one of its `copies`."""
        return ()

    @property
    def copies(self) -> tuple[int, ...]:
        """Along each axis."""
        return (1,) * (self.dimension or 0)

    @cached_property
    def expressions(self) -> list[str]:
        """The texts that stand for its numbers."""
        return expressions_in(type(self), self)

    @cached_property
    def bounds(self) -> np.ndarray:
        """The lowest and highest coordinates, of shape (2, dimension)."""
        return np.reshape(self.tile, (2, -1)) * np.array(self.copies, dtype=float)

    @property
    def period(self) -> tuple[float, ...] | None:
        return self.tile[self.dimension :] if self.endless else None

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should be told of it."""
        return ()
