"""Well-mixed patches as sites, with migration in place of diffusion."""

from mpi4py import MPI

import numpy as np

from ecotone.discretize.numbering import Numbering
from ecotone.discretize.population import Population
from ecotone.discretize.sites import Sites
from ecotone.model.landscapes.kinds import Network
from ecotone.model.model import Model


def network_sites(model: Model) -> Sites:
    """Networks are small, so every rank has one whole."""
    network = model.landscape
    assert isinstance(network, Network)
    habitats = {name: index for index, name in enumerate(network.habitat_names)}
    habitat = np.array([habitats[patch.habitat] for patch in network.patches])
    sizes = np.array([model.scope.number(patch.size) for patch in network.patches])
    return Sites(MPI.COMM_SELF, tuple(habitats), habitat, sizes, np.zeros((len(sizes), 0)))


def migrating_population(model: Model, name: str, sites: Sites) -> Population:
    patches = {patch: index for index, patch in enumerate(model.landscape.patch_names)}
    routes = model.movement[name].routes
    source, target = np.array([(patches[a], patches[b]) for a, b, _ in routes], dtype=np.int32).reshape(-1, 2).T
    flux = np.array([rate for _, _, rate in routes]) * sites.weights[source]
    count = len(patches)
    return Population(
        sites, Numbering(sites.comm, count), np.arange(count), np.ones(count),
        rows=np.append(source, target), columns=np.append(source, source), values=np.append(flux, -flux),
    )  # fmt: skip
