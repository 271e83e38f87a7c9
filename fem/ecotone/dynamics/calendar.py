"""A model's year on one mesh: its systems season by season, and time steps that run through them."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from ecotone.accuracy.level import Level, View
from ecotone.discretize.changing import Changing
from ecotone.discretize.discrete import Discrete
from ecotone.discretize.kinetics import Densities, Kinetics
from ecotone.discretize.scales.steps import briefest_spell
from ecotone.discretize.system import System
from ecotone.errors import InputError
from ecotone.model.expressions.algebra import as_text
from ecotone.model.model import Model
from ecotone.model.records import Table
from ecotone.model.seasons import uses_time
from ecotone.parallel import together
from ecotone.solvers.linear.assembled import Settings
from ecotone.solvers.time.stepper import Stepper
from ecotone.trees import Tree

ROUNDING = 1e-12  # of a time: one that is this close to a season's end lies before the next pulse
_CRASH, _CRASH_EVERY, _FAINTEST = 1e-14, 8, 1e-130  # a fall, the steps between checks, and where squares underflow
_SPAN = 8  # seasons, over which a stepper spreads the least number of steps that it takes


class DiscreteSeason:
    """One season. A model without any has one that never ends. Collective."""

    def __init__(self, year: "Year", index: int) -> None:
        self.year, self.index, whole = year, index, year.model
        self.start, self.end = whole.season_starts[index : index + 2]
        self.model = whole.during[index] if whole.seasons else whole
        self.pulse = whole.seasons[index].pulse if whole.seasons else {}
        self.changes = bool(whole.seasons) and uses_time(self.model, reactions=False)
        self._frozen = lru_cache(maxsize=4)(lambda time: year.make(self.model if time is None else self.model.at(time)))
        self.system = cache(self._system)

    @property
    def previous(self) -> "DiscreteSeason":
        return self.year.seasons[self.index - 1]

    def view(self, time: float) -> View:
        return self._frozen(time if self.changes else None)

    @cached_property
    def briefest(self) -> float:
        """The shortest spell within it that an expression in t marks off."""
        return briefest_spell(self.model, (self.view(self.start).reduced or self.year.sites).habitats, self.end)

    def _system(self, names: tuple[str, ...]) -> System:
        if self.changes:
            return Changing(lambda time: self.view(time).discrete.system(names), self.start)
        return self.view(self.start).discrete.system(names)

    def entered(self, densities: Densities) -> dict[str, np.ndarray]:
        """The densities as it begins, from those at the end of the season before."""
        after, sites = dict(densities), self.year.sites
        names = [name for name in self.pulse if name in densities]
        if names:
            clipped = {name: density.clip(0) for name, density in densities.items()}
            after |= zip(names, self.pulses(tuple((name,) for name in names), clipped, self.start), strict=True)
            with together(sites.comm):
                for name in names:
                    self._require_density(name, np.broadcast_to(after[name], sites.weights.shape), clipped)
        return {n: np.broadcast_to(each * self.conversion(n), sites.weights.shape) for n, each in after.items()}

    def _require_density(self, name: str, after: np.ndarray, before: Densities) -> None:
        slack = ROUNDING * max(each.max(initial=0) for each in before.values())
        for site in np.flatnonzero(~(np.isfinite(after) & (after >= -slack)))[:1]:
            there = ", ".join(f"{other} = {density[site]:.6g}" for other, density in before.items())
            raise InputError.at(
                ("seasons", self.index, "pulse", name),
                f"gives the density {after[site]:.6g} {self.year.sites.describe(site)}, where {there}. "
                "It must be finite and not negative, as with max(0, ...).",
            )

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
        return self.year.make(model.changed(species=Table(species))).discrete.kinetics

    def conversion(self, name: str) -> float:
        """The factor that keeps the individuals, since a homogenized density stands for more in some seasons."""
        old, new = self.previous.view(self.previous.end).reduced, self.view(self.start).reduced
        return float(old.lift[name].sum() / new.lift[name].sum()) if old and new else 1.0


class Year:
    """`make` gives the view of any model without seasons, on the `sites` that all of them share."""

    def __init__(self, model: Model, sites: Any, make: Callable[[Model], View]) -> None:
        self.model, self.sites, self.make, self.length = model, sites, make, model.year
        self.seasons = [DiscreteSeason(self, index) for index in range(len(model.season_starts) - 1)]

    def start_of(self, count: int) -> float:
        """Of the season that has so many before it, since t = 0."""
        years, index = divmod(count, len(self.seasons))
        return (years and years * self.length) + self.seasons[index].start

    def present(self, names: Iterable[str], initial: Iterable[str]) -> tuple[str, ...]:
        """Those of the species that are there at first, or that a reaction or a pulse may produce."""
        sources = [each.view(each.start).discrete.kinetics for each in self.seasons]
        sources += [each.pulses for each in self.seasons if each.pulse]
        return tuple(n for n in names if n in initial or not all(source.vanishes_with(n) for source in sources))


def year_of(level: Level, view: View) -> Year:
    first, model = view.discrete, view.discrete.stands_for
    if not model.seasons:
        return Year(model, first.sites, lambda _: view)
    if level.study.reduction == "homogenized" and any(uses_time(each, reactions=False) for each in model.during):
        raise InputError('reduction = "homogenized" needs movement that is constant within each season.')

    def make(other: Model) -> View:
        reduced = view.reduced and level.reduce(other, model, view.reduced)[0]
        return View(Discrete(reduced.model if reduced else other, first.sites, first.scales, first.rate_scale), reduced)

    return Year(model, first.sites, make)


class SeasonalStepper:
    """As `Stepper`, which starts afresh in each season. At a season's end it holds the state before the next pulse.

    deep: without seasons too, it follows a species however far it falls. No snapshot holds what that needs.
    """

    def __init__(
        self, year: Year, names: tuple[str, ...], settings: Settings, *, deep: bool = False, **options: Any
    ) -> None:
        self.year, self.names, self._settings, self._options = year, names, settings, options
        self._steppers: dict[int, Stepper] = {}
        self.steps, self._deep = 0, deep and not year.model.seasons
        self._choose(0)

    def _choose(self, count: int) -> None:
        """The season's stepper counts time from the start of the year."""
        self.count, self.season = count, self.year.seasons[count % len(self.year.seasons)]
        season, options = self.season, self._options
        self.system, self._lag = season.system(self.names), self.year.start_of(count) - season.start
        if season.index not in self._steppers:
            if self.year.model.seasons:
                longest = min(options.get("longest", np.inf), season.briefest / 2, (season.end - season.start) / 4)
                options = options | {"span": _SPAN * (season.end - season.start), "longest": longest}
            self._steppers[season.index] = Stepper(self.system, self._settings, **options)
        self._stepper = self._steppers[season.index]

    def start(self, densities: Mapping[str, np.ndarray], time: float = 0.0, count: int | None = None) -> None:
        """From the densities just before the year's first pulse; or, given its `count`, from within a season."""
        self._choose(count or 0)
        self._highest = np.zeros(len(self.names))
        if count is None:
            densities = self.season.entered({name: densities[name] for name in self.names})
        self._stepper.start(self.system.at(time - self._lag).state(densities), time - self._lag)

    @property
    def ended(self) -> bool:
        return self._stepper.time >= self.season.end

    @property
    def time(self) -> float:
        return (self._lag + self.season.end) * (1 + ROUNDING) if self.ended else self._lag + self._stepper.time

    @property
    def state(self) -> np.ndarray:
        return self._stepper.at(self.season.end) if self.ended else self._stepper.state

    @property
    def implicit(self) -> bool:
        return any(each.implicit for each in self._steppers.values())

    def _within(self, time: float | None) -> float:
        return min(self._stepper.time if time is None else max(time - self._lag, self.season.start), self.season.end)

    def at(self, time: float) -> np.ndarray:
        return self._stepper.at(self._within(time))

    def densities(self, time: float | None = None) -> dict[str, np.ndarray]:
        """Now, or at a time within the last step."""
        return self.system.at(self._within(time)).densities(self.state if time is None else self.at(time))

    def view(self, time: float) -> View:
        return self.season.view(self._within(time))

    def step(self, horizon: float) -> None:
        if self.ended:
            following = self.year.seasons[(self.count + 1) % len(self.year.seasons)]
            self.start(following.entered(self.densities()), self.year.start_of(self.count + 1), self.count + 1)
        elif (self._deep or self.year.model.seasons) and self.steps % _CRASH_EVERY == 0:
            # A stepper stops following a species far below its size at the start, but it may yet come back.
            peaks, highest = self.system.peaks(self.state), self._stepper.method.start_peaks
            if self._deep:
                highest = self._highest = np.maximum(self._highest, peaks)
            if ((peaks > _FAINTEST) & (peaks < _CRASH * highest)).any():
                self._highest = peaks
                self._stepper.start(self.state.copy(), self._stepper.time)
        self._stepper.step(self.season.end if self.year.model.seasons else horizon)
        self.steps += 1

    def snapshot(self) -> tuple[Tree, np.ndarray]:
        numbers, rows = self._stepper.snapshot()
        return numbers | ({"season": self.count, "all_steps": self.steps} if self.year.model.seasons else {}), rows

    def restore(self, numbers: Tree, rows: Callable[[System], np.ndarray]) -> None:
        """`rows` makes those of the snapshot, for the season's system."""
        self._choose(numbers.get("season", 0))
        self.steps = int(numbers.get("all_steps") or numbers["steps"])
        self._stepper.restore(numbers, rows(self.system))
