"""An individual's fate, from the backward equation with the generator L and the death rate m.

Outside the target, the chance to reach it obeys L h = m h, with h = 1 on it. The mean time to it is g / h, where
L g - m g = -h, and the chance to die obeys L d - m d = -m, with g = d = 0 on it.
"""

from functools import partial
from typing import Any

import numpy as np

from ecotone.accuracy.estimate import estimated
from ecotone.accuracy.level import Level
from ecotone.accuracy.measurement import Measurement
from ecotone.accuracy.view import View
from ecotone.discretize.walks.regions import Located, located
from ecotone.discretize.walks.walk import Walk
from ecotone.dynamics.walks import Backward, walk_among, with_outline_errors
from ecotone.errors import ComputationError
from ecotone.parallel import anywhere, largest, together, total
from ecotone.results.fields import Fields
from ecotone.studies.passage import Passage

_RARE = 1e-2  # a smaller chance, or share of a lifetime, is as accurate as this one and no more
_NEVER = 1e-8  # a smaller chance is lost in the solves, so no time can be divided by it
_ACCURACY = 1e-12
_BLURRED = 1e-2  # a share of the answer that rounding may have changed, past which it is none


def measure(level: Level, study: Passage) -> Measurement:
    view = level.view()
    target = located(view.discrete, study.mover_in(level.model), study.stopping_regions, ("to",))
    return with_outline_errors(level, target, partial(_fates, level, view, study))


def _fates(level: Level, view: View, study: Passage, target: Located) -> Measurement:
    name = study.mover_in(level.model)
    discrete, comm = view.discrete, view.discrete.comm
    death = -discrete.growth_when_rare(name, {})
    with together(comm):
        discrete.sites.require_positive(death, ("death",), zero=True)
    walk = walk_among(level, discrete, name, target)
    dying, leaks = walk.population.load(death * walk.population.factor), walk.leaks()
    # Where no fate can befall it, the matrix is singular.
    trapped = ~walk.leads_to(walk.touches(0) | leaks | (dying + walk.killing > 0))
    starts, free = _starts(walk, study), ~trapped & (walk.label < 0)
    backward, blur = _for_starts(level, walk, free, dying, starts, _ACCURACY)
    unknown = free & ~backward.free
    if blur > _BLURRED:
        raise ComputationError(
            "An individual can be held away from every fate for so long that rounding decides which it meets. "
            "Give it a `death` rate or a way out, or weaken what holds it."
        )
    level.log.shared_errors.append(blur)
    reach = backward.held((walk.label == 0).astype(float), walk.inflow.get(0, 0.0))
    time, die = backward.solve(walk.population.mass * reach), backward.solve(dying + walk.killing)
    stay = backward.held(trapped.astype(float)) if anywhere(comm, trapped.any()) else 0.0
    slip = _slip(level, walk, backward, death, reach)
    del backward

    values: dict[str, Any] = {key: {} for key in ("reach", "leave", "die", "time_to_reach")}
    for release, start in starts.items():
        chance, dies, stays, whole = (total(comm, start * each) for each in (reach, die, stay, 1.0))
        if anywhere(comm, bool(np.any((start > 0) & (walk.inflow.get(0, 0.0) > 0)))):
            chance += 1 - whole  # the share of the weights that lies beyond the side
        fates = {"reach": chance, "die": dies, "leave": (1 - chance - dies - stays) * anywhere(comm, leaks.any())}
        for key, value in fates.items():
            values[key][release] = min(max(0.0, value), 1.0)
        values["time_to_reach"][release] = max(total(comm, start * time), 0) / chance if chance > _NEVER else None
        if chance <= _NEVER:
            level.warn(f"Next to nobody from {release} reaches the target, so it has no time_to_reach.")
    slips = {release: total(comm, abs(start) * slip) for release, start in starts.items()}
    values["lifetime"] = _lifetimes(level, walk, study, death)
    scales = {key: {release: max(p, _RARE) for release, p in values[key].items()} for key in ("reach", "leave", "die")}
    # On the target's rim or a lethal side, times are zero but for rounding. No other is as brief as the fastest jump.
    brief = 1 / (largest(comm, walk.column_sizes / walk.population.mass) or np.inf)
    scales["time_to_reach"] = {release: max(mean or 0, brief) for release, mean in values["time_to_reach"].items()}
    scales["lifetime"] = {
        release: {h: max(spent or 0, _RARE * sum(filter(None, row.values())), brief) for h, spent in row.items()}
        for release, row in values["lifetime"].items()
    }

    def fields() -> dict[str, Fields]:
        chance, weighted = walk.at_sites(np.where(unknown, np.nan, reach)).clip(0, 1), walk.at_sites(time).clip(0)
        mean = np.divide(weighted, chance, out=np.full(len(chance), np.nan), where=chance > _NEVER)
        goal = "the target" + f" ({study.to})" * isinstance(study.to, str)
        found = view.fields("reach", f"chance to reach {goal}", {name: chance})
        return found | view.fields("time_to_reach", f"mean time to {goal}", {name: mean})

    values = estimated(values, scales, cells={"reach": slips, "die": slips})
    return Measurement(discrete, values, fields=fields, cut=walk.regions.cut)


