"""Runs any study: parameters set, swept, reduced, compared, refined."""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

from ecotone.discretize.schemes import cell_count, on_volumes
from ecotone.discretize.workshop import Workshop
from ecotone.errors import InputError
from ecotone.model.model import Model
from ecotone.model.records import EMPTY
from ecotone.model.studies import Simulate, Study
from ecotone.model.study_checks import study_mistakes
from ecotone.parallel import Comm, on_root
from ecotone.studies.bracketing import Outgrown, bracket
from ecotone.studies.comparison import compared
from ecotone.studies.continuation import measure_continuation
from ecotone.studies.derived import with_derived
from ecotone.studies.equations import measure_reduction
from ecotone.studies.front import measure_front
from ecotone.studies.invasion import measure_invasion, measure_outcome
from ecotone.studies.monitor import Monitor, WithinSweep
from ecotone.studies.refinement import Measure, refine
from ecotone.studies.results import Result
from ecotone.studies.sensitivity import measure_sensitivity
from ecotone.studies.simulation import measure_simulation
from ecotone.studies.stage import Stage
from ecotone.studies.steady import measure_modes, measure_steady
from ecotone.studies.sweeps import sweep
from ecotone.studies.threshold import measure_threshold

_MOST_CELLS_FOR_ELEMENTS = 300_000  # whose second degree takes a minute and 3 GB

MEASURES: dict[str, Measure] = {
    "simulate": measure_simulation,
    "steady": measure_steady,
    "invasion": measure_invasion,
    "outcome": measure_outcome,
    "threshold": measure_threshold,
    "front": measure_front,
    "continuation": measure_continuation,
    "modes": measure_modes,
    "reduce": measure_reduction,
    "sensitivity": measure_sensitivity,
}


def run_study(
    model: Model,
    study: Study,
    comm: Comm | None = None,
    monitor: Monitor | None = None,
    workshop: Workshop | None = None,
) -> Result:
    """Collective on `comm`, which is all ranks by default. Every rank gets the same numbers."""
    comm, monitor, workshop = comm or MPI.COMM_WORLD, monitor or Monitor(), workshop or Workshop()
    if mistakes := list(study_mistakes(model, study)):
        raise InputError(mistakes)
    model = model.with_parameters(study.set)
    if not study.sweep:
        return _run_point(comm, model, study, monitor, workshop)
    # Ranks visit different points, so their kept meshes would differ afterwards, and belong to teams that are gone.
    within, own = WithinSweep(monitor), Workshop()
    return sweep(
        comm,
        _with_numbers(study, model),
        monitor,
        lambda team, point: _run_point(team, model.with_parameters(point), study, within, own),
    )


def _with_numbers[S: Study](study: S, model: Model, **kept: Any) -> S:
    return study.changed(set=EMPTY, **kept).evaluated(model.scope.number)


def _run_point(comm: Comm, model: Model, written: Study, monitor: Monitor, workshop: Workshop) -> Result:
    study = _with_numbers(written, model, sweep=EMPTY).changed(sweep=written.sweep)
    if study.kind == "formula":
        return with_derived(Result(study.kind, {}), model, study.derived)
    result = _refined(comm, model, study, monitor, workshop)
    if study.reduction is not None:
        result = replace(result, values={**result.values, "reduction": study.reduction})
        if study.compare:
            result = compared(
                result, _refined(comm, model, study.changed(reduction=None), monitor, workshop), study.reduction
            )
    return with_derived(result, model, study.derived)


def _refined(comm: Comm, model: Model, study: Study, monitor: Monitor, workshop: Workshop) -> Result:
    stage, survey = Stage(comm, model, study, workshop, monitor), workshop.survey(comm, model)
    measure, in_time = MEASURES[study.kind], isinstance(study, Simulate)
    volumes, note = on_root(comm, lambda: on_volumes(model, study, survey))
    resumed: dict[bool, list[Any]] = {}
    if isinstance(study, Simulate):
        # The mesh must resolve how far individuals move in a good part of the run, even if nothing reacts.
        stage.pace = 4 / (study.output_times()[-1] or float("inf"))
        if (saved := monitor.saved()) and saved["key"][0] == study.reduction:
            # A run goes on by the scheme that it was stopped in.
            volumes = "volumes" in saved
            resumed[volumes] = saved["earlier"]
    result = None
    if volumes:
        may_give_up = study.numerics.scheme == "auto" and cell_count(survey, 1) <= _MOST_CELLS_FOR_ELEMENTS
        try:
            first = replace(stage, earlier=resumed.get(True, []), memory={})
            result = bracket(first, measure, in_time=in_time, may_give_up=may_give_up)
        except Outgrown:
            note = "The tolerance needs much finer cells than the raster's, so this ran on finite elements."
    result = result or refine(replace(stage, earlier=resumed.get(False, [])), measure, in_time=in_time)
    return replace(result, warnings=(*survey.notes, *filter(None, [note]), *result.warnings))
