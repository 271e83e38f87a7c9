"""Draws a `Figure` record from the summaries of studies."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib.figure

from ecotone.errors import InputError, Mistake, suggest
from ecotone.model.questions.figures import ColourMap, Contour, Curve, Figure, Panel, Profile, Strip
from ecotone.output.data.labels import common_unit, name_in_words
from ecotone.output.figures import curves, regions, style
from ecotone.output.figures.canvas import Canvas, Categories
from ecotone.output.figures.style import literal
from ecotone.output.storage.files import safe_name
from ecotone.results.paths import Summary
from ecotone.results.sweeps import Sweep
from ecotone.results.units import with_unit


def draw_figure(folder: Path, name: str, figure: Figure, studies: Mapping[str, Summary]) -> None:
    """Write figures/NAME.png and .pdf, on one rank. Expressions in the figure must have been evaluated.

    Raises InputError, with every mistake, if it names results that the studies do not have.
    """
    try:
        style.save(compose(figure, studies, folder), folder / "figures", safe_name(name))
    except InputError as error:
        raise InputError(mistake.within("figures", name) for mistake in error.mistakes) from None


@style.house_style()
def compose(figure: Figure, studies: Mapping[str, Summary], results: Path = Path()) -> matplotlib.figure.Figure:
    """`results` is the run's output folder, from which any profiles are read."""
    count = len(figure.panels)
    columns = min(count, int(figure.columns or (2 if count == 4 else 3)))
    width, height = map(float, figure.panel_size)
    sheet, grid = style.sheet(count, columns, (width, height), figure.title)
    categories = Categories(studies.values())
    canvases = [Canvas(axes, categories) for axes in grid]
    mistakes = []
    for index, (canvas, panel) in enumerate(zip(canvases, figure.panels, strict=True)):
        mistakes += [found.within("panels", index) for found in _draw_layers(canvas, panel, studies, results)]
        _write_notes(canvas, panel)
        letter = f"({chr(ord('a') + index)}) " if 1 < count <= 26 else ""
        _frame(canvas, panel, letter, width)
    if mistakes:
        raise InputError(mistakes)
    style.side_legend(sheet, categories.legend | _place_legends(canvases, figure.panels))
    return sheet


def _draw_layers(canvas: Canvas, panel: Panel, studies: Mapping[str, Summary], results: Path) -> list[Mistake]:

    canvas.logarithmic |= {axis: log for axis, log in (("x", panel.log_x), ("y", panel.log_y)) if log is not None}
    mistakes = []
    for place, layer in panel.layers():
        try:
            if layer.study is not None and layer.study not in studies:
                raise InputError.at(("study",), f"{layer.study!r} has no results. {suggest(layer.study, studies)}")
            study = Sweep.of({} if layer.study is None else studies[layer.study])
            match layer:
                case Curve():
                    curves.draw_curve(canvas, layer, study)
                case Profile():
                    curves.draw_profile(canvas, layer, study, results)
                case ColourMap():
                    regions.draw_map(canvas, layer, study)
                case Contour():
                    regions.draw_contour(canvas, layer, study)
                case Strip():
                    regions.draw_strip(canvas, layer, study)
        except InputError as error:
            mistakes += [mistake.within(*place) for mistake in error.mistakes]
    return mistakes


def _write_notes(canvas: Canvas, panel: Panel) -> None:
    """Near a side of the panel, the words run inwards."""
    axes = canvas.axes
    for note in panel.notes:
        x, y = float(note.x), float(note.y)
        axes.update_datalim([(x, y)])
        left, right = axes.dataLim.intervalx
        share = (x - left) / (right - left or 1.0)
        side = "left" if share < 0.2 else "right" if share > 0.8 else "center"
        axes.text(x, y, literal(note.text, 28), ha=side, va="center", style="italic", zorder=6)
        axes.margins(y=0.12)


def _frame(canvas: Canvas, panel: Panel, letter: str, inches: float) -> None:
    """Scales, limits, labels and the title."""

    axes = canvas.axes
    low, high = axes.dataLim.intervaly
    if 0 < high - low < 1e-9 * abs(high):  # A constant, whose rounding errors would fill the axis.
        axes.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
    for axis, label, limits in (("x", panel.x_label, panel.x_limits), ("y", panel.y_label, panel.y_limits)):
        if limits is not None:
            axes.set(**{f"{axis}lim": limits})
        if canvas.logarithmic.get(axis) and getattr(axes.dataLim, f"{axis}max") > 0:
            axes.set(**{f"{axis}scale": "log"})
            style.plain_log_ticks(getattr(axes, f"{axis}axis"))
        suggested = ", ".join(list(dict.fromkeys(canvas.labels[axis]))[: 1 if panel.map else 3])
        # A label that the user wrote is theirs, units and all.
        ours = label is None or any(layer.study == "" for _, layer in panel.layers())
        factor, unit = common_unit(canvas.units[axis]) if ours else (1.0, "")
        text = suggested if label is None else label
        axes.set(**{f"{axis}label": literal(with_unit(text, unit) if text else "", 42)})
        style.full_numbers(getattr(axes, f"{axis}axis"), factor)
    if names := canvas.names_along_x:
        slanted = sum(map(len, names)) > 8 * inches
        turn: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
        step = math.ceil(len(names) / 30)
        axes.set_xticks(
            range(0, len(names), step), [literal(name_in_words(name)[:30]) for name in names[::step]], **turn
        )
        axes.set_xlim(-0.5, len(names) - 0.5)
    if panel.equal_scales:
        axes.set_aspect("equal", adjustable="box" if panel.map or panel.x_limits or panel.y_limits else "datalim")
    title = literal(letter + (panel.title or ""), int(11 * inches))
    # A power of ten such as 1e7 stands above the axis, where the title begins.
    axes.yaxis.get_offset_text().set_horizontalalignment("right")
    axes.set_title(title, loc="left", y=1 + regions.STRIP_HEIGHT * canvas.strips)


def _place_legends(canvases: Sequence[Canvas], panels: Sequence[Panel]) -> dict[str, object]:
    """Give panels their own short legends, and return the entries that go beside the figure instead."""

    looks: dict[str, set[str]] = {}
    for canvas in canvases:
        for label, handle in canvas.legend.items():
            looks.setdefault(label, set()).add(style.appearance(handle))
    # One legend serves all panels only if labels and looks match one to one.
    distinct = [look for found in looks.values() for look in found]
    shareable = len(set(distinct)) == len(distinct) == len(looks)
    crowded = any(
        len(canvas.legend) > 4 or ((panel.map or panel.equal_scales) and canvas.legend)
        for canvas, panel in zip(canvases, panels, strict=True)
    )
    repeated = sum(len(canvas.legend) for canvas in canvases) > len(looks)
    if (shareable and (repeated or (crowded and len(looks) <= 12))) or (len(canvases) == 1 and crowded):
        return {label: handle for canvas in canvases for label, handle in canvas.legend.items()}
    for canvas in canvases:
        if canvas.legend:
            labels = [literal(label, 36) for label in canvas.legend]
            canvas.axes.legend(list(canvas.legend.values()), labels, ncols=1 + len(labels) // 9).set_in_layout(False)
    return {}
