"""Two ways to choose the steps of `Sbdf`: one that keeps a factorisation for long, and one that has none to keep.

Both make the step h * safety * error^(-1 / (order + 1)), within bounds, where the error is over the tolerance.
"""

import math

import numpy as np

from ecotone.parallel import summed
from ecotone.solvers.time.sbdf import Sbdf, Squares, lagrange

FEWEST_STEPS = 8  # in a run: enough to build up the order, however little happens
OVERFLOW = 1e150  # its square is near the largest float
FAINTEST = 1e-20  # a dying block is followed to this share of its largest size, since it may yet recover

_MAX_ORDER = 5  # BDF6 is stable in too narrow a wedge, and higher orders not at all
_LEADING = [sum(1 / j for j in range(1, order + 1)) for order in range(_MAX_ORDER + 1)]  # a, with equal steps
# By order, the largest step * rate allowed. Explicit decay turns unstable at 2, 1.33, 0.95, 0.71 and 0.55.
_STABLE = [0.0, 0.9, 0.9, 0.75, 0.58, 0.45]
_SAFETY = 0.85  # aim below the tolerance, since a rejected step is wasted
_LEAST_SHRINK, _MOST_SHRINK = 0.1, 0.7  # after a rejection: trust no wild estimate, but gain something
_BLIND_SHRINK = 0.25  # when the error is not finite and says nothing
_HELD_BACK = 2  # a step counts as limited by stability if accuracy would allow one so many times longer
_LEAP = 1e-4  # a squared size that leaps by more than its inverse belongs to a block that is only appearing


class Stiff(Exception):
    """The reactions, and not accuracy, limit the step, and by so much that implicit steps are cheaper."""


