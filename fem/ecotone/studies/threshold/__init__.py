"""The values of a parameter at which a rare invader starts or stops growing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ecotone.model.figures import Curve, Panel
from ecotone.results.panels import ZERO, Plot
from ecotone.results.paths import Summary, shown
from ecotone.results.result import Key, Result, table
from ecotone.studies.common import AlongParameter, RareInvader, function


class ThresholdResult(Result, kind="threshold"):
    """value: the first at which the growth rate is zero; None if there is none.
    all_values: every such value, under the key `values`.
    scan: the `growth_rate` at each `value` of the `parameter` that was tried.
    """

    value = Key[float | None]("critical {parameter}")
    all_values = Key[Sequence[float]](dimensions=("threshold",), name="values")
    parameter = Key[str](dimensions=None)
    scan = table(swept=False)

    @classmethod
    def lines(cls, summary: Summary, headlines: Mapping[str, str]) -> list[str]:
        values = summary.get("values") or ()
        return [*headlines.values(), *[f"all thresholds: {shown(values)}"] * (len(values) > 1)]

    @classmethod
    def conclusions(cls, summary: Summary) -> dict[str, str]:
        return {"thresholds": f"{len(summary['values'])} threshold(s)"}

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        roots = [Curve(study="", x="values", style="dotted", colour="black", label="threshold")]
        return "results", [
            plot.lines("scan.value", "scan.growth_rate", ZERO, *roots * bool(plot.summary.get("values")))
        ]


@dataclass(frozen=True, kw_only=True)
class Threshold(AlongParameter[ThresholdResult], RareInvader[ThresholdResult]):
    """The values of a parameter at which the invader's growth rate is zero."""

    kind = "threshold"


threshold = function(Threshold)
