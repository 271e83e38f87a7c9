"""Figures that a scenario composes from its studies' results.

A result is named by its dotted path in the study's summary, such as "full.speed" or "mean.u.left".
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from ecotone.errors import Mistake, Place
from ecotone.model.records import EMPTY, Count, Number, Positive, Record, numeric

MAX_PANELS = 64
MAX_INCHES = 20

type Colour = Literal["blue", "red", "green", "orange", "purple", "sky", "black", "yellow", "grey"]
type Stroke = Literal["line", "dashed", "dotted"]
type Limits = tuple[Number, Number]


@dataclass(frozen=True, kw_only=True)
class Curve(Record):
    """`y` against `x`, each a result or a swept parameter; with only one of them, a straight line at that value.

    Swept parameters that are neither on an axis nor fixed by `where` give one curve for each of their values.
    `shade_to` fills the space between `y` and another result or a number.
    """

    study: str | None = None
    x: float | str | None = None
    y: float | str | None = None
    where: Mapping[str, Number] = EMPTY
    label: str | None = None
    style: Stroke | Literal["points", "line-points"] = "line"
    colour: Colour | None = None
    shade_to: float | str | None = None

    def mistakes(self) -> Iterator[Mistake]:
        if self.x is None and self.y is None:
            yield Mistake(("y",), 'is missing; name the result to draw, as in y = "speed".')
        if self.study is None and any(isinstance(path, str) for path in (self.x, self.y, self.shade_to)):
            yield Mistake(("study",), "is missing; name the study whose results are drawn.")


@dataclass(frozen=True, kw_only=True)
class Profile(Record):
    """One species' density along a line, at some of a study's `times` (default: the last)."""

    study: str
    species: str
    times: tuple[Number, ...] = ()
    field: str = "density"
    label: str | None = None
    style: Stroke = "line"
    colour: Colour | None = None


@dataclass(frozen=True, kw_only=True)
class OverSweep(Record):
    """The result `value` over swept parameters. `x` and `y` default to those that `where` leaves free, in order."""

    study: str
    value: str = "outcome"
    x: str | None = None
    y: str | None = None
    where: Mapping[str, Number] = EMPTY
    label: str | None = None


@dataclass(frozen=True, kw_only=True)
class ColourMap(OverSweep):
    """An outcome map if the value is text or has `categories` (new names, by value); otherwise a heat map.

    `smooth` draws borders between the points: where an outcome's growth rates change sign, or else halfway.
    It interpolates a heat map.
    `split` divides an interpolated number into the categories "below" and "above".
    """

    categories: Mapping[str, str] = EMPTY
    limits: Limits | None = None
    log: bool = False
    smooth: bool = False
    split: Number | None = None

    def mistakes(self) -> Iterator[Mistake]:
        yield from _limit_mistakes("limits", self.limits, self.log)
        if self.limits and numeric(*self.limits) and float(self.limits[0]) > float(self.limits[1]):
            yield Mistake(("limits",), "must give the lower limit first.")


@dataclass(frozen=True, kw_only=True)
class Strip(OverSweep):
    """A band of outcomes above a panel, along one swept parameter."""

    categories: Mapping[str, str] = EMPTY

    def mistakes(self) -> Iterator[Mistake]:
        if self.y is not None:
            yield Mistake(("y",), "does not apply: a strip runs along x. Fix other parameters with `where`.")


@dataclass(frozen=True, kw_only=True)
class Contour(OverSweep):
    """The line on which a result equals `level`, with one side hatched if wanted."""

    value: str = "growth_rate"
    level: Number = 0.0
    hatch: Literal["below", "above"] | None = None
    style: Stroke = "line"
    colour: Colour = "black"
    smooth: bool = False


@dataclass(frozen=True, kw_only=True)
class Note(Record):
    """Words at a place on the axes."""

    x: Number
    y: Number
    text: str


@dataclass(frozen=True, kw_only=True)
class Panel(Record):
    """One pair of axes. By default an axis is logarithmic if its parameter was swept that way."""

    title: str | None = None
    curves: tuple[Curve, ...] = ()
    profiles: tuple[Profile, ...] = ()
    map: ColourMap | None = None
    contours: tuple[Contour, ...] = ()
    strips: tuple[Strip, ...] = ()
    notes: tuple[Note, ...] = ()
    x_label: str | None = None
    y_label: str | None = None
    x_limits: Limits | None = None
    y_limits: Limits | None = None
    log_x: bool | None = None
    log_y: bool | None = None
    equal_scales: bool = False

    def layers(self) -> Iterator[tuple[Place, Curve | Profile | OverSweep]]:
        """What is drawn, lowest layer first."""
        if self.map is not None:
            yield ("map",), self.map
        for key in ("contours", "profiles", "curves", "strips"):
            for index, layer in enumerate(getattr(self, key)):
                yield (key, index), layer

    def mistakes(self) -> Iterator[Mistake]:
        yield from _limit_mistakes("x_limits", self.x_limits, self.log_x)
        yield from _limit_mistakes("y_limits", self.y_limits, self.log_y)


@dataclass(frozen=True, kw_only=True)
class Figure(Record):
    """Panels in rows of `columns`, each `panel_size` inches. The caption goes below the figure in the report."""

    panels: tuple[Panel, ...]
    title: str | None = None
    caption: str | None = None
    columns: Count | None = None
    panel_size: tuple[Positive, Positive] = (4.2, 3.2)

    def study_names(self) -> Iterator[tuple[Place, str]]:
        """Each study that the figure names, with the keys that lead to the name."""
        for index, panel in enumerate(self.panels):
            for place, layer in panel.layers():
                if layer.study is not None:
                    yield ("panels", index, *place, "study"), layer.study

    def mistakes(self) -> Iterator[Mistake]:
        if not 1 <= len(self.panels) <= MAX_PANELS:
            yield Mistake(("panels",), f"has {len(self.panels)} entries, but must have 1 to {MAX_PANELS}.")
        if numeric(*self.panel_size) and not all(1 <= float(side) <= MAX_INCHES for side in self.panel_size):
            yield Mistake(("panel_size",), f"is in inches, and each side must be from 1 to {MAX_INCHES}.")


def _limit_mistakes(key: str, limits: Limits | None, log: bool | None) -> Iterator[Mistake]:
    if limits is not None and numeric(*limits):
        if limits[0] == limits[1]:
            yield Mistake((key,), f"is {list(limits)}; the two limits must differ.")
        elif log and min(map(float, limits)) <= 0:
            yield Mistake((key,), f"is {list(limits)}, but must be positive on a logarithmic scale.")