class LadderSteps:
    """Orders 1 to 5, with a / h on a ladder of powers of two, so that the matrix is seldom factorised again.

    When the step changes, the past is interpolated onto equal steps of the new length (quasi-constant step size).
    With `fixed_step`, the error is controlled only while the order and the step are first built up.
    patience: the most steps to the horizon, at a length that stiffness dictates, that are cheaper than implicit ones.
    floors: by a block's name, the least squared size that its errors are judged by while it arises from nothing.
    """

    depth = _MAX_ORDER + 2  # an error estimate takes a difference of one order more
    saved: tuple[str, ...] = ("order", "even_steps", "limited", "fixed_order", "tolerance", "unit", "error", "floors")

    FIXED_ORDERS = ((5, 0.3), (4, 0.58), (3, 0.9))  # a fixed step takes the highest order that step * rate allows
    HYSTERESIS = 1.15  # its order drops only this far past that bound, which is still stable
    START_TOLERANCES = (1e-13, 3e-4)  # while it is built up: above rounding, and never crude
    CLIMB = 48  # for about so many steps from the start, the step keeps growing, and no factorisation would last
    RETRY_SAFETY = 0.8
    MOST_GROWTH = 8.5  # three rungs; a longer step would extrapolate the past too far
    ONE_RUNG = 2.01  # just over a doubling, so that rounding down to the ladder keeps it
    SAME_ORDER_BONUS = 1.1  # a change of order must gain enough to pay for moving the past
    WAIT, CRUISING_WAIT = 8, 10  # steps until the next review, which costs about as much as a step
    RATE_EVERY = 16  # steps between bounds on the reactions' rate, which need all their derivatives
    MOST_LIMITED = 10  # so many reviews that stability limits are stiffness, and no passing burst
    MOST_ONSET = 1e12  # times the reactions' rate: a block that starts near zero must not stall the first step

    def __init__(self, tolerance: float, longest: float, patience: int, fixed_step: float | None = None) -> None:
        self.tolerance, self.longest, self.patience, self.fixed_step = tolerance, longest, patience, fixed_step
        self.order, self.briefly = 1, True
        self.floors: dict[str, float] = {}

    def ages(self, sbdf: Sbdf) -> tuple[float, ...]:
        return tuple(range(self.order + 1))

    def begin(self, sbdf: Sbdf) -> None:
        system, state = sbdf.system, sbdf.state
        self.order, self.even_steps, self.limited, self.error = 1, 0, 0, 0.0
        self.fixed_order, self.unit, self.floors = 3, self.longest, {}
        if self.fixed_step:
            # The first, low-order steps must be as accurate as the user's will be.
            accuracy = (self.fixed_step * max(sbdf.rate, 1 / (FEWEST_STEPS * self.longest))) ** _MAX_ORDER
            self.tolerance = float(np.clip(accuracy, *self.START_TOLERANCES))
            self.fixed_order = next((k for k, most in self.FIXED_ORDERS if self.fixed_step * sbdf.rate <= most), 3)
            self.unit = self.fixed_step / _LEADING[self.fixed_order]
        slope = system.rate(state, sbdf.time, clip=True) / system.mass
        with np.errstate(all="ignore"):
            squares = [[system.mass[block] @ each[block] ** 2 for each in (slope, state)] for block in system.blocks]
        onset = _largest_ratio(summed(system.comm, np.array(squares)).tolist(), sbdf.norms)
        rate = max(min(onset, self.MOST_ONSET * sbdf.rate or np.inf), sbdf.rate, 1 / self.longest)
        if not (rate < OVERFLOW and math.isfinite(onset)):
            raise system.failure(state, sbdf.time, sbdf.start_peaks)
        sbdf.step_size = self._on_ladder(math.sqrt(self.tolerance) / rate, 1)
        sbdf.states[1:], sbdf.reactions[1:] = state, sbdf.reactions[0]
        sbdf.states[-1] -= sbdf.step_size * slope

    def plan(self, sbdf: Sbdf, horizon: float) -> None:
        if self.even_steps > self.order:
            self._review(sbdf, horizon)
        self.briefly = sbdf.steps < self.CLIMB and not self._cruises(sbdf)

    def accepts(self, sbdf: Sbdf, squares: Squares) -> bool:
        if not math.isfinite(sum(map(sum, squares))):
            self.error = math.nan
            return False
        self._set_floors(sbdf, squares)
        for block, (_, size) in enumerate(squares):
            if _LEAP * size < (sbdf.norms[block] or size) <= size:
                sbdf.norms[block] = size
        self.error = 0.0 if self._cruises(sbdf) else self._error(sbdf, squares, self.order)
        if not self.error <= 1:
            return False
        self.even_steps += 1
        if self.floors:
            sizes = {name: size for name, (_, size) in zip(sbdf.system.names, squares, strict=True)}
            self.floors = {name: floor for name, floor in self.floors.items() if sizes[name] <= floor}
        return True

    def shorten(self, sbdf: Sbdf, failures: int) -> None:
        order = max(1, self.order - (failures > 1))
        shrink = self.RETRY_SAFETY * self.error ** (-1 / (self.order + 1)) if self.error > 0 else _BLIND_SHRINK
        step = sbdf.step_size * min(max(shrink, _LEAST_SHRINK), _MOST_SHRINK)
        self._change(sbdf, self._on_ladder(step, order), order)

    def _set_floors(self, sbdf: Sbdf, squares: Squares) -> None:
        """However short a step, its error is as large as a block that it brings forth. So the first try sets a scale.

        The step from time 0 needs none, since it can be short enough for `FAINTEST` to serve.
        """
        for block, (error, size) in enumerate(squares):
            if sbdf.time and sbdf.norms[block] == sbdf.start_peaks[block] == 0 < error:
                self.floors.setdefault(sbdf.system.names[block], max(error, size))

    def _cruises(self, sbdf: Sbdf) -> bool:
        """Whether a fixed step has been built up."""
        return self.fixed_step is not None and math.isclose(sbdf.step_size, self.fixed_step, rel_tol=1e-3)

    def _error(self, sbdf: Sbdf, squares: Squares, order: int) -> float:
        named = zip(sbdf.system.names, squares, strict=True)
        floored = [[error, max(size, self.floors.get(name, 0.0))] for name, (error, size) in named]
        return _LEADING[order] * _largest_ratio(floored, sbdf.norms) / self.tolerance

    def _review(self, sbdf: Sbdf, horizon: float) -> None:
        """Among this order and its neighbours, choose the one whose accuracy and stability allow the longest step."""
        order = self.order
        if self._cruises(sbdf) or sbdf.steps % self.RATE_EVERY <= order:
            sbdf.update_rate()
        if self.fixed_step:
            return self._review_fixed(sbdf, self.fixed_step)
        candidates = range(max(1, order - 1), min(order + 1, _MAX_ORDER) + 1)
        accurate = {k: self._accurate_step(sbdf, k) for k in candidates}
        stable = {k: _STABLE[k] / sbdf.rate if sbdf.rate else math.inf for k in candidates}
        steps = {k: self._on_ladder(min(accurate[k], stable[k], self.longest), k) for k in candidates}
        best = max(candidates, key=lambda k: (steps[k] * (self.SAME_ORDER_BONUS if k == order else 1), k))
        self.limited = self.limited + 1 if accurate[best] > _HELD_BACK * stable[best] else max(self.limited - 1, 0)
        if self.limited > self.MOST_LIMITED and (horizon - sbdf.time) / steps[best] > self.patience:
            raise Stiff
        self._change(sbdf, steps[best], best)

    def _review_fixed(self, sbdf: Sbdf, fixed_step: float) -> None:
        """The user's step is built up and taken, whatever its error."""
        order, bounds = self.order, dict(self.FIXED_ORDERS)
        if sbdf.rate * fixed_step > max(bounds.values()):
            raise Stiff
        if not (self._cruises(sbdf) and order >= self.fixed_order):
            order = min(order + 1, self.fixed_order)
            step = max(self._accurate_step(sbdf, order), self.ONE_RUNG * sbdf.step_size)
            self._change(sbdf, self._on_ladder(min(step, fixed_step), order), order)
        elif order > min(bounds) and sbdf.rate * sbdf.step_size > self.HYSTERESIS * bounds[order]:
            self.fixed_order, self.unit = order - 1, sbdf.step_size / _LEADING[order - 1]
            self._change(sbdf, sbdf.step_size, order - 1)
        else:
            self.even_steps = -self.CRUISING_WAIT

    def _accurate_step(self, sbdf: Sbdf, order: int) -> float:
        error = self.error if order == self.order else self._error(sbdf, sbdf.squares_at_order(order), order)
        return sbdf.step_size * min(_SAFETY * (error + 1e-300) ** (-1 / (order + 1)), self.MOST_GROWTH)

    def _on_ladder(self, step: float, order: int) -> float:
        """The longest step up to this one whose matrix is on the ladder."""
        rung = _LEADING[order] * self.unit
        return rung * 2.0 ** math.floor(math.log2(step / rung) + 1e-9)

    def _change(self, sbdf: Sbdf, step: float, order: int) -> None:
        if (step, order) == (sbdf.step_size, self.order):
            self.even_steps = order - self.WAIT
            return
        ages = [age * step / sbdf.step_size for age in range(order + 1)]
        rows = (sbdf.newest - np.arange(order + 1)) % self.depth
        for ring, known in ((sbdf.states, order + 1), (sbdf.reactions, min(order, sbdf.steps) + 1)):
            ring[rows] = sbdf.on_ring(np.array([lagrange(range(known), age) for age in ages])) @ ring
        sbdf.step_size, self.order, self.even_steps = step, order, 0


