"""The layers of a panel that show a result over swept parameters: outcome and heat maps, contours and strips."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.interpolate import Akima1DInterpolator

from ecotone.errors import InputError, suggest
from ecotone.model.questions.figures import ColourMap, Contour, OverSweep, Strip
from ecotone.output.data.gathering import finite_range
from ecotone.output.data.labels import drawn_unit, in_words
from ecotone.output.figures import style
from ecotone.output.figures.canvas import Canvas, numbers
from ecotone.results.paths import is_list, shown
from ecotone.results.sweeps import Sweep
from ecotone.results.units import with_unit

STRIP_HEIGHT = 0.06  # of the panel's
_FINE_POINTS = 360


def draw_map(canvas: Canvas, layer: ColourMap, study: Sweep) -> None:
    sweep, (across, up), values = _gridded(canvas, layer, study, ("x", "y"))
    axes = canvas.axes
    sides = [_cell_sides(sweep.parameters[name], canvas.logarithmic[axis]) for axis, name in (("x", across), ("y", up))]
    if (fine := _between_points(canvas, layer, sweep, [across, up])) is not None:
        *sides, regions = fine
        axes.pcolormesh(*sides, _category_colours(canvas, regions.T, layer.categories), rasterized=True)
    elif layer.categories or any(isinstance(value, str | bool) for value in values.flat):
        axes.pcolormesh(*sides, _category_colours(canvas, values.T, layer.categories), rasterized=True)
    else:
        heights = numbers(values.T.ravel(), "value").reshape(values.T.shape)
        least, greatest = finite_range(heights[heights > 0] if layer.log else heights)
        low, high = map(float, layer.limits or (least, greatest))
        colours, norm = style.colour_scale(low, high)
        if layer.log and 0 < low < high:
            norm = LogNorm(low, high)
        elif layer.limits and style.kind_of_scale(colours) == "linear":
            norm = Normalize(low, high)
        mesh = axes.pcolormesh(*sides, heights, cmap=colours, norm=norm, rasterized=True)
        label = in_words(layer.value.removeprefix("full."), study.first) if layer.label is None else layer.label
        factor, unit = drawn_unit(study.first, layer.value) if layer.label is None or layer.study == "" else (1.0, "")
        beyond = style.beyond(least < (norm.vmin or 0), greatest > (norm.vmax or 0))
        bar = axes.figure.colorbar(mesh, ax=axes, label=style.literal(with_unit(label, unit), 40), extend=beyond)
        style.full_numbers(bar.ax.yaxis, factor)
        if None in sweep.answered.column(layer.value, "value"):
            canvas.categories.legend["none"] = Patch(color=style.NOTHING)
    for failed, mark in ((True, canvas.mark_failures), (False, canvas.mark_unconverged)):
        points = [p["parameters"] for p in sweep.points if p.get("converged") is False and ("failed" in p) == failed]
        mark([point[across] for point in points], [point[up] for point in points])
    axes.set(xlim=(sides[0][0], sides[0][-1]), ylim=(sides[1][0], sides[1][-1]))
    axes.spines[:].set_visible(True)


def _between_points(
    canvas: Canvas, layer: ColourMap, sweep: Sweep, names: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The sides of fine cells and the category of each, if the map asks for them and no point is missing."""
    if layer.split is not None:
        paths = [layer.value]
    elif layer.smooth:
        model = layer.value.removesuffix("outcome")
        competitors = list(next(filter(None, sweep.column(f"{model}growth_rates", "value")), ()))
        paths = [f"{model}{key}.{name}" for key in ("growth_rates", "growth_rates_alone") for name in competitors]
    else:
        return None
    grids = [sweep.grid(sweep.column(path, "value"), names) for path in paths]
    coarse = np.array([numbers(grid.ravel(), "value").reshape(grid.shape) for grid in grids])
    if not (grids and _can_interpolate(coarse)):
        return None
    x, y, fine = _interpolated(canvas, sweep, names, coarse)
    if layer.split is not None:
        regions = np.where(fine[0] > float(layer.split), "above", "below")
    else:
        persists = fine[2:] > 0
        # A competitor that cannot live alone is not there to be invaded.
        invades = np.where(persists[::-1], fine[:2] > 0, persists)
        wins = [f"{name} wins" for name in competitors]
        regions = np.select(
            [invades.all(0), *invades, persists.all(0), *persists],
            ["coexistence", *wins, "bistable", *wins],
            "extinction",
        )
        # Where borders meet, interpolation leaves slivers of outcomes that no point has.
        known = sweep.grid(sweep.column(layer.value, "value"), names).astype(str)
        rows, columns = (
            abs(line[:, None] - sweep.parameters[name]).argmin(1) for line, name in zip((x, y), names, strict=True)
        )
        regions = np.where(np.isin(regions, known), regions, known[np.ix_(rows, columns)])
    x, y = (np.concatenate([line[:1], (line[1:] + line[:-1]) / 2, line[-1:]]) for line in (x, y))
    return x, y, regions


def _can_interpolate(values: np.ndarray) -> bool:
    return bool(min(values.shape[-2:]) > 2 and np.isfinite(values).all())


