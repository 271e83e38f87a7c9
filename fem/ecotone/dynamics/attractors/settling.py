"""The steady state that a state leads to: follow the dynamics, and let Newton's method finish.

Newton's method alone would find zero, a saddle or a negative root, and long implicit steps can leave the basin.
"""

from collections import deque
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ecotone.errors import ComputationError
from ecotone.parallel import largest, summed, total
from ecotone.solvers.eigen.krylov import Eigenpairs
from ecotone.solvers.eigen.spectrum import rightmost
from ecotone.solvers.linear.solver import Diverged
from ecotone.solvers.linear.stencil import solve_accuracy
from ecotone.solvers.nonlinear.newton import leap_from, steady_state
from ecotone.solvers.nonlinear.pseudo_time import creep
from ecotone.solvers.settings import Settings
from ecotone.solvers.system import System
from ecotone.solvers.time.stepper import Stepper

# Times are in units of 1 / rate_scale, and sizes are relative to the largest that a block has been.
NEUTRAL = 1e-9  # of the rate_scale: a smaller rate is zero to the eigenvalue solver
_SOLVES_NOISE = 3  # times the accuracy of inexact solves: the same, for several species on a stencil
EXTINCT = 1e-9  # a smaller block is what Newton's method leaves of zero
_STEP_TOLERANCE = 1e-4  # the steps need only stay in the right basin; smaller swings and distances may be their error
_LEAST_STEP_TOLERANCE = 1e-12  # below this, rounding outweighs the steps' error
_TIGHTENING = 30  # of the step tolerance between two tries, which cuts the path's error at least tenfold
_FIRST_HORIZON = 12  # time for a small release to grow to its full size
_SPAN, _LAST_HORIZON = 1e12, 1e13  # far beyond the time that any rate above NEUTRAL needs
_MOST_STEPS = 60_000  # hundreds of cycles: what has not repeated by then is taken for chaos
_FORESIGHT = 4  # stiffness is judged as if the run went on for two more doublings
_NEAR = 0.02  # a root this close to the state is taken for the one that it approaches
_FIRST_LEAP, _NEWTON_REACH = 4, 0.2
_MOST_UNDERSHOOT = 0.02  # a coarse mesh may dip this far below zero; a root that dips further is spurious
_MOST_DIP = 1e-2  # in `attracts`: allows for undershoot, where an unstable mode gives about 1 or more
_AT_REST, _DRIFT = 1e-8, 1e-11  # the movement that rounding alone explains: at least, and in unit time
_SAME_STATE = 1e-10  # a root this close has not wandered from the state

_HELD = 1e-3  # a state this close to a saddle is held there
_PUSH = 5e-3  # clear of _HELD, but within _NEAR, where the unstable mode still shows the way
_ESCAPE = 3  # e-foldings of that mode, which carry a push beyond _NEAR
_MOST_PUSHES = 8  # enough for a chain of saddles; after that the state is reported as unstable

# A total turns (crosses its mean) twice in a period. Two periods show a swing, and three measure it.
_SWINGING_TURNS, _REPEATING_TURNS = 4, 6
_LASTING_TURNS = 24  # round a stable root, a cycle must last a dozen periods to be told from slow damping
_SAME_SWING = (0.95, 1.05)  # bounds on the ratio of successive swings, which the steps sample only roughly
_DAMPED, _DAMPED_TWICE = 0.7, 0.49  # swings that shrink so, twice running, are dying, well clear of _SAME_SWING
_CRASHED, _RECOVERED = 1e-6, 1e-2  # far enough apart that no ripple passes both
_SWINGING_RECOVERIES, _CYCLING_RECOVERIES = 2, 3  # one recovery may be a transient
_SAMPLES, _SAMPLE_EVERY = 16, 7  # guesses for Newton's method, spread over about a period's hundred steps


class Unsettled(ComputationError):
    """The dynamics reach no steady state, and go round none."""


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
    mode: np.ndarray | None = None  # the eigenvector


def stability(
    system: System, state: np.ndarray, settings: Settings, count: int = 2, start: np.ndarray | None = None
) -> Eigenpairs:
    """Linear stability: the rightmost eigenvalues of (dF/dw - K) x = lambda M x at a state, and their eigenvectors."""
    count = count if len(system.blocks) > 1 else max(1, count - 1)
    (size, growth), gain = system.reaction_rates(state), system.gain(state)
    return rightmost(system.jacobian(state), (max(size, gain), growth + gain), count, settings, start)


