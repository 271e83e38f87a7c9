"""Effective resistances, from one potential for each region.

The potential h_i obeys div(a D grad h) = 0, and is 1 on region i and 0 on the others. The energies C_ij = h_i . K h_j
are the Laplacian of a small circuit that joins the regions (Kron's reduction), so R_ij = (e_i - e_j) . C^+ (e_i - e_j).
An energy's error is of second order in the potentials', which therefore need few iterations: no two regions' potentials
differ by more than R_ij under a unit current from i to j, so errors of energy E_k in the h_k change R_ij by about a
share R_ij sum(E_k).
"""

from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.measurement import Measurement
from ecotone.accuracy.view import View
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.walks.regions import Located, centres, inner_points, located
from ecotone.discretize.walks.walk import Walk
from ecotone.dynamics.walks import Backward, walk_among, with_outline_errors
from ecotone.errors import ComputationError, InputError
from ecotone.meshing.core.topology import components
from ecotone.parallel import largest, summed
from ecotone.results.fields import Fields
from ecotone.studies.connectivity import Connectivity

_ACCURACY = 1e-2  # of the tolerance
_MARGIN = 0.3  # aims beyond that accuracy, since the resistances rise as the potentials improve
_MOST_ROUNDS = 12
_TOO_LARGE = "A resistance is too large beside the others to be computed. Ask for that pair alone."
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
        flows = np.empty((self.walk.discrete.sites.dimension, len(self.potentials), len(scale)), np.float32)
        for n, potential in enumerate(self.potentials):
            flows[:, n] = self.walk.current(potential, n)
        result = np.zeros(len(scale))
        for group in np.unique(self.joined, axis=0):
            inverse = self.inverse[group].astype(np.float32)
            for first in range(0, len(result), _SITES_AT_ONCE):
                entering = inverse @ flows[..., (part := np.s_[first : first + _SITES_AT_ONCE])]
                for a in range(1, len(inverse)):
                    pairs = entering[:, :a] - entering[:, a, None]
                    result[part] += np.sqrt(np.einsum("aps,aps->ps", pairs, pairs)).sum(axis=0)
        return result * scale

    @property
    def start(self) -> "_Start":
        own = self.inverse.diagonal()
        return _Start(self.potentials, (own[:, None] + own - 2 * self.inverse)[self.joined].max())


class _Start(NamedTuple):
    """What one pass on a raster's cells tells the next. The potentials serve if the cells are the same."""

    potentials: np.ndarray
    largest_resistance: float


def measure(level: Level, study: Connectivity) -> Measurement:
    view = level.view()
    regions = located(view.discrete, study.mover_in(level.model), study.stopping_regions, ("between",))
    if (count := len(regions.names)) < 2:
        raise InputError.at(("between",), f"gives {count} of the two or more regions that are needed. Choose more.")
    return with_outline_errors(level, regions, partial(_resistances, level, view, study))


def _resistances(level: Level, view: View, study: Connectivity, regions: Located) -> Measurement:
    discrete, name, count = view.discrete, study.mover_in(level.model), len(regions.names)
    resistance: dict[str, dict[str, float | None]] = {a: dict.fromkeys(regions.names, 0.0) for a in regions.names}
    current, kept = np.zeros(len(regions.label)), None
    pairs = map(regions.only, combinations(range(count), 2))
    for some in [regions] if study.others == "conductors" or count == 2 else pairs:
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
        marks = inner_points(discrete, regions) if "y" in table else {}
        drawn = view.fields("current", "current density, summed over pairs", {name: found})
        return {key: each.marked(marks) for key, each in drawn.items()}

    extras, handed = {"regions": table}, kept and level.scheme and kept.start
    values = {"resistance": resistance}
    return Measurement(
        discrete, values, extras=extras, fields=fields, cut=regions.cut, hand_on=handed, solutions=count - 1
    )


