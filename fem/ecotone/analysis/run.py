"""Runs any study: parameters set, swept, reduced, compared, refined."""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

from ecotone.accuracy.estimate import mapped
from ecotone.accuracy.level import Level, units_on
from ecotone.accuracy.monitor import Monitor, WithinSweep
from ecotone.accuracy.refinement import refined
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


def run_study(
    model: Model,
    study: Study,
    comm: Comm | None = None,
    monitor: Monitor | None = None,
    discretiser: Discretiser | None = None,
    fit: Summary | None = None,
) -> Result:
    """Collective on `comm`, which is all ranks by default. Every rank gets the same numbers.

    fit: the summary of the one that the study is `using`.
    """
    comm, monitor, discretiser = comm or MPI.COMM_WORLD, monitor or Monitor(), discretiser or Discretiser()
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
    model = model.with_parameters(study.set)
    result = _run_all(comm, model, study, monitor, discretiser, fit)
    result = replace(result, units=units_on(comm, model, discretiser))
    asked = study if study.sweep else _with_numbers(study, model)
    return replace(result, conclusion=conclusion(model, asked, result.summary()))


def _run_all(
    comm: Comm, model: Model, study: Study, monitor: Monitor, discretiser: Discretiser, fit: Summary | None
) -> Result:
    if not study.sweep:
        return _run_using(comm, model, study, monitor, discretiser, fit)
    # Ranks visit different points, so their kept meshes would differ afterwards, and belong to teams that are gone.
    within, own = WithinSweep(monitor), Discretiser()
    return sweep(
        comm,
        _with_numbers(study, model),
        monitor,
        head_factors(units_on(comm, model, discretiser), model.species),
        lambda team, point: _run_using(team, model.with_parameters(point), study, within, own, fit),
    )


def _run_using(
    comm: Comm, model: Model, study: Study, monitor: Monitor, discretiser: Discretiser, fit: Summary | None
) -> Result:
    """An unknown that the study itself sets or sweeps keeps that value."""
    if fit is None or study.reads_data:
        return _run_point(comm, model, study, monitor, discretiser)
    # A checkpoint would not tell one of these runs from another.
    within, chosen = WithinSweep(monitor), {*study.set, *study.sweep}
    poles = Poles(study.derived)

    def run(values: dict[str, float]) -> Result:
        free = {name: value for name, value in values.items() if not {name, name.partition(".")[0]} & chosen}
        result = _run_point(comm, other := model.with_parameters(free), study, within, discretiser)
        poles.watch(result, other)
        return result

    return with_intervals(run({}), fit, run, model.scope.number(study.numerics.tolerance), poles.crossed)


def _with_numbers(study: Study, model: Model, **kept: Any) -> Study:
    return study.changed(set=EMPTY, **kept).evaluated(model.scope.number)


def _run_point(comm: Comm, model: Model, written: Study, monitor: Monitor, discretiser: Discretiser) -> Result:
    study = _with_numbers(written, model, sweep=EMPTY).changed(sweep=written.sweep)
    if not study.computes:
        return with_derived(result_type(study.kind)(study.kind, {}), model, study.derived)
    result = _refined(comm, model, study, monitor, discretiser)
    if study.reduction is not None:
        result = replace(result, values={**result.values, "reduction": study.reduction})
        if study.compare:
            result = compared(
                result, _refined(comm, model, study.changed(reduction=None), monitor, discretiser), study.reduction
            )
    return with_derived(result, model, study.derived)


def _refined(comm: Comm, model: Model, study: Study, monitor: Monitor, discretiser: Discretiser) -> Result:
    level = Level(comm, study.posed(model), study, discretiser, monitor)
    result, survey = refined(level), level.survey
    # No refinement sees the error of laying a wide map flat. Lengths enter rates and areas squared.
    error = mapped(lambda own, value: own + 2 * survey.stretch * abs(value or 0), result.error, result.values)
    result = counted(replace(result, error=error), level.head_factors)
    return replace(result, warnings=(*survey.notes, *result.warnings))
