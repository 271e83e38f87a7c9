"""Patches of a map, whether its pieces are raster cells or polygons."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from ecotone.errors import InputError
from ecotone.meshing.core.topology import components, first_in_groups
from ecotone.meshing.shapes.drawing import OUTSIDE


class Borders(NamedTuple):
    """Pairs of pieces that share a border, and its length."""

    first: np.ndarray
    second: np.ndarray
    length: np.ndarray

    def only(self, chosen: np.ndarray) -> "Borders":
        return Borders(self.first[chosen], self.second[chosen], self.length[chosen])

    def longest(self) -> tuple[np.ndarray, np.ndarray]:
        """Each piece in `first`, and the one in `second` with which it shares most."""
        count = int(max(self.first.max(initial=0), self.second.max(initial=0))) + 1
        total = coo_array((self.length, (self.first, self.second)), shape=(count, count)).tocsr().tocoo()
        longest = first_in_groups(total.row, -total.data)
        return total.row[longest], total.col[longest]

    def both_ways(self) -> "Borders":
        return Borders(np.append(self.first, self.second), np.append(self.second, self.first), np.tile(self.length, 2))


def sieve(habitat: np.ndarray, areas: np.ndarray, borders: Borders, least: float) -> np.ndarray:
    """Give each patch smaller than `least` to the neighbour that borders it most. With no neighbour, it is dropped."""
    patch = np.arange(len(habitat))
    borders = borders.only((habitat[borders.first] != OUTSIDE) & (habitat[borders.second] != OUTSIDE)).both_ways()
    while True:
        alike = borders.only(habitat[borders.first] == habitat[borders.second])
        merged = components(len(habitat), alike.first, alike.second)
        patch, areas = merged[patch], np.bincount(merged, areas)
        habitat = habitat[np.unique(merged, return_index=True)[1]]
        borders = Borders(merged[borders.first], merged[borders.second], borders.length)
        borders = borders.only(borders.first != borders.second)
        small = areas < least * (1 - 1e-9)
        # Of small neighbours the smallest goes first, since it may make another large enough.
        rank = np.argsort(np.argsort(areas, kind="stable"))
        ready = small.copy()
        ready[borders.first[rank[borders.second] < rank[borders.first]]] = False
        given, taker = borders.only(ready[borders.first]).longest()
        if not len(given):
            kept = np.where(small, OUTSIDE, habitat)[patch]
            if (kept == OUTSIDE).all():
                raise InputError.at(
                    ("landscape", "min_patch_area"),
                    f"is {least:g}, which leaves no land at all. Lower it; it is in the square of the map's unit.",
                )
            return kept
        habitat[given] = habitat[taker]


def habitat_areas(habitat: np.ndarray, areas: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(habitat.ravel() + 1, areas.ravel(), count + 1)[1:]


def format_area(area: float) -> str:
    return f"{area:,.0f}" if area >= 1e4 else f"{area:,.5g}"


def change_note(cause: str, names: tuple[str, ...], before: np.ndarray, after: np.ndarray) -> str:
    changes = [
        f"{name} from {format_area(old)} to {format_area(new)}" + (f" ({new / old - 1:+.2%})" if old else "")
        for name, old, new in zip(names, before, after, strict=True)
        if abs(new - old) > 1e-9 * old
    ]
    return f"{cause} changed the area of {'; '.join(changes)}." if changes else f"{cause} changed no habitat's area."


def closing_notes(names: tuple[str, ...], areas: np.ndarray, pieces: int) -> Iterator[str]:
    """What is remarkable about the landscape as it will be meshed."""
    for name, area in zip(names, areas, strict=True):
        if area == 0:
            yield f"Habitat {name!r} has no area in this landscape."
    if pieces > 1:
        yield f"The landscape is in {pieces:,} pieces that share no border. Nothing moves from one to another."
