"""The values of a parameter at which a rare invader starts or stops growing, or any result changes sign."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

from ecotone.errors import Mistake
from ecotone.model.model import Model
from ecotone.model.questions.figures import Curve, Panel
from ecotone.model.records import non_default
from ecotone.results.panels import ZERO, Plot, follows
from ecotone.results.paths import Summary, entry, shown
from ecotone.results.result import Key, derived_names, table
from ecotone.results.units import unit_of
from ecotone.results.wording import Wording, listed
from ecotone.search.ranges import is_wide
from ecotone.studies.common import AlongParameter, Invaded, RareInvader, among, study_function
from ecotone.studies.nesting import InThreshold, Nesting

_MOST_MARKED = 8


class ThresholdResult(Invaded, kind="threshold"):
    """value: the first at which the growth rate, or the `expression`, is zero; None if there is none.
    all_values: every such value, under the key `values`.
    scan: the `growth_rate`, or the `result`, at each `value` of the `parameter` that was tried.
    """

    figure_title = "The threshold"
    value = Key[float | None]("critical {parameter}")
    all_values = Key[Sequence[float]](dimensions=("threshold",), name="values")
    parameter = Key[str](dimensions=None)
    expression = Key[str](dimensions=None)
    scan = table(swept=False)

    words: ClassVar = {"values.#": "threshold {}"}
    measures: ClassVar = {
        "value": "parameter",
        "values": "parameter",
        "scan.value": "parameter",
        "scan.growth_rate": "/time",
    }

    @classmethod
    def lines(cls, summary: Summary, headlines: Mapping[str, str]) -> list[str]:
        values = summary.get("values") or ()
        return [*headlines.values(), *[f"all thresholds: {shown(values)}"] * (len(values) > 1)]

    @classmethod
    def conclusions(cls, summary: Summary) -> dict[str, str]:
        count = len(summary["values"])
        return {"thresholds": f"{count} thresholds" if count > 1 else "a threshold" if count else "no threshold"}

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        summary, roots = plot.summary, plot.summary.get("values") or ()
        unit, marks = unit_of(summary, "value"), [ZERO, *plot.interval("value", "95% interval of the threshold")]
        for index in range(min(len(roots), _MOST_MARKED)):
            label = f"{summary['parameter']} = {roots[index]:.4g} {unit}".rstrip()
            marks.append(Curve(study="", x=f"values.{index}", style="dotted", colour="black", label=label))
        for name in derived_names(summary):
            if any(follows([summary[name]], [root]) for root in roots):
                label = f"{name} = {summary[name]:.4g} {unit}".rstrip()
                marks.append(Curve(study="", x=name, style="dashed", colour="red", label=label))
        tried = entry(summary, "scan.value") or [0]
        log_x = is_wide(min(tried), max(tried))
        if expression := summary.get("expression"):
            return "results", [plot.lines("scan.value", "scan.result", *marks, y_label=expression, log_x=log_x)]
        return "results", [plot.lines("scan.value", "scan.growth_rate", *marks, log_x=log_x)]


@dataclass(frozen=True, kw_only=True)
class Threshold(AlongParameter[ThresholdResult], RareInvader[ThresholdResult], Nesting[ThresholdResult]):
    """The values of a parameter at which the invader's growth rate is zero.

    result: with `of`, an expression over that study's results and the parameters, in place of the growth rate.
    """

    kind = "threshold"
    takes_chance = True
    of: InThreshold | None = None
    result: str | None = None

    def expressions(self) -> Iterator[str]:
        yield from super().expressions()
        yield from filter(None, [self.result])

    def settled_species(self, model: Model) -> int:
        return self.of.settled_species(model) if self.of else super().settled_species(model)

    def absent(self, model: Model) -> tuple[str, ...]:
        return Nesting.absent(self, model)

    def conclude(self, model: Model, say: Wording) -> str:
        name, roots, (low, high) = self.parameter, say["values"], sorted(map(float, self.between))
        scan = sorted(zip(say["scan.value"], say["scan.result" if self.of else "scan.growth_rate"], strict=True))
        words = {root: say(f"values.{index}") for index, root in enumerate(roots)}
        stretches = []
        for start, end in pairwise([-math.inf, *sorted(roots), math.inf]):
            if max((y for x, y in scan if start < x < end and y is not None), key=abs, default=0) > 0:
                if start in words and end in words:
                    stretches.append(f"between {words[start]} and {words[end]}")
                else:
                    stretches.append(f"above {words[start]}" if start in words else f"below {words.get(end)}")
        who = f"The result {self.result}" if self.of else f"The {self.invader_in(model)} population"
        does = "is positive" if self.of else f"grows when rare{among(self.residents)}"
        if roots and stretches:
            return f"{who} {does} if {name} is {listed(stretches, 'or')}."
        if roots:
            return f"{who} is on the brink at {name} = {listed(words.values())}."
        tried = f"{name} that was tried from {low:g} to {say.given(high, 'value')}"
        if stretches:
            return f"There is no threshold. {who} {does} at every {tried}."
        if self.of:
            return f"There is no threshold. {who} is positive at no {tried}."
        return (
            f"There is no threshold. {who} {does} at no {tried}. With an Allee effect a large population may still "
            f"persist, and {'a sweep of `cycle`' if model.seasons else '`continuation`'} finds how far."
        )

    def mistakes(self) -> Iterator[Mistake]:
        yield from super().mistakes()
        if self.of is None and self.result is not None:
            yield Mistake(("of",), 'is missing; name the study that has this result, as in of = { kind = "invasion" }.')
        if self.of is not None:
            if self.result is None:
                yield Mistake(("result",), 'is missing; say what should be zero, as in result = "speed - 1".')
            for key in sorted({"invader", "residents", "direction"} & {*non_default(self)}):
                yield Mistake((key,), "has no meaning beside `of`; move it into that study.")

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        if self.of is None:
            yield from super().mistakes_in(model)
        else:
            yield from self.parameter_mistakes(model)
            yield from self.inner_mistakes(model, [self.parameter], {"result": self.result or "0"})


threshold = study_function(Threshold)
