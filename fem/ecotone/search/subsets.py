"""The best subset of some items under a budget, where the worth of a subset is costly to find."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import batched, islice
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from ecotone.parallel import Comm, shared_out

type Plan = tuple[int, ...]  # in ascending order
# A plan's worth; and by item, about what that gains by having it over not having it.
type Appraise = Callable[[Plan], tuple[float, np.ndarray]]

_SLACK = 1e-9  # of the budget, for rounding
_STAGES = 8  # in which a plan is built up, with new gains at each
_SEEDS = 5  # of each kind
_CLIMBERS = 3
_MOST_CENTRES = 2000
_SHRINK = 4  # of a step that has failed
_BATCH = 8  # exchanges that are tried at once; not the number of ranks, on which the answer must not depend
_LEAVING, _ENTERING = 12, 20  # the items that exchanges are drawn from


@dataclass(frozen=True, eq=False)
class Budget:
    """A plan is permitted if its costs add up to at most `limit`, and it has at most `most` items."""

    costs: np.ndarray
    limit: float = math.inf
    most: float = math.inf

    def cost(self, plan: Iterable[int]) -> float:
        return float(f"{math.fsum(self.costs[list(plan)]):.12g}")

    def permits(self, plan: Sequence[Any]) -> bool:
        return len(plan) <= self.most and self.cost(plan) <= self.ceiling

    @property
    def ceiling(self) -> float:
        return self.limit * (1 + _SLACK)

    @property
    def burden(self) -> np.ndarray:
        """Each item's share of whichever limit it uses up faster."""
        return np.maximum(self.costs / (self.limit or 1), 1 / self.most).clip(1e-100)

    def part(self, share: float) -> "Budget":
        return Budget(self.costs, share * self.limit, np.ceil(share * self.most))

    def plans(self) -> Iterator[Plan]:
        """Every permitted one, the smallest first."""
        order = np.argsort(self.costs, kind="stable").tolist()
        waiting: list[tuple[Plan, int, float]] = [((), 0, 0.0)]
        yield ()
        for plan, first, spent in waiting:
            for at in range(first, len(order) if len(plan) < self.most else 0):
                if (cost := spent + self.costs[order[at]]) > self.ceiling:
                    break
                waiting.append(((*plan, order[at]), at + 1, cost))
                yield tuple(sorted(waiting[-1][0]))

    def filled(self, order: np.ndarray) -> Plan:
        """Items in this order, passing over those that no longer fit."""
        taken: list[int] = []
        left = self.ceiling
        while len(order := order[self.costs[order] <= left]) and len(taken) < self.most:
            spent = np.cumsum(self.costs[order])
            count = int(min(int(np.searchsorted(spent, left, side="right")), self.most - len(taken)))
            taken, left, order = taken + order[:count].tolist(), left - spent[count - 1], order[count:]
        return tuple(sorted(taken))

    def ranked(self, gains: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
        """The items that gain anything, by their gain for their burden."""
        among = np.flatnonzero(gains > 0) if among is None else among[gains[among] > 0]
        return among[np.argsort(-gains[among] / self.burden[among], kind="stable")]

    def packed(self, gains: np.ndarray, among: np.ndarray | None = None) -> Plan:
        """The knapsack problem by the better of two greedy orders. The gains are too rough to deserve more."""
        order = self.ranked(gains, among)
        plans = self.filled(order), self.filled(order[np.argsort(-gains[order], kind="stable")])
        return max(plans, key=lambda plan: gains[list(plan)].sum())


class SubsetSearch:
    """Keeps the worth of every plan that it tries. Collective, and gives the same plans on any number of ranks.

    rounding: a difference in worth that means nothing.
    """

    def __init__(self, comm: Comm, appraise: Appraise, budget: Budget, rounding: float) -> None:
        self.comm, self.appraise, self.budget, self.rounding = comm, appraise, budget, rounding
        self.worth: dict[Plan, float] = {}
        self.worths: Callable[[list[Plan]], Any] = lambda plans: shared_out(comm, plans, lambda plan: appraise(plan)[0])

    def tried(self, plans: Iterable[Plan]) -> None:
        new = [plan for plan in dict.fromkeys(plans) if plan not in self.worth]
        self.worth |= zip(new, self.worths(new), strict=True)

    def ranking(self) -> list[Plan]:
        """The best first. Of those that tie with it, the cheapest."""
        top = max(self.worth.values()) - self.rounding
        return sorted(self.worth, key=lambda plan: (-min(self.worth[plan], top), self.budget.cost(plan), plan))

    def exhaust(self, most: int) -> bool:
        """Tries every permitted plan, unless there are more than so many."""
        plans = list(islice(self.budget.plans(), most + 1))
        self.tried(plans if len(plans) <= most else ())
        return len(plans) <= most

    def explore(self, places: np.ndarray, trials: int) -> None:
        """Climbs from several starts, and then exchanges items of the best plan, in about so many trials."""
        budget, everything = self.budget, tuple(range(len(places)))
        seeds = list(dict.fromkeys(_clusters(budget, places)))
        self.tried([(), *seeds])
        seeds = sorted(seeds, key=lambda plan: -self.worth[plan])[:_CLIMBERS]
        starts: list[Callable[[SubsetSearch], Plan]] = [
            SubsetSearch._built_up,
            lambda _: budget.packed(self.appraise(everything)[1]),
            SubsetSearch._averaged,
            *(lambda _, seed=seed: seed for seed in seeds),  # type: ignore[misc]
        ]

        def climb(start: Callable[[SubsetSearch], Plan]) -> dict[Plan, float]:
            alone = SubsetSearch(MPI.COMM_SELF, self.appraise, budget, self.rounding)
            alone._climb(start(alone), trials // (2 * len(starts)))
            return alone.worth

        for found in shared_out(self.comm, starts, climb):
            self.worth |= found
        self.exchange(max(trials - len(self.worth), trials // 4))
        order = budget.ranked(self.appraise(best := self.ranking()[0])[1], np.array(best, dtype=int))
        self.tried(budget.part(stage / _STAGES).filled(order) for stage in range(1, _STAGES))

    def _gains(self, plan: Plan) -> np.ndarray:
        self.worth[plan], gains = self.appraise(plan)
        return gains

    def _built_up(self) -> Plan:
        """Greedily, in stages."""
        plan: Plan = ()
        for stage in range(1, _STAGES + 1):
            order = self.budget.ranked(self._gains(plan))
            plan = self.budget.part(stage / _STAGES).filled(np.append(plan, order[~np.isin(order, plan)]).astype(int))
        return plan

    def _averaged(self) -> Plan:
        """Fictitious play: each plan answers the mean of the gains so far. It spreads the effort where a plan that
        answers the last gains alone would jump about, as between the refuges of a pest.
        """
        plan: Plan = ()
        gains = np.zeros(len(self.budget.costs))
        for _ in range(_STAGES):
            gains = gains + self._gains(plan)
            if plan == (plan := self.budget.packed(gains)):
                break
        return max(self.worth, key=lambda plan: self.worth[plan])

    def _climb(self, plan: Plan, trials: int) -> None:
        """Thresholding with a trust region: the plan is packed anew from its own items and the best few others."""
        gains, reach, last = self._gains(plan), len(self.budget.costs), len(self.worth) + trials
        while reach and len(self.worth) < last:
            order = self.budget.ranked(gains)
            other = self.budget.packed(gains, np.append(plan, order[~np.isin(order, plan)][:reach]).astype(int))
            found = None if other in self.worth else self._gains(other)
            if found is not None and self.worth[other] > self.worth[plan] + self.rounding:
                plan, gains, reach = other, found, 2 * reach
            else:
                entered = min(reach, len({*other} - {*plan}))
                reach = max(entered // _SHRINK, int(entered > 1))

    def exchange(self, trials: int) -> None:
        """Items of the best plan for others, for as long as that gains."""
        last, plan = len(self.worth) + trials, None
        while plan != (plan := self.ranking()[0]):
            for batch in batched(self._neighbours(plan), _BATCH):
                if len(self.worth) >= last:
                    return
                self.tried(batch)
                if max(self.worth[each] for each in batch) > self.worth[plan] + self.rounding:
                    break

    def _neighbours(self, plan: Plan) -> list[Plan]:
        """One item leaves, one enters, or both; more follow as the budget demands. The most promising come first."""
        budget, gains = self.budget, self.appraise(plan)[1]
        order = np.argsort(-gains / budget.burden, kind="stable")
        own, others = order[inside := np.isin(order, plan)], order[~inside & (budget.costs[order] <= budget.ceiling)]
        others = others[:_ENTERING]
        plans = [
            budget.filled(
                np.concatenate([others[new : new + 1], own[own != old], np.delete(others, np.s_[new : new + 1])])
            )
            for old in (-1, *own[-_LEAVING:])
            for new in range(len(others) + 1)
        ]
        plans += [tuple(item for item in plan if item != old) for old in own[-_LEAVING:]]
        new = (each for each in dict.fromkeys(plans) if each not in self.worth)
        return sorted(new, key=lambda each: -gains[list(each)].sum())


def _clusters(budget: Budget, places: np.ndarray) -> Iterator[Plan]:
    """The nearest items round some centres: those that lie far apart, and those from which the budget reaches furthest,
    as it does in corners, on cheap land, and among land that needs no change.
    """

    def distances(centre: np.ndarray) -> np.ndarray:
        return np.linalg.norm(places - centre, axis=1)

    apart = [places[distances(places.mean(axis=0)).argmin()]]
    while len(apart) < _SEEDS:
        apart.append(places[np.min([distances(centre) for centre in apart], axis=0).argmax()])
    centres = places[:: math.ceil(len(places) / _MOST_CENTRES)]
    count = min(len(places), 4 * len(budget.filled(np.argsort(budget.burden)[len(places) // 2 :])) + 2, _MOST_CENTRES)
    away, nearest = KDTree(places).query(centres, range(1, count + 1))
    reach = np.where(np.cumsum(budget.burden[nearest], axis=1) <= 1 + _SLACK, away, 0).max(axis=1)
    roomy: list[np.ndarray] = []
    while len(roomy) < _SEEDS and reach.max() > 0:
        roomy.append(centres[reach.argmax()])
        reach = np.where(np.linalg.norm(centres - roomy[-1], axis=1) > reach.max(), reach, 0)
    for centre in (*apart, *roomy):
        yield budget.filled(np.argsort(distances(centre), kind="stable"))
