"""The likelihood of the rows that were held out, at the estimates, on a level that is fine enough for it."""

import numpy as np

from ecotone.studies.fit.checking.residuals import Residuals, places_of
from ecotone.studies.fit.findings import ERRORS_PER_TOLERANCE, LIKELIHOOD_PER_TOLERANCE, MARGIN, Shift
from ecotone.studies.fit.inference.likelihood import Trial
from ecotone.studies.fit.levels import Stage, Stages


class Forecast:
    """A `Ladder`. Those rows may be later than the fit's, or elsewhere, so its level need not do for them.

    residuals: theirs. error: of their log-likelihood, if a finer level could tell it.
    """

    most = 7

    def __init__(self, stages: Stages, fitted: Residuals, rung: int) -> None:
        self.stages, self.fitted, self.rung = stages.of_held_out(), fitted, rung
        self.error: float | None = None
        self._values = stages.box.values(fitted.trial.place)

    def shortfall(self) -> str | None:
        """The error must be small beside the score's standard error, as the estimates' is beside theirs."""
        stages, best = self.stages, self.fitted.trial
        stages.progress.begin("held-out rows", 0.95)
        if self.error is None:
            stage = self._stage(self.rung)
            self._latest = self._residuals(stage, stage.likelihood.at(best.place))
        self.residuals, level = self._latest, stages.level(self.rung + 1, self._values)
        self._unknowns = level.nodes() * len(level.model.species)
        self._allowed = int(level.numerics.max_unknowns or level.most_to_search)
        if self._unknowns > self._allowed:
            return "the error of the held-out log-likelihood cannot be told"
        finer = self._stage(level.number)
        self._latest = self._residuals(finer, finer.without_slopes(self.residuals.trial))
        rough, self.residuals = self.residuals, self._latest
        self.error = MARGIN * abs(self.residuals.trial.log_likelihood - rough.trial.log_likelihood)
        scores = self.residuals.log_likelihoods
        allowed = max(LIKELIHOOD_PER_TOLERANCE, ERRORS_PER_TOLERANCE * float(np.sqrt(len(scores)) * scores.std()))
        if self.error <= allowed * level.tolerance or self._is_exact(rough):
            return None
        return f"a finer level changes the held-out log-likelihood by {self.error:.2g}"

    def climb(self, shortfall: str) -> str | None:
        if self._unknowns > self._allowed:
            return f"a finer level needs {self._unknowns:,} unknowns, over numerics.max_unknowns = {self._allowed:,}"
        self.stages.first.monitor.refining(self.rung + 1, self._unknowns, shortfall)
        return None

    def _is_exact(self, rough: Residuals) -> bool:
        return Shift(rough.trial, self.residuals.trial).is_exact(self.stages.first.tolerance)

    def _stage(self, number: int) -> Stage:
        stage = self.stages.at(number, self._values)
        return stage._replace(likelihood=self.fitted.likelihood.of_others(stage.likelihood, self.fitted.trial))

    def _residuals(self, stage: Stage, trial: Trial) -> Residuals:
        predictor = stage.predictor
        at = places_of(predictor.rows, predictor.level.model.landscape, predictor.dimension)
        return Residuals(stage.likelihood, trial, at, np.ones(len(trial.place), bool), self.fitted)
