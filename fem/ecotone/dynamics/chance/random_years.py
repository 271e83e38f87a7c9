"""The long run in random years, and a rare species' almost sure growth rate in it: its Lyapunov exponent.

Several chains of years are followed side by side. The rare species is kept so scarce that its equations are linear,
and its rate is the mean of its yearly gains in the logarithm. Most of their noise follows from that year's draws and
the last two, whose means are known, and regression on those takes it out (control variates; Lavenberg and Welch 1981).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from math import ceil
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from ecotone.accuracy.level import Level
from ecotone.accuracy.view import View
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.kinetics import Densities
from ecotone.discretize.life_cycle import LifeCycle
from ecotone.dynamics.attractors.attractor import Attractor
from ecotone.dynamics.attractors.steady import starting_densities
from ecotone.dynamics.calendar import Calendar, calendar_of
from ecotone.dynamics.chance.ensemble import DENSE_UP_TO, Ensemble, Rows
from ecotone.dynamics.chance.timeline import Draws, Stretch, Worlds, interval_between_draws, stretches
from ecotone.dynamics.invasion.facilitation import has_allee_effect
from ecotone.dynamics.invasion.growth import Invader
from ecotone.dynamics.invasion.in_time import NoSurvivors, stages_in_time
from ecotone.errors import InputError
from ecotone.model.chance import extreme_draws, scores
from ecotone.model.model import Model
from ecotone.parallel import greatest, largest, summed
from ecotone.solvers.eigen.perron import Principal
from ecotone.solvers.settings import Settings
from ecotone.trees import Tree

AIM = 0.01  # of a rate's scale: two standard errors
_CHAINS = {True: 64, False: 4}  # by whether they take their steps together
_FIRST_YEARS, _FIRST_FOLDINGS = 24, 24  # the least length of a run, in each measure
_MOST_DOUBLINGS, _MOST_WORK = 7, 3e8  # of that length; and unknowns times years times chains
_RARE = 1e-10  # of a species' typical density
_FOLDINGS_WHILE_RARE = 8
_UNMET, _LEAST_DRAWN = 1e-5, 6  # a share of the draws that no run sees; and how often, on average, each value must come
_SCARCE, _GONE = 0.05, 1e-8  # likewise: a resident that may be dying out, and one that has
_FORGOTTEN = 1 / 3  # of a run, in which the rare species takes its shape
_LAGS, _BATCHES, _MOST_FEATURES = 3, 32, 5


@dataclass(frozen=True, kw_only=True)
class InvaderByChance(Invader):
    """`life` is that of the mean year."""

    among: "RandomYears"

    is_autonomous = False

    def confined(self, within: np.ndarray, settings: Settings) -> Invader:
        return replace(self.among.rare(self.life.names, within), within=within)


class RandomYears(Attractor):
    """The chains as they are once the start is forgotten. `start` and `release` are as in `settled_state`."""

    behaviour = "irregular"

    def __init__(
        self, level: Level, view: View, names: tuple[str, ...], start: Densities, release: Mapping[str, float]
    ) -> None:
        discrete, model = view.discrete, view.discrete.stands_for
        self.level, self.view, self.sites, self.worlds = level, view, discrete.sites, Worlds(level, view, np.inf)
        self.system, self.model = discrete.system(names) if names else None, model
        longest = max(interval_between_draws(model, name) for name in model.laws)
        # Whole years, so that each period has every pulse as often.
        self.period = model.year * ceil(longest / model.year - 1e-9) if model.seasons else longest
        self.first_years = max(_FIRST_YEARS, ceil(_FIRST_FOLDINGS / (self.period * discrete.scales.rate_scale)))
        self.size = self.sites.comm.allreduce(len(self.sites.weights))
        self.draws = Draws(model, 0, 0, _CHAINS[self.size <= DENSE_UP_TO])
        self._refuse_unmet_values()
        given, added = starting_densities(discrete, names, start, release)
        self.year, self.rows = 0, {name: self._rows((given | added)[name]) for name in names}
        level.log.stepped = True
        if names:
            self._settle()

    @cached_property
    def densities(self) -> dict[str, np.ndarray]:
        return {name: rows.mean(axis=0).clip(0) for name, rows in self.rows.items()}

    @property
    def at_start(self) -> dict[str, np.ndarray]:
        return self.densities

    def through_time(self) -> Iterator[Densities]:
        return ({name: rows[chain] for name, rows in self.rows.items()} for chain in range(self.draws.count))

    def amounts(self, view: View) -> Tree:
        """None: so few years would give them to a tenth at best."""
        return {}

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        peaks = [[rows.max(initial=0), -rows.min(initial=0)] for rows in self.rows.values()]
        highest, lowest = greatest(self.sites.comm, np.array(peaks)).T
        return highest, lowest

    def stages(self, level: Level, view: View, name: str) -> tuple[str, ...]:
        """A stage may arise only in some years, as seeds do in a mast year."""
        draws = extreme_draws(self.model.laws, _UNMET) if len(self.model.species) > 1 else []
        years = (Calendar(self.model.overridden(each), self.sites, self._view_of) for each in draws)
        return stages_in_time(calendar_of(level, view), name, self.densities, self.living, years)

    def _view_of(self, model: Model) -> View:
        return View(self.view.discrete.of(model))

    def invader(self, level: Level, view: View, name: str, left: bool) -> Invader:
        return self.rare(self.stages(level, view, name))

    def may_form_patterns(self, discrete: Discretisation) -> bool:
        return False

    def rare(self, stages: tuple[str, ...], within: Any = True) -> InvaderByChance:
        """Raises NoSurvivors."""
        discrete, others = self.view.discrete, {n: each for n, each in self.densities.items() if n not in stages}
        units = {name: _RARE * discrete.scales.density[name] for name in stages}
        rows = {n: self.rows[n].copy() for n in others} | {n: self._rows(unit * within) for n, unit in units.items()}
        chains, gains, features = Ensemble(self.worlds, self.draws, rows), list[np.ndarray](), list[np.ndarray]()
        least = 0.1 * max(float(discrete.scales.rate[name].max()) for name in stages) or 0.1 / self.period
        self._rescale(rows, units, within)
        for doubling in range(_MOST_DOUBLINGS + 1):
            for year in range(self.year + len(gains), self.year + self.first_years * 2**doubling):
                gain, passed = np.zeros(self.draws.count), list(self._stretches(year))
                for stretch in passed:
                    chains.through(stretch)
                    gain += np.log(self._rescale(rows, units, within))
                features.append(self._features(passed))
                gains.append(gain / self.period)
            rate, error = _controlled_mean(np.array(gains), np.array(features), len(self.model.laws))
            scale = max(abs(rate), least)
            if any(self._meetings(name, len(gains)) < _LEAST_DRAWN for name in self.model.laws):
                error = max(error, 2 * AIM * scale)  # a catastrophe that has not come yet leaves no noise
            if error <= AIM * scale or 2 * len(gains) * self.draws.count * self.size * len(rows) > _MOST_WORK:
                break
        life = LifeCycle(discrete, stages, others, dict.fromkeys(stages, 1.0))
        shape = life.system.state({name: rows[name].mean(axis=0) for name in stages})
        mode = Principal(rate, shape / largest(life.comm, shape), None)
        return InvaderByChance(life, mode, scale, sampling=error, among=self)

    def _meetings(self, name: str, years: int) -> float:
        """How often a run of that length meets the least likely of a parameter's values, on average."""
        law, time = self.model.laws[name], (1 - _FORGOTTEN) * years * self.period * self.draws.count
        share = float(law.shares[law.shares > 0].min()) if law.values else 1.0
        return share * time / interval_between_draws(self.model, name)

    def _refuse_unmet_values(self) -> None:
        for name in self.model.laws:
            if self._meetings(name, self.first_years * 2**_MOST_DOUBLINGS) < _LEAST_DRAWN:
                raise InputError.at(
                    ("random", name, "chances"),
                    "has one too small for a long run to meet that value. Leave the value out, or ask `risk`.",
                )

    def _rows(self, density: Any) -> np.ndarray:
        return np.full((self.draws.count, len(self.sites.weights)), density, float)

    def _sizes(self, rows: Rows, units: Mapping[str, float]) -> np.ndarray:
        """By chain, the mean density of some species together, in these units."""
        own = sum(abs(rows[name]) @ self.sites.weights / unit for name, unit in units.items())
        return summed(self.sites.comm, np.asarray(own)) / self.sites.areas.sum()

    def _rescale(self, rows: Rows, units: Mapping[str, float], within: Any) -> np.ndarray:
        """Returns the sizes that they had."""
        for name in units:
            rows[name] *= within
        if not (sizes := self._sizes(rows, units)).min() > 0:
            raise NoSurvivors(f"In some years no rare {next(iter(units))} survives, so it dies out, and has no rate.")
        for name in units:
            rows[name] /= sizes[:, None]
        return sizes

    def _stretches(self, year: int) -> Iterator[Stretch]:
        """None is so long that a rare species could become common in it."""
        parts = ceil(self.period * self.view.discrete.scales.rate_scale / _FOLDINGS_WHILE_RARE)
        return stretches(self.model, year * self.period, (year + np.arange(1, parts + 1) / parts) * self.period)

    def _features(self, passed: list[Stretch]) -> np.ndarray:
        """By chain, functions of a year's draws whose mean is zero. The first few are each of another parameter."""
        parts = []
        for name in self.model.laws:
            numbers = [stretch.draws[name] for stretch in passed if name in stretch.fresh]
            uniform = np.reshape([self.draws.uniform(name, number) for number in numbers], (-1, self.draws.count))
            parts.append(_centred(self.model, name, uniform).sum(axis=0))
        return np.hstack([*(each[:, :1] for each in parts), *(each[:, 1:] for each in parts)])

    def _settle(self) -> None:
        """Until no resident's typical size is still on its way up or down."""
        scales, chains = self.view.discrete.scales, Ensemble(self.worlds, self.draws, self.rows)

        def logarithms() -> np.ndarray:
            return np.log([self._sizes(self.rows, {name: scales.density[name]}) + _GONE / 10 for name in self.rows])

        for doubling in range(4):
            for _ in range(2):
                before = logarithms()
                for _ in range(ceil(self.first_years * 2**doubling / 2)):
                    for stretch in self._stretches(self.year):
                        chains.through(stretch)
                    self.year += 1
            change = logarithms() - before
            if (abs(change.mean(axis=1)) < 0.05 + 3 * change.std(axis=1) / self.draws.count**0.5).all():
                break
        for name, size in zip(self.rows, np.exp(np.median(logarithms(), axis=1)), strict=True):
            if size < _GONE or (size < _SCARCE and self._dies_out(name)):
                self.rows[name][:] = 0
        vars(self).pop("densities", None)

    def _dies_out(self, name: str) -> bool:
        calendar = calendar_of(self.level, self.view)
        if calendar.present([name], ()):  # others give rise to it, and it lasts as long as they do
            return False
        return not (has_allee_effect(self.level, self.view, (name,), self) or self.rare((name,)).grows)


