"""Ways to cut a landscape into compartments, each with the conductances between them.

A conductance G carries G (w_c - w_d) individuals in unit time, where w is density over affinity.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.elements.basis import basis_at
from ecotone.discretize.elements.movement import diffusing_population
from ecotone.discretize.elements.sampling import batches, composite_rule, quadrature
from ecotone.discretize.elements.space import Space
from ecotone.model.landscapes.planes import Corridor
from ecotone.model.records import Table
from ecotone.model.species.movement import EdgeRules
from ecotone.parallel import largest, summed, total
from ecotone.reductions.reduced import refusal
from ecotone.solvers.eigen.spectrum import nearest
from ecotone.solvers.settings import Settings

_TIE_BREAK = 0.01  # a chain runs from left to right, or upwards if its mode has no trend in x
_SHIFT = 1e-3  # of the rate of diffusion across the landscape: near zero, to separate the slowest modes
_DISCONNECTED = 1e-7  # of that shift: a slower second mode is another zero, so some part is cut off
_EMPTY = 1e-9  # of the area: a smaller slice is rounding, as where the mode jumps at a barrier
_LINE_SAMPLES, _PLANE_SAMPLES = 256, 12  # along each axis of a cell that a level cuts: a few hundred in all, at most


@dataclass(frozen=True)
class Partition:
    """members: (compartments, this rank's nodes), the weights of an integral over each compartment.
    links: (links, 2) pairs of compartments. conductances: by species, one for each link.
    """

    names: tuple[str, ...]
    members: csr_array
    links: np.ndarray
    conductances: Mapping[str, np.ndarray]


def two_habitats(full: Discretisation, space: Space, rules: Mapping[str, EdgeRules]) -> Partition:
    """The corridor's two habitats, with the conductance W D / L of Wakano et al. (2011)."""
    corridor, conductances = full.model.geometry, {}
    assert isinstance(corridor, Corridor)
    inside = space.weights * (space.habitat == 1)
    for name, movement in full.model.movement.items():
        if rules[name].varying or any(
            c.jump != 1 or np.isfinite(c.permeability) for c in rules[name].crossings.values()
        ):
            raise refusal(
                "compartments", f'with rates = "wakano" knows no jumps, but {name} has some. Use rates = "computed".'
            )
        along = movement.along(np.array([1.0, 0.0]))
        resistance = total(space.comm, inside / space.evaluate(full.model.scope, along)) / space.areas[1]
        conductances[name] = np.array([float(corridor.width) / (float(corridor.length) * resistance)])
    members = csr_array(np.array([space.weights * (space.habitat == habitat) for habitat in (0, 2)]))
    return Partition(("left", "right"), members, np.array([[0, 1]]), conductances)


def chain(
    full: Discretisation,
    space: Space,
    rules: Mapping[str, EdgeRules],
    count: int,
    settings: Settings,
    members: Any = None,
) -> Partition:
    """Slices between equally spaced levels of the slowest mode, joined so that they carry its flux exactly.

    The mode is the Fiedler vector: K p = mu M p, with the least mu > 0. What it loses from the first c slices crosses
    the link after them, so G_c = mu (the individuals of p in those slices) / (mean p in c - mean p in c + 1).
    """
    comm, modes, rates, solved = space.comm, {}, {}, {}
    trend = (space.points - summed(comm, space.weights @ space.points) / space.areas.sum()) @ [1, _TIE_BREAK][
        : space.dimension
    ]
    for name, movement in full.model.movement.items():
        if movement.key not in solved:
            population = full.population(name)
            shift = _SHIFT * full.scales.diffusion[name].min() / np.ptp(space.coarse_mesh.points, axis=0).max() ** 2
            values, vectors = nearest(population.operator(), shift, 2, settings)
            if -values[1].real < _DISCONNECTED * shift:
                raise refusal(
                    "compartments", f"with a number of compartments needs a landscape that is connected for {name}."
                )
            mode = population.density(vectors[1].real) / population.factor
            solved[movement.key] = -values[1].real, mode * np.sign(total(comm, space.weights * trend * mode))
        rates[name], modes[name] = solved[movement.key]
    if members is None:
        levels = np.mean([_from_zero_to_one(space, mode) for mode in modes.values()], axis=0)
        members = _slices(space, _from_zero_to_one(space, levels), count)
        members = members[np.flatnonzero(summed(comm, members.sum(axis=1)) > _EMPTY * space.areas.sum())]
    conductances = {}
    for name, mode in modes.items():
        affinity = rules[name].affinity[space.habitat]
        capacity, held = summed(comm, members @ np.c_[affinity, affinity * mode]).T
        conductances[name] = -rates[name] * np.cumsum(held)[:-1] / np.diff(held / capacity)
        if not (conductances[name] > 0).all():
            raise refusal(
                "compartments", f"cannot chain {count} compartments: the species mix too differently. Use fewer."
            )
    order = np.arange(members.shape[0])
    two = len(order) == 2 and full.model.landscape.outline == "necked"
    names = ("left", "right") if two else tuple(f"c{index + 1}" for index in order)
    return Partition(names, members, np.c_[order[:-1], order[1:]], conductances)


def patches(full: Discretisation, space: Space, rules: Mapping[str, EdgeRules], settings: Settings) -> Partition:
    """One compartment for each patch. Two patches are joined through the resistances of their interiors.

    Individuals born evenly in a patch reach its edge after a mean time T, and each neighbour gets a known share of
    them. That share of the patch's capacity, over T, is the conductance of the patch's side of their border.
    The two sides and any barrier are resistances in series: 1 / G = 1 / G_a + 1 / G_b + 1 / (P h length).
    """
    comm, topology, cuts = space.comm, space.coarse_mesh.topology, space.on_cuts
    count = int(topology.patch.max()) + 1
    patch = np.empty(len(space.weights), dtype=np.int64)
    patch[space.cell_nodes] = topology.patch[space.parent, None]
    members = csr_array((space.weights, (patch, np.arange(len(patch)))), shape=(count, len(patch)))
    habitat = np.empty(count, dtype=int)
    habitat[topology.patch] = space.coarse_mesh.habitat
    tally = np.zeros(len(space.habitats), dtype=int)
    names = []
    for index in habitat:
        tally[index] += 1
        names.append(f"{space.habitats[index]}_{tally[index]}")

    def pair_keys(faces: np.ndarray) -> np.ndarray:
        here, there = (topology.patch[side // topology.per_cell] for side in (faces, topology.twin[faces]))
        return here.astype(np.int64) * count + there

    borders = np.unique(pair_keys(topology.cut_faces))
    borders = borders[borders // count != borders % count]
    here, there = np.divmod(borders, count)
    keys = pair_keys(cuts.face)
    on_border = keys // count != keys % count
    border, nodes, lengths = np.searchsorted(borders, keys[on_border]), cuts.node[on_border], cuts.weight[on_border]
    length = summed(comm, np.bincount(border, lengths, len(borders)).astype(float))
    areas, reverse = summed(comm, members.sum(axis=1)), np.searchsorted(borders, there * count + here)
    enclosed = np.bincount(here, minlength=count) == 0
    conductances = {}
    for name in full.model.species:
        time, outflow = _escape(full, space, name, nodes, lengths, enclosed[patch], settings)
        affinity = rules[name].affinity[habitat]
        mean_time = summed(comm, members @ time) / areas
        one_side = (
            affinity[here]
            * summed(comm, np.bincount(border, outflow, len(borders)))
            / np.maximum(mean_time[here], 1e-300)
        )
        crossing = rules[name].table("permeability")[habitat[here], habitat[there]] * affinity[here] * length
        with np.errstate(divide="ignore"):
            conductances[name] = (1 / (1 / one_side.clip(0) + 1 / one_side[reverse].clip(0) + 1 / crossing))[
                here < there
            ]
    return Partition(tuple(names), members, np.c_[here, there][here < there], conductances)


def _escape(
    full: Discretisation,
    space: Space,
    name: str,
    nodes: np.ndarray,
    lengths: np.ndarray,
    enclosed: np.ndarray,
    settings: Settings,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean first-passage time: -div(D grad T) = 1, with the Dirichlet condition T = 0 on the borders.

    Returns T, and the flux through each entry of `nodes`, which is the residual of the equations left out there.
    """
    species, habitats = full.model.species[name], full.sites.habitats
    fences = [{"between": (a, b), "permeability": 0.0} for index, a in enumerate(habitats) for b in habitats[:index]]
    apart = replace(species, affinity=None, edges=tuple(fences))  # type: ignore[arg-type]
    population = diffusing_population(
        full.model.changed(species=Table({**full.model.species, name: apart})), name, space
    )
    numbering, unknown = population.numbering, population.index[nodes]
    border_length = numbering.collect(unknown, lengths)
    held = (border_length > 0) | (population.load(1.0 * enclosed) > 0)
    fixed = numbering.spread(1.0 * held) > 0
    free = ~fixed[population.rows] & ~fixed[population.columns]
    inner = population.operator(values=population.values * free)
    operator = replace(inner, mass=1.0 * held, symmetric=True)
    solver = operator.solver(settings)
    solver.prepare(1.0)
    time = solver.solve(population.mass * ~held)
    flux = (population.mass - population.moved(time)) / np.where(border_length > 0, border_length, 1)
    return population.density(time), numbering.spread(flux)[unknown] * lengths


def _from_zero_to_one(space: Space, values: np.ndarray) -> np.ndarray:
    low = -largest(space.comm, -values)
    return (values - low) / (largest(space.comm, values) - low)


def _slices(space: Space, levels: np.ndarray, count: int) -> csr_array:
    """Integration weights for the regions between equally spaced levels. Cells that a level cuts are sampled finely."""
    scaled = levels[space.cell_nodes] * count
    lowest, highest = (extreme(scaled, axis=1).astype(int).clip(0, count - 1) for extreme in (np.min, np.max))
    whole = lowest == highest
    per_cell = space.cell_nodes.shape[1]
    rows, columns, values = (
        [np.repeat(lowest[whole], per_cell)],
        [space.cell_nodes[whole].ravel()],
        [space.cell_weights[whole].ravel()],
    )
    split = _LINE_SAMPLES if space.dimension == 1 else _PLANE_SAMPLES
    basis = basis_at(space.shape, space.degree, composite_rule(space.shape, split, 1)[0])
    for batch in batches(np.flatnonzero(~whole), len(basis) * count):
        weights, sampled = quadrature(space, batch, split, 1)[1], scaled[batch] @ basis.T
        # A sample is shared by the levels that pass near it, so that the slices vary smoothly with the parameters.
        blur = np.ptp(scaled[batch], axis=1, keepdims=True) / split
        # Rescaling makes the slices of a node add up to its weight.
        rescale, above = space.cell_weights[batch] / (weights @ basis), np.ones_like(sampled)
        for index in range(count):
            cut = (lowest[batch] <= index) & (index <= highest[batch])
            beyond = ((sampled[cut] - index - 1) / blur[cut] + 0.5).clip(0, 1) * (index < highest[batch][cut, None])
            values.append(((weights[cut] * (above[cut] - beyond)) @ basis * rescale[cut]).ravel())
            columns.append(space.cell_nodes[batch[cut]].ravel())
            rows.append(np.full(len(values[-1]), index))
            above[cut] = beyond
    entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
    return coo_array(entries, shape=(count, len(space.weights))).tocsr()
