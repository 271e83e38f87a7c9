"""Derivatives by a parameter, of anything that is computed from a discrete model's mass, movement and reactions."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.scales.steps import coefficients_of, comparisons
from ecotone.errors import ComputationError, InputError
from ecotone.model.expressions.tangents import STEP, slope_of
from ecotone.model.model import Model
from ecotone.solvers.differences import smooth_slope, telling_size


def stepped(discrete: Discretisation, parameter: str) -> Discretisation:
    """The same unknowns, with a complex step in a parameter such as `m` or `r.poor`. Collective.

    `slope_of` a system's `mass` or `rate`, a population's `moved` or a `LifeCycle`'s `gain` is then its derivative,
    or NaN if there may be none. A state that has a complex step adds its own part, by the chain rule.
    """
    if discrete.model.kernels:
        raise InputError("A kernel takes no complex step.")
    return discrete.with_complex_step(discrete.model.shifted(parameter, STEP * 1j))


@dataclass(frozen=True)
class Differentiated:
    """A number that `function` computes from a discrete model, and its derivatives by parameters. Collective.

    discrete: that of `model`, or of its reduction. discretise: makes the same for other values, on the same mesh.
    habitats: the model's. scale: what the number is small or large beside.
    """

    function: Callable[[Discretisation], complex]
    model: Model
    discrete: Discretisation
    discretise: Callable[[Model], Discretisation]
    habitats: tuple[str, ...]
    scale: float

    def by(self, parameter: str, size: float) -> tuple[float, float]:
        """The derivative, and the parameter's `size`, which is found if it is given as 0.

        Raises InputError, with the reason, if there is no derivative.
        """

        def changed(change: float) -> float:
            varied = self.model.shifted(parameter, change)
            if self._steps(varied) != self._steps(self.model):
                raise InputError("It moves a step in a coefficient, which the mesh cannot follow.")
            return self.function(self.discretise(varied)).real

        if np.isfinite(slope := self.exactly_by(parameter)):
            return slope, size or telling_size(changed, self._centre, self.scale)
        return smooth_slope(changed, self._centre, size, self.scale)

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
