"""A rare species' linear equations, with those of any absent stages that it gives rise to and arises from."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product

import numpy as np
from scipy.sparse.csgraph import connected_components

from ecotone.discretize.discrete import Discrete
from ecotone.errors import ComputationError, InputError
from ecotone.parallel import anywhere, largest
from ecotone.sparse import Operator


def stages_of(discrete: Discrete, name: str, others: Mapping[str, np.ndarray]) -> tuple[str, ...]:
    """The species, then each absent one that it both produces and is produced by, at any remove. Collective."""
    kinetics, comm = discrete.kinetics, discrete.comm
    if kinetics.vanishes_with(name):
        return (name,)
    names = [name] + [
        other
        for other in discrete.model.species
        if other != name and not anywhere(comm, bool(np.any(others.get(other, 0.0))))
    ]
    feeds = [anywhere(comm, bool(np.any(slope != 0))) for slope in kinetics(tuple(product(names, names)), others)]
    _, loop = connected_components(np.reshape(feeds, (len(names), -1)), connection="strong")
    return tuple(other for other, label in zip(names, loop, strict=True) if label == loop[0])


class LifeCycle:
    """M dw/dt = (G - K) w for these stages, all rare among the others. Collective.

    slopes: the entries of G at the sites, by the stage that gains and the stage that causes it.
    units: the density that one unit of each stage's unknowns stands for. By default they balance G, so that the
    eigenvalue solves do not depend on the units that the user counts each stage in.
    """

    def __init__(
        self,
        discrete: Discrete,
        names: tuple[str, ...],
        others: Mapping[str, np.ndarray],
        units: Mapping[str, float] | None = None,
    ) -> None:
        self.discrete, self.names, self.comm = discrete, names, discrete.comm
        self.system = discrete.system(names)
        self.populations, self.blocks, self.mass = self.system.populations, self.system.blocks, self.system.mass
        pairs, shape = self.system.couplings, discrete.sites.weights.shape
        slopes = [np.broadcast_to(slope, shape) for slope in discrete.kinetics(pairs, others)]
        self.slopes = dict(zip(pairs, slopes, strict=True))
        self.growth = self.slopes[names[0], names[0]]
        self._refuse_unfit(others)
        self.units = units or self._balancing_units()

    @cached_property
    def highest(self) -> float:
        """A bound on the growth rate: that of a place which had the best of every rate."""
        return float(np.linalg.eigvals(self._best).real.max())

    @cached_property
    def fastest(self) -> float:
        """The largest magnitude of a local per-capita rate."""
        return max(abs(self.highest), *(largest(self.comm, abs(self.slopes[name, name])) for name in self.names))

    def operator(self, movement: Sequence[np.ndarray] | None = None) -> Operator:
        """G - K, or the same with other values in each stage's K."""
        if len(self.names) == 1:
            return self.populations[0].operator(self.growth, movement[0] if movement else None)
        slopes = [slope * (self.units[cause] / self.units[gainer]) for (gainer, cause), slope in self.slopes.items()]
        return self.system.linearised(slopes, movement)

    def densities(self, state: np.ndarray) -> dict[str, np.ndarray]:
        return {name: density * self.units[name] for name, density in self.system.densities(state).items()}

    def gain(self, state: np.ndarray) -> np.ndarray:
        """G w."""
        densities = self.densities(state)
        return np.concatenate([
            population.load(sum(slope * densities[b] for (a, b), slope in self.slopes.items() if a == name))
            / self.units[name]
            for name, population in zip(self.names, self.populations, strict=True)
        ])  # fmt: skip

    def moved(self, state: np.ndarray, movement: Sequence[np.ndarray] | None = None) -> np.ndarray:
        """K w, or the same with other values in each stage's K."""
        parts = zip(self.populations, self.blocks, movement or [each.values for each in self.populations], strict=True)
        return np.concatenate([population.moved(state[block], values) for population, block, values in parts])

    @cached_property
    def _best(self) -> np.ndarray:
        return np.array(
            [[largest(self.comm, self.slopes.get((a, b), np.zeros(1))) for b in self.names] for a in self.names]
        )

    def _balancing_units(self) -> dict[str, float]:
        if len(self.names) == 1:
            return {self.names[0]: 1.0}
        values, vectors = np.linalg.eig(self._best)
        shares = abs(vectors[:, values.real.argmax()]).clip(1e-100)
        return dict(zip(self.names, (shares / shares[0]).tolist(), strict=True))

    def _refuse_unfit(self, others: Mapping[str, np.ndarray]) -> None:
        for name in self.names:
            if self.discrete.arises_from_nothing(name, others):
                raise InputError.at(
                    ("species", name, "reaction"),
                    f"is not zero where {name} is absent, so {name} is never rare and has no growth rate. "
                    "List it among the residents.",
                )
        for (name, cause), slope in self.slopes.items():
            if anywhere(self.comm, not np.isfinite(slope).all()):
                raise ComputationError(
                    f"The per-capita growth rate of {name} is NaN or infinite when it is rare. Check its reaction."
                )
            if name != cause and anywhere(self.comm, bool((slope < 0).any())):
                raise InputError.at(
                    ("species", name, "reaction"),
                    f"lets {cause} remove {name} where there is none. Make that loss vanish with {name}.",
                )
