"""How one species' densities are tied together at the coarse vertices on habitat edges."""

import numpy as np

from ecotone.discretize.sites import describe_point
from ecotone.errors import InputError
from ecotone.meshing.coarse_mesh import CoarseMesh
from ecotone.meshing.topology import components
from ecotone.model.movement import EdgeRules
from ecotone.model.tangents import reciprocal


def face_permeability(coarse_mesh: CoarseMesh, rules: EdgeRules) -> np.ndarray:
    """For each face, the flux out through it over the density inside; infinite where nothing is in the way.

    An edge's own barrier and the lines that run along it are resistances in series. A line's flux is
    P (u_a - k u_b), where a is the habitat that the landscape names first.
    """
    topology = coarse_mesh.topology
    faces = topology.cut_faces
    here, there = topology.face_habitat[faces], topology.face_habitat[topology.twin[faces]]
    on_edges = rules.table("permeability")[here, there]
    result = np.full(len(topology.twin), np.inf, np.result_type(on_edges, *rules.barriers.values()))
    result[faces] = on_edges
    for name, permeability in rules.barriers.items():
        resistance = coarse_mesh.barriers[name].ravel()[faces]
        on = resistance > 0
        if rules.table("exponent")[here[on], there[on]].any():
            raise InputError.at(
                ("species", rules.name, "barriers", name),
                "runs along an edge with a preference where diffusion varies in space. Give that edge's `jump`.",
            )
        leaving = permeability * np.where(here > there, rules.table("jump")[there, here], 1.0)[on]
        result[faces[on]] = reciprocal(reciprocal(result[faces[on]]) + reciprocal(leaving / resistance[on]))
    return result


def vertex_groups(coarse_mesh: CoarseMesh, permeability: np.ndarray) -> np.ndarray:
    """Label the cut mesh's vertices, so that those that meet with no barrier between them share a label."""
    topology = coarse_mesh.topology
    return components(len(topology.source), *topology.facing(_open_faces(coarse_mesh, permeability)))


def vertex_factors(coarse_mesh: CoarseMesh, rules: EdgeRules) -> np.ndarray:
    """At each vertex of the cut mesh, density over its group's unknown. Refuses jumps that cannot all hold."""
    topology, permeability = coarse_mesh.topology, face_permeability(coarse_mesh, rules)
    factor = rules.affinity[topology.vertex_habitat]
    if not rules.loops:
        return factor
    here, there = (ends.ravel() for ends in topology.facing(_open_faces(coarse_mesh, permeability)))
    jump = rules.table("jump")[topology.vertex_habitat[here], topology.vertex_habitat[there]]
    groups = vertex_groups(coarse_mesh, permeability)
    known = np.zeros(len(factor), dtype=bool)
    known[np.unique(groups, return_index=True)[1]] = True
    while (reached := ~known[here] & known[there]).any():
        factor[here[reached]] = jump[reached] * factor[there[reached]]
        known[here[reached]] = True
    clashes = np.flatnonzero(rules.differs_from_one(jump * factor[there] / factor[here], 1e-8))
    if len(clashes):
        vertex = here[clashes[0]]
        names = [rules.habitats[index] for index in np.unique(topology.vertex_habitat[groups == groups[vertex]])]
        raise InputError.at(
            ("species", rules.name, "edges"),
            f"{', '.join(names)} meet at {describe_point(coarse_mesh.points[topology.source[vertex]])}, and the jumps "
            "round that point do not multiply to 1, so the solution would have infinite energy. Use `affinity` in "
            "place of `edges`, list the edge that is missing, or give one of the edges a permeability.",
        )
    return factor


def _open_faces(coarse_mesh: CoarseMesh, permeability: np.ndarray) -> np.ndarray:
    faces = coarse_mesh.topology.cut_faces
    return faces[np.isinf(permeability[faces])]
