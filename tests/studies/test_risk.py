"""Whole individuals and random years, against reference values, `establishment` and `simulate`."""

from dataclasses import replace

import numpy as np
import pytest
from rasterio.transform import Affine

import ecotone as e
from builders import cases
from commands import ecotone, summary, written
from lines import droughts, founders
from rasters import on, ragged, saved

CASES = cases("chance")
BIRTHS = {"u": "birth * u"}


def agrees(result, key, true, name="u", slack=0.0):
    """Within two of its errors, each of which is two standard errors."""
    assert result.converged, result.warnings
    assert (abs(np.subtract(result[key][name], true)) <= 2 * np.array(result.error[key][name]) + slack).all(), (
        result[key],
        true,
    )


def two_ponds():
    p = CASES["two_ponds"]["parameters"]
    tables = {key: dict(zip("ab", p[key], strict=True)) for key in ("birth", "death", "crowding")}
    species = {
        "reaction": "u * (birth - death - crowding * u)",
        "initial": {h: count / size for h, count, size in zip("ab", p["start"], p["sizes"], strict=True)},
        "migration": [
            {"from": a, "to": b, "rate": rate} for a, b, rate in zip("ab", "ba", p["migration"], strict=True)
        ],
    }
    patches = [{"habitat": h, "size": size} for h, size in zip("ab", p["sizes"], strict=True)]
    return {"parameters": tables, "landscape": {"kind": "network", "patches": patches}, "species": {"u": species}}


def test_two_ponds(tmp_path):
    model, true = e.load(written(tmp_path, two_ponds())), CASES["two_ponds"]["results"]
    result = e.risk(model, times=[5, 20], births=BIRTHS)
    assert max(result.error["extinct"]["u"]) <= 0.01
    for each in (result, e.risk(model, times=[5, 20], births=BIRTHS, replicates=30_000, seed=1)):
        agrees(each, "extinct", true["extinct"])
        agrees(each, "total", true["total"])


def test_droughts():
    p, true = CASES["droughts"]["parameters"], CASES["droughts"]["results"]
    result = e.risk(droughts(), times=p["times"], floor={"u": p["floor"]})
    agrees(result, "extinct", true["below"])
    agrees(result, "total", true["total"])
    assert "falls under 0.45 by time 8" in result.conclusion


@pytest.mark.parametrize("name", ["wood_and_field", "leaky_stream"])
def test_one_founder_survives_as_often_as_was_solved_for(name):
    p = CASES[name]["parameters"]
    start = {"a": 0, "b": 1 / p["lengths"][1], "default": 0}
    result = e.risk(founders(p, initial=start), times=[p["times"][0], 5], births=BIRTHS, replicates=20_000)
    solved = e.establishment(founders(p), births=BIRTHS, times=result.times, from_={"b": "b"})
    agrees(result, "extinct", 1 - np.array(solved.surviving["b"]))


def test_stages_seeds_and_seasons_agree_with_establishment():
    patches = [e.Patch(habitat="a", length=1.2), e.Patch(habitat="b", length=1.5)]
    species = {
        "seed": e.Species(diffusion=0.2, reaction="f * k(plant) - (0.5 + g) * seed"),
        "plant": e.Species(reaction="g * seed - 0.6 * plant", release=[e.Release(at=0.6, spread=0.01, individuals=2)]),
    }
    seasons = [e.Season(duration=0.8, pulse={"plant": "0.7 * plant", "seed": "0.9 * seed + k(1.2 * plant) * s"})]
    parameters = {"f": 1.4, "g": {"a": 1.3, "b": 0.2}, "s": {"a": 0.9, "b": 0.4}}
    kernels = {"k": {"shape": "student", "scale": 0.4, "degrees": 3}}
    model = e.Model(
        landscape=e.Line(patches=patches), species=species, seasons=seasons, parameters=parameters, kernels=kernels
    )
    keys = {"times": [2, 5], "births": {"seed": "f * k(plant)"}}
    result = e.risk(model, **keys, replicates=20_000)
    solved = e.establishment(model, **keys, invader="plant", from_={"at": 0.6}, individuals=2)
    agrees(result, "extinct", 1 - np.array(solved.surviving["at"]), "plant")
    assert result.extinct["seed"] == result.extinct["plant"]


def test_the_mean_of_many_individuals_is_the_density(tmp_path):
    grid, start = Affine(30, 0, 0, 0, -30, 600), "0.004 * exp(-((x - 200)^2 + (y - 300)^2) / 150^2)"
    model = on(saved(tmp_path, ragged((20, 24), grain=4), grid), reaction="u * (r - 40 * u)", initial=start)
    keys = {"times": [1, 4], "births": {"u": {"wood": "1.2 * u", "open": 0}}}
    result = e.risk(model, **keys, neighbourhood=60, replicates=40)
    true = np.array(e.simulate(model, times=keys["times"]).total["u"])
    agrees(result, "total", true, slack=0.02 * true)
    assert result.fields["presence"].overview(np.inf).values["u"].max() == 1


