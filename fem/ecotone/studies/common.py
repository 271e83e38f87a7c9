"""What the declarations of several studies share."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, ClassVar, Concatenate

from ecotone.errors import REFUSED, InputError, Mistake, Place, about
from ecotone.model.landscapes.regions import Polygons, region_mistakes
from ecotone.model.model import Model
from ecotone.model.questions.checks import direction_mistakes, parameter_mistakes, probe_mistakes
from ecotone.model.questions.study import Study
from ecotone.model.questions.usage import unused_parameters
from ecotone.model.questions.using import versus_mistakes
from ecotone.model.records import Number, Pair, Reader, numeric
from ecotone.results.paths import Summary, error_of, shown
from ecotone.results.result import Key, Result, result_keys, result_type
from ecotone.results.units import unit_of, with_unit
from ecotone.results.wording import Wording, listed

_MOST_HABITATS_PRINTED = 6


def study_function[**Options, R: Result](
    study: Callable[Options, Study[R]],
) -> Callable[Concatenate[Model, Options], R]:
    """The Python function of a study. Its keywords are the study's keys, and `comm`."""
    declared: Any = study

    @about(declared.kind)
    def ask(model: Model, *, comm: Any = None, **options: Any) -> Result:
        fit = _fit_of(model, options["using"], comm) if options.get("using") is not None else None
        options |= {"using": "fit"} if fit else {}
        baseline = _baseline(model, options["versus"], comm) if options.get("versus") is not None else None
        options |= {"versus": "the other study"} if baseline and not isinstance(options["versus"], str) else {}
        reader = Reader()
        asked = reader.read(declared, {"kind": declared.kind, **options}, ())
        reader.finish()
        if taken := [name for name in asked.derived if name in result_keys(asked.kind)]:
            raise InputError.at(("derived", taken[0]), "is taken by a result; choose another name.")
        if baseline and (mistakes := list(versus_mistakes(asked, {asked.versus: baseline.study}))):
            raise InputError(mistakes)
        result = _run_as_job(model, asked, comm, fit, baseline)
        # A scenario's other studies and its figures may be what a parameter is for.
        others = (each for key in ("studies", "figures") for each in getattr(model, key, {}).values())
        unused = unused_parameters(model, [asked, *others], fit["estimate"] if fit else ())
        return replace(result, warnings=(*unused, *result.warnings))

    shared, keys = inspect.signature(Study).parameters, inspect.signature(study).parameters.values()
    keywords = [inspect.signature(ask).parameters["model"], *sorted(keys, key=lambda key: key.name in shared)]
    vars(ask)["__signature__"] = inspect.Signature(keywords, return_annotation=result_type(declared.kind))
    ask.__doc__ = "\n\n".join(inspect.cleandoc(each.__doc__) for each in declared.__mro__ if issubclass(each, Study))
    ask.__name__ = ask.__qualname__ = declared.kind
    ask.__module__ = declared.__module__
    return ask  # type: ignore[return-value]


def _run_as_job(model: Model, study: Study, comm: Any, fit: Summary | None, baseline: Any = None) -> Result:
    from mpi4py import MPI

    from ecotone.analysis.run import run_study
    from ecotone.hosts import join

    join(comm or MPI.COMM_WORLD, model, study)
    return run_study(model, study, comm, fit=fit, baseline=baseline)


def _baseline(model: Model, versus: Any, comm: Any) -> Any:
    """From a result, or from the name of a scenario's study."""
    from ecotone.analysis.run import Baseline

    if isinstance(versus, str) and versus in getattr(model, "studies", ()):
        named = model.study(versus)  # type: ignore[attr-defined]
        return Baseline(model, named, _fit_of(model, named.using, comm) if named.using else None)
    if not isinstance(versus, Result) or versus.asked is None:
        raise InputError.at(("versus",), "must be the result of a study in this session, or the name of a scenario's.")
    return versus.asked._replace(result=versus)


def _fit_of(model: Model, using: Any, comm: Any) -> Summary:
    """From a fit's result, or from its name in a scenario, which runs it."""
    if isinstance(using, str) and using in getattr(model, "studies", ()):
        scenario: Any = model
        named = scenario.study(using)
        using = _run_as_job(model, named, comm, _fit_of(model, named.using, comm) if named.using else None)
    summary = using.summary() if isinstance(using, Result) else using
    if not isinstance(summary, Mapping) or "region" not in summary:
        raise InputError.at(
            ("using",), "must be the result of `fit`, without a sweep, or the name of a scenario's fit."
        )
    return summary


