"""Figures of two-dimensional fields: snapshots, animations, and the habitats with a network over them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ecotone.output.charts.chart import Chart, Surface
from ecotone.output.charts.colours import NOTHING
from ecotone.output.charts.fields import MAX_NAMES
from ecotone.output.charts.maps import Maps
from ecotone.output.data.backdrop import Backdrop
from ecotone.output.data.gathering import Pixels
from ecotone.output.figures import maps, style
from ecotone.output.figures.animation import write_gif
from ecotone.output.figures.drawing import colour_bar, mappable, painted, shares_of
from ecotone.output.figures.legends import foot_legend, side_legend
from ecotone.output.figures.networks import draw_network
from ecotone.output.figures.rendering import can_render, rendered
from ecotone.output.figures.style import literal

_LETTERS_IN_AN_INCH = 14
_PALER = 0.6  # the opacity of habitats under a network


class _Snapshots:
    """A panel for each name and each of the first `count` frames. The frames of a name share one colour scale.

    artists: by name, the image and the marks of its last panel.
    """

    def __init__(self, pixels: Pixels, backdrop: Backdrop, count: int) -> None:
        names = min(len(pixels.values), MAX_NAMES)
        self.figure, grid = _panels(pixels, names, count, backdrop.title)
        self.maps = Maps(pixels, backdrop, _LETTERS_IN_AN_INCH * _snapshot_size(pixels, names, count)[0])
        self.artists: dict[str, list[Any]] = {}
        charts = {(name, frame): self.maps.of_values(name, frame) for name in self.maps.names for frame in range(count)}
        images = dict(zip(charts, _images(pixels, charts), strict=True))
        for name, panels in zip(self.maps.names, grid, strict=True):
            for frame, axes in enumerate(panels):
                self.artists[name] = maps.show(axes, images[name, frame], charts[name, frame])
            colour_bar(panels, charts[name, 0].surfaces[-1], pad=0.02, aspect=18 if count == 1 else 30)
        maps.scale_bar(grid[-1, -1], pixels)
        foot_legend(self.figure, {k: look for chart in charts.values() for k, look in chart.common_legend.items()})


@style.house_style()
def draw_snapshots(pixels: Pixels, backdrop: Backdrop) -> Figure:
    return _Snapshots(pixels, backdrop, len(pixels.frames)).figure


@style.house_style()
def animate(path: Path, pixels: Pixels, backdrop: Backdrop) -> None:
    first = _Snapshots(pixels, backdrop, 1)

    def show(frame: int) -> Iterator[Any]:
        for name, (image, *marks) in first.artists.items():
            chart = first.maps.of_values(name, frame)
            image.set_data(_stacked(chart.surfaces))
            image.axes.title.set_text(literal(chart.title, 40))
            yield from (image, *marks, image.axes.title)

    write_gif(path, first.figure, show, len(pixels.frames))


@style.house_style()
def draw_habitats(pixels: Pixels, backdrop: Backdrop, network: Mapping[str, Any] | None) -> Figure:
    width, height = _panel_size(pixels, 5.5)
    figure, (axes,) = style.sheet(1, 1, (width + 0.9, height + 0.7), backdrop.title, maps=True)
    chart = Maps(pixels, backdrop, _LETTERS_IN_AN_INCH * width).of_habitats()
    image, *_ = maps.show(axes, _stacked(chart.surfaces), chart)
    maps.scale_bar(axes, pixels)
    legend = dict(chart.common_legend)
    if network:
        image.set_alpha(_PALER)
        legend = {label: replace(look, opacity=_PALER) if look.filled else look for label, look in legend.items()}
        legend |= draw_network(axes, network, chart.common_legend)
    side_legend(figure, legend)
    return figure


def _snapshot_size(pixels: Pixels, names: int, frames: int) -> tuple[float, float]:
    return _panel_size(pixels, 2.1 if frames > 2 else 3.0 if frames * names > 1 else 4.2)


def _panel_size(pixels: Pixels, side: float) -> tuple[float, float]:
    """Inches for a panel of the landscape's proportions, and about the area of a square of `side`."""
    width, height = pixels.size
    stretch = math.sqrt(np.clip(width / height, 1 / 8, 8))
    shrink = min(1.0, 1.6 / max(stretch, 1 / stretch))
    return side * stretch * shrink, side / stretch * shrink


def _panels(pixels: Pixels, names: int, frames: int, title: str | None) -> tuple[Figure, np.ndarray]:
    """Axes by name and frame. Frames run down the page if the landscape is wide, and across it otherwise."""
    width, height = _snapshot_size(pixels, names, frames)
    wide = width > 1.7 * height
    if frames == 1:
        columns = min(names, 1 if wide and names < 4 else 2 if wide or names == 4 else 3)
        figure, axes = style.sheet(names, columns, (width + 1.6, height + 0.8), title, maps=True)
        return figure, axes[:, None]
    columns, gap, margin = (names, 1.2, 0.4) if wide else (frames, 0.2, 1.5)
    figure, axes = style.sheet(names * frames, columns, (width + gap, height + 0.4), title, (margin, 0.4), maps=True)
    for panel in axes:
        panel.label_outer()
    return figure, axes.reshape(frames, names).T if wide else axes.reshape(names, frames)


def _images(pixels: Pixels, charts: Mapping[tuple[str, int], Chart]) -> list[np.ndarray]:
    """Coarse cells are rendered by pyvista, which keeps their edges straight."""
    if (whole := pixels.whole) is None or not can_render():
        return [_stacked(chart.surfaces) for chart in charts.values()]
    layers = [
        (shares_of(scale, whole.values[name][frame]), mappable(scale).cmap)
        for (name, frame), chart in charts.items()
        if (scale := chart.surfaces[-1].scale)
    ]
    images = list(rendered(whole, pixels.bounds, pixels.habitat.shape, layers, NOTHING))
    return [_stacked(chart.surfaces[:-1], image) for chart, image in zip(charts.values(), images, strict=True)]


def _stacked(surfaces: Sequence[Surface], ground: np.ndarray | None = None) -> np.ndarray:
    """An RGB image of surfaces that have the same cells."""
    for surface in surfaces:
        layer = painted(surface)[..., :3]
        ground = layer if ground is None else np.where(np.isnan(surface.z)[..., None], ground, layer)
    assert ground is not None
    return ground
