"""Whether one individual gets from here to there, and how long it takes (Ovaskainen and Cornell 2003)."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import ClassVar

from ecotone.errors import InputError, Mistake
from ecotone.model.checks import unknown_name
from ecotone.model.expressions.scope import SPACE
from ecotone.model.landscapes.regions import Region, Regions, region_mistakes, with_lines_at
from ecotone.model.model import Model
from ecotone.model.questions.checks import probe_mistakes
from ecotone.model.records import NonNegative, Number, Table
from ecotone.model.species.vital_rates import Varying, checker_of, texts_in
from ecotone.results.panels import Quantity, paths_in
from ecotone.results.paths import Summary
from ecotone.results.result import FieldKey, Key, Result
from ecotone.results.wording import Wording
from ecotone.studies.common import OneIndividual, study_function


class PassageResult(Result, kind="passage"):
    """reach, leave, die: by release, the probability that the individual first reaches the target, leaves or dies.
    time_to_reach: the mean among those that do; None if next to none do.
    lifetime: by release and habitat, the mean time spent there if no target stops it; None if it may never end.
    """

    figure_title = "The fate of one individual"
    field_keys: ClassVar = {
        "reach": FieldKey("The chance to get there from each place"),
        "time_to_reach": FieldKey("The time to get there from each place", blank="next to none get there"),
    }
    reach = Key[Mapping[str, float]]("chance to reach from {}", ("release",))
    leave = Key[Mapping[str, float]](dimensions=("release",))
    die = Key[Mapping[str, float]](dimensions=("release",))
    time_to_reach = Key[Mapping[str, float | None]]("time to reach from {}", ("release",))
    lifetime = Key[Mapping[str, Mapping[str, float | None]]](dimensions=("release", "habitat"))

    measures: ClassVar = {"time_to_reach": "time", "lifetime": "time", "fields.time_to_reach": "time"}

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        labels = {"reach": "chance to reach", "time_to_reach": "time to reach"}
        return [Quantity(label, paths_in(point, key)) for key, label in labels.items()]


@dataclass(frozen=True, kw_only=True)
class Passage(OneIndividual[PassageResult]):
    """The fate of one individual that moves, chooses at edges and dies.

    from_: by name, where it starts: a point, anywhere in a window alike, or a network's patch.
    to: the target, which it reaches on first touching it: a habitat, a side, a window or polygons.
    death: its rate, which may differ by habitat and place.
    """

    kind = "passage"
    enough_on_rasters = 0.05
    not_seasonal = "a fate would depend on the day of setting out. Use one season's values, without seasons"
    from_: Mapping[str, float | str | Sequence[Number]]
    to: Region
    death: Varying = 0.0

    @property
    def stopping_regions(self) -> Regions:
        return {"the target": (("to",), self.to)}

    def places(self) -> Iterator[tuple[str, str, object]]:
        yield "target", "target", self.to
        yield from (("start", name, where) for name, where in self.from_.items())

    def expressions(self) -> Iterator[str]:
        return chain(texts_in(self.death), texts_in(self.from_))

    def posed(self, model: Model) -> Model:
        """With death as the reaction, so that the mesh resolves the distance that an individual survives."""
        name, rates = self.mover_in(model), self.death if isinstance(self.death, Mapping) else {"default": self.death}
        reaction = Table({habitat: f"-({rate}) * {name}" for habitat, rate in rates.items()})
        alone = model.species[name].changed(reaction=reaction, initial=with_lines_at(self.stopping_regions))
        return model.changed(species=Table({name: alone}))

    def conclude(self, model: Model, say: Wording) -> str:
        def fate(name: str) -> str:
            chance = f"from {name} with a chance of {say(f'reach.{name}', times=100, unit='%')}"
            time = f"time_to_reach.{name}"
            return chance if say[time] is None else f"{chance}, in a mean time of {say(time)}"

        best, *others = sorted(say["reach"], key=lambda name: -say["reach"][name])
        target = self.to if isinstance(self.to, str) else "the target"
        text = f"An individual gets to {target} {fate(best)}."
        least = len(others) > 1 and say(f"reach.{best}") != say(f"reach.{others[-1]}")
        return text + (f" It does so {'least often ' * least}{fate(others[-1])}." if others else "")

    def mistakes(self) -> Iterator[Mistake]:
        yield from super().mistakes()
        if not self.from_:
            yield Mistake(("from",), "is empty; name a place to start from, as in { nest = [2, 3] }.")

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        yield from super().mistakes_in(model)
        landscape, checker = model.landscape, checker_of(model)
        yield from checker.by_habitat(("death",), self.death, NonNegative, SPACE)
        yield from region_mistakes(("to",), self.to, landscape)
        for name, where in self.from_.items():
            if landscape.well_mixed:
                yield from unknown_name(("from", name), str(where), landscape.patch_names, "a patch of this network")
            elif isinstance(where, str) and where in (*(landscape.habitat_names or ()), *(landscape.side_names or ())):
                if where not in model.parameters:
                    yield Mistake(
                        ("from", name), f"is {where!r}, but a start is a point or a window. Give its coordinates."
                    )
            elif landscape.dimension:
                count = len(where) if isinstance(where, tuple) else 1
                yield from probe_mistakes(("from", name), count, landscape.dimension, landscape.meshed_as == "river")
                if not isinstance(where, tuple):  # text is a patch on a network, and so is not evaluated with the rest
                    yield from checker.by_habitat(("from", name), where, Number, frozenset())

    def mistakes_in_numbers(self, model: Model) -> Iterator[Mistake]:
        yield from super().mistakes_in_numbers(model)
        for habitat in set(model.geometry.open_ends.values()):
            with suppress(InputError):
                if model.scope.needs(self.death, habitat) or model.scope.number(self.death, habitat) == 0:
                    yield Mistake(
                        ("death",),
                        f"must be one positive number in {habitat}, which has no end, or an individual could stray "
                        "there for ever. Or give that patch a length.",
                    )


passage = study_function(Passage)
