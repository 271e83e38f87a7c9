"""Whether a model's rates can be read as the births and deaths of whole individuals."""

from itertools import product

import numpy as np
import sympy

from ecotone.accuracy.level import Level
from ecotone.discretize.sites import Sites
from ecotone.discretize.system import System
from ecotone.dynamics.linearisation import Slopes
from ecotone.errors import InputError
from ecotone.model.expressions.algebra import TIME, derivative
from ecotone.model.expressions.functions import Spread
from ecotone.model.expressions.parsing import symbol
from ecotone.parallel import largest, together

_ROUNDING = 1e-9


def require_deaths(system: System, slopes: Slopes, born: Slopes) -> None:
    with together(system.comm):
        for name in system.names:
            gains = [(slope, born[pair]) for pair, slope in slopes.items() if pair[1] == name]
            deaths = sum(births - slope for slope, births in gains) * np.ones(len(system.sites.weights))
            for site in np.flatnonzero(deaths < -_ROUNDING * sum(abs(slope) + births for slope, births in gains))[:1]:
                raise negative_deaths(name, deaths[site], system.sites.describe(site))


def negative_deaths(name: str, rate: float, where: str) -> InputError:
    return InputError.at(
        ("births",),
        f"leaves {name} a death rate of {rate:.3g} {where}, and that cannot be negative. The reactions less the "
        "births must be growing up and deaths alone, so give all the new individuals, before any deaths.",
    )


def warn_of_kept_parents(level: Level, sites: Sites) -> None:
    """An annual is often written as one pulse through a kernel, by which it would live on among its seeds."""
    model = level.model.in_the_mean_year
    for index, (season, during) in enumerate(zip(model.seasons, model.during, strict=True)):
        empty = dict.fromkeys([TIME, *map(symbol, model.species)], sympy.S.Zero)
        for (name, written), habitat in product(season.pulse.items(), sites.habitats):
            whole = during.scope.expression(written, habitat)
            local = whole.xreplace(dict.fromkeys(whole.atoms(Spread), sympy.S.Zero))
            if local == whole or derivative(local, symbol(name)) != 0:
                continue
            factor = derivative(whole, symbol(name)).xreplace(empty)
            if "species" in during.scope.needs(factor, habitat) or factor.has(sympy.nan, sympy.zoo):
                continue
            if largest(sites.comm, sites.evaluate(during.scope, factor, {habitat})) > 1 + _ROUNDING:
                level.warn(
                    f"seasons[{index}].pulse.{name} is read as a parent that always lives on, and jumps with its "
                    "young. If it dies, as an annual does, give the young a stage of their own."
                )