def _solved(level: Level, walk: Walk, scale: np.ndarray, start: _Start | None) -> _Circuit:
    count, comm = len(walk.regions.names), walk.comm
    joined, live = _joined(walk)
    free, accuracy = live & (walk.label < 0), _ACCURACY * level.tolerance
    weight = walk.population.state(scale * walk.population.factor)
    if start is None or comm.allreduce(start.potentials.shape != (count, len(free))):
        potentials = np.zeros((count, len(free)))
    else:  # An answer takes the place of what came before it, but a check must leave the answer's potentials alone.
        potentials = start.potentials.copy() if level.only_checks else start.potentials
    backward = Backward(walk, free, np.zeros(len(free)), level.settings, _MARGIN * accuracy, "energy")
    solver = backward.solver
    resistance, unit = start.largest_resistance if start else 0.0, largest(comm, weight)
    left, allowed = np.full(count - 1, np.inf), 0.0
    for _ in range(_MOST_ROUNDS):
        if solver and resistance:
            allowed = solver.allowed_energy = _MARGIN * accuracy / (resistance * unit * len(left))
        for n in np.flatnonzero(left > allowed).tolist():
            level.monitor.progress(f"potential of {walk.regions.names[n]}", n / count)
            potentials[n] = backward.held(np.where(free, potentials[n], walk.label == n), walk.inflow.get(n, 0.0))
            left[n] = solver.energy_left if solver else 0.0
        potentials[-1] = live - potentials[:-1].sum(axis=0)
        circuit = _Circuit(walk, potentials, _kron_inverse(walk, potentials, weight, joined), joined)
        resistance = circuit.start.largest_resistance
        if resistance * unit * left.sum() <= accuracy:
            return circuit
    raise ComputationError(_TOO_LARGE)


def _joined(walk: Walk) -> tuple[np.ndarray, np.ndarray]:
    """Whether anything moves between two regions; and the unknowns that have a potential, as their piece meets one."""
    count, pieces = len(walk.regions.names), walk.pieces()
    met = [set().union(*walk.comm.allgather(set(np.unique(pieces[walk.touches(n)]).tolist()))) for n in range(count)]
    first, second = np.argwhere([[bool(one & other) for other in met] for one in met]).T
    group = components(count, first, second)
    return group[:, None] == group, np.isin(pieces, list(set().union(*met)))


def _kron_inverse(walk: Walk, potentials: np.ndarray, weight: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """C^+, with each group of joined regions grounded at its first."""
    energy = np.zeros(joined.shape)
    for n, potential in enumerate(potentials[:-1]):
        energy[n + 1 :, n] = potentials[n + 1 :] @ (weight * (walk.backward(potential) - walk.inflow.get(n, 0.0)))
        for side, inflow in walk.inflow.items():
            energy[side, n] -= inflow @ (weight * potential)
    energy = np.tril(summed(walk.comm, energy), -1)
    energy = (energy + energy.T) * joined
    energy -= np.diag(energy.sum(axis=1))
    inverse, rest = np.zeros(joined.shape), np.ix_(*[np.tril(joined, -1).any(axis=1)] * 2)
    if not (np.linalg.eigvalsh(energy[rest]) > 0).all():
        raise ComputationError(_TOO_LARGE)
    inverse[rest] = np.linalg.inv(energy[rest])
    return inverse


def _as_given(discrete: Discretisation, walk: Walk) -> np.ndarray:
    """At the sites, the affinity as it is written over that of the unknowns, which is 1 in the first habitat.

    Edges give only ratios, so then the lowest affinity is 1, whatever the order of the habitats. Collective.
    """
    if not walk.population.symmetric:
        raise InputError.at(
            ("species", walk.name, "edges"),
            "has jumps that follow from no affinities, so no conductivity. Give an `affinity`, or ask `passage`.",
        )
    written = discrete.model.species[walk.name].affinity
    factor = walk.population.factor
    if written is None:
        return np.full(len(factor), largest(discrete.comm, 1 / factor))
    return discrete.sites.evaluate(discrete.model.scope, written) / factor


def _described(discrete: Discretisation, regions: Located) -> dict[str, Any]:
    areas, centre = centres(discrete, regions.label, len(regions.names), regions.cut)
    axes = "" if discrete.model.landscape.meshed_as == "river" else "xy"  # where x starts anew in each reach
    columns = {"area": areas, **dict(zip(axes, centre.T, strict=False))}
    return {"name": regions.names} | {
        key: [value if area else None for value, area in zip(column.tolist(), areas, strict=True)]
        for key, column in columns.items()
    }
