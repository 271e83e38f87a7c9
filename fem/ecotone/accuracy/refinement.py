"""Chooses the ladder that suits a study, and runs the study to its tolerance."""

from dataclasses import replace

from ecotone.accuracy.cell_ladder import CellLadder, NeedsElements
from ecotone.accuracy.converge import converge
from ecotone.accuracy.level import CellLevel, Level
from ecotone.accuracy.mesh_ladder import MeshLadder
from ecotone.discretize.scales.corners import SLOW_ORDER
from ecotone.discretize.volumes.schemes import Pass, cell_count, least_split, on_volumes
from ecotone.discretize.walks.regions import cut_raster
from ecotone.meshing.survey import Survey
from ecotone.model.questions.composite import Composite
from ecotone.parallel import on_root
from ecotone.results.result import Result

_MOST_CELLS_FOR_ELEMENTS = 300_000  # whose second degree takes a minute and 3 GB


def refined(level: Level) -> Result:
    """Given its first level on a mesh. Collective."""
    study, survey = level.study, level.survey
    # Finite elements let too much through such corners, and follow an outline in steps.
    needs_cells = level.corner_order() < SLOW_ORDER or cut_raster(study.stopping_regions, survey)
    by_cells, note = on_root(level.comm, lambda: on_volumes(level.model, study, survey, however_few=needs_cells))
    if times := study.output_times():
        level = level.until(times[-1])
        if (saved := level.monitor.saved()) and saved["key"][0] == study.reduction:
            # A run goes on by the scheme that it was stopped in.
            level, by_cells = replace(level, earlier=saved["earlier"]), "volumes" in saved
    if isinstance(study, Composite) and study.conducts:
        return _with_note(study.answer(on_cells(level, survey) if by_cells else level), note)
    if by_cells:
        is_free = study.numerics.scheme == "auto" and not needs_cells
        may_give_up = is_free and cell_count(survey, 1) <= _MOST_CELLS_FOR_ELEMENTS
        try:
            cells = CellLadder(on_cells(level, survey), may_give_up=may_give_up)
            return cells.result(converge(cells))
        except NeedsElements:
            note = "The tolerance needs much finer cells than the raster's, so this ran on finite elements."
            level = replace(level, earlier=[])
    meshes = MeshLadder(level)
    return _with_note(meshes.result(converge(meshes)), note)


def on_cells(level: Level, survey: Survey) -> CellLevel:
    """The first level on a raster's own cells, in place of that on a mesh. Collective."""
    manner = Pass(on_root(level.comm, lambda: least_split(level.model, survey)))
    given = level.comm, level.model, level.study, level.discretiser, level.monitor
    return CellLevel(*given, rate_scale=level.rate_scale, earlier=level.earlier, manner=manner)


def _with_note(result: Result, note: str | None) -> Result:
    return replace(result, warnings=(note, *result.warnings)) if note else result
