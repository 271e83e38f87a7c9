"""The periodic state that the initial densities lead to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from ecotone.model.model import Model
from ecotone.model.questions.figures import Panel
from ecotone.model.questions.study import Study
from ecotone.results.panels import MOST_PANELS, Plot, Quantity, paths_in
from ecotone.results.paths import Summary
from ecotone.results.result import Key, table
from ecotone.results.wording import Wording
from ecotone.studies.common import Amounts, study_function, totals_of

_TRACE = 1e-3  # of a species' highest density: a habitat with less has no swing worth naming
_NEUTRAL = 1e-3

type ByHabitat = Mapping[str, Mapping[str, float]]


class CycleResult(Amounts[float], kind="cycle"):
    """`total`, `mean` and `patches` are averages over the period, or over a long run if there is none.

    state: "cycle"; or "steady" if the densities settle, and "irregular" if they never repeat.
    period: None without a cycle. With seasons it is a whole number of years.
    min, max: of the mean density in each habitat, by species.
    mean_at_start: with seasons, that mean just before the year begins.
    multiplier: the largest factor by which a disturbance changes in a period, apart from a shift along a free cycle.
    stable: whether it attracts. On a periodic landscape that and the multiplier cover waves of any length, and
    pattern_wavenumber is that of one which grows.
    course: the `times` of one period, and the `mean` at each.
    """

    figure_title = "The cycle"
    state = Key[str]("state", category=True)
    period = Key[float | None]("period")
    multiplier = Key[float | None]("largest multiplier")
    stable = Key[bool]()
    pattern_wavenumber = Key[float]()
    min = Key[ByHabitat](dimensions=("species", "habitat"))
    max = Key[ByHabitat](dimensions=("species", "habitat"))
    mean_at_start = Key[ByHabitat](dimensions=("species", "habitat"))
    course = table()

    words: ClassVar = {
        "course.times": "time",
        "min.{}.{}": "least mean density of {} in {}",
        "max.{}.{}": "greatest mean density of {} in {}",
        "mean_at_start.{}.{}": "mean density of {} in {} as the year begins",
    }
    measures: ClassVar = {"period": "time", "pattern_wavenumber": "/length", "course.times": "time"} | dict.fromkeys(
        ("min", "max", "mean_at_start", "course.mean"), "density"
    )

    @classmethod
    def conclusions(cls, summary: Summary) -> dict[str, str]:
        words = {"cycle": "a cycle", "steady": "a steady state", "irregular": "densities that never repeat"}
        said = words[summary["state"]] + " that is unstable" * (summary.get("stable") is False)
        return {"state": said} | super().conclusions(summary)

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        means = list(paths_in(plot.summary, "course.mean").items())[:MOST_PANELS]
        return "course", [
            plot.lines("course.times", paths_in(plot.summary, path), y_label=f"mean density of {name}")
            for name, path in means
        ]

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        return [Quantity("mean total population", paths_in(point, "total")), Quantity("period", {"": "period"})]


@dataclass(frozen=True, kw_only=True)
class Cycle(Study[CycleResult]):
    """The periodic state that the initial densities lead to, forced by seasons or arising by itself.

    species: those that are present; by default all.
    """

    kind = "cycle"
    species: Sequence[str] | None = None

    species_keys = ("species",)

    def settled_species(self, model: Model) -> int:
        return len(self.species or model.species)

    def conclude(self, model: Model, say: Wording) -> str:
        if not (totals := totals_of(say)):
            return "There is no cycle: nobody is left."
        if not say["stable"]:
            state = f"A cycle with a period of {say('period')}" if say["period"] else "A steady state"
            fate = "breaks up into patterns, which a long line shows" if say["pattern_wavenumber"] else "does not last"
            return f"{state}, with {totals}, is unstable: it {fate}."
        if say["state"] == "steady":
            return f"There is no cycle: the densities settle, with {totals}."
        if say["state"] == "irregular":
            return f"No cycle was found: the densities never repeat in a long run, over which they average {totals}."
        places = [(n, h) for n, each in say["max"].items() for h in each if each[h] > _TRACE * max(each.values())]
        name, habitat = min(places, key=lambda at: (round(say["min"][at[0]][at[1]] / say["max"][at[0]][at[1]], 6), at))
        low, high = (say(f"{end}.{name}.{habitat}") for end in ("min", "max"))
        neutral = not model.seasons and abs(say["multiplier"] - 1) < _NEUTRAL
        return (
            f"The densities repeat with a period of {say('period')}, and average {totals}. "
            f"The widest swing is that of {name} in {habitat}, from {low} to {high}."
        ) + " It hardly attracts, so other initial densities may give another cycle." * neutral


cycle = study_function(Cycle)
