"""Derivatives by a parameter, of anything that is computed from a discrete model's mass, movement and reactions."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecotone.discretize.differences import difference_quotient, telling_size
from ecotone.discretize.discrete import Discrete
from ecotone.discretize.elements.space import Space
from ecotone.discretize.network import network_sites
from ecotone.discretize.scales.steps import coefficients_of, comparisons
from ecotone.discretize.sites import Sites
from ecotone.errors import ComputationError, InputError
from ecotone.meshing import build
from ecotone.model.expressions.tangents import STEP, slope_of
from ecotone.model.model import Model
from ecotone.parallel import on_root

# The relative change of a length over which the mesh's velocity is taken, where rounding and curvature cost alike.
_STRETCH = 1e-5
_LEAST_LENGTH = 1e-3  # of the landscape's extent, for a coordinate that happens to be near zero


def stepped(discrete: Discrete, parameter: str, anchor: Model | None = None) -> Discrete:
    """The same unknowns, with a complex step in a parameter such as `m` or `r.poor`. Collective.

    `slope_of` a system's `mass` or `rate`, a population's `moved` or a `LifeCycle`'s `gain` is then its derivative,
    or NaN if there may be none. A state that has a complex step adds its own part, by the chain rule.

    anchor: the model that the mesh was made for, if it is another.
    """
    model = discrete.model.shifted(parameter, STEP * 1j)
    sites = network_sites(model) if model.landscape.well_mixed else _moving(discrete, model, anchor or discrete.model)
    return Discrete(model, sites, discrete.scales, discrete.rate_scale)


def _moving(discrete: Discrete, model: Model, anchor: Model) -> Sites:
    """The sites, with the mesh's velocity as their complex step.

    Outlines are found by intersections and roots, so that velocity is a central difference of the mesh's points.
    """
    landscape, number, space = model.landscape, model.scope.number, discrete.sites
    lengths = [length for text in landscape.expressions if (length := number(text)).imag]
    if not lengths:
        return space
    if not isinstance(space, Space) or discrete.scales.stepped or model.uses_rasters:
        raise InputError("It moves the mesh across a step in a coefficient.")
    if space.coarse_mesh.channels:
        raise InputError("A reach takes no complex step.")
    coarse_mesh, least = space.coarse_mesh, _LEAST_LENGTH * np.ptp(space.coarse_mesh.points, axis=0).min()
    change = _STRETCH * min(max(abs(length.real), least) / abs(slope_of(length)) for length in lengths)

    def points(shift: float) -> np.ndarray:
        other = landscape.evaluated(lambda text: number(text).real + shift * slope_of(number(text)))
        return build.deformed(space.layout.coarse_mesh, anchor.geometry, other)

    velocity = on_root(space.comm, lambda: (points(change) - points(-change)) / (2 * change))
    return Space(space.layout, coarse_mesh.moved(coarse_mesh.points + STEP * 1j * velocity, coarse_mesh.period))


@dataclass(frozen=True)
class Differentiated:
    """A number that `function` computes from a discrete model, and its derivatives by parameters. Collective.

    discrete: that of `model`, or of its reduction. discretise: makes the same for other values, on the same mesh.
    habitats: the model's. scale: what the number is small or large beside.
    """

    function: Callable[[Discrete], complex]
    model: Model
    discrete: Discrete
    discretise: Callable[[Model], Discrete]
    habitats: tuple[str, ...]
    scale: float

    def by(self, parameter: str, size: float) -> tuple[float, float]:
        """The derivative, and the parameter's `size`, which is found if it is given as 0.

        Raises InputError, with the reason, if there is no derivative.
        """

        def nudged(change: float) -> float:
            varied = self.model.shifted(parameter, change)
            if self._steps(varied) != self._steps(self.model):
                raise InputError("It moves a step in a coefficient, which the mesh cannot follow.")
            return self.function(self.discretise(varied)).real

        if np.isfinite(slope := self.exactly_by(parameter)):
            return slope, size or telling_size(nudged, self._centre, self.scale)
        return difference_quotient(nudged, self._centre, size, self.scale)

    def exactly_by(self, parameter: str) -> float:
        """NaN where a complex step cannot tell: at kinks and steps, and through a reduction."""
        if self.discrete.model is self.model:
            with suppress(InputError, ComputationError):
                value = self.function(stepped(self.discrete, parameter))
                return float(slope_of(value)) if np.isfinite(value) else np.nan
        return np.nan

    @cached_property
    def _centre(self) -> float:
        return self.function(self.discrete).real

    def _steps(self, model: Model) -> object:
        return comparisons(model, self.habitats, coefficients_of(model))
