"""Parameters that are drawn anew from time to time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ecotone.errors import Mistake
from ecotone.model.records import NonNegative, Number, Pair, Positive, Record, numeric

_LAWS = ("values", "normal", "lognormal", "uniform")
_ADDS_UP = 1e-6
_MOST_TRIED = 8  # of a list of values
_normal_quantile = np.vectorize(NormalDist().inv_cdf, otypes=[float])


@dataclass(frozen=True, kw_only=True)
class Random(Record):
    """A parameter that is drawn at time 0, and again after `every` so long: by default the seasons' year, or 1.

    It has one of `values`, with their `chances`, which are equal by default; or it is `normal` = [mean, sd],
    `lognormal` = [median, sd of the logarithm] or `uniform` = [low, high].
    """

    values: Sequence[Number] = ()
    chances: Sequence[NonNegative] = ()
    normal: tuple[Number, NonNegative] | None = None
    lognormal: tuple[Positive, NonNegative] | None = None
    uniform: Pair[Number] | None = None
    every: Positive | None = None

    def mistakes(self) -> Iterator[Mistake]:
        if sum(bool(getattr(self, key)) for key in _LAWS) != 1:
            yield Mistake((), "needs exactly one of values, normal, lognormal and uniform.")
        elif self.chances and len(self.chances) != len(self.values):
            yield Mistake(("chances",), f"has {len(self.chances)} entries, and needs one for each of the `values`.")
        elif self.chances and numeric(*self.chances) and abs((whole := sum(map(float, self.chances))) - 1) > _ADDS_UP:
            yield Mistake(("chances",), f'add up to {whole:.7g}, and must add up to 1. A third is written "1/3".')
        elif self.uniform and numeric(*self.uniform) and float(self.uniform[0]) > float(self.uniform[1]):
            yield Mistake(("uniform",), f"is {list(self.uniform)}; write it as [low, high].")

    # The rest needs numbers in place of its expressions.

    @property
    def shares(self) -> np.ndarray:
        """The chance of each of the values."""
        weights = np.array(self.chances or [1.0] * len(self.values), float)
        return weights / weights.sum()

    def choice(self, uniform: np.ndarray) -> np.ndarray:
        """The number of the value that is drawn, given numbers between 0 and 1."""
        return np.searchsorted(np.cumsum(self.shares)[:-1], uniform, side="right")

    def drawn(self, uniform: np.ndarray) -> np.ndarray:
        if self.values:
            return np.array(self.values, float)[self.choice(uniform)]
        first, second = map(float, self.normal or self.lognormal or self.uniform or ())
        if self.uniform:
            return first + (second - first) * uniform
        return first + second * scores(uniform) if self.normal else first * np.exp(second * scores(uniform))

    @property
    def mean(self) -> float:
        if self.values:
            return float(self.shares @ np.array(self.values, float))
        first, second = map(float, self.normal or self.lognormal or self.uniform or ())
        return first if self.normal else first * math.exp(second**2 / 2) if self.lognormal else (first + second) / 2

    def extremes(self, tail: float) -> list[float]:
        """Values that stand for all but this share at either end, from the lowest to the highest."""
        if not self.values:
            return self.drawn(np.array([tail, 1 - tail])).tolist()
        values = sorted(set(map(float, self.values)))
        return values if len(values) <= _MOST_TRIED else [values[0], values[-1]]


def scores(uniform: np.ndarray) -> np.ndarray:
    """The standard normal numbers with these quantiles."""
    return np.asarray(_normal_quantile(uniform.clip(1e-16, 1 - 1e-16)))


def extreme_draws(laws: Mapping[str, Random], tail: float) -> list[dict[str, float]]:
    """Each parameter at its extremes, with the others all at their lowest and all at their highest."""
    extremes = {name: law.extremes(tail) for name, law in laws.items()}
    corners = [{name: values[end] for name, values in extremes.items()} for end in (0, -1)]
    found = ({**corner, name: value} for corner in corners for name, values in extremes.items() for value in values)
    return list({tuple(each.values()): each for each in found}.values())
