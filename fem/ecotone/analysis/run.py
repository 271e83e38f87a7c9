"""Runs any study: parameters set, swept, reduced, compared, refined."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

from mpi4py import MPI

from ecotone.accuracy.estimate import mapped
from ecotone.accuracy.level import Level, units_on
from ecotone.accuracy.monitor import Monitor, WithinSweep
from ecotone.accuracy.refinement import refined
from ecotone.analysis.changes import versus, with_misfit
from ecotone.analysis.comparison import compared
from ecotone.analysis.conclusions import conclusion
from ecotone.analysis.confidence import with_intervals
from ecotone.analysis.derived import Poles, with_derived
from ecotone.analysis.sweeps import sweep
from ecotone.discretize.discretiser import Discretiser
from ecotone.errors import InputError
from ecotone.meshing.survey import Burnt
from ecotone.model.model import Model
from ecotone.model.questions.checks import study_mistakes
from ecotone.model.questions.observed import with_initial
from ecotone.model.questions.study import Study
from ecotone.model.questions.using import initial_mistakes
from ecotone.model.records import EMPTY
from ecotone.parallel import Comm
from ecotone.results.head_counts import counted, head_factors
from ecotone.results.paths import Summary
from ecotone.results.result import Result, result_keys, result_type
from ecotone.trees import Tree


class Baseline(NamedTuple):
    """The study that another is `versus`. result: its own, if that is at hand. fit: the one that it is `using`."""

    model: Model
    study: Study
    fit: Summary | None = None
    result: Result | None = None


def run_study(
    model: Model,
    study: Study,
    comm: Comm | None = None,
    monitor: Monitor | None = None,
    discretiser: Discretiser | None = None,
    fit: Summary | None = None,
    baseline: Baseline | None = None,
) -> Result:
    """Collective on `comm`, which is all ranks by default. Every rank gets the same numbers.

    fit: the summary of the one that the study is `using`.
    """
    comm, monitor, discretiser = comm or MPI.COMM_WORLD, monitor or Monitor(), discretiser or Discretiser()
    origin = Baseline(model, study, fit)
    if study.using is not None and fit is None:
        raise InputError.at(("using",), "cannot be used within another study. Move it to the outer one.")
    if any(species.terms for species in model.species.values()):
        model = model.with_terms_split(discretiser.survey(comm, model).dimension)
    if fit is not None:
        model = model.with_parameters(fit["estimate"])
    if mistakes := [*study_mistakes(model, study, result_keys(study.kind)), *initial_mistakes(model, study)]:
        raise InputError(mistakes)
    if not study.reads_data:
        model = with_initial(model, fit["region"]["initial"] if fit else EMPTY)
    since = None if study.follows_events or not model.events else model.eras[-1].start
    model, study = study.world(model).with_parameters(study.set), study.changed(landscape=None)
    result = _Runner(comm, monitor, discretiser, fit, _Before(baseline) if baseline else None).swept(model, study)
    result = replace(result, units=units_on(comm, model, discretiser), asked=origin)
    asked = study if study.sweep else _with_numbers(study, model)
    return replace(result, conclusion=conclusion(model, asked, result.summary(), since))


class _Before:
    """A baseline's results, each found once."""

    def __init__(self, baseline: Baseline) -> None:
        self.baseline = baseline
        self._known: dict[object, Result] = {(1, ()): baseline.result} if baseline.result else {}

    @property
    def world(self) -> Model:
        model, study, fit, _ = self.baseline
        return study.world(model.with_parameters(fit["estimate"]) if fit else model).with_parameters(study.set)

    def at(self, runner: "_Runner", fitted: Tree, gain: float) -> Result:
        """With other values of the unknowns of a fit that it is `using`, and at a tolerance so many times smaller."""
        model, study, fit, _ = self.baseline
        key = gain, tuple(fitted.items()) if fit else ()
        is_at_hand = key in self._known and all(
            each.comm.size in (1, runner.comm.size) for each in self._known[key].fields.values()
        )
        if not is_at_hand:
            if fit:
                model = model.with_parameters({**fit["estimate"], **fitted})
                model = model if study.reads_data else with_initial(model, fit["region"]["initial"])
            alone = _sharper(study, model, gain).changed(using=None, versus=None, derived=EMPTY)
            self._known = {key: run_study(model, alone, runner.comm, WithinSweep(runner.monitor), runner.discretiser)}
        return self._known[key]


