"""Plans are ranked on one discretisation, and the best are then solved to the tolerance, each on its own landscape."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.monitor import Entry
from ecotone.analysis.derived import value_of
from ecotone.analysis.inquiry import run_within
from ecotone.meshing.parcels.land import ParcelledLand, laid_out
from ecotone.parallel import on_root, together
from ecotone.results.result import Result
from ecotone.search.subsets import Budget, Plan, SubsetSearch
from ecotone.studies.design import Design, DesignResult
from ecotone.studies.design.appraisal import Appraisal, converted, picture
from ecotone.studies.design.judging import ROUGH, PlanInquiry, searched
from ecotone.studies.invasion import Invasion
from ecotone.trees import Tree

_ALL_TRIED = 1000  # permitted sets; twice as many on a small mesh
_WORK = 4e6  # of a search, in nodes of a mesh that are solved for
_RESIDENT = 10  # the work of a steady state beside a growth rate's
_TRIALS = (100, 1500)
_ROUNDING = 1e-9  # of the growth rate's scale
_MOST_SOLVED = {True: 24, False: 3}  # to the tolerance, by whether all sets were tried
_FRONTIER_POINTS = 60


@dataclass(frozen=True)
class _Judge:
    """search: has ranked the plans. exact: it tried all. scale: what ties are relative to.

    key: of the number that plans are judged by. true: a plan's value of that to the tolerance, with its error.
    report: what else is to be said of the best plan, beside the empty one.
    """

    key: str
    search: SubsetSearch
    exact: bool
    scale: float
    true: Callable[[Plan], tuple[float, float]]
    report: Callable[[Plan], DesignResult]


def answer(level: Level, study: Design) -> DesignResult:
    comm, sign, survey = level.comm, study.sign, level.survey
    with together(comm):
        land, costs, warnings = laid_out(level.model.geometry, survey, study.habitat, study.parcels)
    budget = Budget(costs, *(math.inf if limit is None else float(limit) for limit in (study.budget, study.choose)))
    judge = (_by_expression if study.of else _by_growth_rate)(level, study, land, budget)
    search, key = judge.search, judge.key

    def true(plan: Plan) -> tuple[float, float]:
        return sign * judge.true(plan)[0], judge.true(plan)[1]

    best, exact = _best(judge, true, level.tolerance)
    if len(search.worth) == 1:
        warnings.append(f"The budget buys nothing: the cheapest parcel costs {costs.min():.6g}. The plan is empty.")
    elif not best:
        what = next(iter(study.asked.values()), "the growth rate")
        warnings.append(f"No set of parcels was found that {'raises' if sign > 0 else 'lowers'} {what}.")
    budgets, worths, error = _frontier(search, best, true(()), true(best))
    values = {
        key: judge.true(best)[0],
        f"{key}_before": judge.true(())[0],
        "cost": budget.cost(best),
        "chosen": list(best),
        "exact": exact,
        "tried": len(search.worth),
        "frontier": {"budget": budgets, key: (sign * worths).tolist()},
        "plan": _table(land, best, costs),
    }
    errors = {key: true(best)[1], f"{key}_before": true(())[1], "frontier": {key: [error] * len(budgets)}}
    if layer := on_root(comm, lambda: land.layer(best, costs)):
        values["layer"] = layer
    with together(comm):
        drawn = picture(level, Invasion().changed(numerics=study.numerics), land, best)
    rest = judge.report(best)
    return DesignResult(
        study.kind,
        {**values, **rest.values},
        {name: each for name, each in errors.items() if rest.values.get(name, 0) is not None} | dict(rest.error),
        rest.converged,
        tuple(dict.fromkeys([*warnings, *rest.warnings])),
        {"plan": drawn, **rest.fields},
    )


def _by_growth_rate(level: Level, study: Design, land: ParcelledLand, budget: Budget) -> _Judge:
    invasion = Invasion().changed(
        invader=study.invader, residents=study.residents, numerics=study.numerics, speeds=False
    )
    with together(level.comm):
        appraisal = Appraisal(level, invasion, land, study.sign)
    search = SubsetSearch(level.comm, appraisal.of, budget, _ROUNDING * appraisal.scale)
    work = appraisal.work * (1 + _RESIDENT * len(study.residents))
    trials = int(np.clip(_WORK / work, *_TRIALS))
    if not (exact := search.exhaust(_ALL_TRIED * (2 if trials == _TRIALS[1] else 1))):
        search.explore(land.centres, trials)

    @cache
    def solved(plan: Plan) -> Result:
        return run_within(level, converted(level.model, land.merged(plan), (0,) * bool(plan)), invasion)

    @cache
    def summary(plan: Plan) -> Tree:
        return level.remembered(("solved", plan), lambda: Entry(solved(plan).summary())).numbers

    def true(plan: Plan) -> tuple[float, float]:
        return summary(plan)["growth_rate"], summary(plan)["error"].get("growth_rate", 0.0)

    def report(best: Plan) -> DesignResult:
        both, keys = (summary(best), summary(())), ("resident_state", "detached", "grows_best_when_rare", "stages")
        values = {key: both[0][key] for key in keys if key in both[0]}
        warnings = tuple(warning for each in both for warning in each["warnings"])
        return DesignResult("", values, {}, all(each["converged"] for each in both), warnings, solved(best).fields)

    return _Judge("growth_rate", search, exact, appraisal.scale, true, report)


def _by_expression(level: Level, study: Design, land: ParcelledLand, budget: Budget) -> _Judge:
    ((key, expression),), inner = study.asked.items(), study.inner
    sharp = PlanInquiry(level, inner, land, key, expression)
    loose = inner.changed(numerics=inner.numerics.changed(tolerance=ROUGH))
    rough = PlanInquiry(level, loose, land, key, expression) if sharp.tolerance < ROUGH else sharp
    search, exact = searched(rough, budget)

    def report(best: Plan) -> DesignResult:
        results = {"objective": sharp.result(best)}
        values: Tree = {"expression": expression, "at_best": results["objective"].summary()}
        if "arrival_times" in results["objective"].values:
            results["objective_before"] = sharp.result(())
        model = level.model.with_parameters(inner.set)
        values |= {name: None for name, each in results.items() if value_of(each, model, expression, ())[0] is None}
        answers, after = (sharp(*best), sharp()), results["objective"]
        warnings = (*rough.gaps(), *(warning for each in answers for warning in each.warnings))
        converged = all(each.converged for each in answers)
        return DesignResult("", values, {"at_best": dict(after.error)}, converged, warnings, after.fields)

    scale = abs(search.worth[()])
    return _Judge("objective", search, exact, scale, lambda plan: (sharp(*plan).value, sharp(*plan).error), report)


def _best(judge: _Judge, true: Callable[[Plan], tuple[float, float]], tolerance: float) -> tuple[Plan, bool]:
    """With whether it is proved to be. `true` gives a plan's worth, and the error of that."""
    worth, exact = judge.search.worth, judge.exact
    best, *rivals = judge.search.ranking()
    doubt = abs(true(best)[0] - worth[best])
    for count, rival in enumerate(rivals):
        # The ranking may be wrong by twice the largest error seen in it. A lead within the tolerance is a tie.
        if worth[rival] + 2 * doubt <= true(best)[0] + tolerance * max(abs(true(best)[0]), judge.scale):
            break
        if count == _MOST_SOLVED[exact]:
            exact = False
            break
        doubt = max(doubt, abs(true(rival)[0] - worth[rival]))
        if true(rival)[0] > true(best)[0] + min(true(rival)[1], true(best)[1]):
            best = rival
    return () if true(best)[0] < true(())[0] else best, exact


