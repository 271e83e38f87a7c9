"""Adaptive time steps that run through a calendar."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ecotone.accuracy.view import View
from ecotone.discretize.system import System
from ecotone.dynamics.calendar import ROUNDING, Calendar
from ecotone.dynamics.spreading import Spreading, may_spread
from ecotone.solvers.settings import Settings
from ecotone.solvers.time.stepper import Stepper
from ecotone.trees import Tree

_CRASH, _CRASH_EVERY, _FAINTEST = 1e-14, 8, 1e-130  # a fall, the steps between checks, and where squares underflow
_SPAN = 8  # seasons, over which a stepper spreads the least number of steps that it takes


class Flow:
    """A `Stepper` that starts afresh in each interval. At an interval's end it holds the state before the next pulse.

    follows_crashes: without seasons too, it follows a species however far it falls. No snapshot holds what that needs.
    until: if the run is known to end then, land that is not reached by then need not be followed.
    options: those of the stepper.
    """

    def __init__(
        self,
        calendar: Calendar,
        names: tuple[str, ...],
        settings: Settings,
        *,
        follows_crashes: bool = False,
        until: float | None = None,
        **options: Any,
    ) -> None:
        self._until = None if calendar.repeats else until
        self.calendar, self.names, self._settings, self._options = calendar, names, settings, options
        self._steppers: dict[int, Stepper | Spreading] = {}
        self.steps, self._follows_crashes = 0, follows_crashes or calendar.repeats
        self._enter(0)

    def _enter(self, count: int) -> None:
        """A season's stepper counts time from the start of the year."""
        self.interval = self.calendar.interval(count)
        self.season = season = self.interval.season
        self.system, options = season.system(self.names), self._options
        if season.index not in self._steppers:
            if self.calendar.repeats:
                longest = min(options.get("longest", np.inf), season.briefest / 2, season.duration / 4)
                options = options | {"span": _SPAN * season.duration, "longest": longest}
            make: Any = partial(Stepper, settings=self._settings, **options)
            spreads = self._until is not None and may_spread(self.system)
            self._steppers[season.index] = (
                Spreading(self.system, make, self._until, self._settings.tolerance) if spreads else make(self.system)  # type: ignore[arg-type]
            )
        self._stepper = self._steppers[season.index]

    def start(self, densities: Mapping[str, np.ndarray], time: float = 0.0, count: int | None = None) -> None:
        """From the densities just before the first pulse; or, given an interval's `count`, from within that."""
        self._enter(count or 0)
        if count is None:
            densities = self.season.entered({name: densities[name] for name in self.names})
        within = time - self.interval.lag
        self._stepper.start(self.system.at(within).state(densities), within)
        self._highest = self.system.peaks(self.state)

    @property
    def ended(self) -> bool:
        return self._stepper.time >= self.season.end

    @property
    def ends_the_year(self) -> bool:
        return self.ended and self.season is self.calendar.seasons[-1]

    @property
    def time(self) -> float:
        return self.interval.end * (1 + ROUNDING) if self.ended else self.interval.lag + self._stepper.time

    @property
    def state(self) -> np.ndarray:
        return self._stepper.at(self.season.end) if self.ended else self._stepper.state

    @property
    def implicit(self) -> bool:
        return any(each.implicit for each in self._steppers.values())

    def _within(self, time: float | None) -> float:
        within = self._stepper.time if time is None else max(time - self.interval.lag, self.season.start)
        return min(within, self.season.end)

    def at(self, time: float) -> np.ndarray:
        return self._stepper.at(self._within(time))

    def densities(self, time: float | None = None) -> dict[str, np.ndarray]:
        """Now, or at a time within the last step."""
        return self.system.at(self._within(time)).densities(self.state if time is None else self.at(time))

    def view(self, time: float) -> View:
        return self.season.view(self._within(time))

    def step(self, horizon: float) -> None:
        if self.ended:
            following = self.calendar.interval(self.interval.count + 1)
            self.start(following.season.entered(self.densities()), following.start, following.count)
        elif self._follows_crashes and self.steps % _CRASH_EVERY == 0:
            self._restart_after_a_crash()
        self._stepper.step(self.season.end if self.calendar.repeats else horizon)
        self.steps += 1

    def _restart_after_a_crash(self) -> None:
        """A stepper stops following a species far below its former size, but it may yet come back."""
        peaks = self.system.peaks(self.state)
        if not self.calendar.repeats:
            self._highest = np.maximum(self._highest, peaks)
        if ((peaks > _FAINTEST) & (peaks < _CRASH * self._highest)).any():
            self._highest = peaks
            self._stepper.start(self.state.copy(), self._stepper.time)

    def snapshot(self) -> tuple[Tree, np.ndarray]:
        numbers, rows = self._stepper.snapshot()
        return numbers | (
            {"season": self.interval.count, "all_steps": self.steps} if self.calendar.repeats else {}
        ), rows

    def restore(self, numbers: Tree, rows: Callable[[System], np.ndarray]) -> None:
        """`rows` makes those of the snapshot, for the season's system."""
        self._enter(numbers.get("season", 0))
        self.steps = int(numbers.get("all_steps") or numbers["steps"])
        self._stepper.restore(numbers, rows(self.system))
        self._highest = self._stepper.start_peaks
