"""The parameter values at which an expression over another study's results is largest or smallest."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from ecotone.errors import InputError, Mistake
from ecotone.model.model import Model
from ecotone.model.questions.checks import parameter_mistakes
from ecotone.model.questions.figures import ColourMap, Curve, Panel
from ecotone.model.records import Number, Pair, numeric
from ecotone.results.panels import Plot, Quantity, paths_in
from ecotone.results.paths import Summary, is_number, shown
from ecotone.results.result import Key, Result, table
from ecotone.results.sweeps import setting
from ecotone.results.units import unit_of
from ecotone.results.wording import Wording, listed
from ecotone.studies.common import study_function
from ecotone.studies.nesting import InOptimize, Nesting
from ecotone.trees import Tree

MOST_PARAMETERS = 12
_LONGEST_LABEL = 32


class OptimizeResult(Result, kind="optimize"):
    """best: the value of each parameter at the optimum. objective: that of the `expression` there.
    on_bound: the parameters whose best value is an end of their range.
    other_optima: the local optima that are no better, best first, each with its `best`, `objective` and `on_bound`.
    at_best: the inner study's results at the optimum.
    scan: the `parameters` and the `objective` at the points that were tried first.
    """

    figure_title = "The search for an optimum"
    best = Key[Mapping[str, float]]("best {}", ("parameter",))
    objective = Key[float]("objective")
    on_bound = Key[Sequence[str]](dimensions=None)
    other_optima = Key[Sequence[Tree]](dimensions=None, bulky=True, compared=False)
    at_best = Key[Mapping[str, Any]](dimensions=None, bulky=True, compared=False)
    expression = Key[str](dimensions=None)
    scan = table(swept=False)

    measures: ClassVar = {"best": "name", "other_optima.best": "name", "scan.parameters": "name"}

    @classmethod
    def lines(cls, summary: Summary, headlines: Mapping[str, str]) -> list[str]:
        lines = list(headlines.values())
        if summary.get("on_bound"):
            lines.append(f"at an end of its range: {', '.join(summary['on_bound'])}")
        for other in summary.get("other_optima") or ():
            where = setting(list(other["best"]), list(other["best"].values()))
            lines.append(f"another local optimum: {shown(other['objective'])} at {where}")
        return lines

    @classmethod
    def conclusions(cls, summary: Summary) -> dict[str, str]:
        ends = " and ".join(summary["on_bound"])
        return {"optimum": f"an optimum {f'at an end of the range of {ends}' if ends else 'within the ranges'}"}

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        """The objective's surface over two parameters, and otherwise its values against each."""
        summary = plot.summary
        names, label, title = list(summary.get("best") or ()), summary.get("expression", ""), None
        if len(label) > _LONGEST_LABEL:
            label, title = "objective", f"objective = {label}"

        def marks(x: str, y: str) -> list[Curve]:
            looks: list[tuple[str, str, Any]] = [
                ("", f"optimum: {setting(names, list(summary['best'].values()), 3)}", "red")
            ]
            looks += [("other_optima.", "local optimum", "black")] * bool(plot.summary["other_optima"])
            return [Curve(study="", x=at + x, y=at + y, style="points", colour=c, label=name) for at, name, c in looks]

        if len(names) == 2:
            x, y = names
            across, up = (f"scan.parameters.{name}" for name in names)
            surface = ColourMap(
                study="", x=across, y=up, value="scan.objective", label=label, limits=_better_part(summary), smooth=True
            )
            return "results", [
                Panel(map=surface, curves=tuple(marks(f"best.{x}", f"best.{y}")), x_label=x, y_label=y, title=title)
            ]
        style = "line-points" if len(names) == 1 else "points"
        panels = []
        for name in names:
            scan = plot.curves(f"scan.parameters.{name}", {"": "scan.objective"}, style=style)
            panels.append(
                Panel(curves=(*scan, *marks(f"best.{name}", "objective")), x_label=name, y_label=label, title=title)
            )
        return "results", panels

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        best = (Quantity(f"best {name}", {"": path}) for name, path in paths_in(point, "best").items())
        return [Quantity(point.get("expression", "objective"), {"": "objective"}), *best]


def _better_part(summary: Summary) -> tuple[float, float] | None:
    """The range of the best three quarters of the scan, which the worst points would squeeze into one colour."""
    best = summary["objective"]
    values = sorted(filter(is_number, summary["scan"]["objective"]), key=lambda value: abs(value - best))
    low, high = sorted((best, values[3 * len(values) // 4] if values else best))
    return (low, high) if low < high else None


@dataclass(frozen=True, kw_only=True)
class Optimize(Nesting[OptimizeResult]):
    """The best values of some parameters, from a scan of their ranges and a local search from each peak of it.

    maximize, minimize: one of them, an expression over the results of `of` and the parameters.
    over: by parameter, its lowest and highest value.
    """

    kind = "optimize"
    of: InOptimize
    maximize: str | None = None
    minimize: str | None = None
    over: Mapping[str, Pair[Number]]

    def settled_species(self, model: Model) -> int:
        return self.of.settled_species(model)

    def conclude(self, model: Model, say: Wording) -> str:
        where = listed(f"{name} = {say(f'best.{name}')}" for name in say["best"])
        unit = unit_of(say.summary, f"at_best.{say['expression']}")
        most = "greatest" if self.maximize else "least"
        text = f"The {most} {say['expression']} is {say('objective', unit=unit)}, at {where}."
        if say["on_bound"]:
            text += f" That is an end of the range of {listed(say['on_bound'])}, so a wider range may do better."
        if None in say["scan.objective"]:
            text += " It has no value in a part of the range."
        return text + " There are other local optima." * bool(say["other_optima"])

    def mistakes(self) -> Iterator[Mistake]:
        yield from super().mistakes()
        if len(self.asked) != 1:
            yield Mistake((), 'needs exactly one of maximize and minimize, as in maximize = "growth_rate".')
        if not 1 <= len(self.over) <= MOST_PARAMETERS:
            yield Mistake(
                ("over",),
                f"has {len(self.over)} parameters, but needs 1 to {MOST_PARAMETERS}, as in {{ width = [0.1, 2] }}.",
            )
        for name, ends in self.over.items():
            if isinstance(ends, tuple) and numeric(*ends) and float(ends[0]) >= float(ends[1]):
                yield Mistake(("over", name), f"is {list(ends)}; write it as [low, high], or fix it with `set`.")

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        for name in self.over:
            yield from parameter_mistakes(model, ("over", name), name)
            if name in self.sweep:
                yield Mistake(("sweep", name), "is a parameter that the study itself varies; sweep another.")
        yield from self.inner_mistakes(model, self.over, self.asked)

    def mistakes_in_numbers(self, model: Model) -> Iterator[Mistake]:
        """An end of a range is a mistake only if no value of the others is seen to make it sound."""
        known = {name: ends for name, ends in self.over.items() if not any(parameter_mistakes(model, (), name))}
        others = [{}, *({name: ends[side] for name, ends in known.items()} for side in (0, 1))]
        for name, ends in () if self.sweep else known.items():
            for value in ends:
                if all(found := [_refusal(model, {**rest, name: value}) for rest in others]):
                    yield Mistake(("over", name), f"reaches {value:g}, where {found[0]}")


def _refusal(model: Model, values: Mapping[str, Number]) -> Mistake | None:
    try:
        model.with_parameters(values)
    except InputError as error:
        return error.mistakes[0]
    return None


optimize = study_function(Optimize)