def _sharper(study: Study, model: Model, gain: float) -> Study:
    tolerance = model.scope.number(study.numerics.tolerance) / gain
    return study if gain == 1 else study.changed(numerics=study.numerics.changed(tolerance=tolerance))


def _with_numbers(study: Study, model: Model, **kept: Any) -> Study:
    return study.changed(set=EMPTY, **kept).evaluated(model.scope.number)


@dataclass(frozen=True)
class _Runner:
    """Each of its steps runs the next one, once or many times."""

    comm: Comm
    monitor: Monitor
    discretiser: Discretiser
    fit: Summary | None
    before: _Before | None

    @property
    def among_others(self) -> Self:
        """For one of several runs, which a checkpoint would not tell apart."""
        return replace(self, monitor=WithinSweep(self.monitor))

    def swept(self, model: Model, study: Study) -> Result:
        if not study.sweep:
            return self.with_intervals(model, study)
        # Ranks visit different points, so their kept meshes would differ afterwards, and belong to teams that are gone.
        own = replace(self.among_others, discretiser=Discretiser())
        return sweep(
            self.comm,
            _with_numbers(study, model),
            self.monitor,
            head_factors(units_on(self.comm, model, self.discretiser), model.species),
            lambda team, point: replace(own, comm=team).with_intervals(model.with_parameters(point), study),
        )

    def with_intervals(self, model: Model, study: Study) -> Result:
        """Those of the fit that it is `using`. An unknown that the study itself sets or sweeps keeps that value."""
        if self.fit is None or study.reads_data:
            return self.with_change(model, study, {})
        within, chosen = self.among_others, {*study.set, *study.sweep}
        poles = Poles(study.derived)

        def run(values: dict[str, float]) -> Result:
            free = {name: value for name, value in values.items() if not {name, name.partition(".")[0]} & chosen}
            result = within.with_change(other := model.with_parameters(free), study, values)
            poles.watch(result, other)
            return result

        return with_intervals(run({}), self.fit, run, model.scope.number(study.numerics.tolerance), poles.crossed)

    def with_change(self, model: Model, written: Study, fitted: Tree) -> Result:
        """That from the study that it is `versus`; and then what is derived."""
        study = _with_numbers(written, model, sweep=EMPTY).changed(sweep=written.sweep)

        def after(gain: float) -> Result:
            runner = self if gain == 1 else self.among_others
            return runner.compared(model, _sharper(study, model, gain))

        if self.before is None:
            return with_derived(after(1), model, study.derived)
        earlier = partial(self.before.at, self, fitted)
        result = versus(self.comm, after, earlier, str(study.versus), float(study.numerics.tolerance))
        differing = self._overlays(model) ^ self._overlays(self.before.world)
        return with_derived(with_misfit(result, differing), model, study.derived)

    def _overlays(self, model: Model) -> set[Burnt]:
        """Those on a raster, in any era."""
        overlaid = (era.model for era in model.eras if getattr(era.model.landscape, "overlays", ()))
        return {burnt for each in overlaid for burnt in self.discretiser.survey(self.comm, each).overlays}

    def compared(self, model: Model, study: Study) -> Result:
        """A reduction with the full model."""
        if not study.computes:
            return result_type(study.kind)(study.kind, {})
        result = self.refined(model, study)
        if study.reduction is not None:
            result = replace(result, values={**result.values, "reduction": study.reduction})
            if study.compare:
                result = compared(result, self.refined(model, study.changed(reduction=None)), study.reduction)
        return result

    def refined(self, model: Model, study: Study) -> Result:
        level = Level(self.comm, study.posed(model), study, self.discretiser, self.monitor)
        survey, notes = level.survey, _notes_on_maps(level)
        result = refined(level)
        # No refinement sees the error of laying a wide map flat. Lengths enter rates and areas squared.
        error = mapped(lambda own, value: own + 2 * survey.stretch * abs(value or 0), result.error, result.values)
        result = counted(replace(result, error=error), level.head_factors)
        return replace(result, warnings=(*notes, *result.warnings))


def _notes_on_maps(level: Level) -> list[str]:
    """Those of every era. A mistake in a later map then shows before any work."""
    model, notes = level.model, {note: note for note in level.survey.notes}
    for era in (each for each in model.eras[1:] if each.model.landscape != model.landscape):
        try:
            later = level.discretiser.survey(level.comm, era.model).notes
        except InputError as error:
            raise InputError(mistake.within("events", era.number or 0) for mistake in error.mistakes) from None
        notes |= {note: f"From time {era.start:g}: {note}" for note in later if note not in notes}
    return list(notes.values())