def _frontier(
    search: SubsetSearch, best: Plan, before: tuple[float, float], after: tuple[float, float]
) -> tuple[list[float], np.ndarray, float]:
    """The costs and worths of the plans that no cheaper one beats, stretched to meet the true two; and their error."""
    cost, worth = search.budget.cost, search.worth
    steps: list[Plan] = []
    for plan in sorted(worth, key=lambda plan: (cost(plan), -worth[plan])):
        if cost(plan) < cost(best) and worth[plan] < worth[best] and (not steps or worth[plan] > worth[steps[-1]]):
            steps.append(plan)
    steps = [*steps[:: 1 + len(steps) // _FRONTIER_POINTS], best]
    rates = np.interp([worth[plan] for plan in steps], [worth[()], worth[best]], [before[0], after[0]])
    error = max(abs(worth[plan] - true) + own for plan, (true, own) in (((), before), (best, after)))
    return list(map(cost, steps)), rates, error


def _table(land: ParcelledLand, plan: Plan, costs: np.ndarray) -> Tree:
    boxes = land.boxes[list(plan)]
    ends = {f"{'xy'[axis]}{end}": boxes[:, end, axis].tolist() for end in (0, 1) for axis in range(boxes.shape[2])}
    return {"parcel": list(plan), "cost": costs[list(plan)].tolist(), **ends}
