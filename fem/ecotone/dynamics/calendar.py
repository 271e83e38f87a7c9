"""A model's year on one mesh: its systems season by season, and the intervals of time that they fill."""

from collections.abc import Callable, Iterable
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.view import View
from ecotone.discretize.changing import Changing
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.kinetics import Densities, Kinetics
from ecotone.discretize.scales.steps import briefest_interval
from ecotone.discretize.system import System
from ecotone.errors import InputError, Mistake, Place
from ecotone.model.expressions.algebra import as_text
from ecotone.model.model import Model
from ecotone.model.records import EMPTY, Table
from ecotone.model.seasons import uses_time
from ecotone.parallel import together

ROUNDING = 1e-12  # of a time: one that is this close to a season's end lies before the next pulse


class DiscreteSeason:
    """One season. A model without any has one that never ends. Collective."""

    def __init__(self, calendar: "Calendar", index: int) -> None:
        self.calendar, self.index, whole = calendar, index, calendar.model
        self.start, self.end = whole.season_starts[index : index + 2]
        self.model = whole.during[index] if whole.seasons else whole
        self.pulse = whole.seasons[index].pulse if whole.seasons else {}
        self.changes, self.duration = self.model.movement_changes, self.end - self.start
        self._frozen = lru_cache(maxsize=4)(self._view_at)
        self.system = cache(self._system)

    @property
    def previous(self) -> "DiscreteSeason":
        return self.calendar.seasons[self.index - 1]

    def view(self, time: float) -> View:
        return self._frozen(time if self.changes else None)

    def _view_at(self, time: float | None) -> View:
        if time is None:
            return self.calendar.make(self.model)
        frozen = self.model.at(time)
        # Without seasons, only the start has been checked.
        if not self.calendar.repeats and (mistakes := list(Model.mistakes(frozen))):
            raise InputError(Mistake(each.place, f"{each.message} (At t = {time:.4g}.)") for each in mistakes)
        return self.calendar.make(frozen)

    @cached_property
    def briefest(self) -> float:
        """The shortest time within it that an expression in t marks off."""
        return briefest_interval(self.model, (self.view(self.start).reduced or self.calendar.sites).habitats, self.end)

    def _system(self, names: tuple[str, ...]) -> System:
        if self.changes:
            return Changing(lambda time: self.view(time).discrete.system(names), self.start)
        return self.view(self.start).discrete.system(names)

    def entered(self, densities: Densities) -> dict[str, np.ndarray]:
        """The densities as it begins, from those at the end of the season before."""
        place, shape = ("seasons", self.index, "pulse"), self.calendar.sites.weights.shape
        after = after_pulse(self.pulses, self.pulse, densities, self.start, place) if self.pulse else densities
        return {name: np.broadcast_to(each * self.conversion(name), shape) for name, each in after.items()}

    @cached_property
    def pulses(self) -> Kinetics:
        """Each species' density after the pulse, in place of its reaction."""
        written = {name: self.pulse.get(name, name) for name in self.model.species}
        if (before := self.previous).view(before.end).reduced is None:
            return self.view(self.start).discrete.kinetics_of(self.model, written)
        # A reduction averages them as it does reactions, over the densities as the last season leaves them spread.
        scope, model = self.model.at(self.start).scope, before.model.at(before.end)
        habitats = before.view(before.end).reduced.habitats  # type: ignore[union-attr]
        species = {
            name: each.changed(
                reaction=Table({h: as_text(scope.written_out(scope.expression(written[name], h), h)) for h in habitats})
            )
            for name, each in model.species.items()
        }
        return self.calendar.make(model.changed(species=Table(species))).discrete.kinetics

    def conversion(self, name: str) -> float:
        """The factor that keeps the individuals, since a homogenized density stands for more in some seasons."""
        if not self.calendar.repeats:
            return 1.0
        old, new = self.previous.view(self.previous.end).reduced, self.view(self.start).reduced
        return float(old.lift[name].sum() / new.lift[name].sum()) if old and new else 1.0


