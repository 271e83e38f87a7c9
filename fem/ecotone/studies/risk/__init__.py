"""The chance of extinction by each time, with whole individuals, random years or both."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from ecotone.errors import Mistake
from ecotone.model.checks import unknown_name
from ecotone.model.expressions.parsing import canonical
from ecotone.model.model import Model
from ecotone.model.questions.composite import Composite
from ecotone.model.questions.figures import Curve, Panel
from ecotone.model.questions.study import count_mistakes
from ecotone.model.questions.usage import parameters_in
from ecotone.model.records import EMPTY, Count, NonNegative, Positive, expressions_in
from ecotone.model.species.keys import Release, Species
from ecotone.model.species.vital_rates import Varying, births_mistakes, texts_in
from ecotone.results.panels import Plot, Quantity, paths_in
from ecotone.results.paths import Row, Summary, entry, rows_of, series, shown
from ecotone.results.result import FieldKey, Key, Result
from ecotone.results.units import individuals, unit_of
from ecotone.results.wording import Wording
from ecotone.studies.common import study_function, times_mistakes

QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
_MOST_REPLICATES = 10_000_000


class RiskResult(Result, kind="risk"):
    """Each has a value for each of the `times`, whose error is two standard errors and what the cells add.

    extinct: by species, the chance that nobody of any of its stages is left, or that it has been under its floor.
    total: the mean over the replicates. quantiles: of the total, by species and as `q05` to `q95`.
    replicates: how many were followed.
    """

    figure_title = "The risk of extinction"
    field_keys: ClassVar = {"presence": FieldKey(scale="chance")}
    times = Key[Sequence[float]](dimensions=None, bulky=True, compared=False)
    extinct = Key[Mapping[str, Sequence[float]]]("risk", ("species",))
    total = Key[Mapping[str, Sequence[float]]]("mean total", ("species",))
    quantiles = Key[Mapping[str, Mapping[str, Sequence[float]]]](dimensions=("species", "quantile"))
    replicates = Key[int](dimensions=None, compared=False)

    over_time = True
    words: ClassVar = {"times": "time"}
    measures: ClassVar = {"times": "time", "total": "density*extent", "quantiles": "density*extent"}

    @classmethod
    def label(cls, path: str, summary: Summary) -> str:
        key, _, rest = path.removesuffix(".last").partition(".")
        end = shown(entry(summary, "times.last"))
        return {"extinct": f"risk to {rest} by time {end}", "total": f"mean total of {rest} at time {end}"}.get(
            key, path
        )

    @classmethod
    def tables(cls, summary: Summary) -> Iterator[tuple[str, list[Row]]]:
        columns = series(summary, ("extinct", "total", "quantiles"))
        yield (
            "series",
            rows_of({"time": summary["times"]} | columns | series(summary["error"], ("extinct", "total"), "error.")),
        )

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        summary = plot.sweep.first if "sweep" in plot.summary else plot.summary
        risk = plot.lines("times", paths_in(summary, "extinct"), y_label="chance of extinction")
        if "sweep" in plot.summary:
            return "series", [risk, plot.lines("times", paths_in(summary, "total"), y_label="mean total")]
        return "series", [risk, *(_fan(name) for name in summary["total"])]

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        risks, totals = (paths_in(point, key, ".last") for key in ("extinct", "total"))
        return [Quantity("chance of extinction by the end", risks), Quantity("mean total at the end", totals)]


def _fan(name: str) -> Panel:
    over_time = partial(Curve, study="", x="times", colour="blue")
    at = f"quantiles.{name}"
    curves = (
        over_time(y=f"{at}.q05", shade_to=f"{at}.q95", label="nine runs in ten"),
        over_time(y=f"{at}.q25", shade_to=f"{at}.q75", label="half of the runs"),
        over_time(y=f"{at}.q50", label="median"),
        over_time(y=f"total.{name}", label="mean", style="dashed", colour="black"),
    )
    return Panel(curves=curves, y_label=f"total of {name}")


def _drawn_at_the_start(model: Model) -> Iterator[Mistake]:
    """All replicates share their initial densities and their releases."""
    for name, species in ((name, each) for name, each in model.species.items() if isinstance(each, Species)):
        releases = (text for each in species.release for text in (*each.texts, *expressions_in(Release, each)))
        for key, texts in (("initial", texts_in(species.initial)), ("release", releases)):
            used = parameters_in(model, texts)
            for drawn in [each for each in model.random if canonical(each) in used][:1]:
                yield Mistake(
                    (),
                    f"starts all replicates alike, but species.{name}.{key} uses the random parameter {drawn}. "
                    "Write a number there, and leave the chance to an event's pulse.",
                )


def _spread(say: Wording, name: str) -> str:
    """To two digits. A quantile's error would not do: where totals come in steps, it may be a whole step."""
    times, unit = individuals(say.summary, name) or (1.0, unit_of(say.summary, f"total.{name}"))
    totals = (float(f"{times * say[f'quantiles.{name}.{key}.last']:.2g}") for key in ("q05", "q50", "q95"))
    low, median, high = (f"{each:,.0f}" if 1e3 <= each < 1e9 else f"{each:g}" for each in totals)
    middle = say.amount(median, unit)
    if low == high:
        return f"{middle} in at least nine runs of ten"
    return f"{middle} at the median, and from {low} to {high} in nine runs of ten"


