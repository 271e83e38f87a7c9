"""The principal eigenvalue of a rare species, and the speed of its leading edge."""

from functools import cache
from typing import Any

import numpy as np

from ecotone.accuracy.level import Level, Measurement, scales_of_amounts
from ecotone.dynamics.attractors.steady import Rare, undershoot_of
from ecotone.dynamics.invasion.facilitation import grows_best_when_rare
from ecotone.dynamics.invasion.generations import reproduction_number
from ecotone.dynamics.invasion.invaders import RareInTime, conditions_of, rare_among_residents
from ecotone.dynamics.invasion.speeds import (
    envelope,
    has_no_leading_edge,
    linear_spread,
    local_growth_rate,
    mirrored,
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
    found, rare = rare_among_residents(level, view, study.invader_in(level.model), study.residents)
    values: dict[str, Any] = {"growth_rate": rare.rate}
    scales: dict[str, Any] = {"growth_rate": rare.scale}
    extras: dict[str, Any] = conditions_of(rare)
    extras["resident_state"] = found.behaviour
    extras["grows_best_when_rare"] = grows_best_when_rare(level, view, rare.life.names, found)
    unresolved = undershoot_of(level, found, rare)
    if rare.speck:
        values["detached"] = {"growth_rate": rare.speck.rate}
        scales["detached"] = max(abs(rare.speck.rate), rare.scale)
    if not discrete.model.landscape.endless:
        extras["note"] = "There is no speed: fronts travel only on landscapes that repeat without end."
    elif study.speeds:
        try:
            _add_speeds(level, study, rare, values, scales, extras)
        except Unresolved as doubt:  # which takes nothing from the growth rate
            values |= dict.fromkeys(("speed", "decay_rate", "local_growth_rate"))
            unresolved = str(doubt)
    if study.births:
        values["reproduction_number"] = reproduction_number(level, rare, study.births, found.densities)
    if found.densities:
        amounts = view.amounts({name: density.clip(0) for name, density in found.densities.items()})
        values["resident_mean"], scales["resident_mean"] = amounts["mean"], scales_of_amounts(amounts)["mean"]

    @cache
    def fields() -> dict[str, Fields]:
        shapes = {name: density.clip(0) for name, density in rare.life.densities(rare.mode.shape).items()}
        mean = total(discrete.comm, discrete.sites.weights @ shapes[invader]) / discrete.sites.areas.sum()
        shapes = {name: shape / mean for name, shape in shapes.items()}
        result = view.fields("eigenfunction", "relative density when rare", shapes)
        return result | (view.fields("density", "residents' density", found.densities) if found.densities else {})

    return Measurement(discrete, values, scales, extras, fields=fields, unresolved=unresolved)


def _add_speeds(level: Level, study: Invasion, rare: Rare, values: Tree, scales: Tree, extras: Tree) -> None:
    dimension = rare.life.discrete.sites.dimension
    spread = linear_spread(rare, normal(float(study.direction), dimension), level.settings)
    values |= {"speed": None if has_no_leading_edge(rare) else spread.speed, "decay_rate": spread.decay_rate}
    values["local_growth_rate"] = local = local_growth_rate(rare, level.settings)
    scales["local_growth_rate"] = max(abs(local), rare.scale)
    if spread.decay_rate:
        # Against a drift the speed is a difference of two, and may be near zero.
        scales["speed"] = max(abs(spread.speed), 0.1 * rare.rate / spread.decay_rate)
    count = int(study.envelope or (0 if study.sweep or isinstance(rare, RareInTime) else _ENVELOPE_DIRECTIONS))
    if dimension == 2 and count > 2 and spread.decay_rate:
        directions = np.arange(count) * 360 / count
        distinct = count // 2 if mirrored(rare) and count % 2 == 0 else count
        speeds = [linear_spread(rare, normal(a, 2), level.settings).speed for a in directions[:distinct]]
        values["envelope"] = {"speeds": np.resize(speeds, count).tolist()}
        extras["envelope"] = {
            "directions": directions.tolist(),
            **values["envelope"],
            **envelope(directions, np.resize(speeds, count)),
        }
