"""Seasons and cycles in every study: closed forms, reductions, rasters, ranks, checkpoints and bad input."""

from dataclasses import replace
from math import exp, log, pi, sqrt

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import ecotone as e
from builders import cases
from commands import ecotone, summary, written
from ecotone.scenario.supervision import Supervisor
from honest import holds
from rasters import ELEMENTS, RATES, VOLUMES, on, ragged, saved
from years import cycling, seasonal

SEASONS = {name: case["parameters"] for name, case in cases("seasons").items()}
ONE = e.Network(patches=[e.NetworkPatch(habitat="a")])
TWO = [e.Patch(habitat="a", length=1.3), e.Patch(habitat="b", length=0.6)]
YEAR = [
    e.Season(name="summer", duration=0.4, set={"r": "best"}),
    e.Season(name="winter", duration=0.7, set={"r": -0.5}),
]


def alone(landscape=ONE, seasons=YEAR, parameters=None, **species):
    species = {"u": e.Species(**{"reaction": "u * (r - 0.8 * u)", "initial": 0.2} | species)}
    return e.Model(landscape=landscape, species=species, seasons=seasons, parameters={"best": 2.1} | (parameters or {}))


def test_a_simulation_reports_the_densities_before_a_pulse():
    seasons = [replace(YEAR[0], pulse={"u": "3 * u"}), YEAR[1]]
    result = e.simulate(alone(seasons=seasons, reaction="r * u"), times=[0, 0.2, 1.1, 3.3, 3.5])
    yearly = 3 * exp(0.84 - 0.35)
    holds(result, "total.u", 0.2 * np.array([1, 3 * exp(0.42), yearly, yearly**3, yearly**3 * 3 * exp(0.42)]))


@pytest.mark.parametrize("liking", ["r + 1", "1.5 + sin(2 * pi * t / 1.1)"], ids=["abrupt", "smooth"])
def test_a_changing_preference_keeps_every_individual(liking):
    model = alone(e.Line(patches=TWO), diffusion=0.3, affinity={"a": liking, "b": 1}, reaction=0)
    result = e.simulate(model, times=[0.3, 0.8, 1.5])
    assert result["total"]["u"] == pytest.approx([0.38] * 3, rel=1e-7)
    assert np.ptp(result["mean"]["u"]["a"]) > 0.01


def test_a_pulse_may_close_a_life_cycle():
    """Adults make seeds and die at the year's start, and seeds germinate in the course of it."""
    species = {"seed": e.Species(reaction="-1.5 * seed"), "plant": e.Species(reaction="0.9 * seed - 0.3 * plant")}
    seasons = [e.Season(duration=1.2, pulse={"seed": "seed + 7 * plant", "plant": 0})]
    result = e.invasion(e.Model(landscape=ONE, species=species, seasons=seasons), invader="plant")
    assert result["stages"] == ["plant", "seed"]
    holds(result, "growth_rate", log(exp(-1.8) + 7 * 0.9 * (exp(-0.36) - exp(-1.8)) / 1.2) / 1.2)


def test_a_strong_pulse_doubles_the_period():
    """The Ricker map, whose two-year cycle has the mean of its fixed point."""
    result = e.cycle(
        alone(seasons=[e.Season(duration=1.3, pulse={"u": "u * exp(best - u)"})], reaction=0), set={"best": 2.3}
    )
    assert result["period"] == pytest.approx(2.6)
    holds(result, "mean.u.a", 2.3)
    holds(result, "multiplier", abs((1 - result["min"]["u"]["a"]) * (1 - result["max"]["u"]["a"])), known_to=1e-4)


@pytest.mark.slow
def test_among_chaotic_residents_the_rate_is_a_long_run_mean():
    """However the Ricker map wanders, the mean density is `best`."""
    species = {"u": e.Species(initial=0.7), "z": e.Species(reaction="z * (0.4 * u - 0.9)")}
    seasons = [e.Season(duration=1, pulse={"u": "u * exp(2.8 - u)"})]
    result = e.invasion(e.Model(landscape=ONE, species=species, seasons=seasons), residents=["u"])
    assert result["resident_state"] == "irregular"
    assert abs(result["growth_rate"] - (0.4 * 2.8 - 0.9)) < 3 * result.error["growth_rate"] < 0.03


def test_densities_that_settle_have_no_cycle():
    result = e.cycle(alone(seasons=(), parameters={"r": 1.2}))
    assert (result["state"], result["period"]) == ("steady", None)
    holds(result, "mean.u.a", 1.5)
    assert e.cycle(alone(), set={"best": 0.5})["total"]["u"] == 0


