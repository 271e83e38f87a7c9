"""One species' unknowns and its movement matrix, whatever the landscape."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ecotone.discretize.elements.coarsening import from_vertices
from ecotone.discretize.elements.space import Space
from ecotone.discretize.numbering import Numbering
from ecotone.discretize.sites import Sites
from ecotone.discretize.terms import Term
from ecotone.parallel import largest
from ecotone.solvers.operators.assembled import AssembledOperator

# An eigenvalue's condition number is about exp(peclet / 2). Up to here, Arnoldi's method keeps six digits.
_BENIGN_PECLET = 20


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
    terms: the rest of its movement, which depends on densities and so is no part of K. See `among`.
    gain: a bound on the per-capita growth that K holds, which only a user's term can give it.
    diffusion: its coefficient at the sites, apart from that. peclet: drift times extent over diffusion, at most.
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
    terms: tuple[Term, ...] = ()
    gain: float = 0.0
    diffusion: np.ndarray | None = None
    peclet: float = 0.0
    killing: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None  # sites, the unknowns across, and flux by density

    def deaths_on_lines(self, label: np.ndarray | None = None) -> np.ndarray:
        """Per capita, at the sites. With a `label` for each site, only on lines that have the same on both sides."""
        if self.killing is None:
            return np.zeros(len(self.factor))
        sites, across, rates = self.killing
        if label is not None:
            counts, sums = (self.numbering.collect(self.index, each) for each in (np.ones(len(label)), 1.0 * label))
            rates = rates * (self.numbering.spread(sums / counts)[across] == label[sites])
        return np.bincount(sites, rates, len(self.factor)) / self.sites.weights

    @property
    def size(self) -> int:
        """The unknowns on all ranks."""
        return self.numbering.size

    @cached_property
    def mass(self) -> np.ndarray:
        return self.load(self.factor)

    @property
    def nonnormal(self) -> bool:
        """As in `Operator`. Where nothing diffuses, the Péclet number is infinite."""
        return self.peclet > _BENIGN_PECLET

    def among(self, densities: Mapping[str, np.ndarray], time: float = 0.0) -> "Population":
        """With all its movement in K, as that is when the species is rare among these densities."""
        population = replace(self, terms=()) if self.terms else self
        for term in self.terms:
            population = term.added_to(population, densities, time)
        return population

    def carried(self, entries: np.ndarray, speeds: np.ndarray) -> "Population":
        """With more entries in K: those of the space's quadrature, for a velocity with these speeds by cell."""
        space = self.sites
        assert isinstance(space, Space) and self.diffusion is not None
        rule = space.quadrature
        least = self.diffusion.real[rule.nodes].min(axis=1)
        steepest = largest(space.comm, np.where(least > 0, speeds / least.clip(1e-100), np.inf))
        return self.plus(rule.rows, rule.columns, entries, peclet=steepest * space.extent)

    def plus(
        self, rows: np.ndarray, columns: np.ndarray, entries: np.ndarray, *, peclet: float, gain: float = 0.0
    ) -> "Population":
        """With more entries in K, by the site of the test function and that of the density."""
        space: Any = self.sites
        live = (self.index[rows] != self.numbering.zero_slot) & (self.index[columns] != self.numbering.zero_slot)
        rows, columns = rows[live], columns[live]
        more = {
            "rows": self.index[rows],
            "columns": self.index[columns],
            "values": entries[live] * self.factor[columns],
        }
        if self.reach is not None:
            more["reach"] = space.points[columns] - space.points[rows]
            more["tiles"] = space.far_side[columns] - space.far_side[rows]
            more["lies_in"] = space.habitat[rows]
        joined: dict[str, Any] = {key: np.concatenate([getattr(self, key), part]) for key, part in more.items()}
        return replace(self, **joined, symmetric=False, peclet=self.peclet + peclet, gain=self.gain + gain)

    def with_mass(self, mass: np.ndarray) -> "Population":
        """The same population, in unknowns that are scaled to have this mass. Collective."""
        scale = self.numbering.spread(mass / self.mass)
        factor = self.factor * np.where(self.index == self.numbering.zero_slot, 1.0, scale[self.index])
        return replace(self, factor=factor, values=self.values * scale[self.columns], symmetric=False)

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

    def mover(self) -> Callable[[np.ndarray], np.ndarray]:
        """`moved`, for many products. It holds a compressed copy of K, with which they take a fifth of the time."""
        numbering, slots = self.numbering, self.numbering.zero_slot + 1
        matrix, every = csr_array((self.values, (self.rows, self.columns)), (slots, slots)), np.arange(slots)
        if numbering.comm.size == 1:
            return matrix[: numbering.owned, : numbering.owned].dot
        return lambda state: numbering.collect(every, matrix @ numbering.spread(state))

    def operator(self, growth: np.ndarray | None = None, values: np.ndarray | None = None) -> AssembledOperator:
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
        return AssembledOperator(
            self.sites.comm, self.mass, rows, columns, entries, self.numbering.size, self.sites.dimension,
            symmetric=self.symmetric and values is None,
            coarsening=coarsening, dissected=self.dissected, nonnormal=self.nonnormal,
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
        assert isinstance(self.sites, Space)
        old, onward = self.numbering, self.sites.far_side @ heading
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
            terms=tuple(term.repeated(sites, copies, onward) for term in self.terms),
        )
