"""What makes a picture a map: its axes, its scale bar, and the outlines of the land and the habitats."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from matplotlib.transforms import blended_transform_factory, offset_copy
from scipy.ndimage import gaussian_filter

from ecotone.output.data.gathering import Pixels
from ecotone.output.figures.style import grouped, literal, write_at

_BLURS = (0.7, 1.5, 3.0, 6.0, 12.0)  # in pixels; the first only takes the steps out of a slanting edge
_MOST_ON_EDGES = 0.045  # of the land's pixels
_MOST_OUTLINED = 40  # habitats
_MOST_NAMED = 25  # landmarks or marks


def show(axes: Axes, image: np.ndarray, pixels: Pixels) -> Any:
    """Returns the image's artist."""
    aspect: Any = pixels.stretch[1] / pixels.stretch[0] if _to_scale(pixels) else "auto"
    shown = axes.imshow(image, origin="lower", extent=pixels.extent, aspect=aspect)
    axes.set(xlim=pixels.extent[:2], ylim=pixels.extent[2:])
    if pixels.axis_names is None:
        axes.set_axis_off()
        margins = 0.08 * pixels.size.max() * np.array([-1, 1])
        axes.set(xlim=pixels.bounds[:, 0] + margins, ylim=pixels.bounds[:, 1] + margins)
        for name, place in pixels.landmarks.items() if len(pixels.landmarks) <= _MOST_NAMED else ():
            write_at(axes, literal(name[:20]), *place).set(ha="center", position=(0, 6))
        return shown
    for name, where in pixels.marks.items() if len(pixels.marks) <= _MOST_NAMED else ():
        _mark(axes, name, np.reshape(where, (-1, 2)))
    axes.spines[:].set(visible=True, linewidth=0.5)
    long = np.abs(pixels.bounds).max() > 1e4 or "°" in pixels.axis_names[0]
    for axis, name, side in zip((axes.xaxis, axes.yaxis), pixels.axis_names, ("labelbottom", "labelleft"), strict=True):
        if axis.get_tick_params().get(side, True):
            axis.set_label_text(literal(name))
        axis.set_major_formatter(lambda value, _: grouped(value))
    inches = axes.get_position().size * axes.figure.get_size_inches()  # type: ignore[union-attr]
    for name, room in zip("xy", inches, strict=True):
        axes.locator_params(name, nbins=int(np.clip(room / (1.0 if long else 0.5), 2, 6)), min_n_ticks=2)  # type: ignore[arg-type]
    if long:
        # A label that lies along the axis would run into the other axis's at the corner.
        lowest = np.dot(pixels.extent[2:], (0.97, 0.03))
        axes.yaxis.set_major_formatter(lambda value, _: grouped(value) * bool(value > lowest))
        for label in axes.get_yticklabels():
            label.set(rotation=90, va="center")
    return shown


def _mark(axes: Axes, name: str, corners: np.ndarray) -> None:
    """A point as a dot, and a window as its outline."""
    (x0, y0), (x1, y1), rim = corners[0], corners[-1], [withStroke(linewidth=2.5, foreground="white")]
    style = "k-" if len(corners) > 1 else "k."
    axes.plot([x0, x1, x1, x0, x0], [y0, y0, y1, y1, y0], style, lw=0.9, path_effects=rim, scalex=False, scaley=False)
    label = write_at(axes, literal(name[:20]), x1, y1)
    label.set_in_layout(False)
    if x1 > np.dot(axes.get_xlim(), (0.2, 0.8)):
        label.set(ha="right", position=(-5, 4))
    if y1 > np.dot(axes.get_ylim(), (0.1, 0.9)):
        label.set(va="top", y=-4)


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


class Outlines:
    """Lines round the land and between habitats. Edges too dense to read are generalised by a majority filter."""

    def __init__(self, pixels: Pixels) -> None:
        from contourpy import contour_generator

        def lines(heights: np.ndarray) -> list[Any]:
            return list(contour_generator(pixels.centres[0], pixels.centres[1], heights).lines(0.0))

        habitat, land = pixels.habitat, pixels.habitat >= 0
        self.coast = [] if land.all() else lines(gaussian_filter(land.astype(np.float32), _BLURS[0]) - 0.5)
        self.edges: list[Any] = []
        self.label = "habitat edge"
        present = np.flatnonzero(np.bincount(habitat[land]))
        for blur in _BLURS if 1 < len(present) <= _MOST_OUTLINED else ():
            shares = np.array(
                [gaussian_filter((habitat == each).astype(np.float32), blur, truncate=2.5) for each in present]
            )
            most = shares.argmax(axis=0)
            changes = [np.diff(most, axis=axis, prepend=most.take([0], axis)) != 0 for axis in (0, 1)]
            if (land & (changes[0] | changes[1])).sum() <= _MOST_ON_EDGES * land.sum():
                for index in range(len(present) - 1):
                    lead = shares[index] - np.delete(shares, index, axis=0).max(axis=0)
                    self.edges += lines(np.ma.masked_where(~land, lead))
                self.label += " (generalised)" * (blur > _BLURS[0])
                break

    def draw(self, axes: Axes, colour: str) -> list[LineCollection]:
        """`colour` is that of the habitats' edges."""
        both = [
            LineCollection(self.edges, colors=colour, linewidths=0.45),
            LineCollection(self.coast, colors="#333333", linewidths=0.45),
        ]
        for lines in both:
            axes.add_collection(lines, autolim=False)
        return both


def _to_scale(pixels: Pixels) -> bool:
    return bool(1 / 8 <= pixels.size[0] / pixels.size[1] <= 8) or pixels.on_map or pixels.axis_names is None
