"""Fields to explore, with a slider for the frame."""

import numpy as np
from matplotlib.colors import LogNorm

from ecotone.output.data.gathering import Pixels, some_frames
from ecotone.output.data.labels import frame_title
from ecotone.output.explorers.charts import Chart, Explorer, Numbers, Slider, Surface, Trace
from ecotone.output.figures.maps import Outlines
from ecotone.output.figures.pictures import MAX_NAMES, scale_of
from ecotone.output.figures.profiles import curve, limits_of
from ecotone.output.figures.style import kind_of_scale
from ecotone.results.fields import Fields
from ecotone.results.units import with_unit

_MOST_ON_A_LINE = 400_000  # values


def of_line(line: Fields) -> Explorer:
    """All names in one chart, and then each on its own scale."""
    names = list(line.values)[:MAX_NAMES]
    line = some_frames(line, max(2, _MOST_ON_A_LINE // (len(line.points) * len(names))))
    sliders, traces = _sliders(line), {}
    for index, name in enumerate(names):
        x, y = zip(*(curve(line, name, frame) for frame in range(len(line.frames))), strict=True)
        if len({*map(len, x)}) > 1:  # A frame with gaps is not smoothed.
            x, y = (
                tuple(np.pad(row, (0, max(map(len, x)) - len(row)), constant_values=np.nan) for row in rows)
                for rows in (x, y)
            )
        frames = range(len(sliders))
        along = Numbers(x[0]) if all(np.array_equal(x[0], row, equal_nan=True) for row in x) else Numbers(x, [*frames])
        traces[name] = Trace(name, along, Numbers(y, [*frames], rough=True), colour=index)

    def chart(title: str, shown: list[str]) -> Chart:
        units = {line.units.values.get(name, "") for name in shown}
        across = with_unit("position x", line.units.length)
        up = with_unit(line.quantity, units.pop() if len(units) == 1 else "")
        return Chart(title, across, up, [traces[name] for name in shown], y_limits=limits_of(line, shown))

    alone = [chart(f"{name}: {line.quantity}", [name]) for name in names]
    return Explorer([chart(line.quantity, names), *alone] if len(names) > 1 else alone, sliders)


def of_plane(pixels: Pixels) -> Explorer:
    sliders, (x, y), charts = _sliders(pixels), map(Numbers, pixels.centres), []
    edges = np.vstack([np.empty((0, 2)), *(part for line in Outlines(pixels).edges for part in (line, [np.nan] * 2))])
    outline = Trace("", Numbers(edges[:, 0]), Numbers(edges[:, 1]), "outline")
    for name, frames in list(pixels.values.items())[:MAX_NAMES]:
        scale = scale_of(pixels, name)
        low, high = map(float, scale.get_clim())
        surface = Surface(
            with_unit(pixels.quantity, pixels.units.values.get(name, "")),
            x,
            y,
            Numbers(frames, [*range(len(sliders))], rough=True),
            (low, high),
            "logarithmic" if isinstance(scale.norm, LogNorm) else kind_of_scale(scale.cmap),
            Numbers(pixels.habitat),
            pixels.habitats,
        )
        labels, aspect = pixels.axis_names or ("", ""), float(pixels.stretch[1] / pixels.stretch[0])
        charts.append(Chart(f"{name}: {pixels.quantity}", *labels, [outline], surface, aspect=aspect))
    return Explorer(charts, sliders)


def _sliders(fields: Fields | Pixels) -> list[Slider]:
    count = len(fields.frames)
    return [Slider([frame_title(fields, frame) for frame in range(count)], count - 1)] if count > 1 else []