def test_many_individuals_feel_a_kernel_and_an_allee_effect():
    reaction = "u * (2 * u / (300 + u) - 0.3 * (1 + sin(t)) - k(u) / 2000)"
    species = {"u": e.Species(diffusion=0.1, reaction=reaction, initial="600 + 200 * x")}
    line = e.Line(patches=[e.Patch(habitat="a", length=4)])
    model = e.Model(landscape=line, species=species, kernels={"k": {"shape": "gaussian", "scale": 0.3}})
    result = e.risk(model, times=[3], births={"u": "2 * u^2 / (300 + u)"}, neighbourhood=0.2, replicates=60)
    true = e.simulate(model, times=[3]).total["u"][0]
    agrees(result, "total", [true], slack=0.005 * true)


def test_individuals_feel_a_kernel_with_a_step_in_full():
    species = {"u": e.Species(diffusion=0.1, reaction="u * (1.5 - k(u) / 600)", initial=900)}
    line = e.Line(patches=[e.Patch(habitat="a", length=4)])
    model = e.Model(landscape=line, species=species, kernels={"k": {"shape": "tophat", "scale": 0.3}})
    true = e.simulate(model, times=[2]).total["u"][0]
    agrees(e.risk(model, times=[2], births={"u": "1.7 * u"}, replicates=100), "total", [true], slack=0.003 * true)


def test_individuals_jump_onto_land_that_an_event_adds():
    species = {"u": e.Species(diffusion=0, reaction="k(1.7 * u) - 0.6 * u", initial=40)}
    events = [{"time": 0.5, "landscape": {"patches": [{"habitat": "a", "length": 5}]}}]
    line, kernels = e.Line(patches=[e.Patch(habitat="a", length=2)]), {"k": {"shape": "laplace", "scale": 0.8}}
    model = e.Model(landscape=line, species=species, kernels=kernels, events=events)
    true = e.simulate(model, times=[2]).total["u"][0]
    agrees(e.risk(model, times=[2], births={"u": "k(1.7 * u)"}, replicates=200), "total", [true])


def test_individuals_keep_their_species_and_places_on_a_later_map(tmp_path):
    land = e.Map(file=saved(tmp_path, ragged((9, 12)), Affine(30, 0, 0, 0, -30, 270)), habitats={"a": 1, "b": 2})
    species = {
        "u": e.Species(diffusion=0, reaction={"a": "-0.2 * u", "b": "-1.4 * u"}, initial={"a": 0.003, "b": 0}),
        "v": e.Species(diffusion=0, reaction="-0.7 * v", initial=0.0004),
    }
    events = [{"time": 0.3, "landscape": {"overlays": [{"habitat": "b", "rectangle": [0, 0, 90, 120]}]}}]
    model = e.Model(landscape=land, species=species, events=events)
    result, true = e.risk(model, times=[1.5], births={"u": 0}, replicates=100), e.simulate(model, times=[1.5])
    for name in species:
        agrees(result, "total", true.total[name], name)


def test_individuals_crowd_each_other_on_a_periodic_plane():
    strip = {"habitat": "a", "rectangle": [0, 0, 0.75, 1]}
    tile = e.Plane(size=(1.5, 1), periodic=True, background="b", shapes=[strip])
    species = {"u": e.Species(diffusion=0, reaction="u * (1.3 - u / 900)", initial=500)}
    seasons, kernels = [e.Season(duration=1, pulse={"u": "k(u)"})], {"k": {"shape": "gaussian", "scale": 0.5}}
    model = e.Model(landscape=tile, species=species, seasons=seasons, kernels=kernels)
    result = e.risk(model, times=[1], births={"u": "1.3 * u"}, neighbourhood=0.4, replicates=40)
    agrees(result, "total", [1.5 * 1170 / (1 + (1170 / 500 - 1) * np.exp(-1.3))])


