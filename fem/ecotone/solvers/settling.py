"""The steady state that a state leads to: follow the dynamics, and let Newton's method finish.

Newton's method alone would find zero, a saddle or a negative root, and long implicit steps can leave the basin.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ecotone.errors import ComputationError
from ecotone.parallel import largest, summed, total
from ecotone.solvers.eigen import rightmost
from ecotone.solvers.linear import Diverged, Settings
from ecotone.solvers.matrix_free import shifted_solver
from ecotone.solvers.newton import newton
from ecotone.solvers.stepping import Stepper
from ecotone.solvers.system import System

_STEP_TOLERANCE = 1e-4
_LEAST_STEP_TOLERANCE = 1e-12  # below this, rounding outweighs the steps' error
_NEAR = 0.02
_MOST_STEPS = 60_000


@dataclass(frozen=True)
class Settled:
    """A steady state and its rightmost eigenvalue. If the dynamics cycle, it is the state that they go round.

    scale: the largest that each block has been on the way.
    neutral: it may lie on a line of steady states, along which Newton's method would wander.
    path_error: if so, how far along that line the time steps may have led it astray, relative to its size.
    """

    state: np.ndarray
    eigenvalue: complex
    scale: np.ndarray
    stable: bool
    cycles: bool = False
    neutral: bool = False
    path_error: float = 0.0


def stability(
    system: System, state: np.ndarray, settings: Settings, count: int = 2
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The rightmost eigenvalues at a state, and their eigenvectors."""
    count = count if len(system.blocks) > 1 else max(1, count - 1)
    return rightmost(system.jacobian(state), system.reaction_rates(state), count, settings)


def attracts(system: System, state: np.ndarray, pace: float, settings: Settings) -> bool:
    """Whether a steady state of one block is stable, for the price of one solve.

    It is stable exactly when a small, even inflow would lower the state nowhere.
    """
    solver = shifted_solver(system.jacobian(state), settings)
    solver.prepare(1e-9 * pace)
    try:
        return largest(system.comm, -solver.solve(system.mass)) * pace < 1e-2
    except Diverged:
        return False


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
    """`pace` is a typical rate of the dynamics. Collective.

    A state that is not isolated, such as the end of an epidemic, depends on the path to it, which is then followed
    ever more closely until that no longer matters.
    """
    found, tolerance = _follow(system, start, pace, settings, _STEP_TOLERANCE), _STEP_TOLERANCE
    while found.neutral and tolerance > _LEAST_STEP_TOLERANCE:
        tolerance = max(min(tolerance / 30, settings.tolerance / 30), _LEAST_STEP_TOLERANCE)
        rough, found = found, _follow(system, start, pace, settings, tolerance)
        sizes = np.maximum(system.peaks(found.state), system.peaks(rough.state)).clip(1e-300)
        # The error falls at least tenfold, so a third of the change is ample.
        found = replace(found, path_error=float((system.peaks(found.state - rough.state) / sizes).max()) / 3)
        if found.path_error < settings.tolerance / 3:
            break
    return found


