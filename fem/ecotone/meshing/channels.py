"""A river network as a mesh knows it: reaches between nodes, their cross-sections, and their courses on a map."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

_MOST_BENT = 150  # reaches; a larger network is laid out with straight ones
_ROUNDS = 300  # of stress majorisation, after which a drawing no longer changes visibly


@dataclass(frozen=True, eq=False)
class Channels:
    """By reach: the numbers of the nodes at its `ends`, its `length`, `section` and `habitat`.

    names: of the nodes. sides: the nodes of each side.
    surveyed: for a river from a file, each reach's course as points, in metres if its `systems` are known.
    systems: WKT of the file's coordinates and of those.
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

    @cached_property
    def courses(self) -> list[np.ndarray]:
        return self.surveyed or _laid_out(self.ends, self.length)

    @property
    def nodes(self) -> dict[str, np.ndarray]:
        """Where each lies on the map."""
        tips = zip(self.ends, self.courses, strict=True)
        return {self.names[ends[end]]: course[end] for ends, course in tips for end in (0, -1)}

    def placed(self, reach: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Where the places at these distances down these reaches lie on the map."""
        runs = (np.append(0, np.hypot(*np.diff(course, axis=0).T).cumsum()) for course in self.courses)
        along = np.concatenate([2 * index + run / run[-1] for index, run in enumerate(runs)])
        wanted = 2 * reach + (distance / self.length[reach]).clip(0, 1)
        return np.stack([np.interp(wanted, along, axis) for axis in np.concatenate(self.courses).T], axis=-1)

    def nearest(self, place: np.ndarray) -> tuple[int, float, float]:
        """The reach and the distance down it that are nearest to a place on the map, and how far away that is."""
        import shapely

        lines, point = np.array([shapely.LineString(course) for course in self.courses]), shapely.Point(place)
        away = shapely.distance(lines, point)
        reach = int(away.argmin())
        return reach, shapely.line_locate_point(lines[reach], point, normalized=True) * self.length[reach], away[reach]


def _laid_out(ends: np.ndarray, length: np.ndarray) -> list[np.ndarray]:
    """A drawing whose distances are near those along the river, and in which it flows from left to right.

    Stress majorisation (Gansner, Koren and North 2005), from classical scaling. Points within reaches let loops open.
    """
    nodes, inner = ends.max() + 1, 3 * (len(ends) <= _MOST_BENT)
    chains = np.c_[ends[:, 0], nodes + np.arange(len(ends) * inner).reshape(len(ends), inner), ends[:, 1]]
    count, steps = chains.max() + 1, np.repeat(length / (inner + 1), inner + 1)
    links = coo_array((steps, (chains[:, :-1].ravel(), chains[:, 1:].ravel())), shape=(count, count))
    wanted = shortest_path(links.tocsr(), directed=False)
    wanted[np.isinf(wanted)] = 1.2 * wanted[np.isfinite(wanted)].max()  # between separate basins
    squares = wanted**2 - (wanted**2).mean(axis=0)
    values, vectors = np.linalg.eigh(squares.mean(axis=1, keepdims=True) - squares)
    places = vectors[:, -2:] * np.sqrt(values[-2:].clip(0) / 2) @ [1j, 1]
    # Twin tributaries start on top of each other.
    places = places + 0.05 * np.median(steps) * np.exp(2.4j * np.arange(count))
    weights = np.divide(1, wanted**2, out=np.zeros_like(wanted), where=wanted > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    for _ in range(_ROUNDS if inner else _ROUNDS // 10):
        apart = places[:, None] - places
        places = inverse @ (weights * wanted * apart / abs(apart).clip(1e-300)).sum(axis=1)
    flow = (places[ends[:, 1]] - places[ends[:, 0]]).sum()
    places = places * np.exp(-1j * np.angle(flow))
    places = np.c_[places.real, places.imag]
    return list((places - places.min(axis=0))[chains])
