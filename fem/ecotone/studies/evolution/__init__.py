"""Adaptive dynamics of one trait: which mutants invade, and where selection stops."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import ClassVar

from ecotone.errors import InputError, Mistake
from ecotone.model.expressions.algebra import at_zero, symbols_in
from ecotone.model.expressions.parsing import symbol
from ecotone.model.model import Model
from ecotone.model.questions.checks import parameter_mistakes
from ecotone.model.questions.figures import Colour, ColourMap, Curve, Panel
from ecotone.model.questions.study import Study
from ecotone.model.records import Number, Pair, expressions_in
from ecotone.model.species.keys import ByHabitat
from ecotone.model.species.mutants import dependents, uses
from ecotone.results.panels import ZERO, Plot, Quantity
from ecotone.results.paths import Row, Summary
from ecotone.results.result import Key, Result, table
from ecotone.results.wording import Wording, with_error
from ecotone.studies.common import first_besides, rivals_mistakes, study_function
from ecotone.trees import Tree


class EvolutionResult(Result, kind="evolution"):
    """fitness: the growth rate of the rare mutant of each of the `pairs`.
    singular: in ascending order, where selection changes direction. Each has its `trait`, its `type`, the
        `mutant_curvature` of the fitness, the `gradient_slope`, and the resident's `mean_density` by habitat.
    selection: the selection `gradient` at each `trait` that was tried.
    invasibility: the `fitness` on a grid of `resident` and `mutant` traits.
    trait: the parameter that evolves.
    """

    figure_title = "Selection on a trait"
    fitness = Key[Sequence[float]](dimensions=("pair",))
    singular = Key[Sequence[Tree]](dimensions=None)
    pairs = Key[Sequence[Sequence[float]]](dimensions=None, bulky=True, compared=False)
    trait = Key[str](dimensions=None)
    selection = table(swept=False)
    invasibility = table(swept=False)

    words: ClassVar = {
        "singular.#.trait": "singular trait {}",
        "singular.#.type": "type of singular trait {}",
        "singular.#.mutant_curvature": "curvature of the mutant's fitness at singular trait {}",
        "singular.#.gradient_slope": "slope of the selection gradient at singular trait {}",
        "singular.#.mean_density.{}": "mean density in {1} at singular trait {0}",
    }
    measures: ClassVar = {
        "fitness": "/time",
        "invasibility.fitness": "/time",
        "singular.trait": "parameter",
        "selection.trait": "parameter",
        "invasibility.resident": "parameter",
        "invasibility.mutant": "parameter",
        "selection.gradient": "/time*parameter",
        "singular.mean_density": "density",
    }

    @classmethod
    def lines(cls, summary: Summary, headlines: Mapping[str, str]) -> list[str]:
        name = summary["trait"]
        lines = [
            f"singular {name} = {with_error(summary, f'singular.{index}.trait')}: {each['type']}"
            for index, each in enumerate(summary["singular"])
        ]
        signs = {gradient > 0 for gradient in summary["selection"]["gradient"] if gradient}
        trend = f": selection {'raises' if signs == {True} else 'lowers'} it" if len(signs) == 1 else ""
        fitness = (
            f"fitness of {mutant:g} among {resident:g}: {with_error(summary, f'fitness.{index}')}"
            for index, (mutant, resident) in enumerate(summary["pairs"])
        )
        return [*(lines or [f"no singular {name}{trend}"]), *headlines.values(), *fitness]

    @classmethod
    def conclusions(cls, summary: Summary) -> dict[str, str]:
        types = ", ".join(each["type"] for each in summary["singular"])
        return {"singular": f"singular traits ({types})" if types else "no singular trait"}

    @classmethod
    def tables(cls, summary: Summary) -> Iterator[tuple[str, list[Row]]]:
        yield from super().tables(summary)
        yield "singular", [{k: v for k, v in each.items() if k != "mean_density"} for each in summary["singular"]]

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        name, singular = plot.summary["trait"], plot.summary["singular"]

        def marks(diagonal: bool) -> Iterator[Curve]:
            for index, each in enumerate(singular):
                at, colour = f"singular.{index}.trait", _COLOURS.get(each["type"], "grey")
                yield Curve(
                    study="", x=at, y=at if diagonal else 0.0, style="points", colour=colour, label=each["type"]
                )

        regions = ColourMap(
            study="",
            x="invasibility.resident",
            y="invasibility.mutant",
            value="invasibility.fitness",
            split=0.0,
            categories={"above": "the mutant invades", "below": "it does not"},
        )
        axes = {"x_label": f"resident's {name}", "y_label": f"mutant's {name}", "title": "Pairwise invasibility"}
        pairwise = Panel(map=regions, curves=tuple(marks(True)), **axes)  # type: ignore[arg-type]
        axes = {"x_label": name, "y_label": "selection gradient", "title": "Selection"}
        return "results", [pairwise, plot.lines("selection.trait", "selection.gradient", ZERO, *marks(False), **axes)]

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        singular = {f"no. {index + 1}" * bool(index): f"singular.{index}.trait" for index in range(4)}
        pairs = {f"{y:g} among {z:g}": f"fitness.{index}" for index, (y, z) in enumerate(point.get("pairs", ()))}
        return [Quantity(f"singular {point.get('trait')}", singular), Quantity("fitness", pairs, signed=True)]


_FATES = {
    "continuously stable": "Selection carries {name} to {at}, and no similar mutant invades there.",
    "ideal free": "At {name} = {at} the population is ideal free: no mutant gains or loses.",
    "branching point": "Selection carries {name} to {at}, where the population may split in two.",
    "repeller": "Selection drives {name} away from {at}.",
    "Garden of Eden": "No similar mutant invades at {name} = {at}, but selection leads away from it.",
    "undecided": "Selection changes direction at {name} = {at}, but the error is too large to tell what happens there.",
}
_COLOURS: dict[str, Colour] = {
    "continuously stable": "black",
    "ideal free": "green",
    "branching point": "red",
    "repeller": "orange",
    "Garden of Eden": "purple",
}


@dataclass(frozen=True, kw_only=True)
class Evolution(Study[EvolutionResult]):
    """The traits at which selection on a species changes direction, and their types.

    species: the one that evolves; by default the only one that is no resident.
    residents: the others that it lives with.
    trait: the parameter that evolves, such as `p` or `D.poor`. between: its range.
    pairs: each a mutant's and a resident's trait, whose invasion fitness is wanted.
    """

    kind = "evolution"
    no_kernels = 'it cannot be told which of them carry a mutant. Write that as a second species, and ask "invasion"'
    species: str | None = None
    residents: Sequence[str] = ()
    trait: str
    between: Pair[Number]
    pairs: Sequence[Pair[Number]] = ()

    species_keys: ClassVar[tuple[str, ...]] = ("species", "residents")

    def species_in(self, model: Model) -> str:
        return self.species or first_besides(model, self.residents)

    def settled_species(self, model: Model) -> int:
        return 1 + len(self.residents)

    def conclude(self, model: Model, say: Wording) -> str:
        name, found = self.trait, []
        for index, each in enumerate(say["singular"]):
            found.append(_FATES[each["type"]].format(name=name, at=say(f"singular.{index}.trait")))
        if found:
            return " ".join(found[:3]) + f" There are {len(found) - 3} more such values." * (len(found) > 3)
        signs = {gradient > 0 for gradient in say["selection.gradient"] if gradient}
        if len(signs) == 1:
            return (
                f"Selection {'raises' if signs == {True} else 'lowers'} {name} wherever the species lives in the range."
            )
        return f"No value of {name} was found at which selection changes direction."

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        named = (self.species,) if self.species else None
        yield from rivals_mistakes(model, "species", named, 1, self.residents)
        yield from parameter_mistakes(model, ("trait",), self.trait)
        if self.trait in self.sweep:
            yield Mistake(("sweep", self.trait), "is the trait, which the study itself varies; sweep another.")

    def mistakes_in_numbers(self, model: Model) -> Iterator[Mistake]:
        if any(self.mistakes_in(model)) or (name := self.species_in(model)) not in model.species:
            return
        species, varied = model.species[name].changed(initial=None), dependents(model, self.trait)
        pulses = [text for each in model.seasons for text in expressions_in(ByHabitat, each.pulse.get(name, 0.0))]
        durations = [each.duration for each in model.seasons if isinstance(each.duration, str)]
        if uses([*expressions_in(type(model.landscape), model.landscape), *durations], varied):
            shared = "year" if uses(durations, varied) else "landscape"
            yield Mistake(("trait",), f"{self.trait!r} shapes the {shared}, which a mutant must share. Choose another.")
        elif model.seasons and all({self.trait, self.trait.partition(".")[0]} & {*each.set} for each in model.seasons):
            yield Mistake(
                ("trait",),
                f"{self.trait!r} is set anew in every season, so it has no one value to evolve. "
                "Write the seasons' values with another parameter, and choose that.",
            )
        elif not all(term.is_linear for term in model.movement[name].terms):
            yield Mistake(
                ("species",),
                f"is {name}, one of whose terms is not proportional to its density, so it is unclear which density is "
                "the mutant's. Write that term with the keys `diffusion` or `taxis`.",
            )
        elif not uses([*expressions_in(type(species), species), *pulses], varied):
            yield Mistake(
                ("trait",),
                f"{self.trait!r} is not used in the movement or the reaction of {name}, so nothing selects on it. "
                "Use it there, or choose another.",
            )
        if source := _other_source(model, name):
            yield Mistake(
                ("species",),
                f"{name} arises from {source} even where it is absent, so it has no per-capita rate for a mutant to "
                "have. Choose a species whose reaction and pulses vanish with its density.",
            )
        if self.between[0] == self.between[1]:
            yield Mistake(("between",), f"starts and ends at {self.between[0]:g}; give a range.")
        asked = {("between",): self.between} | {("pairs", index): pair for index, pair in enumerate(self.pairs)}
        for place, value in () if self.sweep else ((key, each) for key in asked for each in asked[key]):
            try:
                model.with_parameters({self.trait: value})
            except InputError as error:
                yield Mistake(place, f"reaches {self.trait} = {value:g}, where {error.mistakes[0]}")


def _other_source(model: Model, name: str) -> str | None:
    """A species that gives rise to this one, as adults do to their young."""
    gains = [model.species[name].reaction, *(each.pulse[name] for each in model.seasons if name in each.pulse)]
    for gain, habitat in product(gains, model.landscape.habitat_names or (None,)):
        with suppress(InputError):
            reaction = model.scope.written_out(model.scope.expression(gain, habitat), habitat)
            rest = at_zero(reaction, symbol(name))
            others = [other for other in model.species if symbol(other) in symbols_in(rest)]
            if others and rest.is_rational_function():
                return others[0]
    return None


evolution = study_function(Evolution)
