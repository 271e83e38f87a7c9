"""Dispersal kernels, as they are written and as functions of the distance."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import sympy

from ecotone.errors import InputError, Mistake
from ecotone.model.expressions.algebra import compiled, symbols_in
from ecotone.model.expressions.parsing import parse, symbol
from ecotone.model.expressions.scope import Scope
from ecotone.model.records import Positive, Record

DISTANCE = symbol("distance")
_SHAPES = {
    "gaussian": "exp(-distance^2 / 2)",
    "laplace": "exp(-distance)",
    "tophat": "distance < 1",
    "student": "exp(-(degrees + dimension) / 2 * log(1 + distance^2 / degrees))",
}
_DECADES, _PER_DECADE = 12, 800  # on either side of 1, of the distances at which a kernel is tabulated
_UNCOUNTED = 1e-4  # of the integral, in the first or the last of those decades: more, and it may have no end
_FALLING = 0.9  # a tail's rate of decay that falls by more than this, as the distance doubles, is falling to zero
_VERY_FAR = np.array([1e50, 1e100])


@dataclass(frozen=True, kw_only=True)
class Kernel(Record):
    """A `shape` with its `scale`, and for "student" its `degrees`; or a `density`, an expression in `distance`.

    It is scaled to integrate to 1 over the whole line or plane.
    """

    shape: Literal["gaussian", "laplace", "tophat", "student"] | None = None
    scale: Positive | None = None
    degrees: Positive | None = None
    density: str | None = None

    def mistakes(self) -> Iterator[Mistake]:
        if (self.shape is None) == (self.density is None):
            yield Mistake((), "needs exactly one of `shape` and `density`.")
        elif self.shape is None and (self.scale is not None or self.degrees is not None):
            yield Mistake(("density",), "is the whole kernel, so write any scale into it, and remove the other keys.")
        elif self.shape is not None and self.scale is None:
            yield Mistake(("scale",), "is missing; give a length.")
        elif self.shape is not None and (self.degrees is None) == (self.shape == "student"):
            yield Mistake(("degrees",), 'is needed for the shape "student", and for no other.')

    @property
    def expressions(self) -> list[str]:
        """The texts that stand for its numbers."""
        if self.density is None:
            return [each for each in (self.scale, self.degrees) if isinstance(each, str)]
        return [each.name for each in symbols_in(parse(self.density)) - {DISTANCE}]

    def profile(self, scope: Scope, dimension: int) -> "Profile":
        """Raises InputError, with a place within the kernel."""

        def number(text: str) -> float:
            if (value := scope.number(text)).imag:
                raise InputError("takes no complex step.")
            return value.real

        numbers = self.evaluated(number)
        if self.density is None:
            given = {"degrees": numbers.degrees or 1.0, "dimension": dimension}
            formula = parse(_SHAPES[str(self.shape)]).xreplace({symbol(n): sympy.Float(v) for n, v in given.items()})
            unit = _profile(formula, dimension, self.shape == "student")
            return unit.stretched(float(numbers.scale or 1.0))
        try:
            values = {symbol(name): sympy.Float(number(name)) for name in self.expressions}
            return _profile(parse(self.density).xreplace(values), dimension, False)
        except InputError as error:
            raise InputError(error.located(("density",))) from None


@dataclass(frozen=True)
class Profile:
    """k(d) = formula(d / scale) / (integral scale^dimension)."""

    formula: sympy.Expr
    dimension: int
    integral: float
    unit_limit: float
    scale: float = 1.0

    def stretched(self, scale: float) -> "Profile":
        return Profile(self.formula, self.dimension, self.integral, self.unit_limit, scale)

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        return _values(self.formula, distance / self.scale) / (self.integral * self.scale**self.dimension)

    @property
    def decay_limit(self) -> float:
        """The s up to which exp(s d) k(d) has an integral. It is 0 for a fat tail."""
        return self.unit_limit / self.scale

    @property
    def has_steps(self) -> bool:
        return any(not isinstance(each, sympy.exp | sympy.log) for each in self.formula.atoms(sympy.Function))

    @property
    def is_singular(self) -> bool:
        """Whether it rises without bound towards the distance 0."""
        nearest, near = self(self.length * np.array([1e-10, 1e-5]))
        return bool(nearest > 1.5 * near)

    @property
    def length(self) -> float:
        """The distance within which half of the jumps end."""
        return float(self.reach(0.5))

    def beyond(self, distance: np.ndarray) -> np.ndarray:
        """The share of the jumps that go further."""
        return np.interp(distance / self.scale, *_table(self.formula, self.dimension))

    def reach(self, share: np.ndarray | float) -> np.ndarray:
        """The distance that this share of the jumps goes beyond."""
        distances, beyond = _table(self.formula, self.dimension)
        end = np.count_nonzero(beyond) + 1
        return self.scale * np.interp(-np.asarray(share), -beyond[:end], distances[:end])

    def tilted_reach(self, decay: float, share: float) -> float:
        """The same, when a jump of the length d counts exp(decay d) times."""
        distances, beyond = _table(self.formula, self.dimension)
        with np.errstate(divide="ignore"):
            counted = np.flatnonzero(np.log(beyond) + decay * self.scale * distances > np.log(share))
        return float(self.scale * distances[min(counted[-1] + 2, len(distances) - 1)])


def _values(formula: sympy.Expr, distance: np.ndarray) -> np.ndarray:
    symbols, function = compiled((formula,))
    with np.errstate(all="ignore"):
        return np.broadcast_to(function(*[distance] * len(symbols))[0], distance.shape)


def _rings(formula: sympy.Expr, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances that rise by a constant factor, and the formula's integral between each and the next."""
    ends = np.logspace(-_DECADES, _DECADES, 2 * _DECADES * _PER_DECADE + 1)
    middles = np.sqrt(ends[:-1] * ends[1:])
    values = _values(formula, middles)
    # Far out, a formula may be infinity over infinity where it has long been nothing.
    values = np.where(np.isnan(values) & (np.cumsum(values == 0) > 0) & (middles > 1), 0.0, values)
    return ends, values * middles**dimension * (2 * np.pi ** (dimension - 1)) * np.log(10) / _PER_DECADE


