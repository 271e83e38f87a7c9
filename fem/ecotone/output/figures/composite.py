"""Draws a `Figure` record, from the summaries of studies."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import matplotlib.figure

from ecotone.errors import InputError
from ecotone.model.questions.figures import Figure
from ecotone.model.records import EMPTY
from ecotone.output.charts.chart import Chart
from ecotone.output.charts.panels import Sources, charts_of
from ecotone.output.data.timeline import Timeline
from ecotone.output.explorers.explorer import Explorer
from ecotone.output.figures import style
from ecotone.output.figures.drawing import draw
from ecotone.output.figures.legends import place_legends
from ecotone.output.storage.files import safe_name
from ecotone.results.paths import Summary
from ecotone.results.sweeps import Sweep


def draw_figure(
    folder: Path, name: str, figure: Figure, studies: Mapping[str, Summary], timelines: Mapping[str, Timeline] = EMPTY
) -> None:
    """Write figures/NAME.png and .pdf, and its charts for the report, on one rank.

    Expressions in the figure must have been evaluated. Raises InputError, with every mistake, if it names results that
    the studies do not have.
    """
    sources = Sources({study: Sweep.of(summary) for study, summary in studies.items()}, timelines, folder)
    try:
        charts = charts_of(figure.panels, sources)
    except InputError as error:
        raise InputError(mistake.within("figures", name) for mistake in error.mistakes) from None
    style.save(compose(figure, charts), folder / "figures", safe_name(name))
    Explorer.of_charts(charts).write(folder / "figures", safe_name(name))


@style.house_style()
def compose(figure: Figure, charts: Sequence[Chart]) -> matplotlib.figure.Figure:
    """The charts are those of its panels."""
    count, (width, height) = len(charts), map(float, figure.panel_size)
    columns = min(count, int(figure.columns or (2 if count == 4 else 3)))
    sheet, panels = style.sheet(count, columns, (width, height), figure.title)
    for index, (axes, chart) in enumerate(zip(panels, charts, strict=True)):
        draw(axes, chart, f"({chr(ord('a') + index)}) " if 1 < count <= 26 else "")
    place_legends(sheet, list(panels), charts, (width, height))
    return sheet
