"""The reproduction number of a rare species: the spectral radius of its next-generation operator.

With its linear growth G split into births B and the rest, that is the R for which G - B + B / R has the principal
eigenvalue zero (Thieme 2009). That eigenvalue is convex in 1 / R and rises with it, so its root is easily bracketed.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ecotone.accuracy.level import Level
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.kinetics import Kinetics
from ecotone.discretize.life_cycle import LifeCycle
from ecotone.dynamics.invasion.growth import Invader, invader_within
from ecotone.errors import InputError
from ecotone.model.model import Model
from ecotone.model.species.keys import ByHabitat
from ecotone.parallel import anywhere

_SHARPER = 1e-2  # than the tolerance, since the death rate that divides an eigenvalue's error may be small
_LEAST = 1e-9  # a smaller number is reported as zero
_NO_LOSS = 1e-9  # of the rates


def reproduction_number(
    level: Level, rare: Invader, births: Mapping[str, ByHabitat], others: Mapping[str, np.ndarray]
) -> float | None:
    """Among the others' densities; None if it is infinite. Collective."""
    if not rare.is_autonomous:
        raise InputError.at(
            ("births",), "needs a world at rest, as an individual's offspring depend on when it is born. Remove it."
        )
    life, bearing = rare.life, births_as_kinetics(rare.life.discrete, rare.life.discrete.model, births)
    born, born_far = birth_slopes(bearing, life.names, life.slopes, births, others), bearing.far(life.slopes, others)
    for (name, cause), gain in life.slopes.items():
        own = born[cause, cause]
        if name not in births and anywhere(life.comm, own.any()) and not anywhere(life.comm, (own != gain).any()):
            level.warn(
                f"births.{cause} is a term of the reaction of {name}. If that is meant, write it as births.{name}."
            )
    if not anywhere(life.comm, any(slope.any() for slope in born.values())):
        return 0.0

    @cache
    def growth(share: float) -> float:
        scaled = LifeCycle(life.discrete, life.names, others, life.units)
        scaled.slopes = {pair: slope + (share - 1) * born[pair] for pair, slope in life.slopes.items()}
        scaled.far += [each.scaled(share - 1) for each in born_far]
        settings = replace(level.settings, tolerance=_SHARPER * level.tolerance)
        return invader_within(scaled, rare.within, settings).rate

    if growth(0.0) > -_NO_LOSS * rare.scale:
        level.warn("Even without `births` the invader does not decline, so its reproduction number is infinite.")
        return None
    low, high = 0.0, 1.0
    while growth(high) < 0:
        if high > 1 / _LEAST:
            return 0.0
        low, high = high, 4 * high
    return 1 / brentq(growth, low, high, xtol=1e-300, rtol=max(_SHARPER * level.tolerance, 1e-14))


def births_as_kinetics(discrete: Discretisation, model: Model, births: Mapping[str, ByHabitat]) -> Kinetics:
    return discrete.kinetics_of(model, {name: births.get(name, 0.0) for name in model.species})


def birth_slopes(
    kinetics: Kinetics,
    stages: tuple[str, ...],
    gains: Mapping[tuple[str, str], Any],
    births: Mapping[str, ByHabitat],
    others: Mapping[str, np.ndarray],
    time: float = 0.0,
) -> dict[tuple[str, str], np.ndarray]:
    """B at the sites, as `LifeCycle.slopes`, which are the `gains`. Raises InputError. Collective."""
    for name in births.keys() - set(stages):
        raise InputError.at(("births", name), f"is not the invader or a stage of it ({', '.join(stages)}). Remove it.")
    sites, found = kinetics.sites, {}
    for name in stages:
        for cause in stages:
            without, slope = (
                np.broadcast_to(x, sites.weights.shape) for x in kinetics(((name,), (name, cause)), others, time)
            )
            found[name, cause], gain = slope, gains.get((name, cause), 0.0)
            faults = {
                "is not zero where the invader is absent": without != 0,
                f"must rise with {cause}, or not depend on it": ~(np.isfinite(slope) & (slope >= 0)),
                f"is more than the reaction gains from {cause}": (name != cause) & (slope > gain * (1 + 1e-12)),
            }
            for fault, where in faults.items():
                if anywhere(sites.comm, where.any()):
                    raise InputError.at(
                        ("births", name), f"{fault}. Give the terms of the reaction that are offspring."
                    )
    return found
