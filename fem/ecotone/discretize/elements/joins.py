"""Which nodes share an unknown, across habitat edges, periodic seams and ranks."""

import weakref

import numpy as np

from ecotone.discretize.elements.dissection import dissection_order
from ecotone.discretize.elements.junctions import vertex_groups
from ecotone.discretize.elements.space import Layout, Space
from ecotone.discretize.numbering import Numbering
from ecotone.meshing.core.topology import least_by
from ecotone.model.species.movement import EdgeRules

_known: weakref.WeakKeyDictionary[Layout, dict[object, "Joins"]] = weakref.WeakKeyDictionary()


def joins_on(space: Space, rules: EdgeRules, permeability: np.ndarray, absorbing: np.ndarray) -> "Joins":
    """Species and parameter values with barriers and absorbing sides in the same places share their joins.

    absorbing: by habitat and side.
    """
    known = _known.setdefault(space.layout, {})
    key = np.isinf(rules.table("permeability")).tobytes(), frozenset(rules.barriers), absorbing.tobytes()
    if key not in known:
        known[key] = Joins(space, permeability, absorbing)
    return known[key]


class Joins:
    """The unknowns of a space.

    index: each node's unknown.
    barrier: the entries of `space.on_cuts` that lie on barriers.
    across: for each of those, the unknown on the other side.
    dissected: whether the unknowns are in a good order for a factorisation.
    """

    def __init__(self, space: Space, permeability: np.ndarray, absorbing: np.ndarray) -> None:
        layout, topology, cuts = space.layout, space.coarse_mesh.topology, space.on_cuts
        labels = vertex_groups(space.coarse_mesh, permeability)
        groups = least_by(labels, topology.vertex_keys)[labels]
        first_edge_key = layout.key_count + space.coarse_mesh.cell_count * topology.per_cell
        twin = topology.twin[cuts.face]
        mirrored = np.where(topology.flipped[cuts.face], cuts.last - cuts.step, cuts.step)
        blocked = np.isfinite(permeability[cuts.face])

        def keys_at(face: np.ndarray, step: np.ndarray) -> np.ndarray:
            ends = layout.key_count + groups[topology.ends(face)]
            inner = first_edge_key + topology.face_keys(face) * (cuts.last + 1) + step
            return np.where(step == 0, ends[:, 0], np.where(step == cuts.last, ends[:, -1], inner))

        own, opposite = keys_at(cuts.face, cuts.step), keys_at(twin, mirrored)
        keys = layout.node_key.copy()
        keys[cuts.node] = np.where(blocked, own, np.minimum(own, opposite))
        nodes, vertices = layout.on_cut_vertices
        keys[nodes] = layout.key_count + groups[vertices]
        self.barrier = np.flatnonzero(blocked)
        keys = np.append(keys, opposite[blocked])

        self.absorbs = absorbing.any()
        self.numbering, index = Numbering.of_keys(space.comm, keys)
        if self.absorbs:
            outer = space.on_boundary
            lethal = index[outer.node[absorbing[space.habitat[outer.node], topology.side[outer.face]]]]
            dead = self.numbering.spread(self.numbering.collect(lethal, np.ones(len(lethal))))[index] > 0
            self.numbering, index = Numbering.of_keys(space.comm, np.where(dead, -1, keys))
        # A barrier joins unknowns that share no cell, across the lines that should divide them.
        order = None if len(self.barrier) else dissection_order(space, index, self.numbering.owned)
        self.dissected = order is not None
        if order is not None:
            index = np.append(np.argsort(order), self.numbering.zero_slot).astype(np.int32)[index]
        self.index, self.across = np.split(index, [len(space.weights)])
