"""A model on one mesh: its species' populations, and systems of any of them together."""

from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import numpy as np

from ecotone.discretize.elements.averaging import averaged
from ecotone.discretize.elements.movement import diffusing_population
from ecotone.discretize.elements.sampling import initial_density
from ecotone.discretize.elements.space import Space
from ecotone.discretize.kinetics import Kinetics
from ecotone.discretize.network import migrating_population
from ecotone.discretize.open_ends import mend_for_open_ends
from ecotone.discretize.scales.typical import Scales
from ecotone.discretize.sites import Sites
from ecotone.discretize.system import System
from ecotone.discretize.volumes.cells import Cells
from ecotone.discretize.volumes.movement import moving_between_cells
from ecotone.discretize.volumes.sampling import cell_means
from ecotone.discretize.volumes.system import CellSystem
from ecotone.errors import InputError
from ecotone.model.expressions.scope import SPACE
from ecotone.model.model import Model
from ecotone.model.species.keys import ByHabitat
from ecotone.parallel import together


class Discrete:
    """Collective on the sites' communicator."""

    def __init__(self, model: Model, sites: Sites, scales: Scales, rate_scale: float = 0.0) -> None:
        self.rate_scale = rate_scale
        self.stands_for, model = model, model.opening  # with its seasons; or the full model, if this is its reduction
        self.model, self.sites, self.scales, self.comm = model, sites, scales, sites.comm
        self._populations: dict[str, Any] = {}
        self._remarks: set[str] = set()
        if model.uses_rasters:
            # Reading a raster can fail on one rank alone, so it is done now, together.
            with together(self.comm):
                self.kinetics(tuple((name,) for name in model.species), {})

    @cached_property
    def kinetics(self) -> Kinetics:
        return self.kinetics_of(self.model)

    def kinetics_of(self, model: Model, written: Mapping[str, ByHabitat] | None = None) -> Kinetics:
        """The reactions of a model on these sites, or what is `written` in their place."""
        sites = self.sites
        cut = self.crosses_cells and not np.iscomplexobj(sites.points)
        return Kinetics(model, sites, written, partial(averaged, sites, model.scope) if cut else None)  # type: ignore[arg-type]

    @property
    def crosses_cells(self) -> bool:
        """Whether a coefficient may step inside a mesh's cells. Grids follow only the steps in x or in y alone."""
        if not isinstance(self.sites, Space) or self.sites.dimension < 2:
            return False
        return self.scales.slanted or (self.scales.stepped and self.model.landscape.meshed_as != "grid")

    def population(self, name: str) -> Any:
        if name not in self._populations:
            if isinstance(self.sites, Space):
                self._populations[name] = diffusing_population(self.model, name, self.sites)
            elif isinstance(self.sites, Cells):
                self._populations[name] = self._moving_alike(name) or moving_between_cells(
                    self.model, name, self.sites, self.scales, self.rate_scale
                )
            else:
                self._populations[name] = migrating_population(self.model, name, self.sites)
            if not self._populations[name].size:
                raise InputError.at(
                    ("numerics", "cell_size"), "leaves no node inside the absorbing boundary; lower it."
                )
        return self._populations[name]

    def _moving_alike(self, name: str) -> Any:
        """Another species' population, if it would be the same. Sharing it halves what passes through the cache."""

        def traits(each: str) -> tuple[object, ...]:
            unresolved = self.scales.reach(each, self.rate_scale).clip(max=getattr(self.sites, "side", 0.0))
            return self.model.species[each].changed(reaction=0.0, initial=None), *unresolved

        return next((found for other, found in self._populations.items() if traits(other) == traits(name)), None)

    @property
    def notices(self) -> list[str]:
        """What the user should know about the populations built so far."""
        return [each.notice for each in self._populations.values() if each.notice] + sorted(self._remarks)

    def system(self, names: Iterable[str], rare_among: Mapping[str, np.ndarray] | None = None) -> System:
        """With `rare_among`, movement that responds to densities is fixed at those."""
        populations = {name: self.population(name) for name in names}
        if isinstance(self.sites, Cells):
            return CellSystem(populations, self.kinetics)
        if rare_among is not None:
            populations = {name: each.among(rare_among) for name, each in populations.items()}
        return System(populations, self.kinetics)

    def initial_density(self, name: str) -> tuple[np.ndarray, bool]:
        """At the sites, and whether they resolve its peak."""
        written, sites = self.model.species[name].initial, self.sites
        assert written is not None
        if not sites.dimension or not any(self.model.scope.needs(written, each) & SPACE for each in sites.habitats):
            return sites.evaluate(self.model.scope, written), True
        if isinstance(sites, Cells):
            return cell_means(self.model, name, sites, self.scales.releases())
        return initial_density(self.model, name, sites)

    def growth_when_rare(self, name: str, others: Mapping[str, np.ndarray]) -> np.ndarray:
        """A species' per-capita growth rate at the sites, when it is rare among the others."""
        return np.broadcast_to(self.kinetics(((name, name),), others)[0], self.sites.weights.shape)

    def arises_from_nothing(self, name: str, others: Mapping[str, np.ndarray]) -> bool:
        """Whether the species' reaction is other than zero where it is absent, as with a supply or immigration."""
        return self.comm.allreduce(bool(np.any(self.kinetics(((name,),), others)[0] != 0)), op=MPI.LOR)

    def amounts(self, densities: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """`total[species]` and `mean[species][habitat]`; on a network, also `patches[species][patch]`."""
        totals = {name: self.sites.totals(density) for name, density in densities.items()}
        result = amounts_from_totals(totals, self.sites.habitats, self.sites.areas)
        if isinstance(self.sites, Space) and self.model.geometry.open_ends:
            self._remarks |= mend_for_open_ends(result, self.model.geometry, self.sites, densities)
        if (landscape := self.model.landscape).well_mixed:
            result["patches"] = {
                name: dict(zip(landscape.patch_names, density.tolist(), strict=True))
                for name, density in densities.items()
            }
        return result


def amounts_from_totals(
    totals: Mapping[str, np.ndarray], habitats: tuple[str, ...], areas: np.ndarray
) -> dict[str, Any]:
    present = np.flatnonzero(areas > 0)
    names = [habitats[index] for index in present]
    return {
        "total": {name: float(by_habitat.sum()) for name, by_habitat in totals.items()},
        "mean": {
            name: dict(zip(names, (by_habitat[present] / areas[present]).tolist(), strict=True))
            for name, by_habitat in totals.items()
        },
    }
