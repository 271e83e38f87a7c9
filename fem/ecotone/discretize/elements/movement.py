"""Builds a species' population on a mesh: movement within habitats, joined across their edges."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from ecotone.discretize.currents import turning_notice
from ecotone.discretize.elements.flux import Flux
from ecotone.discretize.elements.joins import joins_on
from ecotone.discretize.elements.junctions import discharge_notice, face_deaths, face_permeability, vertex_factors
from ecotone.discretize.elements.space import Space
from ecotone.discretize.elements.ufl_terms import UflTerm
from ecotone.discretize.population import Population
from ecotone.discretize.terms import Term
from ecotone.errors import InputError
from ecotone.model.model import Model
from ecotone.model.species.movement import EdgeRules
from ecotone.parallel import largest, together

ALONG_A_SIDE = 1e-3  # of the fastest drift: so much may cross a curved side that it runs along


def diffusing_population(model: Model, name: str, space: Space) -> Population:
    """Collective."""
    movement, topology = model.movement[name], space.coarse_mesh.topology
    rules = movement.edges(space.habitats, topology.neighbours)
    mobile = np.array([movement.moves_in(habitat) for habitat in space.habitats])
    # The last entry is for the faces on no named side, whose index is -1.
    sides = (*space.coarse_mesh.sides, None)
    ending = np.array([side not in model.geometry.open_ends for side in sides])
    leaks = np.where(np.outer(mobile, ending), movement.leaks(sides), 0.0)
    with together(space.comm):
        permeability = face_permeability(space.coarse_mesh, rules)
    joins = joins_on(space, rules, permeability, np.isinf(leaks))
    crowded = movement.crowds(space.habitats)
    diffusion = np.zeros(len(space.weights)) if crowded else space.diffusion(model, name)
    inside, scale = _stiffness(model, name, space, diffusion)
    factor = _factors(space, rules, permeability, diffusion)
    index, numbering = joins.index, joins.numbering

    parts = [(index[inside.row], index[inside.col], inside.data * (factor * scale)[inside.col])]
    killing: Any = (*np.zeros((2, 0), int), np.zeros(0)) if any(rules.deaths_at_barriers.values()) else None
    if len(joins.barrier):
        # Each side adds the individuals that leave it, to its own equation and to the one across the barrier.
        cuts = space.on_cuts
        node, face = cuts.node[joins.barrier], cuts.face[joins.barrier]
        flux = permeability[face] * cuts.weight[joins.barrier] * factor[node]
        parts += [(index[node], index[node], flux), (joins.across, index[node], -flux)]
        if killing:
            dying = face_deaths(space.coarse_mesh, rules)[face] * mobile[space.habitat[node]]
            killing = node, joins.across, dying * cuts.weight[joins.barrier]
            parts.append((index[node], index[node], killing[2] * factor[node]))
    leaks, velocity = np.where(np.isinf(leaks), 0.0, leaks), space.drift(model, name) if movement.drifts else None
    if leaks.any() or velocity is not None:
        outer = space.on_boundary
        leaving = leaks[space.habitat[outer.node], topology.side[outer.face]]
        leaving = leaving if velocity is None else leaving + _carried_out(model, name, space, velocity, mobile)
        parts.append((index[outer.node], index[outer.node], leaving * outer.weight * factor[outer.node]))
    rows, columns, values = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    values = values.astype(model.scope.dtype, copy=False)  # also on a rank that has no barrier

    reach = tiles = lies_in = None
    if space.coarse_mesh.period:
        padding = np.zeros((len(rows) - len(inside.row), space.dimension), dtype=np.int8)
        reach, tiles = (
            np.concatenate([at[inside.col] - at[inside.row], padding]) for at in (space.points, space.far_side)
        )
        lies_in = np.append(space.habitat[inside.row], padding[:, 0])
    if joins.absorbs:
        live = (rows != numbering.zero_slot) & (columns != numbering.zero_slot)
        rows, columns, values = rows[live], columns[live], values[live]
    closed = bool((permeability == 0).any())
    notice = rules.loop_notice() if rules.loops else discharge_notice(model, name, space.coarse_mesh)
    notice = " ".join(filter(None, [notice, turning_notice(model, name, space.habitats, space.georeference)]))
    population = Population(
        space, numbering, index, factor, rows, columns, values,
        rules.symmetric, reach, tiles, lies_in, notice, closed, rules.passable, joins.dissected,
        diffusion=diffusion, peclet=0.0 if mobile.all() else np.inf, killing=killing,
    )  # fmt: skip
    if velocity is not None:
        rule = space.quadrature
        at_points = np.stack([rule.at_points(part) for part in velocity.T], axis=-1)
        speeds = np.linalg.norm(velocity.real, axis=1)[rule.nodes].max(axis=1)
        population = population.carried(rule.carrying(at_points), speeds)
    terms: list[Term] = []
    if crowded or movement.taxis:
        with together(space.comm):
            terms.append(Flux(model, name, space, space.quadrature))
            terms[0].inflow({name: np.zeros(len(factor))}, 0.0, True)  # which reads any rasters
    terms += [UflTerm(model, name, each, space) for each in movement.terms]
    if not terms:
        return population
    population = replace(population, terms=tuple(terms), symmetric=False)
    return population if movement.responds(space.habitats) else population.among({})


def _stiffness(model: Model, name: str, space: Space, diffusion: np.ndarray) -> tuple[coo_array, np.ndarray | float]:
    """The stiffness matrix, as a matrix and a scale for its columns."""
    movement = model.movement[name]
    if movement.crowds(space.habitats) or (movement.isotropic and not movement.varies(space.habitats)):
        return space.unit_stiffness, diffusion
    return space.stiffness(diffusion, movement.tensor(space.dimension)), 1.0


def _carried_out(model: Model, name: str, space: Space, velocity: np.ndarray, mobile: np.ndarray) -> np.ndarray:
    """For each entry of `on_boundary`, the outward flux over the density where no diffusive flux crosses the side.

    Where a patch goes on without end, so does its density, and the current may bring it in.
    """
    outer, sides = space.on_boundary, (*space.coarse_mesh.sides, None)
    side, moves = space.coarse_mesh.topology.side[outer.face], mobile[space.habitat[outer.node]]
    endless = np.array([each in model.geometry.open_ends for each in sides])[side]
    outflow = model.movement[name].outflows(sides)[side] & moves & ~endless
    across = (velocity[outer.node] * space.outward).sum(axis=1)
    slack = ALONG_A_SIDE * largest(space.comm, abs(velocity))
    with together(space.comm):
        for entry in np.flatnonzero(outflow & (across.real < -slack))[:1]:
            raise inflow_at_outflow(name, sides[side[entry]], space.describe(outer.node[entry]))
    return across * (endless | ((outflow | ~moves) & (across.real > 0)))


def inflow_at_outflow(name: str, side: str | None, where: str) -> InputError:
    return InputError.at(
        ("species", name, "boundary"),
        f'is "outflow" {f"on the side {side!r}" if side else "on the outline"}, but the current flows in there, '
        f'{where}. Keep "outflow" for the downstream side, and make this one "reflecting" or "absorbing".',
    )


def _factors(space: Space, rules: EdgeRules, permeability: np.ndarray, diffusion: np.ndarray) -> np.ndarray:
    """Density over unknown: the habitat's affinity, except on edges where the jumps do not follow from affinities."""
    factor = rules.affinity[space.habitat]
    if rules.symmetric:
        return factor
    topology, cuts = space.coarse_mesh.topology, space.on_cuts
    here, there = topology.face_habitat[cuts.face], topology.face_habitat[topology.twin[cuts.face]]
    follows = (here > there) & np.isinf(permeability[cuts.face])
    factor[cuts.node[follows]] = (rules.table("jump")[here, there] * rules.affinity[there])[follows]
    nodes, vertices = space.layout.on_cut_vertices
    with together(space.comm):
        factor[nodes] = vertex_factors(space.coarse_mesh, rules)[vertices]
    exponent = np.zeros(len(factor))
    np.maximum.at(exponent, cuts.node, rules.table("exponent")[here, there])
    at_vertex = np.zeros(len(topology.source))
    faces = topology.cut_faces
    by_face = rules.table("exponent")[topology.face_habitat[faces], topology.face_habitat[topology.twin[faces]]]
    np.maximum.at(at_vertex, topology.ends(faces), by_face[:, None])
    exponent[nodes] = at_vertex[vertices]
    return factor / diffusion**exponent
