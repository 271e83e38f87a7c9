"""A study's numbers to explore: the curves of its default figure, with a slider for each swept parameter."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ecotone.model.questions.figures import Curve, Panel
from ecotone.output.data.gathering import finite_range
from ecotone.output.data.labels import common_unit, drawn_unit, in_words, name_in_words
from ecotone.output.explorers.charts import Chart, Explorer, Numbers, Slider, Surface, Trace
from ecotone.output.figures.defaults import quantities_of
from ecotone.output.figures.style import colour_scale, kind_of_scale
from ecotone.output.text.terminal import headline_paths
from ecotone.results.panels import MOST_PANELS, Plot, Quantity
from ecotone.results.paths import Summary, entry, error_of, is_list, is_number, shown
from ecotone.results.result import type_of
from ecotone.results.sweeps import Sweep
from ecotone.results.units import unit_of, with_unit

_MOST_IN_A_CURVE = 200_000  # values, over all the points of a sweep
_MOST_NOTED = 6  # results of a point


def of_study(summary: Summary) -> Explorer:
    sweep = Sweep.of(summary)
    if not sweep.first:
        return Explorer([])
    names, kind = sweep.free, type_of(summary)
    # A sweep's points lack the long tables from which most studies draw.
    panels = kind.figure(Plot(sweep.first))[1] if "sweep" not in summary or _keeps_its_lists(sweep.first) else []
    charts = [chart for panel in panels[:MOST_PANELS] if (chart := _of_panel(sweep, panel))]
    if not names:
        return Explorer(charts)
    axes = sorted(names, key=lambda name: -len(sweep.parameters[name]))[:2]
    against = [_against(sweep, quantity, x) for quantity in quantities_of(sweep, kind)[:MOST_PANELS] for x in axes]
    sliders = [
        Slider([f"{name_in_words(name)} = {value:.4g} {unit}".rstrip() for value in values], len(values) // 2)
        for name in names
        for values, unit in [(sweep.parameters[name], unit_of(sweep.first, f"parameters.{name}"))]
    ]
    paths = headline_paths(sweep.first)[:_MOST_NOTED]
    notes = sweep.grid([_note(point, paths) for point in sweep.points], names)
    return Explorer([*against, *charts], sliders, [note or "" for note in notes.flat])


def _keeps_its_lists(point: Summary) -> bool:
    kind = type_of(point)
    tables = [key for key in kind.declared().values() if key.table]
    return kind.over_time or (bool(tables) and all(key.name in point for key in tables))


def _note(point: Summary, paths: Sequence[str]) -> str:
    if "failed" in point:
        return f"failed: {point['failed']}"
    parts = [
        f"{in_words(path, point)}{model}: {shown(entry(source, path), error_of(source, path))} {unit_of(point, path)}"
        for path in paths
        for model, source in (("", point), (" in the full model", point.get("full")))
        if source and entry(source, path) is not None
    ]
    if point.get("converged") is False:
        parts.append("tolerance not met")
    return "; ".join(map(str.rstrip, parts))


def _against(sweep: Sweep, quantity: Quantity, x: str) -> Chart:
    """Against one parameter, at the sliders' values of the others. A ring marks that of its own."""
    names, values = sweep.free, sweep.parameters[x]
    factor, unit = common_unit(drawn_unit(sweep.first, path) for path in quantity.paths.values())
    own, traces = names.index(x), []
    for index, (label, path) in enumerate(quantity.paths.items()):
        for model, prefix in sweep.models:
            if sweep.has(prefix + path):
                grid = factor * _gridded(sweep, prefix + path)[..., 0]
                heights = Numbers(np.moveaxis(grid, own, -1), [each for each in range(len(names)) if each != own])
                style = "dashed" if prefix or path in quantity.dashed else "line-points" if len(values) < 40 else "line"
                traces.append(Trace(", ".join(filter(None, (label, model))), Numbers(values), heights, style, index))
                traces.append(Trace("", Numbers(values, [own]), Numbers(grid, [*range(len(names))]), "ring", index))
    across = name_in_words(x)
    labels = with_unit(across, unit_of(sweep.first, f"parameters.{x}")), with_unit(quantity.label, unit)
    return Chart(f"{quantity.label} against {across}", *labels, traces, log_x=sweep.is_logarithmic(x))


def _of_panel(sweep: Sweep, panel: Panel) -> Chart | None:
    """Its curves of one list against another, and its map of a table."""
    point = sweep.first
    curves = [curve for curve in panel.curves if _is_drawn(sweep, curve)]
    surface = _surface(sweep, panel)
    if not surface and not any(is_list(entry(point, str(curve.y))) for curve in curves):
        return None
    layers: Sequence[Any] = [*filter(None, [panel.map]), *curves]
    factors, labels = {}, {}
    for axis, label in (("x", panel.x_label), ("y", panel.y_label)):
        paths = [getattr(layer, axis) for layer in layers]
        factors[axis], unit = common_unit(drawn_unit(point, path) for path in paths)
        labels[axis] = label or in_words(paths[0].removeprefix("full."), point), unit

    sliders = list(range(len(sweep.free)))
    traces = []
    for index, curve in enumerate(curves):
        x, y = (Numbers(factors[axis] * _gridded(sweep, getattr(curve, axis)), sliders) for axis in "xy")
        traces.append(Trace(curve.label or "", x, y, curve.style, index))

    table = sweep.tabulated(*(str(getattr(panel.map, key)) for key in ("x", "y", "value"))) if surface else None
    log_x, log_y = map(table.is_logarithmic, table.parameters) if table else (bool(panel.log_x), False)
    name = panel.title or labels["y"][0]
    return Chart(name, with_unit(*labels["x"]), with_unit(*labels["y"]), traces, surface, log_x, log_y)


def _is_drawn(sweep: Sweep, curve: Curve) -> bool:
    found = [entry(sweep.first, path) if isinstance(path, str) else None for path in (curve.x, curve.y)]
    return all(each is not None and 0 < np.size(each) * len(sweep.points) <= _MOST_IN_A_CURVE for each in found)


def _surface(sweep: Sweep, panel: Panel) -> Surface | None:
    layer = panel.map
    if not (layer and layer.x and layer.y) or (table := sweep.tabulated(layer.x, layer.y, layer.value)) is sweep:
        return None
    heights = table.grid(table.column(layer.value, "value"), [layer.y, layer.x]).astype(float)
    colours, norm = colour_scale(*finite_range(heights))
    return Surface(
        with_unit(layer.label or layer.value.rpartition(".")[2], unit_of(sweep.first, layer.value)),
        Numbers(table.parameters[layer.x]),
        Numbers(table.parameters[layer.y]),
        Numbers(heights),
        (float(norm.vmin or 0), float(norm.vmax or 0)),
        kind_of_scale(colours),
    )


def _gridded(sweep: Sweep, path: str) -> np.ndarray:
    """With an axis for each swept parameter, and a last one for the entries of a list. NaN fills what is missing."""
    rows = [found if is_list(found := entry(point, path)) else [found] for point in sweep.points]
    table = np.full((len(rows) + 1, max(map(len, rows))), np.nan)
    for filled, row in zip(table, rows, strict=False):
        filled[: len(row)] = [value if is_number(value) else np.nan for value in row]
    places = sweep.grid(range(len(rows)), sweep.free)
    return table[np.where(np.equal(places, np.array(None)), -1, places).astype(int)]
