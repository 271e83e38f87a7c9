"""Describes the panels of a `Figure` record, from the summaries of studies."""

import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ecotone.errors import InputError, Mistake, suggest
from ecotone.model.questions.figures import ColourMap, Contour, Curve, Panel, Profile, Strip
from ecotone.output.charts import regions
from ecotone.output.charts.canvas import FAILED, Canvas, Hints
from ecotone.output.charts.chart import Axis, Chart, Label, Mark, Rules, Trace
from ecotone.output.charts.colours import NEUTRAL, Categories
from ecotone.output.charts.curves import add_curve, look_of
from ecotone.output.charts.room import with_labels_apart
from ecotone.output.charts.species import colours_by_path, species_colours
from ecotone.output.charts.stored_profiles import add_profile
from ecotone.output.charts.timelines import event_marks, season_marks
from ecotone.output.data.gathering import finite_range
from ecotone.output.data.labels import common_unit, name_in_words
from ecotone.output.data.timeline import Timeline
from ecotone.results.sweeps import Sweep

_MARGIN = 0.05  # of the span of the data
_LETTERS, _SHAPE = 48, 0.72  # across a panel of the usual size, and its height over its width
_MOST_TICKED = 7  # values of a sweep
_CLOCK = re.compile(r"(?:^|\.)times?(?:\.\d+(?:[:,]\d+)+)?$")  # the path of a list of times since the start


@dataclass(frozen=True)
class Sources:
    """By name, the studies that panels draw on. results: the run's output folder, which has any profiles.

    species: the model's, if curves are to have their colours.
    """

    studies: Mapping[str, Sweep]
    timelines: Mapping[str, Timeline] = field(default_factory=dict)
    results: Path = Path()
    species: Sequence[str] = ()


def charts_of(panels: Sequence[Panel], sources: Sources) -> list[Chart]:
    """Raises InputError, with every mistake, if they name results that the studies do not have."""
    categories, charts, mistakes = Categories(sources.studies.values(), sources.species), [], []
    for index, panel in enumerate(panels):
        canvas = Canvas(categories, {"x": Hints(log=panel.log_x), "y": Hints(log=panel.log_y)})
        canvas.colours = species_colours(sources.species) | colours_by_path(panel.curves, sources.species)
        if found := _add_layers(canvas, panel, sources):
            mistakes += [each.within("panels", index) for each in found]
        else:
            _explain_models(canvas, panel, sources)
            charts.append(_framed(canvas, panel, sources))
    if mistakes:
        raise InputError(mistakes)
    return charts


def _add_layers(canvas: Canvas, panel: Panel, sources: Sources) -> list[Mistake]:
    mistakes, studies = [], sources.studies
    for place, layer in panel.layers():
        try:
            if layer.study is not None and layer.study not in studies:
                raise InputError.at(("study",), f"{layer.study!r} has no results. {suggest(layer.study, studies)}")
            study = Sweep.of({}) if layer.study is None else studies[layer.study]
            match layer:
                case Curve():
                    add_curve(canvas, layer, study)
                case Profile():
                    add_profile(canvas, layer, study, sources.results)
                case ColourMap():
                    regions.add_map(canvas, layer, study)
                case Contour():
                    regions.add_contour(canvas, layer, study)
                case Strip():
                    regions.add_strip(canvas, layer, study)
        except InputError as error:
            mistakes += [mistake.within(*place) for mistake in error.mistakes]
    return mistakes


def _explain_models(canvas: Canvas, panel: Panel, sources: Sources) -> None:
    """Where strokes tell a reduced model from the full one, and curves have no label, the legend explains those."""
    styles: dict[str, set[str]] = {}
    is_unexplained = False
    for curve in (each for each in panel.curves if isinstance(each.y, str)):
        reduction = sources.studies[str(curve.study)].first.get("reduction")
        is_full = not reduction or str(curve.y).startswith("full.")
        styles.setdefault("full model" if is_full else f"{reduction} model", set()).add(curve.style)
        is_unexplained |= curve.label is None
    if is_unexplained and 1 < len(styles) == sum(map(len, styles.values())) == len(set().union(*styles.values())):
        canvas.legend |= {model: look_of(style, NEUTRAL) for model, (style,) in styles.items()}


def _framed(canvas: Canvas, panel: Panel, sources: Sources) -> Chart:
    is_default = any(layer.study == "" for _, layer in panel.layers())
    notes = [Label(textwrap.fill(each.text, 28), float(each.x), float(each.y), (0, 0), True) for each in panel.notes]
    marks, axes = [*canvas.marks, *notes], {}
    for name, label, limits in (("x", panel.x_label, panel.x_limits), ("y", panel.y_label, panel.y_limits)):
        hints = canvas.hints[name]
        # A label that the user wrote is theirs, units and all.
        factor, unit = common_unit(hints.units) if label is None or is_default else (1.0, "")
        marks = marks if factor == 1 else [_scaled(mark, name, factor) for mark in marks]
        values = _values(marks, canvas, name)
        log = bool(hints.log) and bool((values > 0).any() or hints.limits)
        is_height = name == "y" and not (notes or panel.equal_scales)
        ends = (factor * float(limits[0]), factor * float(limits[1])) if limits else hints.limits
        has_words = name == "y" and (notes or (is_default and canvas.hints["x"].names))
        ends = ends or _limits(values, hints, log, is_height, is_default, 2.4 if has_words else 1)
        suggested = ", ".join(list(dict.fromkeys(hints.labels))[: 1 if panel.map else 3])
        axis = Axis(
            suggested if label is None else label, unit, (float(ends[0]), float(ends[1])), log and min(ends) > 0
        )
        axes[name] = replace(axis, ticks=_ticks(axis, hints, is_default))
    if panel.equal_scales and not (canvas.surfaces or panel.x_limits or panel.y_limits):
        axes = _widened(axes["x"], axes["y"])
    if canvas.failures:
        failures = np.array(sorted(canvas.failures))
        marks.append(Trace(failures, np.full(len(failures), axes["y"].value_at(0.03)), FAILED, "failed", True))
        canvas.common_legend["failed"] = FAILED
    dates = _dates(panel, sources, axes["x"])
    common = canvas.common_legend | {each.name: each.look for each in dates}
    aspect = 1.0 if panel.equal_scales else None
    layers = [*dates, *marks], canvas.surfaces, canvas.strips
    chart = Chart(panel.title or "", axes["x"], axes["y"], *layers, canvas.legend, common, aspect)
    # A user's notes stay where they were put.
    return with_labels_apart(chart, _LETTERS, _SHAPE) if is_default else _with_notes_inside(chart)


