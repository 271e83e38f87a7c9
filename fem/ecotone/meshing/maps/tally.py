"""What is known of a raster's habitats after one pass down its rows, which keeps no more than a row of them."""

import numpy as np

from ecotone.meshing.core.topology import components
from ecotone.meshing.maps.patches import habitat_areas
from ecotone.meshing.shapes.drawing import OUTSIDE


class Tally:
    """areas: by habitat. touching: by pair of habitats, whether they share a cell's side.
    in_row, in_column: the first and the last cell with a habitat in each, or -1.
    crossings: the habitats round each corner at which two cells touch between two of other habitats: first the two on
    one diagonal, and then those on the other.
    """

    def __init__(self, habitats: int, shape: tuple[int, int]) -> None:
        self.areas, self.touching = np.zeros(habitats), np.zeros((habitats, habitats), dtype=bool)
        self.in_row, self.in_column = (np.full((2, count), -1) for count in shape)
        self._rows, self._labels = 0, 0
        self._last_habitat, self._last_label = np.full(shape[1], OUTSIDE), np.zeros(shape[1], dtype=int)
        self.crossings: set[tuple[int, ...]] = set()
        self._joined: list[np.ndarray] = []

    def add(self, habitat: np.ndarray, areas: np.ndarray) -> None:
        """The next rows, with their cells' areas."""
        self.areas += habitat_areas(habitat, np.broadcast_to(areas, habitat.shape), len(self.areas))
        beside = (habitat[:, :-1], habitat[:, 1:]), (habitat[:-1], habitat[1:]), (self._last_habitat, habitat[0])
        for here, there in beside:
            edge = np.flatnonzero((here != there) & (here != OUTSIDE) & (there != OUTSIDE))
            self.touching[here.ravel()[edge], there.ravel()[edge]] = True
        self.crossings |= _crossings(np.vstack([self._last_habitat.astype(habitat.dtype), habitat]))
        land = habitat != OUTSIDE
        self.in_row[:, self._rows : self._rows + len(land)] = _ends(land)
        first, last = _ends(land.T)
        self.in_column[0] = np.where((self.in_column[0] < 0) & (first >= 0), first + self._rows, self.in_column[0])
        self.in_column[1] = np.where(last >= 0, last + self._rows, self.in_column[1])

        label, count = _labelled(land)
        top, bottom = (np.where(row, row + np.int64(self._labels), 0) for row in (label[0], label[-1]))
        self._joined.append(np.unique((self._last_label + 1j * top)[(self._last_label > 0) & (top > 0)]))
        self._rows, self._labels = self._rows + len(land), self._labels + count
        self._last_habitat, self._last_label = habitat[-1].copy(), bottom

    @property
    def pieces(self) -> int:
        """How many stretches of land share no side with each other."""
        joined = np.concatenate(self._joined)
        return int(components(self._labels + 1, joined.real.astype(int), joined.imag.astype(int)).max())

    @property
    def neighbours(self) -> tuple[tuple[int, int], ...]:
        return tuple((a, b) for a, b in np.argwhere(np.triu(self.touching | self.touching.T)).tolist())

    def rim(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the cells at either end of any row or column."""
        rows, columns = (np.flatnonzero(ends[0] >= 0) for ends in (self.in_row, self.in_column))
        return (
            np.concatenate([rows, rows, *self.in_column[:, columns]]),
            np.concatenate([*self.in_row[:, rows], columns, columns]),
        )


def _crossings(habitat: np.ndarray) -> set[tuple[int, ...]]:
    across, down = habitat[:, :-1] != habitat[:, 1:], habitat[:-1] != habitat[1:]
    row, column = np.nonzero(across[:-1] & across[1:] & down[:, :-1] & down[:, 1:])
    found = habitat[row[:, None] + [0, 1, 0, 1], column[:, None] + [0, 1, 1, 0]].astype(np.int16)
    distinct = np.unique(found[(found != OUTSIDE).all(axis=1)].view(np.int64)).view(np.int16)
    return set(map(tuple, distinct.reshape(-1, 4).tolist()))


def _labelled(land: np.ndarray) -> tuple[np.ndarray, int]:
    if land.all():
        return land, 1
    from scipy import ndimage  # slow to load

    return ndimage.label(land)


def _ends(land: np.ndarray) -> np.ndarray:
    """The first and the last true entry of each row, or -1."""
    return np.where(land.any(axis=1), [land.argmax(axis=1), land.shape[1] - 1 - land[:, ::-1].argmax(axis=1)], -1)
