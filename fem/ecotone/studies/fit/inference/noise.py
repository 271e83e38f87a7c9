"""How observations y scatter round predictions mu.

Each law is written as residuals r with sum(r²) / 2 = -log L + a term free of mu (deviance residuals; McCullagh and
Nelder 1989), so that one least-squares solver maximises any of the likelihoods.
"""

import math
from typing import ClassVar, NamedTuple

import numpy as np

_SIZES = (1e-3, 1e8)  # of a negative binomial; at the largest it is Poisson's law


class Scores(NamedTuple):
    """excess: of each observation over its mean, weighted as the likelihood weighs it. variance: of that.
    slope: how its expectation would rise if the true mu did.
    """

    excess: np.ndarray
    variance: np.ndarray
    slope: np.ndarray


class Noise:
    """spread_name: that of the law's own unknown, if it has one. positive: whether it needs predictions above zero.
    step: between the values that it allows.
    """

    wants: ClassVar[str] = "a number"
    spread_name: ClassVar[str | None] = None
    positive: ClassVar[bool] = True
    step: ClassVar[float] = 1.0

    def allows(self, value: float) -> bool:
        return True

    def spread(self, y: np.ndarray, mu: np.ndarray) -> float:
        """The likeliest value of its own unknown."""
        return 1.0

    def residuals(self, y: np.ndarray, mu: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
        """r and dr/dmu."""
        raise NotImplementedError

    def saturated(self, y: np.ndarray, spread: float) -> np.ndarray:
        """Each observation's log L where its residual is zero."""
        return np.zeros(len(y))

    def scores(self, y: np.ndarray, mu: np.ndarray, spread: float) -> Scores:
        raise NotImplementedError

    def deviate(self, excess: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """For a sum of scores, the normal deviate that is as rare: the signed root of Chernoff's exponent, doubled."""
        x = abs(excess) / variance
        return np.sign(excess) * np.sqrt(2 * variance * self._exponent(x, excess > 0).clip(0))

    def _exponent(self, x: np.ndarray, is_above: np.ndarray) -> np.ndarray:
        """Over the variance, at an excess of x variances. Bennett's (1962) holds on both sides for presences."""
        return (1 + x) * np.log1p(x) - x

    def mean(self, values: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Of each group, such that those of observations and of predictions agree."""
        return np.bincount(group, values) / np.bincount(group)

    def expected(self, mu: np.ndarray) -> np.ndarray:
        """What is drawn beside the observations."""
        return mu


class Gaussian(Noise):
    spread_name, positive = "sigma", False
    step = 0.0

    def spread(self, y: np.ndarray, mu: np.ndarray) -> float:
        return max(math.sqrt(np.mean(self.residuals(y, mu, 1.0)[0] ** 2)), 1e-12 * abs(y).max(), 1e-150)

    def residuals(self, y: np.ndarray, mu: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
        return (y - mu) / spread, np.full(len(y), -1 / spread)

    def saturated(self, y: np.ndarray, spread: float) -> np.ndarray:
        return np.full(len(y), -math.log(math.sqrt(2 * math.pi) * spread))

    def scores(self, y: np.ndarray, mu: np.ndarray, spread: float) -> Scores:
        residuals, slope = self.residuals(y, mu, spread)
        return Scores(residuals, np.ones(len(y)), -slope)

    def _exponent(self, x: np.ndarray, is_above: np.ndarray) -> np.ndarray:
        return x**2 / 2


class Lognormal(Gaussian):
    """mu is the median."""

    wants, positive = "above zero", True

    def allows(self, value: float) -> bool:
        return value > 0

    def spread(self, y: np.ndarray, mu: np.ndarray) -> float:
        return max(math.sqrt(np.mean(np.log(y / mu) ** 2)), 1e-12)

    def residuals(self, y: np.ndarray, mu: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
        return np.log(y / mu) / spread, -1 / (spread * mu)

    def saturated(self, y: np.ndarray, spread: float) -> np.ndarray:
        return super().saturated(y, spread) - np.log(y)

    def mean(self, values: np.ndarray, group: np.ndarray) -> np.ndarray:
        return np.exp(super().mean(np.log(values), group))


class Poisson(Noise):
    wants = "a whole number, zero or more"

    def allows(self, value: float) -> bool:
        return value >= 0 and value == round(value)

    def residuals(self, y: np.ndarray, mu: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
        return _signed_root(_divergence(y, mu), y - mu, mu)

    def saturated(self, y: np.ndarray, spread: float) -> np.ndarray:
        return y * np.log(y.clip(1)) - y - _log_gamma(y + 1)

    def scores(self, y: np.ndarray, mu: np.ndarray, spread: float) -> Scores:
        return Scores(y - mu, mu, np.ones(len(y)))

    def _exponent(self, x: np.ndarray, is_above: np.ndarray) -> np.ndarray:
        return np.where(is_above, super()._exponent(x, is_above), x**2 / 2)


class NegativeBinomial(Poisson):
    """The variance is mu + mu² / dispersion."""

    spread_name = "dispersion"

    def spread(self, y: np.ndarray, mu: np.ndarray) -> float:
        from scipy.optimize import brentq
        from scipy.special import digamma

        def score(logarithm: float) -> float:
            k = math.exp(logarithm)
            return float((digamma(y + k) - digamma(k) - np.log1p(mu / k) + (mu - y) / (mu + k)).sum())

        # Past this the score is lost in rounding, and the extra variance is a ten-thousandth.
        low, high = math.log(_SIZES[0]), math.log(min(1e4 * max(y.max(), 1), _SIZES[1]))
        return math.exp(high if score(high) >= 0 else low if score(low) <= 0 else brentq(score, low, high, xtol=1e-10))

    def residuals(self, y: np.ndarray, mu: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
        return _signed_root(_divergence(y, mu) - _divergence(y + spread, mu + spread), y - mu, mu + mu**2 / spread)

    def saturated(self, y: np.ndarray, spread: float) -> np.ndarray:
        ways = _log_gamma(y + spread) - math.lgamma(spread) - _log_gamma(y + 1)
        return ways - spread * np.log1p(y / spread) + y * np.log(y.clip(1) / (y + spread))

    def scores(self, y: np.ndarray, mu: np.ndarray, spread: float) -> Scores:
        weight = 1 / (1 + mu / spread)
        return Scores(weight * (y - mu), weight * mu, weight)

    def _exponent(self, x: np.ndarray, is_above: np.ndarray) -> np.ndarray:
        """The upper tail is at most that of a gamma law."""
        return np.where(is_above, x - np.log1p(x), x**2 / 2)


class Presence(Noise):
    """1 with the probability 1 - exp(-mu)."""

    wants = "0 or 1"

    def allows(self, value: float) -> bool:
        return value in (0, 1)

    def residuals(self, y: np.ndarray, mu: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
        odds = np.expm1(mu.clip(max=300))
        size = np.sqrt(2 * np.where(y > 0, np.log1p(1 / odds), mu))
        return np.where(y > 0, size, -size), -np.where(y > 0, 1 / odds, 1.0) / size

    def expected(self, mu: np.ndarray) -> np.ndarray:
        return -np.expm1(-mu)

    def scores(self, y: np.ndarray, mu: np.ndarray, spread: float) -> Scores:
        seen, unseen = self.expected(mu), np.exp(-mu.clip(max=300))
        return Scores(y - seen, seen * unseen, unseen)


NOISES: dict[str, Noise] = {
    "gaussian": Gaussian(),
    "lognormal": Lognormal(),
    "poisson": Poisson(),
    "negative-binomial": NegativeBinomial(),
    "presence": Presence(),
}


def _divergence(y: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """y log(y / mu) - y + mu."""
    return y * np.log1p(np.where(y > 0, (y - mu) / mu, 0.0).clip(1e-16 - 1)) - (y - mu)


def _signed_root(half: np.ndarray, excess: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From half the deviance, whose slope in mu is -excess / variance. Near zero, Pearson's residual is the limit."""
    pearson = excess / np.sqrt(variance)
    near = abs(excess) < 1e-6 * variance
    root = np.where(near, pearson, np.sign(excess) * np.sqrt(2 * half.clip(1e-300)))
    return root, -np.divide(pearson, root, out=np.ones(len(root)), where=~near) / np.sqrt(variance)


def _log_gamma(values: np.ndarray) -> np.ndarray:
    return np.fromiter(map(math.lgamma, values.tolist()), float, len(values))
