"""A founder's chance, and growth in random years, against reference values and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

import ecotone as e
from builders import cases
from honest import holds
from lines import droughts, founders, on_patches
from rasters import ELEMENTS, VOLUMES, on, ragged, saved

CASES = cases("chance")
POND = e.Network(patches=[e.NetworkPatch(habitat="a", size=2)])
LINE = e.Line(patches=[e.Patch(habitat="a", length=2)])
BIRTHS = {"u": "birth * u"}


@pytest.mark.parametrize("name", ["wood_and_field", "leaky_stream", "doomed"])
def test_one_founder(name):
    p, true = CASES[name]["parameters"], CASES[name]["results"]
    habitats = "abc"[: len(p["lengths"])]
    result = e.establishment(founders(p), births=BIRTHS, times=p["times"], from_={h: h for h in habitats})
    for habitat, chance, surviving in zip(habitats, true["chance"], np.transpose(true["surviving"]), strict=True):
        holds(result, f"chance.{habitat}", chance, scale=max(chance, 0.01))
        holds(result, f"surviving.{habitat}", surviving)
    assert (name == "doomed") == (result.needed["a"] is None) == ("cannot found" in result.conclusion)


def test_several_founders_and_how_many_are_needed():
    case = CASES["wood_and_field"]
    result = e.establishment(founders(case["parameters"]), births=BIRTHS, individuals=3, from_={"field": [1.4, 3.7]})
    holds(result, "chance.field", 1 - (1 - case["results"]["chance"][1]) ** 3)
    assert result.needed["field"] == 7 and result.best["x"] == pytest.approx(0.7, abs=0.15)


@pytest.mark.parametrize("stage", ["young", "adult"])
def test_life_stages(stage):
    p = CASES["larva_and_adult"]["parameters"]
    species = {
        "young": {"diffusion": "diffusion", "reaction": "birth * adult - (young_death + maturing) * young", "jumps": 1},
        "adult": {"diffusion": "adult_diffusion", "reaction": "maturing * young - adult_death * adult"},
    }
    model = on_patches(p, species, tables=p.keys() - {"lengths", "jump"})
    result = e.establishment(model, invader=stage, births={"young": "birth * adult"}, from_={"a": "a", "b": "b"})
    for habitat, true in zip("ab", CASES["larva_and_adult"]["results"][stage], strict=True):
        holds(result, f"chance.{habitat}", true, known_to=1e-6)


def test_captive_founders_count_through_their_wild_young():
    species = {
        "captive": e.Species(reaction="-0.9 * captive"),
        "wild": e.Species(reaction="1.7 * (wild + captive) - 0.4 * wild"),
        "found": e.Species(reaction="0.2 * wild"),
    }
    model, wild = e.Model(landscape=POND, species=species), 1 - 0.4 / 1.7
    result = e.establishment(model, invader="captive", births={"wild": "1.7 * (wild + captive)"})
    holds(result, "chance.anywhere", 1.7 * wild / (0.9 + 1.7 * wild))
    with pytest.raises(e.InputError, match="births: leaves"):
        e.establishment(model, invader="captive")


@pytest.mark.parametrize("landscape", [POND, LINE])
def test_lines_end_where_births_just_make_up_for_deaths(landscape):
    species = e.Species(reaction="-u^2", diffusion=0.3 if landscape is LINE else None)
    result = e.establishment(e.Model(landscape=landscape, species={"u": species}), births={"u": "1.7 * u"}, times=[50])
    assert result.chance == {"anywhere": 0} and result.needed == {"anywhere": None}
    holds(result, "surviving.anywhere", [1 / (1 + 1.7 * 50)])


def test_an_allee_effect_is_said_to_be_left_out():
    model = e.Model(landscape=POND, species={"u": e.Species(reaction="1.7 * u^2 / (1 + u) - 0.2 * u")})
    result = e.establishment(model, births={"u": "1.7 * u^2 / (1 + u)"}, individuals=500)
    assert (
        result.allee_effect
        and "A lone individual cannot found a lasting u" in result.conclusion
        and "`risk`" in result.conclusion
    )


@pytest.mark.parametrize("reaction", ["(b - 0.7) * u", "0.2 * u"])
def test_births_that_change_within_a_season(reaction):
    """Kendall (1948): 1 / p = exp(-R(T)) + the integral of b exp(-R), where R is that of the net rate."""
    is_brief = "b" in reaction
    birth = "9 * (0.3 < mod(t, 1) < 0.36)" if is_brief else "2.3 + 2 * sin(2 * pi * t)"
    keys = {"parameters": {"b": birth}, "seasons": [e.Season(duration=1)]}
    model = e.Model(landscape=POND, species={"u": e.Species(reaction=reaction)}, **keys)
    times = (np.arange(100_000) + 0.5) / 100_000
    births = 9 * (abs(times - 0.33) < 0.03) if is_brief else 2.3 + 2 * np.sin(2 * np.pi * times)
    fall = np.exp(-np.cumsum(births - 0.7 if is_brief else 0.2 + 0 * times) / len(times))
    result = e.establishment(model, births={"u": "b * u"}, times=[1])
    holds(result, "surviving.anywhere", [1 / (fall[-1] + (births * fall).mean())], known_to=3e-5)


@pytest.mark.parametrize(
    ("changes", "births", "words"),
    [
        ({"species": {"u": e.Species(diffusion=1, reaction="0.1 + u")}}, "u", "never rare"),
        ({}, "(2 + t) * u", r"births\.u.*depends on time"),
        ({"landscape": e.Line(patches=[{"habitat": "a", "length": np.inf}, *LINE.patches])}, "u", "from: is missing"),
    ],
)
def test_what_founders_cannot_do_is_refused(changes, births, words):
    model = e.Model(**{"landscape": LINE, "species": {"u": e.Species(diffusion=1, reaction="-u")}} | changes)
    with pytest.raises(e.InputError, match=words):
        e.establishment(model, births={"u": births})


def test_residents_lower_the_chance():
    species = {"u": e.Species(reaction="u * (1.7 - 0.4 - 0.6 * v - u)"), "v": e.Species(reaction="v * (0.8 - v)")}
    result = e.establishment(e.Model(landscape=POND, species=species), residents=["v"], births={"u": "1.7 * u"})
    holds(result, "chance.anywhere", 1 - (0.4 + 0.6 * 0.8) / 1.7)


def test_seasons_run_backwards():
    """Kendall (1948): 1 / p is linear. Poisson young come first, and then a summer of births and a hard winter."""
    seasons = [
        e.Season(duration=0.4, pulse={"u": "1.6 * u"}, set={"b": 1.5, "d": 0.3}),
        e.Season(duration=0.6, set={"b": 0, "d": 0.9}),
    ]
    model = e.Model(landscape=POND, species={"u": e.Species(reaction="(b - d) * u")}, seasons=seasons)

    def year(p, winter=0.6):
        p *= np.exp(-0.9 * winter)
        p = 1 / (1.5 / 1.2 + (1 / p - 1.5 / 1.2) * np.exp(-1.2 * 0.4))
        return 1 - (1 - p) * np.exp(-0.6 * p)

    result = e.establishment(model, births={"u": "b * u"}, times=[0.7, 2, 2.7])
    holds(result, "chance.anywhere", brentq(lambda p: year(p) - p, 0.01, 1))
    holds(result, "surviving.anywhere", [year(1, 0.3), year(year(1)), year(year(year(1, 0.3)))])


def test_seeds_that_jump():
    """On uniform land a kernel changes nothing, and on an island the chance ends with the growth rate."""
    kernels, patches = {"k": {"shape": "laplace", "scale": 0.7}}, [e.Patch(habitat="a", length=1.1)]
    species = {"u": e.Species(reaction="k(1.9 * u) - 0.6 * u")}
    model = e.Model(landscape=e.Periodic(patches=patches), species=species, kernels=kernels)
    holds(e.establishment(model, births={"u": "k(1.9 * u)"}), "chance.anywhere", 1 - 0.6 / 1.9)
    yearly = replace(
        model, species={"u": e.Species()}, seasons=[e.Season(duration=1, pulse={"u": "k(0.8 * u) + 0.7 * u"})]
    )
    holds(
        e.establishment(yearly), "chance.anywhere", brentq(lambda p: 1 - (1 - 0.7 * p) * np.exp(-0.8 * p) - p, 0.01, 1)
    )
    critical = 1.4 * np.arctan((ratio := 1.9 / 0.6 - 1) ** -0.5) / ratio**0.5
    for share in (0.98, 1.02):
        island = replace(model, landscape=e.Line(patches=[e.Patch(habitat="a", length=share * critical)]))
        assert (e.establishment(island, births={"u": "k(1.9 * u)"}).chance["anywhere"] > 0) == (share > 1)


def test_a_rasters_cells_agree_with_elements(tmp_path):
    model = on(saved(tmp_path, ragged((18, 24))), drift=[30, 10], boundary={"right": "absorbing"})
    keys = {
        "births": {"u": {"wood": "1.4 * u", "open": 0}},
        "from_": {"nest": [400_200, 299_850], "wood": "wood"},
        "times": [1],
    }
    cells, elements = (
        e.establishment(model, **keys, numerics=each.changed(tolerance=2e-3)) for each in (VOLUMES, ELEMENTS)
    )
    for place in keys["from_"]:
        holds(
            cells, f"chance.{place}", elements.chance[place], tolerance=4e-3, known_to=elements.error["chance"][place]
        )
        holds(cells, f"surviving.{place}", elements.surviving[place], tolerance=4e-3, known_to=5e-4)


def test_births_that_leave_negative_deaths_are_refused():
    model = founders(CASES["wood_and_field"]["parameters"])
    for births in ({}, {"u": "0.5 * birth * u"}):
        with pytest.raises(e.InputError, match=r"births: leaves u a death rate of -.* in a"):
            e.establishment(model, births=births)


def test_the_almost_sure_growth_rate():
    model, true = droughts(), CASES["droughts"]["results"]
    result = e.invasion(model)
    assert result.converged and abs(result.growth_rate - true["growth_rate"]) < 2 * result.error["growth_rate"] < 4e-3
    holds(e.invasion(model, set={"drought": 0.3}, speeds=False), "growth_rate", true["mean_year"])


def lottery(**law):
    species = {"u": e.Species(reaction=0, initial=0.5)}
    seasons = [e.Season(duration=2, pulse={"u": "R * u / (1 + u)"})]
    return e.Model(landscape=POND, species=species, seasons=seasons, random={"R": law}, parameters={"q": 0.2})


def test_a_rare_species_stays_rare_between_draws_that_are_far_apart():
    random = {"d": {"values": [0.2, 1.4], "every": 20}}
    model = e.Model(landscape=POND, species={"u": e.Species(reaction="u * (2 - d - u)")}, random=random)
    holds(e.invasion(model), "growth_rate", 1.2)


def test_draws_need_not_keep_step_with_the_year():
    result = e.invasion(lottery(values=[2.3, 2.4], every=2.74))
    assert abs(result.growth_rate - np.log(2.3 * 2.4) / 4) < 1.5 * result.error["growth_rate"] < 1e-3


def test_a_pulse_takes_negative_draws():
    model = replace(lottery(normal=[-0.1, 0.7]), seasons=[e.Season(duration=2, pulse={"u": "exp(R) * u / (1 + u)"})])
    assert e.invasion(model).growth_rate == pytest.approx(-0.05, abs=1e-6)
    with pytest.raises(e.InputError, match=r"pulse\.u: gives the density -.*R = -"):
        e.invasion(lottery(normal=[0.5, 0.3]))


def test_a_stage_that_arises_only_in_some_years():
    """A year multiplies the adults by 3 if there is mast, and otherwise by 0.5."""
    seasons = [
        e.Season(duration=0.5, pulse={"seed": "2.5 * (mast > 0.7) * u", "u": "0.5 * u"}),
        e.Season(duration=0.5, pulse={"seed": 0, "u": "u + seed"}),
    ]
    species, random = {"seed": e.Species(), "u": e.Species()}, {"mast": {"values": [0, 1]}}
    result = e.invasion(e.Model(landscape=POND, species=species, seasons=seasons, random=random), invader="u")
    assert result.stages == ["u", "seed"] and result.growth_rate == pytest.approx(np.log(1.5) / 2, abs=1e-6)


def test_a_rare_catastrophe_is_waited_for():
    found = e.invasion(lottery(values=[1.2, 1e-30], chances=[0.9995, 0.0005]))
    assert found.growth_rate == pytest.approx((0.9995 * np.log(1.2) + 0.0005 * np.log(1e-30)) / 2, abs=1e-6)
    with pytest.raises(e.InputError, match=r"random\.R\.chances: has one too small"):
        e.invasion(lottery(values=[1.2, 1e-30], chances=[1 - 1e-7, 1e-7]))


def test_a_rare_parasitoid_is_not_lost_in_rounding():
    pulse = {"host": "host * exp(0.5 * (1 - host) - 0.01 * u)", "u": "R * host * (1 - exp(-0.01 * u))"}
    species, seasons = {"host": e.Species(), "u": e.Species()}, [e.Season(duration=1, pulse=pulse)]
    model = e.Model(landscape=POND, species=species, seasons=seasons, random={"R": {"values": [60, 420]}})
    assert e.invasion(model, residents=["host"]).growth_rate == pytest.approx(np.log(0.6 * 4.2) / 2, abs=1e-5)


def test_the_drought_frequency_at_which_persistence_ends():
    """Lewontin and Cohen (1969): the mean of the logarithm decides."""
    found = e.threshold(lottery(values=[1.8, 0.4], chances=["1 - q", "q"]), parameter="q", between=[0.05, 0.9])
    assert found.converged and abs(found.value - np.log(1.8) / np.log(1.8 / 0.4)) < 2 * found.error["value"] < 0.01
    rare = e.invasion(lottery(lognormal=[0.9, "4 * q"]))
    assert rare.growth_rate == pytest.approx(np.log(0.9) / 2, abs=1e-6) and "cannot establish" in rare.conclusion


def test_random_years_let_two_species_coexist():
    """Chesson and Warner's (1981) lottery, in which adults outlive bad years."""
    share = "0.3 * {0} * {1} / (a * u + b * v + 1e-3)"
    pulse = {"u": "0.7 * u + " + share.format("a", "u"), "v": "0.7 * v + " + share.format("b", "v")}
    random = {"a": {"lognormal": [1.1, 0.8]}, "b": {"lognormal": [1, 0.8]}}
    species = {name: e.Species(initial=0.5) for name in "uv"}
    model = e.Model(landscape=POND, species=species, seasons=[e.Season(duration=1, pulse=pulse)], random=random)
    result, (scores, weights) = e.outcome(model), np.polynomial.hermite_e.hermegauss(40)
    true = weights @ np.log(0.7 + 0.3 * np.exp(0.8 * np.sqrt(2) * scores) / 1.1) / weights.sum()
    assert (
        result.outcome == "coexistence" and abs(result.growth_rates["v"] - true) < 2 * result.error["growth_rates"]["v"]
    )
    assert e.outcome(model, set={"a": 1.1, "b": 1}).outcome == "u wins"


