"""The search for the highest peak of a likelihood: from a few starts, and from many if those end on different peaks."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ecotone.errors import ComputationError, InputError
from ecotone.studies.fit.inference.likelihood import NULL, Likelihood, Trial
from ecotone.studies.fit.inference.uncertainty import BETTER
from ecotone.studies.fit.team import Progress, Team

_ROUGH = 1e-2  # the gain in log L that ends a climb
_SAME_PEAK = 1.0  # a climb whose next step ends this near a known peak, in log L, would only find it again
_SPARE_STARTS = 12  # for when none of the others gives a prediction
_FIRST_SAMPLES = 24  # for each unknown; every further round takes twice as many
_SAMPLES_PER_PEAK = 12  # so that a basin several times smaller than the usual one still gets a sample
_CLIMBS, _MOST_ROUNDS = 6, 4
_SEARCH = 0.3  # of the whole fit, in its progress


class Peaks(NamedTuple):
    """climbed: the ends of all climbs. distinct: how many peaks are among them.
    doubt: why a higher one may have been missed.
    """

    best: Trial
    climbed: list[Trial]
    distinct: int
    doubt: str | None
    warnings: list[str]


def height(trial: Trial) -> float:
    return trial.log_likelihood


class Multistart:
    """Collective."""

    def __init__(self, likelihood: Likelihood, team: Team, progress: Progress) -> None:
        self.likelihood, self.box, self.team, self.progress = likelihood, likelihood.box, team, progress
        self.everything = np.ones(len(self.box.names), bool)

    def peaks(self, start: np.ndarray, starts: int) -> Peaks:
        """The user's own start goes first."""
        own, failure = self._from_own(start)

        def climb(number: int) -> Trial | None:
            self.progress.begin(f"start {number + 1}", _SEARCH * min(number / starts, 1))
            shares = 0.1 + 0.8 * _scattered(number, len(start))
            # A range that is searched evenly may yet have its likely values close to one end.
            shares = np.where(self.box.logarithmic | (number < starts), shares, shares**4)
            return self._climbed([own] if own else [], shares)

        climbed = list(filter(None, [own, *self.team.each(range(1, starts), climb)]))
        if not climbed and starts > 1:
            climbed = list(filter(None, self.team.each(range(starts, starts + _SPARE_STARTS), climb)))
        if not climbed:
            others = " No other start did better." * (starts > 1)
            raise ComputationError(f"{failure}{others} Start from values at which the species persist and settle.")
        doubt = None
        if len(_distinct(climbed)) > 1:
            climbed, doubt = self._explored(climbed)
        warnings = [f"{failure} The search went on from its other starts."] * bool(failure)
        return Peaks(_highest(climbed, own), climbed, len(_distinct(climbed)), doubt, warnings)

    def carried(self, rough: Peaks) -> Peaks | None:
        """From each peak of a rougher likelihood. None if the model fails at the highest."""
        self.progress.begin("climb on the whole map", _SEARCH)
        if (own := self._from_own(self.box.values(rough.best.place), rough.best)[0]) is None:
            return None
        others = [peak for peak in _distinct(rough.climbed) if _differ(peak, rough.best)]
        shares = [(peak.place - self.box.low) / (self.box.high - self.box.low) for peak in others]
        climbed = [own, *filter(None, self.team.each(shares, partial(self._climbed, [own])))]
        return Peaks(_highest(climbed, own), climbed, len(_distinct(climbed)), rough.doubt, [])

    def _from_own(self, start: np.ndarray, like: Trial | None = None) -> tuple[Trial | None, str]:
        likelihood = self.likelihood
        try:
            first = self.team.all(lambda: likelihood.at(self.box.place(start)))
            first = replace(first, curvature=like.curvature) if like else first
            own = self.team.all(lambda: likelihood.maximised(first, self.everything, _ROUGH)[0])
        except ComputationError as error:
            return None, f"At the unknowns' values in [parameters]: {error}"
        if likelihood.is_empty(own):
            return None, "At the unknowns' values in [parameters], the model predicts nothing anywhere."
        return own, ""

    def _explored(self, climbed: list[Trial]) -> tuple[list[Trial], str | None]:
        """Topographical search (Törn and Viitanen 1994): climbs from the samples that are above their neighbours.

        It ends when a round, which has more samples than all before it, finds the highest peak again and none higher.
        """
        dimension, taken = len(self.everything), 0
        for number in range(_MOST_ROUNDS):
            self.progress.begin(f"search among {len(_distinct(climbed))} peaks", _SEARCH)
            count = _FIRST_SAMPLES * dimension * 2**number
            samples = np.array([_scattered(taken + index, dimension) for index in range(count)])
            taken += count
            heights = np.array(self.team.each(list(samples), self._height_at))
            neighbours = KDTree(samples).query(samples, 2 * dimension + 1)[1]
            tops = np.flatnonzero(np.isfinite(heights) & (heights >= heights[neighbours].max(axis=1)))
            chosen = samples[tops[np.argsort(-heights[tops], kind="stable")[:_CLIMBS]]]
            found = list(filter(None, self.team.each(list(chosen), partial(self._climbed, _distinct(climbed)))))
            rise = max(map(height, found), default=-math.inf) - max(map(height, climbed))
            climbed = climbed + found
            if number and abs(rise) < _SAME_PEAK and taken >= _SAMPLES_PER_PEAK * len(_distinct(climbed)):
                return climbed, None
        return climbed, (
            f"the likelihood has at least {len(_distinct(climbed))} peaks, and {taken} samples of it may have missed "
            "the highest. Narrow the bounds in `unknowns`"
        )

    def _at(self, shares: np.ndarray) -> Trial | None:
        try:
            return self.likelihood.at(self.box.low + (self.box.high - self.box.low) * shares)
        except (ComputationError, InputError):
            return None

    def _height_at(self, shares: np.ndarray) -> float:
        trial = self._at(shares)
        return -math.inf if trial is None or self.likelihood.is_empty(trial) else height(trial)

    def _climbed(self, known: Sequence[Trial], shares: np.ndarray) -> Trial | None:
        """From that place in the unit cube. A climb that heads for a known peak is cut short, and gives that one."""

        def heads_for(trial: Trial) -> Trial | None:
            aim = trial.place + trial.step(self.everything)
            above = (peak for peak in known if height(trial) <= height(peak) + BETTER)
            return next((peak for peak in above if -peak.gain(aim - peak.place) < _SAME_PEAK), None)

        if (trial := self._at(shares)) is None:
            return None
        trial = self.likelihood.maximised(trial, self.everything, _ROUGH, lambda each: bool(heads_for(each)))[0]
        return heads_for(trial) or (None if self.likelihood.is_empty(trial) else trial)


def _highest(climbed: Sequence[Trial], own: Trial | None) -> Trial:
    """On a ridge all are as likely, and the user's start is then the one to stay near."""
    best = max(climbed, key=height)
    return own if own and height(best) <= height(own) + 2 * BETTER else best


def _differ(one: Trial, other: Trial) -> bool:
    return bool(np.sum((one.residuals - other.residuals) ** 2) / 2 > _SAME_PEAK)


def _distinct(climbed: Sequence[Trial]) -> list[Trial]:
    """The highest first. The ends of a ridge predict alike, and a plateau on which no unknown has effect is no peak."""
    found: list[Trial] = []
    for trial in sorted(climbed, key=height, reverse=True):
        is_level = (np.linalg.norm(trial.jacobian, axis=0) < NULL * trial.lengths).all()
        is_new = all(_differ(trial, other) for other in found)
        if not found or (is_new and not is_level):
            found.append(trial)
    return found


def _scattered(number: int, dimension: int) -> np.ndarray:
    """A point of Roberts's (2018) even sequence in the unit cube."""
    root = 2.0
    for _ in range(30):
        root = math.pow(1 + root, 1 / (dimension + 1))
    return (0.5 + (number - 1) * root ** -np.arange(1.0, dimension + 1)) % 1
