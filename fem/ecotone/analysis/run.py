"""Runs any study: parameters set, swept, reduced, compared, refined."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

from ecotone.accuracy.estimate import mapped
from ecotone.accuracy.level import Level, units_on
from ecotone.accuracy.monitor import Monitor, WithinSweep
from ecotone.accuracy.refinement import refined
from ecotone.analysis.changes import versus
from ecotone.analysis.comparison import compared
from ecotone.analysis.conclusions import conclusion
from ecotone.analysis.confidence import with_intervals
from ecotone.analysis.derived import Poles, with_derived
from ecotone.analysis.sweeps import sweep
from ecotone.discretize.discretiser import Discretiser
from ecotone.errors import InputError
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
    result = _run_all(comm, model, study, monitor, discretiser, fit, _Before(baseline) if baseline else None)
    result = replace(result, units=units_on(comm, model, discretiser), asked=origin)
    asked = study if study.sweep else _with_numbers(study, model)
    return replace(result, conclusion=conclusion(model, asked, result.summary(), since))


class _Before:
    """A baseline's results, each found once."""

    def __init__(self, baseline: Baseline) -> None:
        self.baseline = baseline
        self._known: dict[object, Result] = {(1, ()): baseline.result} if baseline.result else {}

    def at(self, comm: Comm, monitor: Monitor, discretiser: Discretiser, fitted: Tree, gain: float) -> Result:
        """With other values of the unknowns of a fit that it is `using`, and at a tolerance so many times smaller."""
        model, study, fit, _ = self.baseline
        key = gain, tuple(fitted.items()) if fit else ()
        is_at_hand = key in self._known and all(
            each.comm.size in (1, comm.size) for each in self._known[key].fields.values()
        )
        if not is_at_hand:
            if fit:
                model = model.with_parameters({**fit["estimate"], **fitted})
                model = model if study.reads_data else with_initial(model, fit["region"]["initial"])
            alone = _sharper(study, model, gain).changed(using=None, versus=None, derived=EMPTY)
            self._known = {key: run_study(model, alone, comm, WithinSweep(monitor), discretiser)}
        return self._known[key]


def _sharper(study: Study, model: Model, gain: float) -> Study:
    tolerance = model.scope.number(study.numerics.tolerance) / gain
    return study if gain == 1 else study.changed(numerics=study.numerics.changed(tolerance=tolerance))


def _run_all(
    comm: Comm,
    model: Model,
    study: Study,
    monitor: Monitor,
    discretiser: Discretiser,
    fit: Summary | None,
    before: _Before | None,
) -> Result:
    if not study.sweep:
        return _run_using(comm, model, study, monitor, discretiser, fit, before)
    # Ranks visit different points, so their kept meshes would differ afterwards, and belong to teams that are gone.
    within, own = WithinSweep(monitor), Discretiser()
    return sweep(
        comm,
        _with_numbers(study, model),
        monitor,
        head_factors(units_on(comm, model, discretiser), model.species),
        lambda team, point: _run_using(team, model.with_parameters(point), study, within, own, fit, before),
    )


def _run_using(
    comm: Comm,
    model: Model,
    study: Study,
    monitor: Monitor,
    discretiser: Discretiser,
    fit: Summary | None,
    before: _Before | None,
) -> Result:
    """An unknown that the study itself sets or sweeps keeps that value."""
    if fit is None or study.reads_data:
        return _run_point(comm, model, study, monitor, discretiser, before, {})
    # A checkpoint would not tell one of these runs from another.
    within, chosen = WithinSweep(monitor), {*study.set, *study.sweep}
    poles = Poles(study.derived)

    def run(values: dict[str, float]) -> Result:
        free = {name: value for name, value in values.items() if not {name, name.partition(".")[0]} & chosen}
        result = _run_point(comm, other := model.with_parameters(free), study, within, discretiser, before, values)
        poles.watch(result, other)
        return result

    return with_intervals(run({}), fit, run, model.scope.number(study.numerics.tolerance), poles.crossed)


def _with_numbers(study: Study, model: Model, **kept: Any) -> Study:
    return study.changed(set=EMPTY, **kept).evaluated(model.scope.number)


def _run_point(
    comm: Comm,
    model: Model,
    written: Study,
    monitor: Monitor,
    discretiser: Discretiser,
    before: _Before | None,
    fitted: Tree,
) -> Result:
    study = _with_numbers(written, model, sweep=EMPTY).changed(sweep=written.sweep)

    def after(gain: float) -> Result:
        # A checkpoint would not tell a sharper run from the first.
        watcher = monitor if gain == 1 else WithinSweep(monitor)
        return _compared(comm, model, _sharper(study, model, gain), watcher, discretiser)

    if before is None:
        return with_derived(after(1), model, study.derived)
    earlier = partial(before.at, comm, monitor, discretiser, fitted)
    result = versus(comm, after, earlier, str(study.versus), float(study.numerics.tolerance))
    return with_derived(result, model, study.derived)


def _compared(comm: Comm, model: Model, study: Study, monitor: Monitor, discretiser: Discretiser) -> Result:
    if not study.computes:
        return result_type(study.kind)(study.kind, {})
    result = _refined(comm, model, study, monitor, discretiser)
    if study.reduction is not None:
        result = replace(result, values={**result.values, "reduction": study.reduction})
        if study.compare:
            result = compared(
                result, _refined(comm, model, study.changed(reduction=None), monitor, discretiser), study.reduction
            )
    return result


def _refined(comm: Comm, model: Model, study: Study, monitor: Monitor, discretiser: Discretiser) -> Result:
    level = Level(comm, study.posed(model), study, discretiser, monitor)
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
