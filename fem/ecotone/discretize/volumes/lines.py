"""Barriers along lines, such as roads, on a raster's cells.

A line cuts each side that parts two centres on its two sides. Such a side stands for its shadow on the line, |n . m| of
its own length for the normals n and m of the two, and the shadows of a staircase add up to the line's length.
"""

from dataclasses import dataclass

import numpy as np

from ecotone.discretize.boxes import whole_points
from ecotone.discretize.volumes.cells import Cells
from ecotone.meshing.core.cells import as_complex, as_pairs, cross
from ecotone.model.expressions.tangents import reciprocal
from ecotone.model.species.movement import EdgeRules
from ecotone.stencil.strips import Land

# In cells. It settles which side a centre is on when a line runs exactly through it, as a diagonal does.
_NUDGE = 1e-6 * np.array([np.sin(1), np.cos(1)])
_PIECE = 2  # cells, along which a line is straight in rows and columns too
_WAVER, _WAVELENGTH = 0.49, 40  # the first in cells as they are cut, and the second in the raster's own


@dataclass(frozen=True)
class Cuts:
    """The sides across one axis that a line cuts, by their places in a framed array, with their shadows' lengths."""

    faces: np.ndarray
    shadows: np.ndarray


@dataclass(frozen=True)
class Killing:
    """Cells of a framed array, those across a line from them, and the conductances of what dies on the way there."""

    cells: np.ndarray
    across: np.ndarray
    losses: np.ndarray

    def at_sites(self, land: Land, label: np.ndarray | None = None) -> np.ndarray:
        """With a `label` for each site, only on lines that have the same on both sides."""
        framed, losses = land.strip.zeros(self.losses.dtype), self.losses
        if label is not None:
            labels = land.spread(label).ravel()
            losses = losses * (labels[self.cells] == labels[self.across])
        np.add.at(framed.ravel(), self.cells, losses)
        return land.of(framed[land.strip.own])


def cuts_of(cells: Cells, barrier: str) -> tuple[Cuts, Cuts]:
    """Towards the next column, and towards the next row. Only sides between two cells of land count."""
    places = _in_cells(cells, cells.raster.barrier_segments[barrier])
    along = np.diff(as_complex(cells.ground.points(*(places.reshape(-1, 2) / cells.split).T)).reshape(-1, 2))[:, 0]
    centred = places - 0.5 - _NUDGE + (_wavering(places, cells.split) if cells.checking else 0.0)
    return _cuts(cells, centred, along, 1), _cuts(cells, centred, along, 0)


def bar(cells: Cells, rules: EdgeRules, conductances: tuple, halves: tuple) -> Killing | None:
    """Put the species' lines in series with the sides' conductances, in place. Gives what they kill.

    With the conductance C of all barriers on a side, the loss L on either face of it, and half cells r and r', a cell
    passes C / d to the other and loses L (1 + r' (2 C + L)) / d, where d = a a' + C (r a' + r' a) and a = 1 + r L.
    """
    by_axis = zip(*(cuts_of(cells, name) for name in rules.barriers), strict=True)
    dtype, cover, losses = conductances[0].dtype, cells.cover.ravel(), []
    for cuts, framed, half, step in zip(by_axis, conductances, halves, (1, cells.strip.stride), strict=True):
        faces = np.unique(np.concatenate([each.faces for each in cuts]))
        here, there = half.flat[faces].astype(dtype), half.flat[faces + step].astype(dtype)
        affinity = rules.affinity[np.minimum(cover[faces], cover[faces + step])]
        plain, resistance, loss = framed.flat[faces], np.zeros(len(faces), dtype), np.zeros(len(faces), dtype)
        for name, each in zip(rules.barriers, cuts, strict=True):
            at = np.searchsorted(faces, each.faces)
            np.add.at(resistance, at, reciprocal(rules.barriers[name] * affinity[at] * each.shadows))
            np.add.at(loss, at, rules.deaths_at_barriers[name] * affinity[at] * each.shadows * (here[at] != 0))
        # The rest of the side's resistance is that of an edge's own barrier.
        through = reciprocal(resistance + reciprocal(plain) - here - there)
        near, far = 1 + here * loss, 1 + there * loss
        divisor = near * far + through * (here * far + there * near)
        framed.flat[faces] = through / divisor
        losses.append((faces, faces + step, loss * (1 + there * (2 * through + loss)) / divisor))
        losses.append((faces + step, faces, loss * (1 + here * (2 * through + loss)) / divisor))
        cells.strip.exchange(framed)
    return Killing(*map(np.concatenate, zip(*losses, strict=True))) if any(rules.deaths_at_barriers.values()) else None


def _in_cells(cells: Cells, segments: np.ndarray) -> np.ndarray:
    """In short pieces, as the fractional rows and columns of their ends: (pieces, 2, 2)."""
    counts = np.ceil(abs(np.diff(segments)) / (_PIECE * cells.side * cells.split)).astype(int)
    steps, segment = whole_points(np.zeros_like(counts), counts)
    shares = (steps + np.array([0, 1])) / counts[segment]
    ends = segments[segment, :1] * (1 - shares) + segments[segment, 1:] * shares
    in_file = cells.in_same_turn(cells.raster.georeference.to_file(as_pairs(ends.ravel())))
    return cells.split * cells.ground.place_of(in_file).reshape(-1, 2, 2)


def _wavering(places: np.ndarray, split: int) -> np.ndarray:
    """Moves a line slowly to and fro, by under half a cell.

    Its staircase then lies where the line does on average, so a check shows what the nearest sides get wrong.
    """
    phases = places @ [[0.6, 1.0], [1.0, -0.6]] / (_WAVELENGTH * split)
    return _WAVER * (4 * abs(phases % 1 - 0.5) - 1)


def _cuts(cells: Cells, ends: np.ndarray, along: np.ndarray, axis: int) -> Cuts:
    """Between centres that are neighbours along that axis. Centres have whole rows and columns in `ends`."""
    across = ends[:, :, 1 - axis]
    low, high = (np.ceil(each).astype(int)[:, None] for each in (across.min(axis=1), across.max(axis=1)))
    line, piece = whole_points(low, high)
    share = (line[:, 0] - across[piece, 0]) / np.diff(across[piece])[:, 0]
    before = np.floor(ends[piece, 0, axis] + share * np.diff(ends[piece, :, axis])[:, 0]).astype(int)
    cell = np.c_[line, before] if axis else np.c_[before, line]
    step = np.eye(2, dtype=int)[axis]
    framed, kept = cell - cells.frame_start, np.ones(len(cell), bool)
    for each in (framed, framed + step):
        kept &= ((each >= 0) & (each < cells.cover.shape)).all(axis=1)
        kept[kept] = cells.cover[*each[kept].T] < len(cells.habitats)

    def on_ground(offset: np.ndarray) -> np.ndarray:
        return as_complex(cells.ground.points(*((cell[kept] + offset) / cells.split).T))

    side, heading = on_ground(np.ones(2)) - on_ground(step), along[piece[kept]]
    shadows = abs(cross(side, 1j * heading)) / abs(heading)
    return Cuts(np.ravel_multi_index(framed[kept].T, cells.cover.shape), shadows)
