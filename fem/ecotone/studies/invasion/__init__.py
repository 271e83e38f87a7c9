"""Whether a rare species grows, and how fast it spreads."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from ecotone.errors import Mistake
from ecotone.model.figures import Curve, Panel
from ecotone.model.model import Model
from ecotone.model.records import EMPTY, Count
from ecotone.model.studies import count_mistakes
from ecotone.model.vital_rates import Varying, births_mistakes, texts_in
from ecotone.results.panels import ZERO, Plot, Quantity
from ecotone.results.paths import Row, Summary
from ecotone.results.result import Key, table
from ecotone.results.wording import Wording
from ecotone.studies.common import Growth, RareInvader, function, when_rare


class InvasionResult(Growth, kind="invasion"):
    """The `growth_rate` of the invader when it is rare.

    speed, decay_rate: on a periodic landscape, of its leading edge; 0 and None if it cannot invade.
    The speed is negative if the edge that faces `direction` is washed back.
    local_growth_rate: on a periodic landscape, that of a release at a fixed place, which drift can make negative.
    envelope: on a periodic plane, the `speeds` in some `directions`, and the outline `x`, `y` of a point release.
    resident_mean: the residents' densities, by species and habitat.
    reproduction_number: with `births`, the offspring of one individual over its life; None if that has no end.
    stages: the species that are rare together with it, if it has a life cycle.
    """

    figure_title = "Growth and spread when rare"
    growth_rate = Growth.growth_rate
    speed = Key[float]("speed")
    local_growth_rate = Key[float]()
    decay_rate = Key[float | None]()
    resident_mean = Key[Mapping[str, Mapping[str, float]]](dimensions=("resident", "habitat"))
    reproduction_number = Key[float | None]("reproduction number")
    envelope = table()
    stages = Key[Sequence[str]](dimensions=None)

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
    """

    kind = "invasion"
    envelope: Count | None = None
    births: Mapping[str, Varying] = EMPTY

    refines_locally = True

    def expressions(self) -> Iterator[str]:
        return texts_in(self.births)

    def conclude(self, model: Model, say: Wording) -> str:
        text, speed = when_rare(model, say, self.invader_in(model), self.residents), say["speed"]
        if say["decay_rate"] and (doubt := say.doubt("speed")):
            text += f" Its speed {doubt}."
        elif say["decay_rate"]:
            text += (
                f" {'It spreads' if speed > 0 else 'Its edge is washed back'} at a speed of {say('speed', size=True)}."
            )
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


invasion = function(Invasion)
