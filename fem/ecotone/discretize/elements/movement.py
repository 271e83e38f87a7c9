"""Builds a species' population on a mesh: diffusion within habitats, joined across their edges."""

import numpy as np
from scipy.sparse import coo_array

from ecotone.discretize.elements.joins import joins_on
from ecotone.discretize.elements.junctions import face_permeability, vertex_factors
from ecotone.discretize.elements.space import Space
from ecotone.discretize.population import Population
from ecotone.model.model import Model
from ecotone.model.movement import EdgeRules
from ecotone.parallel import together


def diffusing_population(model: Model, name: str, space: Space) -> Population:
    """Collective."""
    movement, topology = model.movement[name], space.coarse_mesh.topology
    rules = movement.edges(space.habitats, topology.neighbours)
    # The last entry is for the faces on no named side, whose index is -1.
    leaks = movement.leaks((*space.coarse_mesh.sides, None))
    with together(space.comm):
        permeability = face_permeability(space.coarse_mesh, rules)
    joins = joins_on(space, rules, permeability, tuple(np.isinf(leaks)))
    diffusion, inside, scale = _stiffness(model, name, space)
    factor = _factors(space, rules, permeability, diffusion)
    index, numbering = joins.index, joins.numbering

    parts = [(index[inside.row], index[inside.col], inside.data * (factor * scale)[inside.col])]
    if len(joins.barrier):
        # Each side adds the individuals that leave it, to its own equation and to the one across the barrier.
        cuts = space.on_cuts
        node, face = cuts.node[joins.barrier], cuts.face[joins.barrier]
        flux = permeability[face] * cuts.weight[joins.barrier] * factor[node]
        parts += [(index[node], index[node], flux), (joins.across, index[node], -flux)]
    leaks = np.where(np.isinf(leaks), 0.0, leaks)
    if leaks.any():
        outer = space.on_boundary
        flux = leaks[topology.side[outer.face]] * outer.weight * factor[outer.node]
        parts.append((index[outer.node], index[outer.node], flux))
    rows, columns, values = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    values = values.astype(model.scope.dtype, copy=False)  # also on a rank that has no barrier

    reach = tiles = lies_in = None
    if period := space.coarse_mesh.period:
        far = (abs(space.points / period - 1) < 1e-10).astype(np.int8)
        padding = np.zeros((len(rows) - len(inside.row), space.dimension), dtype=np.int8)
        reach, tiles = (np.concatenate([at[inside.col] - at[inside.row], padding]) for at in (space.points, far))
        lies_in = np.append(space.habitat[inside.row], padding[:, 0])
    if joins.absorbs:
        live = (rows != numbering.zero_slot) & (columns != numbering.zero_slot)
        rows, columns, values = rows[live], columns[live], values[live]
    closed = bool((permeability == 0).any())
    notice = rules.drift_notice() if rules.drift else ""
    return Population(
        space, numbering, index, factor, rows, columns, values,
        rules.symmetric, reach, tiles, lies_in, notice, closed, rules.passable, joins.dissected,
    )  # fmt: skip


def _stiffness(model: Model, name: str, space: Space) -> tuple[np.ndarray, coo_array, np.ndarray | float]:
    """Diffusion at the nodes, and the stiffness matrix as a matrix and a scale for its columns."""
    movement = model.movement[name]
    diffusion = space.diffusion(model, name)
    if movement.isotropic and not movement.varies(space.habitats):
        return diffusion, space.unit_stiffness, diffusion
    return diffusion, space.stiffness(diffusion, movement.tensor(space.dimension)), 1.0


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
