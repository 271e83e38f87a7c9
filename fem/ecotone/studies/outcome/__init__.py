"""Which of two competitors wins."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from ecotone.errors import Mistake
from ecotone.model.model import Model
from ecotone.model.questions.figures import Panel
from ecotone.model.questions.study import Study
from ecotone.model.records import Pair
from ecotone.results.panels import Plot, Quantity, paths_in
from ecotone.results.paths import Summary
from ecotone.results.result import Key
from ecotone.results.wording import Wording
from ecotone.studies.common import Invaded, at_rate, rivals_mistakes, study_function


class OutcomeResult(Invaded, kind="outcome"):
    """outcome: "coexistence", "bistable", "extinction" or "NAME wins".
    growth_rates: of each competitor when it is rare among the other. growth_rates_alone: and without the other.
    Either is None if nobody outlives a year when rare.
    only_if_common: those that fail when rare, but persist if there are enough of them at the start.
    """

    figure_title = "The outcome of competition"
    outcome = Key[str]("outcome", category=True)
    growth_rates = Key[Mapping[str, float | None]]("growth rate of {} when rare", ("species",))
    growth_rates_alone = Key[Mapping[str, float | None]](dimensions=("species",))
    only_if_common = Key[Sequence[str]](dimensions=None, compared=False)

    regional = True
    words: ClassVar = {"growth_rates_alone.{}": "growth rate of {} when rare and alone"}
    measures: ClassVar = {"growth_rates": "/time", "growth_rates_alone": "/time"}

    @classmethod
    def conclusions(cls, summary: Summary) -> dict[str, str]:
        return {"outcome": f'"{summary["outcome"]}"'}

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        return "results", [
            plot.dots("growth_rates", "growth rate when rare", x_label="invader", title=plot.verdict("outcome"))
        ]

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        return [Quantity("growth rate when rare", paths_in(point, "growth_rates"), signed=True)]


@dataclass(frozen=True, kw_only=True)
class Outcome(Study[OutcomeResult]):
    """Who wins, from each competitor's growth rate when it is rare among the other, and from a large release.

    competitors: the two; by default the only two that are no residents.
    residents: species that are always there, such as a resource.
    """

    kind = "outcome"
    takes_chance = True
    competitors: Pair[str] | None = None
    residents: Sequence[str] = ()

    species_keys = ("residents", "competitors")

    def settled_species(self, model: Model) -> int:
        return len(self.residents) + 1

    def conclude(self, model: Model, say: Wording) -> str:
        (first, second), outcome = say["growth_rates"], say["outcome"]
        for name in first, second:
            if say["growth_rates"][name] is not None and (doubt := say.doubt(f"growth_rates.{name}")):
                return f'The outcome is "{outcome}", but only just: the growth rate of {name} when rare {doubt}.'
        if outcome == "coexistence":
            return f"The {first} and {second} populations coexist: each grows when it is rare among the other."
        if len(say["only_if_common"]) == 1:
            (name,), rivals = say["only_if_common"], {first: second, second: first}
            fate = "can invade it" if (say["growth_rates"][rivals[name]] or 0) > 0 else "does not persist"
            return (
                f"The outcome depends on the start: {name} declines when rare, but a large population of it holds on, "
                f"and {rivals[name]} {fate}."
            )
        if outcome == "bistable":
            return (
                f"Whichever of {first} and {second} is there first holds on: neither grows when rare among the other."
            )
        if outcome == "extinction":
            return f"Neither {first} nor {second} persists, even without the other."
        winner, loser = (first, second) if outcome == f"{first} wins" else (second, first)
        doomed = say["growth_rates"][loser] is None
        rate = "to nothing in a year" if doomed else at_rate(model, say, f"growth_rates.{loser}")
        return f"The {winner} population wins: when rare among it, {loser} declines {rate}."

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        return rivals_mistakes(model, "competitors", self.competitors, 2, self.residents)


outcome = study_function(Outcome)
