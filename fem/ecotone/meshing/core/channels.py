"""A river network as a mesh knows it: reaches between nodes, their cross-sections, and their courses on a map."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ecotone.meshing.rivers.schematic import laid_out


@dataclass(frozen=True, eq=False)
class Channels:
    """By reach: the numbers of the nodes at its `ends`, its `length`, `section` and `habitat`.

    names: of the nodes. sides: the nodes of each side.
    surveyed: for a river from a file, each reach's course as points, in metres if its `systems` are known.
    systems: WKT of the file's coordinates and of those. stretch: as in `Survey`.
    """

    ends: np.ndarray
    length: np.ndarray
    section: np.ndarray
    habitat: np.ndarray
    names: tuple[str, ...]
    sides: dict[str, np.ndarray]
    surveyed: list[np.ndarray] | None = None
    systems: tuple[str | None, str | None] = (None, None)
    notes: tuple[str, ...] = ()
    stretch: float = 0.0

    @cached_property
    def courses(self) -> list[np.ndarray]:
        return self.surveyed or laid_out(self.ends, self.length)

    @cached_property
    def nodes(self) -> dict[str, np.ndarray]:
        """Where each lies on the map."""
        tips = zip(self.ends, self.courses, strict=True)
        return {self.names[ends[end]]: course[end] for ends, course in tips for end in (0, -1)}

    @cached_property
    def extent(self) -> float:
        """The width or height of the map, whichever is greater."""
        return float(np.ptp(self._vertices[0], axis=0).max())

    def placed(self, reach: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Where the places at these distances down these reaches lie on the map."""
        points, along = self._vertices
        wanted = 2 * reach + (distance / self.length[reach]).clip(0, 1)
        return np.stack([np.interp(wanted, along, axis) for axis in points.T], axis=-1)

    def nearest(self, place: np.ndarray) -> tuple[int, float, float]:
        """The reach and the distance down it that are nearest to a place on the map, and how far away that is."""
        import shapely

        if not np.isfinite(place).all():
            return 0, 0.0, np.inf
        point = shapely.Point(place)
        reach = int(self._tree.query_nearest(point).min())
        line = self._tree.geometries[reach]
        return reach, line.project(point, normalized=True) * self.length[reach], line.distance(point)

    @cached_property
    def _vertices(self) -> tuple[np.ndarray, np.ndarray]:
        """The points of all the courses. For each, twice its reach's number, plus the share of that behind it."""
        points = np.concatenate(self.courses)
        counts = np.array([len(course) for course in self.courses])
        reach = np.repeat(np.arange(len(counts)), counts)
        run = np.append(0, (np.hypot(*np.diff(points, axis=0).T) * (np.diff(reach) == 0)).cumsum())
        first, last = run[counts.cumsum() - counts], run[counts.cumsum() - 1]
        return points, 2 * reach + (run - first[reach]) / (last - first).clip(1e-300)[reach]

    @cached_property
    def _tree(self) -> Any:
        import shapely

        points, along = self._vertices
        return shapely.STRtree(shapely.linestrings(points, indices=((along + 0.5) // 2).astype(int)))
