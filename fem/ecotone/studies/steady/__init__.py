"""The stable state that the initial densities lead to."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from ecotone.model.model import Model
from ecotone.model.questions.figures import Panel
from ecotone.model.questions.study import Study
from ecotone.results.panels import Plot, Quantity, paths_in
from ecotone.results.paths import Summary
from ecotone.results.result import Key
from ecotone.results.wording import Wording, listed
from ecotone.studies.common import Amounts, study_function, totals_of


class SteadyResult(Amounts[float], kind="steady"):
    """`total`, `mean` and `patches` of the steady state.

    stable: whether it attracts. cycles: whether the densities go round it in place of settling.
    out_of_reach: the species that it has in places to which no path leads from their initial densities.
    leading_eigenvalue: the real and imaginary part of the slowest rate at which a disturbance decays.
    pattern_rate, pattern_wavenumber: on a periodic landscape, of the fastest disturbance of any wavelength. There the
    state and its `leading_eigenvalue` have the landscape's period, but `stable` covers all waves.
    """

    figure_title = "The steady state"
    stable = Key[bool]("stable", category=True)
    cycles = Key[bool]()
    out_of_reach = Key[Sequence[str]](dimensions=None, compared=False)
    leading_eigenvalue = Key[Sequence[float]](dimensions=("part",))
    pattern_rate = Key[float]()
    pattern_wavenumber = Key[float]()

    words: ClassVar = {
        "leading_eigenvalue.re": "real part of the leading eigenvalue",
        "leading_eigenvalue.im": "imaginary part of the leading eigenvalue",
    }
    measures: ClassVar = {"leading_eigenvalue": "/time", "pattern_rate": "/time", "pattern_wavenumber": "/length"}

    @classmethod
    def cautions(cls, summary: Summary) -> Iterable[str]:
        return ["The densities cycle: they do not settle at this steady state."] if summary.get("cycles") else []

    @classmethod
    def conclusions(cls, summary: Summary) -> dict[str, str]:
        return {"stable": "a stable state" if summary["stable"] else "an unstable state"} | super().conclusions(summary)

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        means = paths_in(plot.summary, "mean").items()
        return "results", [plot.dots(path, f"mean density of {name}", x_label="habitat") for name, path in means]

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        return [Quantity("total population", paths_in(point, "total"))]


@dataclass(frozen=True, kw_only=True)
class Steady(Study[SteadyResult]):
    """The steady state that the initial densities lead to, and its stability.

    species: those that are present; by default all.
    """

    kind = "steady"
    not_seasonal = 'the densities then never rest. Use "cycle"'
    species: Sequence[str] | None = None

    species_keys = ("species",)
    refines_locally = True

    def settled_species(self, model: Model) -> int:
        return len(self.species or model.species)

    def conclude(self, model: Model, say: Wording) -> str:
        state = totals_of(say) or "nobody left"
        if say["cycles"]:
            return (
                f"The densities never settle: they cycle round a steady state with {state}. `cycle` finds the period."
            )
        if not say["stable"] and say["leading_eigenvalue.re"] < 0 and say["pattern_wavenumber"]:
            return f"The steady state, with {state}, breaks up into patterns. `simulate` on a long line shows them."
        if not say["stable"]:
            return f"No stable state was found. There is an unstable one with {state}; `simulate` shows what happens."
        if unreached := say["out_of_reach"]:
            return (
                f"The stable state has {state}, but only once {listed(unreached)} is brought to places that it cannot "
                "reach from its initial density. `simulate` shows what happens without that."
            )
        return f"The densities settle at a stable state with {state}."


steady = study_function(Steady)
