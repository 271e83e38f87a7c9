"""How slowly errors fall where two of a raster's good cells touch at a corner between two poor ones."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ecotone.discretize.scales.typical import Scales
from ecotone.model.model import Model

if TYPE_CHECKING:
    from ecotone.meshing.maps.rasters import RasterMap

# That of a contrast of 30. Below it, the change from one mesh to the next is only about a third of the error.
SLOW_ORDER = 0.459


def corner_order(model: Model, raster: "RasterMap", scales: Scales) -> float:
    """The power of the cell size at the worst such corner: (8 / pi) atan(1 / sqrt(contrast)).

    The contrast is that of diffusion times affinity. A barrier round the corner ends its singularity.
    """
    around, contrast = np.array(list(raster.crossings)).T, 1.0
    for name, movement in (pair for each in model.during or [model] for pair in each.movement.items()):
        rules = movement.edges(raster.names, raster.neighbours)
        conductivity = (scales.diffusion[name] * rules.affinity)[around]
        unbarred = np.isinf(rules.table("permeability")[around[:2, None], around[2:]]).all(axis=(0, 1))
        one, other = np.split(conductivity[:, unbarred & np.isfinite(conductivity).all(axis=0)], 2)
        for good, poor in ((one, other), (other, one)):
            contrast = np.max(good.min(axis=0) / poor.max(axis=0), initial=contrast)
    return 8 / math.pi * math.atan(contrast**-0.5)
