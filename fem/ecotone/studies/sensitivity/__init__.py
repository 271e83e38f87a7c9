"""How the growth rate answers to every parameter, and to better habitat at each place."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from ecotone.model.model import Model
from ecotone.model.questions.figures import Panel
from ecotone.results.panels import Plot, Quantity, paths_in
from ecotone.results.paths import Summary
from ecotone.results.result import FieldKey, Key
from ecotone.results.units import unit_of
from ecotone.results.wording import Wording, place_words
from ecotone.studies.common import Growth, RareInvader, study_function, when_rare


class SensitivityResult(Growth, kind="sensitivity"):
    """derivatives: of the `growth_rate`, by parameter.
    scaled_derivatives: the same times the parameter, so that parameters in different units compare.
    best_place: the `habitat`, `x` and `y` where added growth raises the rate most, unless all places are alike.
    """

    figure_title = "What the growth rate responds to"
    growth_rate = Growth.growth_rate
    derivatives = Key[Mapping[str, float]]("derivative in {}", ("parameter",))
    scaled_derivatives = Key[Mapping[str, float]](dimensions=("parameter",))
    best_place = Key[Mapping[str, str | float]](dimensions=None, swept=False, compared=False)

    field_keys: ClassVar = {"sensitivity": FieldKey("Where better habitat helps most")}
    words: ClassVar = {"scaled_derivatives.{}": "{0} × the derivative in it"}
    measures: ClassVar = {
        "derivatives": "/time*name",
        "scaled_derivatives": "/time",
        "fields.sensitivity": "/extent",
        **dict.fromkeys(("best_place.x", "best_place.y"), "length"),
    }

    @classmethod
    def lines(cls, summary: Summary, headlines: Mapping[str, str]) -> list[str]:
        """With the derivatives last, by their effect."""
        effects = {f"derivatives.{name}": abs(each) for name, each in summary.get("scaled_derivatives", {}).items()}
        paths = sorted(headlines, key=lambda path: (path.startswith("derivatives."), -effects.get(path, 0)))
        return [headlines[path] for path in paths]

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        paths = paths_in(plot.summary, "derivatives").values()
        panels = [plot.dots("scaled_derivatives", "parameter × derivative", x_label="parameter")] if paths else []
        if len({unit_of(plot.summary, path) for path in paths}) == 1:  # Unlike units cannot share an axis.
            panels.append(plot.dots("derivatives", "derivative of the growth rate", x_label="parameter"))
        return "results", panels

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        growth = Quantity("growth rate", {"": "growth_rate"}, signed=True)
        return [growth, Quantity("derivative", paths_in(point, "derivatives"), signed=True)]


@dataclass(frozen=True, kw_only=True)
class Sensitivity(RareInvader[SensitivityResult]):
    """The derivative of the growth rate in every parameter, and where added growth raises it most."""

    kind = "sensitivity"

    refines_locally = True

    def conclude(self, model: Model, say: Wording) -> str:
        text, effects = when_rare(model, say, self.invader_in(model), self.residents), say["scaled_derivatives"] or {}
        sure = [name for name, effect in effects.items() if effect and not say.doubt(f"derivatives.{name}")]
        if not sure:
            return text + _where(say)
        name = max(sure, key=lambda name: abs(effects[name]))
        verb, by = "raises" if effects[name] > 0 else "lowers", say(f"scaled_derivatives.{name}", size=True, times=0.01)
        lever = f"That depends most on {name}: making it 1% larger in size {verb} the growth rate by {by}."
        return f"{text} {lever}{_where(say)}"


def _where(say: Wording) -> str:
    return f" Better habitat helps most {place_words(say['best_place'])}." if say["best_place"] else ""


sensitivity = study_function(Sensitivity)
