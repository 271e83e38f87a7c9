"""Runs any study: parameters set, swept, reduced, compared, refined."""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

from ecotone.discretize.workshop import Workshop
from ecotone.errors import InputError
from ecotone.model.model import Model
from ecotone.model.records import EMPTY
from ecotone.model.studies import Simulate, Study
from ecotone.model.study_checks import study_mistakes
from ecotone.parallel import Comm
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
    stage = Stage(comm, model, study, workshop, monitor)
    if isinstance(study, Simulate):
        # The mesh must resolve how far individuals move in a good part of the run, even if nothing reacts.
        stage.pace = 4 / (study.output_times()[-1] or float("inf"))
        if (saved := monitor.saved()) and saved["key"][0] == study.reduction:
            stage.earlier = saved["earlier"]
    result = refine(stage, MEASURES[study.kind], in_time=isinstance(study, Simulate))
    return replace(result, warnings=(*workshop.survey(comm, model).notes, *result.warnings))
