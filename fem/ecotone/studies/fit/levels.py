"""The likelihood on ever finer levels, until a finer one would hardly move the estimates."""

from typing import NamedTuple

import numpy as np

from ecotone.accuracy.converge import fixed_warning
from ecotone.accuracy.level import Level
from ecotone.errors import ComputationError, InputError
from ecotone.studies.fit import Fit
from ecotone.studies.fit.findings import Shift
from ecotone.studies.fit.forward.predictions import Predictor
from ecotone.studies.fit.inference.likelihood import Box, Likelihood, Trial
from ecotone.studies.fit.inference.noise import NOISES
from ecotone.studies.fit.observations import Observations
from ecotone.studies.fit.projection import placed

_SHARP = 1e-5  # the gain in log L that ends the last climb, which leaves 0.005 standard errors


class Stage(NamedTuple):
    """The likelihood on one level."""

    predictor: Predictor
    likelihood: Likelihood


class Stages:
    """Makes them. start: the unknowns' first values. sizes: by unknown, the least that it is measured against."""

    def __init__(self, first: Level, study: Fit, observations: Observations, starting: dict[str, int]) -> None:
        self.first, self.study, self.observations, self.starting = first, study, observations, starting
        self.box = box = Box(study.bounds(first.model))
        self.start = np.array([first.model.scope.number(name) for name in box.names])
        sizes = np.where(self.start == 0, 1e-2 * box.unit, 0.1 * abs(self.start)) * ~box.logarithmic
        self.sizes = dict(zip(box.names, sizes.tolist(), strict=True))

    def level(self, number: int, values: np.ndarray) -> Level:
        """With the mesh and the steps that suit these values."""
        named = dict(zip(self.box.names, values.tolist(), strict=True))
        return self.first.numbered(number, self.first.model.with_parameters(named))

    def at(self, number: int, values: np.ndarray) -> Stage:
        level, study = self.level(number, values), self.study
        if not number:
            level.require_room(level.nodes())
        observations = placed(self.observations, study.crs, level)
        predictor = Predictor(level, observations, list(study.observe.values()), self.starting, self.sizes)
        return Stage(predictor, Likelihood(predictor, predictor.rows, NOISES[study.noise], self.box))


class Refining:
    """A `Ladder`. finer: the next stage, if there was room for it. shift: how that would move the `best` trial."""

    most = 6

    def __init__(self, stages: Stages, stage: Stage, best: Trial) -> None:
        self.stages, self.stage, self.best, self.rung = stages, stage, best, stage.predictor.level.number
        self.finer: Stage | None = None
        self.shift: Shift | None = None

    def shortfall(self) -> str | None:
        stages, predictor = self.stages, self.stage.predictor
        self.best, self._at_rest = polished(self.stage.likelihood, self.best)
        self._discrete = predictor.view(values := stages.box.values(self.best.place)).discrete
        doubt = predictor.unresolved(self._discrete) or self._discrete.missed_feature(stages.first.tolerance)
        level, self.finer = stages.level(self.rung + 1, values), None
        self._unknowns = level.nodes() * len(level.model.species)
        self._allowed = int(level.numerics.max_unknowns or level.most_to_search)
        if self._unknowns > self._allowed:
            return "the error of the mesh cannot be told"
        self.finer = stages.at(level.number, values)
        self._check = self.finer.likelihood.at(self.best.place, self.best)
        self.shift = Shift(self.best, self._check)
        return doubt or self.shift.unmet(level.tolerance)

    def climb(self, shortfall: str) -> str | None:
        if self.finer is None:
            return f"a finer level needs {self._unknowns:,} unknowns, over numerics.max_unknowns = {self._allowed:,}"
        self.stages.first.monitor.refining(self.rung + 1, self._unknowns, shortfall)
        self.stage, self.best = self.finer, self._check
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
