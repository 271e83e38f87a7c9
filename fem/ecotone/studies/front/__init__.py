"""The speed of a nonlinear invasion front, and whether it is pulled, pushed, bistable or pinned."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from ecotone.errors import Mistake
from ecotone.model.model import Model
from ecotone.model.questions.figures import Panel
from ecotone.results.panels import Plot, Quantity
from ecotone.results.paths import Summary
from ecotone.results.result import Key, table
from ecotone.results.wording import Wording
from ecotone.studies.common import Invaded, RareInvader, study_function


class FrontResult(Invaded, kind="front"):
    """type: "pulled", "pushed", "bistable", "pinned" or "accelerating", which has no speed; None if there is no front.
    speed: negative if it retreats. linear_speed: that of its leading edge alone, or None if the rare do not
    move. measured_speed: as last simulated.
    behind: the species that live behind it. track: its `positions` at some `times`.
    """

    figure_title = "The advancing front"
    type = Key[str | None]("type", category=True)
    speed = Key[float]("speed")
    linear_speed = Key[float | None]("linear speed")
    measured_speed = Key[float]()
    behind = Key[Sequence[str]](dimensions=None)
    track = table(swept=False)

    words: ClassVar = {"track.times": "time", "track.positions": "position of the front"}
    measures: ClassVar = {
        "speed": "length/time",
        "linear_speed": "length/time",
        "measured_speed": "length/time",
        "track.times": "time",
        "track.positions": "length",
        "fields": "density",
    }

    @classmethod
    def conclusions(cls, summary: Summary) -> dict[str, str]:
        speed = 1 if summary["speed"] is None else summary["speed"]
        heading = "advances" if speed > 0 else "retreats" if speed < 0 else "stands"
        return {"front": f"a {summary['type']} front that {heading}" if summary["type"] else "no front"}

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        track = plot.lines("track.times", "track.positions", title=plot.verdict("type"))
        return "results", [track, *[plot.dots("speed", "speed")] * plot.compared]

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        return [Quantity("speed", {"front": "speed", "linear": "linear_speed"}, dashed=("linear_speed",))]


@dataclass(frozen=True, kw_only=True)
class Front(RareInvader[FrontResult]):
    """The speed of the nonlinear front between an invader and the residents ahead of it.

    behind: the species behind it; by default the stable state that a large release leads to.
    """

    kind = "front"
    behind: Sequence[str] | None = None

    species_keys = ("invader", "residents", "behind")
    on_volumes = False

    def absent(self, model: Model) -> tuple[str, ...]:
        present = (self.invader_in(model), *self.residents, *(self.behind or ()))
        return tuple(name for name in model.species if name not in present)

    def conclude(self, model: Model, say: Wording) -> str:
        name, kind = self.invader_in(model), say["type"]
        if kind is None:
            return (
                f"There is no front: the {name} population cannot persist behind it. `invasion` gives its growth rate."
            )
        if kind == "accelerating":
            return f"The front of {name} accelerates, and has no speed: its kernel has a fat tail."
        if kind == "pinned":
            return f"The front of {name} is pinned: the landscape stops it from advancing or retreating."
        if doubt := say.doubt("speed"):
            return f"It cannot be told whether the front of {name} advances: its speed {doubt}."
        why = {
            "pulled": "It is pulled by the few at its leading edge",
            "pushed": "It is pushed from behind, faster than the few at its leading edge would go",
            "bistable": "It is bistable: a small release dies out, and only a large one forms a front",
        }
        verb = "advances" if say["speed"] > 0 else "retreats"
        return f"The front of {name} {verb} at a speed of {say('speed', size=True)}. {why[kind]}."

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        yield from super().mistakes_in(model)
        if not model.landscape.endless:
            yield Mistake(
                ("kind",),
                f'a front has no speed on a landscape of kind "{model.landscape.kind}", which ends. '
                'Use kind = "periodic" or a periodic plane, or follow it with `simulate`.',
            )


front = study_function(Front)