def after_pulse(
    pulses: Kinetics, pulsed: Iterable[str], before: Densities, time: float, place: Place, drawn: Densities = EMPTY
) -> Densities:
    """Raises InputError if it leaves a density that is negative or not finite. Collective.

    drawn: the values of random parameters, which unlike densities may be negative.
    """
    sites, names = pulses.sites, [name for name in pulsed if name in before]
    if not names:
        return before
    clipped = {name: density.clip(0) for name, density in before.items()}
    found = pulses(tuple((name,) for name in names), {**clipped, **drawn}, time)
    after = {name: np.broadcast_to(each, clipped[name].shape) for name, each in zip(names, found, strict=True)}
    slack = ROUNDING * max(each.max(initial=0) for each in clipped.values())
    with together(sites.comm):
        for name, density in after.items():
            for site in np.flatnonzero(~(np.isfinite(density) & (density >= -slack)))[:1]:
                there = ", ".join(f"{other} = {each.flat[site]:.6g}" for other, each in {**clipped, **drawn}.items())
                raise InputError.at(
                    (*place, name),
                    f"gives the density {density.flat[site]:.6g} {sites.describe(site % len(sites.weights))}, "
                    f"where {there}. It must be finite and not negative, as with max(0, ...).",
                )
    return {**before, **after}


class Interval(NamedTuple):
    """A season in one year. count: the intervals before it, since t = 0. lag: the time at which its year began."""

    count: int  # type: ignore[assignment]
    season: DiscreteSeason
    lag: float

    @property
    def start(self) -> float:
        return self.lag + self.season.start

    @property
    def end(self) -> float:
        return self.lag + self.season.end


class Calendar:
    """`make` gives the view of any model without seasons, on the `sites` that all of them share."""

    def __init__(self, model: Model, sites: Any, make: Callable[[Model], View]) -> None:
        self.model, self.sites, self.make, self.length = model, sites, make, model.year
        self.repeats = bool(model.seasons)
        self.seasons = [DiscreteSeason(self, index) for index in range(len(model.season_starts) - 1)]

    def interval(self, count: int) -> Interval:
        years, index = divmod(count, len(self.seasons))
        return Interval(count, self.seasons[index], years * self.length if years else 0.0)

    def present(self, names: Iterable[str], initial: Iterable[str]) -> tuple[str, ...]:
        """Those of the species that are there at first, or that a reaction, a pulse or a term may produce."""
        sources = [each.view(each.start).discrete.kinetics for each in self.seasons]
        sources += [each.pulses for each in self.seasons if each.pulse]
        initial = [*initial, *(name for name, each in self.model.species.items() if each.terms)]
        return tuple(n for n in names if n in initial or not all(source.vanishes_with(n) for source in sources))


def calendar_of(level: Level, view: View) -> Calendar:
    first, model = view.discrete, view.discrete.stands_for
    if not (model.seasons or model.movement_changes):
        return Calendar(model, first.sites, lambda _: view)
    if level.study.reduction == "homogenized" and any(each.movement_changes for each in model.during or [model]):
        raise InputError('reduction = "homogenized" needs movement that is constant within each season.')

    def make(other: Model) -> View:
        reduced = view.reduced and level.reduce(other, model, view.reduced)[0]
        return View(first.of(reduced.model if reduced else other), reduced)

    return Calendar(model, first.sites, make)


def require_constant_in_time(discrete: Discretisation, names: Iterable[str]) -> None:
    """But for the seasons."""
    model = discrete.stands_for
    for name in names:
        moves = not model.seasons and model.movement_changes and uses_time(model, reactions=True, names=[name])
        if moves or discrete.kinetics.depends_on_time((name,)):
            raise InputError.at(
                ("species", name) if moves else ("species", name, "reaction"),
                "depends on t, so there is no steady state or fixed growth rate. "
                "If it repeats, give its period as the `duration` of one of [[seasons]]. Otherwise use `simulate`.",
            )