@pytest.mark.parametrize("start", [2.01, 2.9], ids=["within", "without"])
@pytest.mark.slow
def test_a_cycle_beside_its_hopf_point(start):
    """r' = r (0.002 - 0.5 r^2)."""
    parameters = {"p": "u - 2", "q": "v - 3", "g": "0.002 - 0.5 * (p^2 + q^2)"}
    species = {
        "u": e.Species(reaction="p * g - 1.7 * q", initial=start),
        "v": e.Species(reaction="q * g + 1.7 * p", initial=3),
    }
    result = e.cycle(e.Model(landscape=ONE, species=species, parameters=parameters))
    holds(result, "max.u.a", 2 + sqrt(0.004))
    holds(result, "multiplier", exp(-0.004 * 2 * pi / 1.7))


def test_the_seasons_let_competitors_coexist():
    """Each one's rate is its mean growth less the effect of its rival, whose mean is growth over crowding."""
    species = {
        "u": e.Species(reaction="u * (r - 0.8 * u - 0.3 * v)"),
        "v": e.Species(reaction="v * (1 - r - 0.6 * v - 0.5 * u)"),
    }
    result, mean = e.outcome(replace(alone(), species=species)), (0.84 - 0.35) / 1.1
    assert (result["outcome"], result["resident_state"]) == ("coexistence", "cycle")
    holds(result, "growth_rates.u", mean - 0.3 * (1 - mean) / 0.6)
    holds(result, "growth_rates.v", 1 - mean - 0.5 * mean / 0.8)


def test_sensitivities_and_their_map_agree():
    """Growth added in one habitat all year gains that habitat's share of the map."""
    p = SEASONS["preference_in_three_seasons"]
    model = seasonal(p)
    more = replace(model.species["u"], reaction="(growth + more) * u")
    result = e.sensitivity(
        replace(model, species={"u": more}, parameters={**model.parameters, "more": {"a": 0.1, "b": 0.2}})
    )
    assert result["derivatives"]["more.a"] + result["derivatives"]["more.b"] == pytest.approx(1, abs=1e-4)
    field = result.fields["sensitivity"]
    gains = field.values["u"][0][field.cells].mean(axis=1) * np.ptp(field.points[field.cells, 0], axis=1)
    assert gains[field.habitat == 0].sum() == pytest.approx(result["derivatives"]["more.a"], abs=5e-3)


def test_a_seasonal_front_is_pulled():
    result = e.front(alone(e.Periodic(patches=TWO[:1]), diffusion=0.3), numerics=e.Numerics(tolerance=1e-2))
    assert result["type"] == "pulled"
    assert result["measured_speed"] == pytest.approx(2 * sqrt(0.3 * 0.49 / 1.1), rel=1e-2)


def test_a_bistable_front_averages_the_seasons():
    """With diffusion and reaction scaled alike, time runs at that scale: c = scale sqrt(D / 2) (1 - 2 a)."""
    model = alone(e.Periodic(patches=TWO[:1]), diffusion="0.6 * (r + 1)", reaction="(r + 1) * u * (1 - u) * (u - 0.2)")
    holds(e.front(model), "speed", (1 + 0.49 / 1.1) * sqrt(0.3) * 0.6)


@pytest.mark.slow
def test_a_front_among_cycling_residents():
    case = cases("cycles")["line_with_prey_sink"]
    model = cycling(case["parameters"])
    # The reference's invader is linear, and a front needs something to limit it behind.
    rare = model.species["intraguild"]
    crowded = replace(rare, reaction=f"{rare.reaction} - 0.5 * intraguild^2")
    model = replace(model, species={**model.species, "intraguild": crowded})
    result = e.front(model, invader="intraguild", residents=["u", "v"], numerics=e.Numerics(tolerance=2e-2))
    assert result["resident_state"] == "cycle"
    assert result["measured_speed"] == pytest.approx(case["results"]["intraguild_speed"], rel=2e-2)


@pytest.mark.parametrize(
    ("reduction", "landscape", "options"),
    [("homogenized", e.Periodic, {}), ("compartments", e.Line, {}), ("compartments", e.Line, {"compartments": 3})],
)
@pytest.mark.slow
def test_reductions_follow_fast_movement_through_the_seasons(reduction, landscape, options):
    seasons = [replace(YEAR[0], pulse={"u": {"a": "2 * u / (1 + u)", "b": "u"}}), YEAR[1]]
    growth = {"a": "u * (r - u)", "b": "-0.3 * u"}
    model = alone(landscape(patches=TWO), seasons, diffusion=400, affinity={"a": "r + 1", "b": 1}, reaction=growth)
    result = e.cycle(model, reduction=reduction, compare=True, **options)
    assert result["mean"]["u"] == pytest.approx(result["full"]["mean"]["u"], rel=3e-3)
    result = e.invasion(model, reduction=reduction, compare=True, **options)
    assert result["growth_rate"] == pytest.approx(result["full"]["growth_rate"], rel=3e-3)