def _widened(x: Axis, y: Axis) -> dict[str, Axis]:
    """Axes with equal scales fill their panel, so that points in a row do not flatten it."""
    if x.log or y.log:
        return {"x": x, "y": y}
    width = max(x.limits[1] - x.limits[0], (y.limits[1] - y.limits[0]) / _SHAPE)

    def spanning(axis: Axis, span: float) -> Axis:
        return replace(axis, limits=(axis.value_at(0.5) - span / 2, axis.value_at(0.5) + span / 2))

    return {"x": spanning(x, width), "y": spanning(y, _SHAPE * width)}


def _with_notes_inside(chart: Chart) -> Chart:
    """Near a side of the panel, the words run inwards."""

    def turned(note: Label) -> Label:
        share = chart.x.shares(note.x)
        return replace(note, side=(1 if share < 0.2 else -1 if share > 0.8 else 0, 0))

    return replace(chart, marks=[turned(mark) if isinstance(mark, Label) else mark for mark in chart.marks])


def _dates(panel: Panel, sources: Sources, x: Axis) -> list[Rules]:
    """The seasons and events, if the curves run over time and their studies share them."""
    timed = (curve for curve in panel.curves if isinstance(curve.x, str) and _CLOCK.search(curve.x))
    timelines = {sources.timelines.get(str(curve.study), Timeline()) for curve in timed}
    if not timelines:
        return []
    span = min(x.value_at(_MARGIN / 1.09), x.limits[1]), x.value_at(1 - _MARGIN / 1.09)
    seasons = {each.seasons for each in timelines}
    events = tuple(sorted({event for each in timelines for event in each.events}))
    shared = Timeline(seasons.pop() if len(seasons) == 1 else (), events)
    return [*season_marks(shared, "x", *sorted(span)), *event_marks(shared, "x", *sorted(x.limits))]


def _scaled(mark: Mark, axis: str, factor: float) -> Mark:
    if not isinstance(mark, Rules):
        return replace(mark, **{axis: factor * getattr(mark, axis)})
    if mark.axis != axis:
        return mark
    return replace(mark, at=factor * mark.at, to=None if mark.to is None else factor * mark.to)


def _values(marks: Sequence[Mark], canvas: Canvas, axis: str) -> np.ndarray:
    """All that an axis must hold."""
    parts = [np.empty(0)]
    for mark in marks:
        if not isinstance(mark, Rules):
            parts.append(np.atleast_1d(getattr(mark, axis)))
        elif mark.axis == axis:
            parts += [mark.at] if mark.to is None else [mark.at, mark.to]
    return np.concatenate([*parts, canvas.hints["x"].swept if axis == "x" and canvas.strips else []])


def _limits(
    values: np.ndarray, hints: Hints, log: bool, is_height: bool, is_default: bool, margins: float
) -> tuple[float, float]:
    """Heights start at zero if they are amounts, or if in a default figure a slight change would look like a great."""
    if hints.names:
        return -0.5, len(hints.names) - 0.5
    low, high = finite_range(np.log(values[values > 0]) if log else values)
    if not low <= high or (is_height and not log and low == high == 0):
        low, high = 0.0, 1.0
    reach = max(abs(low), abs(high))
    if is_height and not log and (hints.shows_amounts or (is_default and high - low < reach / 2)):
        low, high = min(low, 0.0), max(high, 0.0)
    if high - low <= 1e-9 * reach:  # A constant, whose rounding errors would fill the axis.
        margin = 0.5 if log else _MARGIN * (reach or 1.0)
    else:
        margin = margins * _MARGIN * (high - low)
    return (math.exp(low - margin), math.exp(high + margin)) if log else (low - margin, high + margin)


def _ticks(axis: Axis, hints: Hints, is_default: bool) -> list[tuple[float, str]]:
    """The names, or in a default figure the values of a short sweep, if those are round and leave each other room."""
    if hints.names:
        step = math.ceil(len(hints.names) / 30)
        return [(float(place), name_in_words(name)[:30]) for place, name in enumerate(hints.names)][::step]
    ticks = [(value, f"{value:g}".replace("-", "−")) for value in hints.swept]
    if not (is_default and 1 < len(ticks) <= _MOST_TICKED):
        return []
    shares, longest = axis.shares(np.array(hints.swept)), max(len(text) for _, text in ticks)
    has_room = np.diff(shares).min() * _LETTERS > 1.2 * longest + 1
    return ticks if longest <= 5 and has_room and -0.01 < shares[0] < 0.3 and 0.7 < shares[-1] < 1.01 else []
