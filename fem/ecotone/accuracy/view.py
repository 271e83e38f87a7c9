"""The discrete model that a study works on, which speaks in the full model's terms even if it is reduced."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.functional import Functional, Refusal, Where
from ecotone.reductions.reduced import Reduced
from ecotone.results.fields import Fields
from ecotone.trees import Tree


@dataclass(frozen=True, eq=False)
class View:
    """Its methods are those of a `Discretisation`."""

    discrete: Discretisation
    reduced: Reduced | None = None
    full_strain: float = 1.0  # of the mesh that a reduction was computed on

    def amounts(self, densities: Mapping[str, np.ndarray]) -> Tree:
        shape = self.discrete.sites.weights.shape
        densities = {name: np.broadcast_to(values, shape) for name, values in densities.items()}
        return self.reduced.amounts(self.discrete, densities) if self.reduced else self.discrete.amounts(densities)

    def functional(self, places: Sequence[Where], refusal: Refusal) -> Functional:
        if self.reduced:
            return self.reduced.functional(self.discrete, places, refusal)
        return self.discrete.functional(places, refusal)

    def throughout(self, name: str, window: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        if self.reduced and self.reduced.throughout:
            return self.reduced.throughout(self.discrete, name, window)
        return self.discrete.throughout(name, window)

    def fields(
        self,
        key: str,
        quantity: str,
        values: Mapping[str, Any],
        frame_name: str | None = None,
        frames: Iterable[float] = (0.0,),
    ) -> dict[str, Fields]:
        """Under a key; nothing on a network."""
        found = self.discrete.fields(
            f"{quantity} (homogenized)" if self.reduced else quantity, values, frame_name, frames
        )
        return {key: found} if found else {}
