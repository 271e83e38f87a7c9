"""Time steps through a model's eras: from each event or release to the next."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.view import View
from ecotone.discretize.carrying import carried
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.kinetics import Densities
from ecotone.discretize.releases import released
from ecotone.discretize.scales.steps import briefest_interval
from ecotone.discretize.system import System
from ecotone.dynamics.calendar import ROUNDING, Calendar, after_pulse, calendar_of
from ecotone.dynamics.flow import Flow
from ecotone.model.events import Era
from ecotone.model.model import Model
from ecotone.solvers.settings import Settings
from ecotone.trees import Tree


def pulsed(era: Era, before: Discretisation, densities: Densities) -> Densities:
    """The densities after the pulse that the era begins with, on the land as it was."""
    pulses = before.kinetics_of(before.model, era.pulse)
    return after_pulse(pulses, era.pulse, densities, era.start, ("events", era.number or 0, "pulse"))


class Eras:
    """Those of a model that begin before the `end`, each on the sites that suit it. Collective."""

    def __init__(self, level: Level, model: Model, view: View, end: float) -> None:
        self.level, self.end = level, end
        self.eras = [each for number, each in enumerate(model.eras) if not number or each.start < end]
        self._calendars = {0: calendar_of(level, view)}
        self._first = view

    def calendar(self, number: int) -> Calendar:
        if number not in self._calendars:
            model, latest = self.eras[number].model, self._calendars[max(self._calendars)]
            is_same = model is latest.model
            view = None if is_same else later_view(self.level, self._first.discrete, model)
            self._calendars = {number: calendar_of(self.level, view) if view else latest}
        return self._calendars[number]

    def end_of(self, number: int) -> float:
        return self.eras[number + 1].start if number + 1 < len(self.eras) else np.inf

    def entered(self, number: int, densities: Densities, before: Discretisation, after: Discretisation) -> Densities:
        """The densities as an era begins, from those as the last one ends."""
        era: Era = self.eras[number]
        return self.taken_over(number, pulsed(era, before, densities) if era.pulse else densities, before, after)

    def taken_over(self, number: int, densities: Densities, before: Discretisation, after: Discretisation) -> Densities:
        """The same, from those that its pulse has left."""
        era: Era = self.eras[number]
        stacked = np.array(list(densities.values()))  # with a row for each replicate, if there are any
        rows = carried(before, after, stacked.reshape(-1, stacked.shape[-1])).reshape(*stacked.shape[:-1], -1)
        added = [released(after, name, era.start) if era.releases else 0.0 for name in densities]
        return {name: row + more for name, row, more in zip(densities, rows, added, strict=True)}


def later_view(level: Level, first: Discretisation, model: Model) -> View:
    """Of a later era. A fit keeps its meshes for all values of its unknowns, so that its likelihood is smooth."""
    if not (level.study.reads_data and first.sites.dimension):
        return level.view(model)
    if model.geometry == first.stands_for.geometry:
        return View(first.of(model))
    return level.view(
        model, next((era.model for era in level.model.eras if era.model.geometry == model.geometry), None)
    )


class History:
    """As a `Flow`, through all the eras. At an event's time it holds the state before the event. Collective.

    moved: is told of the discrete models before and after each event.
    options: those of the flows.
    """

    def __init__(
        self,
        eras: Eras,
        names: tuple[str, ...],
        settings: Settings,
        moved: Callable[[Discretisation, Discretisation], None] = lambda _before, _after: None,
        **options: Any,
    ) -> None:
        self.eras, self.names, self._settings, self._moved, self._options = eras, names, settings, moved, options
        self._earlier_steps = 0
        self.enter(0)

    def enter(self, number: int) -> None:
        eras, calendar = self.eras, self.eras.calendar(number)
        self.number, self._end = number, eras.end_of(number)
        first = calendar.seasons[0].view(0.0)
        unfrozen = first.discrete.model if calendar.repeats or first.reduced else calendar.model
        longest = briefest_interval(unfrozen, calendar.sites.habitats, eras.end) / 2
        # Later eras may let the rare grow faster, so only the last can tell what will not matter.
        until = eras.end if np.isinf(self._end) else None
        span = min(self._end, eras.end) - eras.eras[number].start or eras.end or 1.0
        options: Tree = {"span": span, "longest": longest, "until": until} | self._options
        self.flow = Flow(calendar, self.names, self._settings, **options)

    def start(self, densities: Mapping[str, np.ndarray]) -> None:
        self._initial = {name: densities[name] for name in self.names}
        self.flow.start(densities)

    @property
    def time(self) -> float:
        return min(self.flow.time, self._end * (1 + ROUNDING))

    @property
    def steps(self) -> int:
        return self._earlier_steps + self.flow.steps

    @property
    def system(self) -> System:
        return self.flow.system

    @property
    def implicit(self) -> bool:
        return self.flow.implicit

    @property
    def season_model(self) -> Model:
        return self.flow.season.model

    def densities(self, time: float | None = None) -> dict[str, np.ndarray]:
        """Now, or at a time within the last step."""
        is_beyond = self.flow.time > self._end and (time is None or time > self._end)
        return self.flow.densities(self._end if is_beyond else time)

    def view(self, time: float) -> View:
        return self.flow.view(min(time, self._end))

    def step(self, horizon: float) -> None:
        while self.flow.time >= self._end * (1 - ROUNDING):
            self._pass_the_event()
        self.flow.step(min(horizon, self._end))

    def _pass_the_event(self) -> None:
        old, time = self.flow, self._end
        is_new = not (old.steps or time)  # so that an event at time 0 comes before the first season's pulse
        before, densities = old.view(time).discrete, self._initial if is_new else old.densities(time)
        self._earlier_steps += old.steps
        self.enter(self.number + 1)
        after = self.flow.calendar.seasons[old.season.index].view(time - old.interval.lag).discrete
        entered = self.eras.entered(self.number, densities, before, after)
        self._moved(before, after)
        if is_new:
            self.start(entered)
        else:
            self.flow.start(entered, time, old.interval.count)

    def snapshot(self) -> tuple[Tree, np.ndarray]:
        numbers, rows = self.flow.snapshot()
        return numbers | ({"era": self.number, "earlier_steps": self._earlier_steps} if self.number else {}), rows

    def restore(self, numbers: Tree, rows: Callable[[System], np.ndarray]) -> None:
        """In the era that it has entered."""
        self._earlier_steps = numbers.get("earlier_steps", 0)
        self.flow.restore(numbers, rows)
