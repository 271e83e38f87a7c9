"""A landscape as a network of well-mixed compartments, in each of which density over affinity is level.

This is a lumped (box) model with two-point fluxes. With the capacity C_c, the integral of the affinity over
compartment c, and the conductances G of `partitions`, movement is C_c dw_c/dt = sum_d G_cd (w_d - w_c).
So the per-capita rate of migration from c to d is G_cd / C_c.
"""

from typing import Any

import numpy as np

from ecotone.discretize.discrete import Discrete
from ecotone.discretize.elements.sampling import probe_weights
from ecotone.discretize.elements.space import Space
from ecotone.errors import InputError, Place
from ecotone.model.landscapes.kinds import Network, NetworkPatch
from ecotone.model.model import Model
from ecotone.model.questions.study import Study
from ecotone.model.species.keys import Migration
from ecotone.parallel import summed
from ecotone.reductions import partitions
from ecotone.reductions.averaging import Averages
from ecotone.reductions.reduced import Reduced, refusal, require_affinities, require_linear_movement
from ecotone.solvers.linear.assembled import Settings

_TOUCHING = 1e-6  # a share of a window that is only the rounding of its rim
_PROBE_SLACK = 1e-6  # of a probe's weight: rounding may leave this much outside the compartments


def by_patches(model: Model, study: Study) -> bool:
    """Whether the study asks for one compartment for each patch."""
    chained = study.compartments is not None or model.landscape.outline == "necked"
    return study.reduction == "compartments" and not chained


def compartmentalise(full: Discrete, study: Study, settings: Settings, members: Any = None) -> Reduced:
    """Collective; every rank gets the whole network. `members` are the slices of another season, to be kept."""
    model, space = full.model, full.sites
    assert isinstance(space, Space)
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

    averages = Averages(model, space, integrals, space.habitat, space.habitats)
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

    def probe(_reduced: Discrete, name: str, where: Any, place: Place) -> np.ndarray:
        at_nodes = probe_weights(space, where, place) / space.weights
        if abs(integrals(at_nodes).sum() - 1) > _PROBE_SLACK:
            raise InputError.at(place, 'reaches into the corridor, which rates = "wakano" leave out. Move it.')
        return sum(integrals(at_nodes * (space.habitat == index)) * part for index, part in enumerate(ratio[name].T))  # type: ignore[return-value]

    def all_through(_reduced: Discrete, name: str, window: np.ndarray) -> np.ndarray:
        """A row for each compartment, from the highest of its habitats that the window meets."""
        at_nodes = probe_weights(space, tuple(window.ravel()), ()) / space.weights
        shares = np.array([integrals(at_nodes * (space.habitat == index)) for index in range(len(space.habitats))])
        return np.diag(np.where(shares > _TOUCHING, ratio[name].T, 0).max(axis=0))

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
        probe=probe,
        throughout=all_through,
        dimension=space.dimension,
        layout=layout,
        members=partition.members,
    )