def _centred(model: Model, name: str, uniform: np.ndarray) -> np.ndarray:
    """Whether each of a few values was drawn, less its chance; or Hermite's polynomials of the draw's normal score."""
    law = model.laws[name]
    if not 0 < len(law.values) <= _MOST_FEATURES + 1:
        return np.asarray(hermevander(scores(uniform), 3))[..., 1:]
    return ((law.choice(uniform)[..., None] == np.arange(len(law.values))) - law.shares)[
        ..., : max(len(law.values) - 1, 1)
    ]


def _controlled_mean(gains: np.ndarray, features: np.ndarray, independent: int) -> tuple[float, float]:
    """With two standard errors by batch means, or any drift between the halves. Both arrays are by year and chain.

    So many of the first features are independent, so that their products have the mean zero too.
    """
    first = max(int(_FORGOTTEN * len(gains)), _LAGS)
    lagged = np.concatenate([features[first - lag : len(gains) - lag] for lag in range(_LAGS)], axis=2)
    count = features.shape[2]
    pairs = combinations([lag * count + n for lag in range(_LAGS) for n in range(min(independent, 2))], 2)
    products = np.stack([lagged[..., a] * lagged[..., b] for a, b in pairs], axis=2)
    columns = np.concatenate([np.ones((*lagged.shape[:2], 1)), lagged, products], axis=2)
    weights = np.linalg.lstsq(columns.reshape(-1, columns.shape[2]), gains[first:].ravel())[0]
    rest = gains[first:] - columns[..., 1:] @ weights[1:]
    pieces = max(2, _BATCHES // gains.shape[1])
    means = np.array([each.mean(axis=0) for each in np.array_split(rest, pieces)])
    error = 2 * means.std(ddof=1) / np.sqrt(means.size)
    drift = abs(means[: pieces // 2].mean() - means[pieces // 2 :].mean())
    return float(weights[0]), float(max(error, drift - 2 * error))