def test_mistakes_in_chance_are_named():
    with pytest.raises(e.InputError, match=r"random\.R\.chances: add up to 0\.9"):
        lottery(values=[1, 2], chances=["q", 0.7])
    model = founders(CASES["doomed"]["parameters"])
    with pytest.raises(e.InputError, match=r"diffusion.*If D = -"):
        replace(model, random={"D": {"normal": [1, 0.4]}}, species={"u": e.Species(diffusion="D")})
    with pytest.raises(e.InputError, match="cannot take the random parameter drought"):
        e.steady(droughts())
    with pytest.raises(e.InputError, match=r"random\.R: is the same in every habitat"):
        e.invasion(lottery(values=[1, 2]), set={"R.a": 1})
    with pytest.raises(e.InputError, match=r"random\.S: uses R, but draws are independent"):
        replace(lottery(values=[1, 2]), random={"R": {"values": [1, 2]}, "S": {"normal": ["R", 1]}})
    with pytest.raises(e.InputError, match=r"diffusion.*If D = "):
        e.invasion(replace(model, random={"D": {"uniform": [-1, 1]}}, species={"u": e.Species(diffusion="D^2 - 0.1")}))
    with pytest.raises(e.InputError, match="random: changes when an event"):
        replace(lottery(values=[1, 2]), events=[{"time": "R", "pulse": {"u": 0}}])
    with pytest.raises(e.InputError, match=r"events\[0\]\.set: changes `every`"):
        replace(lottery(values=[1, 2], every="q"), events=[{"time": 1, "set": {"q": 1}}])


