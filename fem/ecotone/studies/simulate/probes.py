"""What a simulation's probes see."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ecotone.accuracy.view import View
from ecotone.discretize.functional import Functional, corners_of
from ecotone.discretize.kinetics import Densities
from ecotone.discretize.region_weights import weighted
from ecotone.errors import InputError
from ecotone.parallel import largest, summed
from ecotone.studies.common import is_region


class Probes:
    """Points, windows and other regions, by their labels. Each method takes the view of the season. Collective."""

    def __init__(self, view: View, places: Mapping[str, Any]) -> None:
        model, self.labels = view.discrete.stands_for, list(places)
        named = {label: (("probes", label), where) for label, where in places.items() if is_region(where, model)}
        self._regions = weighted(view.discrete, "", named, ("probes",)) if named else None
        others = {label: where for label, where in places.items() if label not in named}
        self._rows = {label: row for each in (named, others) for row, label in enumerate(each)}
        self._placed = list(others)
        self._places = [at if isinstance(at, tuple) else (model.scope.number(at),) for at in others.values()]
        self._view, self._functional = view, self._made(view) if others else None
        self._throughout: dict[tuple[str, str], Callable[[np.ndarray], np.ndarray]] = {}

    def means(self, view: View, densities: Densities) -> dict[str, dict[str, float]]:
        """By probe and species."""
        found: dict[str, dict[str, float]] = {label: {} for label in self.labels}
        for name, density in densities.items():
            seen = [*self._of(view).means(view.discrete, name, density)] if self._placed else []
            if regions := self._regions:
                seen += [*summed(view.discrete.comm, regions.weights @ density) / regions.sizes]
            for label, value in zip([*self._placed, *(regions.names if regions else ())], seen, strict=True):
                found[label][name] = float(value)
        return found

    def highest(self, view: View, label: str, name: str, density: np.ndarray) -> float:
        """The density at a point, or the highest in a region."""
        row = self._rows[label]
        if self._regions and label in self._regions.names:
            return largest(view.discrete.comm, density[self._regions.members(row, view.discrete.sites.weights)])
        functional = self._of(view)
        if not functional.is_window[row]:
            return float(functional.means(view.discrete, name, density)[row])
        if view is not self._view:
            self._view, self._throughout = view, {}
        if (label, name) not in self._throughout:
            where = self._places[row]
            window = np.sort(corners_of([where], len(where) // 2)[0], axis=0)
            self._throughout[label, name] = view.throughout(name, window)
        return largest(view.discrete.comm, self._throughout[label, name](density))

    def _of(self, view: View) -> Functional:
        """In a reduced model it depends on how the species move in that season."""
        if view.reduced and view is not self._view:
            self._view, self._functional, self._throughout = view, self._made(view), {}
        assert self._functional is not None
        return self._functional

    def _made(self, view: View) -> Functional:
        return view.functional(self._places, lambda row, cause: InputError.at(("probes", self._placed[row]), cause))
