import numpy as np
import pytest
from scipy.optimize import brentq

from ecotone.dynamics.attractors.settling import attracts, settle
from ecotone.errors import ComputationError
from ecotone.solvers.settings import Settings
from small_systems import SmallSystem, brusselator

ALLEE = SmallSystem(lambda u, t: 0.8 * u * (u - 0.6) * (2.3 - u))


@pytest.mark.parametrize(("start", "state", "rate"), [(0.59, 0.0, -0.8 * 0.6 * 2.3), (0.61, 2.3, -0.8 * 2.3 * 1.7)])
def test_the_basin_decides_and_not_the_nearest_root(start, state, rate):
    found = settle(ALLEE, np.array([start]), 1.3, Settings())
    assert found.stable and not found.cycles
    assert found.state[0] == pytest.approx(state, rel=1e-10, abs=0) and found.eigenvalue == pytest.approx(rate)


def test_one_solve_tells_a_stable_state_from_an_unstable_one():
    assert [attracts(ALLEE, np.array([root]), 1.3, Settings()) for root in (0.0, 0.6, 2.3)] == [True, False, True]


def test_a_state_that_symmetry_holds_at_a_saddle_is_pushed_off():
    rivals = SmallSystem(lambda u, v, t: (u * (1.4 - 0.5 * u - 1.2 * v), v * (1.4 - 0.5 * v - 1.2 * u)), species=2)
    found = settle(rivals, np.array([0.3, 0.3]), 1.4, Settings())
    assert found.stable and sorted(found.state) == pytest.approx([0, 1.4 / 0.5])


@pytest.mark.parametrize(("b", "cycles"), [(2.4, False), (3.1, True)])
def test_a_cycle_is_told_from_a_damped_oscillation(b, cycles):
    found = settle(brusselator(1.3, b), np.array([0.9, 1.1]), 1.3, Settings())
    growth = (b - 1 - 1.3**2) / 2
    assert (found.cycles, found.stable) == (cycles, not cycles)
    assert found.state == pytest.approx([1.3, b / 1.3])
    assert (found.eigenvalue.real, abs(found.eigenvalue)) == pytest.approx((growth, 1.3))


def test_an_epidemic_ends_at_its_final_size():
    epidemic = SmallSystem(lambda s, i, t: (-0.9 * s * i, 0.9 * s * i - 0.7 * i), species=2)
    found = settle(epidemic, np.array([1.8, 0.05]), 0.7, Settings(tolerance=1e-5))
    spared = brentq(lambda s: 1.85 - s + 0.7 / 0.9 * np.log(s / 1.8), 1e-3, 0.7 / 0.9)
    assert found.neutral and found.state == pytest.approx([spared, 0], rel=1e-5)


def test_unlimited_growth_is_no_steady_state():
    with pytest.raises(ComputationError):
        settle(SmallSystem(lambda u, t: 0.4 + 0 * u), np.array([0.3]), 0.4, Settings())
