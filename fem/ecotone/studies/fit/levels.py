"""The likelihood on ever finer levels, until a finer one would hardly move the estimates."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ecotone.accuracy.converge import fixed_warning
from ecotone.accuracy.level import Level
from ecotone.discretize.discretiser import Discretiser
from ecotone.errors import ComputationError, InputError
from ecotone.studies.fit import Fit
from ecotone.studies.fit.findings import Shift
from ecotone.studies.fit.forward.fixed_steps import Paces
from ecotone.studies.fit.forward.predictions import Prediction, Predictor
from ecotone.studies.fit.inference.likelihood import Box, Likelihood, Trial
from ecotone.studies.fit.inference.noise import NOISES
from ecotone.studies.fit.map_levels import COSTLY_FROM, coarse_level, first_of_ladder, on_land
from ecotone.studies.fit.observations import Observations
from ecotone.studies.fit.projection import placed
from ecotone.studies.fit.team import Progress, Team

_SHARP = 1e-5  # the gain in log L that ends the last climb, which leaves 0.005 standard errors
_CONVERGING = 0.25  # a level's change in the residuals over the last one's, below which its slopes need no check
_SLOPES_LAG = 2  # their error may fall so many times less than that of the values


class Stage(NamedTuple):
    """The likelihood on one level."""

    predictor: Predictor
    likelihood: Likelihood
    team: Team

    def without_slopes(self, like: Trial) -> Trial:
        """At the place of another level's trial, whose slopes it borrows."""
        values = self.predictor.values_only(like.box.values(like.place), like.prediction.paces)
        return self.likelihood.of(like.place, like.prediction._replace(values=values))


class Coarse(NamedTuple):
    """A stage that is only searched on. rows: those of the first stage's observations that it has."""

    stage: Stage
    rows: np.ndarray


class Stages:
    """Makes them. Each rank has the whole model, unless the ranks share a large map.

    start: the unknowns' first values. sizes: by unknown, the least that it is measured against.
    """

    def __init__(self, first: Level, study: Fit, observations: Observations, starting: dict[str, int]) -> None:
        self.study, self.observations, self.starting = study, observations, starting
        self.team = Team(first.comm, first.monitor, apart=first.comm.size > 1 and not first.is_worth_sharing())
        self.progress = Progress(first.monitor)
        own = replace(first, comm=MPI.COMM_SELF, discretiser=Discretiser()) if self.team.apart else first
        self.first = self.team.all(lambda: first_of_ladder(own))
        self.box = box = Box(study.bounds(first.model))
        self.start = np.array([first.model.scope.number(name) for name in box.names])
        sizes = np.where(self.start == 0, 1e-2 * box.unit, 0.1 * abs(self.start)) * ~box.logarithmic
        self.sizes = dict(zip(box.names, sizes.tolist(), strict=True))

    def of_held_out(self) -> "Stages":
        """The same for the rows that are held out."""
        found, everything = copy(self), self.observations
        found.observations = replace(everything, held=everything.counted)
        found.first = self.first.until(found.observations.end)
        return found

    def level(self, number: int, values: np.ndarray) -> Level:
        """With the mesh and the steps that suit these values."""
        named = dict(zip(self.box.names, values.tolist(), strict=True))
        return self.first.numbered(number, self.first.model.with_parameters(named))

    def at(self, number: int, values: np.ndarray) -> Stage:
        level, study = self.level(number, values), self.study
        if not number:
            level.require_room(level.nodes())
        return self._on(level, placed(self.observations, study.crs, level), self.team)

    def coarse(self, first: Stage) -> Coarse | None:
        """If the first stage is costly and has a cheaper likeness. Every rank has that whole. Collective."""
        team, everything = replace(self.team, apart=self.team.comm.size > 1), first.predictor.all
        level = self.team.all(lambda: coarse_level(first.predictor.level, first.predictor.level.nodes()))

        def made(level: Level) -> Coarse | None:
            observations, kept = on_land(everything, level)
            rows = kept[everything.counted]
            return Coarse(self._on(level, observations, team), rows) if rows.mean() > 0.5 else None

        try:
            return team.all(lambda: made(level)) if level else None
        except (ComputationError, InputError):  # joining the cells has left no land, say
            return None

    def _on(self, level: Level, observations: Observations, team: Team) -> Stage:
        predictor = Predictor(level, observations, list(self.study.observe.values()), self.starting, self.sizes)

        def predict(values: np.ndarray, kept: Paces) -> Prediction:
            self.progress.solving()
            return predictor(values, kept)

        return Stage(predictor, Likelihood(predict, predictor.rows, NOISES[self.study.noise], self.box), team)


