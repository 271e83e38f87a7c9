"""A fit's default figure: the data with the model, the residuals, and the profiles."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle, groupby
from typing import Any

from ecotone.model.questions.figures import Curve, Panel
from ecotone.results.panels import ZERO
from ecotone.results.paths import Summary
from ecotone.results.units import unit_of, with_unit
from ecotone.search.ranges import is_wide

_COLOURS = ("blue", "orange", "green", "red", "purple", "sky")
_FALL = 1.9207  # of log L at the ends of a 95% interval
_UNUSUAL = 2.0  # a residual that one group in twenty has by chance
_USUAL = (ZERO, *(Curve(y=end, style="dashed") for end in (-_UNUSUAL, _UNUSUAL)))
_CLASSES = {-1: ("blue", "less than predicted"), 0: ("grey", "as predicted"), 1: ("red", "more than predicted")}


def panels(summary: Summary) -> list[Panel]:
    runs = groupby(range(len(summary["fitted"]["row"])), summary["fitted"]["column"].__getitem__)
    columns = {column: list(rows) for column, rows in runs}
    if "groups" not in summary:  # it was stored by an earlier version
        return [*(_scatter(column, rows) for column, rows in columns.items()), *_profiles(summary)]
    groups = _Groups(summary)
    found = [panel for column, rows in columns.items() for panel in _of_column(groups, column, rows)]
    residuals = [groups.residuals(groups.place), groups.residuals("time"), groups.residuals("predicted")]
    maps = [groups.map(column, held) for column in columns for held in (False, True)]
    return [*filter(None, (*found, *maps, *residuals)), *_profiles(summary)]


def _curve(table: str, x: str, y: str, rows: Sequence[int], **look: Any) -> Curve:
    is_span = list(rows) == list(range(rows[0], rows[-1] + 1))
    span = f"{rows[0]}:{rows[-1] + 1}" if is_span else ",".join(map(str, rows))
    return Curve(study="", x=f"{table}.{x}.{span}", y=f"{table}.{y}.{span}", **look)


class _Groups:
    """Panels of the table `groups`. place: the axis along which the rows lie furthest apart."""

    def __init__(self, summary: Summary) -> None:
        self.summary, self.table, fitted = summary, summary["groups"], summary["fitted"]
        kinds = list(zip(self.table["column"], self.table["held_out"], self.table["by"], strict=True))
        self.rows = {kind: list(rows) for kind, rows in groupby(range(len(kinds)), kinds.__getitem__)}
        names = [axis for axis in ("patch", "reach") if len(set(fitted.get(axis, ()))) > 1 or "x" not in fitted]
        lengths = {axis: max(fitted[axis]) - min(fitted[axis]) for axis in "xy" if axis in fitted}
        self.place = names[0] if names else max(lengths, key=lengths.__getitem__)

    def means(self, column: str, by: str) -> Panel | None:
        """Data and model, each averaged over the same rows."""
        if not self._varies(by):
            return None
        if by == "patch":
            data = Curve(study="", y=f"by_patch.{column}.observed", style="points", colour="blue", label="data")
            model = Curve(study="", y=f"by_patch.{column}.predicted", style="points", colour="black", label="model")
            return Panel(curves=(data, model), x_label=by, y_label=f"mean {column}", title="Means by patch")
        curves = []
        for rows, colour, label in self._sets(column, by):
            curves += [_curve("groups", by, "observed", rows, style="points", colour=colour, label=label)]
            look = {"colour": colour} if len(rows) > 1 else {"colour": "black", "label": "model", "style": "points"}
            curves += [_curve("groups", by, "predicted", rows, **look)]
        title = f"Means by {by}, and the model as lines"
        return Panel(curves=tuple(curves), x_label=by, y_label=f"mean {column}", title=title)

    def calibration(self, column: str) -> Panel:
        curves = []
        for rows, colour, label in self._sets(column, "predicted"):
            curves += [_curve("groups", "predicted", "predicted", rows, colour="grey")]
            curves += [_curve("groups", "predicted", "observed", rows, style="points", colour=colour, label=label)]
        labels = {"x_label": f"predicted chance of {column}", "y_label": "observed share", "title": "Calibration"}
        return Panel(curves=tuple(curves), **labels)  # type: ignore[arg-type]

    def residuals(self, by: str) -> Panel | None:
        """Of all the columns."""
        if not self._varies(by):
            return None
        kinds = [(column, held) for column, held, each in self.rows if each == by and not (held and by == "patch")]
        curves, several = [], len({column for column, _ in kinds}) > 1
        for (column, held), colour in zip(kinds, cycle(_COLOURS)):
            label = ", ".join([column] * several + ["held out"] * held) or ("fitted" if len(kinds) > 1 else None)
            look: dict[str, Any] = {"style": "points", "colour": colour, "label": label}
            curves.append(
                Curve(study="", y=f"by_patch.{column}.residual", **look)
                if by == "patch"
                else _curve("groups", by, "residual", self.rows[column, held, by], **look)
            )
        name = "prediction" if by == "predicted" else by
        labels = {"x_label": name, "y_label": "residual of a group of rows"}
        return Panel(curves=(*curves, *_USUAL), title=f"Residuals by {name}", **labels)  # type: ignore[arg-type]

    def map(self, column: str, held: bool) -> Panel | None:
        """Places in a row need none: the residuals along it say more."""
        if not all(len(set(self.summary["fitted"].get(axis, ()))) > 1 for axis in "xy"):
            return None

        def sign(row: int) -> int:
            return (self.table["residual"][row] > _UNUSUAL) - (self.table["residual"][row] < -_UNUSUAL)

        curves = tuple(
            _curve("groups", "x", "y", list(rows), style="points", colour=_CLASSES[kind][0], label=_CLASSES[kind][1])
            for kind, rows in groupby(self.rows.get((column, held, "place"), ()), sign)
        )
        title = f"Residuals of {column}" + ", held out" * held
        return Panel(curves=curves, x_label="x", y_label="y", title=title, equal_scales=True) if curves else None

    def _varies(self, by: str) -> bool:
        values = {self.table[by][row] for kind, rows in self.rows.items() if kind[2] == by for row in rows}
        return len(values) > 1

    def _sets(self, column: str, by: str) -> Iterator[tuple[list[int], str, str | None]]:
        """The fitted and the held-out groups, with their colours and labels."""
        for held, colour, label in ((False, "blue", "fitted"), (True, "orange", "held out")):
            if rows := self.rows.get((column, held, by)):
                yield rows, colour, label if "held_out" in self.summary else None


def _of_column(groups: _Groups, column: str, rows: list[int]) -> list[Panel | None]:
    """Against place, against time, and against each other. Each row shows where they form a few series."""
    summary = groups.summary
    by_place, by_time = groups.means(column, groups.place), groups.means(column, "time")
    if summary["noise"] == "presence":
        return [by_place, by_time, groups.calibration(column)]
    # With uneven effort, a line through the predictions would show that and not the model.
    if "effort" not in summary["fitted"]:
        by_place = _along_a_line(summary, column, rows) or by_place
        # Only the means show the rows that were held out.
        by_time = by_time if "held_out" in summary else _through_time(summary, column, rows) or by_time
    return [by_place, by_time, _scatter(column, rows)]


def _along_a_line(summary: Summary, column: str, rows: list[int]) -> Panel | None:
    """At a few of the times, the last among them."""
    fitted = summary["fitted"]
    if {"y", "reach", "patch"} & {*fitted}:
        return None
    series = _series(fitted, rows, along="x", by=["time"])
    if 2 * len(series) > len(rows):
        return None
    shown = [*series.items()][:: -math.ceil(len(series) / len(_COLOURS))][::-1]
    return _each_row(column, "x", {"steady" if time is None else f"time {time:g}": each for (time,), each in shown})


def _through_time(summary: Summary, column: str, rows: list[int]) -> Panel | None:
    """At each place, if they are few."""
    fitted = summary["fitted"]
    if any(fitted["time"][row] is None for row in rows):
        return None
    axes = [axis for axis in ("patch", "reach", "x", "y") if len(set(fitted.get(axis, ()))) > 1]
    series = _series(fitted, rows, along="time", by=axes)
    if len(series) > len(_COLOURS) or len({fitted["time"][row] for row in rows}) < 2:
        return None

    def name_of(place: tuple[Any, ...]) -> str:
        steps = zip(axes, place, strict=True)
        return ", ".join(at if isinstance(at, str) else f"{axis} = {at:.8g}".replace("-", "−") for axis, at in steps)

    return _each_row(column, "time", {name_of(place): each for place, each in series.items()})


def _series(fitted: Summary, rows: list[int], *, along: str, by: list[str]) -> dict[tuple[Any, ...], list[int]]:
    """By the values that they share, the rows in their order `along` an axis."""
    series = defaultdict(list)
    for row in rows:
        series[tuple(fitted[axis][row] for axis in by)].append(row)
    return {shared: sorted(each, key=fitted[along].__getitem__) for shared, each in series.items()}


def _each_row(column: str, along: str, series: Mapping[str, list[int]]) -> Panel:
    curves = []
    for (label, rows), colour in zip(series.items(), _COLOURS, strict=False):
        curves.append(_curve("fitted", along, "observed", rows, style="points", colour=colour, label=label))
        curves.append(_curve("fitted", along, "predicted", rows, colour=colour))
    title = f"Data by {along}, and the model as lines"
    return Panel(curves=tuple(curves), x_label=along, y_label=column, title=title)


def _scatter(column: str, rows: list[int]) -> Panel:
    diagonal = _curve("fitted", "predicted", "predicted", rows, colour="grey")
    points = _curve("fitted", "predicted", "observed", rows, style="points", colour="blue")
    return Panel(
        curves=(diagonal, points), x_label=f"predicted {column}", y_label=f"observed {column}", title="Each fitted row"
    )


def _profiles(summary: Summary) -> Iterator[Panel]:
    for name, profile in summary["profiles"].items():
        curve = Curve(study="", x=f"profiles.{name}.value", y=f"profiles.{name}.fall", colour="black")
        yield Panel(
            curves=(curve, Curve(y=_FALL, style="dashed", label="95% limit")),
            title=f"Profile of {name}",
            x_label=with_unit(name, unit_of(summary, f"estimate.{name}")),
            y_label="fall in log-likelihood",
            y_limits=(0, 2.5),
            log_x=is_wide(profile["value"][0], profile["value"][-1]),
        )