def test_events_and_draws_act_on_individuals_and_on_densities_alike():
    """Whatever moves them, a linear model's mean is a product of means."""
    line = e.Line(patches=[e.Patch(habitat="a", length=2)])
    species = e.Species(
        diffusion="D",
        reaction="(b - 0.9) * u",
        initial=10,
        release=[{"at": 0.5, "spread": 0.2, "individuals": 7, "time": 1.5}],
    )
    random = {"b": {"uniform": [0.2, 1.4]}, "D": {"values": [0.1, 0.3], "every": 0.5}}
    events = [
        {"time": 0.5, "pulse": {"u": "0.6 * u"}},
        {"time": 2, "landscape": {"patches": [{"habitat": "a", "length": 3}]}},
    ]
    model = e.Model(landscape=line, species={"u": species}, random=random, events=events)

    def gain(time):
        return (np.exp(0.5 * time) - np.exp(-0.7 * time)) / (1.2 * time)

    for births in ({"births": {"u": "b * u"}}, {}):
        result = e.risk(model, times=[0, 3], replicates=3000, **births)
        agrees(result, "total", [20, (12 * gain(1) ** 2 + 7 * gain(0.5)) * gain(1)], slack=1e-9)


def in_a_pond(species, **keys):
    return e.Model(landscape=e.Network(patches=[e.NetworkPatch(habitat="a", size=3)]), species=species, **keys)


@pytest.mark.parametrize("births", [{}, {"u": 0}])
def test_an_event_meets_the_draw_and_the_season_of_its_time(births):
    model = in_a_pond(
        {"u": e.Species(initial=10)},
        random={"luck": {"values": [0, 1]}},
        seasons=[e.Season(duration=0.5, set={"kept": 0.1}), e.Season(duration=0.5, set={"kept": 0.8})],
        events=[{"time": 0.7, "pulse": {"u": "luck * kept * u"}}],
    )
    result = e.risk(model, times=[1], births=births, replicates=1000)
    agrees(result, "extinct", [0.5])
    agrees(result, "total", [12])
    assert "from 0 to 2" in result.conclusion


def test_stages_that_pulses_turn_into_each_other_die_out_together():
    seasons = [
        e.Season(duration=0.5, pulse={"plant": "0.5 * seed", "seed": 0}),
        e.Season(duration=0.5, pulse={"seed": "3 * plant", "plant": 0}),
    ]
    model = in_a_pond({"seed": e.Species(initial=1), "plant": e.Species()}, seasons=seasons)
    result = e.risk(model, times=[0.25], births={"seed": 0}, replicates=2000)
    agrees(result, "extinct", [0.5**3], "seed")


def test_competitors_are_no_stages_of_each_other():
    births = {"young": "2 * u / (1 + v)", "seed": "2 * (t > 5e5) * v / (1 + u)"}
    species = {
        "young": e.Species(reaction=births["young"] + " - young"),
        "u": e.Species(reaction="young - u"),
        "seed": e.Species(reaction=births["seed"] + " - seed"),
        "v": e.Species(reaction="seed - v", initial=10),
    }
    result = e.risk(in_a_pond(species), times=[0.1], births=births, replicates=10)
    assert result.extinct == {"young": [1], "u": [1], "seed": [0], "v": [0]}


@pytest.mark.parametrize("births", [{}, {"u": "b * u"}])
@pytest.mark.parametrize(
    ("birth", "gain"), [("40 * exp(-((t - 0.53) / 0.01)^2)", 0.4 * np.pi**0.5), ("30 * (0.3 < t < 0.32)", 0.6)]
)
def test_a_brief_breeding_season_is_not_missed(births, birth, gain):
    species = {"u": e.Species(reaction="(b - d) * u", initial=3)}
    model = in_a_pond(species, parameters={"b": birth}, random={"d": {"values": [0.4]}})
    agrees(e.risk(model, times=[1], births=births, replicates=2000), "total", [9 * np.exp(gain - 0.4)])


def test_densities_fall_from_far_above_their_capacity():
    model = in_a_pond({"u": e.Species(reaction="r * u * (1 - u)", initial=300)}, random={"r": {"values": [1.4]}})
    agrees(e.risk(model, times=[1], replicates=2), "total", [3 / (1 - 299 / 300 * np.exp(-1.4))], slack=1e-3)


def test_a_random_start_is_refused():
    model = in_a_pond({"u": e.Species(initial="K")}, random={"K": {"values": [1, 2]}})
    with pytest.raises(e.InputError, match=r"species\.u\.initial uses the random parameter K"):
        e.risk(model, times=[1])


def test_individuals_refuse_a_tensor_that_would_need_negative_rates():
    species = {"u": e.Species(diffusion=[[0.2, 0.12], [0.12, 0.1]], reaction="-u", initial=5)}
    model = e.Model(landscape=e.Plane(size=(2, 1), background="a"), species=species)
    with pytest.raises(e.InputError, match=r"species\.u\.diffusion: is a tensor"):
        e.risk(model, times=[1], births={"u": 0}, numerics={"cell_size": 0.2})