def attracts(system: System, state: np.ndarray, rate_scale: float, settings: Settings) -> bool:
    """Whether a steady state of one block is stable, for the price of one solve.

    It is stable exactly when a small, even inflow would lower the state nowhere: with the Jacobian J, the
    solution of -J x = M 1 is non-negative exactly when -J is an M-matrix.
    """
    solver = system.jacobian(state).solver(settings)
    solver.prepare(NEUTRAL * rate_scale)
    try:
        return largest(system.comm, -solver.solve(system.mass)) * rate_scale < _MOST_DIP
    except Diverged:
        return False


def non_negative(system: System, root: np.ndarray | None, scale: np.ndarray) -> np.ndarray | None:
    """The root, with blocks that have died out set to exactly zero; None if it is truly negative."""
    if root is None:
        return None
    peaks = system.peaks(root)
    alive = peaks > EXTINCT * scale
    if (alive & (system.peaks(np.minimum(root, 0)) > _MOST_UNDERSHOOT * peaks)).any():
        return None
    return root * system.per_unknown(alive)


def settle(system: System, start: np.ndarray, rate_scale: float, settings: Settings) -> Settled:
    """`rate_scale` is a typical rate of the dynamics. Collective.

    A state that is not isolated, such as the end of an epidemic, depends on the path to it, which is then followed
    ever more closely until that no longer matters.
    """
    found, tolerance = _Settling(system, start, rate_scale, settings, _STEP_TOLERANCE).end(), _STEP_TOLERANCE
    while found.neutral and tolerance > _LEAST_STEP_TOLERANCE:
        tolerance = max(min(tolerance / _TIGHTENING, settings.tolerance / _TIGHTENING), _LEAST_STEP_TOLERANCE)
        rough, found = found, _Settling(system, start, rate_scale, settings, tolerance).end()
        sizes = np.maximum(system.peaks(found.state), system.peaks(rough.state)).clip(1e-300)
        # The error falls at least tenfold, so a third of the change is ample.
        found = replace(found, path_error=float((system.peaks(found.state - rough.state) / sizes).max()) / 3)
        if found.path_error < settings.tolerance / 3:
            break
    return found


