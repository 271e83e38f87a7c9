"""Figures of one-dimensional fields."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ecotone.output.charts.chart import Chart, Trace
from ecotone.output.charts.profiles import Profiles
from ecotone.output.data.gathering import spread
from ecotone.output.figures import style
from ecotone.output.figures.animation import write_gif
from ecotone.output.figures.drawing import draw
from ecotone.output.figures.legends import side_legend
from ecotone.output.figures.networks import draw_network
from ecotone.output.figures.style import literal

_MOST_FRAMES, _MOST_ANIMATED = 6, 60


@style.house_style()
def draw_profiles(profiles: Profiles) -> Figure:
    """All names in one panel, or with several frames a panel for each name."""
    frames = spread(len(profiles.line.frames), _MOST_FRAMES)
    if len(frames) > 1:
        charts = [profiles.through_frames(name, frames) for name in profiles.names]
    else:
        charts = [profiles.at_frame(0, profiles.names)]
    margin = 0, 0.6 if len(charts) > 1 else 1.2
    figure, panels = style.sheet(len(charts), 1, (6.5, 2.0), profiles.backdrop.title, margin)
    for axes, chart in zip(panels, charts, strict=True):
        draw(axes, chart)
        axes.set(ylabel=literal(chart.y.title, 28), xlabel=axes.get_xlabel() * (axes is panels[-1]))
    side_legend(figure, _entries(charts[0]))
    return figure


@style.house_style()
def draw_space_time(profiles: Profiles) -> Figure:
    charts = [profiles.space_time(name) for name in profiles.names]
    columns = 2 if len(charts) == 4 else min(len(charts), 3)
    figure, panels = style.sheet(len(charts), columns, (4.2, 3.3), profiles.backdrop.title)
    for axes, chart in zip(panels, charts, strict=True):
        draw(axes, chart)
    side_legend(figure, _entries(charts[0]))
    return figure


@style.house_style()
def animate(path: Path, profiles: Profiles) -> None:
    charts = [profiles.at_frame(frame, profiles.names) for frame in spread(len(profiles.line.frames), _MOST_ANIMATED)]
    figure, (axes,) = style.sheet(1, 1, (7, 3.4), profiles.backdrop.title)
    artists: list[Any] = draw(axes, charts[0])
    side_legend(figure, _entries(charts[0]))

    def show(frame: int) -> Iterator[Any]:
        for artist, mark in zip(artists, charts[frame].marks, strict=True):
            if isinstance(mark, Trace):
                artist.set_data(mark.x, mark.y)
                yield artist
        yield axes.set_title(literal(charts[frame].title), loc="left")

    write_gif(path, figure, show, len(charts))


@style.house_style()
def draw_habitats(profiles: Profiles, network: Mapping[str, Any] | None) -> Figure:
    figure, (axes,) = style.sheet(1, 1, (6.5, 1.3), profiles.backdrop.title)
    draw(axes, chart := profiles.habitats())
    legend = _entries(chart)
    if network:
        flat = [{**patch, "position": (patch.get("position") or [])[:1]} for patch in network["patches"]]
        legend |= draw_network(axes, {**network, "patches": flat}, chart.common_legend)
    side_legend(figure, legend)
    return figure


def _entries(chart: Chart) -> dict:
    return {**chart.legend, **chart.common_legend}
