"""Which of two fits is the better, from the likelihoods of the rows that both have."""

import math
from typing import NamedTuple

import numpy as np

from ecotone.results.paths import Summary
from ecotone.trees import Tree

LEAST_AIC = 2.0  # a smaller difference tells nothing (Burnham and Anderson 2002)
_NUMERICAL_ERRORS = 3  # estimates, within which the true error nearly always lies


class Paired(NamedTuple):
    """The change in a log-likelihood, its standard error, and the half-width of its 95% interval."""

    change: float
    standard_error: float
    margin: float


def compared(new: Summary, old: Summary) -> tuple[Tree, Tree]:
    """The results that `versus` adds, and the numerical errors of the `change`.

    A score is left out if the two have other rows. One fit is `better` by it if the change is beyond its 95% margin.
    For the AIC that is the test of Vuong (1989), which holds even if neither model is true.
    """
    shared = [name for name in new["estimate"] if name in old["estimate"]]
    change: Tree = {"estimate": {name: new["estimate"][name] - old["estimate"][name] for name in shared}}
    spread: dict[str, float] = {}
    better: dict[str, str] = {}
    errors = {
        key: new["error"][key] + old["error"][key]
        for key in ("log_likelihood", "aic", "held_out_log_likelihood")
        if key in new["error"] and key in old["error"]
    }

    def verdict(key: str, gain: float, margin: float) -> str:
        is_clear = abs(gain) > margin + _NUMERICAL_ERRORS * errors.get(key, 0.0)
        return "neither" if not is_clear else "this" if gain > 0 else "other"

    if fitted := paired(new["fitted"], old["fitted"]):
        change |= {"log_likelihood": fitted.change, "aic": new["aic"] - old["aic"]}
        spread |= {"log_likelihood": fitted.standard_error, "aic": 2 * fitted.standard_error}
        better["aic"] = verdict("aic", -change["aic"], max(2 * fitted.margin, LEAST_AIC))
    if "held_out" in new and "held_out" in old and (held := paired(new["held_out"], old["held_out"])):
        key = "held_out_log_likelihood"
        change[key], spread[key] = held.change, held.standard_error
        better[key] = verdict(key, held.change, max(held.margin, LEAST_AIC / 2))
    finite = {key: each if math.isfinite(each) else None for key, each in spread.items()}
    values = {"change": change, "change_standard_error": finite, "better": better}
    return values, {key: error for key, error in errors.items() if key in change}


def paired(new: Tree, old: Tree) -> Paired | None:
    """From two tables, if they have the same rows. With the n differences d, the standard error is sqrt(n) sd(d)."""
    from scipy.special import stdtrit

    first, second = (
        sorted(zip(table["column"], table["row"], table["observed"], table["log_likelihood"], strict=True))
        for table in (new, old)
    )
    if [row[:3] for row in first] != [row[:3] for row in second]:
        return None
    gains = np.array([one[3] - other[3] for one, other in zip(first, second, strict=True)])
    if len(gains) == 1:
        return Paired(float(gains[0]), math.inf, math.inf)
    error = float(np.sqrt(len(gains)) * gains.std(ddof=1))
    return Paired(float(gains.sum()), error, float(stdtrit(len(gains) - 1, 0.975)) * error)
