import numpy as np
import pytest

from ecotone.errors import InputError
from ecotone.solvers.linear.solver import Diverged
from ecotone.solvers.settings import Settings
from small_systems import chain, operator, uneven

CASES = {
    "dense": (12, Settings()),
    "sparse": (150, Settings()),
    "multigrid": (150, Settings(method="iterative")),
    "the user's options": (150, Settings(petsc={"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-3})),
    "the user's smoother": (150, Settings(petsc={"pc_type": "sor"})),
}


@pytest.mark.parametrize("backward", [0.7, 0.3], ids=["symmetric", "drifting"])
@pytest.mark.parametrize("case", CASES)
def test_a_known_solution_is_found_at_each_shift_and_transposed(case, backward):
    size, settings = CASES[case]
    matrix, mass, exact = chain(size, 0.7, backward)[0], uneven(size), np.cos(np.arange(size))
    solver = operator(matrix, mass, symmetric=backward == 0.7).solver(settings)
    for shift in (0.3, 4.1):
        solver.prepare(shift)
        shifted = shift * np.diag(mass) - matrix
        assert solver.solve(shifted @ exact) == pytest.approx(exact, abs=1e-7)
        assert solver.solve(shifted.T @ exact, transposed=True) == pytest.approx(exact, abs=1e-7)
    assert solver.solve(shifted @ exact) == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize("size", [12, 150])
def test_new_values_replace_the_old(size):
    mass, exact, new = uneven(size), np.cos(np.arange(size)), chain(size, 1.9, 0.2)[0]
    solver = operator(chain(size)[0], mass).solver(Settings())
    solver.prepare(0.3)
    solver.solve(exact)
    solver.update(operator(new, mass))
    solver.prepare(0.3)
    assert solver.solve(0.3 * mass * exact - new @ exact) == pytest.approx(exact, abs=1e-12)


def test_an_unfinished_iteration_still_conserves_mass():
    matrix, mass = chain(150)[0], uneven(150)
    matrix -= np.diag(matrix.sum(axis=0))
    solver = operator(matrix, mass, dimension=2, symmetric=True).solver(Settings(), "time step")
    solver.prepare_step(5.3, briefly=True)
    before = 1.1 + np.cos(np.arange(150))
    solver.improve(5.3 * mass * before, before, after := np.empty(150))
    assert 1e-10 < abs(after - np.linalg.solve(5.3 * np.diag(mass) - matrix, 5.3 * mass * before)).max() < 1e-3
    assert mass @ after == pytest.approx(mass @ before, rel=1e-13)


def test_a_singular_matrix_is_an_error():
    solver = operator(np.array([[-2.0, 2.0], [2.0, -2.0]]), uneven(2)).solver(Settings())
    solver.prepare(0.0)
    with pytest.raises(Diverged):
        solver.solve(np.array([1.0, 0.3]))


def test_an_unknown_method_is_the_users_mistake():
    solver = operator(chain(12)[0], uneven(12)).solver(Settings(petsc={"ksp_type": "guess"}))
    with pytest.raises(InputError, match="PETSc refused"):
        solver.prepare(0.3)
