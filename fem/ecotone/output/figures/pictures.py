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
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ecotone.output.data.gathering import Pixels
from ecotone.output.figures import style
from ecotone.output.figures.animation import write_gif
from ecotone.output.figures.rendering import can_render, rendered
from ecotone.output.figures.style import literal
from ecotone.results.paths import flattened, is_number

MAX_NAMES = 12


def draw_snapshots(folder: Path, stem: str, pixels: Pixels, title: str | None) -> None:
    """A panel for each name and frame. The frames of a name share one colour scale."""
    names, count = list(pixels.values)[:MAX_NAMES], len(pixels.frames)
    figure, grid = _panels(pixels, len(names), count, title)
    scales = {name: _scale(pixels, name) for name in names}
    images, edges = iter(list(_images(pixels, scales))), _edges(pixels.habitat)
    for name, panels in zip(names, grid, strict=True):
        for frame, axes in enumerate(panels):
            _show(axes, _outlined(next(images), edges), pixels)
            heading = [name] + [frame_title(pixels.frame_name, pixels.frames[frame])] * bool(pixels.frame_name)
            axes.set_title(literal(", ".join(heading), 40))
        _colour_bar(figure, panels, scales[name], pixels.quantity)
    if any((np.isnan(pixels.values[name]) & (pixels.habitat >= 0)).any() for name in names):
        style.side_legend(figure, {"never" if "arrival" in stem else "none": Patch(color=style.NOTHING)})
    style.save(figure, folder, stem)


def animate(path: Path, pixels: Pixels, title: str | None) -> None:
    names = list(pixels.values)[:MAX_NAMES]
    figure, grid = _panels(pixels, len(names), 1, title)
    scales, edges = {name: _scale(pixels, name) for name in names}, _edges(pixels.habitat)
    images = {}
    for name, (axes,) in zip(names, grid, strict=True):
        images[name] = _show(axes, _coloured(pixels, name, 0, scales[name]), pixels)
        axes.set_title(" ")
        _colour_bar(figure, [axes], scales[name], pixels.quantity)

    def show(frame: int) -> Iterator[Any]:
        for name, image in images.items():
            image.set_data(_outlined(_coloured(pixels, name, frame, scales[name]), edges))
            image.axes.title.set_text(literal(f"{name}, {frame_title(pixels.frame_name, pixels.frames[frame])}"))
            yield from (image, image.axes.title)

    write_gif(path, figure, show, len(pixels.frames))


def draw_habitats(
    folder: Path, stem: str, pixels: Pixels, title: str | None, network: Mapping[str, Any] | None = None
) -> None:
    width, height = _panel_size(pixels, 5.5)
    figure, ((axes,),) = style.sheet(1, 1, (width + 0.9, height + 0.7), title, maps=True)
    colours = np.array([*(to_rgb(style.habitat_colour(index)) for index in range(len(pixels.habitats))), (1, 1, 1)])
    if network:
        colours = 0.4 + 0.6 * colours
    _show(axes, colours[pixels.habitat], pixels)
    legend: dict[str, Artist] = {name: Patch(color=colours[index]) for index, name in enumerate(pixels.habitats[:40])}
    if network:
        legend |= draw_network(axes, network)
    style.side_legend(figure, legend)
    style.save(figure, folder, stem)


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


def frame_title(name: str | None, value: float) -> str:
    return f"{name} = {value:.5g}"


def _panel_size(pixels: Pixels, side: float) -> tuple[float, float]:
    """Inches for a panel of the landscape's proportions, and about the area of a square of `side`."""
    width, height = pixels.bounds[1] - pixels.bounds[0]
    stretch = math.sqrt(np.clip(width / height, 1 / 8, 8))
    shrink = min(1.0, 1.6 / max(stretch, 1 / stretch))
    return side * stretch * shrink, side / stretch * shrink


