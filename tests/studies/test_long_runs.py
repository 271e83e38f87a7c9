"""Years that are very long or short, cycles that attract weakly or not at all, and swings that ring down."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ecotone as e
from honest import holds

ONE = e.Network(patches=[e.NetworkPatch(habitat="a")])
LINE = e.Line(patches=[e.Patch(habitat="a", length=2)])


def year(*seasons):
    return [e.Season(duration=duration, set={"r": rate}) for duration, rate in seasons]


def logistic(seasons, landscape=ONE, **species):
    species = {"u": e.Species(**{"reaction": "u * (r - u)", "initial": 0.2} | species)}
    return e.Model(landscape=landscape, species=species, seasons=seasons)


@pytest.mark.parametrize("numerics", [e.Numerics(), e.Numerics(cell_size=0.02, degree=2)], ids=["dense", "sparse"])
@pytest.mark.parametrize(("summer", "winter"), [(5, -0.5), (1, -8)])
def test_a_year_may_pass_the_range_of_a_float(summer, winter, numerics):
    model = logistic(year((200, summer), (165, winter)), LINE, diffusion=0.1, boundary="absorbing")
    expected = (200 * summer + 165 * winter) / 365 - 0.1 * np.pi**2 / 4
    assert e.invasion(model, numerics=numerics)["growth_rate"] == pytest.approx(expected, rel=1e-3)


def test_a_population_comes_back_from_a_very_deep_winter():
    result = e.simulate(logistic(year((80, -1), (80, 1)), reaction="r * u"), times=[160])
    assert result["total"]["u"] == pytest.approx([0.2], rel=3e-3)


def test_a_short_year_is_not_taken_for_chaos():
    result = e.cycle(logistic(year((0.001, 2), (0.001, -1)), initial=1e-3))
    assert result["state"] == "cycle"
    holds(result, "mean.u.a", 0.5)


def test_a_species_that_barely_invades_is_waited_for():
    species = {
        "u": e.Species(reaction="u * (r - u)", initial=0.2),
        "v": e.Species(reaction="v * (u - 0.995 - v)", initial=1e-4),
    }
    holds(e.cycle(e.Model(landscape=ONE, species=species, seasons=year((0.5, 3), (0.5, -1)))), "total.v", 0.005)


@pytest.mark.parametrize("initial", [None, 1e8])
def test_a_stocked_population_is_never_taken_for_dead(initial):
    model = logistic([e.Season(duration=1, pulse={"u": "u + 1"})], reaction="-u", initial=initial)
    holds(e.cycle(model), "mean.u.a", 1)


def test_a_start_far_above_the_cycle_is_forgotten():
    holds(e.cycle(logistic(year((0.5, 3), (0.5, -1)), initial=1e7)), "mean.u.a", 1)


def test_a_yearly_epidemic_is_not_found_twice_over():
    species = {
        "s": e.Species(reaction="0.02 * (1 - s) - b * s * i", initial=0.06),
        "i": e.Species(reaction="b * s * i - 28.02 * i", initial=0.001),
    }
    contact = {"b": "500 * (1 + 0.03 * cos(2 * pi * t))"}
    model = e.Model(landscape=ONE, species=species, parameters=contact, seasons=[e.Season(duration=1)])
    assert e.cycle(model)["period"] == 1


def test_a_class_that_starts_empty_adds_nothing_to_a_conserved_total():
    species = {
        "s": e.Species(reaction="0.3 * r - 3 * s * i", initial=1),
        "i": e.Species(reaction="3 * s * i - i"),
        "r": e.Species(reaction="i - 0.3 * r"),
    }
    vaccination = [e.Season(duration=1, pulse={"s": "s / 2", "r": "r + s / 2"})]
    immune = (1 - np.exp(-0.3)) / 0.3 / (2 - np.exp(-0.3))
    model = e.Model(landscape=ONE, species=species, seasons=vaccination)
    holds(e.invasion(model, residents=["s", "r"]), "growth_rate", 3 * (1 - immune) - 1)
    holds(e.cycle(model), "total.r", immune)


def test_a_pulse_with_an_infinite_slope_has_no_growth_rate():
    with pytest.raises(e.InputError, match="infinite slope"):
        e.invasion(logistic([e.Season(duration=1, pulse={"u": "sqrt(u)"})], reaction="-u"))


@pytest.mark.parametrize(("parameter", "value"), [("m", 1), ("g", 2.6), ("c", 1.25)])
@pytest.mark.slow
def test_a_scan_finds_the_residents_again_only_if_they_change(parameter, value):
    species = {"u": e.Species(reaction="u * (r - c * u)", initial=0.5), "z": e.Species(reaction="z * (u - m)")}
    parameters = {"m": 0.8, "g": 3, "c": 1}
    model = e.Model(landscape=ONE, species=species, parameters=parameters, seasons=year((0.5, "g"), (0.5, -1)))
    holds(e.threshold(model, residents=["u"], parameter=parameter, between=[0.7 * value, 1.2 * value]), "value", value)


def test_a_state_that_the_seasons_do_not_move_is_steady():
    model = logistic(year((0.5, 0.1), (0.5, 0.5)), reaction="u * (1 - u) * (u - r)", initial=0.33)
    assert e.cycle(model)["state"] == "steady"


def epidemic(landscape, back, **movement):
    species = {
        "s": e.Species(reaction=f"-r * s * i + {back} * i", initial=0.99, **movement),
        "i": e.Species(reaction="r * s * i - i", initial=0.01, **movement),
    }
    return e.Model(landscape=landscape, species=species, seasons=year((0.5, 3), (0.5, 0.5)))


def test_hosts_that_only_move_keep_their_total():
    holds(e.invasion(epidemic(LINE, 1, diffusion=0.3), residents=["s"]), "growth_rate", 1.75 * 0.99 - 1)


@pytest.mark.slow
def test_a_seasonal_epidemic_has_its_final_size():
    state = [0.99, 0.01]
    for rate in [3, 0.5] * 60:
        slopes = lambda _t, y, r=rate: [-r * y[0] * y[1], y[1] * (r * y[0] - 1)]  # noqa: E731
        state = solve_ivp(slopes, (0, 0.5), state, rtol=1e-10, atol=1e-14).y[:, -1]
    result = e.cycle(epidemic(ONE, 0))
    assert (result["state"], result["total"]["i"]) == ("steady", 0)
    holds(result, "total.s", state[0])


def test_lotka_and_volterra_keep_the_cycle_that_they_start_on():
    species = {"u": e.Species(reaction="u * (1 - v)", initial=2), "v": e.Species(reaction="v * (u - 1)", initial=1)}
    result = e.cycle(e.Model(landscape=ONE, species=species))
    holds(result, "max.u.a", 2)
    assert "neutrally stable" in result["warnings"][0]


@pytest.mark.parametrize("capacity", [15, pytest.param(30, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_enriched_prey_cycle_through_their_crashes(capacity):
    def logarithms(_time, y):
        u, v = np.exp(y)
        return [1 - u / capacity - 1.3 * v / (1 + 0.5 * u), 0.7 * u / (1 + 0.5 * u) - 0.4]

    times = solve_ivp(
        logarithms, (0, 500), [0.1, 0], "LSODA", rtol=1e-10, atol=1e-10, events=lambda _t, y: y[0]
    ).t_events[0]
    species = {
        "u": e.Species(reaction=f"u * (1 - u / {capacity}) - 1.3 * u * v / (1 + 0.5 * u)", initial=1),
        "v": e.Species(reaction="v * (0.7 * u / (1 + 0.5 * u) - 0.4)", initial=0.5),
    }
    holds(e.cycle(e.Model(landscape=ONE, species=species)), "period", times[-1] - times[-3])


def test_a_small_spiral_is_no_cycle_at_a_loose_tolerance():
    prey = {"a": "u * (1 - u / 3) - 1.3 * u * v / (1 + 0.5 * u)", "b": "-0.1 * u"}
    species = {
        "u": e.Species(diffusion=0.4, reaction=prey, initial=1),
        "v": e.Species(diffusion=0.7, reaction="v * (0.7 * u / (1 + 0.5 * u) - 0.4)", initial=0.5),
    }
    line = e.Line(patches=[e.Patch(habitat="a", length=1.3), e.Patch(habitat="b", length=0.6)])
    assert e.cycle(e.Model(landscape=line, species=species), numerics=e.Numerics(tolerance=0.01))["state"] == "steady"


@pytest.mark.slow
def test_swings_that_ring_down_slowly_settle():
    species = {
        "u": e.Species(reaction="-0.001 * (u - 2) - 1.7 * (v - 3)", initial=2.9),
        "v": e.Species(reaction="-0.001 * (v - 3) + 1.7 * (u - 2)", initial=3),
    }
    result = e.cycle(e.Model(landscape=ONE, species=species))
    assert result["state"] == "steady"
    holds(result, "mean.u.a", 2)
