import numpy as np
import pytest

from ecotone.solvers.nonlinear.newton import steady_state
from ecotone.solvers.settings import Settings
from small_systems import SmallSystem, brusselator, chain, uneven


def test_an_unstable_root_is_reached_in_the_few_steps_of_quadratic_convergence():
    root = steady_state(brusselator(1.3, 4.2), np.array([1.5, 2.9]), np.zeros(2), Settings(), most=5)
    assert root == pytest.approx([1.3, 4.2 / 1.3], rel=1e-12)


@pytest.mark.parametrize("unit", [1e-14, 1.0, 1e14])
def test_a_manufactured_root_is_found_in_any_units(unit):
    stiffness, mass, exact = -chain(9)[0], uneven(9), unit * (1.4 + np.sin(np.arange(9)))
    supply = stiffness @ exact / mass + 0.6 * exact**2 / unit
    system = SmallSystem(lambda u, t: supply - 0.6 * u * u / unit, mass=mass, conductance=0.7)
    assert steady_state(system, np.full(9, 3 * unit), np.zeros(1), Settings()) == pytest.approx(exact, rel=1e-11, abs=0)


@pytest.mark.parametrize("guess", [0.9, 0.0], ids=["wandering", "singular"])
def test_no_root_gives_none(guess):
    assert steady_state(SmallSystem(lambda u, t: 0.3 + u * u), np.array([guess]), np.ones(1), Settings()) is None
