"""What a simulation's probes see."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ecotone.accuracy.view import View
from ecotone.discretize.functional import Functional, corners_of
from ecotone.discretize.kinetics import Densities
from ecotone.errors import InputError
from ecotone.parallel import largest


class Probes:
    """Points and windows, by their labels. Each method takes the view of the season. Collective."""

    def __init__(self, view: View, places: Mapping[str, Any]) -> None:
        self.labels = list(places)
        self._places = [where if isinstance(where, tuple) else (where,) for where in places.values()]
        self._view, self._functional = view, self._made(view) if places else None
        self._throughout: dict[tuple[str, str], Callable[[np.ndarray], np.ndarray]] = {}

    def means(self, view: View, densities: Densities) -> dict[str, dict[str, float]]:
        """By probe and species."""
        seen = {name: self._of(view).means(view.discrete, name, density) for name, density in densities.items()}
        return {label: {name: float(seen[name][row]) for name in seen} for row, label in enumerate(self.labels)}

    def highest(self, view: View, label: str, name: str, density: np.ndarray) -> float:
        """The density at a point, or the highest in a window."""
        row, functional = self.labels.index(label), self._of(view)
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
        return view.functional(self._places, lambda row, cause: InputError.at(("probes", self.labels[row]), cause))
