"""The questions that can be asked of a model, with their options."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from ecotone.errors import Mistake
from ecotone.model.limits import MAX_COUNT, MAX_FRAMES, MAX_STEPS, MAX_SWEEP_POINTS
from ecotone.model.records import EMPTY, Count, NonNegative, Number, Positive, Record, Table, hints, numeric
from ecotone.model.species import ByHabitat

MAX_DEGREE = 8


class _UnsetNumber(float):
    """A default that can be told from the same value written out."""


class _UnsetWord(str):
    pass


class _UnsetTable(Table[Any]):
    pass


_TOLERANCE, _AUTO, _NO_OPTIONS = _UnsetNumber(1e-3), _UnsetWord("auto"), _UnsetTable()


@dataclass(frozen=True, kw_only=True)
class Numerics(Record):
    """How accurately to solve. Fixing `cell_size` or `time_step` turns that refinement off."""

    tolerance: Positive = _TOLERANCE
    degree: Count | None = None
    cell_size: Positive | None = None
    time_step: Positive | None = None
    max_unknowns: Count | None = None
    solver: Literal["auto", "direct", "iterative"] = _AUTO  # type: ignore[assignment]
    scheme: Literal["auto", "volumes", "elements"] = _AUTO  # type: ignore[assignment]
    distribute: bool | None = None
    petsc: Mapping[str, bool | int | float | str] = _NO_OPTIONS

    def given(self) -> dict[str, Any]:
        """The keys that were set, if only to their defaults."""
        unset = (type(None), _UnsetNumber, _UnsetWord, _UnsetTable)
        return {name: value for name in hints(Numerics) if not isinstance(value := getattr(self, name), unset)}

    def mistakes(self) -> Iterator[Mistake]:
        if numeric(self.tolerance) and float(self.tolerance) >= 1:
            yield Mistake(("tolerance",), f"is {self.tolerance:g}, but is relative and must be below 1, such as 1e-3.")
        if isinstance(self.degree, int) and self.degree > MAX_DEGREE:
            yield Mistake(("degree",), f"is {self.degree}; the limit is {MAX_DEGREE}.")


@dataclass(frozen=True, kw_only=True)
class Range(Record):
    """Evenly spaced values for a sweep, ends included; with `log`, evenly spaced in their logarithm."""

    from_: Number
    to: Number
    points: Count = 11
    log: bool = False

    def values(self) -> tuple[float, ...]:
        spaced = (np.geomspace if self.log else np.linspace)(float(self.from_), float(self.to), int(self.points))
        return tuple(float(f"{value:.14g}") for value in spaced)

    def mistakes(self) -> Iterator[Mistake]:
        if self.log and numeric(self.from_, self.to) and float(self.from_) * float(self.to) <= 0:
            yield Mistake(("log",), "needs `from` and `to` of one sign, and neither zero.")


@dataclass(frozen=True, kw_only=True)
class Study(Record):
    """The options that every study takes."""

    title: str | None = None
    set: Mapping[str, ByHabitat] = EMPTY
    sweep: Mapping[str, tuple[Number, ...] | Range] = EMPTY
    reduction: Literal["homogenized", "aggregated", "compartments"] | None = None
    compartments: Count | None = None
    rates: Literal["computed", "wakano"] = "computed"
    compare: bool = False
    derived: Mapping[str, str] = EMPTY
    numerics: Numerics = Numerics()

    def mistakes(self) -> Iterator[Mistake]:
        if self.compare and self.reduction is None:
            yield Mistake(("reduction",), "is missing, so there is nothing to compare the full model with.")
        if self.reduction != "compartments" and (self.compartments is not None or self.rates != "computed"):
            yield Mistake(("reduction",), 'must be "compartments" for the keys `compartments` and `rates` to apply.')
        if self.rates == "wakano" and numeric(self.compartments) and self.compartments != 2:
            yield Mistake(("compartments",), f'is {self.compartments}, but rates = "wakano" are for 2.')
        for key in ("compartments", "count", "envelope"):
            if isinstance(count := getattr(self, key, None), int) and count > MAX_COUNT:
                yield Mistake((key,), f"is {count:,}; the limit is {MAX_COUNT:,}.")
        points = 1
        for name, values in self.sweep.items():
            if isinstance(values, Range):
                points *= int(values.points) if numeric(values.points) else 1
            elif isinstance(values, tuple):
                points *= len(values)
                if not values:
                    yield Mistake(("sweep", name), "is empty; list at least one value.")
        if points > MAX_SWEEP_POINTS:
            yield Mistake(("sweep",), f"has {points:,} points; the limit is {MAX_SWEEP_POINTS:,}. Use a coarser grid.")


@dataclass(frozen=True, kw_only=True)
class Simulate(Study):
    """Follow the densities from their initial values, to `times`, or to `until` in `frames` equal frames."""

    kind = "simulate"
    times: tuple[NonNegative, ...] | None = None
    until: Positive | None = None
    frames: Count | None = None
    probes: Mapping[str, Number | tuple[Number, ...]] = EMPTY
    arrival: Positive | None = None

    def output_times(self) -> list[float]:
        if self.times is not None:
            return [float(time) for time in self.times]
        end, frames = float(self.until or 0), int(self.frames or 21)
        return [end] if frames == 1 else np.linspace(0, end, frames).tolist()

    def mistakes(self) -> Iterator[Mistake]:
        yield from super().mistakes()
        if self.times is None and self.until is None:
            yield Mistake(("until",), "is missing; give the end time, or a list of `times`.")
        if self.times is not None and (self.until is not None or self.frames is not None):
            yield Mistake(("times",), "cannot be combined with `until` or `frames`; keep one form.")
        if self.times is not None and numeric(*self.times):
            times = self.output_times()
            if not times or any(later <= earlier for earlier, later in pairwise(times)):
                yield Mistake(("times",), "must list at least one time, in increasing order.")
        if isinstance(self.frames, int) and self.frames > MAX_FRAMES:
            yield Mistake(("frames",), f"is {self.frames:,}; the limit is {MAX_FRAMES:,}.")
        end, step = self.times[-1] if self.times else self.until, self.numerics.time_step
        if isinstance(end, float) and isinstance(step, float) and end > MAX_STEPS * step:
            yield Mistake(
                ("numerics", "time_step"), f"is {step:g}, so t = {end:g} is past the limit of {MAX_STEPS:,} steps."
            )


@dataclass(frozen=True, kw_only=True)
class Steady(Study):
    """The steady state that the initial densities of `species` lead to, and its stability."""

    kind = "steady"
    species: tuple[str, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class RareInvader(Study):
    """A rare `invader` among `residents` at their steady state, heading in `direction` (degrees from the x axis)."""

    invader: str | None = None
    residents: tuple[str, ...] = ()
    direction: Number = 0.0


@dataclass(frozen=True, kw_only=True)
class Invasion(RareInvader):
    """The growth rate of a rare invader and, on a periodic landscape, its speed.

    On a periodic plane, `envelope` is the number of directions from which the shape of a point release is found.
    """

    kind = "invasion"
    envelope: Count | None = None


@dataclass(frozen=True, kw_only=True)
class Outcome(Study):
    """Who wins, from each competitor's growth rate when it is rare among the other and the residents."""

    kind = "outcome"
    competitors: tuple[str, str] | None = None
    residents: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Threshold(RareInvader):
    """The values of `parameter` at which the invader's growth rate is zero."""

    kind = "threshold"
    parameter: str
    between: tuple[Number, Number]


