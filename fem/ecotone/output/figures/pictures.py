"""Figures of two-dimensional fields: snapshots, animations, and the habitats with a network over them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import Normal, Stroke

from ecotone.output.data.gathering import Pixels
from ecotone.output.data.labels import frame_title
from ecotone.output.figures import maps, style
from ecotone.output.figures.animation import write_gif
from ecotone.output.figures.rendering import can_render, rendered
from ecotone.output.figures.style import literal
from ecotone.results.fields import Fields
from ecotone.results.paths import flattened, is_number
from ecotone.results.units import with_unit

MAX_NAMES = 12
_DECADES = 5  # of a logarithmic scale, below which a solver's own error would show
_WITHOUT_VALUE = {"arrival": "not reached", "current": "region"}  # what NaN means, by the key of the fields


class _Snapshots:
    """A panel for each name and each of the first `count` frames. The frames of a name share one colour scale.

    artists: by name, the image and the outlines of its last panel.
    """

    def __init__(self, pixels: Pixels, count: int, title: str | None) -> None:
        names = list(pixels.values)[:MAX_NAMES]
        self.figure, grid = _panels(pixels, len(names), count, title)
        self.scales = {name: scale_of(pixels, name) for name in names}
        self.outlines = maps.Outlines(pixels)
        self.artists: dict[str, list[Any]] = {}
        images = iter(list(_images(pixels, self.scales, count)))
        for (name, scale), panels in zip(self.scales.items(), grid, strict=True):
            for frame, axes in enumerate(panels):
                image = maps.show(axes, next(images), pixels)
                self.artists[name] = [image, *self.outlines.draw(axes, _edge_colour(scale))]
                axes.set_title(_heading(pixels, name, frame))
            _colour_bar(self.figure, panels, scale, pixels, name)
        maps.scale_bar(grid[-1, -1], pixels)


@style.house_style()
def draw_snapshots(pixels: Pixels, key: str, title: str | None) -> Figure:
    """Every frame of the fields that a result has under `key`."""
    snapshots = _Snapshots(pixels, len(pixels.frames), title)
    figure, outlines, names = snapshots.figure, snapshots.outlines, list(snapshots.scales)
    legend: dict[str, Artist] = {}
    if outlines.edges:
        colour = _edge_colour(snapshots.scales[names[0]])
        backing = [Stroke(linewidth=4, foreground="#31688e"), Normal()] if colour == "white" else []
        legend[outlines.label] = Line2D([], [], color=colour, linewidth=0.8, path_effects=backing)
    if any((np.isnan(pixels.values[name]) & (pixels.habitat >= 0)).any() for name in names):
        legend[_WITHOUT_VALUE.get(key.removeprefix("full-"), "no value")] = Patch(color=style.NOTHING)
    if legend:
        figure.legend(list(legend.values()), list(legend), loc="outside lower left", ncols=2)
        figure.set_figheight(figure.get_figheight() + 0.3)
    return figure


@style.house_style()
def animate(path: Path, pixels: Pixels, title: str | None) -> None:
    first = _Snapshots(pixels, 1, title)

    def show(frame: int) -> Iterator[Any]:
        for name, (image, *outlines) in first.artists.items():
            image.set_data(_coloured(pixels, name, frame, first.scales[name]))
            image.axes.title.set_text(_heading(pixels, name, frame))
            yield from (image, *outlines, image.axes.title)

    write_gif(path, first.figure, show, len(pixels.frames))


@style.house_style()
def draw_habitats(pixels: Pixels, title: str | None, network: Mapping[str, Any] | None) -> Figure:
    width, height = _panel_size(pixels, 5.5)
    figure, (axes,) = style.sheet(1, 1, (width + 0.9, height + 0.7), title, maps=True)
    colours = np.array([*map(to_rgb, habitat_colours(pixels)), (1, 1, 1)])
    if network:
        colours = 0.4 + 0.6 * colours
    maps.show(axes, colours[pixels.habitat], pixels)
    maps.scale_bar(axes, pixels)
    legend: dict[str, Artist] = {name: Patch(color=colours[index]) for index, name in enumerate(pixels.habitats[:40])}
    if network:
        legend |= draw_network(axes, network)
    style.side_legend(figure, legend)
    return figure


def habitat_colours(fields: Fields | Pixels) -> list[Any]:
    """In a plan, the last habitat is the new one."""
    colours = [style.habitat_colour(index) for index in range(len(fields.habitats))]
    return [*colours[:-1], style.PLANNED] if fields.quantity == "plan" else colours


def draw_network(axes: Axes, network: Mapping[str, Any]) -> dict[str, Artist]:
    """Patches with areas by their size, and links with widths by their conductance. Returns the legend."""
    patches = [patch for patch in network["patches"] if patch.get("position")]
    if not patches:
        return {}
    places = {patch["name"]: (*patch["position"], 0.5)[:2] for patch in patches}
    links = [link for link in network["links"] if link["from"] in places and link["to"] in places]
    crowding = min(1.0, math.sqrt(30 / len(patches)))
    strength = np.array(
        [max((v for _, v in flattened(link["conductance"]) if is_number(v)), default=0) for link in links]
    )
    widths = 0.25 + 3.5 * crowding**0.5 * np.sqrt(np.abs(strength) / (np.abs(strength).max(initial=0) or 1))
    ends = [(places[link["from"]], places[link["to"]]) for link in links]
    axes.add_collection(LineCollection(ends, linewidths=widths, colors="#333333", alpha=0.7), autolim=False)
    sizes = np.array([patch["size"] for patch in patches], dtype=float)
    x, y = np.array(list(places.values())).T
    areas = (12 + 260 * sizes / sizes.max()) * crowding
    axes.scatter(x, y, areas, color=style.COLOURS["red"], edgecolors="white", linewidths=0.6 * crowding, zorder=3)
    return {
        "patch (area: size)": Line2D([], [], color=style.COLOURS["red"], marker="o", markersize=7, linestyle=""),
        "link (width: conductance)": Line2D([], [], color="#333333"),
    }


def _heading(pixels: Pixels, name: str, frame: int) -> str:
    return literal(f"{name}, {frame_title(pixels, frame)}" if pixels.frame_name else name, 40)


def _panel_size(pixels: Pixels, side: float) -> tuple[float, float]:
    """Inches for a panel of the landscape's proportions, and about the area of a square of `side`."""
    width, height = pixels.size
    stretch = math.sqrt(np.clip(width / height, 1 / 8, 8))
    shrink = min(1.0, 1.6 / max(stretch, 1 / stretch))
    return side * stretch * shrink, side / stretch * shrink


