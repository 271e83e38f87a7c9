"""Figures of one-dimensional fields, whose cells are in order from the left."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.interpolate import CubicSpline, PchipInterpolator

from ecotone.output.data.gathering import finite_range, spread, trace
from ecotone.output.data.labels import frame_title
from ecotone.output.figures import style
from ecotone.output.figures.animation import write_gif
from ecotone.output.figures.pictures import MAX_NAMES, draw_network, habitat_colours
from ecotone.output.figures.style import literal
from ecotone.results.fields import Fields
from ecotone.results.units import with_unit

_MAX_SHADED_PATCHES = 300
_SMOOTH_STEPS = 300  # along a whole line, at which straight pieces no longer show


@style.house_style()
def draw_profiles(fields: Fields, title: str | None, full: Fields | None = None) -> Figure:
    """All names in one panel, or with several frames a panel for each name. `full` is drawn beside them, dashed."""
    names, frames = list(fields.values)[:MAX_NAMES], spread(len(fields.frames), 6)
    several = len(frames) > 1
    rows = len(names) if several else 1
    figure, panels = style.sheet(rows, 1, (6.5, 2.0), title, (0, 0.6 if rows > 1 else 1.2))
    legend: dict[str, Artist] = {}
    for index, name in enumerate(names):
        axes = panels[index if several else 0]
        axes.set_ylabel(_label(fields, name) if several else _label(fields))
        for order, frame in enumerate(frames):
            shade = matplotlib.colormaps["viridis"](0.85 * (1 - order / (len(frames) - 1))) if several else None
            colour = shade or style.colour(index, len(names))
            label = frame_title(fields, frame) if several else _entry(fields, name)
            x, y = curve(fields, name, frame)
            (legend[label],) = axes.plot(x, y, color=colour)
            if np.ptp(fields.habitat):  # Hairlines at the jumps lead the eye from patch to patch.
                axes.plot(x[~np.isnan(x)], y[~np.isnan(x)], color=colour, alpha=0.6, linewidth=0.4)
            if full is not None and name in full.values and full.frames == fields.frames:
                axes.plot(*curve(full, name, frame), color=colour, linestyle=style.STROKES["dashed"], linewidth=1)
    if full is not None and full.frames == fields.frames:
        legend["reduced model"] = Line2D([], [], color="black")
        legend["full model"] = Line2D([], [], color="black", linestyle=style.STROKES["dashed"], linewidth=1)
    for axes in panels:
        habitats = shade_habitats(axes, full or fields, 0.22)
    if fields.frame_name and not several:
        panels[0].set_title(literal(frame_title(fields, 0)))
    panels[-1].set_xlabel(_along(fields))
    style.side_legend(figure, legend | {f"{name} (habitat)": patch for name, patch in habitats.items()})
    return figure


@style.house_style()
def draw_space_time(fields: Fields, title: str | None) -> Figure:
    names = list(fields.values)[:MAX_NAMES]
    columns = 2 if len(names) == 4 else min(len(names), 3)
    figure, panels = style.sheet(len(names), columns, (4.2, 3.3), title)
    x = fields.points[fields.cells.ravel(), 0]
    sides = np.linspace(x[0], x[-1], 1201)
    times = np.array(fields.frames)
    steps = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    for axes, name in zip(panels, names, strict=True):
        centres = (sides[1:] + sides[:-1]) / 2
        image = np.array([np.interp(centres, x, frame[fields.cells.ravel()]) for frame in fields.values[name]])
        colours, norm = style.colour_scale(*finite_range(image))
        shown = axes.pcolorfast(sides, steps, image, cmap=colours, norm=norm)
        up = literal(with_unit(fields.frame_name or "", fields.units.frame))
        axes.set(xlabel=_along(fields), ylabel=up, title=literal(name))
        figure.colorbar(shown, ax=axes, label=_label(fields, name))
    return figure


@style.house_style()
def animate(path: Path, fields: Fields, title: str | None) -> None:
    names = list(fields.values)[:MAX_NAMES]
    figure, (axes,) = style.sheet(1, 1, (7, 3.4), title)
    lines = {name: axes.plot([], [], color=style.colour(index, len(names)))[0] for index, name in enumerate(names)}
    axes.set(xlabel=_along(fields), ylabel=_label(fields), ylim=limits_of(fields, names))
    habitats = shade_habitats(axes, fields, 0.22)
    style.side_legend(figure, lines | {f"{name} (habitat)": patch for name, patch in habitats.items()})

    def show(frame: int) -> Iterator[Any]:
        for name, line in lines.items():
            line.set_data(*curve(fields, name, frame))
            yield line
        axes.title.set_text(literal(frame_title(fields, frame)))
        yield axes.title

    write_gif(path, figure, show, len(fields.frames))


@style.house_style()
def draw_habitats(fields: Fields, title: str | None, network: Mapping[str, Any] | None) -> Figure:
    figure, (axes,) = style.sheet(1, 1, (6.5, 1.3), title)
    legend: dict[str, Artist] = {**shade_habitats(axes, fields, 1.0)}
    if network:
        flat = [{**patch, "position": (patch.get("position") or [])[:1]} for patch in network["patches"]]
        legend |= draw_network(axes, {**network, "patches": flat})
    axes.set(xlabel=_along(fields), yticks=[], ylim=(0, 1))
    axes.spines["left"].set_visible(False)
    style.side_legend(figure, legend)
    return figure


def limits_of(fields: Fields, names: list[str]) -> tuple[float, float]:
    """The limits of an axis that holds zero and every frame of these names, with a margin."""
    values = np.nan_to_num([fields.values[name] for name in names], posinf=0, neginf=0)
    low, high = min(float(values.min()), 0.0), float(values.max())
    margin = 0.05 * (high - low) or 1.0
    return low - margin, high + margin


def _along(fields: Fields) -> str:
    return literal(with_unit("position x", fields.units.length))


def _label(fields: Fields, name: str | None = None) -> str:
    """Of an axis that shows one name, or all."""
    units = {unit for each, unit in fields.units.values.items() if name in (None, each)}
    words = f"{name}: {fields.quantity}" if name else fields.quantity
    return literal(with_unit(words, units.pop() if len(units) == 1 else ""), 34)


def _entry(fields: Fields, name: str) -> str:
    """In a legend, with the unit if the axis cannot give it."""
    return with_unit(name, fields.units.values[name] if len({*fields.units.values.values()}) > 1 else "")


def curve(fields: Fields, name: str, frame: int) -> tuple[np.ndarray, np.ndarray]:
    points, habitat = trace(fields)
    return broken(fields.points[points, 0], fields.values[name][frame][points], habitat)


def broken(x: np.ndarray, y: np.ndarray, habitat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A smooth curve with a gap at each habitat edge, so that a jump is not drawn as a slope."""
    edges = np.flatnonzero(habitat[1:] != habitat[:-1]) + 1
    if len(edges) > _MAX_SHADED_PATCHES:  # Patches of a pixel or two would vanish between their gaps.
        return x, y
    step, gap = np.ptp(x) / _SMOOTH_STEPS, np.full((2, 1), np.nan)
    patches = (_smoothed(patch[0], patch[1], step) for patch in np.split(np.array([x, y]), edges, axis=1))
    x, y = np.hstack([part for patch in patches for part in (gap, patch)])[:, 1:]
    return x, y


