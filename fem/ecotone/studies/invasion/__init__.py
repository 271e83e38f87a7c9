"""Whether a rare species grows, and how fast it spreads."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from ecotone.errors import Mistake
from ecotone.model.model import Model
from ecotone.model.questions.figures import Curve, Panel
from ecotone.model.questions.study import count_mistakes
from ecotone.model.records import EMPTY, Count
from ecotone.model.species.vital_rates import Varying, births_mistakes, texts_in
from ecotone.results.panels import ZERO, Plot, Quantity
from ecotone.results.paths import Row, Summary
from ecotone.results.result import Key, table
from ecotone.results.wording import Wording
from ecotone.studies.common import Growth, RareInvader, study_function, when_rare

_SPEEDS = {"speed", "decay_rate", "local_growth_rate", "envelope", "full", "difference"}


class InvasionResult(Growth, kind="invasion"):
    """The `growth_rate` of the invader when it is rare.

    speed, decay_rate: on a periodic landscape, of its leading edge; 0 and None if it cannot invade.
    The speed is negative if the edge that faces `direction` is washed back, and None if the rare do not move.
    accelerates: with kernels, whether a fat tail makes it spread ever faster, so that the speed is None.
    A front is at least as fast, and just so if `grows_best_when_rare`.
    local_growth_rate: on a periodic landscape, that of a release at a fixed place, which drift can make negative.
    envelope: on a periodic plane, the `speeds` in some `directions`, and the outline `x`, `y` of a point release.
    resident_mean: the residents' densities, by species and habitat.
    reproduction_number: with `births`, the offspring of one individual over its life; None if that has no end.
    """

    figure_title = "Growth and spread when rare"
    growth_rate = Growth.growth_rate
    speed = Key[float | Any]("speed")  # None so seldom that callers are not made to check
    local_growth_rate = Key[float]()
    accelerates = Key[bool](dimensions=None, compared=False)
    decay_rate = Key[float | None]()
    resident_mean = Key[Mapping[str, Mapping[str, float]]](dimensions=("resident", "habitat"))
    reproduction_number = Key[float | None]("reproduction number")
    envelope = table()

    measures: ClassVar = {
        "speed": "length/time",
        "envelope.speeds": "length/time",
        "envelope.x": "length/time",
        "envelope.y": "length/time",
        "decay_rate": "/length",
        "local_growth_rate": "/time",
        "resident_mean": "density",
        "fields.density": "density",
    }

    @classmethod
    def label(cls, path: str, summary: Summary) -> str:
        bound = path == "speed" and summary.get("grows_best_when_rare") is False
        return "speed, at least" if bound else super().label(path, summary)

    @classmethod
    def tables(cls, summary: Summary) -> Iterator[tuple[str, list[Row]]]:
        for stem, rows in super().tables(summary):  # The outline has its own number of points.
            outline = [{axis: row.pop(axis, None) for axis in "xy"} for row in rows]
            yield stem.replace("envelope", "outline"), [row for row in outline if row["x"] is not None]
            yield stem, [row for row in rows if row["directions"] is not None]

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        release = Curve(x=0.0, y=0.0, style="points", colour="black", label="release")
        labels = {"x_label": "x per unit time", "y_label": "y per unit time", "title": "Spread from a point"}
        panels = [plot.lines("envelope.x", "envelope.y", release, equal_scales=True, **labels)]
        labels = {"x_label": "direction (degrees)", "y_label": "speed", "title": "Plane fronts"}
        panels += [plot.lines("envelope.directions", "envelope.speeds", ZERO, **labels)]
        return "results", panels + [
            plot.dots("growth_rate", "growth rate"),
            plot.dots("speed", "speed"),
        ] * plot.compared

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        others = (Quantity(name.replace("_", " "), {"": name}) for name in ("speed", "reproduction_number"))
        return [Quantity("growth rate", {"": "growth_rate"}, signed=True), *others]


@dataclass(frozen=True, kw_only=True)
class Invasion(RareInvader[InvasionResult]):
    """The growth rate of a rare invader and, on a periodic landscape, its speed.

    envelope: on a periodic plane, the number of directions from which the shape of a point release is found.
    births: by species, the part of its reaction that is new individuals, for the reproduction number.
    speeds: false leaves them out, where only the growth rate is wanted.
    """

    kind = "invasion"
    takes_chance = True
    envelope: Count | None = None
    births: Mapping[str, Varying] = EMPTY
    speeds: bool = True

    refines_locally = True

    def expressions(self) -> Iterator[str]:
        return texts_in(self.births)

    def enough_for(self, results: Collection[str]) -> Self:
        return self if _SPEEDS & {*results} else self.changed(speeds=False)

    def conclude(self, model: Model, say: Wording) -> str:
        text = when_rare(model, say, self.invader_in(model), self.residents) + _of_speed(say)
        if self.births and say["reproduction_number"] is not None:
            text += f" One individual leaves {say('reproduction_number')} offspring."
        return text

    def mistakes(self) -> Iterator[Mistake]:
        yield from super().mistakes()
        yield from count_mistakes("envelope", self.envelope)

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        yield from super().mistakes_in(model)
        yield from births_mistakes(model, self.births, self.reduction)
        if not model.landscape.endless and (self.direction != 0 or self.envelope):
            yield Mistake(
                ("envelope" if self.envelope else "direction",),
                f'has no meaning on a landscape of kind "{model.landscape.kind}", where nothing has a speed. '
                "Remove it.",
            )


def _of_speed(say: Wording) -> str:
    if say["accelerates"]:
        return " Its kernel has a fat tail, so the spread accelerates and has no speed."
    if say["speed"] is None and say["local_growth_rate"] is not None:
        return " It moves only where it is common, so its speed needs `front`."
    if not say["decay_rate"]:
        return ""
    exact, speed = say["grows_best_when_rare"], say("speed", size=True)
    if doubt := say.doubt("speed"):
        text = f" {'Its speed' if exact else 'The speed of its leading edge'} {doubt}."
    elif say["speed"] > 0:
        text = f" It spreads at a speed of {'' if exact else 'at least '}{speed}."
    else:
        text = f" Its edge is washed back at a speed of {'' if exact else 'at most '}{speed}."
    return text if exact else f"{text} Its front may be pushed from behind, which `front` finds."


invasion = study_function(Invasion)
