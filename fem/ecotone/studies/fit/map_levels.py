"""The levels that a fit takes on a raster, besides the usual ones: a coarse one to search on, and high degrees."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from ecotone.accuracy.level import CellLevel, Level
from ecotone.discretize.discretiser import Discretiser
from ecotone.discretize.volumes.schemes import cell_count
from ecotone.meshing.shapes.drawing import OUTSIDE
from ecotone.model.model import Model
from ecotone.model.questions.study import Numerics
from ecotone.studies.fit.observations import Observations

COSTLY_FROM = 4000  # unknowns; with fewer, a solve costs little more than its calls
_COARSE_SHARE, _COARSE_NODES = 1 / 16, (1500, 8000)  # of the first level's nodes, and their range
_DEGREES = (2, 3, 4)


@dataclass(frozen=True)
class PixelLevel(Level):
    """Elements of one degree on a raster's cells, each cut `split` times finer."""

    degree: int = 1
    split: int = 1

    @cached_property
    def numerics(self) -> Numerics:
        assert self.survey.raster is not None
        size = self.survey.raster.ground.nominal_side / (self.split - 0.4)  # whose inverse is rounded up
        return replace(self.study.numerics, degree=self.degree, cell_size=size)

    @property
    def scheme(self) -> list[Any]:
        return ["pixels", self.degree, self.split, *self.survey.raster.block]  # type: ignore[union-attr]


@dataclass(frozen=True)
class HighDegreeLevel(PixelLevel):
    """For cells that are large beside the model's lengths. Raising the degree gains far more than cutting them."""

    step_growth = 1.5  # which lowers an error of fourth order fivefold, about as a degree does

    def numbered(self, number: int, model: Model) -> Self:
        rung = min(number, len(_DEGREES) - 1)
        split = max(1, _usual_split(self, model) // _DEGREES[0]) * 2 ** (number - rung)
        return replace(self, model=model, number=number, degree=_DEGREES[rung], split=split)


def first_of_ladder(first: Level) -> Level:
    """The one whose `numbered` levels suit a fit. Collective."""
    numerics, raster = first.numerics, first.survey.raster
    if raster is None or isinstance(first, CellLevel) or first.study.reduction or numerics.degree or numerics.cell_size:
        return first
    is_sharp = first.discretiser.scales(first.comm, first.model).sharp
    if is_sharp or _usual_split(first, first.model) < _DEGREES[0]:
        return first
    given = first.comm, first.model, first.study, first.discretiser, first.monitor
    return HighDegreeLevel(*given, rate_scale=first.rate_scale)


def coarse_level(first: Level, nodes: int) -> Level | None:
    """A cheap likeness of a first level with so many nodes, for one rank alone; None if that is cheap itself.

    It joins the raster's cells as `simplify` does. Its error is unknown, so it may only tell where to start.
    """
    survey, model = first.survey, first.model
    if survey.raster is None or first.study.reduction or nodes * len(model.species) < COSTLY_FROM:
        return None
    cells = cell_count(survey, 1)
    widening = math.sqrt(cells / np.clip(nodes * _COARSE_SHARE, *_COARSE_NODES))
    joined, split = max(1, round(widening)), max(1, round(1 / widening))
    if 3 * cells * (split / joined) ** 2 > nodes:
        return None
    if joined > 1:
        model = model.changed(landscape=model.landscape.changed(simplify=joined * survey.raster.ground.nominal_side))
    given = MPI.COMM_SELF, model, first.study, Discretiser(), first.monitor
    return PixelLevel(*given, rate_scale=first.rate_scale, split=split)


def on_land(observations: Observations, level: Level) -> tuple[Observations, np.ndarray]:
    """Those whose places have their centres on the level's land, which joining cells wears away; and which rows."""
    raster = level.survey.raster
    assert raster is not None
    cell = np.floor(raster.ground.place_of(observations.corners(2).mean(axis=1))).astype(int)
    kept = ((cell >= 0) & (cell < raster.shape)).all(axis=1)
    kept[kept] = raster.habitat(range(raster.shape[0]))[*cell[kept].T] != OUTSIDE
    rows = observations.only(chosen := kept[observations.place])
    places = tuple(where for where, stays in zip(observations.places, kept, strict=True) if stays)
    return replace(rows, places=places, place=(np.cumsum(kept) - 1)[rows.place]), chosen


def _usual_split(level: Level, model: Model) -> int:
    """How many times finer than the raster the usual first mesh, of first degree, would be. Collective."""
    nodes = level.discretiser.nodes(level.comm, model, level.study.numerics, 0, level.rate_scale)
    extent = float(np.ptp(level.survey.bounds, axis=0).max())
    cells = level.discretiser.nodes(level.comm, model, replace(level.study.numerics, cell_size=extent, degree=1), 0, 0)
    return round(math.sqrt(nodes / cells))