@dataclass(frozen=True, kw_only=True)
class RareInvader[R: Result](Study[R]):
    """invader: the species that is rare; by default the only one that is no resident.
    residents: the species that it meets, in the state that they reach: steady, cycling or irregular.
    direction: of its spread on a periodic landscape, in degrees from the x axis.
    """

    invader: str | None = None
    residents: Sequence[str] = ()
    direction: Number = 0.0

    species_keys: ClassVar[tuple[str, ...]] = ("invader", "residents")

    def invader_in(self, model: Model) -> str:
        return self.invader or first_besides(model, self.residents)

    def settled_species(self, model: Model) -> int:
        return len(self.residents)

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        yield from rivals_mistakes(model, "invader", (self.invader,) if self.invader else None, 1, self.residents)

    def mistakes_in_numbers(self, model: Model) -> Iterator[Mistake]:
        yield from direction_mistakes(float(self.direction), model.landscape.dimension)


def among(residents: Sequence[str]) -> str:
    return f" among {listed(residents)}" if residents else ""


def at_rate(model: Model, say: Wording, path: str) -> str:
    """The size of a growth rate, and what it is the mean of."""
    spans = {"cycle": " on average over the residents' cycle", "irregular": " on average in the long run"}
    state = say["resident_state"]
    span = " on average over the seasons" if model.seasons and state != "irregular" else spans.get(state, "")
    span = " on average over the random years" if model.random else span
    return f"at a rate of {say(path, size=True)}{span}"


def when_rare(model: Model, say: Wording, name: str, residents: Sequence[str]) -> str:
    """The sentence on a growth rate."""
    who, where, rate = f"{name} population", among(residents), at_rate(model, say, "growth_rate")
    if doubt := say.doubt("growth_rate"):
        return f"It cannot be told whether the {who} grows when rare{where}: its growth rate {doubt}."
    if say["growth_rate"] > 0:
        return f"The {who} {'invades' if residents else 'persists'}: when rare{where} it grows {rate}."
    if say["grows_best_when_rare"]:
        return f"The {who} cannot establish: when rare{where} it declines {rate}."
    return (
        f"The {who} cannot establish from a few individuals: when rare{where} it declines {rate}. "
        f"A large population may still persist, which `{'cycle' if model.seasons else 'steady'}` finds."
    )


def totals_of(say: Wording) -> str:
    """Such as "a total of 12 for u, and without v"; empty if nobody is left."""
    totals = say["total"]
    living = [name for name, total in totals.items() if total > 0 and not say.is_zero(f"total.{name}")]
    each = listed(say.total(f"total.{name}", name) + f" for {name}" * (len(totals) > 1) for name in living)
    gone = listed(name for name in totals if name not in living)
    return f"a total of {each}" + f", and without {gone}" * bool(gone) if living else ""


def first_besides(model: Model, residents: Sequence[str]) -> str:
    """The species that a study is about if it names none. `rivals_mistakes` checks that there is only one."""
    return next(name for name in model.species if name not in residents)


def rivals_mistakes(
    model: Model, key: str, named: Sequence[str] | None, count: int, residents: Sequence[str] = ()
) -> Iterator[Mistake]:
    """Of the `count` species that a study is about, which need no naming if they are the only ones but residents."""
    for name in set(residents) & set(named or ()):
        yield Mistake(("residents",), f"lists {name!r}, which is also the one that invades; take it out.")
    free = [name for name in model.species if name not in residents]
    if named is None and len(free) != count and REFUSED not in residents:
        why = f", and there are {len(free)} species besides the residents, not {count}" * (count > 1)
        yield Mistake((key,), f"is missing{why}. Choose from: {', '.join(free)}.")


def is_region(where: object, model: Model) -> bool:
    """Text is a region's name, unless it is a number or an expression over the parameters."""
    if not isinstance(where, str):
        return isinstance(where, Polygons)
    try:
        model.scope.number(where)
    except InputError:
        return True
    return model.landscape.dimension not in (1, None)


def place_mistakes(place: Place, where: Any, model: Model) -> Iterator[Mistake]:
    """Of a point or a region."""
    landscape = model.landscape
    if is_region(where, model):
        yield from region_mistakes(place, where, landscape)
    elif landscape.well_mixed:
        yield Mistake(place, "has no meaning on a network. Name a patch or a habitat.")
    elif isinstance(where, float) and not math.isfinite(where):
        yield Mistake(place, f"is {where}, but must be a finite number.")
    elif landscape.dimension:
        count = len(where) if isinstance(where, tuple) else 1
        yield from probe_mistakes(place, count, landscape.dimension, landscape.meshed_as == "river")


def times_mistakes(times: Sequence[Any]) -> Iterator[Mistake]:
    if numeric(*times) and (not times or any(later <= earlier for earlier, later in pairwise(times))):
        yield Mistake(("times",), "must list at least one time, in increasing order.")


def new_habitat_mistakes(model: Model, key: str, habitat: str) -> Iterator[Mistake]:
    for mistake in model.changed(planned=(*model.planned, habitat)).mistakes():
        yield Mistake((key,), f"is {habitat!r}, but then {mistake}")


