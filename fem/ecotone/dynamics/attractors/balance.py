"""Checks a state against the model as written, whatever solved for it."""

import numpy as np

from ecotone.discretize.conservation import block_sums
from ecotone.discretize.system import System
from ecotone.errors import Unresolved
from ecotone.parallel import summed

_IMBALANCE = 1e-3  # of the turnover: far above what a solver leaves, and far below what a wrong equation does
_FAINT = 1e-6  # of a species' size in a typical time: below it, a change is that of interpolating or of rounding


def require_steady(system: System, state: np.ndarray, sizes: np.ndarray, rate_scale: float) -> None:
    """At rest, each species' total gains what it loses. Raises Unresolved. Collective.

    The net change is judged by the turnover ∫ Σ_j |u_j ∂f_i/∂u_j|, which no choice of units alters.
    sizes: by species, a typical size of its unknowns.
    """
    densities, weights = system.densities(state), system.sites.weights
    turnover = np.zeros(len(system.names))
    for (name, other), slope in zip(system.couplings, system.kinetics(system.couplings, densities), strict=True):
        with np.errstate(invalid="ignore"):
            turnover[system.names.index(name)] += weights @ np.nan_to_num(abs(slope * densities[other]))
    # Uneven signs show the size of the terms that movement adds up, and so of their rounding.
    uneven = state * (-1) ** np.arange(len(state))
    moved = np.array(
        [abs(each.moved(uneven[block])).sum() for each, block in zip(system.populations, system.blocks, strict=True)]
    )
    turnover, moved = summed(system.comm, np.array([turnover, moved]))
    allowed = _IMBALANCE * turnover + 1e-12 * moved + _FAINT * rate_scale * sizes * block_sums(system, system.mass)
    for name, change, most in zip(system.names, block_sums(system, system.rate(state)), allowed, strict=True):
        if abs(change) > most:
            raise Unresolved(f"the state that was found is not steady: the total of {name} changes at {change:.3g}")
