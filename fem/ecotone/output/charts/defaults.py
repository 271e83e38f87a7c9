"""The figures that each kind of study gets without being asked, as `Figure` records on the study named ""."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ecotone.model.questions.figures import ColourMap, Contour, Curve, Figure, Panel, Strip
from ecotone.output.charts.chart import Chart
from ecotone.output.charts.colours import colour_scale
from ecotone.output.charts.panels import Sources, charts_of
from ecotone.output.data.gathering import spread
from ecotone.output.data.labels import name_in_words
from ecotone.output.data.timeline import Timeline
from ecotone.results.panels import MOST_PANELS, ZERO, Plot, Quantity, follows
from ecotone.results.paths import Summary, is_number
from ecotone.results.result import Result, derived_names, type_of
from ecotone.results.sweeps import Sweep, setting

_FEW = 4  # values of a parameter, which are then curves and not an axis of a map
_MOST_PAGES = 3
_MOST_CURVES = 8  # in a panel of a sweep

type Page = tuple[str, list[Panel], int | None]  # a stem, panels, and how many are in a row


def default_charts(
    summary: Summary, title: str, timeline: Timeline, species: Sequence[str] = ()
) -> Iterator[tuple[str, Figure, list[Chart]]]:
    """Each figure with the stem of its files, and the charts of its panels."""
    sources = Sources({"": Sweep.of(summary)}, {"": timeline}, species=species)
    for stem, figure in default_figures(summary, title):
        yield stem, figure, charts_of(figure.panels, sources)


def default_figures(summary: Summary, title: str) -> Iterator[tuple[str, Figure]]:
    """Each figure with the stem of its files."""
    plot, kind = Plot(summary), type_of(summary)
    for stem, panels, columns in _sweep_panels(plot, kind) if "sweep" in summary else [_study_panels(plot, kind)]:
        drawn = [panel for panel in panels if any(layer.study is not None for _, layer in panel.layers())]
        most = _MOST_PAGES * MOST_PANELS
        note = f" (the first {most} of {len(drawn)} panels)" if len(drawn) > most else ""
        for page, some in enumerate(itertools.batched(drawn[:most], MOST_PANELS), 1):
            yield stem if page == 1 else f"{stem}-page-{page}", Figure(panels=some, title=title + note, columns=columns)


def _study_panels(plot: Plot, kind: type[Result]) -> Page:
    stem, panels = kind.figure(plot)
    derived = [plot.dots(name, name) for name in derived_names(plot.summary) if plot.compared and stem == "results"]
    changes = [each for panel in panels for each in plot.changes(panel)]
    return stem, [*panels, *changes, *derived], None


def quantities_of(sweep: Sweep, kind: type[Result], *, overlay: bool = True) -> list[Quantity]:
    """What is worth drawing against the swept parameters. A closed form goes over the result that it follows."""
    derived = dict.fromkeys(name for point in sweep.points for name in derived_names(point))
    found, apart = kind.quantities(sweep.first), []
    for name in derived:
        for index, quantity in enumerate(found if overlay else ()):
            if any(
                follows(sweep.column(name, ""), sweep.column(path, ""))
                for path in quantity.paths.values()
                if sweep.has(path)
            ):
                paths = {label or "computed": path for label, path in quantity.paths.items()} | {name: name}
                found[index] = replace(quantity, paths=paths, dashed=(*quantity.dashed, name))
                break
        else:
            apart.append(Quantity(name_in_words(name), {"": name}))
    return [
        quantity
        for quantity in (*found, *apart)
        if any(sweep.has(path) or sweep.has(f"full.{path}") for path in quantity.paths.values())
    ]


def _sweep_panels(plot: Plot, kind: type[Result]) -> Iterator[Page]:
    sweep = plot.sweep
    names = sweep.free or list(sweep.parameters)[:1]
    if not names:
        return
    by_count = sorted(names, key=lambda name: -len(sweep.parameters[name]))
    category = kind.category()
    if category and (not sweep.has(category) or all(point.get(category) is True for point in sweep.points)):
        category = None
    as_map = len(names) > 1 and (kind.regional or len(sweep.parameters[by_count[1]]) > _FEW)
    axes, rest = [name for name in names if name in by_count[:2]] if as_map else by_count[:2], by_count[2:]
    quantities = quantities_of(sweep, kind, overlay=not as_map)
    if as_map and kind.regional and category:  # The outcome map says what the growth rates would.
        quantities = [quantity for quantity in quantities if "" in quantity.paths]
    if not as_map and len(axes) > 1:
        each = len(sweep.parameters[axes[1]]) * len(sweep.models)
        quantities = [part for quantity in quantities for part in _uncrowded(quantity, each)]
    if not quantities and not category:
        if len(sweep.answered.points) == len(sweep.points):
            return
        quantities = [Quantity("no results", {})]  # The crosses still show where points failed.
    settings = list(itertools.product(*(sweep.parameters[name] for name in rest)))
    rows = []
    for values in (settings[index] for index in spread(len(settings), MOST_PANELS)):
        where, title = dict(zip(rest, values, strict=True)), setting(rest, values)
        if as_map:
            rows.append(list(_maps(sweep, quantities, category, axes, where, title)))
        else:
            rows.append([against(plot, quantity, category, axes, where, title) for quantity in quantities])
    width = max(len(rows[0]), 1)
    per_figure = max(MOST_PANELS // width, 1)
    for page, start in enumerate(range(0, len(rows), per_figure)):
        panels = [panel for row in rows[start : start + per_figure] for panel in row]
        columns = 2 if as_map and sweep.has("full") else width if rest and 1 < width <= 4 else None
        yield f"sweep-{page + 1}" if page else "sweep", panels, columns
    if kind.over_time and len(sweep.points) <= 2 * _FEW and len(sweep.first.get("times", ())) > 1:
        yield *kind.figure(plot), None


def _uncrowded(quantity: Quantity, curves_each: int) -> list[Quantity]:
    """A panel for each of its results, if together they have too many curves. A closed form stays with its result."""
    if quantity.dashed or len(quantity.paths) == 1 or len(quantity.paths) * curves_each <= _MOST_CURVES:
        return [quantity]
    return [
        replace(quantity, label=", ".join(filter(None, (quantity.label, label))), paths={"": path})
        for label, path in quantity.paths.items()
    ]


def against(
    plot: Plot, quantity: Quantity, category: str | None, axes: Sequence[str], where: dict[str, float], title: str
) -> Panel:
    sweep, (x, *family) = plot.sweep, axes
    style = "line-points" if len(sweep.parameters[x]) <= 25 and not sweep.has("full") else "line"
    # Where colours tell the second parameter's values apart, strokes must tell the results apart.
    groups = [{label: path} for label, path in quantity.paths.items()] if family else [quantity.paths]
    curves: list[Curve] = []
    for paths, stroke in zip(groups, (style, "dashed", "dotted"), strict=False):
        curves += plot.curves(
            f"parameters.{x}", paths, where=where, style=stroke, full_style="points", dashed=quantity.dashed
        )
    if not curves:
        curves.append(Curve(study="", x=f"parameters.{x}", y=float("nan"), where=where))
    if quantity.signed:
        curves.append(ZERO)
    strips = []
    for value in sweep.parameters[family[0]][:_FEW] if family else [None]:
        fixed = dict.fromkeys(family, value or 0.0)
        for model, prefix in sweep.models if category else ():
            label = ", ".join(filter(None, (setting(family, list(fixed.values())), model)))
            path, names = f"{prefix}{category}", _names(category)
            strips.append(Strip(study="", value=path, x=x, where=where | fixed, label=label, categories=names))
    return Panel(title=title, curves=tuple(curves), strips=tuple(strips), y_label=quantity.label)


def _names(category: str | None) -> dict[str, str]:
    return {"true": "stable", "false": "unstable"} if category == "stable" else {}


def _maps(
    sweep: Sweep,
    quantities: Sequence[Quantity],
    category: str | None,
    axes: Sequence[str],
    where: dict[str, float],
    title: str,
) -> Iterator[Panel]:
    shown = {category: ""} if category else {}
    for quantity in quantities:
        shown |= {
            path: ", ".join(filter(None, (quantity.label, label))) for label, path in list(quantity.paths.items())[:4]
        }
    for path, label in (shown or {"converged": ""}).items():
        paths = {model: prefix + path for model, prefix in sweep.models if sweep.has(prefix + path)}
        # One colour scale for both models, and for every value of the other parameters.
        values = [
            value
            for found in paths.values()
            for value in sweep.column(found, "value")
            if is_number(value) and abs(value) < 1e300
        ]
        limits = (min(values), max(values)) if values and min(values) < max(values) else None
        for model, found in paths.items():
            layer = ColourMap(
                study="",
                value=found,
                x=axes[0],
                y=axes[1],
                where=where,
                label=label,
                limits=limits,
                categories=_names(path),
                smooth=True,
            )
            zero = Contour(study="", value=found, x=axes[0], y=axes[1], where=where, label="zero", smooth=True)
            contours = (zero,) if path != category and limits and colour_scale(*limits).kind == "signed" else ()
            yield Panel(
                title=", ".join(filter(None, (title, model and f"{model} model"))), map=layer, contours=contours
            )