def _smoothed(x: np.ndarray, y: np.ndarray, step: float) -> np.ndarray:
    """Through the nodes of high-order elements: a cubic spline, or where that would ring, a monotone cubic (PCHIP)."""
    if len(x) < 3 or np.diff(x).max() <= step or np.diff(x).min() <= 0 or not np.isfinite(y).all():
        return np.array([x, y])
    fine = np.union1d(x, np.arange(x[0], x[-1], step))
    spline = CubicSpline(x, y)(fine)
    rings = abs(np.diff(spline)).sum() > 1.03 * abs(np.diff(y)).sum()
    undershoots = spline.min() < min(y.min(), 0) - 1e-6 * np.ptp(y)
    with np.errstate(over="ignore"):  # in the harmonic mean of slopes that are all but zero
        return np.array([fine, PchipInterpolator(x, y)(fine) if rings or undershoots else spline])


def shade_habitats(axes: Axes, fields: Fields, opacity: float) -> dict[str, Patch]:
    """Colour the background by habitat. Returns the legend."""
    x, habitat = fields.points[fields.cells, 0], fields.habitat
    axes.set_xlim(x[0, 0], x[-1, 1])
    firsts = np.concatenate([[0], np.flatnonzero(np.diff(habitat)) + 1])
    if opacity < 1 and not 1 < len(firsts) <= _MAX_SHADED_PATCHES:
        return {}
    sides = np.append(x[firsts, 0], x[-1, 1])
    boxes = [[(a, 0), (b, 0), (b, 1), (a, 1)] for a, b in pairwise(sides)]
    colours = habitat_colours(fields)
    bands = PolyCollection(
        boxes, facecolors=[colours[i] for i in habitat[firsts]], linewidths=0, alpha=opacity, zorder=0
    )
    bands.set_transform(axes.get_xaxis_transform())
    axes.add_collection(bands, autolim=False)
    present = np.unique(habitat)[:20]
    return {fields.habitats[i]: Patch(facecolor=colours[i], alpha=opacity) for i in present}
