"""Charts of one-dimensional fields, whose cells are in order from the left."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from ecotone.output.charts.chart import Axis, Chart, Label, Look, Mark, Rules, Surface, Trace, fill
from ecotone.output.charts.colours import NEUTRAL, gradient
from ecotone.output.charts.fields import MAX_NAMES, colours_of_habitats, heading, linear_scale, quantity_of
from ecotone.output.charts.room import with_labels_apart
from ecotone.output.charts.species import species_colours
from ecotone.output.charts.timelines import event_marks, season_starts
from ecotone.output.data.backdrop import Backdrop
from ecotone.output.data.gathering import finite_range, trace
from ecotone.output.data.labels import frame_title
from ecotone.results.fields import Fields
from ecotone.results.units import with_unit

_MAX_SHADED_PATCHES = 300
_SMOOTH_STEPS = 300  # along a whole line, at which straight pieces no longer show
_MOST_PLACES = 12
_UNSEEN = 2e-3  # of a curve's peak: under a pixel
_PLACE = Look(NEUTRAL, "dotted", width=0.9)


class Profiles:
    """full: the same fields of the full model, which are drawn dashed beside these."""

    def __init__(self, line: Fields, backdrop: Backdrop, full: Fields | None = None) -> None:
        self.line, self.backdrop, self.names = line, backdrop, list(line.values)[:MAX_NAMES]
        self.full = full if full is not None and full.frames == line.frames else None
        self.quantity = quantity_of(line, backdrop)
        self._shaded = full or line
        self._curves: dict[tuple[str, int], list[Trace]] = {}
        self.along = Axis("position x", line.units.length, _span(line, cuts_tails=backdrop.has_open_ends))

    def at_frame(self, frame: int, names: Sequence[str]) -> Chart:
        """Each name has its colour, and the axis holds every frame."""
        units = {self.line.units.values.get(name, "") for name in names}
        colours = species_colours(list(dict.fromkeys([*self.backdrop.species, *self.names])))
        curves = {
            with_unit(name, self.line.units.values.get(name, "") * (len(units) > 1)): (name, frame, colours[name])
            for name in names
        }
        up = Axis(self.quantity, units.pop() if len(units) == 1 else "", self._limits(names))
        return self._chart(heading(self.line, self.backdrop, "", frame), up, curves)

    def through_frames(self, name: str, frames: Sequence[int]) -> Chart:
        """Later frames are darker."""
        shades = map(gradient, np.linspace(0.85, 0, len(frames)))
        curves = {frame_title(self.line, frame): (name, frame, next(shades)) for frame in frames}
        up = Axis(f"{name}: {self.quantity}", self.line.units.values.get(name, ""), self._limits([name]))
        return self._chart("unstable" * (self.backdrop.standing == "unstable"), up, curves)

    def space_time(self, name: str) -> Chart:
        line, times = self.line, np.array(self.line.frames)
        x, sides = line.points[line.cells.ravel(), 0], np.linspace(*self.along.limits, 1201)
        centres = (sides[1:] + sides[:-1]) / 2
        image = np.array([np.interp(centres, x, frame[line.cells.ravel()]) for frame in line.values[name]])
        times, image = _between_frames(times, image)
        steps = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
        scale = linear_scale(*finite_range(image), self.backdrop)
        surface = Surface(sides, steps, image, scale, (), self.quantity, line.units.values.get(name, ""))
        up = Axis(line.frame_name or "", line.units.frame, (times[0], times[-1]))
        events = event_marks(self.backdrop.timeline, "y", *up.limits)
        events = [replace(each, look=replace(each.look, rim="#ffffff")) for each in events]
        marks = [*self._edges, *season_starts(self.backdrop.timeline, self.along, up), *events]
        return Chart(name, self.along, up, marks, [surface], common_legend={each.name: each.look for each in events})

    def habitats(self) -> Chart:
        bands, up = habitat_bands(self.line, 1.0), Axis("", "", (0.0, 1.0), is_visible=False)
        return Chart("", self.along, up, bands, common_legend={each.name: each.look for each in bands[:20]})

    def _chart(self, title: str, up: Axis, curves: dict[str, tuple[str, int, str]]) -> Chart:
        marks: list[Mark] = [*self._bands]
        stroke = "dashed" if self.backdrop.standing == "unstable" and self.full is None else "line"
        legend = {label: Look(colour, stroke) for label, (_, _, colour) in curves.items()}  # type: ignore[arg-type]
        for label, (name, frame, colour) in curves.items():
            own, *others = self._traces(name, frame)
            marks.append(replace(own, look=legend[label], name=label))
            marks += [replace(each, look=replace(each.look, colour=colour), name=label + each.name) for each in others]
        common = {each.name: each.look for each in self._bands[:20]}
        if self.full is not None:
            common = {"reduced model": Look(NEUTRAL), "full model": Look(NEUTRAL, "dashed", 1)} | common
        chart = Chart(title, self.along, up, [*marks, *self._places(up)], legend=legend, common_legend=common)
        return with_labels_apart(chart, 55, 0.4, avoids_curves=False)

    def _traces(self, name: str, frame: int) -> list[Trace]:
        """Smoothing is costly, and several charts show one curve."""
        if (name, frame) not in self._curves:
            found = profile_traces(*_nodes(self.line, name, frame), Look(), "")
            if self.full is not None and name in self.full.values:
                x, y = broken(*_nodes(self.full, name, frame))
                found.append(Trace(x, y, Look(stroke="dashed", width=1), ", full model"))
            self._curves[name, frame] = found
        return self._curves[name, frame]

    @cached_property
    def _bands(self) -> list[Rules]:
        return [replace(each, name=f"{each.name} (habitat)") for each in habitat_bands(self._shaded, 0.22)]

    @property
    def _edges(self) -> list[Rules]:
        edges = self.line.points[self.line.cells[np.flatnonzero(np.diff(self.line.habitat)), 1], 0]
        return [Rules("x", edges, Look("#ffffff", width=0.5))] * (0 < len(edges) <= _MOST_PLACES)

    def _places(self, up: Axis) -> list[Mark]:
        marks: list[Mark] = []
        for feature in self.backdrop.features[:_MOST_PLACES]:
            if feature.points is not None and len(feature.points) <= _MOST_PLACES:
                words = f"release of {feature.name}" if feature.role == "release" else feature.name
                marks += [
                    Rules("x", feature.points[:, 0], _PLACE),
                    Label(words, feature.points[0, 0], up.limits[1], (1, -1)),
                ]
        return marks

    def _limits(self, names: Sequence[str]) -> tuple[float, float]:
        """They hold zero and every frame, with a margin."""
        models = [each for each in (self.line, self.full) if each is not None]
        ranges = [finite_range(each.values[name]) for each in models for name in names if name in each.values]
        low, high = min(0.0, *(low for low, _ in ranges)), max(0.0, *(high for _, high in ranges))
        margin = 0.05 * (high - low) or 1.0
        return low - margin, high + margin


def _between_frames(times: np.ndarray, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With rows enough that they do not show as stripes, by cubics that add no peak (PCHIP)."""
    if len(times) >= _SMOOTH_STEPS or np.diff(times).min() <= 0 or not np.isfinite(image).all():
        return times, image
    fine = np.union1d(times, np.linspace(times[0], times[-1], _SMOOTH_STEPS))
    with np.errstate(over="ignore"):
        return fine, PchipInterpolator(times, image)(fine)


