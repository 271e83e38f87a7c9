"""Which parcels to convert, within a budget, for the sake of a growth rate or of any other result."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from ecotone.errors import REFUSED, InputError, Mistake
from ecotone.model.landscapes.parcels import Parcel, Parcels
from ecotone.model.model import Model
from ecotone.model.questions.figures import Curve, Panel
from ecotone.model.records import Count, NonNegative
from ecotone.results.panels import Plot, Quantity
from ecotone.results.paths import Summary
from ecotone.results.result import Key, table, type_of
from ecotone.results.wording import Wording, listed
from ecotone.studies.common import (
    Growth,
    among,
    first_besides,
    new_habitat_mistakes,
    rivals_mistakes,
    study_function,
    when_rare,
)
from ecotone.studies.nesting import InDesign, Nesting

_MOST_PRINTED = 12


class DesignResult(Growth, kind="design"):
    """chosen: the parcels to convert, numbered from 0, and their `cost`.
    growth_rate, growth_rate_before: with the plan, and without it.
    objective, objective_before: in their place, the `expression` over the results of `of`; None for an arrival that
        has not come by the end. at_best: those results with the plan.
    exact: whether all permitted sets were tried, so that none is better by more than the error. tried: how many were.
    frontier: the best `growth_rate` or `objective` that was found for each `budget`.
    plan: each chosen `parcel`, with its `cost` and the box round it. layer: on a map, those parcels as GeoJSON.
    """

    figure_title = "The best plan for the budget"
    growth_rate = Growth.growth_rate
    growth_rate_before = Key[float]("growth rate before")
    objective = Key[float | None]("objective")
    objective_before = Key[float | None]("objective before")
    expression = Key[str](dimensions=None)
    at_best = Key[Mapping[str, Any]](dimensions=None, bulky=True, compared=False)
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
    def conclusions(cls, summary: Summary) -> dict[str, str]:
        return super().conclusions(summary) if "growth_rate" in summary else {}

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        key, label = _judged_by(plot.summary)
        curves = list(plot.curves("frontier.budget", {"best found": f"frontier.{key}"}, style="line-points"))
        if (before := plot.summary[f"{key}_before"]) is not None:
            curves.append(Curve(y=before, style="dotted", label="before"))
        if plot.summary[key] is not None:
            curves.append(Curve(study="", x="cost", y=key, style="points", colour="red", label="the plan"))
        return "results", [Panel(curves=tuple(curves), x_label="budget", y_label=label)]

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        key, label = _judged_by(point)
        both = {"with the plan": key, "before": f"{key}_before"}
        return [Quantity(label, both, signed=key == "growth_rate"), Quantity("cost", {"": "cost"})]


def _judged_by(summary: Summary) -> tuple[str, str]:
    """The key, and its words."""
    return ("objective", summary["expression"]) if "expression" in summary else ("growth_rate", "growth rate")


@dataclass(frozen=True, kw_only=True)
class Design(Nesting[DesignResult]):
    """The set of parcels whose conversion does most for the growth rate of a rare species, or for any other result.

    maximize, minimize: with `of`, one of them: an expression over its results and the parameters.
    invader: the species that is rare; by default the only one that is no resident.
    residents: the species that it meets, in the state that they reach in each landscape.
    habitat: what a parcel becomes. If the landscape has none yet, a `Model` lists it as `planned`.
    parcels: a list of them, or a file of them, or a grid of cells.
    budget: the most that their costs may add up to. choose: the most parcels.
    goal: "minimize" for a pest.
    """

    kind = "design"
    of: InDesign | None = None
    maximize: str | None = None
    minimize: str | None = None
    invader: str | None = None
    residents: Sequence[str] = ()
    habitat: str
    parcels: Sequence[Parcel] | Parcels
    budget: NonNegative | None = None
    choose: Count | None = None
    goal: Literal["maximize", "minimize"] = "maximize"

    species_keys: ClassVar[tuple[str, ...]] = ("invader", "residents")

    @property
    def conducts(self) -> bool:
        return True

    @property
    def sign(self) -> int:
        """-1 if less is better."""
        return -1 if self.minimize is not None or self.goal == "minimize" else 1

    def new_habitats(self) -> tuple[str, ...]:
        return (*super().new_habitats(), *(() if self.habitat == REFUSED else (self.habitat,)))

    def settled_species(self, model: Model) -> int:
        return self.of.settled_species(model) if self.of else len(self.residents)

    def conclude(self, model: Model, say: Wording) -> str:
        chosen = say["chosen"]
        plan = f"{len(chosen)} parcels" if len(chosen) > 4 else f"parcel{'s' * (len(chosen) > 1)} {listed(chosen)}"
        plan = f"Converting {plan} to {self.habitat}, at a cost of {say['cost']:,.6g},"
        what = (type_of(say["at_best"]).label(say["expression"], say["at_best"])) if self.of else "growth rate"
        better = f"a {'higher' if self.sign > 0 else 'lower'} {what}"
        if "arrival_times." in (say["expression"] or "") and what != say["expression"]:
            better = f"{'a later' if self.sign > 0 else 'an earlier'} {what}"
        if not chosen:
            now = f"It is {_objective(say, 'objective')}." if self.of else self._unplanned(model, say)
            return f"No plan that was tried gives {better} than none. {now}"
        proof = f"No permitted plan gives {better}." if say["exact"] else f"No plan that was tried gives {better}."
        if self.of:
            before, after = (_objective(say, key) for key in ("objective_before", "objective"))
            return f"{plan} takes the {what} from {before} to {after}. {proof}"
        outbreak = any(each.release or isinstance(each.initial, str) for each in model.species.values())
        caveat = (
            " That rate is of the long run, wherever the species is now: for an outbreak, use `of` with `simulate`."
        )
        return f"{plan} {self._effect(model, say)}. {proof}" + caveat * (outbreak and self.sign < 0)

    def _rare(self, model: Model) -> str:
        return self.invader or first_besides(model, self.residents)

    def _unplanned(self, model: Model, say: Wording) -> str:
        return when_rare(model, say, self._rare(model), self.residents)

    def _effect(self, model: Model, say: Wording) -> str:
        name, before, after = self._rare(model), say["growth_rate_before"], say["growth_rate"]
        verb = "raises" if after > before else "lowers"
        start, end = say("growth_rate_before"), say("growth_rate")
        by = f"from {start} to {end}" if start != end else f"by about {abs(after - before):.1g}, from {start}"
        text = f"{verb} the growth rate of {name}{among(self.residents)} {by}"
        if say.doubt("growth_rate"):
            text += ", which is too near zero to tell whether it persists"
        elif after > 0 >= before:
            text += ", so that it invades" if self.residents else ", so that it persists"
        elif before > 0 >= after:
            text += ", so that it cannot establish" + ("" if say["grows_best_when_rare"] else " from a few individuals")
        elif (after > 0) != (self.goal == "maximize"):
            text += ", but it still grows" if after > 0 else ", but it still declines"
        return text

    def mistakes(self) -> Iterator[Mistake]:
        yield from super().mistakes()
        if self.budget is None and self.choose is None:
            yield Mistake(("budget",), "is missing; give it, or `choose` for the most parcels, or both.")
        if len(self.asked) != (self.of is not None):
            yield Mistake((), 'needs `of` with exactly one of maximize and minimize, as in minimize = "total.u.last".')
        for key, plain in (("invader", None), ("residents", ()), ("goal", "maximize")):
            if self.of is not None and getattr(self, key) != plain:
                yield Mistake((key,), "is for a growth rate. With `of`, that study and the expression say it all.")
        if self.parcels == ():
            yield Mistake(("parcels",), "is empty; list at least one, as in { rectangle = [0, 0, 1, 1], cost = 2 }.")
        if self.reduction is not None:
            yield Mistake(("reduction",), "does not apply: a reduced model has no places for parcels. Remove it.")

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        if self.of is None:
            yield from rivals_mistakes(model, "invader", (self.invader,) if self.invader else None, 1, self.residents)
        else:
            yield from self.inner_mistakes(model, (), self.asked)
        if self.of is not None and (self.of.landscape or self.of.reduction):
            yield Mistake(("of",), "must run on this study's own landscape, unreduced. Give `landscape` to this study.")
        if any(event.landscape for event in model.events):
            yield Mistake(("of",), "cannot follow events that change the map. Let them `set` rates instead.")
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
        yield from new_habitat_mistakes(model, "habitat", self.habitat)
        landscape = model.geometry
        try:
            if not isinstance(self.parcels, Parcels) and landscape.dimension:
                drawn = shapes.listed(self.parcels, landscape.dimension)
                yield from () if landscape.from_file else shapes.beyond(drawn, landscape.bounds)
        except InputError as error:
            yield from error.mistakes


def _objective(say: Wording, key: str) -> str:
    if say[key] is None:
        return f"later than {say['at_best.times.last']:g}"
    return say(key)


design = study_function(Design)
