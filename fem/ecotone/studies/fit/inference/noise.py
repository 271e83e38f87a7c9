"""How observations y scatter round predictions mu.

Each law is written as residuals r with sum(r²) / 2 = -log L + a term free of mu (deviance residuals; McCullagh and
Nelder 1989), so that one least-squares solver maximises any of the likelihoods.
"""

import math
from typing import ClassVar

import numpy as np

_SIZES = (1e-3, 1e8)  # of a negative binomial; at the largest it is Poisson's law


class Noise:
    """spread_name: that of the law's own unknown, if it has one. positive: whether it needs predictions above zero."""

    wants: ClassVar[str] = "a number"
    spread_name: ClassVar[str | None] = None
    positive: ClassVar[bool] = True

    def allows(self, value: float) -> bool:
        return True

    def spread(self, y: np.ndarray, mu: np.ndarray) -> float:
        """The likeliest value of its own unknown."""
        return 1.0

    def residuals(self, y: np.ndarray, mu: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
        """r and dr/dmu."""
        raise NotImplementedError

    def saturated(self, y: np.ndarray, spread: float) -> float:
        """log L where every residual is zero."""
        return 0.0

    def expected(self, mu: np.ndarray) -> np.ndarray:
        """What is drawn beside the observations."""
        return mu


class Gaussian(Noise):
    spread_name, positive = "sigma", False

    def spread(self, y: np.ndarray, mu: np.ndarray) -> float:
        return max(math.sqrt(np.mean(self.residuals(y, mu, 1.0)[0] ** 2)), 1e-12 * abs(y).max(), 1e-150)

    def residuals(self, y: np.ndarray, mu: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
        return (y - mu) / spread, np.full(len(y), -1 / spread)

    def saturated(self, y: np.ndarray, spread: float) -> float:
        return -len(y) * math.log(math.sqrt(2 * math.pi) * spread)


class Lognormal(Gaussian):
    """mu is the median."""

    wants, positive = "above zero", True

    def allows(self, value: float) -> bool:
        return value > 0

    def spread(self, y: np.ndarray, mu: np.ndarray) -> float:
        return max(math.sqrt(np.mean(np.log(y / mu) ** 2)), 1e-12)

    def residuals(self, y: np.ndarray, mu: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
        return np.log(y / mu) / spread, -1 / (spread * mu)

    def saturated(self, y: np.ndarray, spread: float) -> float:
        return super().saturated(y, spread) - np.log(y).sum()


class Poisson(Noise):
    wants = "a whole number, zero or more"

    def allows(self, value: float) -> bool:
        return value >= 0 and value == round(value)

    def residuals(self, y: np.ndarray, mu: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
        return _signed_root(_divergence(y, mu), y - mu, mu)

    def saturated(self, y: np.ndarray, spread: float) -> float:
        return float((y * np.log(y.clip(1)) - y - _log_gamma(y + 1)).sum())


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

    def saturated(self, y: np.ndarray, spread: float) -> float:
        ways = _log_gamma(y + spread) - math.lgamma(spread) - _log_gamma(y + 1)
        return float((ways - spread * np.log1p(y / spread) + y * np.log(y.clip(1) / (y + spread))).sum())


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
