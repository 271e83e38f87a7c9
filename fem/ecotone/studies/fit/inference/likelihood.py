"""The likelihood of the observations over the unknowns, and its maximum by SciPy's trust-region least squares."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from ecotone.errors import ComputationError, InputError
from ecotone.studies.fit.forward.fixed_steps import Paces
from ecotone.studies.fit.forward.predictions import Prediction
from ecotone.studies.fit.inference import secant
from ecotone.studies.fit.inference.noise import Noise, Poisson
from ecotone.studies.fit.observations import Observations

NULL = 1e-5  # a combination of unit columns of the Jacobian that is shorter than this changes no prediction
_FAINT = 1e-4  # of the least positive observation: smaller predictions are lost in the mesh's undershoots
_MOST_ROUNDS, _MOST_EVALUATIONS = 12, 150
_NEAR_PEAK = 5.0  # the gain in log L from which Newton's steps take over from the trust region
_BENT = 0.25  # the share of its distance from the peak that a Gauss-Newton step may leave
_MOST_SECANTS, _MOST_FAILURES = 12, 2
_OVERDISPERSED, _BEYOND_CHANCE = 1.5, 4  # Pearson's ratio, and its standard deviations above 1
_SLACK = 1e-8  # the optimiser starts strictly inside its bounds, so they are widened by this and then enforced here


class Box:
    """The unknowns' bounds, and the coordinates of the search.

    Those are logarithms if a range is positive, and otherwise its shares. Within (0, 1) they are those of the odds,
    since a preference acts through its odds, and valleys of the likelihood are then nearly straight.
    """

    def __init__(self, bounds: Mapping[str, tuple[float, float]]) -> None:
        self.names, self.ends = tuple(bounds), np.array(list(bounds.values())).T
        self.logarithmic, self.unit = self.ends[0] > 0, self.ends[1] - self.ends[0]
        self._odds = self.logarithmic & (self.ends[1] < 1)
        self.low, self.high = map(self.place, self.ends)

    def place(self, values: np.ndarray) -> np.ndarray:
        ratio = values / (1 - self._odds * values)
        return np.where(self.logarithmic, np.log(np.where(self.logarithmic, ratio, 1)), values / self.unit)

    def values(self, place: np.ndarray) -> np.ndarray:
        ratio = np.exp(place * self.logarithmic)
        inside = np.where(self.logarithmic, ratio / (1 + self._odds * ratio), place * self.unit)
        return np.where(place <= self.low, self.ends[0], np.where(place >= self.high, self.ends[1], inside))

    def described(self, place: np.ndarray) -> str:
        return ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.names, self.values(place), strict=True))

    def stretch(self, place: np.ndarray) -> np.ndarray:
        """The derivative of the values."""
        values = self.values(place)
        return np.where(self.logarithmic, values * (1 - self._odds * values), self.unit)


@dataclass(frozen=True, eq=False)
class Trial:
    """The likelihood at one place of the box, with the likeliest `spreads` of the noise, column by column.

    slopes, jacobian: the derivatives of the predictions and of the residuals, by the place.
    prediction: as the model gave it. Trials near it keep its paces, so that the likelihood is smooth.
    curvature: what the Hessian of -log L has besides the Jacobian's square, as far as the way here has shown it.
    """

    box: Box
    place: np.ndarray
    predicted: np.ndarray
    slopes: np.ndarray
    spreads: tuple[float, ...]
    residuals: np.ndarray
    jacobian: np.ndarray
    log_likelihood: float
    prediction: Prediction
    curvature: np.ndarray

    @cached_property
    def is_bent(self) -> bool:
        """Whether the curvature is such that Gauss-Newton's steps converge slowly."""
        if not self.curvature.any():
            return False
        unit, curvature = self.jacobian / self.lengths, self.curvature / np.outer(self.lengths, self.lengths)
        shares = np.linalg.lstsq(unit.T @ unit, curvature, rcond=NULL**2)[0]
        return bool(abs(np.linalg.eigvals(shares)).max() > _BENT)

    @cached_property
    def curved(self) -> "Trial":
        """Only for its `step` and `gain`, which take in the curvature."""
        if not self.curvature.any():
            return self
        scaled = self.jacobian / self.lengths, self.curvature / np.outer(self.lengths, self.lengths)
        residuals, jacobian = secant.as_least_squares(self.residuals, *scaled, NULL)
        return replace(self, residuals=residuals, jacobian=jacobian * self.lengths) if len(residuals) else self

    @cached_property
    def gradient(self) -> np.ndarray:
        """Of -log L."""
        return self.residuals @ self.jacobian

    @cached_property
    def lengths(self) -> np.ndarray:
        """Of the Jacobian's columns, with a floor for an unknown that has no effect."""
        return np.linalg.norm(self.jacobian, axis=0).clip(0.1)

    @cached_property
    def _steps(self) -> dict[bytes, np.ndarray]:
        return {}

    def step(self, free: np.ndarray, given: np.ndarray | None = None) -> np.ndarray:
        """The Gauss-Newton step of the free unknowns within the box, when the others take the `given` step."""
        if given is None:
            if (key := free.tobytes()) not in self._steps:
                self._steps[key] = self.step(free, np.zeros(len(free)))
            return self._steps[key]
        step = given.copy()
        if free.any():
            matrix, target = (self.jacobian / self.lengths)[:, free], -self.residuals - self.jacobian @ step
            low, high = (((end - self.place) * self.lengths)[free] for end in (self.box.low, self.box.high))
            found = np.linalg.lstsq(matrix, target, rcond=NULL)[0]
            if ((found < low) | (found > high)).any():
                damped = np.vstack([matrix, 10 * NULL * np.eye(len(found))]), np.append(target, 0 * found)
                found = lsq_linear(*damped, bounds=(low, high), method="bvls").x
            step[free] = found / self.lengths[free]
        return step

    def gain(self, step: np.ndarray) -> float:
        """The rise in log L that the step should bring."""
        return float(-self.gradient @ step - np.sum((self.jacobian @ step) ** 2) / 2)


