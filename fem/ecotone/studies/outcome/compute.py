"""Each competitor's growth rate when it is rare, among the other and alone."""

from ecotone.analysis.attractors import STATES, residents
from ecotone.analysis.communities import undershoot_of
from ecotone.analysis.invaders import rare_among, stages_among
from ecotone.analysis.level import Level, Measurement
from ecotone.discretize.life_cycle import brought_by
from ecotone.errors import InputError
from ecotone.studies.outcome import Outcome


def measure(level: Level, study: Outcome) -> Measurement:
    view = level.view()
    discrete = view.discrete
    first, second = study.competitors or (name for name in level.model.species if name not in study.residents)
    background = residents(level, view, study.residents)
    stages = {name: stages_among(level, view, name, background) for name in (first, second)}
    if second in stages[first]:
        raise InputError(f"{first} and {second} give rise to each other, so they are stages and not competitors.")
    established = {
        name: residents(
            level, view, dict.fromkeys((*study.residents, *brought_by(discrete, group, background.densities)))
        )
        for name, group in stages.items()
    }
    rare = {
        name: rare_among(level, view, name, established[other]) for name, other in ((first, second), (second, first))
    }
    alone = {name: established[name].when_alone or rare_among(level, view, name, background) for name in rare}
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
            level.warn(f"The growth rate of {name} is zero, so this lies on the border between two outcomes.")
    unresolved_at = (
        undershoot_of(level, established[other], rare[name]) for name, other in ((first, second), (second, first))
    )
    return Measurement(
        discrete,
        {key: {name: each.rate for name, each in rates.items()} for key, rates in both.items()} | {"outcome": outcome},
        {key: {name: each.scale for name, each in rates.items()} for key, rates in both.items()},
        {"resident_state": max((each.behaviour for each in established.values()), key=STATES.index)},
        unresolved=next(filter(None, unresolved_at), None),
    )
