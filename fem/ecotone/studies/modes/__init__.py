"""The slowest modes of movement alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from ecotone.errors import Mistake
from ecotone.model.model import Model
from ecotone.model.questions.figures import Panel
from ecotone.model.questions.study import Study, count_mistakes
from ecotone.model.records import Count
from ecotone.results.panels import Plot, Quantity
from ecotone.results.paths import Summary
from ecotone.results.result import Key, Result
from ecotone.results.wording import Wording
from ecotone.studies.common import rivals_mistakes, study_function


class ModesResult(Result, kind="modes"):
    """decay_rates: ascending; the first is 0 if nothing leaks."""

    figure_title = "The slowest modes of movement"
    decay_rates = Key[Sequence[float]]("decay rate {}", ("mode",))

    measures: ClassVar = {"decay_rates": "/time"}

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        return "results", [plot.dots("decay_rates", "decay rate", x_label="mode")]

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        return [
            Quantity("decay rate", {f"mode {n}": f"decay_rates.{n}" for n in range(len(point.get("decay_rates", ())))})
        ]


@dataclass(frozen=True, kw_only=True)
class Modes(Study[ModesResult]):
    """The slowest decay rates of one species' movement alone.

    species: which one, if there are several.
    count: how many rates.
    """

    kind = "modes"
    not_seasonal = "decay rates are those of constant movement. Give one season's values in a scenario without seasons"
    no_kernels = "they are written among the reactions, so it would miss the jumps. Use a scenario without them"
    species: str | tuple[str] | None = None
    count: Count = 4

    species_keys = ("species",)
    refines_locally = True

    def settled_species(self, model: Model) -> int:
        return 1  # its Krylov space is as large as that of a steady state's stability

    def absent(self, model: Model) -> tuple[str, ...]:
        return ()

    def conclude(self, model: Model, say: Wording) -> str:
        rates = say["decay_rates"]
        if not say.is_zero("decay_rates.0") and rates[0] > 1e-9 * rates[-1]:
            return f"Movement alone empties the landscape, in the end at a rate of {say('decay_rates.0')}."
        moving = [n for n, rate in enumerate(rates) if rate > 1e-9 * rates[-1] and not say.is_zero(f"decay_rates.{n}")]
        if not moving:
            return "Movement alone loses nobody. A higher `count` finds how fast it spreads a population out."
        rate = say(f"decay_rates.{moving[0]}")
        return f"Movement alone loses nobody. The slowest disturbance that it evens out fades at a rate of {rate}."

    def mistakes(self) -> Iterator[Mistake]:
        yield from super().mistakes()
        yield from count_mistakes("count", self.count)

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        return rivals_mistakes(model, "species", self.species, 1)


modes = study_function(Modes)
