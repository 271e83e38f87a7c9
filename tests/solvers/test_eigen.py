"""Each matrix is M times one with a known spectrum. The small go to LAPACK, and the large to SLEPc."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from ecotone.solvers.eigen.perron import noda
from ecotone.solvers.eigen.spectrum import nearest, rightmost
from ecotone.solvers.settings import Settings
from small_systems import chain, operator, uneven

SIZES = pytest.mark.parametrize("size", [20, 130])


def drifting(size, forward, backward):
    """The operator, its principal eigenvalue, and its right and left eigenvectors."""
    (matrix, values), mass, places = chain(size, forward, backward), uneven(size), np.arange(1, size + 1)
    arch, tilt = np.sin(np.pi * places / (size + 1)), (forward / backward) ** (places / 2)
    right, left = arch * tilt, arch / tilt / mass
    return operator(mass[:, None] * matrix, mass), values[0], right / right.max(), left / left.max()


@SIZES
def test_the_principal_eigenvalue_with_both_vectors(size):
    matrix, value, right, left = drifting(size, 0.7, 0.66)
    found = matrix.principal(0.01, Settings(), scale=0.01, left=True)
    assert found.value == pytest.approx(value, rel=1e-8)
    assert found.right == pytest.approx(right, abs=1e-8) and found.left == pytest.approx(left, abs=1e-8)
    assert found.undershoot == 0


def test_nodas_iteration_is_accurate_in_entries_that_span_sixty_decades():
    matrix, value, right, _ = drifting(130, 2.7, 0.3)
    found = noda(matrix, 0.5, 1.0, np.ones(130), Settings())
    assert right.min() < 1e-60
    assert found.value == pytest.approx(value, rel=1e-10)
    assert found.right == pytest.approx(right, rel=1e-6, abs=0)


def test_nodas_iteration_gives_up_below_the_eigenvalue():
    matrix, value, *_ = drifting(20, 0.7, 0.66)
    assert noda(matrix, value - 0.01, 1.0, np.ones(20), Settings()) is None


@SIZES
def test_repeated_eigenvalues_are_listed_as_often_as_they_occur(size):
    ring = 0.7 * (np.roll(np.eye(size), 1, axis=0) + np.roll(np.eye(size), -1, axis=0) - 2 * np.eye(size))
    values, vectors = nearest(operator(ring, np.full(size, 1.9), symmetric=True), 1e-3, 5, Settings(), repeated=True)
    exact = -4 * 0.7 / 1.9 * np.sin(np.pi * np.array([0, 1, 1, 2, 2]) / size) ** 2
    assert values == pytest.approx(exact, abs=1e-11)
    assert np.linalg.matrix_rank(np.array(vectors), tol=1e-6) == 5


@SIZES
def test_a_growing_oscillation_is_found_behind_slow_real_modes(size):
    slow = np.diag(-0.01 * np.arange(1, size - 1))
    matrix, mass = block_diag(slow, [[0.2, -3.1], [3.1, 0.2]]), uneven(size)
    blocks = (slice(0, size // 2), slice(size // 2, size))
    values, _ = rightmost(operator(mass[:, None] * matrix, mass, blocks=blocks), (3.3, 0.2), 2, Settings())
    assert sorted(values[:2], key=np.imag) == pytest.approx([0.2 - 3.1j, 0.2 + 3.1j], abs=1e-7)
