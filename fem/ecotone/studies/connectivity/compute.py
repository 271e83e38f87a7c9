"""Effective resistances, from one potential for each region.

The potential h_i obeys div(a D grad h) = 0, and is 1 on region i and 0 on the others. The energies C_ij = h_i . K h_j
are the Laplacian of a small circuit that joins the regions (Kron's reduction), so R_ij = (e_i - e_j) . C^+ (e_i - e_j).
An energy's error is of second order in the potentials', which therefore need few iterations.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from ecotone.analysis.level import Level, Measurement
from ecotone.analysis.walks import Backward, walk_among
from ecotone.discretize.discrete import Discrete
from ecotone.discretize.walks.regions import Located, centres, located
from ecotone.discretize.walks.walk import Walk
from ecotone.errors import ComputationError, InputError
from ecotone.meshing.topology import components
from ecotone.parallel import summed
from ecotone.results.fields import Fields
from ecotone.studies.connectivity import Connectivity

_ACCURACY = 1e-2  # of the tolerance
_SITES_AT_ONCE = 8000  # whose currents stay in the cache while the pairs are added up


@dataclass(frozen=True)
class _Circuit:
    """inverse: C^+, which gives the regions' potentials for the currents that enter them. joined: by two regions."""

    walk: Walk
    potentials: np.ndarray
    inverse: np.ndarray
    joined: np.ndarray

    def resistance(self, a: int, b: int) -> float | None:
        return float(self.inverse[a, a] + self.inverse[b, b] - 2 * self.inverse[a, b]) if self.joined[a, b] else None

    def current(self, scale: np.ndarray) -> np.ndarray:
        """At the sites, the sum over pairs of the current density when a unit current passes between the two."""
        flows = np.empty((len(self.potentials), self.walk.discrete.sites.dimension, len(scale)), np.float32)
        for n, potential in enumerate(self.potentials):
            flows[n] = self.walk.current(potential, n)
        result, inverse = np.zeros(flows.shape[2]), self.inverse.astype(np.float32)
        for first in range(0, len(result), _SITES_AT_ONCE):
            entering = np.tensordot(inverse, flows[..., (part := np.s_[first : first + _SITES_AT_ONCE])], 1)
            for a, joined in enumerate(np.triu(self.joined, 1)):
                pairs = entering[joined] - entering[a]
                result[part] += np.sqrt(np.einsum("pas,pas->ps", pairs, pairs)).sum(axis=0)
        return result * scale


def measure(level: Level, study: Connectivity) -> Measurement:
    view, name = level.view(), study.mover_in(level.model)
    discrete = view.discrete
    regions = located(discrete, name, study.regions, ("between",))
    if (count := len(regions.names)) < 2:
        raise InputError.at(("between",), f"gives {count} of the two or more regions that are needed. Choose more.")
    resistance: dict[str, dict[str, float | None]] = {a: dict.fromkeys(regions.names, 0.0) for a in regions.names}
    current, kept = np.zeros(len(regions.label)), None
    for some in [regions] if study.others == "conductors" or count == 2 else _pairs(regions):
        walk = walk_among(level, discrete, name, some)
        scale = _as_given(discrete, walk)
        kept = _solved(level, walk, scale, level.handed if some is regions else None)
        for (a, first), (b, second) in combinations(enumerate(some.names), 2):
            resistance[first][second] = resistance[second][first] = kept.resistance(a, b)
        if some is not regions:
            current, kept = current + kept.current(scale), None

    table = _described(discrete, regions)

    def fields() -> dict[str, Fields]:
        found = current if kept is None else np.where(regions.label < 0, kept.current(scale), np.nan)
        middles = zip(table["name"], table.get("x", ()), table.get("y", ()), strict=False)
        marks = {label: (x, y) for label, x, y in middles if x is not None}
        drawn = view.fields("current", "current density, summed over pairs", {name: found})
        return {key: each.marked(marks) for key, each in drawn.items()}

    extras, handed = {"regions": table}, kept and level.volumes and kept.potentials
    values = {"resistance": resistance}
    return Measurement(
        discrete, values, extras=extras, fields=fields, cut=regions.cut, hand_on=handed, solutions=count - 1
    )