def _panels(pixels: Pixels, names: int, frames: int, title: str | None) -> tuple[Figure, np.ndarray]:
    """Axes by name and frame. Frames run down the page if the landscape is wide, and across it otherwise."""
    width, height = _panel_size(pixels, 2.1 if frames > 2 else 3.0)
    wide = width > 1.7 * height
    if frames == 1:
        columns = min(names, 1 if wide and names < 4 else 2 if wide or names == 4 else 3)
        rows = math.ceil(names / columns)
        figure, axes = style.sheet(rows, columns, (columns * (width + 1.6), rows * (height + 0.8)), title, maps=True)
        for spare in axes.flat[names:]:
            spare.remove()
        return figure, axes.reshape(-1, 1)[:names]
    if wide:
        figure, axes = style.sheet(
            frames, names, (names * (width + 1.2) + 0.4, frames * (height + 0.4) + 0.4), title, maps=True
        )
    else:
        figure, axes = style.sheet(
            names, frames, (frames * (width + 0.2) + 1.5, names * (height + 0.4) + 0.4), title, maps=True
        )
    for panel in axes.flat:
        panel.label_outer()
    return figure, axes.T if wide else axes


def _show(axes: Axes, image: np.ndarray, pixels: Pixels) -> Any:
    width, height = pixels.bounds[1] - pixels.bounds[0]
    shown = axes.imshow(
        image, origin="lower", extent=pixels.extent, aspect="equal" if 1 / 8 <= width / height <= 8 else "auto"
    )
    axes.set(xlim=pixels.extent[:2], ylim=pixels.extent[2:])
    axes.set_xlabel("x" if axes.xaxis.get_tick_params().get("labelbottom", True) else "")
    axes.set_ylabel("y" if axes.yaxis.get_tick_params().get("labelleft", True) else "")
    axes.ticklabel_format(style="plain")
    axes.locator_params(nbins=3 if np.abs(pixels.bounds).max() > 1e4 else 5)
    return shown


def _scale(pixels: Pixels, name: str) -> ScalarMappable:
    colours, norm = style.colour_scale(pixels.ranges[name][:, 0].min(), pixels.ranges[name][:, 1].max())
    return ScalarMappable(norm, colours)


def _colour_bar(figure: Figure, panels: Sequence[Axes], scale: ScalarMappable, quantity: str) -> None:
    figure.colorbar(
        scale, ax=list(panels), label=literal(quantity, 24), pad=0.02, aspect=14 if len(panels) == 1 else 30
    )


def _images(pixels: Pixels, scales: Mapping[str, ScalarMappable]) -> Iterator[np.ndarray]:
    wanted = [(name, frame) for name in scales for frame in range(len(pixels.frames))]
    if (whole := pixels.whole) is not None and can_render():
        layers = [(np.asarray(scales[name].norm(whole.values[name][i])), scales[name].cmap) for name, i in wanted]
        return rendered(whole, pixels.bounds, pixels.habitat.shape, layers, style.NOTHING)
    return (_coloured(pixels, name, frame, scales[name]) for name, frame in wanted)


def _coloured(pixels: Pixels, name: str, frame: int, scale: ScalarMappable) -> np.ndarray:
    image = scale.to_rgba(pixels.values[name][frame], bytes=True)[..., :3]
    image[pixels.habitat < 0] = 255
    return image


def _edges(habitat: np.ndarray) -> np.ndarray:
    """The pixels along habitat edges; none if they would hide the picture."""
    edges = np.zeros(habitat.shape, dtype=bool)
    inside = habitat >= 0
    edges[1:] |= (habitat[1:] != habitat[:-1]) & inside[1:] & inside[:-1]
    edges[:, 1:] |= (habitat[:, 1:] != habitat[:, :-1]) & inside[:, 1:] & inside[:, :-1]
    return edges & (edges.sum() < 0.06 * inside.sum())


def _outlined(image: np.ndarray, edges: np.ndarray) -> np.ndarray:
    image[edges] = image[edges] // 3 + 170
    return image
