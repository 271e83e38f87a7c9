"""The normal forms, moved to positive states. The parameter runs from 0 to 1."""

import numpy as np
import pytest

from ecotone.dynamics.bifurcations.branch import Branch
from ecotone.dynamics.bifurcations.steady_states import SteadyStates
from ecotone.solvers.settings import Settings
from small_systems import SmallSystem


def followed(kinetics, *start):
    """The branch, its points, and the bifurcations among them."""

    def family(parameter):
        return SmallSystem(lambda *state: kinetics(parameter, *state[:-1]), species=len(start))

    branch = Branch(
        SteadyStates(family, 0.0, np.ones(len(start)), 1.0, Settings()), Settings(), 0.05, 1e-9, lambda parameter: 1.0
    )
    points = [first := branch.first(np.array(start)), *branch.follow(first)]
    assert not branch.lost
    return branch, points, [point for point in points if point.kind]


def test_a_fold_is_rounded_onto_the_unstable_side():
    branch, points, (fold,) = followed(lambda p, u: 0.64 - p - (u - 2) ** 2, 2.8)
    assert fold.kind == "fold" and fold.parameter == pytest.approx(0.64, abs=1e-8)
    assert fold.state == pytest.approx([2], abs=1e-4)
    assert (points[-1].parameter, *points[-1].state) == pytest.approx((0, 1.2))
    for point in (point for point in points if not point.kind):
        assert point.parameter + (point.state[0] - 2) ** 2 == pytest.approx(0.64, abs=1e-8)
        assert branch.unstable(point) == (point.state[0] < 2)


def pitchfork(p, u):
    return (p - 0.36) * (u - 2) - (u - 2) ** 3


def test_a_pitchfork_is_passed_on_its_trunk():
    branch, points, (found,) = followed(pitchfork, 2.0)
    assert found.kind == "branch" and found.parameter == pytest.approx(0.36, abs=1e-8)
    assert (points[-1].parameter, *points[-1].state, branch.unstable(points[-1])) == pytest.approx((1, 2, 1))


def test_a_pitchfork_is_no_fold_from_its_side_branch():
    _, points, (found,) = followed(lambda p, u: pitchfork(1 - p, u), 2.8)
    assert found.kind == "branch" and found.parameter == pytest.approx(0.64, abs=1e-7)
    assert (points[-1].parameter, *points[-1].state) == pytest.approx((0, 1.2))


def test_a_hopf_point_and_its_frequency():
    def kinetics(p, u, v):
        x, y = u - 2 - 0.4 * p, v - 3
        growth = p * p - 0.3 - x * x - y * y
        return growth * x - 1.7 * y, 1.7 * x + growth * y

    branch, points, (hopf,) = followed(kinetics, 2.0, 3.0)
    assert hopf.kind == "hopf" and hopf.parameter == pytest.approx(0.3**0.5, abs=1e-8)
    assert hopf.eigenvalues[hopf.rank] == pytest.approx(1.7j, abs=1e-7)
    assert [branch.unstable(points[end]) for end in (0, -1)] == [0, 2]


def test_the_branch_goes_on_without_a_species_that_dies_out():
    _, points, (found,) = followed(lambda p, u: u * (0.57 - p - 0.3 * u), 1.9)
    assert found.kind == "branch" and found.parameter == pytest.approx(0.57, abs=1e-8)
    assert points[-1].parameter == 1 and points[-1].state[0] == 0


def test_a_harvest_that_would_make_a_species_negative_ends_the_branch():
    branch, points, _ = followed(lambda p, u: 0.57 - p - 0.3 * u, 1.9)
    assert branch.negative == "u" and 0.5 < points[-1].parameter <= 0.57
