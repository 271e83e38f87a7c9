"""The places at which densities live and reactions are evaluated."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from ecotone.discretize.currents import Current, currents_of
from ecotone.errors import InputError, Place
from ecotone.meshing.georeference import Georeference
from ecotone.model.expressions.scope import SPACE, Positions, Raster, Scope
from ecotone.model.model import Model
from ecotone.parallel import Comm, summed, together

_SITES_AT_ONCE = 250_000  # bounds the temporary arrays, whose fresh memory costs more than the arithmetic


class Sites:
    """This rank's nodes of a mesh, or the patches of a network.

    Each lies in one habitat and has a weight, so that weights @ values is this rank's part of an integral.
    A node on a habitat edge, or between two ranks, is a separate site on each side.
    """

    def __init__(
        self,
        comm: Comm,
        habitats: tuple[str, ...],
        habitat: np.ndarray,
        weights: np.ndarray,
        points: np.ndarray,
        georeference: Georeference | None = None,
    ) -> None:
        self.comm, self.habitats, self.habitat = comm, habitats, habitat
        self.weights, self.points, self.georeference = weights, points, georeference

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def inner_points(self) -> np.ndarray:
        """Where coefficients are read."""
        return self.points

    @property
    def unfolded(self) -> np.ndarray:
        """Points that lie apart if the sites do. The `points` of a river's reaches overlap."""
        return self.points

    @property
    def along_the_land(self) -> np.ndarray:
        """Points whose distances are true ones. A river's reaches are laid far apart."""
        return self.points

    @property
    def spacing(self) -> float:
        """No place of a habitat is further than this from one of its `unfolded` sites. Collective."""
        return 0.0

    def storage_order(self) -> tuple[np.ndarray, int, int]:
        """This rank's sites in an order that is the same on any ranks, where they begin in that, and its length."""
        return np.arange(len(self.weights)), 0, len(self.weights)

    @cached_property
    def areas(self) -> np.ndarray:
        """By habitat. Collective."""
        return self.totals(1.0)

    def totals(self, density: np.ndarray | float) -> np.ndarray:
        """The integral over each habitat. Collective."""
        density, sums = np.broadcast_to(density, self.weights.shape), np.zeros(len(self.habitats))
        for first in range(0, len(density), _SITES_AT_ONCE):
            part = np.s_[first : first + _SITES_AT_ONCE]
            sums += np.bincount(self.habitat[part], self.weights[part] * density[part], len(sums))
        return summed(self.comm, sums)

    def by_habitat(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each habitat's name and sites."""
        return zip(self.habitats, self._members, strict=True)

    def evaluate(self, scope: Scope, value: Any, only: set[str] | None = None) -> np.ndarray:
        """A model's value, or one resolved expression, at every site; outside the habitats `only`, zero."""
        constants, varying = [0.0] * len(self.habitats), []
        for index, habitat in enumerate(self.habitats):
            if only is None or habitat in only:
                expression = value if isinstance(value, sympy.Expr) else scope.expression(value, habitat)
                if scope.needs(expression, habitat) & SPACE:
                    varying.append((habitat, self._members[index], expression))
                else:
                    constants[index] = scope.evaluate(expression, habitat)
        result = np.array(constants)[self.habitat]
        for habitat, members, expression in varying:
            for some in np.array_split(members, 1 + len(members) // _SITES_AT_ONCE):
                values = scope.evaluate(expression, habitat, self.positions(some))
                result = result.astype(np.result_type(result, values), copy=False)
                result[some] = values
        return result

    def diffusion(self, model: Model, name: str) -> np.ndarray:
        """A species' coefficient at every site. Collective."""
        movement = model.movement[name]
        if not movement.varies(self.habitats):
            return np.array([model.scope.number(movement.coefficient, each) for each in self.habitats])[self.habitat]
        with together(self.comm):
            values = self.evaluate(model.scope, movement.coefficient)
            still = np.array([not movement.moves_in(habitat) for habitat in self.habitats])[self.habitat]
            self.require_positive(values + still, ("species", name, "diffusion"))
        return values

    def drift(self, model: Model, name: str) -> np.ndarray:
        """A species' velocity relative to the habitats: (sites, dimension). Collective."""
        movement, scope = model.movement[name], model.scope
        with together(self.comm):
            velocity = np.stack([self.evaluate(scope, part) for part in movement.drift(self.dimension)], axis=1)
            for current in currents_of(model, name, self.habitats, self.georeference):
                members = self._members[self.habitats.index(current.habitat)]
                for some in filter(len, np.array_split(members, 1 + len(members) // _SITES_AT_ONCE)):
                    velocity[some] = self._turned(model, name, current, some, velocity[some])
            for site in np.flatnonzero(~np.isfinite(velocity).all(axis=1))[:1]:
                raise InputError.at(("species", name, "drift"), f"is not a finite number {self.describe(site)}.")
        return velocity - np.array([scope.number(part) for part in movement.shift] or 0.0)

    def _turned(self, model: Model, name: str, current: Current, sites: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """The velocity along the mesh's axes. What is left of it in still water is along those already."""
        assert self.georeference is not None
        scope, at = model.scope, self.positions(sites)

        def still(raster: str, source: Raster, points: np.ndarray) -> np.ndarray:
            return np.zeros(len(points)) if raster in current.rasters else at.read_raster(raster, source, points)

        own = np.zeros_like(velocity)
        for axis, part in enumerate(model.movement[name].drift(2)):
            expression = scope.expression(part, current.habitat)
            own[:, axis] = scope.evaluate(expression, current.habitat, replace(at, read_raster=still))
        own[~np.isfinite(own)] = 0
        axes = self.georeference.axes_of(current.system, self.points[sites])
        return own + np.einsum("sij,sj->si", axes, velocity - own)

    def positions(self, sites: np.ndarray) -> Positions:
        return Positions(self.inner_points[sites], self.read_raster, self.in_expressions)

    def in_file(self, sites: np.ndarray) -> np.ndarray:
        """Where some lie, in the coordinates that the user writes."""
        return self.georeference.to_file(self.points[sites]) if self.georeference else self.points[sites]

    def in_expressions(self, points: np.ndarray) -> np.ndarray:
        """The x and y of points of the mesh."""
        return _in_expressions(points, self.georeference)

    def read_raster(self, name: str, source: Raster, points: np.ndarray) -> np.ndarray:
        return sampled(name, source, points, self.georeference)

    def require_positive(self, values: np.ndarray, place: Place, *, zero: bool = False) -> None:
        """And finite; with `zero`, that is allowed too. Not collective."""
        for site in np.flatnonzero(~(values >= 0 if zero else values > 0) | np.isinf(values))[:1]:
            wanted = "zero or more" if zero else "positive"
            raise InputError.at(place, f"is {values[site]:g} {self.describe(site)}, but must be {wanted}.")

    def describe(self, site: int) -> str:
        habitat = f"in {self.habitats[self.habitat[site]]}"
        return f"{habitat} at {describe_point(self.in_expressions(self.points[site]))}" if self.dimension else habitat

    @cached_property
    def _members(self) -> list[np.ndarray]:
        order = np.argsort(self.habitat, kind="stable")
        return np.split(order, np.searchsorted(self.habitat[order], np.arange(1, len(self.habitats))))


def _in_expressions(points: np.ndarray, georeference: Georeference | None) -> np.ndarray:
    if georeference is None or georeference.crs == georeference.grid_crs:
        return points
    from ecotone.meshing.maps.coordinates import in_expressions

    return in_expressions(points, georeference)


def sampled(name: str, source: Raster, points: np.ndarray, georeference: Georeference | None) -> np.ndarray:
    """The values of a parameter that is a raster."""
    from ecotone.meshing.maps.sampling import sample_raster

    place = ("parameters", name, "raster")
    values = sample_raster(source, points, georeference, place)
    if np.isnan(values).any():
        gap = describe_point(_in_expressions(points[np.isnan(values)][0], georeference))
        raise InputError.at(
            place,
            f"{source.raster.name} has no value at {gap}, inside the landscape. A mark such as -9999 counts as none. "
            "Fill its gaps, or cut the landscape down with `window`.",
        )
    return values


def unresolved_peak(centre: tuple[float, ...], breadth: float) -> str:
    return (
        f"the mesh does not resolve a coefficient's peak at {describe_point(np.array(centre))}, "
        f"which is only {breadth:.2g} wide (make it a habitat of its own)"
    )


def describe_point(point: np.ndarray) -> str:
    return ", ".join(f"{axis} = {value:.8g}" for axis, value in zip("xy", point, strict=False))


def wrapped(points: np.ndarray, period: tuple[float, ...] | None) -> np.ndarray:
    """Into the tile, if there is one. It takes twice, since just under 0 is first rounded up to the period itself."""
    return points % period % period if period else points
