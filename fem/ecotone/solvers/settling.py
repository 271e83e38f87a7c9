"""The steady state that a state leads to: follow the dynamics, and let Newton's method finish.

Newton's method alone would find zero, a saddle or a negative root, and long implicit steps can leave the basin.
"""

from dataclasses import dataclass

import numpy as np

from ecotone.errors import ComputationError
from ecotone.parallel import largest, summed
from ecotone.solvers.eigen import rightmost
from ecotone.solvers.linear import Settings
from ecotone.solvers.newton import newton
from ecotone.solvers.stepping import Stepper
from ecotone.solvers.system import System

_STEP_TOLERANCE = 1e-4
_NEAR = 0.02
_MOST_STEPS = 60_000


@dataclass(frozen=True)
class Settled:
    """A steady state and its rightmost eigenvalue. If the dynamics cycle, it is the state that they go round.

    scale: the largest that each block has been on the way.
    """

    state: np.ndarray
    eigenvalue: complex
    scale: np.ndarray
    stable: bool
    cycles: bool = False


def stability(
    system: System, state: np.ndarray, settings: Settings, count: int = 2
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The rightmost eigenvalues at a state, and their eigenvectors."""
    count = count if len(system.blocks) > 1 else max(1, count - 1)
    return rightmost(system.jacobian(state), system.reaction_rates(state), count, settings)


def non_negative(system: System, root: np.ndarray | None, scale: np.ndarray) -> np.ndarray | None:
    """The root, with blocks that have died out set to exactly zero; None if it is truly negative."""
    if root is None:
        return None
    peaks = system.peaks(root)
    alive = peaks > 1e-9 * scale
    if (alive & (system.peaks(np.minimum(root, 0)) > 0.02 * peaks)).any():
        return None
    return root * system.per_unknown(alive)


def settle(system: System, start: np.ndarray, pace: float, settings: Settings) -> Settled:
    """`pace` is a typical rate of the dynamics. Collective."""
    scale = np.maximum(system.peaks(start), 1e-300)
    stepper = Stepper(system, settings, tolerance=_STEP_TOLERANCE, span=1e12 / pace)
    stepper.start(start)
    horizon, nudged, swings = 12 / pace, 0, [np.inf]
    while stepper.steps < _MOST_STEPS and horizon < 1e13 / pace:
        mean, turns, swing = _follow(system, stepper, horizon)
        state = stepper.state.copy()
        scale = np.maximum(scale, system.peaks(state))
        oscillating = turns >= 4 and swing > 1e-4
        swings.append(swing if oscillating else np.inf)
        horizon = 2 * stepper.time
        root = non_negative(system, newton(system, mean if oscillating else state, scale, settings), scale)
        distance = np.inf if root is None else (system.peaks(root - state) / scale).max()
        if distance > 1e-4 and _stationary(system, state, scale, stepper.time):
            # On a line of steady states, as when mass is conserved, Newton's method is singular and wanders.
            root, distance = state, 0.0
        if root is None or (distance > _NEAR and not oscillating):
            continue
        values, vectors = stability(system, root, settings)
        if values[0].real <= 1e-9 * pace:
            dying_down = len(swings) > 3 and swings[-1] < 0.7 * swings[-2] < 0.49 * swings[-3] < np.inf
            if distance <= _NEAR or dying_down:
                return Settled(root, values[0], scale, stable=True)
        if oscillating and turns >= (6 if values[0].real > 0 else 24) and 0.95 < swings[-1] / swings[-2] < 1.05:
            return Settled(root, values[0], scale, stable=bool(values[0].real < 0), cycles=True)
        if distance < 1e-3 and values[0].real > 0:
            # Symmetry, or a slow start, holds the dynamics at a saddle. Any disturbance would not.
            if nudged == 8:
                return Settled(root, values[0], scale, stable=False)
            push = vectors[0].real / (system.peaks(vectors[0].real) / scale).max()
            absent = system.per_unknown(system.peaks(root) == 0)
            stepper.start(np.maximum(np.where(absent, state + 5e-3 * abs(push), root + 5e-3 * push), 0), stepper.time)
            nudged += 1
            horizon = max(horizon, stepper.time + 3 / values[0].real)
    raise ComputationError(
        f"The densities of {', '.join(system.names)} had reached no steady state and no regular cycle by "
        f"t = {stepper.time:.4g}. They may be chaotic, or grow without limit: look at a `simulate` study."
    )


def _follow(system: System, stepper: Stepper, horizon: float) -> tuple[np.ndarray, int, float]:
    """Step to the horizon. Returns the mean state, and the turning points and relative range of the busiest total."""
    begin, mean, totals = stepper.time, np.zeros(len(system.mass)), []
    while stepper.time < horizon and stepper.steps < _MOST_STEPS:
        before = stepper.time
        stepper.step(8 * horizon)
        mean += (stepper.time - before) * stepper.state
        totals.append([system.mass[block] @ stepper.state[block] for block in system.blocks])
    series = summed(system.comm, np.array(totals))
    ranges = np.ptp(series, axis=0) / np.maximum(series.max(axis=0), 1e-300)
    above = series > series.mean(axis=0)
    turns = (above[1:] != above[:-1]).sum(axis=0) * (ranges > 1e-4)
    busiest = int(np.argmax(np.where(turns >= 4, ranges, 0)))
    return mean / (stepper.time - begin), int(turns[busiest]), float(ranges[busiest])


def _stationary(system: System, state: np.ndarray, scale: np.ndarray, time: float) -> bool:
    drift = abs(system.rate(state) / system.mass) / system.per_unknown(scale)
    return largest(system.comm, drift) * time < 1e-8
