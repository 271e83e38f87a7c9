"""The layers of a panel that show a result over swept parameters: outcome and heat maps, contours and strips."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from contourpy import contour_generator

from ecotone.errors import InputError, suggest
from ecotone.model.questions.figures import ColourMap, Contour, OverSweep, Strip
from ecotone.output.charts.borders import FineGrid, outcomes_between
from ecotone.output.charts.canvas import Canvas, numbers
from ecotone.output.charts.chart import Look, Surface, fill, joined
from ecotone.output.charts.colours import COLOURS, NOTHING, colour_scale, logarithmic_scale
from ecotone.output.data.gathering import finite_range
from ecotone.output.data.labels import drawn_unit, in_words
from ecotone.results.paths import is_list, shown
from ecotone.results.sweeps import Sweep

_MOST_CATEGORIES = 30
_MOST_DOTTED = 900  # points of a sweep
_HEAT_LINES = 150  # along each side of a smooth heat map, whose values the report must hold
_COMPUTED = Look("#222222", "none", marker="circle", size=1.5, opacity=0.6)


def add_map(canvas: Canvas, layer: ColourMap, study: Sweep) -> None:
    sweep, names, values = _gridded(canvas, layer, study, ("x", "y"))
    grid = FineGrid(sweep, names, [bool(canvas.hints[axis].log) for axis in "xy"])
    x, y = (_cell_sides(sweep.parameters[name], log) for name, log in zip(names, grid.logarithmic, strict=True))
    if (regions := _between_points(layer, grid, values)) is not None:
        x, y = grid.sides
        canvas.surfaces.append(_of_categories(canvas, x, y, regions.T, layer.categories))
        _mark_computed(canvas, layer, sweep, names)
    elif _has_categories(layer, values):
        canvas.surfaces.append(_of_categories(canvas, x, y, values.T, layer.categories))
    elif (fine := _heights_between(layer, grid := replace(grid, count=_HEAT_LINES), values)) is not None:
        x, y = grid.sides
        canvas.surfaces.append(_of_numbers(layer, study, x, y, fine.T))
        _mark_computed(canvas, layer, sweep, names)
    else:
        heights = numbers(values.T.ravel(), "value").reshape(values.T.shape)
        if None in sweep.answered.column(layer.value, "value"):
            canvas.surfaces.append(Surface(x, y, np.where(np.isnan(heights), 0, np.nan), None, [("none", NOTHING)]))
            canvas.common_legend["none"] = fill(NOTHING)
        canvas.surfaces.append(_of_numbers(layer, study, x, y, heights))
    for failed, mark in ((True, canvas.mark_failures), (False, canvas.mark_unconverged)):
        points = [p["parameters"] for p in sweep.points if p.get("converged") is False and ("failed" in p) == failed]
        mark([point[names[0]] for point in points], [point[names[1]] for point in points])
    canvas.hints["x"].limits, canvas.hints["y"].limits = (x[0], x[-1]), (y[0], y[-1])


def _mark_computed(canvas: Canvas, layer: ColourMap, sweep: Sweep, names: list[str]) -> None:
    if layer.study == "" and layer.smooth and len(sweep.points) <= _MOST_DOTTED:
        x, y = ([point["parameters"][name] for point in sweep.points] for name in names)
        canvas.trace(x, y, _COMPUTED, "computed point", is_quiet=True)
        canvas.common_legend["computed point"] = _COMPUTED


def _has_categories(layer: ColourMap, values: np.ndarray) -> bool:
    return bool(layer.categories) or any(isinstance(value, str | bool) for value in values.flat)


def _heights_between(layer: ColourMap, grid: FineGrid, values: np.ndarray) -> np.ndarray | None:
    """If the map asks for them, and its own cells would show. They stay within the computed extremes."""
    fine = grid.interpolated([layer.value]) if layer.smooth and min(values.shape) < grid.count / 2 else None
    return None if fine is None else fine[0].clip(values.min(), values.max())


def _of_numbers(layer: ColourMap, study: Sweep, x: np.ndarray, y: np.ndarray, heights: np.ndarray) -> Surface:
    label = in_words(layer.value.removeprefix("full."), study.first) if layer.label is None else layer.label
    factor, unit = drawn_unit(study.first, layer.value) if layer.label is None or layer.study == "" else (1.0, "")
    heights = factor * heights
    least, greatest = finite_range(heights[heights > 0] if layer.log else heights)
    low, high = (factor * float(end) for end in layer.limits) if layer.limits else (least, greatest)
    scale = colour_scale(low, high)
    if layer.log and 0 < low < high:
        scale = logarithmic_scale(low, high)
    elif layer.limits and scale.kind == "linear":
        scale = replace(scale, low=low, high=high)
    return Surface(x, y, heights, replace(scale, beyond=(least < scale.low, greatest > scale.high)), (), label, unit)


def _between_points(layer: ColourMap, grid: FineGrid, values: np.ndarray) -> np.ndarray | None:
    """The category of each fine cell, if the map asks for them and no point is missing."""
    if layer.split is not None:
        fine = grid.interpolated([layer.value])
        return None if fine is None else np.where(fine[0] > float(layer.split), "above", "below")
    if not layer.smooth or min(values.shape) < 3 or any(value is None for value in values.flat):
        return None
    return outcomes_between(grid, layer.value, _words(values).astype(str)) if _has_categories(layer, values) else None


def add_contour(canvas: Canvas, layer: Contour, study: Sweep) -> None:
    sweep, names, values = _gridded(canvas, layer, study, ("x", "y"))
    heights = numbers(values.ravel(), "value").reshape(values.shape)
    if min(heights.shape) < 2:
        raise InputError("a contour needs at least two values of each parameter.")
    x, y = (np.array(sweep.parameters[name]) for name in names)
    grid = FineGrid(sweep, names, [bool(canvas.hints[axis].log) for axis in "xy"])
    if layer.smooth and (fine := grid.interpolated([layer.value])) is not None:
        (x, y), heights = grid.lines, fine[0]
    depth = np.ma.masked_invalid(heights.T - float(layer.level)) * (-1 if layer.hatch == "below" else 1)
    contours = contour_generator(x, y, depth, fill_type="OuterOffset")
    look = Look(COLOURS[layer.colour], layer.style, width=1.2)
    canvas.trace(*joined(contours.lines(0.0)), look, layer.label or "", is_quiet=True)  # type: ignore[arg-type]
    if layer.hatch:
        look = Look(stroke="none", filled=True, hatch="./\\x"[canvas.hatches % 4])
        canvas.hatches += 1
        polygons = zip(*contours.filled(0.0, np.inf), strict=True)
        rings = [ring for points, starts in polygons for ring in np.split(points, starts[1:-1])]
        canvas.trace(*joined(rings), look, layer.label or "", is_quiet=True)
    # A map beneath reaches half a cell further, where the contour would seem to stop short.
    canvas.hints["x"].limits, canvas.hints["y"].limits = (x[0], x[-1]), (y[0], y[-1])
    canvas.explain(layer.label, look)


def add_strip(canvas: Canvas, layer: Strip, study: Sweep) -> None:
    sweep, (across,), values = _gridded(canvas, layer, study, ("x",))
    sides = _cell_sides(sweep.parameters[across], bool(canvas.hints["x"].log))
    strip = _of_categories(canvas, sides, np.array([0.0, 1.0]), values[None], layer.categories)
    canvas.strips.append(replace(strip, label=layer.label or ""))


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
        hints = canvas.hints[axis]
        hints.log = sweep.is_logarithmic(name) if hints.log is None else hints.log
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


def _words(values: np.ndarray) -> np.ndarray:
    """Empty where there is no value."""
    if any(is_list(value) or isinstance(value, Mapping) for value in values.flat):
        numbers(values.ravel(), "value")
    return np.reshape(["" if value is None else shown(value) for value in values.flat], values.shape)


def _of_categories(
    canvas: Canvas, x: np.ndarray, y: np.ndarray, values: np.ndarray, labels: Mapping[str, str]
) -> Surface:
    words = values if values.dtype.kind == "U" else _words(values)
    labels = {{"true": "yes", "false": "no"}.get(name, name): label for name, label in labels.items()}
    present = set(np.unique(words).tolist()) - {""}
    if len(present) > _MOST_CATEGORIES:
        raise InputError.at(("value",), f"takes {len(present)} different values, too many to show as categories.")
    cells, categories = np.full(words.shape, np.nan), []
    for index, name in enumerate([*(name for name in labels if name in present), *sorted(present - set(labels))]):
        cells[words == name], label = index, labels.get(name, name)
        categories.append((label, canvas.categories.colour(name, label)))
    canvas.common_legend |= {label: fill(colour) for label, colour in categories}
    return Surface(x, y, cells, None, categories)
