"""A good subset when nothing is known but the worth of whole plans: group testing, and then lazy greedy choice."""

from collections.abc import Callable, Iterable

import numpy as np

from ecotone.search.subsets import Budget, Plan

type Worths = Callable[[Iterable[Plan]], np.ndarray]  # which may be found side by side

_FIRST_HALVINGS = 4
_SHORT_LIST = 2.5  # budgets' worth of the most promising items, which are tried one by one
_BATCH = 4  # not the number of ranks, on which the answer must not depend


def screened(worths: Worths, budget: Budget, places: np.ndarray, trials: int) -> np.ndarray:
    """About what each item gains alone. A group's gain is shared among its items, and promising groups are halved."""
    groups, gains = [np.flatnonzero(budget.costs <= budget.ceiling)], np.zeros(len(places))
    for _ in range(_FIRST_HALVINGS):
        groups = [half for group in groups for half in _halves(group, places)]
    new, (nothing,) = groups, worths([()])
    while new and trials > 0:
        for group, worth in zip(new, worths(tuple(sorted(each.tolist())) for each in new), strict=True):
            gains[group] = (worth - nothing) * budget.burden[group] / budget.burden[group].sum()
        trials -= len(new)
        leaders = budget.part(_SHORT_LIST).filled(budget.ranked(gains))
        # What a large group gains may all be due to a few of its items.
        order = sorted(range(len(groups)), key=lambda number: -gains[groups[number]].sum())
        chosen = [number for number in order if len(groups[number]) > 1 and gains[groups[number]].sum() > 0]
        least = min(gains[list(leaders)], default=0.0)
        chosen = [number for number in chosen if gains[groups[number]].sum() >= least][:_BATCH]
        new = [half for number in chosen for half in _halves(groups[number], places)]
        groups = [group for number, group in enumerate(groups) if number not in chosen] + new
    return gains


def greedy(worths: Worths, budget: Budget, gains: np.ndarray, trials: int) -> Plan:
    """Minoux's (1978) lazy greedy choice: a gain is found again only if it is about to be acted on."""
    plan: Plan = ()
    gains, fresh = gains.copy(), set[int]()
    while trials > 0:
        waiting = [int(item) for item in budget.ranked(gains) if item not in plan]
        waiting = [item for item in waiting if len(budget.filled(np.array([*plan, item]))) > len(plan)]
        if not waiting:
            return plan
        if waiting[0] in fresh:
            plan, fresh = tuple(sorted((*plan, waiting[0]))), set()
            continue
        stale = [item for item in waiting if item not in fresh][:_BATCH]
        now, *each = worths([plan, *(tuple(sorted((*plan, item))) for item in stale)])
        gains[stale], fresh, trials = np.array(each) - now, fresh | set(stale), trials - len(stale)
    rest = budget.ranked(gains)
    return budget.filled(np.append(plan, rest[~np.isin(rest, plan)]).astype(int))


def _halves(group: np.ndarray, places: np.ndarray) -> list[np.ndarray]:
    """Across its longer side."""
    if len(group) < 2:
        return [group] * len(group)
    along = places[group, np.ptp(places[group], axis=0).argmax()]
    return np.array_split(group[np.argsort(along, kind="stable")], 2)
