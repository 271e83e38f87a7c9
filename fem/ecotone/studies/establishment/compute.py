"""Founders' lines are independent, so n of them succeed with the chance 1 - (1 - p)^n."""

import math

import numpy as np

from ecotone.accuracy.estimate import Estimate
from ecotone.accuracy.level import Level
from ecotone.accuracy.measurement import Measurement
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.peaks import highest_place
from ecotone.discretize.region_weights import weighted
from ecotone.discretize.walks.regions import Located
from ecotone.dynamics.attractors.search import residents
from ecotone.dynamics.calendar import require_constant_in_time
from ecotone.dynamics.chance.lineages import NEVER, Lineages
from ecotone.dynamics.chance.vital_checks import warn_of_kept_parents
from ecotone.dynamics.invasion.facilitation import has_allee_effect
from ecotone.parallel import largest, total
from ecotone.results.fields import Fields
from ecotone.studies.common import is_region
from ecotone.studies.establishment import ANYWHERE, Establishment
from ecotone.trees import Tree

_RARE = 1e-2  # a smaller chance is as accurate as this one and no more
_SURE = 0.95


def measure(level: Level, study: Establishment) -> Measurement:
    view, name, count = level.view(), study.invader_in(level.model), int(study.individuals)
    require_constant_in_time(view.discrete, [name])
    among = residents(level, view, study.residents)
    lineages = Lineages(level, view, name, among, study.births)
    warn_of_kept_parents(level, view.discrete.sites)
    lasting, opening = lineages.lasting(level.handed), lineages.opening
    season = lineages.seasons[-1].season
    discrete, own = season.view(season.end if level.model.seasons else 0.0).discrete, opening.system.blocks[0]
    starts = _starts(discrete, name, study)

    def of_one(start: np.ndarray, state: np.ndarray) -> float:
        return min(max(total(discrete.comm, start * state[own]), 0.0), 1.0)

    def of_all(start: np.ndarray, state: np.ndarray) -> Estimate:
        chance = 1 - (1 - of_one(start, state)) ** count
        return Estimate(chance, max(chance, _RARE))

    values: Tree = {"chance": {place: of_all(start, lasting) for place, start in starts.items()}}
    extras: Tree = {"needed": {place: _needed(of_one(start, lasting)) for place, start in starts.items()}}
    if times := list(map(float, study.times)):
        states, extras["times"] = lineages.surviving(times), times
        values["surviving"] = {place: [of_all(start, each) for each in states] for place, start in starts.items()}
    chances = {stage: each.clip(0, 1) for stage, each in opening.at_sites(lasting).items()}
    best = {"chance": largest(discrete.comm, chances[name]), **highest_place(discrete, level.survey, chances[name])}
    extras |= {"best": best} | ({"stages": list(chances)} if len(chances) > 1 else {})

    extras["allee_effect"] = not level.only_checks and has_allee_effect(level, view, lineages.stages, among)

    def fields() -> dict[str, Fields]:
        return view.fields("chance", "chance that one founder's line lasts", chances)

    unresolved = among.negative(level.tolerance)
    return Measurement(view.discrete, values, extras, fields, unresolved, hand_on=lasting if level.scheme else None)


def _starts(discrete: Discretisation, name: str, study: Establishment) -> dict[str, np.ndarray]:
    """By release, the weights on the unknowns that give its mean chance."""
    model, sites, population = discrete.stands_for, discrete.sites, discrete.population(name)
    if not study.from_:
        return {ANYWHERE: population.load(1 / sites.areas.sum())}
    walk, found = discrete.walk(name, Located((), np.full(len(sites.weights), -1, np.int16))), {}
    for label, where in study.from_.items():
        if is_region(where, model):
            region = weighted(discrete, name, {label: (("from", label), where)}, ("from",))  # type: ignore[dict-item]
            found[label] = population.load(region.weights.toarray()[0] / region.sizes[0] / sites.weights)
        else:
            found[label] = walk.start(model.scope.number(where) if isinstance(where, str) else where, ("from", label))
    return found


def _needed(chance: float) -> int | None:
    if chance <= NEVER:
        return None
    return 1 if chance >= _SURE else math.ceil(math.log(1 - _SURE) / math.log1p(-chance))
