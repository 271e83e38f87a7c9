"""The reproduction number of a rare species: the spectral radius of its next-generation operator.

With its linear growth G split into births B and the rest, that is the R for which G - B + B / R has the principal
eigenvalue zero (Thieme 2009). That eigenvalue is convex in 1 / R and rises with it, so its root is easily bracketed.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from ecotone.accuracy.level import Level
from ecotone.discretize.life_cycle import LifeCycle
from ecotone.dynamics.invasion.growth import Invader, invader_within
from ecotone.errors import InputError
from ecotone.model.records import Table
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
    life, born = rare.life, _birth_slopes(rare.life, births, others)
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


def _birth_slopes(
    life: LifeCycle, births: Mapping[str, ByHabitat], others: Mapping[str, np.ndarray]
) -> dict[tuple[str, str], np.ndarray]:
    """B at the sites, as `LifeCycle.slopes`."""
    model, sites = life.discrete.model, life.discrete.sites
    for name in births.keys() - set(life.names):
        raise InputError.at(
            ("births", name), f"is not the invader or a stage of it ({', '.join(life.names)}). Remove it."
        )
    species = Table({name: each.changed(reaction=births.get(name, 0.0)) for name, each in model.species.items()})
    kinetics, found = life.discrete.kinetics_of(model.changed(species=species)), {}
    for name in life.names:
        for cause in life.names:
            without, slope = (
                np.broadcast_to(x, sites.weights.shape) for x in kinetics(((name,), (name, cause)), others)
            )
            found[name, cause], gain = slope, life.slopes.get((name, cause), 0.0)
            faults = {
                "is not zero where the invader is absent": without != 0,
                f"must rise with {cause}, or not depend on it": ~(np.isfinite(slope) & (slope >= 0)),
                f"is more than the reaction gains from {cause}": (name != cause) & (slope > gain * (1 + 1e-12)),
            }
            for fault, where in faults.items():
                if anywhere(life.comm, where.any()):
                    raise InputError.at(
                        ("births", name), f"{fault}. Give the terms of the reaction that are offspring."
                    )
    return found
