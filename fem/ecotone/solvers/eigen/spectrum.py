"""The rightmost eigenvalues of A x = lambda M x. All is collective."""

import math

import numpy as np

from ecotone.parallel import largest, summed
from ecotone.solvers.eigen.krylov import Eigenpairs, ShiftInvert
from ecotone.solvers.operators.operator import Operator
from ecotone.solvers.settings import Settings

# Both far below any error of the mesh. Stability asks mainly for a sign, and its iterations cost two solves each.
_TOLERANCE, _STABILITY_TOLERANCE = 1e-11, 1e-9
_FEW_RESTARTS = 8  # where eigenvalues are likely to pile up; under drift a loose residual leaves a far larger error
_GAMMA = 1 - math.sqrt(0.5)  # makes the two-stage SDIRK method L-stable and of second order
_LEAST_LEADING, _LEAST_FACTOR = 0.3, 0.25  # R dips to -0.21 for fast decay, so smaller factors rank nothing
_MARGIN = 0.05  # of the rate: a shift clear of the bound on the eigenvalues, but near enough to separate them
_LEAST_SHARE = 1e-12  # of the mesh's fastest rate: a smaller shift, as at a bifurcation, is lost in rounding
_SLOW_SHARE = 1e-3  # with no reactions, a rate well below the mesh's fastest stands in for theirs


def nearest(operator: Operator, shift: float, count: int, settings: Settings, repeated: bool = False) -> Eigenpairs:
    """The eigenvalues nearest to a shift that lies right of them all, rightmost first, with their eigenvectors.

    With `repeated`, an eigenvalue of a symmetric operator is sure to be listed as often as it occurs.
    """
    inverse = ShiftInvert(operator, shift, settings, _TOLERANCE, repeated)
    values, vectors = inverse.dominant(count)
    if not inverse.is_dense and inverse.solver.accuracy and operator.symmetric:
        # Rayleigh quotients square the error of inexact solves, which would hide an eigenvalue of zero.
        forms = np.array([[x @ (operator.mass * x), x @ inverse.solver.times(x)] for x in vectors])
        values = np.divide(*summed(operator.comm, forms).T)
    return _rightmost_first(shift - 1 / values, vectors)


def rightmost(
    operator: Operator, rates: tuple[float, float], count: int, settings: Settings, start: np.ndarray | None = None
) -> Eigenpairs:
    """The eigenvalues with the largest real parts, given bounds on the magnitude and the growth of the local part.

    Where each costs much, and the first is a Perron root below zero, only that is given.
    start: the first eigenvector of an operator that is nearly the same.
    """
    comm, (size, growth) = operator.comm, rates
    if len(parts := operator.diagonal_parts()) > 1:
        return _rightmost_by_parts(operator, parts, rates, count, settings)
    fastest = largest(comm, operator.magnitude) / largest(comm, operator.mass)
    size = max(size, _LEAST_SHARE * fastest) if size else _SLOW_SHARE * fastest or 1.0
    shift, is_lone = max(growth, 0) + _MARGIN * size, len(operator.blocks) == 1
    keeps_positive = is_lone and not any(each.harms for each in operator.remote)
    needs_only_perron = keeps_positive and count == 1 and not operator.suits_arnoldi
    if cooperative := operator.as_cooperative() or (needs_only_perron and (operator, np.ones(1))):
        positive, gauge = cooperative
        start = None if start is None else abs(start.real / gauge)
        mode = positive.principal(shift, settings, scale=2 * _MARGIN * size, start=start)
        if count == 1 or mode.value < 0:
            return np.array([complex(mode.value)]), [mode.right * gauge]
    if is_lone:
        return nearest(operator, shift, count, settings)
    return _rightmost_by_exponential(operator, size, count, settings)


def _rightmost_by_exponential(operator: Operator, rate: float, count: int, settings: Settings) -> Eigenpairs:
    """Shift-and-invert alone would miss an oscillating mode behind slow real ones.

    Arnoldi therefore works on an L-stable approximation to exp(A / rate), whose largest eigenvalues are the rightmost
    of A. It is the stability function of Alexander's SDIRK method, R(z) = (1 + (1 - 2 gamma) z) / (1 - gamma z)^2,
    which takes two solves with one matrix. Rayleigh quotients of the inverse then give the eigenvalues themselves.
    """
    shift = rate / _GAMMA
    inverse = ShiftInvert(operator, shift, settings, _STABILITY_TOLERANCE)
    if inverse.is_dense:
        values, vectors = _rightmost_first(*inverse.spectrum())
        return values[:count], vectors[:count]

    def step(vector: np.ndarray) -> np.ndarray:
        once = shift * inverse(vector)
        return ((1 - _GAMMA) * shift * inverse(once) - (1 - 2 * _GAMMA) * once) / _GAMMA

    def quotient(vector: np.ndarray) -> complex:
        image = inverse(vector.real) + (1j * inverse(vector.imag) if np.iscomplexobj(vector) else 0)
        product, squared = np.vdot(vector, image), np.vdot(vector, vector).real
        real, imaginary, norm = summed(operator.comm, np.array([product.real, product.imag, squared]))
        return complex(real, imaginary) / norm

    if operator.nonnormal:
        inverse.restarts = _FEW_RESTARTS
    factors, vectors = inverse.arnoldi(step, count, None, hermitian=False)
    if abs(factors[0]) < _LEAST_LEADING:
        # Everything decays faster than the approximation can rank.
        return nearest(operator, shift, count, settings)
    vectors = [vector for factor, vector in zip(factors, vectors, strict=True) if abs(factor) >= _LEAST_FACTOR]
    return _rightmost_first(shift - 1 / np.array(list(map(quotient, vectors))), vectors)


def _rightmost_by_parts(
    whole: Operator, parts: list[tuple[list[int], Operator]], rates: tuple[float, float], count: int, settings: Settings
) -> Eigenpairs:
    """The eigenvalues of a block triangular matrix, as when a species has died out, are those of its diagonal blocks.

    A lone block gives only its first. A vector is zero outside its group: it lacks the response of the other groups,
    but a push along it still excites its mode.
    """
    values, vectors = [], []
    for group, operator in parts:
        found = rightmost(operator, rates, count if len(group) > 1 else 1, settings)
        for value, part in zip(*found, strict=True):
            vector = np.zeros(len(whole.mass), part.dtype)
            vector[np.r_[*(whole.blocks[index] for index in group)]] = part
            values.append(value)
            vectors.append(vector)
    return _rightmost_first(np.array(values), vectors)


def _rightmost_first(values: np.ndarray, vectors: list[np.ndarray]) -> Eigenpairs:
    order = np.argsort(-values.real, kind="stable")
    return values[order].astype(complex), [vectors[index] for index in order]
