"""What the solvers need of a system M dw/dt = -K w + F(w, t). Every method is collective."""

from typing import Protocol

import numpy as np

from ecotone.errors import ComputationError
from ecotone.parallel import Comm
from ecotone.solvers.operators.operator import Operator


class System(Protocol):
    """A state is this rank's unknowns, in `blocks`. K joins no two blocks, and M is the diagonal `mass`."""

    comm: Comm
    names: tuple[str, ...]
    blocks: tuple[slice, ...]
    mass: np.ndarray
    size: int
    autonomous: bool
    solves_exactly: bool  # or else by iterations that stop early, and cost as much each time
    quasilinear: bool  # some movement depends on the state or the time, and is part of `rate` alone
    may_freeze: bool  # whether time steps should hold that movement as it is at a predicted state

    def frozen(self, state: np.ndarray, time: float) -> "System":
        """If it `may_freeze`, the system with all its movement in K, as that is at this state and time."""

    def movement(self, block: int) -> Operator:
        """-K for one block."""

    def moves_like(self, block: int) -> int:
        """The first block with the same M and K."""

    def reaction(
        self, state: np.ndarray, time: float = 0.0, *, clip: bool = False, out: np.ndarray | None = None
    ) -> np.ndarray:
        """F; with `clip`, at the non-negative part of the state."""

    def rate(self, state: np.ndarray, time: float = 0.0, *, clip: bool = False) -> np.ndarray:
        """-K w + F."""

    def restoring(self, state: np.ndarray, time: float) -> np.ndarray:
        """The decay of negative unknowns, which `clip` leaves out."""

    def jacobian(self, state: np.ndarray, time: float = 0.0, *, clip: bool = False) -> Operator:
        """The derivative of the rate, always with the same rows and columns."""

    def reaction_rates(self, state: np.ndarray, time: float = 0.0) -> tuple[float, float]:
        """Bounds on the magnitude and on the real part of the eigenvalues of dF/dw over M."""

    def gain(self, state: np.ndarray) -> float:
        """A bound on the per-capita growth that comes from anything else than F."""

    def peaks(self, state: np.ndarray) -> np.ndarray:
        """The largest magnitude in each block."""

    def per_unknown(self, by_species: np.ndarray) -> np.ndarray:
        """One value for each block, repeated over its unknowns."""

    def require_sound(self, state: np.ndarray, time: float) -> None:
        """Raise ComputationError if quasilinear movement has lost its meaning at this state."""

    def failure(self, state: np.ndarray, time: float, start: np.ndarray) -> ComputationError:
        """The error to raise when stepping cannot go on."""