def _span(line: Fields, *, cuts_tails: bool) -> tuple[float, float]:
    """From end to end, or else to a little beyond the outermost habitat edges and all values that would show."""
    x = line.points[line.cells, 0]
    start, end = float(x[0, 0]), float(x[-1, 1])
    if not cuts_tails:
        return start, end
    shown = [x[np.flatnonzero(np.diff(line.habitat)), 1]]
    for frames in line.values.values():
        sizes = np.nan_to_num(abs(np.asarray(frames))).max(axis=0)
        shown.append(line.points[sizes > _UNSEEN * sizes.max(), 0])
    low, high = finite_range(np.concatenate(shown))
    margin = 0.1 * (high - low)
    return (max(start, low - margin), min(end, high + margin)) if low < high else (start, end)


def _nodes(line: Fields, name: str, frame: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    points, habitat = trace(line)
    return line.points[points, 0], line.values[name][frame][points], habitat


def profile_traces(x: np.ndarray, y: np.ndarray, habitat: np.ndarray, look: Look, name: str) -> list[Trace]:
    """The curve, and hairlines at its jumps, which lead the eye from patch to patch."""
    x, y = broken(x, y, habitat)
    gaps = np.flatnonzero(np.isnan(x))
    jumps, hair = (
        np.column_stack([gaps - 1, gaps + 1, gaps]).ravel(),
        Look(look.colour, width=0.4, opacity=0.6 * look.opacity),
    )
    return [Trace(x, y, look, name), *[Trace(x[jumps], y[jumps], hair, is_quiet=True)] * bool(len(gaps))]


def habitat_bands(line: Fields, opacity: float) -> list[Rules]:
    """Faint ones are left out where they would tell nothing: if there is one, or too many to see."""
    x, habitat = line.points[line.cells, 0], line.habitat
    firsts = np.concatenate([[0], np.flatnonzero(np.diff(habitat)) + 1])
    if opacity < 1 and not 1 < len(firsts) <= _MAX_SHADED_PATCHES:
        return []
    sides, colours = np.append(x[firsts, 0], x[-1, 1]), colours_of_habitats(line)
    return [
        Rules("x", sides[:-1][own], fill(colours[index], opacity), line.habitats[index], sides[1:][own])
        for index in np.unique(habitat)
        for own in [habitat[firsts] == index]
    ]


def broken(x: np.ndarray, y: np.ndarray, habitat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A smooth curve with a gap at each habitat edge, so that a jump is not drawn as a slope."""
    edges = np.flatnonzero(habitat[1:] != habitat[:-1]) + 1
    if len(edges) > _MAX_SHADED_PATCHES:  # Patches of a pixel or two would vanish between their gaps.
        return x, y
    step, gap = np.ptp(x) / _SMOOTH_STEPS, np.full((2, 1), np.nan)
    patches = (_smoothed(patch[0], patch[1], step) for patch in np.split(np.array([x, y]), edges, axis=1))
    x, y = np.hstack([part for patch in patches for part in (gap, patch)])[:, 1:]
    return x, y


def _smoothed(x: np.ndarray, y: np.ndarray, step: float) -> np.ndarray:
    """Through the nodes of high-order elements: a cubic spline, or where that would ring, a monotone cubic (PCHIP)."""
    if len(x) < 3 or np.diff(x).max() <= step or np.diff(x).min() <= 0 or not np.isfinite(y).all():
        return np.array([x, y])
    fine = np.union1d(x, np.arange(x[0], x[-1], step))
    spline = CubicSpline(x, y)(fine)
    rings = abs(np.diff(spline)).sum() > 1.03 * abs(np.diff(y)).sum()
    undershoots = spline.min() < min(y.min(), 0) - 1e-6 * np.ptp(y)
    with np.errstate(over="ignore"):  # in the harmonic mean of slopes that are all but zero
        return np.array([fine, PchipInterpolator(x, y)(fine) if rings or undershoots else spline])
