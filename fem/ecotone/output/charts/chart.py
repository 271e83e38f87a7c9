"""A chart as plain data: its axes, what is drawn on them, and its legend. Sizes are in points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ecotone.results.units import with_unit

type Marker = Literal["", "circle", "square", "diamond", "triangle-up", "triangle-down", "x", "star"]
type Side = tuple[int, int]  # the way from a point to its words, along x and along y: -1, 0 or 1


@dataclass(frozen=True)
class Look:
    """filled: it is an area, plain or with a character as its `hatch`. rim: the colour round a line or marker."""

    colour: str = "#000000"
    stroke: Literal["line", "dashed", "dotted", "none"] = "line"
    width: float = 1.5
    marker: Marker = ""
    size: float = 4.0
    face: Literal["full", "white", "open"] = "full"
    opacity: float = 1.0
    filled: bool = False
    hatch: str = ""
    rim: str = ""


def fill(colour: str, opacity: float = 1.0) -> Look:
    return Look(colour, "none", opacity=opacity, filled=True)


@dataclass(frozen=True, eq=False)
class Trace:
    """Points and the line through them, with a gap at each NaN. If its look is filled, the pieces are closed rings.

    name: its entry in the legend, or else what the pointer calls it. is_quiet: the pointer does not read it.
    """

    x: np.ndarray
    y: np.ndarray
    look: Look
    name: str = ""
    is_quiet: bool = False


@dataclass(frozen=True, eq=False)
class Rules:
    """Lines across the whole chart `at` values of an axis, or bands from those `to` others."""

    axis: str
    at: np.ndarray
    look: Look
    name: str = ""
    to: np.ndarray | None = None


@dataclass(frozen=True)
class Label:
    text: str
    x: float
    y: float
    side: Side = (1, 1)
    is_italic: bool = False


@dataclass(frozen=True)
class Scale:
    """The `colours` are evenly spaced from `low` to `high`. beyond: whether values lie past either end."""

    kind: Literal["linear", "logarithmic", "signed"]
    low: float
    high: float
    colours: Sequence[str]
    beyond: tuple[bool, bool] = (False, False)


@dataclass(frozen=True, eq=False)
class Surface:
    """Cells in rows along y, whose sides are at `x` and `y`. One whose `z` is NaN is not painted.

    z: a value on the `scale`, or else an index into the `categories`, each of which has a name and a colour.
    place: for each cell, an index into the `places`, which the pointer names.
    """

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    scale: Scale | None = None
    categories: Sequence[tuple[str, str]] = ()
    label: str = ""
    unit: str = ""
    place: np.ndarray | None = None
    places: Sequence[str] = ()


@dataclass(frozen=True)
class Axis:
    """ticks: places with their words, if not the usual ones."""

    label: str
    unit: str
    limits: tuple[float, float]
    log: bool = False
    ticks: Sequence[tuple[float, str]] = ()
    is_visible: bool = True

    @property
    def title(self) -> str:
        return with_unit(self.label, self.unit) if self.label else ""

    def shares(self, values: np.ndarray | float) -> np.ndarray:
        """How far along it some values lie, from 0 to 1."""
        with np.errstate(all="ignore"):
            at, (start, end) = ((np.log(each) if self.log else np.asarray(each)) for each in (values, self.limits))
            return (at - start) / (end - start)

    def value_at(self, share: float) -> float:
        start, end = self.limits
        return start * (end / start) ** share if self.log else start + share * (end - start)


type Mark = Trace | Rules | Label


@dataclass(frozen=True, eq=False)
class Chart:
    """Its `surfaces` lie lowest, and then come its `marks` in order.

    strips: surfaces of one row each, which stand above the axes.
    common_legend: entries that mean the same in every chart of a figure, such as outcomes, seasons and habitats.
    aspect: the length of a unit of y over that of a unit of x, if that is fixed.
    """

    title: str
    x: Axis
    y: Axis
    marks: Sequence[Mark] = ()
    surfaces: Sequence[Surface] = ()
    strips: Sequence[Surface] = ()
    legend: Mapping[str, Look] = field(default_factory=dict)
    common_legend: Mapping[str, Look] = field(default_factory=dict)
    aspect: float | None = None


def joined(pieces: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Lines of shape (points, 2) as the x and the y of one trace."""
    gap = np.full((1, 2), np.nan)
    x, y = np.vstack([np.empty((0, 2)), *(part for piece in pieces for part in (piece, gap))])[:-1].T
    return x, y
