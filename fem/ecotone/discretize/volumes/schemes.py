"""Whether a study runs on a raster's own cells or on finite elements, and about how much memory that takes."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ecotone.errors import InputError
from ecotone.meshing.core.coarse_mesh import CoarseMesh
from ecotone.meshing.survey import Survey
from ecotone.model.expressions.scope import Raster
from ecotone.model.limits import BYTES_PER_UNKNOWN
from ecotone.model.model import Model
from ecotone.model.questions.study import Study, petsc_options

if TYPE_CHECKING:
    from ecotone.discretize.scales.typical import Scales

# On fewer cells, elements take a second or two, and their higher degrees reach any tolerance.
FEWEST_CELLS = 10_000
# The mixed derivative is exact to first order in the skew at habitat edges, and could cost positivity if it were large.
MOST_SKEW = 0.2
# Cells over the reach. From 1.2, the corrected scheme's tails oscillate.
_RESOLVED = 0.7
# Past this many stored values on one rank, a simulation's fields are kept for evenly thinned frames.
MOST_FIELD_VALUES = 40_000_000

# Measured peaks in bytes for each cell, rounded up: of a growth rate; and for each species whose densities are followed
# in time, are brought to a steady state, or are stored.
_GROWTH, _FOLLOWED, _SETTLED, _STORED = 220, 330, 900, 16


@dataclass(frozen=True)
class Pass:
    """One run of a study on a raster's cells, each cut `split` times finer.

    corrected: whether the fluxes are, for the defect of the two-point scheme.
    checking: whether it serves only for the error estimate.
    steps: each higher number makes the time steps more accurate.
    """

    split: int = 1
    corrected: bool = False
    checking: bool = False
    steps: int = 0


def on_volumes(model: Model, study: Study, survey: Survey, *, however_few: bool = False) -> tuple[bool, str | None]:
    """Whether the study starts on finite volumes; and if it should have but cannot, a note that says why."""
    scheme, raster = study.numerics.scheme, survey.raster
    if scheme == "elements":
        return False, None
    obstacle = _obstacle(model, study, survey)
    if scheme == "volumes" and obstacle:
        raise InputError.at(("numerics", "scheme"), f'is "volumes", which cannot take {obstacle}. Remove it.')
    if raster is None or (
        scheme == "auto"
        and not however_few
        and cell_count(survey, 1) < FEWEST_CELLS
        and least_split(model, survey) == 1
    ):
        return False, None
    if obstacle is None:
        return True, None
    return False, f"The fast path for rasters cannot take {obstacle}, so this ran on finite elements, which are slower."


def resolves(scales: "Scales", survey: Survey, split: int, rate_scale: float) -> bool:
    """Whether the cells are small enough beside every habitat's reach for the corrected fluxes to stay positive."""
    assert survey.raster is not None
    lengths = [length(name, rate_scale) for name in scales.diffusion for length in (scales.reach, scales.layer)]
    reach = np.array(lengths)[:, survey.raster.areas > 0].min()
    return bool(survey.raster.ground.extremes[0] / split <= _RESOLVED * reach)


def cell_count(survey: Survey, split: int) -> int:
    """In the box round the land."""
    assert survey.raster is not None
    rows, columns = survey.raster.land
    return len(rows) * len(columns) * split**2


def least_split(model: Model, survey: Survey) -> int:
    """That which puts the centre of a cell in every pixel of every raster among the parameters."""
    from ecotone.meshing.maps.sampling import pixels_along

    assert survey.raster is not None
    ground, (row, column) = survey.raster.ground, (np.mean([part.start, part.stop]) for part in survey.raster.land)
    first, *others = ground.points(row + np.array([0, 0.5, 0]), column + np.array([0, 0, 0.5]))
    across = [
        pixels_along(
            value, first, 2 * (others - first), survey.raster.georeference, ("parameters", name, "raster")
        ).max()
        for each in model.during or [model]
        for name, value in each.parameters.items()
        if isinstance(value, Raster)
    ]
    # Grids of the same nominal size differ a little between projections.
    return max(1, math.ceil(max(across, default=1) - 0.05))


def least_bytes(model: Model, study: Study, survey: Survey, coarsest: CoarseMesh | None) -> int:
    """For a first answer with its error estimate."""
    if on_volumes(model, study, survey)[0]:
        return bytes_on_volumes(model, study, cell_count(survey, least_split(model, survey)))
    cells, size = len(coarsest.cells) if coarsest else cell_count(survey, 1), study.numerics.cell_size
    if isinstance(size, float):
        cells = max(cells, int(np.prod(np.ptp(survey.bounds, axis=0) / size) / 2))  # a landscape may fill half its box
    return cells * 2**survey.dimension * len(model.species) * BYTES_PER_UNKNOWN


def bytes_on_volumes(model: Model, study: Study, cells: int) -> int:
    """`study` has numbers for its expressions."""
    settled, values = study.settled_species(model) * _SETTLED, cells * len(model.species)
    if not (frames := len(study.output_times())):
        return cells * (_GROWTH + settled)
    stored = min(values * frames, max(MOST_FIELD_VALUES, 2 * values))
    return cells * _GROWTH // 2 + max(values * _FOLLOWED, cells * settled) + stored * _STORED


def _obstacle(model: Model, study: Study, survey: Survey) -> str | None:
    numerics, raster = study.numerics, survey.raster
    if raster is None:
        return "a landscape that is no raster"
    if not study.on_volumes or study.reduction is not None:
        return "a reduction" if study.reduction else f"a {study.kind} study"
    given = {
        "degree": numerics.degree,
        "petsc": petsc_options(numerics.petsc, "ksp"),
        "solver": numerics.solver == "direct",
    }
    for key, value in (given | {"cell_size": numerics.cell_size and numerics.scheme == "auto"}).items():
        if value:
            return f"this numerics.{key}"
    if raster.ground.extremes[1] > MOST_SKEW:
        return "cells that are far from rectangles on the ground"
    worlds = [each for era in model.eras for each in era.model.during or [era.model]]
    if not all(map(_is_raster, {each.landscape for each in worlds} - {model.landscape})):
        return "a later map that is no raster"
    for name, movement in (pair for each in worlds for pair in each.movement.items()):
        if (movement.taxis or movement.drifts) and not all(map(movement.moves_in, survey.habitats)):
            return f"a drift or taxis where the diffusion is 0, as of {name}"
        if movement.taxis and study.stopping_regions:
            return f"the taxis of {name} in a {study.kind} study"
        if movement.terms:
            return f"the terms of {name}"
        if not movement.isotropic:
            return f"the diffusion tensor of {name}"
        if not movement.edges(survey.habitats, raster.neighbours).symmetric:
            return f"jumps of {name} that follow from no affinities"
    return None


def _is_raster(landscape: Any) -> bool:
    from ecotone.meshing.maps import is_raster

    return not landscape.shapes and is_raster(landscape)
