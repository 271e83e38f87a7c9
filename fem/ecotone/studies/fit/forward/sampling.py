"""From densities at the sites to what is observed, and from the observations at t = 0 back to densities."""

from collections.abc import Mapping, Sequence

import numpy as np

from ecotone.accuracy.view import View
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.functional import Functional
from ecotone.errors import InputError
from ecotone.model.model import Model
from ecotone.studies.fit.forward.tangents import SideBySide
from ecotone.studies.fit.observations import Observations


def functional_of(view: View, observations: Observations, rows: np.ndarray | None = None) -> Functional:
    """With `rows`, only their places need be on the land, and one of them stands in for the others. Collective."""
    numbers = np.arange(len(observations.places))
    if rows is not None and rows.any():
        needed = observations.place[rows]
        numbers = np.where(np.isin(numbers, needed), numbers, needed[0])

    def refusal(number: int, cause: str) -> InputError:
        advice = " If the table has another coordinate system, give its `crs`."
        return observations.refusal(numbers[number], cause + advice if view.discrete.sites.georeference else cause)

    places = observations.places
    return view.functional(places if rows is None else [places[number] for number in numbers], refusal)


class Observer:
    """An expression in the copies' `joined` densities, at a functional's samples or else at the sites.

    models: those whose parameters it uses, if the copies are their reductions.
    """

    def __init__(
        self,
        copies: Sequence[Discretisation],
        expression: str,
        at: Functional | None = None,
        models: Sequence[Model] = (),
    ) -> None:
        self.copies, self.at = copies, at
        sites = at.samples if at else copies[0].sites
        self.kinetics = SideBySide(models or [copy.model for copy in copies], sites, {"seen": expression})
        self.used = {name for name, symbol in self.kinetics.symbols.items() if self.kinetics.uses("seen", symbol)}

    def __call__(self, densities: Mapping[str, np.ndarray], time: float) -> np.ndarray:
        """By sample and copy. Collective."""
        there = {name: self._there(name, density) for name, density in densities.items() if name in self.used}
        (found,) = self.kinetics((("seen",),), there, time)
        return np.broadcast_to(found, self.kinetics.sites.habitat.shape).reshape(-1, len(self.copies))

    def _there(self, name: str, density: np.ndarray) -> np.ndarray:
        if self.at is None:
            return density
        by_copy = zip(self.copies, density.reshape(-1, len(self.copies)).T, strict=True)
        return np.transpose([self.at.reconstruct(copy, name, each) for copy, each in by_copy]).ravel()


def at_start(
    discrete: Discretisation, observations: Observations, column: int, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places of a column's rows at t = 0, and its mean at each, per unit of a window's size.

    A place is a point in the mesh's coordinates, or the number of a patch.
    sizes: for each place, what turns a density into what is seen there.
    """
    rows = observations.only((observations.time == 0) & (observations.column == column))
    distinct, which = np.unique(discrete.centres(observations.places)[rows.place], axis=0, return_inverse=True)
    return distinct, (np.bincount(which, rows.value / rows.effort / sizes[rows.place]) / np.bincount(which)).clip(0)


def interpolated(discrete: Discretisation, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """At the sites: linear between the places, and the nearest value beyond them. A patch without data is empty.

    On a mesh it is projected, which keeps the accuracy of a high degree in spite of the kinks.
    """
    sites = discrete.sites
    if not sites.dimension:
        return np.bincount(places[:, 0], values, len(sites.weights))
    return discrete.project(lambda points: _between(places, values, points, discrete.model.geometry.period))


def _between(
    places: np.ndarray, values: np.ndarray, points: np.ndarray, period: tuple[float, ...] | None
) -> np.ndarray:
    if places.shape[1] == 1:
        return np.interp(points[:, 0], places[:, 0], values, period=period[0] if period else None)
    from scipy.interpolate import griddata

    if period:
        shifts = (np.indices((3, 3)).reshape(2, -1).T - 1) * period
        places, values = (places % period + shifts[:, None]).reshape(-1, 2), np.tile(values, len(shifts))
    nearest = griddata(places, values, points, "nearest")
    if np.linalg.matrix_rank(places - places[0], rtol=1e-9) < 2:  # a transect encloses nothing
        return nearest
    linear = griddata(places, values, points, "linear")
    return np.where(np.isnan(linear), nearest, linear)