def test_ranks_do_not_change_the_numbers(tmp_path):
    study = {"kind": "risk", "times": [2, 5], "births": {"u": "(birth + luck) * u"}, "replicates": 750, "seed": 3}
    data = two_ponds() | {"random": {"luck": {"uniform": [0, 0.4]}}, "studies": {"risk": study}}
    path = written(tmp_path, data)
    alone = e.run(path, tmp_path / "one", plots=False)["studies"]["risk"]
    assert ecotone("run", path, "--out", tmp_path / "two", "--no-plots", ranks=2).returncode == 0
    assert summary(tmp_path / "two")["studies"]["risk"] == alone
    assert e.risk(e.load(path), **{k: v for k, v in study.items() if k != "kind"} | {"seed": 4}).total != alone["total"]


@pytest.mark.parametrize(
    ("species", "keys", "words"),
    [
        ({"reaction": "u * (1 - u)"}, {}, "neighbourhood: is missing"),
        ({"reaction": "2 * u"}, {}, "births: leaves u a death rate of -0.5"),
        ({"reaction": "1 - u"}, {}, "which no individual brings about"),
        (
            {"reaction": "u * (1 - u)", "initial": 3},
            {"births": {"u": "u * (1.5 - u)"}, "neighbourhood": 1},
            "not negative",
        ),
        ({"initial": 1e9}, {}, "simulate"),
        ({"reaction": "1.5 * u"}, {"times": [20]}, "more than 2,000,000.*simulate"),
        ({}, {"births": {}}, "nothing left to chance"),
    ],
)
def test_what_individuals_cannot_do_is_refused(species, keys, words):
    line = e.Line(patches=[e.Patch(habitat="a", length=3)])
    model = e.Model(landscape=line, species={"u": e.Species(**{"diffusion": 1, "initial": 1} | species)})
    with pytest.raises(e.InputError, match=words):
        e.risk(model, **{"times": [1], "births": {"u": "1.5 * u"}} | keys)


def barely_declining(folder):
    """On cells that overstate its growth rate by 0.009, which would nearly double its total by time 50."""
    land = e.Map(file=saved(folder, ragged((20, 24)), Affine(25, 0, 0, 0, -25, 500)), habitats={"a": 1, "b": 2})
    species = e.Species(diffusion={"a": 3000, "b": 8000}, affinity={"a": 2, "b": 1}, reaction="(birth - death) * u")
    parameters = {"birth": {"a": 1.2, "b": 0}, "death": {"a": 0.6, "b": 1.5}}
    rate = e.invasion(e.Model(landscape=land, species={"u": species}, parameters=parameters)).growth_rate
    species = replace(species, reaction=f"(birth - death - {rate + 0.01}) * u", initial={"a": 2, "b": 0})
    units = e.Units(length="m", time="year", density="voles/ha")
    return e.Model(landscape=land, species={"u": species}, parameters=parameters, units=units)


def test_the_error_of_the_cells_does_not_add_up_over_many_generations(tmp_path):
    model = barely_declining(tmp_path)
    result, densities = e.risk(model, times=[0, 50], births=BIRTHS, replicates=3000), e.simulate(model, times=[0, 50])
    one = e.establishment(model, births=BIRTHS, times=[50], from_={"a": "a"}).surviving["a"][0]
    agrees(result, "total", densities.total["u"], slack=1e-9)
    agrees(result, "extinct", [0, (1 - one) ** densities.total["u"][0]])
    assert result.error["total"]["u"][1] < 0.15 * result.total["u"][1] and result.error["extinct"]["u"][1] < 0.025


def test_a_total_that_dwindles_through_random_years_is_right_in_proportion(tmp_path):
    """It falls 400-fold, and the years hardly differ."""
    model = barely_declining(tmp_path)
    species = replace(model.species["u"], reaction=model.species["u"].reaction + " + (luck - 0.29) * u")
    model = replace(model, species={"u": species}, random={"luck": {"values": [-1e-6, 1e-6], "every": 10}})
    result = e.risk(model, times=[0, 20], replicates=4)
    true = e.simulate(model, times=[0, 20], set={"luck": 0}, numerics={"tolerance": 1e-4}).total["u"]
    agrees(result, "total", true, slack=1e-9)
    assert result.error["total"]["u"][1] < 0.05 * true[1]


def test_cells_that_are_too_coarse_to_correct_are_not_converged():
    line = e.Line(patches=[e.Patch(habitat="a", length=3)])
    species = e.Species(diffusion=0.9, reaction="u * (1.4 - 0.45)", boundary="absorbing", initial=10)
    model = e.Model(landscape=line, species={"u": species})
    result = e.risk(model, times=[20], births={"u": "1.4 * u"}, replicates=200, numerics={"cell_size": 1.5})
    assert not result.converged and "numerics.cell_size" in result.warnings[-1]
