"""Plans are ranked on one discretisation, and the best are then solved to the tolerance, each on its own landscape."""

import math
from functools import cache

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.monitor import Entry
from ecotone.analysis.inquiry import run_within
from ecotone.meshing.parcels.land import ParcelledLand, laid_out
from ecotone.parallel import on_root, together
from ecotone.results.result import Result
from ecotone.search.subsets import Budget, Plan, SubsetSearch
from ecotone.studies.design import Design, DesignResult
from ecotone.studies.design.appraisal import Appraisal, converted
from ecotone.studies.invasion import Invasion
from ecotone.trees import Tree

_ALL_TRIED = 1000  # permitted sets; twice as many on a small mesh
_WORK = 4e6  # of a search, in nodes of a mesh that are solved for
_RESIDENT = 10  # the work of a steady state beside a growth rate's
_TRIALS = (100, 1500)
_ROUNDING = 1e-9  # of the growth rate's scale
_MOST_SOLVED = {True: 24, False: 3}  # to the tolerance, by whether all sets were tried
_FRONTIER_POINTS = 60


def answer(level: Level, study: Design) -> DesignResult:
    comm, model, sign = level.comm, level.model, 1 if study.goal == "maximize" else -1
    invasion = Invasion().changed(
        invader=study.invader, residents=study.residents, numerics=study.numerics, speeds=False
    )
    survey = level.discretiser.survey(comm, model)
    with together(comm):
        land, costs, warnings = laid_out(model.geometry, survey, study.habitat, study.parcels)
        appraisal = Appraisal(level, invasion, land, sign)
    budget = Budget(costs, *(math.inf if limit is None else float(limit) for limit in (study.budget, study.choose)))
    search = SubsetSearch(comm, appraisal.of, budget, _ROUNDING * appraisal.scale)
    work = appraisal.work * (1 + _RESIDENT * len(study.residents))
    trials = int(np.clip(_WORK / work, *_TRIALS))
    if not (exact := search.exhaust(_ALL_TRIED * (2 if trials == _TRIALS[1] else 1))):
        search.explore(land.centres, trials)

    @cache
    def solved(plan: Plan) -> Result:
        return run_within(level, converted(model, land.merged(plan), (0,) * bool(plan)), invasion)

    @cache
    def summary(plan: Plan) -> Tree:
        return level.remembered(("solved", plan), lambda: Entry(solved(plan).summary())).numbers

    def true(plan: Plan) -> tuple[float, float]:
        """Its worth, and the error of that."""
        return sign * summary(plan)["growth_rate"], summary(plan)["error"].get("growth_rate", 0.0)

    best, *rivals = search.ranking()
    doubt = abs(true(best)[0] - search.worth[best])
    for count, rival in enumerate(rivals):
        # The ranking may be wrong by twice the largest error seen in it. A lead within the tolerance is a tie.
        if search.worth[rival] + 2 * doubt <= true(best)[0] + level.tolerance * max(
            abs(true(best)[0]), appraisal.scale
        ):
            break
        if count == _MOST_SOLVED[exact]:
            exact = False
            break
        doubt = max(doubt, abs(true(rival)[0] - search.worth[rival]))
        if true(rival)[0] > true(best)[0] + min(true(rival)[1], true(best)[1]):
            best = rival
    if true(best)[0] < true(())[0]:
        best = ()

    if len(search.worth) == 1:
        warnings.append(f"The budget buys nothing: the cheapest parcel costs {costs.min():.6g}. The plan is empty.")
    elif not best:
        warnings.append(f"No set of parcels was found that {'raises' if sign > 0 else 'lowers'} the growth rate.")
    frontier, frontier_error = _frontier(search, best, true(()), true(best), sign)
    results = summary(best), summary(())
    values = {
        "growth_rate": sign * true(best)[0],
        "growth_rate_before": sign * true(())[0],
        "resident_state": summary(best)["resident_state"],
        "cost": budget.cost(best),
        "chosen": list(best),
        "exact": exact,
        "tried": len(search.worth),
        "frontier": frontier,
        "plan": _table(land, best, costs),
    }
    values |= {
        key: summary(best)[key] for key in ("detached", "grows_best_when_rare", "stages") if key in summary(best)
    }
    if layer := on_root(comm, lambda: land.layer(best, costs)):
        values["layer"] = layer
    with together(comm):
        picture = appraisal.picture(best)
    return DesignResult(
        study.kind,
        values,
        {"growth_rate": true(best)[1], "growth_rate_before": true(())[1], "frontier": frontier_error},
        all(result["converged"] for result in results),
        tuple(dict.fromkeys([*warnings, *(warning for result in results for warning in result["warnings"])])),
        {"plan": picture, **solved(best).fields},
    )


def _frontier(
    search: SubsetSearch, best: Plan, before: tuple[float, float], after: tuple[float, float], sign: int
) -> tuple[Tree, Tree]:
    """The plans that no cheaper one beats, with their errors. Their rates are stretched to meet the two true ones."""
    cost, worth = search.budget.cost, search.worth
    steps: list[Plan] = []
    for plan in sorted(worth, key=lambda plan: (cost(plan), -worth[plan])):
        if cost(plan) < cost(best) and worth[plan] < worth[best] and (not steps or worth[plan] > worth[steps[-1]]):
            steps.append(plan)
    steps = [*steps[:: 1 + len(steps) // _FRONTIER_POINTS], best]
    rates = np.interp([worth[plan] for plan in steps], [worth[()], worth[best]], [before[0], after[0]])
    error = max(abs(worth[plan] - true) + own for plan, (true, own) in (((), before), (best, after)))
    frontier = {"budget": list(map(cost, steps)), "growth_rate": (sign * rates).tolist()}
    return frontier, {"growth_rate": [error] * len(steps)}


def _table(land: ParcelledLand, plan: Plan, costs: np.ndarray) -> Tree:
    boxes = land.boxes[list(plan)]
    ends = {f"{'xy'[axis]}{end}": boxes[:, end, axis].tolist() for end in (0, 1) for axis in range(boxes.shape[2])}
    return {"parcel": list(plan), "cost": costs[list(plan)].tolist(), **ends}
