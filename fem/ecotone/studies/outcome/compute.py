"""Each competitor's growth rate when it is rare, and whether one that fails then may persist when it is common."""

from collections.abc import Mapping

import numpy as np

from ecotone.accuracy.estimate import Estimate
from ecotone.accuracy.level import Level
from ecotone.accuracy.measurement import Measurement
from ecotone.accuracy.view import View
from ecotone.discretize.life_cycle import brought_by
from ecotone.discretize.specks import specks_of
from ecotone.dynamics.attractors.attractor import BEHAVIOURS, Attractor
from ecotone.dynamics.attractors.search import attractor, residents
from ecotone.dynamics.attractors.steady import SMALL
from ecotone.dynamics.invasion.facilitation import has_allee_effect, large_release
from ecotone.dynamics.invasion.growth import Invader
from ecotone.dynamics.invasion.invaders import conditions_of, on_main_land, rare_or_doomed, undershoot_of
from ecotone.errors import ComputationError, InputError, Unresolved
from ecotone.parallel import anywhere, largest
from ecotone.studies.outcome import Outcome

_BORDER = 1e-7  # of its scale: a rate that is zero
_PRESENT = 1e-6  # of a species' highest density


def measure(level: Level, study: Outcome) -> Measurement:
    view = level.view()
    first, second = study.competitors or (name for name in level.model.species if name not in study.residents)
    contest = _Contest(level, view, residents(level, view, study.residents), first, second)
    established = {name: contest.alone(name) for name in (first, second)}
    among = {first: established[second], second: established[first]}
    rare = {name: rare_or_doomed(level, view, name, found) for name, found in among.items()}
    alone = {
        name: on_main_land(level, found.when_alone)
        if found.when_alone
        else rare_or_doomed(level, view, name, contest.background)
        for name, found in established.items()
    }
    invades = [name for name, each in rare.items() if each and each.grows]
    persists = [name for name, found in established.items() if _lives(view, found, name)]
    holds_on: list[str] = []  # those that fail when rare, and yet can persist
    doubt = None
    if len(invades) == 2:
        outcome = "coexistence"
    elif not invades:
        outcome, holds_on = "bistable" if persists else "extinction", persists
        if len(persists) == 1 and (own := alone[persists[0]]) and own.grows:
            outcome, holds_on = f"{persists[0]} wins", []
    else:
        outcome = f"{invades[0]} wins"
    if outcome.endswith(" wins"):
        winner, loser = (first, second) if outcome == f"{first} wins" else (second, first)
        # The first level that comes to this outcome decides for the finer ones.
        known = level.handed if level.handed and level.handed[0] == outcome else None
        try:
            lasts = known[1] if known else contest.lasts_beside(loser, winner, established)
        except Unresolved:
            raise
        except ComputationError as error:
            lasts, doubt = False, f"it cannot be told whether a large population of {loser} would last ({error})"
        handed = (outcome, lasts) if doubt is None else None
        outcome, holds_on = ("bistable", [loser]) if lasts else (outcome, [])
    else:
        handed = None
    for name, each in rare.items():
        if each and abs(each.rate) < max(_BORDER * each.scale, each.sampling):
            level.warn(f"The growth rate of {name} is zero, so this lies on the border between two outcomes.")
    undershoots = (undershoot_of(level, among[name], each) for name, each in rare.items() if each)
    both: Mapping[str, Mapping[str, Invader | None]] = {"growth_rates": rare, "growth_rates_alone": alone}
    return Measurement(
        view.discrete,
        {key: {name: _rate(each) for name, each in rates.items()} for key, rates in both.items()}
        | {"outcome": outcome},
        {
            "resident_state": max((each.behaviour for each in established.values()), key=BEHAVIOURS.index),
            "only_if_common": holds_on,
            **conditions_of(*filter(None, (*rare.values(), *alone.values())), with_rate=False),
        },
        unresolved=next(filter(None, undershoots), doubt),
        beyond_refinement=doubt is not None,
        hand_on=handed,
    )


def _rate(rare: Invader | None) -> Estimate | None:
    return rare.estimate if rare else None