def test_a_large_mesh_gives_the_same_rate_without_a_matrix():
    for name in ("preference_switches", "out_of_phase_line"):
        result = e.invasion(seasonal(SEASONS[name]), numerics=e.Numerics(cell_size=0.04, degree=3))
        for key in ("growth_rate", "speed"):
            assert result[key] == pytest.approx(cases("seasons")[name]["results"][key], rel=2e-5)


def test_volumes_pass_through_the_seasons_as_elements_do(tmp_path):
    seasons = [
        e.Season(duration=0.4, pulse={"u": "2 * u / (1 + u)"}),
        e.Season(duration=0.6, set={"r.wood": -0.2, "k": 1.5}),
    ]
    model = replace(
        on(saved(tmp_path, ragged((12, 15))), RATES | {"k": 3}, affinity={"wood": "k", "open": 1}), seasons=seasons
    )
    for study, key in ((e.invasion, "growth_rate"), (e.cycle, "total")):
        ours, theirs = (study(model, numerics=numerics) for numerics in (VOLUMES, replace(ELEMENTS, tolerance=1e-3)))
        assert ours.converged
        assert ours[key] == pytest.approx(theirs[key], rel=2e-3)


@pytest.mark.slow
def test_predators_that_seek_prey_cycle_as_a_well_mixed_pair():
    def rates(_time, y):
        return [
            y[0] * (1 - y[0] / 4.5) - 1.3 * y[0] * y[1] / (1 + 0.5 * y[0]),
            y[1] * (0.7 * y[0] / (1 + 0.5 * y[0]) - 0.4),
        ]

    species = {
        "u": e.Species(diffusion=0.4, reaction="u * (1 - u / 4.5) - 1.3 * u * v / (1 + 0.5 * u)", initial="1 + x / 9"),
        "v": e.Species(
            diffusion=0.7,
            taxis=[e.Taxis(toward="u", strength=0.2)],
            reaction="v * (0.7 * u / (1 + 0.5 * u) - 0.4)",
            initial=0.5,
        ),
    }
    crossings = solve_ivp(rates, (0, 1500), [1, 0.5], "DOP853", events=lambda _t, y: y[0] - 1, rtol=1e-9).t_events[0]
    holds(
        e.cycle(e.Model(landscape=e.Line(patches=TWO[:1]), species=species)),
        "period",
        crossings[-1] - crossings[-3],
        known_to=1e-5,
    )


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda: e.Season(duration=0), "duration"),
        (lambda: alone(seasons=[e.Season(duration="best - 2.1", set={"r": 1})]), r"seasons\[0\].duration"),
        (lambda: alone(reaction="u * (r + cos(2 * pi * t))"), "species.u.*does not repeat with the year of 1.1"),
        (lambda: alone(seasons=[YEAR[0], e.Season(duration=1)]), r"set.r.*in every season"),
        (lambda: alone(e.Line(patches=TWO), diffusion="r"), "species.u.diffusion.*'winter'"),
        (lambda: alone(e.Line(patches=[e.Patch(habitat="a", length="r + 1")]), diffusion=1), "changes the landscape"),
        (lambda: e.steady(alone()), '"cycle"'),
        (
            lambda: e.cycle(alone(seasons=[replace(YEAR[0], pulse={"u": "u - 0.5"}), YEAR[1]])),
            r"seasons\[0\].pulse.u.*-0.3",
        ),
    ],
)
def test_bad_seasons_are_refused_with_their_place(ask, words):
    with pytest.raises(e.InputError, match=words):
        ask()


SCENARIO = {
    "parameters": {"r": {"a": 1.6, "b": 0.2}, "alpha": 0.7},
    "landscape": {"kind": "line", "patches": [{"habitat": "a", "length": 1.3}, {"habitat": "b", "length": 0.6}]},
    "species": {
        "u": {
            "diffusion": 0.3,
            "reaction": "u * (r - u)",
            "initial": 0.2,
            "edges": [{"between": ["a", "b"], "preference": "alpha"}],
        }
    },
    "seasons": [
        {"duration": 0.4, "pulse": {"u": "2 * u / (1 + u)"}},
        {"duration": 0.6, "set": {"r": -0.5, "alpha": 0.3}},
    ],
}


