"""A rare species among whatever the residents do, on the main land."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from ecotone.accuracy.level import Level
from ecotone.accuracy.view import View
from ecotone.discretize.specks import specks_of
from ecotone.dynamics.attractors.attractor import Attractor
from ecotone.dynamics.attractors.search import residents
from ecotone.dynamics.calendar import require_constant_in_time
from ecotone.dynamics.chance.random_years import AIM
from ecotone.dynamics.invasion.growth import Invader
from ecotone.dynamics.invasion.in_time import NoSurvivors
from ecotone.trees import Tree


def rare_among_residents(
    level: Level, view: View, invader: str, names: Iterable[str], left: bool = False
) -> tuple[Attractor, Invader]:
    require_constant_in_time(view.discrete, [invader])
    found = residents(level, view, names)
    return found, rare_among(level, view, invader, found, left)


def rare_among(level: Level, view: View, name: str, found: Attractor, left: bool = False) -> Invader:
    """Collective. Raises NoSurvivors."""
    return on_main_land(level, found.invader(level, view, name, left))


def rare_or_doomed(level: Level, view: View, name: str, found: Attractor) -> Invader | None:
    """For a study that can do without a growth rate: None if nobody outlives a year."""
    with suppress(NoSurvivors):
        return rare_among(level, view, name, found)
    return None


def conditions_of(*rare: Invader, with_rate: bool = True) -> Tree:
    """What results say of whom and of where their growth rates are: the keys `stages` and `detached`."""
    stages = [name for each in rare if len(each.life.names) > 1 for name in each.life.names]
    found: Tree = {"stages": list(dict.fromkeys(stages))} if stages else {}
    if speck := next((each.speck for each in rare if each.speck), None):
        found["detached"] = speck.place | ({"growth_rate": speck.rate} if with_rate else {})
    return found


def on_main_land(level: Level, rare: Invader) -> Invader:
    """A detached speck of land does not speak for the whole, however well the species does there. Collective."""
    specks = None if rare.life.discrete.model.kernels else specks_of(rare.populations)
    if specks is None or (speck := specks.holding(rare.life.densities(rare.mode.right), rare.rate)) is None:
        return rare
    main = rare.confined(~specks.sites, level.settings)
    # Where all is alike, a speck may lead by rounding alone.
    return replace(main, life=rare.life, speck=speck if rare.rate - main.rate > level.tolerance * main.scale else None)


def undershoot_of(level: Level, found: Attractor, rare: Invader) -> str | None:
    """Why the level is unresolved, if a density is negative or too few years were sampled."""
    if rare.sampling > AIM * rare.scale:
        return f"the random years that there was time for give the growth rate only to {rare.sampling:.2g}"
    if rare.mode.undershoot > max(10 * level.tolerance, 1e-6):
        return f"the invader's eigenfunction dips to {-rare.mode.undershoot:.1e} of its peak"
    return found.negative(level.tolerance)