class _Contest:
    """Two competitors, each with its stages, against a background of residents. Collective."""

    def __init__(self, level: Level, view: View, background: Attractor, first: str, second: str) -> None:
        self.level, self.view, self.background = level, view, background
        self.stages = {name: background.stages(level, view, name) for name in (first, second)}
        if second in self.stages[first]:
            raise InputError(f"{first} and {second} give rise to each other, so they are stages and not competitors.")
        self.company = {n: brought_by(view.discrete, each, background.densities) for n, each in self.stages.items()}

    def alone(self, name: str) -> Attractor:
        """With the residents; from a large release, if it dies out from its initial density but need not."""
        names = tuple(dict.fromkeys((*self.background.densities, *self.company[name])))
        found = residents(self.level, self.view, names)
        if _lives(self.view, found, name) or not self._needs_company(name, self.background):
            return found
        release = large_release(self.view.discrete, self.company[name])
        return attractor(self.level, self.view, names, self._living(self.background), release)

    def lasts_beside(self, loser: str, winner: str, established: Mapping[str, Attractor]) -> bool:
        """Whether one that declines when rare survives when it is there first.

        For two competitors alone that is the best start that it can have, as their dynamics are monotone.
        """
        held = established[loser]
        if not _lives(self.view, held, loser) and not self._needs_company(loser, established[winner]):
            return False
        if not self._needs_company(loser, established[winner]) and self._compete_weakly(loser, winner):
            return False
        discrete = self.view.discrete
        release = {name: SMALL * discrete.scales.density[name] for name in self.company[winner]}
        if not _lives(self.view, held, loser):
            release = large_release(discrete, (*self.company[winner], *self.company[loser]))
        start = {name: density for name, density in self._living(held).items() if name not in release}
        level = self.level.afresh()
        return _lives(self.view, attractor(level, self.view, (*start, *release), start, release), loser)

    def _needs_company(self, name: str, among: Attractor) -> bool:
        """Young that only pairs have are an Allee effect too."""
        with_young = len(self.company[name]) > len(self.stages[name])
        return with_young or has_allee_effect(self.level, self.view, self.stages[name], among)

    def _compete_weakly(self, *pair: str) -> bool:
        """Whether they are Lotka and Volterra's, and each limits itself more than the other does.

        Growth rates when rare then decide the outcome.
        """
        discrete = self.view.discrete
        model, kinetics = discrete.stands_for, discrete.kinetics
        if self.background.living or model.seasons or any(len(self.company[name]) > 1 for name in pair):
            return False
        if any(model.species[name].terms or model.movement[name].responds(discrete.sites.habitats) for name in pair):
            return False
        if not all(map(kinetics.quadratic, pair)):
            return False

        def harm(name: str, cause: str, share: float) -> np.ndarray:
            """Per individual that is added. A reaction's slope in its own density has twice its crowding."""
            density = np.full(len(discrete.sites.weights), share * discrete.scales.density[cause])
            fall = discrete.growth_when_rare(name, {}) - discrete.growth_when_rare(name, {cause: density})
            return fall / density / (2 if name == cause else 1)

        between = [(harm(a, b, 0.37), harm(a, b, 1.3)) for a, b in (pair, pair[::-1])]
        linear = all(np.allclose(low, high, rtol=1e-7, atol=0) for low, high in between)
        within = harm(pair[0], pair[0], 1.0) * harm(pair[1], pair[1], 1.0)
        weak = (between[0][0] * between[1][0] <= within * (1 + 1e-7)).all()
        return not anywhere(discrete.comm, not (linear and weak))

    @staticmethod
    def _living(found: Attractor) -> dict[str, np.ndarray]:
        return {name: found.densities[name].clip(0) for name in found.living}


def _lives(view: View, found: Attractor, name: str) -> bool:
    """On the main land."""
    if name not in found.living:
        return False
    if view.discrete.model.kernels or (specks := specks_of([view.discrete.population(name)])) is None:
        return True
    density, comm = found.densities[name], view.discrete.comm
    return largest(comm, density[~specks.sites]) > _PRESENT * largest(comm, density)
