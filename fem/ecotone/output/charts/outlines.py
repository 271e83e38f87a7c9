"""The lines round the land and between habitats, traced on pixels."""

import numpy as np
from contourpy import contour_generator
from scipy.ndimage import distance_transform_edt, gaussian_filter

from ecotone.output.data.gathering import Pixels

_BLURS = (0.7, 1.5, 3.0, 6.0, 12.0)  # in pixels; the first only takes the steps out of a slanting edge
_MOST_ON_EDGES = 0.045  # of the land's pixels
_MOST_OUTLINED = 40  # habitats


class Outlines:
    """Edges too dense to read are generalised by a majority filter."""

    def __init__(self, pixels: Pixels) -> None:
        habitat, land = pixels.habitat, pixels.habitat >= 0
        self.coast = [] if land.all() else outline_of(pixels, land)
        self.edges: list[np.ndarray] = []
        self.label = "habitat edge"
        present = np.flatnonzero(np.bincount(habitat[land]))
        for blur in _BLURS if 1 < len(present) <= _MOST_OUTLINED else ():
            shares = np.array(
                [gaussian_filter((habitat == each).astype(np.float32), blur, truncate=2.5) for each in present]
            )
            most = shares.argmax(axis=0)
            changes = [np.diff(most, axis=axis, prepend=most.take([0], axis)) != 0 for axis in (0, 1)]
            if (land & (changes[0] | changes[1])).sum() <= _MOST_ON_EDGES * land.sum():
                for index in range(len(present) - 1):
                    lead = shares[index] - np.delete(shares, index, axis=0).max(axis=0)
                    self.edges += _zeros(pixels, np.ma.masked_where(~land, lead))
                self.label += " (generalised)" * (blur > _BLURS[0])
                break


def outline_of(pixels: Pixels, inside: np.ndarray) -> list[np.ndarray]:
    return _zeros(pixels, gaussian_filter(inside.astype(np.float32), _BLURS[0]) - 0.5)


def deepest_point(pixels: Pixels, inside: np.ndarray) -> np.ndarray:
    """The one that is furthest from the outline."""
    depth = distance_transform_edt(np.pad(inside, 1))[1:-1, 1:-1]
    row, column = np.unravel_index(depth.argmax(), depth.shape)
    return np.array([pixels.centres[0][column], pixels.centres[1][row]])


def _zeros(pixels: Pixels, heights: np.ndarray) -> list[np.ndarray]:
    return list(contour_generator(pixels.centres[0], pixels.centres[1], heights).lines(0.0))  # type: ignore[arg-type]
