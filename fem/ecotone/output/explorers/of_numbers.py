"""A study's numbers to explore: the charts of its default figure, with a slider for each swept parameter."""

from collections.abc import Iterator, Sequence
from itertools import product

from ecotone.model.questions.figures import Panel
from ecotone.output.charts.chart import Chart
from ecotone.output.charts.defaults import against, quantities_of
from ecotone.output.charts.panels import Sources, charts_of
from ecotone.output.data.labels import in_words, name_in_words
from ecotone.output.data.timeline import Timeline
from ecotone.output.explorers.explorer import Explorer, Slider, View, names_of
from ecotone.results.panels import MOST_PANELS, Plot
from ecotone.results.paths import Summary, entry, error_of, shown
from ecotone.results.result import headline_paths, type_of
from ecotone.results.sweeps import Sweep
from ecotone.results.units import unit_of

_MOST_SETTINGS = 200  # of the sliders that one view has a chart for
_MOST_NOTED = 6  # results of a point


def of_study(summary: Summary, drawn: Sequence[Chart], timeline: Timeline, species: Sequence[str] = ()) -> Explorer:
    """drawn: the charts of its default figures."""
    sweep = Sweep.of(summary)
    if not (names := sweep.free) or not sweep.first:
        return Explorer.of_charts(drawn)
    sliders = [
        Slider([f"{name_in_words(name)} = {value:.4g} {unit}".rstrip() for value in values], len(values) // 2, values)
        for name in names
        for values, unit in [(sweep.parameters[name], unit_of(sweep.first, f"parameters.{name}"))]
    ]
    paths = headline_paths(sweep.first)[:_MOST_NOTED]
    notes = sweep.grid([_note(point, paths) for point in sweep.points], names)
    maps = Explorer.of_charts([chart for chart in drawn if chart.surfaces]).views
    views = [*maps, *_slices(summary, sweep, species), *_of_points(sweep, timeline, species)]
    return Explorer(views, sliders, [note or "" for note in notes.flat])


def _slices(summary: Summary, sweep: Sweep, species: Sequence[str]) -> Iterator[View]:
    """Each quantity against a parameter, at the sliders' values of the others."""
    names, kind = sweep.free, type_of(summary)
    quantities = quantities_of(sweep, kind)[:MOST_PANELS]
    for x in sorted(names, key=lambda name: -len(sweep.parameters[name]))[:2]:
        others = [name for name in names if name != x]
        groups = sweep.groups(others)
        if len(groups) > _MOST_SETTINGS:
            continue
        # With one value of the other parameters, there are no families of curves.
        richest = max(groups.values(), key=lambda group: sum(map(len, group.answered.points)))
        plot = Plot({**summary, "sweep": richest.points})
        panels = [against(plot, quantity, None, [x], {}, "") for quantity in quantities]
        settings = product(*(sweep.parameters[name] for name in others))
        sources = {each: Sources({"": group}, species=species) for each, group in groups.items()}
        rows = [charts_of(panels, sources[each]) if each in sources else None for each in settings]
        for index, quantity in enumerate(quantities):
            charts = [row and row[index] for row in rows]
            name = f"{quantity.label} against {name_in_words(x)}"
            yield View(name, charts, [names.index(each) for each in others], names.index(x))  # type: ignore[arg-type]


def _of_points(sweep: Sweep, timeline: Timeline, species: Sequence[str]) -> Iterator[View]:
    """The default figure of each point, if it keeps the long lists from which that is drawn."""
    if len(sweep.points) > _MOST_SETTINGS or not _keeps_its_lists(sweep.first):
        return
    rows = [{} if "failed" in point else _charts_of_point(point, timeline, species) for point in sweep.points]
    grid = sweep.grid(rows, sweep.free)
    for index, name in enumerate(names_of(list(max(rows, key=len).values()))):
        yield View(name, [(row or {}).get(index) for row in grid.flat], list(range(len(sweep.free))))


def _charts_of_point(point: Summary, timeline: Timeline, species: Sequence[str]) -> dict[int, Chart]:
    panels: list[Panel] = [panel for panel in type_of(point).figure(Plot(point))[1] if any(panel.layers())]
    charts = charts_of(panels[:MOST_PANELS], Sources({"": Sweep.of(point)}, {"": timeline}, species=species))
    return dict(enumerate(charts))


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
