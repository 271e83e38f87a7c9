"""What a kernel adds to the derivative of a reaction or a pulse: one place's effect on others far away."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ecotone.parallel import anywhere, largest

if TYPE_CHECKING:
    from ecotone.discretize.kernels.convolution import Convolution


@dataclass(frozen=True, eq=False)
class Far:
    """A change v in the density of the `cause` changes the rate of the `gainer` by outer k(inner v). Collective.

    lumped: the total effect of one more individual at each site. A `Kinetics`' slopes hold that, as if it were all felt
    on the spot, so that bounds and signs can be read from them. An exact derivative adds the `excess`.
    """

    gainer: str
    cause: str
    outer: Any
    inner: Any
    convolution: "Convolution"
    lumped: np.ndarray

    def excess(self, change: np.ndarray) -> np.ndarray:
        return self.outer * self.convolution(self.inner * change) - self.lumped * change

    def excess_back(self, worth: np.ndarray) -> np.ndarray:
        """The adjoint, from the worth of one of the gainer to that of one of the cause."""
        return self.inner * self.convolution.back(self.outer * worth) - self.lumped * worth

    def tilted(self, decay: np.ndarray | None) -> Self:
        return self if decay is None else replace(self, convolution=self.convolution.tilted(decay))

    def scaled(self, factor: Any) -> Self:
        """With the gainer's rate times a factor at the sites."""
        return replace(self, outer=self.outer * factor, lumped=self.lumped * factor)

    @cached_property
    def harms(self) -> bool:
        """Whether more of the cause anywhere may lower the rate elsewhere."""
        signs = [anywhere(self._comm, np.any(sign * each > 0)) for each in (self.outer, self.inner) for sign in (1, -1)]
        return (signs[0] and signs[3]) or (signs[1] and signs[2])

    @property
    def size(self) -> float:
        """A bound on its effect."""
        return largest(self._comm, abs(self.outer)) * largest(self._comm, abs(self.inner)) * self.convolution.total

    @property
    def _comm(self) -> Any:
        return self.convolution.lattice.sites.comm


def unlumped_gain(far: Iterable[Far]) -> float:
    """A bound on the growth that the lumped slopes hide: a short wave may feel harm from afar as help."""
    return sum(2 * each.size for each in far if each.harms)


@dataclass(frozen=True, eq=False)
class FarMap:
    """A `Far` as a `LinearMap` from one population's unknowns to another's loads.

    Help from afar is all in here, so the operator's own part must do without `helped`. That part, which is what
    preconditioners see, is then as far from singular as can be.
    """

    far: Far
    gainer: Any
    cause: Any

    @cached_property
    def helped(self) -> np.ndarray:
        return self.far.lumped.clip(0)

    @cached_property
    def _rest(self) -> Far:
        return replace(self.far, lumped=self.far.lumped - self.helped)

    @property
    def harms(self) -> bool:
        return self.far.harms

    def tilted(self, decay: np.ndarray) -> "FarMap":
        return replace(self, far=self.far.tilted(decay))

    def __call__(self, state: np.ndarray) -> np.ndarray:
        change = _by_rows(self.cause.density, state)
        return _by_rows(self.gainer.load, self._rest.excess(change))

    def transposed(self, state: np.ndarray) -> np.ndarray:
        worth = _by_rows(self.gainer.density, state) / self.gainer.factor
        return _by_rows(self.cause.load, self._rest.excess_back(worth) * self.cause.factor)


def _by_rows(function: Any, values: np.ndarray) -> np.ndarray:
    return function(values) if values.ndim == 1 else np.array([function(row) for row in values])
