"""Whether a species may do better when it is common than when it is rare, so that its growth rate cannot decide."""

from collections.abc import Iterable, Iterator
from itertools import product

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.view import View
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.kinetics import Kinetics
from ecotone.dynamics.attractors.attractor import Attractor
from ecotone.dynamics.calendar import calendar_of
from ecotone.model.species.influence import affects
from ecotone.parallel import anywhere

_LARGE_RELEASE = 3.0  # times a species' typical density
_TRIED = np.geomspace(1e-9, 4.0, 33)  # the same: an Allee effect can lie far below where crowding sets in
_MOMENTS = 5  # in a season whose reactions use t
_ROUNDING = 1e-9


def large_release(discrete: Discretisation, names: Iterable[str]) -> dict[str, float]:
    return {name: _LARGE_RELEASE * discrete.scales.density[name] for name in names}


def grows_best_when_rare(level: Level, view: View, stages: tuple[str, ...], among: Attractor) -> bool:
    """Whether the linear equations bound the true ones, as they do in Fisher's model. Collective.

    Then it cannot persist if it declines when rare, and no front is faster than its leading edge. That is so if
    f(u) <= f'(0) u, it moves alike at any density, and it changes no other species that acts back on it.
    """
    model, habitats = view.discrete.stands_for, level.survey.habitats
    if any(each.movement[name].responds(habitats) for each in model.during or [model] for name in stages):
        return False
    changed = list(stages)
    for name in changed:
        changed += [
            other
            for other in model.species
            if other not in changed and affects(model, name, [other]) and _may_be_there(view, other, among)
        ]
    if any(affects(model, other, stages) for other in changed if other not in stages):
        return False
    return not has_allee_effect(level, view, stages, among)


def _may_be_there(view: View, name: str, among: Attractor) -> bool:
    return name in among.living or not view.discrete.kinetics.vanishes_with(name)


def has_allee_effect(level: Level, view: View, stages: tuple[str, ...], among: Attractor) -> bool:
    """Whether the stages' reactions or pulses anywhere exceed their linear parts, among those others. Collective."""
    discrete = view.discrete
    others = {name: density.clip(0) for name, density in among.densities.items() if name not in stages}
    terms, pairs = tuple((name,) for name in stages), tuple(product(stages, stages))
    mixes = [stages, *([(name,) for name in stages] if len(stages) > 1 else [])]
    ones, found = np.ones(len(discrete.sites.weights)), False
    for source, time in ((each, time) for whole, time in _sources(level, view) for each in whole.extremes()):
        slopes = dict(zip(pairs, source(pairs, others, time), strict=True))
        far = source.far(pairs, others, time)
        quadratic = len(stages) == 1 and source.quadratic(stages[0], through_kernels=True)
        for share, mix in product(_TRIED[-1:] if quadratic else _TRIED, mixes):
            trial = {name: share * discrete.scales.density[name] for name in mix}
            rates = source(terms, others | {name: density * ones for name, density in trial.items()}, time)
            for name, rate in zip(stages, rates, strict=True):
                parts = [slopes[name, cause] * density for cause, density in trial.items()]
                parts += [each.excess(trial.get(each.cause, 0.0) * ones) for each in far if each.gainer == name]
                slack = _ROUNDING * (sum(map(abs, parts)) + abs(rate))
                found = found or bool(np.any(rate > sum(parts) + slack))
    return anywhere(discrete.comm, found)


def _sources(level: Level, view: View) -> Iterator[tuple[Kinetics, float]]:
    """The reactions and the pulses of the year, each with a time at which it acts."""
    calendar = calendar_of(level, view)
    for season in calendar.seasons:
        kinetics = season.view(season.start).discrete.kinetics
        varies = calendar.repeats and kinetics.depends_on_time(tuple(calendar.model.species))
        for time in np.linspace(season.start, season.end, _MOMENTS).tolist() if varies else [season.start]:
            yield season.view(time).discrete.kinetics, time
        if season.pulse:
            yield season.pulses, season.start
