"""The values of parameters that make field data most likely."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from ecotone.errors import InputError, Mistake, suggest
from ecotone.model.expressions.algebra import as_text, at_zero, derivative, symbols_in
from ecotone.model.expressions.parsing import parse, symbol
from ecotone.model.expressions.scope import DYNAMIC, SPACE
from ecotone.model.landscapes.files import file_mistakes
from ecotone.model.model import Model
from ecotone.model.questions.checks import parameter_mistakes
from ecotone.model.questions.composite import Composite
from ecotone.model.questions.figures import Panel
from ecotone.model.questions.observed import from_data
from ecotone.model.questions.study import Study, count_mistakes
from ecotone.model.records import EMPTY, Count, File, Number, Pair, numeric
from ecotone.model.species.vital_rates import checker_of
from ecotone.results.panels import Plot, Quantity, paths_in
from ecotone.results.paths import Row, Summary, flattened, rounded
from ecotone.results.result import Key, Result, table
from ecotone.results.units import unit_of
from ecotone.results.wording import Wording
from ecotone.sheets.cells import DATA
from ecotone.studies.common import study_function
from ecotone.studies.fit import wording
from ecotone.studies.fit.checking.comparison import compared
from ecotone.studies.fit.hold_out import HoldOut, Wanted
from ecotone.studies.fit.inference.noise import NOISES
from ecotone.studies.fit.observations import COLUMNS, STEADY, Observations, read_observations
from ecotone.studies.fit.panels import panels
from ecotone.studies.fit.tables.times import start_of
from ecotone.trees import Tree

_HAIR = 1e-7  # of a range: how far inside a bound the search stops if the model has no meaning on it


class FitResult(Result, kind="fit"):
    """estimate, standard_error: by unknown; the latter from the observed information, or None.
    interval: by unknown, the ends of its 95% profile-likelihood interval. An end beyond the bounds is None.
    correlation: of the estimates, by two unknowns.
    unidentified: the unknowns that the data cannot separate. on_bound: those whose estimate lies on a bound.
    sigma, dispersion: of the noise, if it has one; by column if several are observed.
    overdispersion: of Poisson counts that vary more than their law allows: how many times as much.
    peaks: how many of the likelihood the search met.
    fitted: each observation beside its prediction. profiles: by unknown, the `fall` in log L at each `value`.
    p_value: of the test for a lack of fit. worst_group: the rows that are furthest off, with their means.
    describes_data: whether that p-value is 0.01 or more, and the counts are not overdispersed.
    held_out: as `fitted`, for the rows of `hold_out`. The keys that begin so are of those rows, at the estimates.
    groups: means and residuals of groups of rows, by time, place and prediction. by_patch: some of those, by name.
    change_standard_error, better: with `versus`, by score; the latter is "this", "other" or "neither".
    region: the confidence region, for `using`.
    """

    figure_title = "The model fitted to the data"
    estimate = Key[Mapping[str, float]]("{}", ("unknown",))
    standard_error = Key[Mapping[str, float | None]](dimensions=("unknown",))
    interval = Key[Mapping[str, Sequence[float | None]]](dimensions=("unknown", "end"))
    correlation = Key[Mapping[str, Mapping[str, float | None]]](dimensions=("unknown", "other"))
    unidentified = Key[Sequence[str]](dimensions=None)
    on_bound = Key[Sequence[str]](dimensions=None)
    log_likelihood = Key[float]("log-likelihood")
    aic = Key[float]("AIC")
    observations = Key[int]("observations")
    held_out_log_likelihood = Key[float]("held-out log-likelihood")
    held_out_observations = Key[int]("held-out observations")
    noise = Key[str](dimensions=None, bulky=True, compared=False)
    sigma = Key[float | Mapping[str, float]]("sigma", ("column",))
    dispersion = Key[float | Mapping[str, float]]("dispersion", ("column",))
    deviance = Key[float]()
    overdispersion = Key[float]()
    peaks = Key[int]()
    describes_data = Key[bool](compared=False)
    p_value = Key[float](compared=False)
    held_out_p_value = Key[float](compared=False)
    worst_group = Key[Tree](dimensions=None, bulky=True, swept=False, compared=False)
    held_out_worst_group = Key[Tree](dimensions=None, bulky=True, swept=False, compared=False)
    change_standard_error = Key[Mapping[str, float | None]](dimensions=("score",), compared=False)
    better = Key[Mapping[str, str]](dimensions=None, compared=False)
    fitted = table(swept=False)
    held_out = table(swept=False)
    groups = table(swept=False)
    by_patch = Key[Tree](dimensions=None, bulky=True, swept=False, compared=False)
    profiles = table(swept=False)
    region = Key[Tree](dimensions=None, bulky=True, swept=False)

    measures: ClassVar = {
        "estimate": "name",
        "standard_error": "name",
        "interval": "name",
        "fields": "density",
        **{
            f"{name}.{axis}": measure
            for name in ("fitted", "held_out", "groups")
            for axis, measure in (("time", "time"), ("x", "length"), ("y", "length"))
        },
    }
    words: ClassVar = {
        "p_value": "p-value of the fit",
        "held_out_p_value": "p-value of the held-out rows",
        **{f"change.{key}": f"change in {score}" for key, score in wording.SCORES.items()},
        **{f"better.{key}": f"better model by {score}" for key, score in wording.SCORES.items()},
    }

    def change_since(self, other: Result) -> tuple[Tree, Tree]:
        return compared(self.summary(), other.summary())

    @classmethod
    def change_in_words(cls, summary: Summary) -> list[str]:
        return wording.comparison(summary)

    @classmethod
    def worded(cls, summary: Summary) -> dict[str, str | None]:
        names, changes = summary.get("estimate", ()), wording.change_words(summary)
        found: dict[str, str | None] = {
            f"estimate.{name}": wording.estimate_words(summary, name, with_unit=False) for name in names
        }
        correlations = flattened(summary.get("correlation") or {}, "correlation")
        found |= {path: rounded(each, 0.001, 3) for path, each in correlations if each is not None}
        # Each correlation once, and none of an unknown with itself.
        found |= {f"correlation.{a}.{b}": None for number, a in enumerate(names) for b in [*names][: number + 1]}
        found |= {f"change.{key}": words for key, words in changes.items()}
        return found | dict.fromkeys(("standard_error", "interval", "change_standard_error"))

    @classmethod
    def label(cls, path: str, summary: Summary) -> str:
        return (
            path.replace(".", " of ", 1) if path.startswith(("sigma.", "dispersion.")) else super().label(path, summary)
        )

    @classmethod
    def lines(cls, summary: Summary, headlines: Mapping[str, str]) -> list[str]:
        lines = [f"{name}: {wording.estimate_words(summary, name)}" for name in summary["estimate"]]
        return lines + [line for path, line in headlines.items() if not path.startswith("estimate.")]

    @classmethod
    def tables(cls, summary: Summary) -> Iterator[tuple[str, list[Row]]]:
        yield from super().tables(summary)
        yield "estimates", [_row_of(summary, name) for name in summary.get("estimate", ())]

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        return "results", panels(plot.summary)

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        estimates = (Quantity(f"estimate of {name}", {"": path}) for name, path in paths_in(point, "estimate").items())
        return [Quantity("log-likelihood", {"": "log_likelihood"}), *estimates]


def _row_of(summary: Summary, unknown: str) -> Row:
    lower, upper = summary["interval"][unknown]
    return {
        "unknown": unknown,
        "estimate": summary["estimate"][unknown],
        "standard_error": summary["standard_error"][unknown],
        "lower": lower,
        "upper": upper,
        "unit": unit_of(summary, f"estimate.{unknown}"),
    }


@dataclass(frozen=True, kw_only=True)
class Fit(Composite[FitResult]):
    """Maximum-likelihood estimates of parameters from a table of observations, with their intervals.

    data: a CSV, TSV or xlsx file. A row has a `time` and a place: a point, a window or a patch.
    observe: by column, the expression that the model predicts for it. Over a window it is integrated.
    unknowns: by parameter, its bounds. Each starts from its value in the model.
    noise: how observations scatter round their predictions.
    columns: the table's own names for `time`, `x`, `y`, `x0`, `y0`, `x1`, `y1`, `patch` and `reach`.
    where: by column, the value or values that a row must have to be kept.
    hold_out: the rows to leave out of the fit and to check it on: those `from` a time on, or `where` a column says.
    sheet: of a workbook in which several have the columns.
    starts: how many places the search starts from. The others are spread over the bounds.
    effort: a column, such as of trap nights, by which each row's predictions are multiplied.
    start_date: the model's time 0, such as "2023-05-14" or the year 1990, if the table's times are dates.
    crs: the coordinate system of the table's places, such as "EPSG:4326", if it is not the map's own.
    """

    kind = "fit"
    data: File
    observe: Mapping[str, str]
    unknowns: Mapping[str, Pair[Number]]
    noise: Literal["gaussian", "lognormal", "poisson", "negative-binomial", "presence"] = "gaussian"
    columns: Mapping[str, str] = EMPTY
    where: Wanted = EMPTY
    hold_out: HoldOut | None = None
    sheet: str | None = None
    starts: Count = 4
    effort: str | None = None
    start_date: float | str | None = None
    crs: str | int | None = None

    reads_data = True

    def expressions(self) -> Iterator[str]:
        return iter(self.observe.values())

    def bounds(self, model: Model) -> dict[str, tuple[float, float]]:
        """A bound at which the model has no meaning, as a diffusion of 0, is moved just inside. Raises InputError."""

        def usable(name: str, end: float, other: float) -> float:
            for value in (end, end + _HAIR * (other - end)):
                try:
                    model.with_parameters({name: value})
                    return value
                except InputError as error:
                    cause = error.mistakes[0]
            raise InputError.at(("unknowns", name), f"reaches {name} = {end:g}, where {cause}")

        ranges = {name: (float(low), float(high)) for name, (low, high) in self.unknowns.items()}
        return {name: (usable(name, low, high), usable(name, high, low)) for name, (low, high) in ranges.items()}

    def starting(self, model: Model) -> dict[str, int]:
        """For each species that starts from the data, the column that is proportional to it. Raises InputError."""
        found, everyone = {}, set(map(symbol, model.species))
        for name in from_data(model):
            own = symbol(name)
            for number, expression in reversed(list(enumerate(map(parse, self.observe.values())))):
                slope = derivative(expression, own)
                if slope != 0 and not symbols_in(slope) & everyone and at_zero(expression, own) == 0:
                    found[name] = number
            if name not in found or self.noise == "presence":
                raise InputError.at(
                    ("observe",),
                    f'has no column that is proportional to {name}, as "q * {name}" is, so its initial density cannot '
                    "come from the data. Give it an expression.",
                )
        return found

    def per_individual(self, column: int, species: str) -> str:
        """The factor by which that column is proportional to the species."""
        return as_text(derivative(parse(list(self.observe.values())[column]), symbol(species)))

    def observations(self, model: Model, dimension: int) -> Observations:
        """The table, checked against all of the model that needs no mesh. Raises InputError."""
        found = read_observations(self, model, dimension, (starting := self.starting(model)).values())
        timed = bool(((found.time > 0) & (found.time < STEADY)).any())
        for name, species in model.species.items():
            if timed and getattr(species, "initial", 0) is None and not species.release:
                raise InputError(
                    f'needs species.{name}.initial, since the data have times: a density, "steady" or "data". '
                    "Or give it a `release`."
                )
            if name in starting and not ((found.time == 0) & (found.column == starting[name])).any():
                raise InputError.at(DATA, f"{found.file} has no row at time 0, for the initial density of {name}.")
        if model.seasons and (resting := found.row[found.time == STEADY]).size:
            raise InputError.at(
                DATA, f"{found.file}, row {resting[0]}: with seasons there is no steady state. Give each row a time."
            )
        if self.hold_out:
            _require_both_parts(found, len(self.unknowns))
        if (count := int(found.counted.sum())) <= len(self.unknowns):
            raise InputError.at(
                DATA, f"{found.file} has {count} observations, too few for {len(self.unknowns)} unknowns."
            )
        landscape = model.geometry
        if (on_river := landscape.meshed_as == "river") and starting:
            raise InputError.at(DATA, 'cannot give an initial density on a river. Write it out in place of "data".')
        if dimension and not (landscape.from_file or landscape.endless or landscape.open_ends or on_river):
            low, high = landscape.bounds + 1e-9 * np.outer([-1, 1], np.ptp(landscape.bounds, axis=0))
            corners = found.corners(dimension)
            for number in np.flatnonzero(((corners[:, 1] < low) | (corners[:, 0] > high)).any(axis=1))[:1]:
                spans = " to ".join(str(end.tolist()) for end in landscape.bounds)
                where = list(found.places[number])
                raise found.refusal(number, f"{where} is not in the landscape, which spans {spans}.")
        return found

    def conclude(self, model: Model, say: Wording) -> str:
        return wording.conclusion(say.summary, has_events=bool(model.events))

    def mistakes(self) -> Iterator[Mistake]:
        yield from super().mistakes()
        yield from file_mistakes("data", self.data)
        yield from count_mistakes("starts", self.starts)
        for key, example in (("observe", '{ count = "q * u" }'), ("unknowns", "{ D = [0.01, 10] }")):
            if not getattr(self, key):
                yield Mistake((key,), f"is empty; write it as in {example}.")
        for key in set(self.columns) - set(COLUMNS):
            yield Mistake(("columns", key), f"is no column that a fit reads. {suggest(key, COLUMNS)}")
        for name, (low, high) in self.unknowns.items():
            if numeric(low, high) and float(low) >= float(high):
                yield Mistake(
                    ("unknowns", name), f"is [{low:g}, {high:g}]; give the lower bound first, then a higher one."
                )
            if name in self.sweep:
                yield Mistake(("sweep", name), "is an unknown of the fit; sweep another, or take it out of `unknowns`.")
        if isinstance(self.start_date, str):
            try:
                start_of(self.start_date)
            except InputError as error:
                yield from error.mistakes

    def mistakes_against(self, other: Study) -> Iterator[Mistake]:
        if isinstance(other, Fit) and NOISES[self.noise].step != NOISES[other.noise].step:
            yield Mistake(
                ("versus",),
                f'{self.versus!r} has noise = "{other.noise}" and this has "{self.noise}". A probability cannot be '
                "compared with a density: take both for whole numbers, or neither.",
            )

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        checker = checker_of(model)
        for column, text in self.observe.items():
            yield from checker.by_habitat(("observe", column), text, Number, SPACE | DYNAMIC - {"kernel"})
        for name in self.unknowns:
            yield from parameter_mistakes(model, ("unknowns", name), name)
        if self.reduction and (starting := next(iter(from_data(model)), None)):
            yield Mistake(
                ("reduction",), f"cannot start {starting} from the data. Give its `initial` as an expression."
            )
        if self.crs is not None and not model.landscape.from_file:
            yield Mistake(("crs",), "is for a landscape from a GIS file, and this is none. Remove it.")

    def mistakes_in_numbers(self, model: Model) -> Iterator[Mistake]:
        if any(self.mistakes()) or any(self.mistakes_in(model)):
            return
        for name, (low, high) in self.unknowns.items():
            try:
                if not float(low) <= (start := model.scope.number(name)) <= float(high):
                    raise InputError(f"is [{low:g}, {high:g}], but {name} starts at {start:g}. Change one of them.")
            except InputError as error:
                yield from error.located(("unknowns", name))
        try:
            self.bounds(model)
            if self.crs is not None:
                from ecotone.meshing.maps.foreign_places import system_named

                system_named(self.crs)
            if model.landscape.dimension is not None:
                self.observations(model, model.landscape.dimension)
        except InputError as error:
            yield from error.mistakes


def _require_both_parts(found: Observations, unknowns: int) -> None:
    place, count = ("hold_out",), int(found.counted.sum())
    if not found.held.any():
        raise InputError.at(place, f"names no observation of {found.file} after time 0. Check its `from` and `where`.")
    if count <= unknowns:
        raise InputError.at(place, f"leaves {count} observations, too few for {unknowns} unknowns. Hold out fewer.")
    for column in np.setdiff1d(found.column[found.held], found.column[found.counted])[:1]:
        raise InputError.at(place, f"leaves no observation of {found.columns[column]} to fit. Hold out fewer.")


fit = study_function(Fit)
