"""The search for the likelihood's peaks, on a coarse likeness of the map wherever that resembles it."""

from contextlib import suppress

import numpy as np

from ecotone.errors import ComputationError, InputError
from ecotone.studies.fit.inference.likelihood import NULL, Trial
from ecotone.studies.fit.inference.peaks import Multistart, Peaks
from ecotone.studies.fit.levels import Coarse, Stage, Stages

_RESEMBLES = 0.5  # the greatest difference between the two levels' best predictions, over their size


def peaks_of(stages: Stages, first: Stage, coarse: Coarse | None) -> Peaks:
    """On the first level. Each peak of the coarse one is climbed again there. Collective."""
    start, starts = stages.start, int(stages.study.starts)
    search = Multistart(first.likelihood, first.team, stages.progress)
    if coarse is not None:
        with suppress(ComputationError, InputError):  # the first level then tells whether the model is at fault
            rough = Multistart(coarse.stage.likelihood, coarse.stage.team, stages.progress).peaks(start, starts)
            peaks = search.carried(rough)
            if peaks and _resembles(rough.best, peaks.best, coarse):
                return peaks
            if peaks:
                start = stages.box.values(peaks.best.place)
    return search.peaks(start, starts)


def _resembles(rough: Trial, true: Trial, coarse: Coarse) -> bool:
    """Whether it predicts much the same in each column, and has lost the effect of no unknown with a small habitat."""

    def has_effect(trial: Trial) -> np.ndarray:
        return np.linalg.norm(trial.jacobian, axis=0) >= NULL * trial.lengths

    predicted = true.predicted[coarse.rows]
    return not (has_effect(true) & ~has_effect(rough)).any() and all(
        np.linalg.norm(rough.predicted[rows] - predicted[rows]) <= _RESEMBLES * np.linalg.norm(predicted[rows])
        for rows in coarse.stage.likelihood.columns
    )
