"""The one form in which matrices pass from the discretisation to the solvers."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ecotone.parallel import Comm


@dataclass(frozen=True, eq=False)
class Interpolation:
    """From a coarse level with `size` unknowns, of which this rank owns `owned`. Entries are as in `Operator`."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    owned: int
    size: int


@dataclass(frozen=True, eq=False)
class Held:
    """The term -rate sources' (weights M w), which pulls conserved totals back, and so moves their eigenvalue to -rate.

    The rows of `weights` give zero on A from the left, and the identity on those of `sources`.
    """

    weights: np.ndarray
    sources: np.ndarray
    rate: float


@dataclass(frozen=True, eq=False)
class Operator:
    """The right-hand side A of M dw/dt = A w, distributed by rows, with M diagonal.

    mass: the diagonal of M in this rank's rows.
    rows, columns, values: this rank's contributions to A, by global index. Repeated entries add up.
    blocks: the parts of this rank's rows, one for each coupled field.
    dimension: that of the space behind the matrix, which decides how much a factorisation fills in.
    delicate: strong drift makes its eigenvalues ill-conditioned, or a stage that stays put makes them pile up.
    held: if A conserves some totals, what makes it regular.
    coarsening: makes the interpolation from a coarse level for multigrid, if one is known. Collective.
    """

    comm: Comm
    mass: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    size: int
    dimension: int
    symmetric: bool = False
    dissected: bool = field(default=False, kw_only=True)  # the unknowns' own order suits a factorisation
    delicate: bool = field(default=False, kw_only=True)
    held: Held | None = field(default=None, kw_only=True)
    blocks: tuple[slice, ...] = field(default=(slice(None),))
    coarsening: Callable[[], Interpolation] | None = None

    @property
    def magnitude(self) -> float:
        """The largest entry on this rank."""
        return float(abs(self.values).max(initial=0))

    def dense(self) -> np.ndarray:
        """The whole matrix, on one rank."""
        flat = np.bincount(self.rows * self.size + self.columns, self.values, minlength=self.size**2)
        held = self.held.rate * self.held.sources.T @ (self.held.weights * self.mass) if self.held else 0.0
        return flat.reshape(self.size, self.size) - held