def _panels(pixels: Pixels, names: int, frames: int, title: str | None) -> tuple[Figure, np.ndarray]:
    """Axes by name and frame. Frames run down the page if the landscape is wide, and across it otherwise."""
    width, height = _panel_size(pixels, 2.1 if frames > 2 else 3.0 if frames * names > 1 else 4.2)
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


def scale_of(pixels: Pixels, name: str) -> ScalarMappable:
    """Logarithmic if most of the last frame would be in a linear scale's first 2%. Otherwise a peak of a few pixels,
    as at a corner, is cut off.
    """
    low, high, frames = pixels.ranges[name][:, 0].min(), pixels.ranges[name][:, 1].max(), pixels.values[name]
    colours, norm = style.colour_scale(low, high)
    if low >= -1e-3 * high and len(positive := frames[-1][frames[-1] > 0]):
        if np.median(positive) < 0.02 * positive.max():
            norm = LogNorm(max(float(positive.min()), high / 10**_DECADES), high)
        elif low < (usual := np.nanquantile(frames, 0.999)) < high / 2:
            colours, norm = style.colour_scale(low, float(usual))
    return ScalarMappable(norm, colours)


def _edge_colour(scale: ScalarMappable) -> str:
    return "white" if style.kind_of_scale(scale.cmap) == "linear" else "#333333"


def _colour_bar(figure: Figure, panels: Sequence[Axes], scale: ScalarMappable, pixels: Pixels, name: str) -> None:
    label = literal(with_unit(pixels.quantity, pixels.units.values.get(name, "")), 30)
    (low, high), ranges = scale.get_clim(), pixels.ranges[name]
    beyond = style.beyond(isinstance(scale.norm, LogNorm) and ranges[:, 0].min() < low, ranges[:, 1].max() > high)
    figure.colorbar(scale, ax=list(panels), label=label, pad=0.02, aspect=18 if len(panels) == 1 else 30, extend=beyond)


def _shares(scale: ScalarMappable, values: np.ndarray) -> np.ndarray:
    """From 0 to 1 along the colour scale."""
    return np.ma.filled(scale.norm(values.clip(scale.get_clim()[0])), np.nan)


def _images(pixels: Pixels, scales: Mapping[str, ScalarMappable], count: int) -> Iterator[np.ndarray]:
    wanted = [(name, frame) for name in scales for frame in range(count)]
    if (whole := pixels.whole) is not None and can_render():
        layers = [(_shares(scales[name], whole.values[name][i]), scales[name].cmap) for name, i in wanted]
        return rendered(whole, pixels.bounds, pixels.habitat.shape, layers, style.NOTHING)
    return (_coloured(pixels, name, frame, scales[name]) for name, frame in wanted)


def _coloured(pixels: Pixels, name: str, frame: int, scale: ScalarMappable) -> np.ndarray:
    image = scale.cmap(_shares(scale, pixels.values[name][frame]), bytes=True)[..., :3]
    image[pixels.habitat < 0] = 255
    return image