def _slip(level: Level, walk: Walk, backward: Backward, death: np.ndarray, reach: np.ndarray) -> np.ndarray | float:
    """On a raster's cells, the leading error of the chance to reach, which the gap between two schemes can miss.

    With the side s of a cell, either scheme mistakes the death rate m by a share m s² / (12 D). Where an outline
    cuts cells, the chance beside it is off by up to m s² / (8 D) too, and by a third of that on average.
    """
    if level.only_checks or not anywhere(walk.comm, death.any()) or (coarseness := walk.coarseness(death)) is None:
        return 0.0
    on_outlines = np.isin(walk.label, list(walk.regions.outlines)) * coarseness / 24
    return abs(backward.held(on_outlines, backward.dying * reach * coarseness / 12))


def _starts(walk: Walk, study: Passage) -> dict[str, np.ndarray]:
    model = walk.discrete.model

    def place(where: Any) -> Any:
        return model.scope.number(where) if isinstance(where, str) and not model.landscape.well_mixed else where

    return {name: walk.start(place(where), ("from", name)) for name, where in study.from_.items()}


def _for_starts(
    level: Level, walk: Walk, free: np.ndarray, dying: np.ndarray, starts: dict[str, np.ndarray], accuracy: float
) -> tuple[Backward, float]:
    """With its `rounding`. If that matters, it leaves out what no start can get to, as a trap behind the target."""
    backward = Backward(walk, free, dying, level.settings, accuracy)
    if (blur := backward.rounding()) > _RARE * level.tolerance:
        reached = free & walk.joined_to(free & np.any([*starts.values()], axis=0), free)
        backward = Backward(walk, reached, dying, level.settings, accuracy)
        blur = backward.rounding()
    return backward, blur


def _lifetimes(level: Level, stopped: Walk, study: Passage, death: np.ndarray) -> dict[str, dict[str, float | None]]:
    """The integrals of the density that a steady source of one individual in unit time would keep up."""
    discrete, sites = stopped.discrete, stopped.discrete.sites
    walk = walk_among(level, discrete, stopped.name, Located((), np.full(len(death), -1, np.int16)))
    dying = walk.population.load(death * walk.population.factor)
    ends = walk.leads_to(walk.leaks() | (dying + walk.killing > 0))
    endless, starts = walk.leads_to(~ends), _starts(walk, study)
    backward, blur = _for_starts(level, walk, ends, dying, starts, _ACCURACY**0.75)
    habitats = {name: number for number, name in enumerate(sites.habitats) if sites.areas[number] > 0}
    found: dict[str, dict[str, float | None]] = {}
    if blurred := blur > level.tolerance:
        level.warn("With no target to stop it, an individual could last too long for a lifetime to be computed.")
    for release, start in starts.items():
        if blurred or total(sites.comm, start * endless) > _NEVER:
            found[release] = dict.fromkeys(habitats)
        else:
            spent = sites.totals(walk.population.density(backward.solve(start, forward=True))).clip(0)
            found[release] = {name: float(spent[number]) for name, number in habitats.items()}
    return found
