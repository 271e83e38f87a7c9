"""Seasons and events on an axis of time."""

from itertools import cycle

import numpy as np

from ecotone.output.charts.chart import Axis, Label, Look, Mark, Rules, fill
from ecotone.output.data.timeline import Timeline

_MOST_YEARS = 30  # beyond which seasons would be stripes, and no help
_MOST_NAMED = 8  # seasons up the side of a chart
_SUNNY, _COOL = "#ffe9a8", "#d3e5f5"
_SEASONS = (_SUNNY, _COOL, "#d5edcf", "#f5d9d0", "#e3dcf0", "#e6e6e6")
_USUAL = {"dry": _SUNNY, "summer": _SUNNY, "wet": _COOL, "winter": _COOL}
_EVENTS = ("#332288", "#882255", "#117733", "#999933")


def season_marks(timeline: Timeline, axis: str, start: float, end: float) -> list[Rules]:
    """A band for each season, or a line at the start of each year if it has only one."""
    if not timeline.seasons or end - start > _MOST_YEARS * timeline.year:
        return []
    years = timeline.year * np.arange(max(start // timeline.year, 0), end // timeline.year + 1)
    if len(timeline.seasons) == 1:
        return [Rules(axis, years, Look("#bbbbbb", width=0.6), f"start of {timeline.seasons[0].name}")]
    return [
        Rules(axis, (years + season.start)[seen], fill(colour, 0.6), season.name, (years + season.end)[seen])
        for season, colour in zip(timeline.seasons, _colours_of([each.name for each in timeline.seasons]), strict=True)
        if (seen := (years + season.start < end) & (years + season.end > start)).any()
    ]


def season_starts(timeline: Timeline, x: Axis, time: Axis) -> list[Mark]:
    """Where bands would hide a surface, a line and a name at the start of each season, if there is room."""
    bands = [each for each in season_marks(timeline, "y", *time.limits) if each.to is not None]
    starts = [(max(at, time.limits[0]), each.name) for each in bands for at in each.at]
    if not 0 < len(starts) <= _MOST_NAMED:
        return []
    lines = Rules("y", np.array([at for at, _ in starts]), Look("#ffffff", "dashed", 0.8))
    return [lines, *(Label(name, x.limits[0], at) for at, name in starts)]


def _colours_of(seasons: list[str]) -> list[str]:
    """A reader takes blue for the wet or the cold season, and yellow for the dry or the warm one."""
    named = {_USUAL[name.lower()]: name for name in reversed(seasons) if name.lower() in _USUAL}
    usual = {name: colour for colour, name in named.items()}
    unused = cycle(colour for colour in _SEASONS if colour not in named)
    return [usual.get(name) or next(unused) for name in seasons]


def event_marks(timeline: Timeline, axis: str, start: float, end: float) -> list[Rules]:
    """Events that do the same share a colour. Too many kinds are all called events."""
    kinds = list(dict.fromkeys(words for _, words in timeline.events))
    times: dict[str, list[float]] = {}
    for time, words in timeline.events:
        if start <= time <= end:
            times.setdefault(words if len(kinds) <= len(_EVENTS) else "event", []).append(time)
    colours = dict(zip(kinds, _EVENTS, strict=False))
    return [
        Rules(axis, np.array(each), Look(colours.get(words, _EVENTS[0]), "dotted", width=1.2), words)
        for words, each in times.items()
    ]
