"""How one species' densities are tied together at the coarse vertices on habitat edges."""

from mpi4py import MPI

import numpy as np

from ecotone.discretize.sites import Sites, describe_point
from ecotone.errors import InputError
from ecotone.meshing.core.coarse_mesh import CoarseMesh
from ecotone.meshing.core.topology import components
from ecotone.model.expressions.tangents import reciprocal
from ecotone.model.model import Model
from ecotone.model.species.movement import EdgeRules

_UNEVEN = 1e-3  # a smaller gap in a discharge is the rounding of the user's figures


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
    if coarse_mesh.channels:
        _require_open_forks(coarse_mesh, rules)
    return result


def face_deaths(coarse_mesh: CoarseMesh, rules: EdgeRules) -> np.ndarray:
    """For each face, the flux that dies on the lines along it, over the density inside."""
    topology = coarse_mesh.topology
    faces = topology.cut_faces
    here, there = topology.face_habitat[faces], topology.face_habitat[topology.twin[faces]]
    jumps = np.where(here > there, rules.table("jump")[there, here], 1.0)
    result = np.zeros(len(topology.twin), np.result_type(jumps, *rules.deaths_at_barriers.values()))
    for name, dying in rules.deaths_at_barriers.items():
        on = (resistance := coarse_mesh.barriers[name].ravel()[faces]) > 0
        result[faces[on]] += dying * jumps[on] / resistance[on]
    return result


def _require_open_forks(coarse_mesh: CoarseMesh, rules: EdgeRules) -> None:
    """A barrier lies between two reaches. At a fork, the ring of twins holds one only if it shuts off whole reaches."""
    assert coarse_mesh.channels is not None
    topology = coarse_mesh.topology
    node = coarse_mesh.node[coarse_mesh.cells.ravel()[topology.meetings[0]]]
    permeability = rules.table("permeability")[*topology.face_habitat[topology.meetings]].real
    pairs, shut = (np.bincount(node + 1, each)[node + 1] for each in (None, permeability == 0))
    wrong = (
        (node >= 0) & (pairs > 2) & np.isfinite(permeability) & ((permeability > 0) | ((pairs > 6) & (shut < pairs)))
    )
    for fork in node[wrong][:1]:
        raise InputError.at(
            ("species", rules.name, "edges"),
            f"has a barrier at the fork {coarse_mesh.channels.names[fork]}, where it is unclear which way is barred. "
            "Put a short reach between the fork and the barrier.",
        )


def discharge_notice(model: Model, name: str, coarse_mesh: CoarseMesh) -> str:
    """Empty, unless a species' drift takes more water into a river's junction than out of it, or less."""
    if (channels := coarse_mesh.channels) is None or not model.movement[name].drifts:
        return ""
    tips = np.c_[0 * channels.length, channels.length].reshape(-1, 1)
    sites = Sites(MPI.COMM_SELF, coarse_mesh.habitats, np.repeat(channels.habitat, 2), np.ones(len(tips)), tips)
    arriving = sites.drift(model, name).real[:, 0] * np.outer(channels.section, [-1, 1]).ravel()
    inflow, outflow, count = (
        np.bincount(channels.ends.ravel(), v) for v in (arriving.clip(0), -arriving.clip(max=0), None)
    )
    inland = count > 1
    for nodes in channels.sides.values():  # several reaches may share a source or a mouth
        inland[nodes] = False
    uneven = np.flatnonzero(inland & (abs(inflow - outflow) > _UNEVEN * np.maximum(inflow, outflow)))
    if not len(uneven):
        return ""
    return (
        f"The discharge area * drift of {name} is not conserved at {channels.names[uneven[0]]}: "
        f"{inflow[uneven[0]]:.4g} arrives and {outflow[uneven[0]]:.4g} leaves"
        f"{f', nor at {len(uneven) - 1} more junctions' * (len(uneven) > 1)}. "
        "Individuals are still conserved, so they gather or thin out there."
    )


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
