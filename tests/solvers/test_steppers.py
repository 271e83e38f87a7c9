"""SBDF with each of its controls, implicit steps, and the `Stepper` that chooses among them."""

import json

import numpy as np
import pytest

from ecotone.errors import ComputationError
from ecotone.solvers.settings import Settings
from ecotone.solvers.time.implicit import Implicit
from ecotone.solvers.time.stepper import Stepper
from small_systems import SmallSystem, chain, uneven

SITES, END = 5, 6.0
MASS, STIFFNESS, PHASES = uneven(SITES), -chain(SITES)[0], np.arange(SITES)
METHODS = ("ladder", "free", "implicit")


def method_for(name, system, tolerance, fixed_step=None):
    """A stencil's steps are free, and a matrix's lie on a ladder."""
    if name == "implicit":
        return Implicit(system, Settings(), tolerance, fixed_step, END)
    stepper = Stepper(system, Settings(), tolerance=tolerance, span=END, fixed_step=fixed_step, patience=10**6)
    stepper.method.control.longest = END
    return stepper.method


def exact(time):
    return 1.6 + np.sin(1.3 * time + PHASES)


def manufactured(crowding=0.2, matrix_free=False):
    """Movement, crowding, and the supply under which `exact` is the solution."""

    def kinetics(u, t):
        return 1.3 * np.cos(1.3 * t + PHASES) + STIFFNESS @ exact(t) / MASS + crowding * (exact(t) ** 2 - u * u)

    return SmallSystem(kinetics, mass=MASS, conductance=0.7, autonomous=False, matrix_free=matrix_free)


def follow(stepper, until=END):
    """The length of each step and the error at its end."""
    times, errors = [stepper.time], []
    while stepper.time < until:
        stepper.step(until)
        times.append(stepper.time)
        errors.append(abs(stepper.state - exact(stepper.time)).max())
    return np.diff(times), np.array(errors)


def started(stepper):
    stepper.start(exact(0.0), 0.0)
    return stepper


@pytest.mark.parametrize(("method", "order"), [("ladder", 5), ("implicit", 4)])
def test_fixed_steps_converge_at_their_order(method, order):
    errors = []
    for step in (0.1, 0.05):
        stepper = started(method_for(method, manufactured(), 1e-8, step))
        follow(stepper, 2 * END)  # by when the errors of the start have died away
        lengths, late = follow(stepper, 3 * END)
        assert lengths == pytest.approx(step)
        errors.append(late.max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize(("tolerance", "order"), [(1e-3, 3), (1e-6, 4)])
def test_variable_coefficients_keep_their_order_on_uneven_steps(tolerance, order):
    errors = []
    for usual in (0.02, 0.01):
        stepper = started(method_for("free", manufactured(matrix_free=True), tolerance))
        while stepper.time < END:
            # Short first steps, since they are of low order.
            wanted = usual * (1 + 0.3 * np.sin(7 * stepper.time)) * min(1e-4 * 1.2**stepper.steps, 1)
            stepper.step_size, stepper.control.accurate = wanted, None
            stepper.step(END)
        errors.append(abs(stepper.at(END) - exact(END)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7])
@pytest.mark.parametrize("method", METHODS)
def test_the_error_follows_the_tolerance_at_and_between_steps(method, tolerance):
    stepper = started(method_for(method, manufactured(matrix_free=method == "free"), tolerance))
    lengths, errors = follow(stepper)
    between = stepper.time - 0.4 * lengths[-1]
    # The tolerance is for one step, and errors add up until crowding damps them, at the rate 2 * 0.2 * 1.6.
    allowed = tolerance * exact(0).max() / (0.64 * lengths.mean())
    assert max(errors.max(), abs(stepper.at(between) - exact(between)).max()) < allowed
    assert len(lengths) < 20 * tolerance**-0.2


@pytest.mark.parametrize("method", METHODS)
def test_a_blow_up_is_an_error_at_its_time(method):
    stepper = method_for(method, SmallSystem(lambda u, t: 0.8 * u * u, matrix_free=method == "free"), 1e-6)
    stepper.start(np.array([0.5]), 0.0)
    with pytest.raises(ComputationError, match=r"t = 2\.(500|499)"):
        while stepper.time < END:
            stepper.step(END)


@pytest.mark.parametrize("matrix_free", [False, True])
@pytest.mark.parametrize("stiff", [False, True])
def test_only_stiff_reactions_turn_the_steps_implicit(stiff, matrix_free):
    system = manufactured(3e4 if stiff else 0.2, matrix_free)
    stepper = started(Stepper(system, Settings(), tolerance=1e-4, span=END))
    lengths, errors = follow(stepper)
    assert stepper.implicit == stiff and len(lengths) < 1000
    assert errors[-1] < 1e-4 * exact(END).max()


@pytest.mark.parametrize(("crowding", "matrix_free"), [(0.2, False), (0.2, True), (3e4, False)])
def test_a_snapshot_goes_on_as_the_run_would_have(crowding, matrix_free, monkeypatch):
    # A snapshot does not hold a stencil's stale preconditioner, on which its inexact solves depend slightly.
    monkeypatch.setattr("ecotone.solvers.linear.stencil._SHIFT_DRIFT", 1.0)
    system = manufactured(crowding, matrix_free)
    first, second = (Stepper(system, Settings(), tolerance=1e-4, span=END) for _ in range(2))
    follow(started(first), 1.0)
    numbers, rows = first.snapshot()
    second.restore(json.loads(json.dumps(numbers)), rows)
    follow(first, 2.0)
    follow(second, 2.0)
    assert first.implicit == second.implicit == (crowding > 1)
    # An implicit snapshot keeps no past, so its steps differ.
    assert second.at(2.0) == pytest.approx(first.at(2.0), rel=1e-6 if first.implicit else 1e-13)
