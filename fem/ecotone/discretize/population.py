"""One species' unknowns and its movement matrix, whatever the landscape."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ecotone.discretize.elements.coarsening import from_vertices
from ecotone.discretize.elements.space import Space
from ecotone.discretize.numbering import Numbering
from ecotone.discretize.sites import Sites
from ecotone.sparse import Operator


@dataclass(frozen=True, eq=False)
class Population:
    """density = factor * w[index] at the sites, and movement alone is M dw/dt = -K w.

    The factor carries the jumps. Equations are tested with weight 1 on both sides of an edge, which conserves mass.

    rows, columns, values: this rank's contributions to K, by local index.
    reach: on a periodic landscape, the column's position minus the row's, for each contribution.
    tiles: and how many tiles the column's unknown lies from the row's, along each axis.
    lies_in: and the habitat that it belongs to.
    notice: something that the user should be told. closed: whether some barrier lets nothing through.
    passable: on a mesh, the pairs of habitats that individuals can step between.
    dissected: whether the unknowns are in a good order for a factorisation.
    """

    sites: Sites
    numbering: Numbering
    index: np.ndarray
    factor: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    symmetric: bool = False
    reach: np.ndarray | None = None
    tiles: np.ndarray | None = None
    lies_in: np.ndarray | None = None
    notice: str = ""
    closed: bool = False
    passable: np.ndarray | None = None
    dissected: bool = False

    @property
    def size(self) -> int:
        """The unknowns on all ranks."""
        return self.numbering.size

    @cached_property
    def mass(self) -> np.ndarray:
        return self.load(self.factor)

    def density(self, state: np.ndarray) -> np.ndarray:
        """At the sites. Collective, like all the methods."""
        return self.numbering.spread(state).take(self.index) * self.factor

    def load(self, source: np.ndarray | float) -> np.ndarray:
        """The integral of a source at the sites against each unknown's test function."""
        return self.numbering.collect(self.index, self.sites.weights * source)

    def state(self, density: np.ndarray | float) -> np.ndarray:
        """The unknowns that obey the jumps and hold the same individuals as the density."""
        return self.load(density) / self.mass

    def moved(self, state: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """K w, or the same with other values in K's entries."""
        entries = self.values if values is None else values
        return self.numbering.collect(self.rows, entries * self.numbering.spread(state).take(self.columns))

    def operator(self, growth: np.ndarray | None = None, values: np.ndarray | None = None) -> Operator:
        """-K, plus linear growth at the given per-capita rates at the sites."""
        numbers = self.numbering.global_index
        rows, columns, entries = numbers[self.rows], numbers[self.columns], -(self.values if values is None else values)
        if growth is not None:
            own = numbers[: self.numbering.owned]
            rows, columns = np.append(rows, own), np.append(columns, own)
            entries = np.append(entries, self.load(growth * self.factor))
        sites = self.sites
        coarsening = None
        if isinstance(sites, Space) and sites.degree > 1 and sites.dimension == 2:
            coarsening = partial(from_vertices, sites, self.numbering, self.index, self.factor)
        return Operator(
            self.sites.comm, self.mass, rows, columns, entries, self.numbering.size, self.sites.dimension,
            symmetric=self.symmetric and values is None,
            coarsening=coarsening, dissected=self.dissected,
        )  # fmt: skip

    def repeated(self, sites: Sites, copies: int, heading: np.ndarray, empty: tuple[bool, bool]) -> "Population":
        """A row of copies of a periodic tile, in which the next tile along each axis is `heading` copies on.

        Unknown i of copy n is number i * copies + n. Beyond its ends the row sees its last copy again, so a periodic
        steady state stays exactly steady. Beyond an end that is `empty` it sees nobody, or drift would feed that end.
        """
        assert self.tiles is not None
        each = np.arange(copies, dtype=np.int32)
        neighbour = each + (self.tiles @ heading).astype(np.int32)[:, None]
        nobody = (empty[0] & (neighbour < 0)) | (empty[1] & (neighbour >= copies))
        old = self.numbering
        return replace(
            self,
            sites=sites,
            numbering=Numbering(old.comm, old.owned * copies, np.add.outer(old.ghosts * copies, each).ravel()),
            index=np.add.outer(self.index * copies, each).ravel(),
            factor=np.repeat(self.factor, copies),
            rows=np.add.outer(self.rows * copies, each).ravel(),
            columns=(self.columns[:, None] * copies + neighbour.clip(0, copies - 1)).ravel(),
            values=np.where(nobody, 0.0, self.values[:, None]).ravel(),
            symmetric=False,
            reach=None,
            tiles=None,
            lies_in=None,
            dissected=False,
        )
