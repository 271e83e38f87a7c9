"""A rare species' linear equations, with those of any absent stages that it gives rise to and arises from."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.kernels.far import unlumped_gain
from ecotone.discretize.population import Population
from ecotone.errors import ComputationError, InputError, Place
from ecotone.model.expressions.parsing import symbol
from ecotone.parallel import anywhere, largest


def stages_of(discrete: Discretisation, name: str, others: Mapping[str, np.ndarray]) -> tuple[str, ...]:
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
    return in_loop(names, feeds)


def in_loop(names: Sequence[str], feeds: Any) -> tuple[str, ...]:
    """The first name, and those in a loop with it. `feeds` says for each pair whether the second produces the first."""
    _, loop = connected_components(np.reshape(feeds, (len(names), -1)), connection="strong")
    return tuple(other for other, label in zip(names, loop, strict=True) if label == loop[0])


def never_rare(place: Place, name: str) -> InputError:
    return InputError.at(
        place,
        f"is not zero where {name} is absent, so {name} is never rare and has no growth rate. "
        "List it among the residents.",
    )


def brought_by(discrete: Discretisation, names: Iterable[str], others: Mapping[str, np.ndarray]) -> tuple[str, ...]:
    """These species, then each absent one that they give rise to once they are common, if it acts back. Collective.

    Young that only pairs of adults have are among them, though they are no stage when rare. So are the recovered, if
    they turn susceptible again.
    """
    model, group = discrete.model, list(names)
    present = [name for name, density in others.items() if anywhere(discrete.comm, bool(density.any()))]
    absent = [n for n in model.species if n not in (*group, *present) and not discrete.arises_from_nothing(n, others)]
    # Uneven densities, so that births and deaths do not cancel by chance.
    common = {
        name: np.full(len(discrete.sites.weights), discrete.scales.density[name] * (0.731 + 0.0917 * place))
        for place, name in enumerate(model.species)
    }
    born: list[str] = []
    while more := [
        name
        for name in absent
        if name not in born and discrete.arises_from_nothing(name, {**others, **{n: common[n] for n in group + born}})
    ]:
        born += more
    while acting := [
        name
        for name in born
        if name not in group and any(discrete.kinetics.uses(each, symbol(name)) for each in group + present)
    ]:
        group += acting
    return tuple(group)


class LifeCycle:
    """M dw/dt = (G - K) w for these stages, all rare among the others. Collective.

    slopes: the entries of G at the sites, by the stage that gains and the stage that causes it. far: its kernels.
    units: the density that one unit of each stage's unknowns stands for. By default they balance G, so that the
    eigenvalue solves do not depend on the units that the user counts each stage in.
    """

    def __init__(
        self,
        discrete: Discretisation,
        names: tuple[str, ...],
        others: Mapping[str, np.ndarray],
        units: Mapping[str, float] | None = None,
    ) -> None:
        self.discrete, self.names, self.among, self.comm = discrete, names, tuple(others), discrete.comm
        self.system = discrete.system(names, rare_among=others)
        self.populations, self.blocks, self.mass = self.system.populations, self.system.blocks, self.system.mass
        pairs, shape = self.system.couplings, discrete.sites.weights.shape
        slopes = [np.broadcast_to(slope, shape) for slope in discrete.kinetics(pairs, others)]
        self.slopes = dict(zip(pairs, slopes, strict=True))
        self.far = discrete.kinetics.far(pairs, others)
        self._refuse_unfit(others)
        self.units = units or self._balancing_units()

    @property
    def growth(self) -> np.ndarray:
        return self.slopes[self.names[0], self.names[0]]

    @cached_property
    def highest(self) -> float:
        """A bound on the growth rate: that of a place which had the best of every rate."""
        return float(np.linalg.eigvals(self._best).real.max())

    @property
    def ceiling(self) -> float:
        """The same, with what kernels and a user's terms may add."""
        return self.highest + unlumped_gain(self.far) + max(population.gain for population in self.populations)

    @cached_property
    def fastest(self) -> float:
        """The largest magnitude of a local per-capita rate."""
        own = (largest(self.comm, abs(self.slopes[name, name])) for name in self.names)
        return max(abs(self.highest), *own, *(each.size for each in self.far if each.gainer == each.cause))

    def operator(self, movement: Sequence[np.ndarray] | None = None) -> Any:
        """G - K, or the same with other values in each stage's K."""
        if len(self.names) == 1 and not self.far:
            return self.populations[0].operator(self.growth, *movement or ())
        slopes = [slope * (self.units[cause] / self.units[gainer]) for (gainer, cause), slope in self.slopes.items()]
        far = [each.scaled(self.units[each.cause] / self.units[each.gainer]) for each in self.far]
        return self.system.linearised(slopes, movement, far)

    def densities(self, state: np.ndarray) -> dict[str, np.ndarray]:
        return {name: density * self.units[name] for name, density in self.system.densities(state).items()}

    def gain(self, state: np.ndarray) -> np.ndarray:
        """G w."""
        densities = self.densities(state)
        gains = {
            name: sum(slope * densities[b] for (a, b), slope in self.slopes.items() if a == name) for name in self.names
        }
        for each in self.far:
            gains[each.gainer] = gains[each.gainer] + each.excess(densities[each.cause])
        pairs = zip(self.names, self.populations, strict=True)
        return np.concatenate([population.load(gains[name]) / self.units[name] for name, population in pairs])

    def moved(self, state: np.ndarray, movement: Sequence[np.ndarray] | None = None) -> np.ndarray:
        """K w, or the same with other values in each stage's K."""
        parts = enumerate(zip(self.populations, self.blocks, strict=True))
        return np.concatenate([each.moved(state[block], *(movement or ())[i : i + 1]) for i, (each, block) in parts])

    def confined(self, within: np.ndarray, dying: float) -> "LifeCycle":
        """The same equations at the sites of this mask, and elsewhere only deaths at that rate."""
        result = copy(self)
        result.slopes = {(a, b): np.where(within, slope, -dying * (a == b)) for (a, b), slope in self.slopes.items()}
        return result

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
                raise never_rare(("species", name, "reaction"), name)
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


def regions_of(populations: Iterable[Population]) -> list[np.ndarray]:
    """The sets of habitats that closed barriers cut off from each other for all of these, as masks."""
    passable = sum(each.passable for each in populations if each.passable is not None)
    count, region = connected_components(passable, directed=False)
    return [region == index for index in range(count)]
