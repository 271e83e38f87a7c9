"""Draws a `Chart` on Matplotlib's axes."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap, LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from ecotone.output.charts.chart import Axis, Chart, Label, Look, Mark, Rules, Scale, Surface, Trace
from ecotone.output.charts.colours import NOTHING
from ecotone.output.figures import style
from ecotone.output.figures.style import literal
from ecotone.results.units import with_unit

_STRIP_HEIGHT = 0.06  # of the panel's
_STROKES = {"line": "-", "dashed": "--", "dotted": ":", "none": ""}
_MARKERS = {"circle": "o", "square": "s", "diamond": "D", "triangle-up": "^", "triangle-down": "v", "star": "*"}
_MOST_IN_A_MESH = 10_000  # cells; an image of more draws several times as fast


def draw(axes: Axes, chart: Chart, letter: str = "") -> list[Artist]:
    """All but the legend. `letter` goes before the title. Returns the artist of each mark."""
    inches = axes.figure.get_figwidth() / axes.get_gridspec().ncols  # type: ignore[union-attr]
    for name in "xy":
        _draw_axis(axes, name, getattr(chart, name), inches)
    for surface in chart.surfaces:
        _draw_surface(axes, surface, is_linear=not (chart.x.log or chart.y.log))
        axes.spines[:].set_visible(True)
        if surface.scale:
            colour_bar([axes], surface)
    for index, strip in enumerate(chart.strips):
        _draw_strip(axes, strip, index)
    artists = [draw_mark(axes, mark) for mark in chart.marks]
    for mark, artist in zip(chart.marks, artists, strict=True):
        if chart.surfaces and _is_points_within(mark, chart):  # A map has no margin, and its frame would halve them.
            artist.set(clip_on=False, in_layout=False)
    axes.set(xlim=chart.x.limits, ylim=chart.y.limits, aspect=chart.aspect or "auto")
    # A power of ten such as 1e7 stands above the axis, where the title begins.
    axes.yaxis.get_offset_text().set_horizontalalignment("right")
    title = literal(letter + chart.title, int(11.5 * inches))
    axes.set_title(title, loc="left", y=1 + _STRIP_HEIGHT * len(chart.strips))
    return artists


def draw_mark(axes: Axes, mark: Mark) -> Artist:
    if isinstance(mark, Label):
        return _draw_label(axes, mark)
    if isinstance(mark, Rules):
        return _draw_rules(axes, mark)
    if mark.look.filled:
        return axes.add_artist(PathPatch(_rings(mark), **_as_patch(mark.look), zorder=1.8))
    layer = 3 if mark.look.stroke == "none" else 2
    return axes.add_line(Line2D(mark.x, mark.y, **_as_line(mark.look), zorder=layer))


def sample(look: Look) -> Artist:
    """For a legend."""
    if look.filled:
        frame: dict[str, Any] = {} if look.hatch else {"edgecolor": "#777777", "linewidth": 0.4}
        return Patch(**_as_patch(look) | frame)
    return Line2D([], [], **_as_line(look))


def colour_bar(panels: Sequence[Axes], surface: Surface, **placing: Any) -> None:
    assert surface.scale is not None
    arrows = ("neither", "min", "max", "both")[surface.scale.beyond[0] + 2 * surface.scale.beyond[1]]
    label = literal(with_unit(surface.label, surface.unit), 32)
    bar = panels[0].figure.colorbar(mappable(surface.scale), ax=list(panels), label=label, extend=arrows, **placing)
    style.full_numbers(bar.ax.yaxis)
    for axes in (*panels, bar.ax):  # so that they stay together when the panels are stacked
        axes.set_gid(f"scale {len(axes.figure.axes)}")


def mappable(scale: Scale) -> ScalarMappable:
    norm = (LogNorm if scale.kind == "logarithmic" else Normalize)(scale.low, scale.high)
    return ScalarMappable(norm, _colour_map(tuple(scale.colours)))


def shares_of(scale: Scale, values: np.ndarray) -> np.ndarray:
    """From 0 to 1 along the colour scale."""
    return np.ma.filled(mappable(scale).norm(values.clip(scale.low)), np.nan)


def painted(surface: Surface) -> np.ndarray:
    """Red, green, blue and opacity of each cell, as bytes."""
    if surface.scale:
        image = _colour_map(tuple(surface.scale.colours))(shares_of(surface.scale, surface.z), bytes=True)
    else:
        colours = ListedColormap([colour for _, colour in surface.categories] or ["white"])
        image = colours(np.nan_to_num(surface.z).astype(int), bytes=True)
    image[np.isnan(surface.z)] = (255, 255, 255, 0)
    return image


@cache
def _colour_map(colours: tuple[str, ...]) -> Colormap:
    return LinearSegmentedColormap.from_list("scale", colours).with_extremes(bad=NOTHING)


def _is_points_within(mark: Mark, chart: Chart) -> bool:
    if not (isinstance(mark, Trace) and mark.look.marker and mark.look.stroke == "none"):
        return False
    return bool((abs(np.r_[chart.x.shares(mark.x), chart.y.shares(mark.y)] - 0.5) < 0.501).all())


def _draw_axis(axes: Axes, name: str, axis: Axis, inches: float) -> None:
    drawn = getattr(axes, f"{name}axis")
    axes.set(**{f"{name}lim": axis.limits, f"{name}label": literal(axis.title, 42)})
    if axis.log:
        axes.set(**{f"{name}scale": "log"})
        style.plain_log_ticks(drawn)
    else:  # Steps of 2.5 would need a further digit, for which the labels have no room.
        drawn.get_major_locator().set_params(steps=[1, 2, 5, 10])
    style.full_numbers(drawn)
    if axis.ticks:
        places, words = zip(*axis.ticks, strict=True)
        is_crowded = sum(map(len, words)) > 8 * inches and name == "x"
        turn: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        drawn.set_ticks(places, list(map(literal, words)), **turn)
        drawn.set_ticks([], minor=True)
    if not axis.is_visible:
        drawn.set_visible(False)
        axes.spines["left" if name == "y" else "bottom"].set_visible(False)


def _draw_surface(axes: Axes, surface: Surface, *, is_linear: bool) -> None:
    if is_linear and surface.z.size > _MOST_IN_A_MESH:
        axes.pcolorfast(surface.x, surface.y, painted(surface))
    else:
        axes.pcolormesh(surface.x, surface.y, painted(surface) / 255, rasterized=True)


def _draw_strip(axes: Axes, strip: Surface, index: int) -> None:
    inset = axes.inset_axes((0, 1.01 + _STRIP_HEIGHT * index, 1, 0.85 * _STRIP_HEIGHT), sharex=axes)
    _draw_surface(inset, strip, is_linear=False)
    inset.set_axis_off()
    if strip.label:
        inset.text(-0.01, 0.5, literal(strip.label), ha="right", va="center", size=7.5, transform=inset.transAxes)


def _draw_rules(axes: Axes, rules: Rules) -> Artist:
    look, order = rules.look, np.s_[:: 1 if rules.axis == "x" else -1]
    along = axes.get_xaxis_transform() if rules.axis == "x" else axes.get_yaxis_transform()
    shared: dict[str, Any] = {"transform": along, "alpha": look.opacity}
    if rules.to is None:
        ends = [[(at, 0)[order], (at, 1)[order]] for at in rules.at]
        shared |= {"linestyles": _STROKES[look.stroke] or "-", "path_effects": _rim(look), "zorder": 1.5}
        return axes.add_collection(LineCollection(ends, colors=look.colour, linewidths=look.width, **shared), False)
    boxes = [
        [(a, 0)[order], (b, 0)[order], (b, 1)[order], (a, 1)[order]] for a, b in zip(rules.at, rules.to, strict=True)
    ]
    return axes.add_collection(PolyCollection(boxes, facecolors=look.colour, linewidths=0, zorder=1, **shared), False)


def _draw_label(axes: Axes, label: Label) -> Artist:
    """With a white rim that keeps it legible."""
    across, up = label.side
    return axes.annotate(
        literal(label.text),
        (label.x, label.y),
        (3.5 * across, 3.5 * up),
        textcoords="offset points",
        ha=("center", "left", "right")[across],
        va=("center", "bottom", "top")[up],
        size=9 if label.is_italic else 8,
        style="italic" if label.is_italic else "normal",
        path_effects=[] if label.is_italic else [withStroke(linewidth=2.5, foreground="white")],
        zorder=6,
        in_layout=False,
    )


def _rings(trace: Trace) -> Path:
    points, is_gap = np.c_[trace.x, trace.y], np.isnan(trace.x + trace.y)
    starts = np.concatenate([[True], is_gap])[:-1]
    return Path(points[~is_gap], np.where(starts, Path.MOVETO, Path.LINETO)[~is_gap])


def _as_patch(look: Look) -> dict[str, Any]:
    if look.hatch:
        return {"facecolor": "none", "edgecolor": look.colour, "hatch": 3 * look.hatch, "linewidth": 0}
    return {"facecolor": look.colour, "alpha": look.opacity, "linewidth": 0}


def _as_line(look: Look) -> dict[str, Any]:
    return {
        "color": look.colour,
        "alpha": look.opacity,
        "linestyle": _STROKES[look.stroke],
        "linewidth": look.width,
        "marker": _MARKERS.get(look.marker, look.marker),
        "markersize": look.size,
        "markerfacecolor": {"full": look.colour, "white": "white", "open": "none"}[look.face],
        "markeredgecolor": look.rim or look.colour,
        "markeredgewidth": 0.7 if look.rim else 0 if look.size < 2 else min(look.width, 1),
        "path_effects": [] if look.marker else _rim(look),
    }


def _rim(look: Look) -> list[Any]:
    return [withStroke(linewidth=look.width + 1.4, foreground=look.rim)] if look.rim else []