@dataclass(frozen=True, kw_only=True)
class AlongParameter[R: Result](Study[R]):
    """parameter: the one to vary, such as `m` or `r.poor`.
    between: its first and its last value.
    """

    parameter: str
    between: Pair[Number]

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        yield from super().mistakes_in(model)
        yield from self.parameter_mistakes(model)

    def parameter_mistakes(self, model: Model) -> Iterator[Mistake]:
        yield from parameter_mistakes(model, ("parameter",), self.parameter)
        if self.parameter in self.sweep:
            yield Mistake(("sweep", self.parameter), "is the parameter that the study itself varies; sweep another.")

    def mistakes_in_numbers(self, model: Model) -> Iterator[Mistake]:
        yield from super().mistakes_in_numbers(model)
        if any(parameter_mistakes(model, (), self.parameter)):
            return
        if self.between[0] == self.between[1]:
            yield Mistake(("between",), f"starts and ends at {self.between[0]:g}; give a range.")
        for value in () if self.sweep else self.between:
            try:
                model.with_parameters({self.parameter: value})
            except InputError as error:
                yield Mistake(("between",), f"reaches {self.parameter} = {value:g}, where {error.mistakes[0]}")


class Amounts[T](Result):
    """total: by species, over the landscape or one period of it.
    mean: the density by species and habitat.
    patches: on a network, the density by species and patch.
    """

    total = Key[Mapping[str, T]]("total of {}", ("species",))
    mean = Key[Mapping[str, Mapping[str, T]]](dimensions=("species", "habitat"))
    patches = Key[Mapping[str, Mapping[str, T]]](dimensions=("species", "patch"))

    measures: ClassVar = {
        "total": "density*extent",
        "mean": "density",
        "patches": "density",
        "fields.density": "density",
    }

    @classmethod
    def lines(cls, summary: Summary, headlines: Mapping[str, str]) -> list[str]:
        say, last = Wording(summary), ".last" * cls.over_time
        lines = list(headlines.values())
        for species, habitats in (summary.get("mean") or {}).items():
            if 1 < len(habitats) <= _MOST_HABITATS_PRINTED:
                paths = {name: f"mean.{species}.{name}{last}" for name in habitats}
                means = (f"{name} {shown(say[path], error_of(summary, path))}" for name, path in paths.items())
                label = with_unit(f"mean density of {species}", unit_of(summary, f"mean.{species}"))
                lines.append(f"{label}: {', '.join(means)}")
        return lines

    @classmethod
    def conclusions(cls, summary: Summary) -> dict[str, str]:
        series = {name: total if cls.over_time else [total] for name, total in summary["total"].items()}
        living = [name for name, totals in series.items() if totals[-1] > 1e-3 * max(totals)]
        return {"survivors": f"{listed(living) or 'no species'} left at the end"}


class Invaded(Result):
    """resident_state: what the residents do: "steady", "cycle" or "irregular".
    stages: the species that are rare together with the invader, if it has a life cycle.
    detached: a speck of land that is left out though the species does better there: its `share` of the land, its
    `area`, its `x` and `y`, and the `growth_rate` there.
    """

    resident_state = Key[str](compared=False)
    stages = Key[Sequence[str]](dimensions=None)
    detached = Key[Mapping[str, float]](dimensions=None, compared=False)

    measures: ClassVar = {
        "detached.growth_rate": "/time",
        "detached.area": "extent",
        "detached.x": "length",
        "detached.y": "length",
    }


class Growth(Invaded):
    """growth_rate: of the invader when it is rare, per unit of time.
    grows_best_when_rare: whether nothing can help it once it is common, as mates or its effect on residents may.
    """

    growth_rate = Key[float]("growth rate")
    grows_best_when_rare = Key[bool](dimensions=None, compared=False)

    measures: ClassVar = {"growth_rate": "/time"}

    @classmethod
    def conclusions(cls, summary: Summary) -> dict[str, str]:
        return {"growth": f"an invader that {'grows' if summary['growth_rate'] > 0 else 'declines'}"}


@dataclass(frozen=True, kw_only=True)
class OneIndividual[R: Result](Study[R]):
    """species: the one whose movement it is; by default the only one. Its reaction plays no part."""

    species: str | None = None

    species_keys: ClassVar[tuple[str, ...]] = ("species",)
    no_kernels = "it follows an individual that walks, and would miss its jumps. Use a scenario without them"

    def mover_in(self, model: Model) -> str:
        return self.species or next(iter(model.species))

    def mistakes(self) -> Iterator[Mistake]:
        yield from super().mistakes()
        if self.reduction is not None:
            yield Mistake(("reduction",), "does not apply: a reduced model has no places to go between. Remove it.")

    def absent(self, model: Model) -> tuple[str, ...]:
        return ()

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        yield from rivals_mistakes(model, "species", (self.species,) if self.species else None, 1)

    def mistakes_in_numbers(self, model: Model) -> Iterator[Mistake]:
        movement = model.movement.get(self.mover_in(model))
        if movement and movement.diffuses and movement.responds(model.landscape.habitat_names or ("default",)):
            yield Mistake(
                (),
                f"follows one individual, but the movement of {movement.name} depends on densities, so that has no "
                "single answer. Write it with parameters in their place, or follow a release with `simulate`.",
            )
