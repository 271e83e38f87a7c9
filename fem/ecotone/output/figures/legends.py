"""Puts legends where they hide nothing: in an empty part of a panel, below it, or beside the figure."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from ecotone.output.charts.chart import Chart, Look, Trace
from ecotone.output.charts.room import count_within, covered
from ecotone.output.figures.drawing import sample
from ecotone.output.figures.style import Size, literal

# By Matplotlib's name, how far along the room that a legend leaves it lies.
_PLACES: dict[Any, tuple[float, float]] = {
    "upper right": (1, 1),
    "upper left": (0, 1),
    "lower right": (1, 0),
    "lower left": (0, 0),
    "center right": (1, 0.5),
    "center left": (0, 0.5),
    "upper center": (0.5, 1),
    "lower center": (0.5, 0),
}
_AROUND_AXES = (0.85, 0.8)  # inches of a panel that its labels take
_PAD = 0.1  # inches


def place_legends(figure: Figure, panels: Sequence[Axes], charts: Sequence[Chart], size: Size) -> None:
    """size: of a panel, in inches."""
    beside = {label: look for chart in charts for label, look in chart.common_legend.items()}
    if _is_shared(charts):
        side_legend(figure, {label: look for chart in charts for label, look in chart.legend.items()} | beside)
        return
    extra: dict[int, float] = {}
    for axes, chart in zip(panels, charts, strict=True):
        # A lone panel has one legend, not two.
        if not chart.legend or (not (beside and len(charts) == 1) and _put_inside(axes, chart, size)):
            continue
        if len(charts) == 1:
            beside = {**chart.legend, **beside}
        else:
            row = axes.get_subplotspec().rowspan.start  # type: ignore[union-attr]
            extra[row] = max(extra.get(row, 0), _put_below(axes, chart.legend, size))
    figure.set_figheight(figure.get_figheight() + sum(extra.values()))
    side_legend(figure, beside)


def side_legend(figure: Figure, entries: Mapping[str, Look]) -> None:
    """One legend to the right of all panels, which keep their size."""
    if entries:
        columns = 1 + (len(entries) - 1) // max(int(4.5 * figure.get_figheight()), 1)
        legend = figure.legend(*_parts(entries, 30), loc="outside right center", ncols=columns)
        figure.set_figwidth(figure.get_figwidth() + legend.get_window_extent().width / figure.dpi)


def foot_legend(figure: Figure, entries: Mapping[str, Look]) -> None:
    if entries:
        legend = figure.legend(
            *_parts(entries, 40), loc="outside lower left", ncols=_columns(entries, figure.get_figwidth())
        )
        figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi + _PAD)


def _is_shared(charts: Sequence[Chart]) -> bool:
    """One legend serves all panels if that saves room, and if no look then has two meanings."""
    pairs = [pair for chart in charts for pair in chart.legend.items()]
    labels, looks = {label for label, _ in pairs}, {look for _, look in pairs}
    unnamed = {mark.look for chart in charts if not chart.legend for mark in chart.marks if isinstance(mark, Trace)}
    is_clear = len(set(pairs)) == len(labels) == len(looks) and not looks & unnamed
    is_crowded = any(chart.legend and (chart.surfaces or len(chart.legend) > 4) for chart in charts)
    return is_clear and (len(pairs) > len(labels) or (is_crowded and len(labels) <= 12))


def _put_inside(axes: Axes, chart: Chart, size: Size) -> bool:
    """Whether there was room."""
    if chart.surfaces:
        return False
    legend = axes.legend(*_parts(chart.legend, 36), loc="upper right")
    inches = np.array(legend.get_window_extent().size) / axes.figure.dpi + _PAD
    share, points = inches / np.subtract(size, _AROUND_AXES).clip(0.1), covered(chart)
    for place, along in _PLACES.items() if share.max() < 1 else ():
        corner = (1 - share) * along
        if not count_within(points, np.r_[corner, corner + share]):
            legend.set_loc(place)
            legend.set_in_layout(False)
            return True
    legend.remove()
    return False


def _put_below(axes: Axes, entries: Mapping[str, Look], size: Size) -> float:
    """Returns the inches that it takes."""
    drop = 30 + 28 * any(label.get_rotation() for label in axes.get_xticklabels())
    below = offset_copy(axes.transAxes, axes.figure, y=-drop, units="points")  # type: ignore[arg-type]
    columns = _columns(entries, size[0] - _AROUND_AXES[0] / 2)
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    legend = axes.legend(*_parts(entries, 40), ncols=columns, columnspacing=1.2, **place)
    return legend.get_window_extent().height / axes.figure.dpi + _PAD


def _columns(entries: Mapping[str, Look], inches: float) -> int:
    return max(1, int(inches / (0.45 + 0.06 * min(max(map(len, entries)), 40))))


def _parts(entries: Mapping[str, Look], width: int) -> tuple[list, list[str]]:
    return [sample(look) for look in entries.values()], [literal(label, width) for label in entries]