@pytest.mark.parametrize("seasons", [[], [e.Season(duration=1.5)]])
def test_founders_that_neither_breed_nor_die_are_refused(seasons):
    model = e.Model(landscape=LINE, species={"u": e.Species(diffusion=0.3)}, seasons=seasons)
    with pytest.raises(e.InputError, match=r"species.u.reaction: has no births and no deaths"):
        e.establishment(model, births={"u": 0})
    leaky = replace(model, species={"u": e.Species(diffusion=0.3, boundary="absorbing")})
    assert e.establishment(leaky, births={"u": 0}).chance["anywhere"] == 0


def test_births_in_a_term_on_a_side_are_refused():
    terms = [lambda f: 0.9 * f.densities["u"] * f.test * f.ds("left")]
    model = e.Model(landscape=LINE, species={"u": e.Species(diffusion=0.3, reaction="-0.1 * u", terms=terms)})
    with pytest.raises(e.InputError, match=r"species.u.terms: adds individuals"):
        e.establishment(model, births={"u": 0})


def test_births_that_step_between_the_nodes_count():
    species = {"u": e.Species(diffusion=0.3, reaction="0.5 * u")}
    patches = [
        e.Patch(habitat=habitat, length=length) for habitat, length in zip("aba", (1.11, 0.04, 0.85), strict=True)
    ]
    drawn = e.establishment(
        e.Model(landscape=e.Line(patches=patches), species=species), births={"u": {"a": "0.6 * u", "b": "30 * u"}}
    )
    births = {"u": "u * where(abs(x - 1.13) < 0.02, 30, 0.6)"}
    written = e.establishment(e.Model(landscape=LINE, species=species), births=births)
    assert abs(written.chance["anywhere"] - drawn.chance["anywhere"]) < 3 * written.error["chance"]["anywhere"]
