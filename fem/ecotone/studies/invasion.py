"""Whether a rare species grows, how fast it spreads, and which of two competitors wins."""

from typing import Any

import numpy as np

from ecotone.discretize.life_cycle import brought_by, stages_of
from ecotone.errors import InputError
from ecotone.model.model import Model
from ecotone.model.studies import Invasion, Outcome, RareInvader
from ecotone.parallel import total
from ecotone.studies.communities import Community, Rare, require_constant_in_time, residents, when_rare
from ecotone.studies.speeds import envelope, linear_spread, normal
from ecotone.studies.stage import Measurement, Stage, View, scales_of_amounts
from ecotone.studies.steady import negative_state

_ENVELOPE_DIRECTIONS = 16


def invader_of(model: Model, study: RareInvader) -> str:
    """The one named, or else the only species that is no resident."""
    return study.invader or next(name for name in model.species if name not in study.residents)


def rare_among_residents(stage: Stage, view: View, study: RareInvader, left: bool = False) -> tuple[Community, Rare]:
    invader = invader_of(stage.model, study)
    require_constant_in_time(view.discrete, [invader])
    found = residents(stage, view.discrete, study.residents)
    return found, when_rare(view.discrete, invader, found.densities, stage.settings, left)


def doubt_about(stage: Stage, found: Community, rare: Rare) -> str | None:
    if rare.mode.undershoot > max(10 * stage.tolerance, 1e-6):
        return f"the invader's eigenfunction dips to {-rare.mode.undershoot:.1e} of its peak"
    return negative_state(stage, found)


def measure_invasion(stage: Stage, study: Invasion) -> Measurement:
    view, invader = stage.view(), invader_of(stage.model, study)
    discrete = view.discrete
    found, rare = rare_among_residents(stage, view, study)
    values: dict[str, Any] = {"growth_rate": rare.rate}
    scales: dict[str, Any] = {"growth_rate": rare.scale}
    extras: dict[str, Any] = {"stages": list(rare.life.names)} if len(rare.life.names) > 1 else {}
    if discrete.model.landscape.endless:
        dimension = discrete.sites.dimension
        spread = linear_spread(rare, normal(float(study.direction), dimension), stage.settings)
        values |= {"speed": spread.speed, "decay_rate": spread.decay_rate}
        count = int(study.envelope or (0 if study.sweep else _ENVELOPE_DIRECTIONS))
        if dimension == 2 and count > 2 and spread.decay_rate:
            directions = np.arange(count) * 360 / count
            # Without drift or stages, opposite fronts are equally fast.
            mirrored = len(rare.life.names) == 1 and discrete.population(invader).symmetric
            distinct = count // 2 if mirrored and count % 2 == 0 else count
            speeds = [linear_spread(rare, normal(a, 2), stage.settings).speed for a in directions[:distinct]]
            values["envelope"] = {"speeds": np.resize(speeds, count).tolist()}
            extras["envelope"] = {
                "directions": directions.tolist(),
                **values["envelope"],
                **envelope(directions, np.resize(speeds, count)),
            }
    else:
        extras["note"] = "There is no speed: fronts travel only on landscapes that repeat without end."
    if found.densities:
        amounts = view.amounts({name: density.clip(0) for name, density in found.densities.items()})
        values["resident_mean"], scales["resident_mean"] = amounts["mean"], scales_of_amounts(amounts)["mean"]
    shapes = {name: density.clip(0) for name, density in rare.life.densities(rare.mode.right).items()}
    mean = total(discrete.comm, discrete.sites.weights @ shapes[invader]) / discrete.sites.areas.sum()
    shapes = {name: shape / mean for name, shape in shapes.items()}

    def fields() -> dict[str, Any]:
        result = view.fields("eigenfunction", "relative density when rare", shapes)
        return result | (view.fields("density", "residents' density", found.densities) if found.densities else {})

    return Measurement(values, scales, extras, fields=fields, doubt=doubt_about(stage, found, rare))


def measure_outcome(stage: Stage, study: Outcome) -> Measurement:
    discrete = stage.view().discrete
    first, second = study.competitors or (name for name in stage.model.species if name not in study.residents)
    background = residents(stage, discrete, study.residents).densities
    stages = {name: stages_of(discrete, name, background) for name in (first, second)}
    if second in stages[first]:
        raise InputError(f"{first} and {second} give rise to each other, so they are stages and not competitors.")
    established = {
        name: residents(stage, discrete, dict.fromkeys((*study.residents, *brought_by(discrete, group, background))))
        for name, group in stages.items()
    }
    rare = {
        name: when_rare(discrete, name, established[other].densities, stage.settings)
        for name, other in ((first, second), (second, first))
    }
    alone = {
        name: established[name].when_alone or when_rare(discrete, name, background, stage.settings) for name in rare
    }
    both = {"growth_rates": rare, "growth_rates_alone": alone}
    invades = [name for name in rare if rare[name].grows]
    persists = [name for name in rare if name in established[name].living]
    if len(invades) == 2:
        outcome = "coexistence"
    elif len(invades) == 1 or len(persists) == 1:
        outcome = f"{(invades or persists)[0]} wins"
    else:
        outcome = "bistable" if persists else "extinction"
    for name in rare:
        if abs(rare[name].rate) < 1e-7 * rare[name].scale:
            stage.warn(f"The growth rate of {name} is zero, so this lies on the border between two outcomes.")
    doubts = (doubt_about(stage, established[other], rare[name]) for name, other in ((first, second), (second, first)))
    return Measurement(
        {key: {name: each.rate for name, each in rates.items()} for key, rates in both.items()} | {"outcome": outcome},
        {key: {name: each.scale for name, each in rates.items()} for key, rates in both.items()},
        doubt=next(filter(None, doubts), None),
    )
