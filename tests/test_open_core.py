"""What a FEniCSx user can reach: terms in UFL, the discrete system, studies of their own, and PETSc's options."""

import dataclasses
import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl

import ecotone as e
from commands import environment, mpirun
from own_terms import BUILT_IN, STUDIES, both_ways, crowding, drift, growth, model, numbers


def assert_agree(written, built_in):
    assert written.keys() == built_in.keys() and written
    for key, (value, error) in written.items():
        assert abs(value - built_in[key][0]) <= min(3 * (error + built_in[key][1]), 1e-3 * abs(value)), key


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.parametrize("term", BUILT_IN, ids=lambda term: term.__name__)
@pytest.mark.parametrize("landscape", ["periodic", pytest.param("plane", marks=pytest.mark.slow)])
def test_a_term_in_ufl_agrees_with_the_built_in_key(term, study, landscape):
    assert_agree(*both_ways(term, study, landscape))


@pytest.mark.parametrize("studies", [["steady"], pytest.param(list(STUDIES), marks=pytest.mark.slow)], ids=len)
def test_terms_agree_on_two_ranks(studies):
    command = [mpirun(), "-n", "2", sys.executable, "-m", "mpi4py", "own_terms.py", *studies]
    limit = environment(MPIEXEC_TIMEOUT=200)
    done = subprocess.run(command, cwd=Path(__file__).parent, env=limit, capture_output=True, text=True, timeout=220)
    assert done.returncode == 0, done.stderr
    results = json.loads(done.stdout)
    assert len(results) == 3 * len(studies)
    for pair in results:
        assert_agree(*pair)


def rod(*terms, **keys):
    species = e.Species(**{"diffusion": 0.7, "reaction": "0.9 * u", "terms": terms} | keys)
    return e.Model(
        landscape=e.Line(patches=[e.Patch(habitat="a", length=2.3)]), species={"u": species}, parameters={"k": 1.6}
    )


def leak(f):
    return -f.parameters["k"] * f.densities["u"] * f.test * f.ds("right")


def test_a_term_on_a_side_gives_robin_s_eigenvalue_and_its_derivative():
    from scipy.optimize import brentq

    def rate(k):
        return 0.9 - 0.7 * brentq(lambda s: 0.7 * s * math.tan(2.3 * s) - k, 1e-6, math.pi / 4.6 - 1e-9) ** 2

    found = e.sensitivity(rod(leak), numerics=e.Numerics(tolerance=1e-5))
    assert found.growth_rate == pytest.approx(rate(1.6), rel=1e-5)
    assert found.derivatives["k"] == pytest.approx((rate(1.601) - rate(1.599)) / 0.002, rel=1e-4)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        (lambda f: f.densities["u"] * f.test, "not a form"),
        (lambda f: f.densities["u"] * f.dx(), "not linear in `f.test`"),
        (lambda f: f.densities["w"] * f.test * f.dx(), "a species"),
        (lambda f: f.parameters["q"] * f.test * f.dx(), "a parameter"),
        (lambda f: f.densities["u"] * f.test * f.dx("marsh"), "a habitat"),
        (lambda f: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_faulty_term_is_named(term, words):
    with pytest.raises(e.InputError, match=words) as refusal:
        rod(term)
    assert refusal.value.mistakes[0].place == ("species", "u", "terms", 0)


def test_the_discrete_system_is_the_one_that_studies_solve():
    import dolfinx

    asked, numerics = model(terms=[crowding, drift, growth]), e.Numerics(cell_size=0.1, degree=3)
    system = e.discretise(asked, numerics)
    state, nudge = system.state(), system.state()
    nudge.array[:] = np.cos(np.arange(nudge.size))
    slope = (system.rate(state + 1e-6 * nudge) - system.rate(state - 1e-6 * nudge)) / 2e-6
    assert (system.jacobian(state) * nudge - slope).norm() < 1e-7 * slope.norm()

    density = system.densities(state)["u"]
    assert density.function_space == system.function_space
    individuals = dolfinx.fem.assemble_scalar(dolfinx.fem.form(density * ufl.dx))
    assert (system.mass * state).sum() == pytest.approx(individuals) == pytest.approx(0.3 * 3.4 + 0.1 * math.sin(3.4))
    assert (system.state({"u": density}) - state).norm() < 1e-12

    steady = e.steady(asked, numerics=numerics)
    at_rest = system.state({"u": steady.fields["density"].function("u")})
    assert system.rate(at_rest).norm() < 1e-7 * system.rate(state).norm()
    assert system.amounts(at_rest)["total"] == pytest.approx(steady.total)


def test_a_study_from_outside_the_package_is_refined_and_swept(monkeypatch):
    monkeypatch.setattr(e.Study, "kinds", dict(e.Study.kinds))
    monkeypatch.setattr(e.Result, "_types", dict(e.Result._types))

    class SurgeResult(e.Result, kind="surge"):
        surge = e.Key[float]("first gain in individuals")

    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Surge(e.Study[SurgeResult]):
        """How fast the total first changes."""

        kind = "surge"
        on_volumes = False

        def measure(self, level):
            system = e.DiscreteSystem(level)
            return e.Measurement(system.discretisation, {"surge": system.rate(system.state()).sum()})

    found = e.study_function(Surge)(rod(reaction="k * u^2", initial="exp(-x)"), sweep={"k": [1, 3]}).to_xarray()
    exact = np.array([1, 3]) * (1 - math.exp(-4.6)) / 2
    assert (abs(found["surge"] - exact) <= 3 * found["surge_error"]).all() and (
        found["surge_error"] < 1e-3 * exact
    ).all()


@pytest.mark.parametrize("study", ["steady", "continuation"])
def test_snes_takes_the_user_s_options(study, capfd):
    plain = STUDIES[study](model(), e.Numerics())
    watched = STUDIES[study](model(), e.Numerics(petsc={"snes_monitor": True, "snes_linesearch_type": "bt"}))
    assert "SNES Function norm" in capfd.readouterr().out and watched.warnings == plain.warnings
    assert_agree(numbers(watched), numbers(plain))


@pytest.mark.parametrize("method", ["bdf", "rosw", "arkimex"])
def test_ts_takes_the_user_s_method(method, capfd):
    plain = STUDIES["simulate"](model(), e.Numerics())
    chosen = STUDIES["simulate"](model(), e.Numerics(petsc={"ts_type": method, "ts_monitor": True}))
    assert " TS dt " in capfd.readouterr().out and chosen.converged and chosen.warnings == plain.warnings
    assert chosen.total["u"] == pytest.approx(plain.total["u"], rel=1e-3)


def test_eps_takes_the_user_s_options_and_a_slip_is_reported(capfd):
    found = e.invasion(
        model(), numerics=e.Numerics(petsc={"eps_type": "arnoldi", "eps_monitor": True, "eps_monitr": 1})
    )
    assert "EPS nconv" in capfd.readouterr().out
    assert found.growth_rate == pytest.approx(e.invasion(model()).growth_rate, rel=1e-7)
    assert "PETSc made no use of eps_monitr in numerics.petsc. Check the spelling." in found.warnings