class _Settling:
    """Integrates over times that double, and after each tries Newton's method on -K w + F(w) = 0. Collective.

    A root is accepted if the state is near it, or spirals in, and the Jacobian there has no growing mode. A state that
    is held at a saddle is pushed along the unstable eigenvector.
    """

    def __init__(
        self, system: System, start: np.ndarray, rate_scale: float, settings: Settings, tolerance: float
    ) -> None:
        self.system, self.rate_scale, self.settings = system, rate_scale, settings
        self.scale, self.horizon = np.maximum(system.peaks(start), 1e-300), _FIRST_HORIZON / rate_scale
        self.stepper = Stepper(system, settings, tolerance=tolerance, span=_SPAN / rate_scale)
        self.stepper.start(start)
        self.totals, self.pushes, self.neutral = _Totals(system, self.stepper), 0, False
        self.has_crept = tolerance < _STEP_TOLERANCE  # such a path is followed for its own sake
        self.centre: np.ndarray | None = None  # the root that the swings go round
        is_noisy = not system.solves_exactly and len(system.blocks) > 1
        self.zero = rate_scale * max(NEUTRAL, _SOLVES_NOISE * solve_accuracy(settings) if is_noisy else 0.0)

    def end(self) -> Settled:
        stepper, totals = self.stepper, self.totals
        while stepper.steps < _MOST_STEPS and self.horizon < _LAST_HORIZON / self.rate_scale:
            earlier = stepper.state.copy()
            totals.follow(self.horizon)
            self.state = stepper.state.copy()
            self.scale, self.horizon = np.maximum(self.scale, self.system.peaks(self.state)), 2 * stepper.time
            # Without swings only a near root is of use, and inexact solves cost too much to look for others.
            only_near = not (self.system.solves_exactly or totals.oscillate or totals.swinging.any())
            if only_near and not self.has_crept and (found := self._crept()):
                return found
            root = self._root(totals.mean if totals.oscillate else self.state, _NEAR if only_near else np.inf)
            if cycle := self._cycle(root):
                return cycle
            distance = np.inf if root is None else self._distance(root - self.state)
            rest = self._at_rest(earlier)
            if rest is not None and distance > _STEP_TOLERANCE:
                # On a line of steady states, as when mass is conserved, Newton's method is singular and wanders.
                root, distance = non_negative(self.system, rest, self.scale), 0.0
                if root is None:
                    break  # at rest below zero, on cells that are too large: only finer ones can help
            is_approached = root is not None and (distance <= _NEAR or totals.die_down())
            if root is not None and is_approached and (found := self._judged(root, distance, rest)):
                return found
        raise Unsettled(
            f"The densities of {', '.join(self.system.names)} had reached no steady state and no regular cycle by "
            f"t = {stepper.time:.4g}. They may be chaotic, or grow without limit: look at a `simulate` study."
        )

    def _crept(self) -> Settled | None:
        """Where steps are dear and nothing swings, leaps lead on. Their end counts if it is isolated and stable."""
        system, state, self.has_crept = self.system, self.state.clip(0), True
        leaps = partial(leap_from, system, self.settings)
        for _ in range(_MOST_PUSHES):
            near = creep(system, leaps, state, self.scale, _FIRST_LEAP / self.rate_scale, _NEAR)
            if near is None or (root := self._root(near, _NEWTON_REACH)) is None:
                return None
            (value, *_), (mode, *_) = stability(system, root, self.settings)
            if value.real < -self.zero:
                return Settled(root, value, np.maximum(self.scale, system.peaks(root)), stable=True, mode=mode)
            if value.imag or value.real <= self.zero:
                return None
            state = self._pushed(near, root, mode.real)
        return None

    def _root(self, guess: np.ndarray, reach: float = np.inf) -> np.ndarray | None:
        root = steady_state(self.system, guess, self.scale, self.settings, reach=reach)
        return non_negative(self.system, root, self.scale)

    def _distance(self, change: np.ndarray) -> float:
        return (self.system.peaks(change) / self.scale).max()

    def _cycle(self, root: np.ndarray | None) -> Settled | None:
        """The steady state that the dynamics go round, once it is clear that they do."""
        totals = self.totals
        if totals.surround(root):
            self.centre = root
        elif totals.oscillate and not totals.surround(self.centre):
            # From the mean of a wide cycle Newton's method may find a state with a species missing.
            self.centre = next(filter(totals.surround, map(self._root, totals.samples)), None)
        if self.centre is None or not (totals.repeat() or totals.recoveries >= _CYCLING_RECOVERIES):
            return None
        value = stability(self.system, self.centre, self.settings)[0][0]
        lasts = value.real > 0 or (totals.repeat() and totals.turns >= _LASTING_TURNS)
        return Settled(self.centre, value, self.scale, stable=bool(value.real < 0), cycles=True) if lasts else None

    def _at_rest(self, earlier: np.ndarray) -> np.ndarray | None:
        """The state, if it has moved no more than rounding moves one along a line of steady states."""
        moved, peaks = self._distance(self.state - earlier), self.system.peaks
        if moved >= np.clip(_DRIFT * self.rate_scale * self.stepper.time, _AT_REST, _STEP_TOLERANCE):
            return None
        # What still halves when all is at rest is the last of a block that dies out.
        lasting = peaks(self.state) > 0.5 * peaks(earlier)
        return (earlier if moved < _AT_REST else self.state) * self.system.per_unknown(lasting)

    def _judged(self, root: np.ndarray, distance: float, rest: np.ndarray | None) -> Settled | None:
        """A root that is approached, if the dynamics end there."""
        system, wandered = self.system, distance > _SAME_STATE
        if self.neutral and wandered and rest is None and not system.solves_exactly:
            return None  # still on the way to a line of steady states, as a costly eigenvalue would only confirm
        (value, *_), (vector, *_) = stability(system, root, self.settings)
        self.neutral = abs(value) <= self.zero
        if self.neutral and wandered:
            # Among neighbouring steady states, only the dynamics know which one the start leads to.
            if rest is None:
                return None
            root = rest * system.per_unknown(system.peaks(root) > 0)
        if value.real <= self.zero:
            return Settled(root, value, self.scale, stable=True, neutral=self.neutral, mode=vector)
        if distance < _HELD and self.pushes == _MOST_PUSHES:
            return Settled(root, value, self.scale, stable=False)
        if distance < _HELD:
            self._push_off(root, vector.real, value.real)
        return None

    def _push_off(self, saddle: np.ndarray, mode: np.ndarray, rate: float) -> None:
        """Symmetry, or a slow start, holds the dynamics at a saddle. Any disturbance would not."""
        self.stepper.start(self._pushed(self.state, saddle, mode), self.stepper.time)
        self.pushes, self.horizon = self.pushes + 1, max(self.horizon, self.stepper.time + _ESCAPE / rate)

    def _pushed(self, state: np.ndarray, saddle: np.ndarray, mode: np.ndarray) -> np.ndarray:
        system, push = self.system, _PUSH * mode / self._distance(mode)
        # A slow start goes on in the direction that it has taken.
        weights = system.mass / system.per_unknown(np.maximum(self.scale, 1e-100)) ** 2
        push *= -1 if total(system.comm, push * weights * (state - saddle)) < 0 else 1
        absent = system.per_unknown(system.peaks(saddle) == 0)
        return np.where(absent, state + abs(push), saddle + push).clip(0)


