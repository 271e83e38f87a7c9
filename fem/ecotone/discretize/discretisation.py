"""A model on one set of sites: all that a study may ask of finite elements, a raster's cells, a river or a network."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.sparse import coo_array

from ecotone.discretize.functional import Functional, Refusal, Where, corners_of
from ecotone.discretize.kinetics import Densities, Kinetics
from ecotone.discretize.releases import released
from ecotone.discretize.scales.typical import Scales
from ecotone.discretize.sites import Sites
from ecotone.discretize.system import System
from ecotone.errors import InputError
from ecotone.meshing.georeference import Georeference
from ecotone.model.expressions.scope import SPACE
from ecotone.model.model import Model
from ecotone.model.questions.checks import probe_mistakes
from ecotone.model.species.keys import ByHabitat
from ecotone.parallel import anywhere, together
from ecotone.results.fields import Fields
from ecotone.trees import Tree

if TYPE_CHECKING:
    from ecotone.discretize.elements.adaptation import Evidence
    from ecotone.discretize.elements.resolution import Adapted
    from ecotone.discretize.kernels.convolution import Convolution
    from ecotone.discretize.kernels.lattices import Lattice
    from ecotone.discretize.volumes.neighbourhoods import Neighbourhoods
    from ecotone.discretize.walks.regions import Area, Located
    from ecotone.discretize.walks.walk import Walk
    from ecotone.meshing.parcels.land import ParcelledLand


class Discretisation[S: Sites]:
    """Collective on the sites' communicator.

    model: as the year begins. stands_for: that with its seasons; or the full model, if this is its reduction.
    rate_scale: the least rate that it should resolve.
    """

    steps_are_dear = False  # whether time steps cost more than a finer level gains by them
    refines_locally = False
    keeps_its_cells = False  # whether no finer level has cells where this one has none
    has_grid_lines = False  # whether it is meshed anew to follow a step in x or in y
    crosses_cells = False  # whether a coefficient may step inside a cell
    takes_a_start = gives_a_start = False  # whether its eigenvectors start from another scheme's, or start that one's
    least_spread = 0.5  # of the distance between sites, for a Gaussian that they can hold
    cost_of_an_unknown = 1.0  # in time and in memory, beside a node of a mesh

    def __init__(self, model: Model, sites: S, scales: Scales, rate_scale: float = 0.0) -> None:
        self.stands_for, self.model = model, model.opening
        self.sites, self.comm, self.scales, self.rate_scale = sites, sites.comm, scales, rate_scale
        self._populations: dict[str, Any] = {}
        self._remarks: set[str] = set()
        if self.model.uses_rasters:
            # Reading a raster can fail on one rank alone, so it is done now, together.
            with together(self.comm):
                self.kinetics.read_rasters()

    def of(self, model: Model) -> Self:
        """Another model on the same sites."""
        return type(self)(model, self.sites, self.scales, self.rate_scale)

    def with_complex_step(self, model: Model) -> Self:
        """As `of`, for this model with a complex step in a parameter, which may move the sites. Raises InputError."""
        return self.of(model)

    @property
    def strain(self) -> float:
        """The factor by which its mesh is distorted from the one that was made."""
        return 1.0

    # The equations

    @cached_property
    def kinetics(self) -> Kinetics:
        return self.kinetics_of(self.model)

    def kinetics_of(self, model: Model, written: Mapping[str, ByHabitat] | None = None) -> Kinetics:
        """The reactions of a model on these sites, or what is `written` in their place."""
        return Kinetics(model, self.sites, written, self._averaging(model, written is None), self._convolving(model))

    def lattice(self, kernel: str) -> "Lattice":
        """The one on which that kernel acts."""
        raise NotImplementedError

    def _averaging(self, model: Model, is_meshed_for: bool) -> Any:
        """As `Kinetics` takes it. A mesh is made for the reactions, and not for an event's pulse or for births."""
        return None

    def _convolving(self, model: Model) -> Callable[[str], "Convolution"] | None:
        if not model.kernels:
            return None
        from ecotone.discretize.kernels.convolution import Convolution

        profiles = model.profiles(self.sites.dimension)
        return cache(lambda kernel: Convolution(profiles[kernel], self.lattice(kernel)))

    def population(self, name: str) -> Any:
        """A species' unknowns and movement."""
        if name not in self._populations:
            self._populations[name] = self._population(name)
            if not self._populations[name].size:
                message = "leaves no node inside the absorbing boundary; lower it."
                raise InputError.at(("numerics", "cell_size"), message)
        return self._populations[name]

    def system(self, names: Iterable[str], rare_among: Densities | None = None) -> System:
        """With `rare_among`, movement that responds to densities is fixed at those."""
        populations = {name: self.population(name) for name in names}
        if rare_among is not None:
            populations = {name: each.among(rare_among) for name, each in populations.items()}
        return System(populations, self.kinetics)

    def walk(self, name: str, regions: "Located") -> "Walk":
        """One individual's movement among regions that stop it."""
        raise NotImplementedError

    def growth_when_rare(self, name: str, others: Densities) -> np.ndarray:
        """A species' per-capita growth rate at the sites, when it is rare among the others."""
        return np.broadcast_to(self.kinetics(((name, name),), others)[0], self.sites.weights.shape)

    def arises_from_nothing(self, name: str, others: Densities) -> bool:
        """Whether the species' reaction is other than zero where it is absent, as with a supply or immigration."""
        return anywhere(self.comm, np.any(self.kinetics(((name,),), others)[0] != 0))

    # From places to sites

    def initial_density(self, name: str) -> tuple[np.ndarray, bool]:
        """At the sites, and whether they resolve its peak."""
        written, scope = self.model.species[name].initial, self.model.scope
        assert written is not None
        if any(scope.needs(written, habitat) & SPACE for habitat in self.sites.habitats):
            return self._uneven_initial_density(name)
        return self.sites.evaluate(scope, written), True

    def starting_density(self, name: str) -> tuple[np.ndarray, bool]:
        """The same with those that are released at time 0, who need no `initial` density beside them."""
        species = self.model.species[name]
        is_written = species.initial is not None and not species.starts_steady
        density, resolved = self.initial_density(name) if is_written else (np.zeros(len(self.sites.weights)), True)
        return density + released(self, name, 0.0) if species.release else density, resolved

    def project(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """At the sites, a function of points that has kinks. It may give rows of values, and may be collective."""
        return function(self.sites.unfolded)

    def points_on_land(self, places: Sequence[Where], refusal: Refusal) -> np.ndarray:
        """As `centres`, among the `unfolded` sites. Raises the refusal of the first that is off the land."""
        self.functional(places, refusal)
        return self.centres(places)

    def integral_over(self, area: "Area") -> tuple[np.ndarray, np.ndarray]:
        """Sites, which may repeat, and their weights."""
        raise NotImplementedError

    def integral_along(self, side: str) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def centres(self, places: Sequence[Where]) -> np.ndarray:
        """As points of the mesh."""
        centres, georeference = corners_of(places, self.sites.dimension).mean(axis=1), self.sites.georeference
        return georeference.from_file(centres) if georeference else centres

    def where_on_earth(self, bounds: np.ndarray) -> tuple[Georeference | None, np.ndarray]:
        """With the landscape's bounds in the mesh's system, given those of its survey."""
        return self.sites.georeference, bounds

    # From sites to what is reported

    def amounts(self, densities: Densities) -> Tree:
        """`total[species]` and `mean[species][habitat]`; on a network, also `patches[species][patch]`."""
        totals = {name: self.sites.totals(density) for name, density in densities.items()}
        return amounts_from_totals(totals, self.sites.habitats, self.sites.areas)

    def functional(self, places: Sequence[Where], refusal: Refusal) -> Functional:
        """Raises the refusal of the first place that is not on the landscape."""
        for number, where in enumerate(places):
            if len(where) not in self._numbers_in_a_place:
                raise refusal(number, next(probe_mistakes((), len(where), self.sites.dimension)).message)
        found = self._functional(places, refusal)
        if (missing := np.flatnonzero(~(found.sizes > 0))).size:
            raise refusal(int(missing[0]), self._off_the_landscape(np.array(places[missing[0]], float)))
        return found

    def values_at(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Rows of values at the sites, at this rank's own choice of points of the mesh; NaN off the land."""
        raise NotImplementedError

    def flux(self, name: str, densities: Densities) -> np.ndarray:
        """At the sites, the net movement of a species along two axes at right angles, or along its line."""
        raise NotImplementedError

    def throughout(self, name: str, window: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Gives a species' density at places all through this rank's part of a window, and close together round it."""
        raise NotImplementedError

    def reader(self, name: str, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Gives a species' density at those points, as the user writes them, that lie on this rank's land."""
        raise NotImplementedError

    def habitat_outline(self, habitat: str) -> np.ndarray | None:
        """Points just inside a habitat's edges, unless its own sites reach those. The same on all ranks."""
        return None

    def fields(
        self, quantity: str, values: Mapping[str, Any], frame_name: str | None = None, frames: Iterable[float] = (0.0,)
    ) -> Fields | None:
        """Values at the sites, or with a `frame_name` a row of them for each frame, if there is a map to draw."""
        return None

    def outlines(self, label: np.ndarray, count: int) -> list[Any]:
        """Round the sites with each of so many labels, polygons in the coordinates that the user writes.

        On a line they are boxes of height 1.
        """
        raise NotImplementedError

    def neighbourhoods(self) -> "Neighbourhoods | None":
        """The means to solve near a parcel alone, if that saves work."""
        return None

    def parcel_weights(self, land: "ParcelledLand") -> coo_array:
        """From values at the sites to their integrals over the land that each parcel would change."""
        raise NotImplementedError

    def plan(self, land: "ParcelledLand", taken: np.ndarray, names: tuple[str, ...]) -> Fields:
        """The habitats, with the parcels that are taken as the last of these."""
        raise NotImplementedError

    # What it cannot see

    @property
    def notices(self) -> list[str]:
        """What the user should know about the populations built so far."""
        return [each.notice for each in self._populations.values() if each.notice] + sorted(self._remarks)

    def missed_release(self) -> str | None:
        """One that is too narrow for any sample to meet, so that the cells' integrals may miss it too."""
        return None

    def missed_feature(self, tolerance: float) -> str | None:
        """A narrow peak in a coefficient, or pixels of a raster, that a finer level might resolve."""
        return None

    def missed_kernel(self) -> str | None:
        """One that is too narrow for the finest lattice that there is room for."""
        for name, profile in self.model.profiles(self.sites.dimension).items():
            if not (lattice := self.lattice(name)).from_anywhere and profile.length < max(lattice.steps):
                return f"the kernel {name} is too narrow beside the landscape to be resolved (write it as diffusion)"
        return None

    def lasting_errors(self, corner_order: Callable[[], float]) -> Iterator[str]:
        """Why the estimates cannot be trusted on any level."""
        return iter(())

    def adapted(self, evidence: "Evidence") -> "Adapted | None":
        """A mesh that is finer where the error lies, if that beats refining everywhere."""
        return None

    def energy_error(self, eigenfunctions: Densities) -> float:
        """The squared error in energy over the squared norm, on a mesh that `refines_locally`."""
        raise NotImplementedError

    # For each kind to supply

    @property
    def _numbers_in_a_place(self) -> Sequence[int]:
        return self.sites.dimension, 2 * self.sites.dimension

    def _population(self, name: str) -> Any:
        raise NotImplementedError

    def _uneven_initial_density(self, name: str) -> tuple[np.ndarray, bool]:
        raise NotImplementedError

    def _functional(self, places: Sequence[Where], refusal: Refusal) -> Functional:
        raise NotImplementedError

    def _off_the_landscape(self, where: np.ndarray) -> str:
        raise NotImplementedError


def amounts_from_totals(totals: Densities, habitats: tuple[str, ...], areas: np.ndarray) -> Tree:
    present = np.flatnonzero(areas > 0)
    names = [habitats[index] for index in present]
    return {
        "total": {name: float(by_habitat.sum()) for name, by_habitat in totals.items()},
        "mean": {
            name: dict(zip(names, (by_habitat[present] / areas[present]).tolist(), strict=True))
            for name, by_habitat in totals.items()
        },
    }
