"""Runs any study: parameters set, swept, reduced, compared, refined."""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

from ecotone.accuracy.cell_ladder import Outgrown, bracket
from ecotone.accuracy.flattening import with_flattening_error
from ecotone.accuracy.level import Level, Starts, units_on
from ecotone.accuracy.mesh_ladder import refine
from ecotone.accuracy.monitor import Monitor, WithinSweep
from ecotone.analysis.comparison import compared
from ecotone.analysis.conclusions import conclusion
from ecotone.analysis.confidence import with_intervals
from ecotone.analysis.derived import Poles, with_derived
from ecotone.analysis.sweeps import sweep
from ecotone.discretize.discretiser import Discretiser
from ecotone.discretize.scales.corners import SLOW_ORDER
from ecotone.discretize.volumes.schemes import cell_count, on_volumes
from ecotone.dynamics.walks import cut_raster
from ecotone.errors import InputError
from ecotone.model.model import Model
from ecotone.model.questions.checks import study_mistakes
from ecotone.model.questions.observed import with_initial
from ecotone.model.questions.study import Study
from ecotone.model.questions.using import initial_mistakes
from ecotone.model.records import EMPTY
from ecotone.parallel import Comm, on_root
from ecotone.results.head_counts import counted, head_factors
from ecotone.results.paths import Summary
from ecotone.results.result import Result, result_keys, result_type

_MOST_CELLS_FOR_ELEMENTS = 300_000  # whose second degree takes a minute and 3 GB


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
    model = study.posed(model)
    level, survey = Level(comm, model, study, discretiser, monitor), discretiser.survey(comm, model)
    # Finite elements let too much through such corners, and follow an outline in steps.
    needed = level.corner_order < SLOW_ORDER or cut_raster(getattr(study, "regions", None), survey)
    volumes, note = on_root(comm, lambda: on_volumes(model, study, survey, however_few=needed))
    resumed: dict[bool, list[Any]] = {}
    if times := study.output_times():
        # The mesh must resolve how far individuals move in a good part of the run, even if nothing reacts.
        level = replace(level, rate_scale=4 / (times[-1] or float("inf")))
        if (saved := monitor.saved()) and saved["key"][0] == study.reduction:
            # A run goes on by the scheme that it was stopped in.
            volumes = "volumes" in saved
            resumed[volumes] = saved["earlier"]
    result = None
    if volumes:
        may_give_up = study.numerics.scheme == "auto" and cell_count(survey, 1) <= _MOST_CELLS_FOR_ELEMENTS
        try:
            first = replace(level, earlier=resumed.get(True, []), starts=Starts())
            result = bracket(first, may_give_up=may_give_up and not needed)
        except Outgrown:
            note = "The tolerance needs much finer cells than the raster's, so this ran on finite elements."
    result = result or refine(replace(level, earlier=resumed.get(False, [])))
    result = counted(with_flattening_error(result, survey), level.head_factors)
    return replace(result, warnings=(*survey.notes, *filter(None, [note]), *result.warnings))
