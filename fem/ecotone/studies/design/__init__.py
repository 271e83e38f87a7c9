"""Which parcels to convert, within a budget, so that a rare species grows fastest or slowest."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

from ecotone.errors import REFUSED, InputError, Mistake
from ecotone.model.landscapes.parcels import Parcel, Parcels
from ecotone.model.model import Model
from ecotone.model.questions.composite import Composite
from ecotone.model.questions.figures import Curve, Panel
from ecotone.model.records import Count, NonNegative
from ecotone.results.panels import Plot, Quantity
from ecotone.results.paths import Summary
from ecotone.results.result import Key, table
from ecotone.results.wording import Wording, listed
from ecotone.studies.common import Growth, among, rivals_mistakes, study_function, when_rare

_MOST_PRINTED = 12


class DesignResult(Growth, kind="design"):
    """chosen: the parcels to convert, numbered from 0, and their `cost`.
    growth_rate, growth_rate_before: with the plan, and without it.
    exact: whether all permitted sets were tried, so that none is better by more than the error. tried: how many were.
    frontier: the best `growth_rate` that was found for each `budget`.
    plan: each chosen `parcel`, with its `cost` and the box round it. layer: on a map, those parcels as GeoJSON.
    """

    figure_title = "The best plan for the budget"
    growth_rate = Growth.growth_rate
    growth_rate_before = Key[float]("growth rate before")
    cost = Key[float]("cost")
    chosen = Key[Sequence[int]](dimensions=None, bulky=True, compared=False)
    exact = Key[bool]()
    tried = Key[int](compared=False)
    frontier = table()
    plan = table()
    layer = Key[str](dimensions=None, bulky=True, compared=False)

    measures: ClassVar = {"growth_rate_before": "/time", "frontier.growth_rate": "/time"}

    @classmethod
    def lines(cls, summary: Summary, headlines: Mapping[str, str]) -> list[str]:
        chosen, tried = summary["chosen"], summary["tried"]
        named = f"parcels {', '.join(map(str, chosen))}" if len(chosen) <= _MOST_PRINTED else f"{len(chosen)} parcels"
        proof = (
            f"all {tried:,} permitted sets" if summary["exact"] else f"{tried:,} sets tried; not proved to be the best"
        )
        return [f"convert {named if chosen else 'nothing'} (the best of {proof})", *headlines.values()]

    @classmethod
    def texts(cls, summary: Summary) -> Mapping[str, str]:
        return {"plan.geojson": summary["layer"]} if summary.get("layer") else {}

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        found = plot.curves("frontier.budget", {"best found": "frontier.growth_rate"}, style="line-points")
        plan = Curve(study="", x="cost", y="growth_rate", style="points", colour="red", label="the plan")
        before = Curve(y=plot.summary["growth_rate_before"], style="dotted", label="before")
        return "results", [Panel(curves=(*found, before, plan), x_label="budget", y_label="growth rate")]

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        rates = {"with the plan": "growth_rate", "before": "growth_rate_before"}
        return [Quantity("growth rate", rates, signed=True), Quantity("cost", {"": "cost"})]


@dataclass(frozen=True, kw_only=True)
class Design(Composite[DesignResult]):
    """The set of parcels whose conversion does most for the growth rate of a rare species.

    invader: the species that is rare; by default the only one that is no resident.
    residents: the species that it meets, in the state that they reach in each landscape.
    habitat: what a parcel becomes. If the landscape has none yet, a `Model` lists it as `planned`.
    parcels: a list of them, or a file of them, or a grid of cells.
    budget: the most that their costs may add up to. choose: the most parcels.
    goal: "minimize" for a pest.
    """

    kind = "design"
    invader: str | None = None
    residents: Sequence[str] = ()
    habitat: str
    parcels: Sequence[Parcel] | Parcels
    budget: NonNegative | None = None
    choose: Count | None = None
    goal: Literal["maximize", "minimize"] = "maximize"

    species_keys: ClassVar[tuple[str, ...]] = ("invader", "residents")

    def new_habitats(self) -> tuple[str, ...]:
        return () if self.habitat == REFUSED else (self.habitat,)

    def settled_species(self, model: Model) -> int:
        return len(self.residents)

    def conclude(self, model: Model, say: Wording) -> str:
        name, chosen = self.invader or next(each for each in model.species if each not in self.residents), say["chosen"]
        if not chosen:
            return f"No plan that was tried does better than none. {when_rare(model, say, name, self.residents)}"
        plan = f"{len(chosen)} parcels" if len(chosen) > 4 else f"parcel{'s' * (len(chosen) > 1)} {listed(chosen)}"
        before, after = say["growth_rate_before"], say["growth_rate"]
        verb = "raises" if after > before else "lowers"
        text = (
            f"Converting {plan} to {self.habitat}, at a cost of {say['cost']:,.6g}, {verb} "
            f"the growth rate of {name}{among(self.residents)} from {say('growth_rate_before')} to {say('growth_rate')}"
        )
        if say.doubt("growth_rate"):
            text += ", which is too near zero to tell whether it persists"
        elif after > 0 >= before:
            text += ", so that it invades" if self.residents else ", so that it persists"
        elif before > 0 >= after:
            text += ", so that it cannot establish" + ("" if say["grows_best_when_rare"] else " from a few individuals")
        elif (after > 0) != (self.goal == "maximize"):
            text += ", but it still grows" if after > 0 else ", but it still declines"
        return f"{text}. {'No permitted plan is better' if say['exact'] else 'That is the best plan that was found'}."

    def mistakes(self) -> Iterator[Mistake]:
        yield from super().mistakes()
        if self.budget is None and self.choose is None:
            yield Mistake(("budget",), "is missing; give it, or `choose` for the most parcels, or both.")
        if self.parcels == ():
            yield Mistake(("parcels",), "is empty; list at least one, as in { rectangle = [0, 0, 1, 1], cost = 2 }.")
        if self.reduction is not None:
            yield Mistake(("reduction",), "does not apply: a reduced model has no places for parcels. Remove it.")

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        yield from rivals_mistakes(model, "invader", (self.invader,) if self.invader else None, 1, self.residents)
        if (landscape := model.landscape).meshed_as == "river":
            yield Mistake(
                ("parcels",),
                "are shapes in one system of coordinates, and a river has none: x starts anew in each reach. "
                "Write a single reach as a `line`, or use `optimize` over the reaches' lengths or rates.",
            )
        elif landscape.meshed_as not in ("grid", "outline", "map", "file"):
            yield Mistake(
                ("parcels",),
                f'have no place on a landscape of kind "{landscape.kind}". Use `optimize` over its sizes or rates.',
            )

    def mistakes_in_numbers(self, model: Model) -> Iterator[Mistake]:
        """What needs a file is found when the study starts."""
        from ecotone.meshing.parcels import shapes

        if any(self.mistakes_in(model)):
            return
        for mistake in model.changed(planned=(*model.planned, self.habitat)).mistakes():
            yield Mistake(("habitat",), f"is {self.habitat!r}, but then {mistake}")
        landscape = model.geometry
        try:
            if not isinstance(self.parcels, Parcels) and landscape.dimension:
                drawn = shapes.listed(self.parcels, landscape.dimension)
                yield from () if landscape.from_file else shapes.beyond(drawn, landscape.bounds)
        except InputError as error:
            yield from error.mistakes


design = study_function(Design)
