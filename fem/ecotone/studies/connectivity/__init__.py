"""How hard it is to move between regions: their effective resistances, as in circuit theory (McRae et al. 2008)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import ClassVar, Literal

from ecotone.errors import Mistake
from ecotone.model.landscapes.regions import (
    Patches,
    Polygons,
    Region,
    Regions,
    regions_from,
    regions_mistakes,
    with_lines_at,
)
from ecotone.model.model import Model
from ecotone.model.records import Table
from ecotone.model.species.keys import Barrier
from ecotone.results.panels import Quantity
from ecotone.results.paths import Summary
from ecotone.results.result import FieldKey, Key, Result, table
from ecotone.results.wording import Wording, listed, with_error
from ecotone.studies.common import OneIndividual, study_function

_MOST_DRAWN = 6  # pairs, in a sweep's figure


class ConnectivityResult(Result, kind="connectivity"):
    """resistance: by two regions; None if nothing can move between them.
    regions: the `name` and `area` of each, and the `x` and `y` of its centre. A side has none of the last three.
    """

    figure_title = "Connectivity between regions"
    field_keys: ClassVar = {"current": FieldKey(blank="within a region")}
    resistance = Key[Mapping[str, Mapping[str, float | None]]]("resistance {}", ("region", "other"))
    regions = table(swept=False)

    measures: ClassVar = {"resistance": "time/extent", "regions.area": "extent", "fields.current": "length/extent"}

    @classmethod
    def label(cls, path: str, summary: Summary) -> str:
        pairs = ((a, b) for a, row in summary.get("resistance", {}).items() for b in row)
        named = (f"resistance between {a} and {b}" for a, b in pairs if path == f"resistance.{a}.{b}")
        return next(named, None) or super().label(path, summary)

    @classmethod
    def lines(cls, summary: Summary, headlines: Mapping[str, str]) -> list[str]:
        pairs = [
            f"resistance between {a} and {b}: "
            + ("infinite" if summary["resistance"][a][b] is None else with_error(summary, f"resistance.{a}.{b}"))
            for a, b in combinations(summary["resistance"], 2)
        ]
        return [*(line for path, line in headlines.items() if not path.startswith("resistance.")), *pairs]

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        pairs = list(combinations(point.get("resistance", ()), 2))[:_MOST_DRAWN]
        return [Quantity("resistance", {f"{a} to {b}": f"resistance.{a}.{b}" for a, b in pairs})]


@dataclass(frozen=True, kw_only=True)
class Connectivity(OneIndividual[ConnectivityResult]):
    """The resistance between each pair of regions, where the conductivity is affinity times diffusion.

    between: a list of regions, a table of named ones, the polygons of a file, or the patches of a habitat.
    others: what the other regions are to a pair. As "conductors", all pairs are one circuit. As "habitat", a pair's
        resistance does not depend on what else is listed, but each pair takes a solve of its own.
    """

    kind = "connectivity"
    enough_on_rasters = 0.05
    not_seasonal = "resistances are those of constant movement. Give one season's values in a scenario without seasons"
    between: Sequence[Region] | Patches | Polygons | Mapping[str, Region]
    others: Literal["conductors", "habitat"] = "conductors"

    @property
    def stopping_regions(self) -> Regions:
        return regions_from("between", self.between)

    def places(self) -> Iterator[tuple[str, str, object]]:
        """Without names, which its field has for regions of every kind."""
        regions = self.stopping_regions
        drawn = [where for _, where in regions.values()] if isinstance(regions, Mapping) else [regions]
        return (("region", "", where) for where in drawn if not isinstance(where, Patches))

    def posed(self, model: Model) -> Model:
        """Nobody dies or leaves. A line conducts those that get over it."""
        name = self.mover_in(model)
        alone = model.species[name].changed(
            reaction=0.0, boundary="reflecting", initial=with_lines_at(self.stopping_regions)
        )
        crossings = {
            line: f"({each.permeability}) * (1 - ({each.mortality}))" if isinstance(each, Barrier) else each
            for line, each in alone.barriers.items()
        }
        return model.changed(species=Table({name: alone.changed(barriers=Table(crossings))}))

    def conclude(self, model: Model, say: Wording) -> str:
        table = say["resistance"]
        pairs = list(combinations(table, 2))
        joined = sorted(
            (pair for pair in pairs if table[pair[0]][pair[1]] is not None), key=lambda p: table[p[0]][p[1]]
        )
        ends = [
            f"{a} and {b}, where the resistance is {say(f'resistance.{a}.{b}')}" for a, b in joined[:1] + joined[-1:]
        ]
        sentences = []
        if len(joined) > 1:
            sentences += [f"Movement is easiest between {ends[0]}. It is hardest between {ends[1]}."]
        elif joined:
            sentences += [f"Individuals can move between {ends[0]}."]
        if parted := [f"from {a} to {b}" for a, b in pairs if table[a][b] is None]:
            sentences += [f"Nothing can move {listed(parted, 'or')}."]
        return " ".join(sentences)

    def mistakes(self) -> Iterator[Mistake]:
        yield from super().mistakes()
        if isinstance(self.stopping_regions, Mapping) and not 1 < len(self.stopping_regions) == len(self.between):  # type: ignore[arg-type]
            yield Mistake(("between",), "must list at least two regions, and each of them once.")

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        yield from super().mistakes_in(model)
        if model.landscape.well_mixed:
            yield Mistake((), "needs diffusion, and a network has none. Ask `passage` about its patches.")
        else:
            yield from regions_mistakes("between", self.stopping_regions, model.landscape)

    def mistakes_in_numbers(self, model: Model) -> Iterator[Mistake]:
        movement = model.movement.get(self.mover_in(model))
        if movement and (movement.drifts or movement.taxis):
            cause = "taxis" if movement.taxis else "the habitats' shift" if movement.shift else "drift"
            yield Mistake((), f"has no meaning with {cause}, which makes one way easier than the other. Ask `passage`.")
        elif movement and movement.terms:
            yield Mistake((), f"needs plain diffusion, and {movement.name} has terms of its own. Ask `passage`.")
        else:
            yield from super().mistakes_in_numbers(model)


connectivity = study_function(Connectivity)
