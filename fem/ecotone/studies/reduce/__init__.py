"""A reduced model as readable equations, and as a scenario that runs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

from ecotone.errors import Mistake
from ecotone.model.model import Model
from ecotone.model.questions.study import Study
from ecotone.results.panels import Quantity
from ecotone.results.paths import Row, Summary, Tree, at_most, flattened, is_number
from ecotone.results.result import Key, Result
from ecotone.results.wording import Wording, listed
from ecotone.studies.common import study_function

_MOST_LINES = 40
_MOST_RATES = 8  # of migration, in the terminal


class ReduceResult(Result, kind="reduce"):
    """diffusion, reaction, migration: of the reduced model, by species.
    equations: the same as text. scenario: and as a scenario file that runs.
    network: for compartments, their `patches` and `links`.
    """

    figure_title = "The reduced model"
    diffusion = Key[Tree]("diffusion of {}", ("species", "row", "column"))
    reaction = Key[Tree](dimensions=None, bulky=True)
    migration = Key[Tree](dimensions=None, bulky=True)
    equations = Key[str](bulky=True)
    scenario = Key[str](dimensions=None, bulky=True, swept=False)
    network = Key[Tree](dimensions=None, bulky=True, swept=False)

    most_lines = _MOST_LINES
    measures: ClassVar = {"diffusion": "length*length/time"}

    @classmethod
    def lines(cls, summary: Summary, headlines: Mapping[str, str]) -> list[str]:
        derived = [line for path, line in headlines.items() if not path.startswith("diffusion.")]
        equations = summary["equations"].splitlines()
        if (routes := sum(len(each or ()) for each in (summary.get("migration") or {}).values())) > _MOST_RATES:
            return [
                f"The equations are in reduced.toml, and the {routes:,} rates of migration in migration.csv.",
                *derived,
            ]
        return at_most(_MOST_LINES - len(derived), equations, "reduced.toml") + derived

    @classmethod
    def tables(cls, summary: Summary) -> Iterator[tuple[str, list[Row]]]:
        if network := summary.get("network"):
            patches = [dict(patch) for patch in network["patches"]]
            for patch in patches:
                patch.update(zip("xy", patch.pop("position", None) or (), strict=False))
            yield "patches", patches
            yield "links", [dict(flattened(link)) for link in network["links"]]
        moves = (summary.get("migration") or {}).items()
        yield "migration", [{"species": name, **move} for name, each in moves for move in each or ()]

    @classmethod
    def texts(cls, summary: Summary) -> Mapping[str, str]:
        return {"reduced.toml": summary["scenario"]} if "scenario" in summary else {}

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        numbers = (name for name, value in flattened(point.get("diffusion", {})) if is_number(value))
        return [Quantity("diffusion", {name: f"diffusion.{name}" for name in numbers})]


@dataclass(frozen=True, kw_only=True)
class Reduce(Study[ReduceResult]):
    """The equations of the model that a `reduction` gives, and a scenario that runs it."""

    kind = "reduce"
    not_seasonal = "each season has its own reduced model. Give any other study a `reduction`"

    def conclude(self, model: Model, say: Wording) -> str:
        if network := say["network"]:
            return f"The landscape reduces to {len(network['patches'])} well-mixed patches with migration between them."
        rates = (
            f"{say(f'diffusion.{name}')} for {name}"
            for name, each in (say["diffusion"] or {}).items()
            if is_number(each)
        )
        if text := listed(rates):
            return f"At large scales the landscape acts as one habitat, with a diffusion of {text}."
        if say["diffusion"]:
            return "At large scales the landscape acts as one habitat, with a diffusion tensor for each species."
        return "The landscape reduces to well-mixed populations, whose equations are given."

    def mistakes(self) -> Iterator[Mistake]:
        yield from super().mistakes()
        if self.reduction is None:
            yield Mistake(("reduction",), 'is missing; choose "homogenized", "aggregated" or "compartments".')
        if self.compare:
            yield Mistake(("compare",), "does not apply here; compare a study that has numbers, such as `invasion`.")


reduce = study_function(Reduce)
