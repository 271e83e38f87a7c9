"""What the layers of a panel share while it is described: its marks, legend, labels and the colours of outcomes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ecotone.errors import InputError
from ecotone.output.charts.chart import Look, Mark, Surface, Trace
from ecotone.output.charts.colours import Categories
from ecotone.output.data.labels import drawn_unit, in_words, name_in_words
from ecotone.results.paths import is_list
from ecotone.results.sweeps import Sweep
from ecotone.results.units import is_amount

FAILED = Look("#bb0000", "none", marker="x", size=5)
_UNCONVERGED = Look(stroke="none", marker="circle", size=6, face="open", width=0.6)


@dataclass
class Hints:
    """What the layers suggest for one axis.

    limits: those of a map, which has no margins. swept: the values of its parameter. names: in place of numbers.
    """

    labels: list[str] = field(default_factory=list)
    units: list[tuple[float, str]] = field(default_factory=list)
    log: bool | None = None
    limits: tuple[float, float] | None = None
    swept: Sequence[float] = ()
    names: list[str] = field(default_factory=list)
    shows_amounts: bool = False


@dataclass
class Canvas:
    """A panel being described.

    failures: the places along x of points that failed, and so have no height.
    written: the places along x whose values are written in.
    colours: those of the species by name, and of their results by path.
    """

    categories: Categories
    hints: dict[str, Hints] = field(default_factory=lambda: {"x": Hints(), "y": Hints()})
    marks: list[Mark] = field(default_factory=list)
    surfaces: list[Surface] = field(default_factory=list)
    strips: list[Surface] = field(default_factory=list)
    legend: dict[str, Look] = field(default_factory=dict)
    common_legend: dict[str, Look] = field(default_factory=dict)
    failures: set[float] = field(default_factory=set)
    written: set[float] = field(default_factory=set)
    colours: Mapping[str, str] = field(default_factory=dict)
    curves: int = 0
    hatches: int = 0

    def suggest(self, axis: str, path: float | str | None, sweep: Sweep) -> None:
        """Note that an axis shows a result or a parameter."""
        hints = self.hints[axis]
        if name := sweep.parameter(path):
            hints.labels.append(name_in_words(name))
            hints.units.append(drawn_unit(sweep.first, f"parameters.{name}"))
            hints.swept = sweep.parameters[name]
            hints.log = sweep.is_logarithmic(name) if hints.log is None else hints.log
        elif isinstance(path, str):
            hints.labels.append(in_words(path.removeprefix("full."), sweep.first))
            hints.units.append(drawn_unit(sweep.first, path))
            hints.shows_amounts |= is_amount(sweep.first, path)

    def trace(self, x: Any, y: Any, look: Look, name: str = "", *, is_quiet: bool = False) -> None:
        self.marks.append(Trace(np.asarray(x, float), np.asarray(y, float), look, name, is_quiet))

    def explain(self, label: str | None, look: Look) -> None:
        if label:
            self.legend.setdefault(label, look)

    def mark_failures(self, x: Sequence[float], y: Sequence[float]) -> None:
        if len(x):
            self.trace(x, y, FAILED, "failed", is_quiet=True)
            self.common_legend["failed"] = FAILED

    def mark_unconverged(self, x: Sequence[float], y: Sequence[float]) -> None:
        if len(x):
            self.trace(x, y, _UNCONVERGED, "tolerance not met", is_quiet=True)
            self.common_legend["tolerance not met"] = _UNCONVERGED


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