@dataclass(frozen=True, kw_only=True)
class Risk(Composite[RiskResult]):
    """Follow many replicates from the initial densities.

    times: when to report. floor: by species, a total under which it counts as lost, at any draw or any of the times.
    births: by species, the part of its reaction that is new individuals. With it, whole individuals are followed.
    neighbourhood: the length within which they count each other's density, in their own habitat.
    replicates: how many; by default enough to know each chance to 0.01. seed: the same one gives the same numbers.
    """

    kind = "risk"
    takes_chance = True
    times: Sequence[NonNegative]
    floor: Mapping[str, Positive] = EMPTY
    births: Mapping[str, Varying] = EMPTY
    neighbourhood: Positive | None = None
    replicates: Count | None = None
    seed: int = 0

    def output_times(self) -> list[float]:
        return [float(time) for time in self.times]

    def expressions(self) -> Iterator[str]:
        return texts_in(self.births)

    def conclude(self, model: Model, say: Wording) -> str:
        sentences, end = [], say.given(say["times"][-1], "times")
        for name, chances in say["extinct"].items():
            spread = _spread(say, name)
            if not (self.births or name in self.floor):
                sentences.append(f"At time {end} the {name} total is {spread}.")
                continue
            what = f"falls under {float(self.floor[name]):g}" if name in self.floor else "dies out"
            chance = say(f"extinct.{name}.last", times=100, unit="%", size=chances[-1] < 0.5)
            sentences.append(f"The chance that {name} {what} by time {end} is {chance}. Its total is then {spread}.")
        return " ".join(sentences)

    def mistakes(self) -> Iterator[Mistake]:
        yield from super().mistakes()
        yield from times_mistakes(self.times)
        yield from count_mistakes("replicates", self.replicates, _MOST_REPLICATES)
        if self.replicates == 1:
            yield Mistake(("replicates",), "is 1, which gives no error. Give 2 or more, or leave it out.")
        if isinstance(self.seed, int) and not 0 <= self.seed < 2**63:
            yield Mistake(("seed",), "must be a whole number, zero or more.")
        if self.reduction is not None:
            yield Mistake(("reduction",), "does not apply. Run the `reduced.toml` that a `reduce` study writes.")
        if self.neighbourhood is not None and not self.births:
            yield Mistake(("births",), "is missing, and `neighbourhood` is only for whole individuals.")

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        yield from births_mistakes(model, self.births, None, timed=True)
        for name in self.floor:
            yield from unknown_name(("floor", name), name, model.species, "a species")
        if not (self.births or model.random):
            yield Mistake(
                (),
                "has nothing left to chance. Give `births` for whole individuals, or [random.NAME]. If all are born "
                f"in pulses, write births = {{ {next(iter(model.species), 'u')} = 0 }}.",
            )
        yield from _drawn_at_the_start(model)
        if not any(getattr(each, "initial", 0) is not None or each.release for each in model.species.values()):
            yield Mistake((), 'needs an `initial` density, or "steady", or a `release`, for some species.')
        if model.landscape.open_ends:
            yield Mistake((), "needs totals, and a patch without end has none. Give each patch a length.")


risk = study_function(Risk)
