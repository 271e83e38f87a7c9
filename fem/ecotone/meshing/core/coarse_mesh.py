"""The coarse mesh that every kind of landscape is turned into, as plain arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ecotone.meshing.core.channels import Channels
from ecotone.meshing.core.topology import FACETS, Topology, curve_order
from ecotone.meshing.georeference import Georeference

type CellShape = Literal["interval", "triangle", "quadrilateral"]


@dataclass(frozen=True)
class Fineness:
    """How fine a mesh is wanted.

    sizes: the longest cell in each habitat, in the order of the habitats' names, at split = 1.
    split: every cell is this many times shorter than that.
    layers: at corners, cells are 4 ** layers times shorter again.
    uniform: the user fixed the size, so nothing is graded.
    steps: by axis, coordinates at which a grid should have lines.
    in_time: the mesh is for time steps, so it will not be refined locally, and checkpoints depend on its cells.
    tails: how much to mesh of a left and a right patch without end.
    """

    sizes: tuple[float, ...]
    split: int = 1
    layers: int = 0
    uniform: bool = False
    steps: tuple[tuple[float, ...], ...] = ()
    in_time: bool = False
    tails: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Piece:
    """How one rank's piece of a coarse mesh lies in the whole.

    numbers: those of its cells in the whole, ascending.
    cell_count, neighbours: the whole's cells, and its pairs of habitats that share an edge.
    whole: on rank 0 alone, the coarse mesh itself.
    """

    numbers: np.ndarray
    cell_count: int
    neighbours: tuple[tuple[int, int], ...]
    whole: "CoarseMesh | None"


@dataclass(frozen=True, eq=False)
class CoarseMesh:
    """A conforming mesh, or one rank's `piece` of it. The ranks each cut their share of its cells `split` times finer.

    points: (points, dimension).
    cells: (cells, nodes) in Basix's order, vertices first; of first or second order.
    habitat: each cell's index into `habitats`. A habitat may have no cells.
    sides: for each named part of the outer boundary, its facets as rows of vertices.
    period: the tile's size, if the landscape repeats without end. Opposite sides must then have matching vertices.
    barriers: for each layer of lines, (cells, facets): its permeability over a facet's, or 0 where it does not run.
    channels: if it is a river. Each reach then has points of its own, from x = 0, and they are listed in turn.
    moved_from: a coarse mesh with the same cells on other points, whose topology serves this one too.
    """

    shape: CellShape
    points: np.ndarray
    cells: np.ndarray
    habitat: np.ndarray
    habitats: tuple[str, ...]
    sides: Mapping[str, np.ndarray] = field(default_factory=dict)
    period: tuple[float, ...] | None = None
    split: int = 1
    georeference: Georeference | None = None
    barriers: Mapping[str, np.ndarray] = field(default_factory=dict)
    channels: Channels | None = None
    piece: Piece | None = None
    moved_from: "CoarseMesh | None" = None

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def cell_count(self) -> int:
        """Of the whole mesh, like `fine_cells`."""
        return self.piece.cell_count if self.piece else len(self.cells)

    @property
    def fine_cells(self) -> int:
        return self.cell_count * self.split**self.dimension

    @property
    def face_ends(self) -> np.ndarray:
        """The points at the ends of each face, as `topology` numbers the faces."""
        facets = FACETS[self.shape]
        return self.cells[:, facets].reshape(-1, facets.shape[1])

    def oversize(self, sizes: Sequence[float] | np.ndarray) -> np.ndarray:
        """How many times longer each cell's longest side is than the size for its habitat."""
        sides = self.points[self.cells[:, [[0, 1]] if self.dimension == 1 else FACETS[self.shape]]]
        return np.linalg.norm(sides[:, :, 1] - sides[:, :, 0], axis=2).max(axis=1) / np.array(sizes)[self.habitat]

    def family(self, fine_cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For cells of the whole fine mesh, the index of the parent in `cells`, and which of its children each is."""
        parent, child = np.divmod(fine_cells, self.split**self.dimension)
        return np.searchsorted(self.piece.numbers, parent) if self.piece else parent, child

    @cached_property
    def reach(self) -> np.ndarray:
        """Of a river, each point's."""
        return np.cumsum(self.points[:, 0] == 0) - 1

    @cached_property
    def node(self) -> np.ndarray:
        """Of a river, the node at each point, or -1 within a reach."""
        assert self.channels is not None
        first = self.points[:, 0] == 0
        result = np.full(len(first), -1)
        result[first], result[np.roll(first, -1)] = self.channels.ends.T
        return result

    @cached_property
    def topology(self) -> Topology:
        if self.moved_from:
            return self.moved_from.topology
        sides, barriers = self.sides.values(), self.barriers.values()
        nodes = self.node if self.channels else None
        topology = Topology(
            self.shape, self.points, self.cells, self.habitat, sides, self.period or (), barriers, nodes
        )
        if self.piece:
            topology.cell_keys, topology.neighbours = self.piece.numbers, self.piece.neighbours
        return topology

    def in_curve_order(self) -> "CoarseMesh":
        """Sort the cells along a space-filling curve, so that any run of them is a compact region."""
        return self if self.channels else self.reordered(curve_order(self.points[self.cells].mean(axis=1)))

    def reordered(self, order: np.ndarray) -> "CoarseMesh":
        barriers = {name: resistance[order] for name, resistance in self.barriers.items()}
        return replace(self, cells=self.cells[order], habitat=self.habitat[order], barriers=barriers)

    @property
    def strain(self) -> float:
        """The largest factor by which moving it has stretched a cell, or squashed a triangle."""
        if self.moved_from is None:
            return 1.0
        corners = self.cells[:, : 2 if self.dimension == 1 else 3]
        new, old = (each[corners[:, 1:]] - each[corners[:, :1]] for each in (self.points, self.moved_from.points))
        stretches = np.linalg.svd(np.linalg.solve(old, new), compute_uv=False)
        return float(max(stretches.max(), 1 / stretches.min() if self.shape == "triangle" else 0))

    def moved(self, points: np.ndarray, period: tuple[float, ...] | None) -> "CoarseMesh":
        """The same cells on other points."""
        return replace(self, points=points, period=period, moved_from=self)
