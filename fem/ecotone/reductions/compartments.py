"""A landscape as a network of well-mixed compartments, in each of which density over affinity is level.

This is a lumped (box) model with two-point fluxes. With the capacity C_c, the integral of the affinity over
compartment c, and the conductances G of `partitions`, movement is C_c dw_c/dt = sum_d G_cd (w_d - w_c).
So the per-capita rate of migration from c to d is G_cd / C_c.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.elements.space import Space
from ecotone.discretize.functional import Functional, OnSites, Refusal, Samples, Where
from ecotone.discretize.sites import Sites
from ecotone.errors import InputError
from ecotone.model.landscapes.networks import Network, NetworkPatch
from ecotone.model.model import Model
from ecotone.model.questions.study import Study
from ecotone.model.species.keys import Migration
from ecotone.parallel import summed
from ecotone.reductions import partitions
from ecotone.reductions.averaging import Averages
from ecotone.reductions.reduced import Reduced, refusal, require_affinities, require_linear_movement
from ecotone.solvers.settings import Settings

_TOUCHING = 1e-6  # a share of a window that is only the rounding of its rim
_PROBE_SLACK = 1e-6  # of a probe's weight: rounding may leave this much outside the compartments


def by_patches(model: Model, study: Study) -> bool:
    """Whether the study asks for one compartment for each patch."""
    chained = study.compartments is not None or model.landscape.outline == "necked"
    return study.reduction == "compartments" and not chained


def compartmentalise(full: Discretisation[Space], study: Study, settings: Settings, members: Any = None) -> Reduced:
    """Collective; every rank gets the whole network. `members` are the slices of another season, to be kept."""
    model, space = full.model, full.sites
    require_linear_movement("compartments", model, space.habitats)
    if drifting := next((name for name, each in model.movement.items() if each.drifts), None):
        raise refusal(
            "compartments",
            f"cannot carry the drift of {drifting}, which piles individuals up within a patch, so that it is not well "
            'mixed. Try reduction = "homogenized", or a `network` with one-way migration.',
        )
    rules = {
        name: each.edges(space.habitats, space.coarse_mesh.topology.neighbours) for name, each in model.movement.items()
    }
    for name, movement in model.movement.items():
        require_affinities("compartments", rules[name])
        if movement.barriers:
            raise refusal("compartments", f"cannot follow the barriers of {name}, which divide its patches.")
        # The capacities and conductances are those of a no-flux (Neumann) boundary.
        if movement.leaks((*space.coarse_mesh.sides, None)).any():
            raise refusal("compartments", f"needs a reflecting outer boundary, but {name} is lost through it.")
    if study.rates == "wakano":
        partition = partitions.two_habitats(full, space, rules)
    elif not by_patches(model, study):
        partition = partitions.chain(full, space, rules, int(study.compartments or 2), settings, members)
    else:
        partition = partitions.patches(full, space, rules, settings)

    def integrals(values: np.ndarray) -> np.ndarray:
        return summed(space.comm, partition.members @ values)

    averages = Averages(model, full, integrals, space.habitat, space.habitats)
    names, sizes = partition.names, averages.areas.sum(axis=1)
    network = Network(
        patches=tuple(NetworkPatch(habitat=name, size=size) for name, size in zip(names, sizes, strict=True))
    )
    ratio, rest = {}, {}
    for name in model.species:
        capacity = averages.areas @ rules[name].affinity
        ratio[name] = np.outer(sizes / capacity, rules[name].affinity)
        routes = [
            Migration(from_=names[source], to=names[target], rate=conductance / capacity[source])
            for link, conductance in zip(partition.links, partition.conductances[name], strict=True)
            for source, target in (link, link[::-1])
        ]
        rest[name] = {"migration": routes, "initial": averages.initial(name, network, sizes)}

    def functional(_reduced: Discretisation, places: Sequence[Where], refuse: Refusal) -> Functional:
        return _on_compartments(full, partition.members, ratio, places, refuse)

    def all_through(reduced: Discretisation, name: str, window: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """In each habitat of each compartment that the window meets."""
        parts = functional(reduced, [tuple(window.ravel())], lambda _, cause: InputError(cause))
        met = parts.weights.toarray()[0] > _TOUCHING * parts.sizes[0]
        return lambda density: parts.reconstruct(reduced, name, density)[met]

    centres = integrals(space.points) / sizes[:, None]
    first = next(iter(partition.conductances.values()))
    layout = {
        "patches": [
            {"name": name, "habitat": space.habitats[areas.argmax()], "size": float(size), "position": centre.tolist()}
            for name, areas, size, centre in zip(names, averages.areas, sizes, centres, strict=True)
        ],
        "links": [
            {"from": names[source], "to": names[target], "conductance": float(conductance)}
            for (source, target), conductance in zip(partition.links, first, strict=True)
        ],
    }
    return Reduced(
        averages.reduced_model(network, ratio, dict.fromkeys(ratio, sizes), rest),
        space.habitats,
        averages.areas.sum(axis=0),
        lift={name: (averages.areas * values / sizes[:, None]).T for name, values in ratio.items()},
        functional=functional,
        throughout=all_through,
        layout=layout,
        members=partition.members,
    )


def _on_compartments(
    full: Discretisation[Space],
    members: sparse.csr_array,
    ratio: Mapping[str, np.ndarray],
    places: Sequence[Where],
    refuse: Refusal,
) -> Functional:
    """A sample is a place's part in one habitat of one compartment, and lies at its centre. Every rank has them all."""
    space, whole = full.sites, cast(OnSites, full.functional(places, refuse))
    shares = members.T.tocsr()[whole.used] / space.weights[whole.used, None]
    own = [whole.weights @ (shares * (whole.samples.habitat == index)[:, None]) for index in range(len(space.habitats))]
    parts = sparse.coo_array(sum(space.comm.allgather(sparse.hstack(own, format="csr"))))
    habitat, compartment = np.divmod(parts.col, members.shape[0])
    weights = sparse.csr_array((parts.data, (parts.row, np.arange(parts.nnz))), (len(places), parts.nnz))
    if (outside := np.flatnonzero(abs(weights.sum(axis=1) / whole.sizes - 1) > _PROBE_SLACK)).size:
        raise refuse(int(outside[0]), 'reaches into the corridor, which rates = "wakano" leave out. Move it.')
    centres = Sites(
        MPI.COMM_SELF, space.habitats, habitat, parts.data, full.centres(places)[parts.row], space.georeference
    )
    samples = Samples(centres, habitat, centres.positions)
    return Functional(
        weights, whole.is_window, samples, lambda _, name, level: ratio[name][compartment, habitat] * level[compartment]
    )
