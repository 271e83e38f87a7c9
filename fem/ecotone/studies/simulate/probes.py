"""What a simulation's probes see."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ecotone.accuracy.view import View
from ecotone.discretize.boxes import RIM_POINTS
from ecotone.discretize.functional import Functional, corners_of
from ecotone.discretize.kinetics import Densities
from ecotone.discretize.region_weights import Weighted, weighted
from ecotone.errors import InputError
from ecotone.parallel import largest, summed, total
from ecotone.studies.common import is_region

type _Reader = Callable[[np.ndarray], np.ndarray]  # from the density at the sites to that at some places


class Probes:
    """Points, windows and other regions, by their labels. Each method takes the view of the season. Collective.

    may_miss: whether some may be off this landscape, as events bring others. Those are `missing`, with the reason.
    """

    def __init__(self, view: View, places: Mapping[str, Any], *, may_miss: bool = False) -> None:
        model, self.labels = view.discrete.stands_for, list(places)
        self.missing = _missing(view, places) if may_miss else {}
        places = {label: where for label, where in places.items() if label not in self.missing}
        self._named = {label: where for label, where in places.items() if is_region(where, model)}
        named = {label: (("probes", label), where) for label, where in self._named.items()}
        self._regions = weighted(view.discrete, "", named, ("probes",)) if named else None
        others = {label: where for label, where in places.items() if label not in named}
        self._rows = {label: row for each in (named, others) for row, label in enumerate(each)}
        self._placed = list(others)
        self._places = [at if isinstance(at, tuple) else (model.scope.number(at),) for at in others.values()]
        self._view, self._functional = view, self._made(view) if others else None
        self._throughout: dict[tuple[str, str], _Reader] = {}

    def means(self, view: View, densities: Densities) -> dict[str, dict[str, float]]:
        """By probe and species."""
        found: dict[str, dict[str, float]] = {label: {} for label in self.labels if label not in self.missing}
        for name, density in densities.items():
            seen = [*self._of(view).means(view.discrete, name, density)] if self._placed else []
            if regions := self._regions:
                seen += [*summed(view.discrete.comm, regions.weights @ density) / regions.sizes]
            for label, value in zip([*self._placed, *(regions.names if regions else ())], seen, strict=True):
                found[label][name] = float(value)
        return found

    def highest(self, view: View, label: str, name: str, density: np.ndarray) -> float:
        """The density at a point, or the highest in a region."""
        if label in self.missing:
            return 0.0
        row = self._rows[label]
        if label in self._placed and not (functional := self._of(view)).is_window[row]:
            return float(functional.means(view.discrete, name, density)[row])
        if view is not self._view:
            self._view, self._throughout = view, {}
        if (label, name) not in self._throughout:
            self._throughout[label, name] = self._reader(view, label, name)
        return largest(view.discrete.comm, self._throughout[label, name](density))

    def _reader(self, view: View, label: str, name: str) -> _Reader:
        """Of the places where a region's highest density may be. A front first meets its outline, between the sites."""
        row = self._rows[label]
        if label in self._placed:
            where = self._places[row]
            return view.throughout(name, np.sort(corners_of([where], len(where) // 2)[0], axis=0))
        assert self._regions is not None
        members, outline = _inside(view, self._regions, row, self._named[label])
        if outline is None:
            return lambda density: density[members]
        on_outline = view.discrete.reader(name, outline)
        return lambda density: np.concatenate([density[members], on_outline(density)])

    def _of(self, view: View) -> Functional:
        """In a reduced model it depends on how the species move in that season."""
        if view.reduced and view is not self._view:
            self._view, self._functional, self._throughout = view, self._made(view), {}
        assert self._functional is not None
        return self._functional

    def _made(self, view: View) -> Functional:
        return view.functional(self._places, lambda row, cause: InputError.at(("probes", self._placed[row]), cause))


def _inside(view: View, regions: Weighted, row: int, where: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The sites in a region, and points along its outline if they do not reach that."""
    sites = view.discrete.sites
    if row not in regions.areas:
        outline = view.discrete.habitat_outline(where) if where in sites.habitats else None
        return regions.members(row, sites.weights), outline
    from ecotone.meshing.maps.outlines import inner_outline

    near = regions.weights[[row]].indices
    count = RIM_POINTS + 4 * int(total(sites.comm, len(near)) ** 0.5)
    is_inside, outline = inner_outline(regions.areas[row].shape, sites.in_file(near), count)
    return near[is_inside], outline


def _missing(view: View, places: Mapping[str, Any]) -> dict[str, InputError]:
    found = {}
    for label, where in places.items():
        try:
            Probes(view, {label: where})
        except InputError as error:
            found[label] = error
    return found