class _Totals:
    """What the totals of the blocks have done, over stretches of time that each double the last.

    mean, turns: the mean state in the last stretch, and how often the busiest total crossed its mean there.
    recoveries: how often a total has come back from near extinction. Such cycles may never become regular.
    swinging: the blocks whose totals rise and fall. samples: some of the latest states.
    """

    def __init__(self, system: System, stepper: Stepper) -> None:
        self.system, self.stepper = system, stepper
        self.totals = np.zeros((0, len(system.blocks)))
        self.swings = [np.inf] * 2
        self.samples: deque[np.ndarray] = deque(maxlen=_SAMPLES)

    def follow(self, horizon: float) -> None:
        system, stepper = self.system, self.stepper
        begin, summed_states = stepper.time, np.zeros(len(system.mass))
        totals: list[list[float]] = []
        while stepper.time < horizon and stepper.steps < _MOST_STEPS:
            before = stepper.time
            stepper.step(_FORESIGHT * horizon)
            if len(totals) % _SAMPLE_EVERY == 0:
                self.samples.append(stepper.state.copy())
            summed_states += (stepper.time - before) * stepper.state
            totals.append([system.mass[block] @ stepper.state[block] for block in system.blocks])
        series = summed(system.comm, np.array(totals))
        self.mean, self.totals = summed_states / (stepper.time - begin), np.concatenate([self.totals, series])
        ranges = np.ptp(series, axis=0) / np.maximum(series.max(axis=0), 1e-300)
        above = series > series.mean(axis=0)
        turns = (above[1:] != above[:-1]).sum(axis=0) * (ranges > _STEP_TOLERANCE)
        recoveries = np.array([_recoveries(column) for column in self.totals.T])
        busiest = int(np.argmax(np.where(turns >= _SWINGING_TURNS, ranges, 0)))
        self.turns, self.recoveries = int(turns[busiest]), int(recoveries.max())
        self.swinging = (turns >= 2) | (recoveries >= _SWINGING_RECOVERIES)
        self.swings.append(float(ranges[busiest]) if self.turns >= _SWINGING_TURNS else np.inf)

    @property
    def oscillate(self) -> bool:
        return self.turns >= _SWINGING_TURNS or self.recoveries >= _SWINGING_RECOVERIES

    def surround(self, root: np.ndarray | None) -> bool:
        """Whether the root could be the one that the swings go round."""
        return root is not None and bool(self.swinging.any() and (self.system.peaks(root)[self.swinging] > 0).all())

    def repeat(self) -> bool:
        return self.turns >= _REPEATING_TURNS and _SAME_SWING[0] < self.swings[-1] / self.swings[-2] < _SAME_SWING[1]

    def die_down(self) -> bool:
        return self.swings[-1] < _DAMPED * self.swings[-2] < _DAMPED_TWICE * self.swings[-3] < np.inf


def _recoveries(totals: np.ndarray) -> int:
    """How often a total has crashed and come back, relative to its largest so far."""
    share = totals / np.maximum(np.maximum.accumulate(totals), 1e-300)
    high = share[(share < _CRASHED) | (share > _RECOVERED)] > _RECOVERED
    return int((high[1:] & ~high[:-1]).sum())