class FreeSteps:
    """Orders up to 4, and any step every time. It climbs from a short first one in a third of the ladder's steps.

    times: those of the known states, newest first. accurate: the step that the last one's error allows.
    """

    saved: tuple[str, ...] = ("times", "order", "limited", "began", "accurate")
    briefly = True

    FOURTH_ORDER_BELOW = 2e-5  # at looser tolerances a fourth order saves fewer steps than its memory costs
    GROWTH = (0.0, 2.0, 2.0, 1.5, 1.25)  # of a step, by order; the third is zero-stable to 1.5, and the fourth to 1.28
    CLIMB = 8  # steps that may double all the same, since so few cannot build up an instability
    RATE_EVERY, MOST_LIMITED = 8, 30  # steps
    # A start that is out of balance relaxes faster than anything reacts, and movement then erases that transient's
    # errors. So at the time t they may be (1 / (rate t))^1.5 times larger, up to this.
    MOST_TRANSIENT_ERROR = 200.0
    SHORTEST_ONSET = 1e-9  # of the time: well clear of the steps that count as a failure

    def __init__(self, tolerance: float, longest: float, patience: int) -> None:
        self.tolerance, self.longest, self.patience = tolerance, longest, patience
        self.highest = 3 if tolerance >= self.FOURTH_ORDER_BELOW else 4
        self.depth, self.order = self.highest + 2, 1
        self.accurate: float | None = None  # which also means that the step size is already the next one

    def ages(self, sbdf: Sbdf) -> tuple[float, ...]:
        return tuple((self.times[0] - time) / sbdf.step_size for time in self.times)

    def begin(self, sbdf: Sbdf) -> None:
        self.times, self.began, self.limited, self.accurate = [sbdf.time], sbdf.time, 0, None
        sbdf.step_size = min(self._for_slow_modes(sbdf, 1), self.longest)

    def plan(self, sbdf: Sbdf, horizon: float) -> None:
        if self.accurate is not None:
            stable = _STABLE[2] / sbdf.rate if sbdf.rate else math.inf
            self.limited = self.limited + 1 if self.accurate > _HELD_BACK * stable else max(self.limited - 1, 0)
            if self.limited > self.MOST_LIMITED and (horizon - sbdf.time) / stable > self.patience:
                raise Stiff
            growth = self.GROWTH[2 if sbdf.steps < self.CLIMB else self.order]
            sbdf.step_size = min(self.accurate, growth * sbdf.step_size, stable, self.longest)
        if (sbdf.steps + 1) % self.RATE_EVERY == 0:
            sbdf.update_rate()
        if sbdf.time + sbdf.step_size == sbdf.time:
            raise sbdf.system.failure(sbdf.state, sbdf.time, sbdf.start_peaks)
        self.order = min(sbdf.steps + (sbdf.steps < 2), self.highest)
        while self.order > 2 and sbdf.step_size * sbdf.rate > _STABLE[self.order]:
            self.order -= 1

    def accepts(self, sbdf: Sbdf, squares: Squares) -> bool:
        if not math.isfinite(sum(map(sum, squares))) or self._misses_an_onset(sbdf, squares):
            self.accurate = _BLIND_SHRINK * sbdf.step_size
            return False
        # A block that arises from nothing counts once it has a size.
        counted = [
            each if _LEAP * each[1] < norm else [0.0, 0.0] for each, norm in zip(squares, sbdf.norms, strict=True)
        ]
        self.accurate = self._accurate_step(sbdf, _largest_ratio(counted, sbdf.norms) / self.tolerance)
        sbdf.norms = [max(norm, size) for norm, (_, size) in zip(sbdf.norms, squares, strict=True)]
        if self.accurate < _MOST_SHRINK * sbdf.step_size:
            return False
        self.times = [sbdf.time + sbdf.step_size, *self.times[: self.highest]]
        return True

    def shorten(self, sbdf: Sbdf, failures: int) -> None:
        sbdf.step_size = max(self.accurate or 0.0, _LEAST_SHRINK * sbdf.step_size)
        self.order = max(1, self.order - (failures > 1))

    def _misses_an_onset(self, sbdf: Sbdf, squares: Squares) -> bool:
        """A source may have been switched on anywhere within the step, so only a very short one will do."""
        short = max(self.tolerance * self.longest, self.SHORTEST_ONSET * (sbdf.time + sbdf.step_size))
        if sbdf.system.autonomous or sbdf.step_size <= short:
            return False
        blocks = zip(sbdf.start_peaks, sbdf.norms, squares, strict=True)
        return any(peak == norm == 0 < error for peak, norm, (error, _) in blocks)

    def _accurate_step(self, sbdf: Sbdf, error: float) -> float:
        power = 1 / (self.order + 1)
        strict = _SAFETY * sbdf.step_size * (error + 1e-300) ** -power
        if not sbdf.system.autonomous:
            return strict
        elapsed = self._rate_scale(sbdf) * (sbdf.time + sbdf.step_size - self.began)
        lenient = strict * min(elapsed**-1.5, self.MOST_TRANSIENT_ERROR) ** power
        return max(strict, min(lenient, self._for_slow_modes(sbdf, min(self.order + 1, self.highest))))

    def _for_slow_modes(self, sbdf: Sbdf, order: int) -> float:
        """The step that meets the tolerance for what changes no faster than the reactions."""
        return (2 * self.tolerance) ** (1 / (order + 1)) / self._rate_scale(sbdf)

    def _rate_scale(self, sbdf: Sbdf) -> float:
        return max(sbdf.rate, 1 / (FEWEST_STEPS * self.longest))


def _largest_ratio(squares: Squares, norms: list[float]) -> float:
    """Of a block's error to its size; NaN if either is not finite."""
    if not math.isfinite(sum(map(sum, squares))):
        return math.nan
    sizes = (max(size, FAINTEST**2 * norm) for (_, size), norm in zip(squares, norms, strict=True))
    return math.sqrt(max((error / size for (error, _), size in zip(squares, sizes, strict=True) if size), default=0.0))