def _follow(system: System, start: np.ndarray, pace: float, settings: Settings, tolerance: float) -> Settled:
    scale = np.maximum(system.peaks(start), 1e-300)
    stepper = Stepper(system, settings, tolerance=tolerance, span=1e12 / pace)
    stepper.start(start)
    horizon, nudged, course, centre = 12 / pace, 0, _Course(system, stepper), None
    while stepper.steps < _MOST_STEPS and horizon < 1e13 / pace:
        earlier = stepper.state.copy()
        course.follow(horizon)
        state = stepper.state.copy()
        scale, horizon = np.maximum(scale, system.peaks(state)), 2 * stepper.time
        swinging = course.turns >= 4 or course.recoveries >= 2
        root = non_negative(system, newton(system, course.mean if swinging else state, scale, settings), scale)
        distance = np.inf if root is None else (system.peaks(root - state) / scale).max()
        if course.surrounds(root):
            centre = root
        elif swinging and not course.surrounds(centre):
            # From the mean of a wide cycle Newton's method may find a state with a species missing.
            roots = (non_negative(system, newton(system, guess, scale, settings), scale) for guess in course.samples)
            centre = next(filter(course.surrounds, roots), None)
        if centre is not None and (course.repeats() or course.recoveries >= 3):
            value = stability(system, centre, settings)[0][0]
            if value.real > 0 or (course.repeats() and course.turns >= 24):
                return Settled(centre, value, scale, stable=bool(value.real < 0), cycles=True)
        # Rounding moves a state along a line of steady states for as long as it is stepped.
        moved = (system.peaks(state - earlier) / scale).max()
        stationary = moved < np.clip(1e-11 * pace * stepper.time, 1e-8, _STEP_TOLERANCE)
        # What still halves when all is at rest is the last of a block that dies out.
        lasting = system.peaks(state) > 0.5 * system.peaks(earlier)
        truest = (earlier if moved < 1e-8 else state) * system.per_unknown(lasting)
        if distance > 1e-4 and stationary:
            # On a line of steady states, as when mass is conserved, Newton's method is singular and wanders.
            root, distance = non_negative(system, truest, scale), 0.0
        if root is None or (distance > _NEAR and not course.dies_down()):
            continue
        values, vectors = stability(system, root, settings)
        neutral = abs(values[0]) <= 1e-9 * pace
        if neutral and distance > 1e-10:
            # Among neighbouring steady states, only the dynamics know which one the start leads to.
            if not stationary:
                continue
            root = truest * system.per_unknown(system.peaks(root) > 0)
        if values[0].real <= 1e-9 * pace:
            return Settled(root, values[0], scale, stable=True, neutral=neutral)
        if distance < 1e-3 and values[0].real > 0:
            # Symmetry, or a slow start, holds the dynamics at a saddle. Any disturbance would not.
            if nudged == 8:
                return Settled(root, values[0], scale, stable=False)
            push = vectors[0].real / (system.peaks(vectors[0].real) / scale).max()
            # A slow start goes on in the direction that it has taken.
            weights = system.mass / system.per_unknown(np.maximum(scale, 1e-100)) ** 2
            push *= -1 if total(system.comm, push * weights * (state - root)) < 0 else 1
            absent = system.per_unknown(system.peaks(root) == 0)
            stepper.start(np.maximum(np.where(absent, state + 5e-3 * abs(push), root + 5e-3 * push), 0), stepper.time)
            nudged += 1
            horizon = max(horizon, stepper.time + 3 / values[0].real)
    raise ComputationError(
        f"The densities of {', '.join(system.names)} had reached no steady state and no regular cycle by "
        f"t = {stepper.time:.4g}. They may be chaotic, or grow without limit: look at a `simulate` study."
    )


class _Course:
    """What the totals of the blocks have done, over stretches of time that each double the last.

    mean, turns: the mean state in the last stretch, and how often the busiest total crossed its mean there.
    recoveries: how often a total has come back from near extinction. Such cycles may never become regular.
    swinging: the blocks whose totals rise and fall. samples: some of the latest states.
    """

    def __init__(self, system: System, stepper: Stepper) -> None:
        self.system, self.stepper = system, stepper
        self.totals = np.zeros((0, len(system.blocks)))
        self.swings = [np.inf] * 2
        self.samples: deque[np.ndarray] = deque(maxlen=16)

    def follow(self, horizon: float) -> None:
        system, stepper = self.system, self.stepper
        begin, summed_states = stepper.time, np.zeros(len(system.mass))
        totals: list[list[float]] = []
        while stepper.time < horizon and stepper.steps < _MOST_STEPS:
            before = stepper.time
            stepper.step(4 * horizon)
            if len(totals) % 7 == 0:
                self.samples.append(stepper.state.copy())
            summed_states += (stepper.time - before) * stepper.state
            totals.append([system.mass[block] @ stepper.state[block] for block in system.blocks])
        series = summed(system.comm, np.array(totals))
        self.mean, self.totals = summed_states / (stepper.time - begin), np.concatenate([self.totals, series])
        ranges = np.ptp(series, axis=0) / np.maximum(series.max(axis=0), 1e-300)
        above = series > series.mean(axis=0)
        turns = (above[1:] != above[:-1]).sum(axis=0) * (ranges > 1e-4)
        recoveries = np.array([_recoveries(column) for column in self.totals.T])
        busiest = int(np.argmax(np.where(turns >= 4, ranges, 0)))
        self.turns, self.recoveries = int(turns[busiest]), int(recoveries.max())
        self.swinging = (turns >= 2) | (recoveries >= 2)
        self.swings.append(float(ranges[busiest]) if self.turns >= 4 else np.inf)

    def surrounds(self, root: np.ndarray | None) -> bool:
        """Whether the root could be the one that the swings go round."""
        return root is not None and bool(self.swinging.any() and (self.system.peaks(root)[self.swinging] > 0).all())

    def repeats(self) -> bool:
        return self.turns >= 6 and 0.95 < self.swings[-1] / self.swings[-2] < 1.05

    def dies_down(self) -> bool:
        return self.swings[-1] < 0.7 * self.swings[-2] < 0.49 * self.swings[-3] < np.inf


def _recoveries(totals: np.ndarray) -> int:
    share = totals / np.maximum(np.maximum.accumulate(totals), 1e-300)
    high = share[(share < 1e-6) | (share > 1e-2)] > 1e-2
    return int((high[1:] & ~high[:-1]).sum())
