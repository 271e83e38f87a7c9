"""What is known of a landscape before it is meshed."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from ecotone.meshing.maps.rasters import RasterMap
    from ecotone.model.landscapes.files import Overlay


class Burnt(NamedTuple):
    """An overlay on a raster, with the cells' worth that it covers as drawn, and the whole cells that it takes."""

    overlay: "Overlay"
    drawn: float
    taken: int


@dataclass(frozen=True)
class Survey:
    """bounds: the lowest and highest coordinates, of shape (2, dimension).
    notes: what the user should be told, such as a projection or area that was given away.
    raster: if it is one, the means to read its cells.
    stretch: on a map that is too large to lie flat, the greatest relative error of a length.
    """

    habitats: tuple[str, ...]
    sides: tuple[str, ...]
    bounds: np.ndarray
    notes: tuple[str, ...] = ()
    raster: "RasterMap | None" = None
    stretch: float = 0.0
    overlays: tuple[Burnt, ...] = ()

    @property
    def dimension(self) -> int:
        return self.bounds.shape[1]
