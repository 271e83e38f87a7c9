"""When a study's seasons change and its events happen, for the charts that run over time."""

from dataclasses import dataclass
from typing import NamedTuple

from ecotone.errors import InputError
from ecotone.model.events import Event
from ecotone.model.model import Model
from ecotone.model.questions.study import Range, Study
from ecotone.results.paths import Summary, is_number
from ecotone.results.wording import listed


class SeasonSpan(NamedTuple):
    name: str
    start: float
    end: float


@dataclass(frozen=True)
class Timeline:
    """seasons: those of the first year. events: each one's time, and what it does in words."""

    seasons: tuple[SeasonSpan, ...] = ()
    events: tuple[tuple[float, str], ...] = ()

    @property
    def year(self) -> float:
        return self.seasons[-1].end


def world_of(model: Model, study: Study, fit: Summary | None) -> Model:
    """The model that a study is about, with the estimates of any fit that it is `using`."""
    return study.world(model.with_parameters(fit["estimate"]) if fit else model).with_parameters(study.set)


def timeline_of(model: Model, study: Study, fit: Summary | None = None) -> Timeline:
    """Without the dates that differ from point to point of a sweep."""
    if not (model.seasons or model.events or any(each.release for each in model.species.values())):
        return Timeline()
    try:
        world = world_of(model, study, fit)
        ends = {name: _ends(values) for name, values in study.sweep.items()}
        worlds = [world.with_parameters({name: each[end] for name, each in ends.items()}) for end in (0, 1)]
    except InputError:  # a point of the sweep that failed for this, and has said so
        return Timeline()
    (seasons, events), (other_seasons, other_events) = ((_seasons(each), _events(each)) for each in worlds)
    fixed = tuple(each for each in events if each in other_events and study.follows_time)
    return Timeline(seasons if seasons == other_seasons else (), fixed)


def _ends(values: object) -> tuple[object, object]:
    return (values.from_, values.to) if isinstance(values, Range) else (values[0], values[-1])  # type: ignore[index]


def _seasons(model: Model) -> tuple[SeasonSpan, ...]:
    starts, unnamed = model.season_starts, "season {}" if len(model.seasons) > 1 else "the year"
    return tuple(
        SeasonSpan(season.name or unnamed.format(index + 1), starts[index], starts[index + 1])
        for index, season in enumerate(model.seasons)
    )


def _events(model: Model) -> list[tuple[float, str]]:
    number = model.scope.number
    releases = {
        (number(each.time), f"release of {name}") for name, one in model.species.items() for each in one.release
    }
    events = {(number(event.time), _in_words(event)) for event in model.events}
    return sorted(events | {release for release in releases if release[0] > 0})


def _in_words(event: Event) -> str:
    changes = [f"{name} becomes {value:g}" if is_number(value) else f"new {name}" for name, value in event.set.items()]
    pulses = [f"pulse of {listed(event.pulse)}"] * bool(event.pulse)
    return listed([*pulses, *changes, *["new landscape"] * bool(event.landscape)])