def _interpolated(
    canvas: Canvas, sweep: Sweep, names: list[str], values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values whose last two axes are the parameters', on a fine grid. Akima's cubics do not ring at a kink."""
    lines = []
    for index, axis, name in zip((-2, -1), "xy", names, strict=True):
        logarithmic = canvas.logarithmic[axis] and sweep.parameters[name][0] > 0
        coarse = np.log(sweep.parameters[name]) if logarithmic else np.array(sweep.parameters[name], dtype=float)
        fine = np.linspace(coarse[0], coarse[-1], _FINE_POINTS)
        values = Akima1DInterpolator(coarse, values, axis=index)(fine)
        lines.append(np.exp(fine) if logarithmic else fine)
    return lines[0], lines[1], values


def draw_contour(canvas: Canvas, layer: Contour, study: Sweep) -> None:
    sweep, names, values = _gridded(canvas, layer, study, ("x", "y"))
    heights = np.ma.masked_invalid(numbers(values.T.ravel(), "value").reshape(values.T.shape))
    if min(heights.shape) < 2:
        raise InputError("a contour needs at least two values of each parameter.")
    x, y = (sweep.parameters[name] for name in names)
    if layer.smooth and _can_interpolate(heights.filled(np.nan)):
        across, up, fine = _interpolated(canvas, sweep, names, heights.data.T)
        x, y, heights = across.tolist(), up.tolist(), np.ma.masked_invalid(fine.T)
    level, colour, stroke = float(layer.level), style.COLOURS[layer.colour], style.STROKES[layer.style]
    handle: Any = Line2D([], [], color=colour, linestyle=stroke, linewidth=1.2)
    if heights.count() and heights.min() < level < heights.max():
        canvas.axes.contour(x, y, heights, [level], colors=[colour], linestyles=[stroke], linewidths=1.2)
    if layer.hatch:
        pattern = ("...", "///", "\\\\\\", "xxx")[canvas.hatches % 4]
        canvas.hatches += 1
        handle = Patch(facecolor="none", edgecolor="black", hatch=pattern, linewidth=0.5)
        depth = (heights - level) * (1 if layer.hatch == "above" else -1)
        if depth.count() and depth.max() > 0:
            canvas.axes.contourf(x, y, depth, [0, 2 * depth.max()], colors="none", hatches=[pattern])
    # A map beneath reaches half a cell further, where the contour would seem to stop short.
    canvas.axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    if layer.label:
        canvas.legend.setdefault(layer.label, handle)


def draw_strip(canvas: Canvas, layer: Strip, study: Sweep) -> None:
    sweep, (across,), values = _gridded(canvas, layer, study, ("x",))
    sides = _cell_sides(sweep.parameters[across], canvas.logarithmic["x"])
    foot = 1.01 + STRIP_HEIGHT * canvas.strips
    strip = canvas.axes.inset_axes((0, foot, 1, 0.85 * STRIP_HEIGHT), sharex=canvas.axes)
    strip.pcolormesh(sides, [0, 1], _category_colours(canvas, values[None], layer.categories), rasterized=True)
    strip.set_axis_off()
    if layer.label:
        strip.text(-0.01, 0.5, style.literal(layer.label), ha="right", va="center", size=7.5, transform=strip.transAxes)
    canvas.strips += 1


def _gridded(
    canvas: Canvas, layer: OverSweep, study: Sweep, axes: tuple[str, ...]
) -> tuple[Sweep, list[str], np.ndarray]:
    """The chosen points, the parameter on each axis, and the values with those axes."""
    sweep = study.where(layer.where)
    if layer.x and layer.y:
        sweep = sweep.tabulated(layer.x, layer.y, layer.value)
    given = {axis: getattr(layer, axis) for axis in axes}
    spare = [name for name in sweep.free if name not in map(sweep.parameter, given.values())]
    names = []
    for axis, path in given.items():
        if path is None and not spare:
            raise InputError.at(("study",), f"must sweep {len(axes)} parameter(s) that `where` does not fix.")
        name = spare.pop(0) if path is None else sweep.parameter(path)
        if name is None:
            raise InputError.at((axis,), f"{path!r} is not swept by that study. {suggest(path, sweep.parameters)}")
        names.append(name)
        canvas.suggest(axis, name, study)  # whose results these are, if they are a table's columns
        canvas.logarithmic.setdefault(axis, sweep.is_logarithmic(name))
    if spare:
        value = sweep.parameters[spare[0]][0]
        raise InputError.at(("where",), f"must fix the other swept parameters, as in {{ {spare[0]} = {value:g} }}.")
    return sweep, names, sweep.grid(sweep.column(layer.value, "value"), names)


def _cell_sides(centres: list[float], logarithmic: bool) -> np.ndarray:
    """Cells meet halfway between the points; the outer ones end half a step beyond."""
    logarithmic = logarithmic and centres[0] > 0
    x = np.log(centres) if logarithmic else np.array(centres, dtype=float)
    if len(x) == 1:
        sides = x + np.array([-0.5, 0.5]) * (abs(x[0]) or 1)
    else:
        padded = np.concatenate([[2 * x[0] - x[1]], x, [2 * x[-1] - x[-2]]])
        sides = (padded[1:] + padded[:-1]) / 2
    return np.exp(sides) if logarithmic else sides


def _category_colours(canvas: Canvas, values: np.ndarray, labels: Mapping[str, str]) -> np.ndarray:
    if values.dtype.kind == "U":  # Fine grids are too large to name cell by cell.
        distinct, cells = np.unique(values, return_inverse=True)
        return _category_colours(canvas, distinct.astype(object), labels)[cells.reshape(values.shape)]
    if any(is_list(value) or isinstance(value, Mapping) for value in values.flat):
        numbers(values.ravel(), "value")
    names = [None if value is None else shown(value) for value in values.flat]
    labels = {{"true": "yes", "false": "no"}.get(name, name): label for name, label in labels.items()}
    present = set(filter(None, names))
    if len(present) > 30:
        raise InputError.at(("value",), f"takes {len(present)} different values, too many to show as categories.")
    ordered = [*(name for name in labels if name in present), *sorted(present - set(labels))]
    colours = {name: canvas.categories.colour(name, labels.get(name, name)) for name in ordered}
    return np.array([colours[name] if name else (1, 1, 1, 1) for name in names], dtype=float).reshape(*values.shape, 4)