class Likelihood:
    """`predict` gives the predictions for some values of the unknowns, and their derivatives."""

    def __init__(
        self, predict: Callable[[np.ndarray, Paces], Prediction], rows: Observations, noise: Noise, box: Box
    ) -> None:
        self.predict, self.rows, self.noise, self.box = predict, rows, noise, box
        self.columns = [np.flatnonzero(rows.column == column) for column in np.unique(rows.column)]
        self.faint = _FAINT * rows.value[rows.value > 0].min(initial=np.inf) if rows.value.any() else _FAINT
        self._spreads: tuple[float, ...] | None = None

    def of_others(self, others: "Likelihood", best: Trial) -> "Likelihood":
        """That of rows which were held out, with the spreads and the floor of this one's best trial."""
        found = Likelihood(others.predict, others.rows, self.noise, self.box)
        spreads = dict(zip(np.unique(self.rows.column), best.spreads, strict=True))
        found.faint, found._spreads = self.faint, tuple(spreads[column] for column in np.unique(others.rows.column))
        return found

    def overdispersion_at(self, best: Trial) -> float:
        """How many times as much Poisson counts vary as their law allows, if that is clearly more; else 1."""
        freedom = len(best.residuals) - np.linalg.matrix_rank(best.jacobian / best.lengths, NULL)
        if type(self.noise) is not Poisson or freedom <= 0:
            return 1.0
        ratio = float(np.sum((self.rows.value - best.predicted) ** 2 / best.predicted.clip(0.5)) / freedom)
        return ratio if ratio > max(_OVERDISPERSED, 1 + _BEYOND_CHANCE * math.sqrt(2 / freedom)) else 1.0

    def at(self, place: np.ndarray, near: Trial | None = None) -> Trial:
        """Raises ComputationError or InputError where the model has no answer."""
        place = place.clip(self.box.low, self.box.high)
        trial = self.of(place, self.predict(self.box.values(place), near.prediction.paces if near else ()))
        if near is None:
            return trial
        change = trial.gradient - trial.residuals @ near.jacobian
        return replace(trial, curvature=secant.updated(near.curvature, place - near.place, trial.jacobian, change))

    def of(self, place: np.ndarray, prediction: Prediction) -> Trial:
        """Raises ComputationError if the prediction has no likelihood."""
        predicted, slopes, _ = prediction
        if not (np.isfinite(predicted).all() and np.isfinite(slopes).all()):
            raise ComputationError("A prediction is NaN or infinite. Check `observe` for a division by zero.")
        slopes = slopes * self.box.stretch(place)
        if self.noise.positive:
            # (mu + sqrt(mu² + faint²)) / 2 is smooth and positive, and is mu wherever mu matters.
            root = np.hypot(predicted, self.faint)
            predicted = np.where(predicted > 0, (root + predicted) / 2, self.faint**2 / 2 / (root + abs(predicted)))
            slopes = slopes * (predicted / root)[:, None]
        observed = self.rows.value
        with np.errstate(all="ignore"):
            spreads = self._spreads or tuple(self.noise.spread(observed[n], predicted[n]) for n in self.columns)
            residuals, jacobian = self._residuals(predicted, slopes, spreads)
            best = sum(self.noise.saturated(observed[n], s).sum() for n, s in zip(self.columns, spreads, strict=True))
        if not (math.isfinite(value := float(best - residuals @ residuals / 2)) and np.isfinite(jacobian).all()):
            raise ComputationError("The predictions are too far from the data for a likelihood to be computed.")
        flat = np.zeros((len(place), len(place)))
        return Trial(self.box, place, predicted, slopes, spreads, residuals, jacobian, value, prediction, flat)

    def unforeseen(self, trial: Trial) -> np.ndarray:
        """The file's rows with a count where none is predicted. The floor under predictions sets their likelihood."""
        return self.rows.row[(self.rows.value > 0) & (trial.predicted < self.faint) & self.noise.positive]

    def is_empty(self, trial: Trial) -> bool:
        """Whether it predicts nothing though something was seen, as if all died out. No slope leads from there."""
        return bool(self.rows.value.any() and abs(trial.predicted).max() <= self.faint)

    def maximised(
        self, trial: Trial, free: np.ndarray, enough: float, hopeless: Callable[[Trial], bool] = lambda _: False
    ) -> tuple[Trial, bool]:
        """Climb until a further step would gain less than `enough`. Also returns whether the climb came to its end.

        Least squares at fixed spreads alternate with new spreads, which matter only between columns or counts.
        """

        def arrived(latest: Trial) -> bool:
            return latest.gain(latest.step(free)) < enough or hopeless(latest)

        def needs_secants(latest: Trial) -> bool:
            return may_use_secants and latest.gain(latest.step(free)) < _NEAR_PEAK and latest.is_bent

        def stops(latest: Trial) -> bool:
            return arrived(latest) or needs_secants(latest)

        may_use_secants = True
        for _ in range(_MOST_ROUNDS):
            if needs_secants(trial):
                trial, may_use_secants = self._by_secants(trial, free, arrived), False
            if arrived(trial):
                return trial, True
            before, (trial, ended) = trial, self._least_squares(trial, free, enough, stops)
            is_stalled = trial.log_likelihood - before.log_likelihood < enough and not needs_secants(trial)
            if not ended or is_stalled:
                return trial, ended
        return trial, False

    def _by_secants(self, trial: Trial, free: np.ndarray, arrived: Callable[[Trial], bool]) -> Trial:
        """Newton's steps with the learnt curvature, for as long as they gain. One that fails still teaches it."""
        failures = 0
        for _ in range(_MOST_SECANTS):
            if arrived(trial) or failures == _MOST_FAILURES or abs(step := trial.curved.step(free)).max() > 1:
                break
            try:
                found = self.at(trial.place + step, trial)
            except (ComputationError, InputError):
                break
            if found.log_likelihood > trial.log_likelihood:
                trial = found
            else:
                trial, failures = replace(trial, curvature=found.curvature), failures + 1
        return trial

    def _least_squares(
        self, first: Trial, free: np.ndarray, enough: float, arrived: Callable[[Trial], bool]
    ) -> tuple[Trial, bool]:
        latest = accepted = first

        def residuals(offset: np.ndarray) -> np.ndarray:
            nonlocal latest
            if offset.any():
                place = first.place.copy()
                place[free] += offset
                try:
                    latest = self.at(place, accepted)
                except (ComputationError, InputError):  # which makes the optimiser take a shorter step
                    return np.full(len(first.residuals), np.inf)
            return self._residuals(latest.predicted, latest.slopes, first.spreads)[0]

        def jacobian(_offset: np.ndarray) -> np.ndarray:
            nonlocal accepted
            if (accepted := latest) is not first and arrived(latest):
                raise _Arrived
            return self._residuals(latest.predicted, latest.slopes, first.spreads)[1][:, free]

        bounds = (self.box.low - first.place)[free] - _SLACK, (self.box.high - first.place)[free] + _SLACK
        ftol = max(1e-2 * enough / max(first.residuals @ first.residuals, 1), 1e-15)
        with suppress(_Arrived), np.errstate(all="ignore"):
            found = least_squares(
                residuals, np.zeros(free.sum()), jacobian, bounds, ftol=ftol, xtol=1e-12, max_nfev=_MOST_EVALUATIONS
            )
            return accepted, found.status > 0
        return accepted, True

    def _residuals(
        self, predicted: np.ndarray, slopes: np.ndarray, spreads: tuple[float, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        found = np.empty((2, len(predicted)))
        for rows, spread in zip(self.columns, spreads, strict=True):
            found[:, rows] = self.noise.residuals(self.rows.value[rows], predicted[rows], spread)
        return found[0], found[1, :, None] * slopes


class _Arrived(Exception):
    pass
