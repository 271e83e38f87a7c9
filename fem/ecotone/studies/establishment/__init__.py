"""The chance that a few founders start a lasting population. It is solved for, and not sampled."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import ClassVar

from ecotone.errors import Mistake
from ecotone.model.landscapes.regions import Polygons
from ecotone.model.model import Model
from ecotone.model.questions.figures import Panel
from ecotone.model.questions.study import Study
from ecotone.model.records import EMPTY, Count, NonNegative, Number
from ecotone.model.species.vital_rates import Varying, births_mistakes, texts_in
from ecotone.results.panels import Plot, Quantity, paths_in
from ecotone.results.paths import Summary
from ecotone.results.result import FieldKey, Key, Result
from ecotone.results.wording import Wording, place_words
from ecotone.studies.common import among, first_besides, place_mistakes, rivals_mistakes, study_function, times_mistakes

ANYWHERE = "anywhere"
_IN_COMPANY = " They do better in company, which this leaves out and `risk` takes in."


class EstablishmentResult(Result, kind="establishment"):
    """chance: by release, that it founds a lasting population. surviving: that anybody is left at each of the `times`.
    needed: by release, the founders for a chance of 95%; None if no number will do.
    best: one founder's highest `chance`, and unless all places are alike its `habitat`, `x` and `y`.
    stages: the species that the founders give rise to and arise from, and any later ones that breed.
    allee_effect: whether they do better in company, which the chances leave out.
    """

    figure_title = "The chance of establishment"
    field_keys: ClassVar = {"chance": FieldKey(scale="chance")}
    chance = Key[Mapping[str, float]]("chance from {}", ("release",))
    needed = Key[Mapping[str, int | None]]("founders for 95% from {}", ("release",))
    surviving = Key[Mapping[str, Sequence[float]]](dimensions=("release",))
    times = Key[Sequence[float]](dimensions=None, bulky=True, compared=False)
    best = Key[Mapping[str, str | float]](dimensions=None, compared=False)
    stages = Key[Sequence[str]](dimensions=None)
    allee_effect = Key[bool](dimensions=None, compared=False)

    over_time = True
    words: ClassVar = {"times": "time"}
    measures: ClassVar = {"times": "time", "best.x": "length", "best.y": "length"}

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        panels = [plot.dots("chance", "chance of a lasting population", x_label="release")]
        if len(plot.summary.get("times", ())) > 1:
            panels.append(
                plot.lines("times", paths_in(plot.summary, "surviving"), y_label="chance that anybody is left")
            )
        return "results", panels

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        return [Quantity("chance of a lasting population", paths_in(point, "chance"))]


@dataclass(frozen=True, kw_only=True)
class Establishment(Study[EstablishmentResult]):
    """The chance that founders, who are too few to crowd each other, have descendants for ever.

    invader: the species or stage of the founders; by default the only one that is no resident.
    residents: the species that they meet, at rest or following the seasons. The founders come as a year begins.
    births: by species, the part of its reaction that is new individuals.
    from_: by name, where they are released: at a point, or anywhere alike in a window, a habitat, a patch or polygons.
        By default, anywhere on the land.
    individuals: how many there are. times: at which to give the chance that anybody is left.
    """

    kind = "establishment"
    enough_on_rasters = 0.05
    invader: str | None = None
    residents: Sequence[str] = ()
    births: Mapping[str, Varying] = EMPTY
    from_: Mapping[str, float | str | Sequence[Number] | Polygons] = EMPTY
    individuals: Count = 1
    times: Sequence[NonNegative] = ()

    species_keys = ("invader", "residents")

    def invader_in(self, model: Model) -> str:
        return self.invader or first_besides(model, self.residents)

    def places(self) -> Iterator[tuple[str, str, object]]:
        return (("start", name, where) for name, where in self.from_.items())

    def expressions(self) -> Iterator[str]:
        return chain(texts_in(self.births), texts_in(self.from_))

    def settled_species(self, model: Model) -> int:
        return len(self.residents) + 1

    def conclude(self, model: Model, say: Wording) -> str:
        name, count = self.invader_in(model), int(self.individuals)
        best, *others = sorted(say["chance"], key=lambda place: -say["chance"][place])
        fails = f"cannot found a lasting {name} population anywhere{among(self.residents)}"
        if not say["best.chance"] > 0 and say["allee_effect"]:
            return f"A lone individual {fails}.{_IN_COMPANY}"
        if not say["best.chance"] > 0:
            return f"A few individuals {fails}: their lines all end."

        def fate(place: str) -> str:
            where = "anywhere on the land alike" if place == ANYWHERE else f"at {place}"
            return f"{where} with a chance of {say(f'chance.{place}', times=100, unit='%')}"

        who = "One individual founds" if count == 1 else f"A release of {count:,} individuals founds"
        text = f"{who} a lasting {name} population{among(self.residents)} {fate(best)}"
        text += f", and {fate(others[-1])}." if others else "."
        if needed := say["needed"][best]:
            text += f" For 95%{f' at {best}' * bool(others)} it takes {needed:,}, if so many do not crowd each other."
        if "habitat" in say["best"]:
            text += f" One alone does best {place_words(say['best'])}, with about {100 * say['best.chance']:.2g}%."
        return text + _IN_COMPANY * bool(say["allee_effect"])

    def mistakes(self) -> Iterator[Mistake]:
        yield from super().mistakes()
        yield from times_mistakes(self.times) if self.times else ()
        if self.reduction is not None:
            yield Mistake(("reduction",), "does not apply: a reduced model has no individuals. Remove it.")

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        yield from rivals_mistakes(model, "invader", (self.invader,) if self.invader else None, 1, self.residents)
        yield from births_mistakes(model, self.births, None, timed=bool(model.seasons))
        if model.landscape.open_ends and not self.from_:
            yield Mistake(("from",), "is missing, and land without end has no mean. Give a point or a window.")
        for name, where in self.from_.items():
            yield from place_mistakes(("from", name), where, model)


establishment = study_function(Establishment)