class Refining:
    """A `Ladder`. finer: the next stage, if there was room for it. shift: how that would move the `best` trial.

    coarser: the stage before, if this ladder has climbed from it and this one is costly.
    """

    most = 6

    def __init__(self, stages: Stages, stage: Stage, best: Trial) -> None:
        self.stages, self.stage, self.best, self.rung = stages, stage, best, stage.predictor.level.number
        self.finer: Stage | None = None
        self.shift: Shift | None = None
        self.coarser: Stage | None = None
        self._last_shift: Shift | None = None

    def shortfall(self) -> str | None:
        stages, predictor = self.stages, self.stage.predictor
        stages.progress.begin(f"level {self.rung}", 0.4)
        self.best, self._at_rest = polished(self.stage.likelihood, self.best)
        self._discrete = predictor.view(values := stages.box.values(self.best.place)).discrete
        doubt = predictor.unresolved(self._discrete) or self._discrete.missed_feature(stages.first.tolerance)
        level, self.finer = stages.level(self.rung + 1, values), None
        self._unknowns = level.nodes() * len(level.model.species)
        self._allowed = int(level.numerics.max_unknowns or level.most_to_search)
        if self._unknowns > self._allowed:
            return "the error of the mesh cannot be told"
        self.finer = stages.at(level.number, values)
        stages.progress.begin(f"error of level {self.rung}", 0.5)
        self.shift = None if doubt else self._shift_from_values(self.finer)
        if self.shift is None or self.shift.unmet(level.tolerance):
            self.shift = Shift(self.best, self.finer.likelihood.at(self.best.place, self.best))
        return doubt or self.shift.unmet(level.tolerance)

    def _shift_from_values(self, finer: Stage) -> Shift | None:
        """With no solve for the slopes. Their part of it is the last level's, scaled as the values' change is."""
        if self.coarser is None or (last := self._last_shift) is None:
            return None
        borrowed = last.best.prediction._replace(values=last.finer.prediction.values)
        by_slopes = last.place - Shift(last.best, self.stage.likelihood.of(last.best.place, borrowed)).place
        check = finer.without_slopes(self.best)
        before = np.linalg.norm(last.finer.residuals - last.best.residuals)
        now = np.linalg.norm(check.residuals - self.best.residuals)
        return Shift(self.best, check, _SLOPES_LAG * now / before * by_slopes) if now < _CONVERGING * before else None

    def climb(self, shortfall: str) -> str | None:
        if self.finer is None or self.shift is None:
            return f"a finer level needs {self._unknowns:,} unknowns, over numerics.max_unknowns = {self._allowed:,}"
        self.stages.first.monitor.refining(self.rung + 1, self._unknowns, shortfall)
        is_costly = self._unknowns >= COSTLY_FROM and self.finer.predictor.dimension == 2
        self.coarser, self._last_shift = self.stage if is_costly else None, self.shift
        self.stage, self.best = self.finer, self.shift.finer
        return None

    def lasting_doubt(self) -> str | None:
        """One that no finer level would lift."""
        doubts = self._discrete.lasting_errors(self.stage.predictor.level.corner_order)
        return next(doubts, None if self._at_rest else "the search did not come to rest")

    def notices(self) -> list[str]:
        predictor, numerics = (self.finer or self.stage).predictor, self.stages.study.numerics
        predictor.anchor.system(predictor.anchor.model.species)  # even if no prediction had to be solved
        fixed = [fixed_warning(key) for key in ("cell_size", "time_step") if getattr(numerics, key)]
        return [*predictor.anchor.notices, *fixed]


def polished(likelihood: Likelihood, trial: Trial) -> tuple[Trial, bool]:
    """And whether it came to rest. The optimiser only approaches a bound, so a last step puts an unknown on it."""
    box, everything = trial.box, np.ones(len(trial.place), bool)
    trial, ended = likelihood.maximised(trial, everything, _SHARP)
    place = trial.place + trial.step(everything)
    snapped = np.select([place < box.low + 1e-9, place > box.high - 1e-9], [box.low, box.high], place)
    if (inner := (box.low < snapped) & (snapped < box.high)).all():
        return trial, ended
    try:
        held = likelihood.maximised(likelihood.at(snapped, trial), inner, _SHARP)
    except (ComputationError, InputError):
        return trial, ended
    return held if held[0].log_likelihood > trial.log_likelihood - _SHARP else (trial, ended)
