"""Parts of an operator that are known only by their action, as when they join places that are far apart."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np


class LinearMap(Protocol):
    """Collective."""

    def __call__(self, vector: np.ndarray, /) -> np.ndarray: ...

    def transposed(self, vector: np.ndarray, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Remote:
    """The part of A in some rows and columns: the map of the columns' values times a `factor`."""

    rows: slice
    columns: slice
    map: LinearMap
    factor: np.ndarray | float = 1.0
    is_transposed: bool = False

    @property
    def transpose(self) -> "Remote":
        return replace(self, is_transposed=not self.is_transposed)

    @property
    def harms(self) -> bool:
        """Whether it is known to have negative entries."""
        return getattr(self.map, "harms", False)

    def subtract_from(self, out: np.ndarray, vector: np.ndarray) -> None:
        """Its product with a whole vector, or with rows of them if the map takes those."""
        if self.is_transposed:
            out[..., self.columns] -= self.factor * self.map.transposed(vector[..., self.rows])
        else:
            out[..., self.rows] -= self.map(self.factor * vector[..., self.columns])
