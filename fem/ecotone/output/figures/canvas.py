"""What the layers of a panel share while it is drawn: axes, legend, labels and the colours of outcomes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from ecotone.errors import InputError
from ecotone.output.data.labels import drawn_unit, in_words, name_in_words
from ecotone.results.paths import Summary, is_list
from ecotone.results.result import own
from ecotone.results.sweeps import Sweep

# Pale enough for black curves to show over them, and apart in lightness as well as in hue.
_FIXED = {
    "coexistence": "#f5eeb8",
    "bistable": "#aa77bb",
    "extinction": "#555555",
    "pulled": "#44bb99",
    "pushed": "#ffaabb",
    "pinned": "#bbbbbb",
    "above": "#77aadd",
    "below": "#f2f2f2",
    "yes": "#99ddff",
    "no": "#aaaa00",
}
_OTHERS = ("#77aadd", "#ee8866", "#bbcc33", "#eedd88", "#99ddff", "#ffaabb", "#44bb99", "#aaaa00", "#dddddd")


class Categories:
    """The colours of outcomes, which are the same in every panel of a figure."""

    def __init__(self, studies: Iterable[Summary]) -> None:
        self.legend: dict[str, Patch] = {}
        self._colours = dict(_FIXED)
        self._unused = cycle(_OTHERS)
        # Competitors take their colours in order, whether or not they win anywhere.
        for study in studies:
            points = Sweep.of(study).points
            for name in next((point["growth_rates"] for point in points if own(point, "growth_rates")), ()):
                self._own_colour(f"{name} wins")

    def colour(self, category: str, label: str) -> Any:
        """Categories with one label are merged."""
        if label not in self.legend:
            self.legend[label] = Patch(facecolor=self._own_colour(category), edgecolor="#777777", linewidth=0.4)
        return self.legend[label].get_facecolor()

    def _own_colour(self, category: str) -> str:
        if category not in self._colours:
            self._colours[category] = next(self._unused)
        return self._colours[category]


@dataclass
class Canvas:
    """A panel being drawn. Its layers suggest `labels`, `units` and `logarithmic` axes, by "x" and "y".

    marked: the places along x whose values are written in.
    """

    axes: Axes
    categories: Categories
    legend: dict[str, Artist] = field(default_factory=dict)
    labels: dict[str, list[str]] = field(default_factory=lambda: {"x": [], "y": []})
    units: dict[str, list[tuple[float, str]]] = field(default_factory=lambda: {"x": [], "y": []})
    marked: set[float] = field(default_factory=set)
    logarithmic: dict[str, bool] = field(default_factory=dict)
    names_along_x: list[str] = field(default_factory=list)
    curves: int = 0
    strips: int = 0
    hatches: int = 0

    def suggest(self, axis: str, path: float | str | None, sweep: Sweep) -> None:
        """Note that an axis shows a result or a parameter."""
        if name := sweep.parameter(path):
            self.labels[axis].append(name_in_words(name))
            self.units[axis].append(drawn_unit(sweep.first, f"parameters.{name}"))
            self.logarithmic.setdefault(axis, sweep.is_logarithmic(name))
        elif isinstance(path, str):
            self.labels[axis].append(in_words(path.removeprefix("full."), sweep.first))
            self.units[axis].append(drawn_unit(sweep.first, path))

    def mark_failures(self, x: Sequence[float], y: Sequence[float] | None = None) -> None:
        """Crosses where points failed; along the foot of the panel if they have no height."""
        if len(x):
            place: dict[str, Any] = {"transform": self.axes.get_xaxis_transform()} if y is None else {}
            heights = [0.03] * len(x) if y is None else y
            (self.legend["failed"],) = self.axes.plot(x, heights, "x", color="#bb0000", markersize=5, zorder=5, **place)

    def mark_unconverged(self, x: Sequence[float], y: Sequence[float]) -> None:
        if len(x):
            ring: Mapping[str, Any] = {"color": "black", "fillstyle": "none", "markersize": 6, "markeredgewidth": 0.6}
            (self.legend["tolerance not met"],) = self.axes.plot(x, y, "o", zorder=5, **ring)


def numbers(values: Any, key: str) -> np.ndarray:
    """Results as a row of floats, with NaN for none. `key` is where the scenario asked for them."""
    try:
        array = np.array(values.tolist() if isinstance(values, np.ndarray) else values, dtype=float)
    except (TypeError, ValueError):
        array = None
    if array is not None and array.ndim <= 1:
        return array
    found = next((value for value in values if value is not None), None) if is_list(values) else values
    if isinstance(found, Mapping):
        raise InputError.at((key,), f"names a table. Add one of its keys after a dot: {', '.join(list(found)[:12])}.")
    if is_list(found):
        raise InputError.at((key,), "names a list where one number is needed. Add .last, .max, .re or an index.")
    raise InputError.at((key,), f"names text ({found!r}), not a number. Show it in a `map` or in `strips`.")
