"""Plans judged by an expression over any study's results. Each appraisal is a whole run."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.analysis.inquiry import Inquiry, Point
from ecotone.discretize.discretiser import Discretiser
from ecotone.meshing.parcels.land import ParcelledLand
from ecotone.model.model import Model
from ecotone.model.questions.study import Study
from ecotone.results.result import Result
from ecotone.search.screening import greedy, screened
from ecotone.search.subsets import Budget, Plan, SubsetSearch
from ecotone.studies.design.appraisal import converted
from ecotone.trees import Tree

ROUGH = 0.01  # the tolerance at which plans are ranked
_WORK, _TRIALS = 3e6, (48, 300)  # in nodes of a mesh that are solved for
_CELL = 0.1  # the work of a raster's cell, beside a node's


class PlanInquiry(Inquiry):
    """A point is a plan. What has not happened by the end of a run counts as happening then."""

    def __init__(self, level: Level, study: Study, land: ParcelledLand, key: str, expression: str) -> None:
        super().__init__(level, study, (), expression, (key,))
        self.land, self.sign = land, 1 if key == "maximize" else -1

    def worths(self, plans: Iterable[Plan]) -> np.ndarray:
        values = np.array([each.value for each in self.at_all(plans)])
        return np.where(np.isnan(values), -math.inf, self.sign * values)

    def where(self, point: Point) -> str:
        return f"a plan of {len(point)} parcel{'s' * (len(point) != 1)}"

    def _model(self, point: Any) -> Model:
        return converted(self.level.model, self.land.merged(point), (0,) * bool(point))

    def _evaluated(self, level: Level, point: Point) -> Tree:
        return super()._evaluated(replace(level, discretiser=Discretiser()), point)  # no plan's mesh serves another

    def _as_read(self, result: Result) -> Result:
        return result.censored()


def searched(inquiry: PlanInquiry, budget: Budget) -> tuple[SubsetSearch, bool]:
    """With whether it tried all permitted plans. Collective."""
    level, land = inquiry.level, inquiry.land
    work = _CELL * np.prod(land.raster.shape) if land.raster else level.nodes() * 4**land.survey.dimension
    trials, gains = int(np.clip(_WORK / work, *_TRIALS)), np.zeros(land.count)
    (before,) = inquiry.worths([()])
    inquiry.gaps()
    search = SubsetSearch(level.comm, lambda plan: (inquiry.worths([plan])[0], gains), budget, 1e-9 * abs(before))
    search.worths = inquiry.worths
    if search.exhaust(trials):
        return search, True
    gains[:] = screened(inquiry.worths, budget, land.centres, trials // 2)
    search.tried([(), budget.packed(gains), greedy(inquiry.worths, budget, gains, trials // 4)])
    search.tried(plan for plan in list(inquiry.answers) if budget.permits(plan))  # type: ignore[misc]
    search.exchange(trials // 4)
    return search, False