@dataclass(frozen=True, kw_only=True)
class Front(RareInvader):
    """The speed of the nonlinear front between the community `behind` it and the residents ahead."""

    kind = "front"
    behind: tuple[str, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class Continuation(Study):
    """Follow a steady state as `parameter` changes; with stop = "unstable", only until it loses stability."""

    kind = "continuation"
    parameter: str
    between: tuple[Number, Number]
    species: tuple[str, ...] | None = None
    stop: Literal["end", "unstable"] = "end"


@dataclass(frozen=True, kw_only=True)
class Modes(Study):
    """The slowest decay rates of one species' movement alone."""

    kind = "modes"
    species: str | tuple[str] | None = None
    count: Count = 4


@dataclass(frozen=True, kw_only=True)
class Reduce(Study):
    """The equations of the reduced model, and a scenario that runs it."""

    kind = "reduce"

    def mistakes(self) -> Iterator[Mistake]:
        yield from super().mistakes()
        if self.reduction is None:
            yield Mistake(("reduction",), 'is missing; choose "homogenized", "aggregated" or "compartments".')
        if self.compare:
            yield Mistake(("compare",), "does not apply here; compare a study that has numbers, such as `invasion`.")


@dataclass(frozen=True, kw_only=True)
class Sensitivity(RareInvader):
    """The derivative of the growth rate in every parameter, and where added growth raises it most."""

    kind = "sensitivity"


@dataclass(frozen=True, kw_only=True)
class Formula(Study):
    """Only the `derived` quantities, from the parameters: a closed form to draw beside computed results."""

    kind = "formula"


type AnyStudy = (
    Simulate | Steady | Invasion | Outcome | Threshold | Front | Continuation | Modes | Reduce | Sensitivity | Formula
)