def _solved(level: Level, walk: Walk, scale: np.ndarray, guesses: np.ndarray | None) -> _Circuit:
    """`guesses` are the last potentials on a raster's cells, which serve if those are the same cells."""
    count, comm, pieces = len(walk.regions.names), walk.comm, walk.pieces()
    met = [set().union(*comm.allgather(set(np.unique(pieces[walk.touches(n)]).tolist()))) for n in range(count)]
    first, second = np.argwhere([[bool(one & other) for other in met] for one in met]).T
    group = components(count, first, second)
    # A piece that touches no region has no potential.
    live = np.isin(pieces, list(set().union(*met)))
    free, accuracy = live & (walk.label < 0), _ACCURACY * level.tolerance
    if guesses is None or comm.allreduce(guesses.shape != (count, len(free))):
        potentials = np.zeros((count, len(free)))
    else:  # An answer takes the place of what came before it, but a check must leave the answer's potentials alone.
        potentials, accuracy = guesses.copy() if level.volumes and level.volumes.checking else guesses, accuracy**0.6
    backward = Backward(walk, free, np.zeros(len(free)), level.settings, accuracy)
    for n in range(count - 1):
        level.monitor.progress(f"potential of {walk.regions.names[n]}", n / count)
        potentials[n] = backward.held(np.where(free, potentials[n], walk.label == n), walk.inflow.get(n, 0.0))
    potentials[-1] = live - potentials[:-1].sum(axis=0)
    del backward

    energy = np.zeros((count, count))
    weight = walk.population.state(scale * walk.population.factor)
    for n, potential in enumerate(potentials[:-1]):
        energy[n + 1 :, n] = potentials[n + 1 :] @ (weight * (walk.backward(potential) - walk.inflow.get(n, 0.0)))
        for side, inflow in walk.inflow.items():
            energy[side, n] -= inflow @ (weight * potential)
    energy = np.tril(summed(comm, energy), -1)
    energy = (energy + energy.T) * (joined := group[:, None] == group)
    energy -= np.diag(energy.sum(axis=1))
    # Each group is grounded at its first region.
    inverse, rest = np.zeros((count, count)), np.ix_(*[np.tril(joined, -1).any(axis=1)] * 2)
    if not (np.linalg.eigvalsh(energy[rest]) > 0).all():
        raise ComputationError("A resistance is too large beside the others to be computed. Ask for that pair alone.")
    inverse[rest] = np.linalg.inv(energy[rest])
    return _Circuit(walk, potentials, inverse, joined)


def _as_given(discrete: Discrete, walk: Walk) -> np.ndarray:
    """At the sites, the affinity as it is written over that of the unknowns, which is 1 in the first habitat."""
    if not walk.population.symmetric:
        raise InputError.at(
            ("species", walk.name, "edges"),
            "has jumps that follow from no affinities, so no conductivity. Give an `affinity`, or ask `passage`.",
        )
    written = discrete.model.species[walk.name].affinity
    factor = walk.population.factor
    return np.ones(len(factor)) if written is None else discrete.sites.evaluate(discrete.model.scope, written) / factor


def _pairs(regions: Located) -> Iterator[Located]:
    for pair in combinations(range(len(regions.names)), 2):
        label = np.select([regions.label == number for number in pair], [0, 1], -1).astype(np.int16)
        sides = {new: regions.sides[old] for new, old in enumerate(pair) if old in regions.sides}
        yield replace(regions, label=label, names=[regions.names[number] for number in pair], sides=sides)


def _described(discrete: Discrete, regions: Located) -> dict[str, Any]:
    areas, centre = centres(discrete, regions.label, len(regions.names), regions.cut)
    axes = "" if discrete.model.landscape.meshed_as == "river" else "xy"  # where x starts anew in each reach
    columns = {"area": areas, **dict(zip(axes, centre.T, strict=False))}
    return {"name": regions.names} | {
        key: [value if area else None for value, area in zip(column.tolist(), areas, strict=True)]
        for key, column in columns.items()
    }
