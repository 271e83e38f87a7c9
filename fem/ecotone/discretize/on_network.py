"""A model on well-mixed patches, with migration in place of diffusion."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from scipy.sparse import eye_array

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.functional import Functional, Refusal, Where
from ecotone.discretize.kinetics import Densities
from ecotone.discretize.numbering import Numbering
from ecotone.discretize.population import Population
from ecotone.discretize.scales.typical import Scales
from ecotone.discretize.sites import Sites
from ecotone.discretize.walks.on_matrices import NetworkWalk
from ecotone.discretize.walks.regions import Located
from ecotone.model.landscapes.networks import Network
from ecotone.model.model import Model
from ecotone.trees import Tree


def network_sites(model: Model) -> Sites:
    network = model.landscape
    assert isinstance(network, Network)
    habitats = {name: index for index, name in enumerate(network.habitat_names)}
    habitat = np.array([habitats[patch.habitat] for patch in network.patches])
    sizes = np.array([model.scope.number(patch.size) for patch in network.patches])
    return Sites(MPI.COMM_SELF, tuple(habitats), habitat, sizes, np.zeros((len(sizes), 0)))


class OnNetwork(Discretisation[Sites]):
    """Networks are small, so every rank has one whole. A place is the name of a patch."""

    @classmethod
    def new(cls, model: Model, scales: Scales) -> "OnNetwork":
        return cls(model, network_sites(model), scales)

    def with_complex_step(self, model: Model) -> "OnNetwork":
        return self.new(model, self.scales)

    def walk(self, name: str, regions: Located) -> NetworkWalk:
        return NetworkWalk(self, name, regions)

    def centres(self, places: Sequence[Where]) -> np.ndarray:
        """The number of each patch."""
        numbers = {name: number for number, name in enumerate(self.model.landscape.patch_names)}
        return np.array([numbers[str(name)] for name in places], dtype=np.int32).reshape(-1, 1)

    def values_at(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """A point is the name of a patch."""
        numbers = {name: number for number, name in enumerate(self.model.landscape.patch_names)}
        return np.c_[rows, np.full(len(rows), np.nan)][:, [numbers.get(name, -1) for name in points]]

    def project(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return function(np.array(self.model.landscape.patch_names))

    def amounts(self, densities: Densities) -> Tree:
        names = self.model.landscape.patch_names
        patches = {name: dict(zip(names, density.tolist(), strict=True)) for name, density in densities.items()}
        return super().amounts(densities) | {"patches": patches}

    def functional(self, places: Sequence[Where], refusal: Refusal) -> Functional:
        weights = eye_array(len(self.sites.weights), format="csr")[self.centres(places)[:, 0]]
        return Functional.on_sites(self.sites, weights, np.zeros(len(places), bool))

    def _population(self, name: str) -> Population:
        routes, sites, count = self.model.movement[name].routes, self.sites, len(self.sites.weights)
        source, target = self.centres([patch for *ends, _ in routes for patch in ends]).reshape(-1, 2).T
        flux = np.array([rate for _, _, rate in routes]) * sites.weights[source]
        rows, columns = np.append(source, target), np.append(source, source)
        numbering = Numbering(sites.comm, count)
        return Population(sites, numbering, np.arange(count), np.ones(count), rows, columns, np.append(flux, -flux))
