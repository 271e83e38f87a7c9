"""What makes a picture a map: its axes and its scale bar."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import blended_transform_factory, offset_copy

from ecotone.output.charts.chart import Chart
from ecotone.output.data.gathering import Pixels
from ecotone.output.figures.drawing import draw_mark
from ecotone.output.figures.style import grouped, literal


def show(axes: Axes, image: np.ndarray, chart: Chart) -> list[Any]:
    """Draws a chart whose surfaces are in the image. Returns the image's artist, and then those of the marks."""
    cells = chart.surfaces[0]
    extent = cells.x[0], cells.x[-1], cells.y[0], cells.y[-1]
    shown = axes.imshow(image, origin="lower", extent=extent, aspect=chart.aspect or "auto")
    marks = [draw_mark(axes, mark) for mark in chart.marks]
    axes.set(xlim=chart.x.limits, ylim=chart.y.limits, title=literal(chart.title, 40))
    if chart.x.is_visible:
        _draw_axes(axes, chart)
    else:
        axes.set_axis_off()
    return [shown, *sorted(marks, key=lambda artist: artist.zorder)]


def _draw_axes(axes: Axes, chart: Chart) -> None:
    axes.spines[:].set(visible=True, linewidth=0.5)
    long = np.abs([chart.x.limits, chart.y.limits]).max() > 1e4 or chart.x.unit == "°"
    for drawn, axis, side in ((axes.xaxis, chart.x, "labelbottom"), (axes.yaxis, chart.y, "labelleft")):
        if drawn.get_tick_params().get(side, True):
            drawn.set_label_text(literal(axis.title))
        drawn.set_major_formatter(lambda value, _: grouped(value))
    inches = axes.get_position().size * axes.figure.get_size_inches()  # type: ignore[union-attr]
    for name, room in zip("xy", inches, strict=True):
        axes.locator_params(name, nbins=int(np.clip(room / (1.0 if long else 0.5), 2, 6)), min_n_ticks=2)  # type: ignore[arg-type]
    if long:
        # A label that lies along the axis would run into the other axis's at the corner.
        lowest = chart.y.value_at(0.03)
        axes.yaxis.set_major_formatter(lambda value, _: grouped(value) * bool(value > lowest))
        for label in axes.get_yticklabels():
            label.set(rotation=90, va="center")


def scale_bar(axes: Axes, pixels: Pixels) -> None:
    """On a map, a round length below the right corner, where it hides nothing."""
    if not (pixels.on_map and pixels.units.length):
        return
    most = pixels.size[0] / 4
    decade = 10 ** math.floor(math.log10(most))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= most)
    in_km = pixels.units.length == "m" and length >= 1000
    text = f"{length / 1000:g} km" if in_km else f"{length:g} {pixels.units.length}"
    ends = pixels.extent[1] - length / pixels.stretch[0], pixels.extent[1]
    along = blended_transform_factory(axes.transData, axes.transAxes)
    below = offset_copy(along, axes.figure, y=-26, units="points")  # type: ignore[arg-type]
    look: dict[str, Any] = {"color": "black", "linewidth": 2.5, "solid_capstyle": "butt", "clip_on": False}
    axes.plot(ends, (0, 0), transform=below, scalex=False, scaley=False, gid="scale bar", **look)
    axes.text(ends[0], 0, literal(f"{text} "), transform=below, ha="right", va="center", size=8)
    axes.set_xlabel(axes.get_xlabel(), loc="left")
