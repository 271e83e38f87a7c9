"""Follows one block of replicates to the end, on the cells or the mesh that suit them. Each rank works alone."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ecotone.accuracy.converge import fixed_warning
from ecotone.accuracy.level import Level
from ecotone.accuracy.refinement import on_cells
from ecotone.accuracy.view import View
from ecotone.discretize.volumes.schemes import Pass, least_split, on_volumes, resolves
from ecotone.dynamics.attractors.search import resting_densities
from ecotone.dynamics.chance.ensemble import DENSE_UP_TO, Ensemble
from ecotone.dynamics.chance.individuals.crowd import Crowd
from ecotone.dynamics.chance.individuals.places import Bins
from ecotone.dynamics.chance.individuals.rules import FEW_LENGTHS, Asked
from ecotone.dynamics.chance.timeline import Draws, Worlds, stretches
from ecotone.dynamics.chance.vital_checks import warn_of_kept_parents
from ecotone.errors import ComputationError, InputError
from ecotone.model.species.influence import descent
from ecotone.model.species.vital_rates import Varying
from ecotone.results.fields import Fields
from ecotone.studies.risk import Risk
from ecotone.studies.risk.bias import SPLITTING, correction, plus, with_deaths

_MOST_MAPPED, _MOST_FRAMES = 100_000, 8  # values in a block's maps of presence, unless one frame has more
_MOST_COUNTS = 2_000_000  # in a block's cells
_PILOTS, _MOST_LEVELS, _LEAST_TOLERANCE = 4, 4, 2e-3  # finer than that, the sampling's error is all that shows
_PRESENT = 0.01  # of a species' typical density
_CELLS_IN_A_REACH, _MOST_CELLS = {1: 8, 2: 3}, {1: 3000, 2: 30_000}
_MOST_SPLIT, _FEWEST_ACROSS = 8, 30
_MOST_BIAS, _DWINDLED = 0.05, 1e-4  # of a total; and of its peak, below which it need not be right in proportion
_OF_THE_COARSER = 2  # its error, over its change to the next level
_MOST_TO_CHECK = 400_000  # nodes, on which a few replicates take minutes
_MOST_WORK = 3e10  # individuals times e-foldings times replicates, which take about an hour


class Sample(NamedTuple):
    """totals, in heads, and lost: by replicate, species and time. present: by frame, species and site, in how many."""

    totals: np.ndarray
    lost: np.ndarray
    present: np.ndarray


class Sampler:
    """bias: what the mesh and the steps may add to a total, relative to it; one number, or by species and time.

    shortfall: why that is too large, if it is.
    """

    block_size: int
    presence: str
    bias: float | np.ndarray = 0.0
    shortfall: str | None = None

    def __init__(self, level: Level, study: Risk) -> None:
        self.study, self.times, self.names = study, study.output_times(), list(level.model.species)
        self.heads = np.array([level.head_factors.get(name, 1.0) for name in self.names])
        self.floors = np.array([float(study.floor.get(name, 0.0)) for name in self.names])
        self.stretches = list(stretches(level.model, 0.0, self.times))
        self._use(level)

    def _use(self, level: Level) -> None:
        self.level, view = level, level.view()
        self.worlds, species = Worlds(level, view, self.times[-1]), level.model.species
        mean_year = view.discrete.of(level.model.in_the_mean_year)
        resting = resting_densities(level, View(mean_year), [name for name in species if species[name].starts_steady])
        self.initial = {
            n: view.discrete.starting_density(n)[0] + np.clip(resting.get(n, 0.0), 0, None) for n in species
        }
        self.last = self.worlds.first[self.stretches[-1].era if self.stretches else 0]
        count = int(np.clip(_MOST_MAPPED // (len(self.last.sites.weights) * len(species)), 1, _MOST_FRAMES))
        on_last = (self.worlds.first[self._era_at(time)].sites is self.last.sites for time in self.times)
        first = next(index for index, is_on in enumerate(on_last) if is_on)
        frames = np.linspace(len(self.times) - 1, first, count).round().astype(int)
        self.frames = sorted(set(frames.tolist())) if self.last.sites.dimension else []
        level.pass_on(view.discrete.notices)

    def _era_at(self, time: float) -> int:
        return max((each.era for each in self.stretches if each.start < time), default=0)

    def block(self, number: int, count: int) -> Sample:
        run = self._started(Draws(self.level.model, self.study.seed, number, count))
        totals, lost = np.zeros((2, count, len(self.names), len(self.times)))
        present, ahead = list[np.ndarray](), iter(self.stretches)
        fallen, begun, stretch = np.zeros((count, len(self.names)), bool), self._totals(run) > 0, next(ahead, None)

        def look() -> np.ndarray:
            now = self._totals(run)
            begun[now > 0] = True
            fallen[begun & (now < self.floors)] = True
            return now

        for index, time in enumerate(self.times):
            while stretch and stretch.end <= time * (1 + 1e-8):
                if stretch.fresh and stretch.start:
                    look()
                run.through(stretch)
                stretch = next(ahead, None)
            totals[..., index] = look()
            lost[..., index] = fallen | (totals[..., index] @ self._stages == 0)
            if index in self.frames:
                present.append(self._present(run).sum(axis=0))
        return Sample(totals, lost, np.array(present, float))

    def unpacked(self, row: np.ndarray, count: int) -> Sample:
        shape = count, len(self.names), len(self.times)
        totals, lost, present = np.split(row, np.array([1, 2]) * np.prod(shape))
        return Sample(totals.reshape(shape), lost.reshape(shape), present)

    def fields(self, present: Any) -> dict[str, Fields]:
        if not self.frames:
            return {}
        rows = np.reshape(present, (len(self.frames), len(self.names), -1)).swapaxes(0, 1)
        values, shown = dict(zip(self.names, rows, strict=True)), [self.times[index] for index in self.frames]
        return View(self.last).fields("presence", self.presence, values, "time", shown)

    @cached_property
    def _stages(self) -> np.ndarray:
        """Whether each species gives rise to each other and arises from it."""
        eras = zip(self.worlds.eras.eras, self.worlds.first, strict=True)
        leads_to = descent(((era.model, first.sites.habitats) for era, first in eras), self.names)
        return leads_to & leads_to.T

    def _started(self, draws: Draws) -> Any:
        raise NotImplementedError

    def _totals(self, run: Any) -> np.ndarray:
        """In heads, by replicate and species."""
        raise NotImplementedError

    def _present(self, run: Any) -> np.ndarray:
        """By replicate, species and site."""
        raise NotImplementedError


class RandomYearsOnly(Sampler):
    """On the first level at which a few replicates agree with the next."""

    presence = f"chance of over {_PRESENT:.0%} of the usual density"

    def __init__(self, level: Level, study: Risk) -> None:
        super().__init__(level.numbered(0, level.model), study)
        totals, aim = self.block(0, _PILOTS).totals, max(level.tolerance, _LEAST_TOLERANCE)
        aim = aim if "tolerance" in level.numerics.given() or level.survey.raster is None else 0.02
        for number in range(1, _MOST_LEVELS + 1):
            coarser, finer = self.level, level.numbered(number, level.model)
            if number > 1 and finer.nodes() > _MOST_TO_CHECK and "tolerance" not in level.numerics.given():
                break
            finer.require_room(finer.nodes())
            self._use(finer)
            totals, before = self.block(0, _PILOTS).totals, totals
            change, peaks = abs(totals - before), totals.max(axis=(0, 2))[:, None].clip(1e-300)
            # A dwindling total is judged by its own size too, since an error in its rate adds up.
            self.bias = (change / (totals + _DWINDLED * peaks)).max(axis=0)
            if (change <= aim * peaks).all() and self.bias.max() <= _MOST_BIAS / _OF_THE_COARSER:
                self._use(coarser)
                self.bias, self.shortfall = _OF_THE_COARSER * self.bias, None
                break
            self.shortfall = f"the totals still change by {self.bias.max():.1e} from one level to the next"
        self.block_size = 500 if len(self.last.sites.weights) <= DENSE_UP_TO else 4

    def _started(self, draws: Draws) -> Ensemble:
        rows = {name: np.tile(density, (draws.count, 1)) for name, density in self.initial.items()}
        return Ensemble(self.worlds, draws, rows, alike=True)

    def _totals(self, run: Ensemble) -> np.ndarray:
        return np.transpose([rows @ run.sites.weights for rows in run.densities.values()]).clip(0) * self.heads

    def _present(self, run: Ensemble) -> np.ndarray:
        return np.stack([rows > _PRESENT * self.last.scales.density[name] for name, rows in run.densities.items()], 1)


class Individuals(Sampler):
    """On a raster's cells, or on linear elements, whose rates are those of finite volumes."""

    def __init__(self, level: Level, study: Risk) -> None:
        super().__init__(_with_cells(level, study), study)
        self._refuse_too_many()
        births, splitting = self._corrected()
        warn_of_kept_parents(self.level, self.last.sites)
        length, step = (
            None if each is None else float(each) for each in (study.neighbourhood, level.numerics.time_step)
        )
        is_regular = len({f"{each.duration:.8g}" for each in self.stretches}) <= FEW_LENGTHS
        self.asked = Asked(births, length, self.heads, step, splitting, is_regular)
        self._radius = float(length or np.ptp(level.survey.bounds, axis=0).max(initial=0) / _FEWEST_ACROSS)
        self.presence = f"chance of anybody within {self._radius:.3g} {level.model.units.length or ''}".rstrip()
        self.block_size = int(np.clip(_MOST_COUNTS // (len(self.last.sites.weights) * len(self.names)), 1, 100))

    def _corrected(self) -> tuple[Mapping[str, Varying], float]:
        """Takes the cells' bias out of the model. Returns its births then, and what the steps may add to a rate."""
        level, births = self.level, dict(self.study.births)
        rate = self.last.scales.rate_scale
        try:
            deaths, splitting, self.bias = correction(level, self.times, rate)
        except (ComputationError, InputError) as error:
            cause = str(error).rstrip(".")
            self.shortfall = f"the cells could not be checked against the densities of the mean year: {cause}"
            return births, SPLITTING[1] * rate
        if (worst := self.bias.max()) > _MOST_BIAS:
            self.shortfall = f"the cells and steps may be {worst:.0%} off in a total. Lower numerics.cell_size"
        if deaths:
            self._use(replace(level, model=with_deaths(level.model, deaths)))
        if level.numerics.time_step:
            self.level.warn(fixed_warning("time_step"))
        # Where nobody dies, a death rate could not be lowered.
        births |= {name: plus(births.get(name, 0), -death, name) for name, death in deaths.items() if death < 0}
        return births, splitting

    def _refuse_too_many(self) -> None:
        study = self.study
        heads = sum(
            self.worlds.first[0].sites.weights @ each * n
            for each, n in zip(self.initial.values(), self.heads, strict=True)
        )
        if heads * self.times[-1] * self.last.scales.rate_scale * int(study.replicates or 400) > _MOST_WORK:
            raise InputError.at(
                ("births",),
                f"asks for {heads:,.0f} whole individuals, which would take hours. So many follow their densities "
                "closely: remove `births` to keep only the random years, or use `simulate`. "
                "Or give fewer `replicates`.",
            )

    def _started(self, draws: Draws) -> Crowd:
        return Crowd(self.worlds, draws, self.asked, self.initial)

    def _totals(self, run: Crowd) -> np.ndarray:
        return run.totals

    def _present(self, run: Crowd) -> np.ndarray:
        by_site = run.counts.reshape(-1, run.counts.shape[2]).T
        is_near = self._near @ by_site > 0
        return is_near[self._bins.of_site].T.reshape(run.counts.shape)

    @cached_property
    def _bins(self) -> Bins:
        return Bins(self.last, self._radius)

    @cached_property
    def _near(self) -> csr_array:
        """By bin, the sites that are."""
        sites = np.arange(len(self._bins.of_site))
        return csr_array(
            self._bins.within(self._radius) @ csr_array((np.ones(len(sites)), (self._bins.of_site, sites)))
        )


def _with_cells(level: Level, study: Risk) -> Level:
    """Small beside how far individuals get in their lives, feel each other and jump."""
    model, survey, numerics = level.model, level.survey, level.numerics
    if not survey.dimension:
        return level
    scales, size = level.discretiser.scales(level.comm, model), numerics.cell_size
    felt = min([float(study.neighbourhood or np.inf), *scales.kernels.values()])
    if (
        survey.raster
        and on_volumes(model, study.changed(numerics=numerics.changed(cell_size=None)), survey, however_few=True)[0]
    ):
        side, split = survey.raster.ground.nominal_side, least_split(model, survey)
        while split < _MOST_SPLIT and not (
            resolves(scales, survey, split, level.rate_scale) and side / split <= 1.001 * felt
        ):
            split += 1
        return replace(on_cells(level, survey), manner=Pass(ceil(side / float(size) * (1 - 1e-9)) if size else split))
    extent = np.ptp(survey.bounds, axis=0)
    reach = min(
        length(name, level.rate_scale).min() for name in model.species for length in (scales.reach, scales.layer)
    )
    wanted = min(min(reach, felt) / _CELLS_IN_A_REACH[len(extent)], extent.max() / _FEWEST_ACROSS)
    least = (np.prod(extent) / _MOST_CELLS[len(extent)]) ** (1 / len(extent))
    chosen = study.changed(numerics=numerics.changed(degree=1, cell_size=float(size or max(wanted, least))))
    found = Level(level.comm, model, chosen, level.discretiser, level.monitor, rate_scale=level.rate_scale)
    if not size and least > 2 * wanted:
        found.warn(
            f"Individuals move between cells of {least:.3g}, which is coarse beside {min(reach, felt):.3g}. "
            "Check with numerics.cell_size."
        )
    return found
