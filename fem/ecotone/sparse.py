"""The one form in which matrices pass from the discretisation to the solvers."""

from dataclasses import dataclass, field

import numpy as np

from ecotone.parallel import Comm


@dataclass(frozen=True, eq=False)
class Operator:
    """The right-hand side A of M dw/dt = A w, distributed by rows, with M diagonal.

    mass: the diagonal of M in this rank's rows.
    rows, columns, values: this rank's contributions to A, by global index. Repeated entries add up.
    blocks: the parts of this rank's rows, one for each coupled field.
    dimension: that of the space behind the matrix, which decides how much a factorisation fills in.
    """

    comm: Comm
    mass: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    size: int
    dimension: int
    symmetric: bool = False
    blocks: tuple[slice, ...] = field(default=(slice(None),))

    def dense(self) -> np.ndarray:
        """The whole matrix, on one rank."""
        flat = np.bincount(self.rows * self.size + self.columns, self.values, minlength=self.size**2)
        return flat.reshape(self.size, self.size).astype(float)