@pytest.mark.slow
def test_two_ranks_pass_through_the_seasons_as_one(tmp_path):
    studies = {"growth": {"kind": "invasion"}, "year": {"kind": "cycle"}}
    path = written(tmp_path, SCENARIO | {"numerics": {"distribute": True, "tolerance": 0.02}, "studies": studies})
    found = []
    for ranks in (1, 2):
        run = ecotone("run", path, "--out", tmp_path / str(ranks), "--no-plots", ranks=ranks)
        assert run.returncode == 0, run.stderr
        growth, year = summary(tmp_path / str(ranks))["studies"].values()
        found.append([growth["growth_rate"], year["total"]["u"], year["multiplier"]])
    assert found[1] == pytest.approx(found[0], rel=1e-3)


@pytest.mark.parametrize("count", [1, 2], ids=["winter", "second summer"])
def test_a_checkpoint_resumes_in_any_season(tmp_path, monkeypatch, count):
    path, save = (
        written(tmp_path, SCENARIO | {"studies": {"run": {"kind": "simulate", "until": 1.8, "frames": 4}}}),
        Supervisor.save,
    )

    def save_and_stop(self, sites, numbers, rows):
        if numbers["key"][1] == 1 and numbers["stepper"]["season"] == count:
            save(self, sites, numbers, rows)
            self.requests.stop = True

    with monkeypatch.context() as patch:
        patch.setattr(Supervisor, "save", save_and_stop)
        with pytest.raises(e.Interrupted):
            e.run(path, tmp_path / "out", checkpoint_every=0, plots=False)
    resumed, whole = (
        e.run(path, tmp_path / out, resume=True, plots=False)["studies"]["run"] for out in ("out", "whole")
    )
    assert resumed["total"]["u"] == pytest.approx(whole["total"]["u"], rel=1e-8)
    assert resumed["work"]["steps"] == whole["work"]["steps"]


@pytest.mark.slow
def test_a_speed_averages_movement_that_changes_smoothly():
    wave = "2 * pi * t / 1.3"
    movement = {"diffusion": f"0.4 + 0.2 * sin({wave})", "drift": f"0.1 + 0.3 * cos({wave})"}
    result = e.invasion(alone(e.Periodic(patches=TWO[:1]), [e.Season(duration=1.3)], {"r": 0.7}, **movement))
    holds(result, "speed", 2 * sqrt(0.4 * 0.7) + 0.1)
    holds(result, "local_growth_rate", 0.7 - 0.1**2 / 1.6)


def test_each_side_of_a_closed_fence_has_its_own_seasonal_speed():
    """The stripe that grows faster spreads more slowly."""
    stripes = e.Plane(
        size=[1, 1], background="a", shapes=[e.Shape(habitat="b", rectangle=(0, 0, 1, 0.4))], periodic=True
    )
    movement = {"diffusion": {"a": 0.02, "b": 0.9}, "edges": [e.Edge(between=("a", "b"), permeability=0)]}
    result = e.invasion(alone(stripes, reaction={"a": "(r + 1.5) * u", "b": "r * u"}, **movement))
    holds(result, "growth_rate", (mean := (0.4 * 2.1 - 0.7 * 0.5) / 1.1) + 1.5)
    holds(result, "speed", 2 * sqrt(0.9 * mean))


def test_pulses_that_travel_carry_a_release_away():
    """Against the least Floquet exponent over decay rates, by Fourier collocation."""
    x, waves, phases = np.arange(32) / 16, 1j * pi * np.fft.fftfreq(32, 1 / 32), (0, 2, 4)
    seasons = [e.Season(duration=0.4, pulse={"u": f"u * exp(1.2 * cos(pi * x - {phase}))"}) for phase in phases]
    line = e.Periodic(patches=[e.Patch(habitat="a", length=2)])

    def exponent(decay):
        spread = np.fft.ifft(np.exp(0.4 * 0.3 * (waves - decay) ** 2)[:, None] * np.fft.fft(np.eye(32)), axis=0).real
        year = np.linalg.multi_dot([spread * np.exp(1.2 * np.cos(pi * x - phase)) for phase in phases[::-1]])
        return log(abs(np.linalg.eigvals(year)).max()) / 1.2

    result, least = e.invasion(alone(line, seasons, diffusion=0.3, reaction=0)), minimize_scalar(exponent).fun
    assert least < 0.98 * exponent(0)
    holds(result, "growth_rate", exponent(0))
    holds(result, "local_growth_rate", least, scale=exponent(0))
