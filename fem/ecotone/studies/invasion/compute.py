"""The principal eigenvalue of a rare species, and the speed of its leading edge."""

from functools import cache

import numpy as np

from ecotone.accuracy.estimate import Estimate, estimated, scales_of_amounts
from ecotone.accuracy.level import Level
from ecotone.accuracy.measurement import Measurement
from ecotone.dynamics.invasion.facilitation import grows_best_when_rare
from ecotone.dynamics.invasion.generations import reproduction_number
from ecotone.dynamics.invasion.growth import Invader
from ecotone.dynamics.invasion.invaders import conditions_of, rare_among_residents, undershoot_of
from ecotone.dynamics.invasion.speeds import (
    envelope,
    has_no_leading_edge,
    linear_spread,
    local_growth_rate,
    normal,
)
from ecotone.errors import Unresolved
from ecotone.parallel import total
from ecotone.results.fields import Fields
from ecotone.studies.invasion import Invasion
from ecotone.trees import Tree

_ENVELOPE_DIRECTIONS = 16


def measure(level: Level, study: Invasion) -> Measurement:
    view, invader = level.view(), study.invader_in(level.model)
    discrete = view.discrete
    found, rare = rare_among_residents(level, view, invader, study.residents)
    values: Tree = {"growth_rate": rare.estimate}
    extras: Tree = conditions_of(rare)
    extras["resident_state"] = found.behaviour
    extras["grows_best_when_rare"] = level.only_checks or grows_best_when_rare(level, view, rare.life.names, found)
    unresolved = undershoot_of(level, found, rare)
    if rare.speck:
        values["detached"] = {"growth_rate": Estimate(rare.speck.rate, max(abs(rare.speck.rate), rare.scale))}
    if not discrete.model.landscape.endless:
        extras["note"] = "There is no speed: fronts travel only on landscapes that repeat without end."
    elif level.model.random:
        extras["note"] = "No speed is found in random years. Follow a release with `risk`."
    elif study.speeds:
        try:
            _add_speeds(level, study, rare, values, extras)
        except Unresolved as doubt:  # which takes nothing from the growth rate
            values |= dict.fromkeys(("speed", "decay_rate", "local_growth_rate"))
            unresolved = str(doubt)
    if study.births:
        values["reproduction_number"] = reproduction_number(level, rare, study.births, found.densities)
    if found.densities and not level.model.random:  # of which the rate needs too few years to give a mean
        amounts = view.amounts({name: density.clip(0) for name, density in found.densities.items()})
        values["resident_mean"] = estimated(amounts, scales_of_amounts(amounts))["mean"]

    def shapes() -> dict[str, np.ndarray]:
        densities = {name: density.clip(0) for name, density in rare.life.densities(rare.mode.shape).items()}
        mean = total(discrete.comm, discrete.sites.weights @ densities[invader]) / discrete.sites.areas.sum()
        return {name: density / mean for name, density in densities.items()}

    @cache
    def fields() -> dict[str, Fields]:
        result = view.fields("eigenfunction", "relative density when rare", shapes())
        return result | (view.fields("density", "residents' density", found.densities) if found.densities else {})

    if level.adapted and level.adapted.degree == 1:
        # The errors of the stiffness and of the lumped mass have opposite signs, and can cancel on any one mesh.
        # About half of the first usually remains.
        values["growth_rate"] = values["growth_rate"].plus("stiffness", discrete.energy_error(shapes()) / 2)
    return Measurement(discrete, values, extras, fields, unresolved)


def _add_speeds(level: Level, study: Invasion, rare: Invader, values: Tree, extras: Tree) -> None:
    dimension = rare.life.discrete.sites.dimension
    spread = linear_spread(rare, normal(float(study.direction), dimension), level.settings)
    extras |= {"accelerates": spread.speed == np.inf} if rare.far else {}
    has_none = has_no_leading_edge(rare) or spread.speed == np.inf
    values |= {"speed": None if has_none else spread.speed, "decay_rate": spread.decay_rate}
    local = local_growth_rate(rare, level.settings)
    values["local_growth_rate"] = Estimate(local, max(abs(local), rare.scale))
    if spread.decay_rate:
        # Against a drift the speed is a difference of two, and may be near zero.
        values["speed"] = estimated(values["speed"], max(abs(spread.speed), 0.1 * rare.rate / spread.decay_rate))
    count = int(study.envelope or (_ENVELOPE_DIRECTIONS if rare.is_autonomous and not study.sweep else 0))
    if dimension == 2 and count > 2 and spread.decay_rate:
        directions = np.arange(count) * 360 / count
        distinct = count // 2 if rare.is_mirrored and count % 2 == 0 else count
        speeds = [linear_spread(rare, normal(a, 2), level.settings).speed for a in directions[:distinct]]
        values["envelope"] = {"speeds": np.resize(speeds, count).tolist()}
        extras["envelope"] = {
            "directions": directions.tolist(),
            **values["envelope"],
            **envelope(directions, np.resize(speeds, count)),
        }
