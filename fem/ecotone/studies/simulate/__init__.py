"""Densities through time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from ecotone.errors import Mistake
from ecotone.model.events import landscapes_through
from ecotone.model.landscapes.regions import Polygons
from ecotone.model.limits import MAX_FRAMES, MAX_STEPS
from ecotone.model.model import Model
from ecotone.model.questions.figures import Panel
from ecotone.model.questions.study import Study, count_mistakes
from ecotone.model.records import EMPTY, Count, NonNegative, Number, Positive
from ecotone.results.panels import Plot, Quantity, paths_in
from ecotone.results.paths import Row, Summary, entry, flattened, is_list, rows_of, series, shown
from ecotone.results.result import FieldKey, Key
from ecotone.results.wording import Wording, listed, with_error
from ecotone.studies.common import Amounts, is_region, place_mistakes, study_function, times_mistakes

_FRAMES = 21
_MOST_PATCHES_DRAWN = 8


class SimulateResult(Amounts[Sequence[float]], kind="simulate"):
    """`total`, `mean` and `patches` have a value for each of the `times`.

    probes: the density by probe, species and time.
    arrival_times: by probe and species, when the density first reaches `arrival_density`, in a region at any place.
    None if it has not by the end.
    work: the unknowns, steps and iterations that the answer took.
    """

    figure_title = "Populations over time"
    field_keys: ClassVar = {"arrival": FieldKey("When each place is reached", blank="not reached")}
    times = Key[Sequence[float]](dimensions=None, bulky=True, compared=False)
    probes = Key[Mapping[str, Mapping[str, Sequence[float]]]](dimensions=("probe", "species"))
    total = Key[Mapping[str, Sequence[float]]]("total", ("species",))
    arrival_times = Key[Mapping[str, Mapping[str, float | None]]]("arrival", ("probe", "species"))
    arrival_density = Key[Mapping[str, float]](dimensions=None)
    work = Key[Mapping[str, int]](dimensions=None, swept=False, compared=False)

    over_time = True
    words: ClassVar = {"times": "time"}
    measures: ClassVar = {
        "times": "time",
        "arrival_times": "time",
        "fields.arrival": "time",
        "probes": "density",
        "arrival_density": "density",
    }

    def censored(self) -> Self:
        arrivals = {
            probe: {name: self.times[-1] if time is None else time for name, time in species.items()}
            for probe, species in self.values.get("arrival_times", {}).items()
        }
        return replace(self, values={**self.values, "arrival_times": arrivals}) if arrivals else self

    @classmethod
    def label(cls, path: str, summary: Summary) -> str:
        name, _, rest = path.partition(".")
        probe, _, species = rest.rpartition(".")
        end = shown(entry(summary, "times.last"))
        labels = {
            "total": f"total of {rest.removesuffix('.last')} at time {end}",
            "arrival_times": f"arrival of {species} at {probe}",
        }
        return labels.get(name, path)

    @classmethod
    def lines(cls, summary: Summary, headlines: Mapping[str, str]) -> list[str]:
        """Without the arrival of what was there at the start."""
        news = {
            p: line for p, line in headlines.items() if not p.startswith("arrival_times.") or entry(summary, p) != 0
        }
        lines = super().lines(summary, news)
        for probe, species in (summary.get("probes") or {}).items():
            densities = (f"{name} {with_error(summary, f'probes.{probe}.{name}.last')}" for name in species)
            lines.append(f"density at {probe}: {', '.join(densities)}")
        return lines

    @classmethod
    def tables(cls, summary: Summary) -> Iterator[tuple[str, list[Row]]]:
        names = ("total", "mean", "probes", "patches")
        columns = (
            {"time": summary["times"]} | series(summary, names) | series(summary.get("full") or {}, names, "full.")
        )
        differences = flattened(summary.get("difference") or {}, "difference")
        yield "series", rows_of(columns | {k: v for k, v in differences if is_list(v) and k != "difference.times"})

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        summary = plot.summary
        if "sweep" in summary:
            return "series", [plot.lines("times", path) for path in paths_in(plot.sweep.first, "total").values()]
        if len(summary["times"]) == 1:
            ends = paths_in(summary, "total", ".last").values()
            return "results", [plot.dots(path, "total population") for path in ends if plot.compared]
        totals = paths_in(summary, "total")
        present = {name: path for name, path in totals.items() if any(entry(summary, path) or [1])} or totals
        panels = [plot.lines("times", present, y_label="total population")]
        for species in (name for name in paths_in(summary, "mean") if name in present):
            habitats, patches = (paths_in(summary, f"{name}.{species}") for name in ("mean", "patches"))
            if len(places := patches if len(habitats) < len(patches) <= _MOST_PATCHES_DRAWN else habitats) > 1:
                panels.append(plot.lines("times", places, y_label=f"mean density of {species}"))
        for probe, path in paths_in(summary, "probes").items():
            seen = {name: each for name, each in paths_in(summary, path).items() if name in present}
            panels.append(plot.lines("times", seen, y_label=f"density at {probe}"))
        return "series", panels

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        probes = paths_in(point, "arrival_times").items()
        arrivals = (Quantity(f"arrival time at {probe}", paths_in(point, path)) for probe, path in probes)
        return [Quantity("final total population", paths_in(point, "total", ".last")), *arrivals]


@dataclass(frozen=True, kw_only=True)
class Simulate(Study[SimulateResult]):
    """Follow the densities from their initial values.

    times: when to report them; or else
    until: the end, with
    frames: so many equal frames from t = 0 (21).
    probes: by name, a point, or a region to average over: a window, a habitat, a side, a patch or polygons.
    arrival: the density that counts as arrived.
    """

    kind = "simulate"
    follows_time = True
    times: Sequence[NonNegative] | None = None
    until: Positive | None = None
    frames: Count | None = None
    probes: Mapping[str, float | str | Sequence[Number] | Polygons] = EMPTY
    arrival: Positive | None = None

    def output_times(self) -> list[float]:
        if self.times is not None:
            return [float(time) for time in self.times]
        end, frames = float(self.until or 0), int(self.frames or _FRAMES)
        return [end] if frames == 1 else np.linspace(0, end, frames).tolist()

    def places(self) -> Iterator[tuple[str, str, object]]:
        return (("probe", name, where) for name, where in self.probes.items())

    def settled_species(self, model: Model) -> int:
        return sum(species.starts_steady for species in model.species.values())

    def conclude(self, model: Model, say: Wording) -> str:
        times, changes = say["times"], []
        present = {name: totals for name, totals in say["total"].items() if any(totals)}
        for name, totals in (present or say["total"]).items():
            first, last = (say.total(f"total.{name}.{index}", name) for index in (0, len(times) - 1))
            verb = "grows" if totals[-1] > totals[0] else "falls"
            level = first == last or abs(totals[-1] - totals[0]) <= 1e-6 * totals[0]
            changes.append(f"of {name} " + (f"is {last}" if level else f"{verb} from {first} to {last}"))
        span = f"From time {times[0]:g} to" if len(times) > 1 else "At time"
        text = f"{span} {say.given(times[-1], 'times')}, the total {listed(changes)}."
        arrivals = [
            f"{name} has not reached {probe} by time {say.given(times[-1], 'times')}"
            if time is None
            else f"{name} reaches {probe} at time {say(f'arrival_times.{probe}.{name}')}"
            for probe, species in (say["arrival_times"] or {}).items()
            for name, time in species.items()
            if time != 0
        ]
        return text + f" At a density of {self.arrival:g}, {listed(arrivals)}." if arrivals else text

    def mistakes(self) -> Iterator[Mistake]:
        yield from super().mistakes()
        if self.times is None and self.until is None:
            yield Mistake(("until",), "is missing; give the end time, or a list of `times`.")
        if self.times is not None and (self.until is not None or self.frames is not None):
            yield Mistake(("times",), "cannot be combined with `until` or `frames`; keep one form.")
        yield from () if self.times is None else times_mistakes(self.times)
        yield from count_mistakes("frames", self.frames, MAX_FRAMES)
        end, step = self.times[-1] if self.times else self.until, self.numerics.time_step
        if isinstance(end, float) and isinstance(step, float) and end > MAX_STEPS * step:
            yield Mistake(
                ("numerics", "time_step"), f"is {step:g}, so t = {end:g} is past the limit of {MAX_STEPS:,} steps."
            )

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        for name, species in model.species.items():
            if getattr(species, "initial", 0) is None and not species.release:
                yield Mistake((), f'needs species.{name}.initial: a density or "steady"; or a `release`.')
        for name, where in self.probes.items():
            by_era = [list(place_mistakes(("probes", name), where, each)) for each in _worlds(model)]
            yield from by_era[0] if all(by_era) else ()
            if self.reduction and is_region(where, model):
                yield Mistake(("probes", name), "is a region, which a reduced model lacks. Give a window.")

    def expressions(self) -> Iterator[str]:
        return (where for where in self.probes.values() if isinstance(where, str))


def _worlds(model: Model) -> list[Model]:
    """On each landscape that its events lead to, since a probe needs a place on only one."""
    return [model, *(model.changed(landscape=each) for each in landscapes_through(model))]


simulate = study_function(Simulate)
