"""Charts of two-dimensional fields, with the outlines, roads and places that make them maps."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ecotone.output.charts.chart import Axis, Chart, Label, Look, Mark, Scale, Surface, Trace, fill, joined
from ecotone.output.charts.colours import NOTHING, WATER, colour_scale, logarithmic_scale, usual_colour
from ecotone.output.charts.fields import MAX_NAMES, colours_of_habitats, heading, linear_scale, quantity_of
from ecotone.output.charts.outlines import Outlines, deepest_point, outline_of
from ecotone.output.charts.room import with_labels_apart
from ecotone.output.data.backdrop import Backdrop
from ecotone.output.data.features import Feature
from ecotone.output.data.gathering import Pixels

_DECADES = 5  # of a logarithmic scale, below which a solver's own error would show
_MOST_NAMED, _MOST_IN_A_LEGEND = 60, 40
_WHITE, _DARK = "#ffffff", "#333333"
_ROADS = ("#000000", "#cc3311", "#997700", "#882255")
_SIDES = ("#cc3311", "#ee7733", "#ee3377", "#997700")
# By role, the look of an outline and of a point. Their rims show them on any colour.
_LINES = {
    "overlay": Look("#ee3377", "dashed", 1.1, rim=_WHITE),
    "target": Look("#cc3311", width=1.5, rim=_WHITE),
}
_POINTS = {
    "release": Look("#ee3377", "none", marker="star", size=9, rim=_WHITE),
    "start": Look("#ee3377", "none", marker="triangle-up", size=6, rim=_WHITE),
    "probe": Look(stroke="none", marker="diamond", size=4.5, rim=_WHITE),
}
_LINE, _POINT = Look(width=0.9, rim=_WHITE), Look(stroke="none", marker="circle", rim=_WHITE)


class Maps:
    """letters: how many fit across one map as it is drawn, which decides where its names have room."""

    def __init__(self, pixels: Pixels, backdrop: Backdrop, letters: float) -> None:
        self.pixels, self.backdrop, self.letters = pixels, backdrop, letters
        self.names = list(pixels.values)[:MAX_NAMES]
        self.scales = {name: scale_of(pixels, name, backdrop) for name in self.names}
        counts = pixels.habitat.shape[::-1]
        self._sides = [np.linspace(low, high, n + 1) for (low, high), n in zip(pixels.bounds.T, counts, strict=True)]
        self._edges: dict[bool, list[Trace]] = {}

    def of_values(self, name: str, frame: int) -> Chart:
        pixels, scale, values = self.pixels, self.scales[name], self.pixels.values[name][frame]
        words = quantity_of(pixels, self.backdrop), pixels.units.values.get(name, "")
        surface = Surface(self._sides[0], self._sides[1], values, scale, (), *words, pixels.habitat, pixels.habitats)
        blanks, outlines = self._blanks(values), self._outlines(is_on_dark=scale.kind != "signed")
        legend = {label: fill(colour) for each in blanks for label, colour in each.categories}
        # A white line would not show in a legend.
        legend |= {
            each.name: replace(each.look, width=0.8, rim="#31688e" * (each.look.colour == _WHITE))
            for each in outlines
            if each.name
        }
        bare = self._bare
        return replace(
            bare,
            title=heading(pixels, self.backdrop, name, frame),
            surfaces=[*blanks, surface],
            marks=[*outlines, *bare.marks],
            common_legend={**legend, **bare.common_legend},
        )

    def of_habitats(self) -> Chart:
        pixels = self.pixels
        categories = list(zip(pixels.habitats, colours_of_habitats(pixels), strict=True))
        cover = np.where(pixels.habitat >= 0, pixels.habitat, np.nan)
        legend = {name: fill(colour) for name, colour in categories[:_MOST_IN_A_LEGEND]}
        surface = Surface(self._sides[0], self._sides[1], cover, None, categories)
        return replace(self._bare, surfaces=[surface], common_legend={**legend, **self._bare.common_legend})

    def _blanks(self, values: np.ndarray) -> list[Surface]:
        """Land without a value, which must pass neither for water nor for what lies outside."""
        habitat, habitats = self.pixels.habitat, self.pixels.habitats
        blank = np.isnan(values) & (habitat >= 0)
        waters = [index for index, name in enumerate(habitats) if usual_colour(name) == WATER]
        is_water = np.isin(habitat, waters if self.pixels.on_map else [])
        kinds = {(self.backdrop.key.blank, NOTHING): blank & ~is_water, ("water", WATER): blank & is_water}
        return [
            Surface(self._sides[0], self._sides[1], np.where(cells, 0, np.nan), None, [category])
            for category, cells in kinds.items()
            if cells.any()
        ]

    def _outlines(self, *, is_on_dark: bool) -> list[Trace]:
        if is_on_dark not in self._edges:
            found = self._traced
            lines = (found.edges, _WHITE if is_on_dark else _DARK, found.label), (found.coast, _DARK, "")
            self._edges[is_on_dark] = [
                Trace(x, y, Look(colour, width=0.45), name, True)
                for pieces, colour, name in lines
                if pieces
                for x, y in [joined(pieces)]
            ]
        return self._edges[is_on_dark]

    @cached_property
    def _traced(self) -> Outlines:
        return Outlines(self.pixels)

    @cached_property
    def _bare(self) -> Chart:
        """The axes, with the features and their names."""
        pixels, marks, legend = self.pixels, list[Mark](), dict[str, Look]()
        is_schematic = pixels.axis_names is None
        margins = 0.08 * pixels.size.max() * is_schematic * np.array([-1, 1])
        x, y = (
            Axis(label, unit, tuple(ends + margins), is_visible=not is_schematic)
            for (label, unit), ends in zip(pixels.axis_names or [("", "")] * 2, pixels.bounds.T, strict=True)
        )
        if pixels.on_map and (pixels.habitat < 0).any():
            legend["no data"] = fill(_WHITE)
        for trace, label in self._features():
            marks += [trace, *[label] * (label is not None)]  # type: ignore[list-item]
            legend |= {trace.name: trace.look} if trace.name else {}
        if len(pixels.landmarks) <= _MOST_NAMED:
            marks += [Label(name[:20], place[0], place[1], (0, 1)) for name, place in pixels.landmarks.items()]
        shape = pixels.size[1] / pixels.size[0]
        is_to_scale = 1 / 8 <= shape <= 8 or pixels.on_map or is_schematic
        aspect = float(pixels.stretch[1] / pixels.stretch[0]) if is_to_scale else None
        chart = Chart("", x, y, marks, common_legend=legend, aspect=aspect)
        return with_labels_apart(chart, self.letters, float(np.clip(shape, 1 / 8, 8)), avoids_curves=False)

    def _features(self) -> Iterator[tuple[Trace, Label | None]]:
        features = [each for each in map(self._outlined, self.backdrop.features) if each is not None]
        roads, sides = ([each for each in features if each.role == role] for role in ("barrier", "side"))
        is_named = sum(each.role == "mark" for each in features) <= _MOST_NAMED
        for feature in sorted(features, key=lambda each: each.points is not None):
            role, name = feature.role, feature.name
            if feature.points is not None:
                (x, y), look, at = feature.points.T, _POINTS.get(role, _POINT), feature.points[0]
                look = replace(look, size=look.size / 2) if len(x) > _MOST_NAMED else look
            else:
                (x, y), look, at = joined(feature.lines), _LINES.get(role, _LINE), feature.inside
            if role == "barrier":
                look = Look(_ROADS[roads.index(feature) % len(_ROADS)], width=1.0, rim=_WHITE)
            elif role == "side":  # It may lie on the frame, which cuts off half its width.
                look = Look(_SIDES[sides.index(feature) % len(_SIDES)], width=4.0)
            entries = {"barrier": name, "side": name, "overlay": f"overlay of {name}", "release": f"release of {name}"}
            is_labelled = role not in entries and name not in ("", role) and is_named
            side = (1, 1) if feature.points is not None else (0, 0)
            label = Label(name[:20], float(at[0]), float(at[1]), side) if is_labelled and at is not None else None
            yield Trace(x, y, look, entries.get(role, "" if role == "mark" else role), True), label

    def _outlined(self, feature: Feature) -> Feature | None:
        """A habitat gets its outline. A side of the landscape is not drawn."""
        if feature.habitat is None:
            return feature
        if feature.habitat not in self.pixels.habitats:
            return None
        inside = self.pixels.habitat == self.pixels.habitats.index(feature.habitat)
        return replace(feature, lines=outline_of(self.pixels, inside), inside=deepest_point(self.pixels, inside))


def scale_of(pixels: Pixels, name: str, backdrop: Backdrop) -> Scale:
    """Logarithmic if most of the last frame would be in a linear scale's first 2%. Otherwise a peak of a few pixels,
    as at a corner, is cut off.
    """
    frames, ranges = pixels.values[name], pixels.ranges[name]
    low, high = float(ranges[:, 0].min()), float(ranges[:, 1].max())
    scale = linear_scale(low, high, backdrop)
    if backdrop.key.scale == "chance":
        return scale
    sizes, positive = abs(frames[np.isfinite(frames)]), frames[-1][frames[-1] > 0]
    usual = float(np.quantile(sizes, 0.999)) if len(sizes) else 0.0
    if scale.kind == "signed":
        scale = colour_scale(-usual, usual) if 0 < usual < scale.high / 2 else scale
        return replace(scale, beyond=(low < scale.low, high > scale.high))
    if low >= -1e-3 * high and len(positive):
        if np.median(positive) < 0.02 * positive.max():
            least = max(float(positive.min()), high / 10**_DECADES)
            return replace(logarithmic_scale(least, high), beyond=(low < least, False))
        if low < usual < high / 2:
            return replace(linear_scale(low, usual, backdrop), beyond=(False, True))
    return scale