@functools.lru_cache(maxsize=32)
def _table(formula: sympy.Expr, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    ends, rings = _rings(formula, dimension)
    beyond = np.append(np.cumsum(rings[::-1])[::-1], 0.0)
    return ends, beyond / beyond[0]


@functools.lru_cache(maxsize=64)
def _profile(formula: sympy.Expr, dimension: int, is_fat: bool) -> Profile:
    ends, rings = _rings(formula, dimension)
    for ring in np.flatnonzero(~(rings >= 0))[:1]:
        raise InputError(f"is negative or no number at the distance {ends[ring]:.3g}. Keep it at 0 or more, as by max.")
    where = "line" if dimension == 1 else "plane"
    if not (integral := float(rings.sum())):
        raise InputError("is zero at every distance. Give it a positive value somewhere.")
    if not rings[-_PER_DECADE:].sum() < _UNCOUNTED * integral:
        raise InputError(
            f"has no finite integral over the {where}. Let it fall faster than distance^-{dimension + 0.4}."
        )
    if not rings[:_PER_DECADE].sum() < _UNCOUNTED * integral:
        raise InputError(f"has no finite integral over the {where}, as it rises too fast towards the distance 0.")
    return Profile(formula, dimension, integral, 0.0 if is_fat or _flattens(formula) else _decay_limit(formula, ends))


def _flattens(formula: sympy.Expr) -> bool:
    """Whether its rate of decay falls to zero, however far beyond where the kernel is too small for a float."""
    with np.errstate(all="ignore"):
        nearer, further = -_logarithm(formula, _VERY_FAR) / _VERY_FAR
    return bool(np.isfinite(nearer) and further < _FALLING * nearer)


def _logarithm(formula: sympy.Expr, distance: np.ndarray) -> np.ndarray:
    if isinstance(formula, sympy.exp):
        return _values(formula.args[0], distance)
    if formula.is_Pow:
        return _values(formula.exp, distance) * _logarithm(formula.base, distance)
    if formula.is_Mul or formula.is_Add or type(formula).__name__ == "maximum":
        parts = [_logarithm(each, distance) for each in formula.args]
        return np.asarray((np.add if formula.is_Mul else np.logaddexp).reduce(parts))
    return np.log(abs(_values(formula, distance)))


def _decay_limit(formula: sympy.Expr, distances: np.ndarray) -> float:
    """From the rates at which it falls, just before it is too small for a float."""
    values = _values(formula, distances)
    last = np.flatnonzero(values > 1e-250 * np.nanmax(values))[-1]
    if last + 1 < len(values) and not values[last + 1] > 0 and values[last] > 1e-200 * np.nanmax(values):
        return np.inf  # it ends there
    far = distances[last] * np.array([0.25, 0.5, 1.0])
    with np.errstate(all="ignore"):
        nearer, further = -np.diff(np.log(_values(formula, far))) / np.diff(far)
    if not np.isfinite(further) or _FALLING * further > nearer:
        return np.inf
    return float(further) if further > _FALLING * nearer else 0.0
