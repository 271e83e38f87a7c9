"""Dispersal kernels, against reference values and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from rasterio.transform import Affine
from scipy.optimize import brentq, minimize_scalar
from scipy.special import erf
from scipy.stats import norm

import ecotone as e
from builders import cases
from commands import ecotone, summary, written
from ecotone.solvers.time.floquet import Monodromy
from fits import table
from honest import holds
from lines import on_patches
from rasters import on, ragged, saved

CASES = cases("kernels")
EACH_YEAR = [e.Season(duration=1, pulse={"u": "k(R * u / (1 + u))"})]


def yearly(p):
    return on_patches(p, {"u": {}}, tables=["R"], seasons=EACH_YEAR, kernels={"k": p["kernel"]})


def uniform(kernel, length=1.3, seasons=(), plane=False, parameters=None, **species):
    tile = e.Plane(size=(length, 0.7 * length), background="a", periodic=True)
    landscape = tile if plane else e.Periodic(patches=[e.Patch(habitat="a", length=length)])
    keys = {"kernels": {"k": kernel}, "seasons": seasons, "parameters": parameters or ({"R": 2.3} if seasons else {})}
    return e.Model(landscape=landscape, species={"u": e.Species(**species)}, **keys)


@pytest.mark.parametrize("name", ["laplace_patches", "gaussian_patches", "fat_tailed_island"])
def test_integrodifference_equations(name):
    model, true = yearly(CASES[name]["parameters"]), CASES[name]["results"]
    result, year = e.invasion(model), e.cycle(model)
    for key in true.keys() & {"growth_rate", "speed"}:
        holds(result, key, true[key])
    for habitat, mean in zip("abc", true["mean"], strict=False):
        holds(year, f"mean_at_start.u.{habitat}", mean, scale=max(true["mean"]))


def seed_rain(reaction="k(birth * u) - death * u"):
    p = CASES["seed_rain"]["parameters"]
    species = {"u": {"diffusion": "diffusion", "reaction": reaction, "jumps": True}}
    return on_patches(p, species, tables=["diffusion", "birth", "death"], kernels={"k": p["kernel"]})


def test_seed_rain_beside_diffusion():
    result = e.invasion(seed_rain())
    for key, true in CASES["seed_rain"]["results"].items():
        holds(result, key, true)


def test_competition_at_a_distance_makes_clumps():
    p, true = CASES["tophat_clumps"]["parameters"], CASES["tophat_clumps"]["results"]
    result = e.steady(uniform(p["kernel"], 0.4, diffusion=p["diffusion"], reaction=f"u * ({p['r']} - k(u))"))
    for key, value in true.items():
        holds(result, key, value)
    assert not result.stable and "patterns" in result.conclusion


def test_a_gaussian_kernel_in_the_plane_is_as_fast_in_every_direction():
    result = e.invasion(uniform({"shape": "gaussian", "scale": 0.6}, seasons=EACH_YEAR, plane=True), envelope=7)
    holds(result, "envelope.speeds", [0.6 * np.sqrt(2 * np.log(2.3))] * 7)


def test_a_density_of_ones_own_has_the_speed_of_its_transform():
    """Nine in ten jumps are short."""
    density = "0.9 * exp(-distance / 0.2) / 0.2 + 0.1 * exp(-distance / far) / far"
    model = uniform({"density": density}, seasons=EACH_YEAR, parameters={"R": 2.3, "far": 1.5})
    speed = lambda s: np.log(2.3 * (0.9 / (1 - (0.2 * s) ** 2) + 0.1 / (1 - (1.5 * s) ** 2))) / s  # noqa: E731
    holds(e.invasion(model), "speed", minimize_scalar(speed, bounds=(0.01, 0.666), options={"xatol": 1e-9}).fun)


@pytest.mark.parametrize(
    "kernel",
    [
        {"shape": "student", "scale": 0.5, "degrees": 30},
        {"density": "exp(-sqrt(distance))"},
        {"density": "exp(-distance^0.95)"},
        {"density": "exp(-log(distance)^2 / 0.002) / distance"},
    ],
)
def test_a_fat_tail_is_given_no_speed(kernel):
    model = uniform(kernel, seasons=EACH_YEAR)
    for result in (e.front(model), rare := e.invasion(model)):
        assert result.speed is None and "accelerates" in result.conclusion
    holds(rare, "growth_rate", np.log(2.3))


def test_a_density_that_has_no_bound_at_its_centre():
    model = uniform({"density": "exp(-distance / 0.3) / sqrt(distance)"}, seasons=EACH_YEAR)
    speed = lambda s: np.log(1.15 * ((1 - 0.3 * s) ** -0.5 + (1 + 0.3 * s) ** -0.5)) / s  # noqa: E731
    holds(e.invasion(model), "speed", minimize_scalar(speed, bounds=(0.1, 3.333), options={"xatol": 1e-9}).fun)


def test_the_estimate_covers_the_lattice_of_a_kernel_with_a_step():
    """On an island of twice its reach, each half of the eigenfunction is a sine wave, which gives a closed form."""
    island = e.Line(patches=[e.Patch(habitat="a", length=2 * 0.7)])
    result = e.invasion(replace(uniform({"shape": "tophat", "scale": 0.7}, seasons=EACH_YEAR), landscape=island))
    true = np.log(2.3 / (2 * np.arcsin(3 / 5)))
    assert result.converged and abs(result.growth_rate - true) < 1.3 * result.error["growth_rate"]


def test_the_critical_length_of_an_island():
    """Kot and Schaffer (1986), for Laplace's kernel."""
    line = e.Line(patches=[e.Patch(habitat="a", length="L")])
    model = replace(
        uniform({"shape": "laplace", "scale": 0.7}, seasons=EACH_YEAR), landscape=line, parameters={"R": 2.3, "L": 1}
    )
    holds(e.threshold(model, parameter="L", between=[0.2, 4]), "value", 1.4 * np.arctan(1.3**-0.5) / 1.3**0.5)


def test_offspring_and_sensitivities_count_the_seeds():
    model = seed_rain()
    number = e.invasion(model, births={"u": "k(birth * u)"}, speeds=False).reproduction_number
    scaled = seed_rain(f"k(birth * u) / {number} - death * u")
    holds(e.invasion(scaled, speeds=False), "growth_rate", 0, scale=1, known_to=1e-5)
    rates = [e.invasion(model, set={"birth.b": 0.3 + h}, speeds=False).growth_rate for h in (-0.01, 0.01)]
    assert e.sensitivity(model).derivatives["birth.b"] == pytest.approx(np.diff(rates)[0] / 0.02, rel=1e-3)


def test_a_bistable_front_is_nearly_that_of_a_step():
    """A step at a, and Laplace's kernel: the speed is -scale log(2 a) (Kot, Lewis and van den Driessche 1996)."""
    seasons = [e.Season(duration=1, pulse={"u": "k(u^20 / (u^20 + 0.25^20))"})]
    model = uniform({"shape": "laplace", "scale": 0.7}, 0.5, seasons, parameters={"unused": 1})
    result = e.front(model, numerics={"tolerance": 0.01})
    assert result.type == "bistable" and result.speed == pytest.approx(0.7 * np.log(2), rel=0.03)


def test_the_far_tail_of_a_kernel_feeds_a_fast_front():
    """Its edge falls nearly as slowly as the kernel, so a cut at 1e-14 would slow it by 0.3%."""
    model = uniform({"shape": "laplace", "scale": 0.7}, 2.2, EACH_YEAR, parameters={"R": 9}, diffusion=0)
    true = minimize_scalar(lambda s: np.log(9 / (1 - (0.7 * s) ** 2)) / s, bounds=(0.1, 1.42)).fun
    result = e.front(model)
    holds(result, "speed", true)
    assert result.measured_speed == pytest.approx(true, rel=1e-3)


def test_a_fast_invasion_of_a_long_line_loses_no_ground():
    """The true total is extrapolated from direct sums on grids of 0.04 and 0.02."""
    release, line = [{"at": 5, "spread": 0.5}], e.Line(patches=[e.Patch(habitat="a", length=150)])
    model = uniform({"shape": "laplace", "scale": 0.7}, 1, EACH_YEAR, parameters={"R": 9}, diffusion=0, release=release)
    result = e.simulate(replace(model, landscape=line), times=[45])
    assert result.converged
    assert abs(result.total["u"][0] - 974.513) <= 3 * result.error["total"]["u"][0]


def test_a_pulled_front_of_seeds():
    result = e.front(seed_rain("k(birth * u) - u * (death + u)"), numerics={"tolerance": 0.01})
    assert result.type == "pulled" and result.measured_speed == pytest.approx(2.239, rel=0.01)


@pytest.mark.parametrize("direction", [0, 180])
def test_a_front_gains_nothing_at_the_seams_of_a_tile(direction):
    model = uniform({"shape": "gaussian", "scale": 0.4}, reaction="k(1.2 * u) - u * (0.5 + u)")
    result = e.front(model, direction=direction, numerics={"tolerance": 0.02})
    true = minimize_scalar(lambda s: (1.2 * np.exp(0.08 * s**2) - 0.5) / s, bounds=(0.1, 9)).fun
    assert result.type == "pulled" and result.measured_speed == pytest.approx(true, rel=0.01)


def test_rounding_ahead_of_a_front_grows_into_no_invasion():
    """A Gaussian release stays one while it is rare."""
    seasons = [e.Season(duration=1, pulse={"u": "k(9 * u)"})]
    model = uniform(
        {"shape": "gaussian", "scale": 0.5}, seasons=seasons, parameters={"unused": 1}, initial="exp(-x^2 / 0.5)"
    )
    model = replace(model, landscape=e.Line(patches=[e.Patch(habitat="a", length=100)]))
    far = e.simulate(model, times=[25], probes={"far": 90}, numerics={"tolerance": 0.01}).probes["far"]["u"][0]
    assert far < 1e-30


@pytest.mark.parametrize("scheme", ["volumes", "elements"])
def test_what_falls_off_a_map_is_lost(tmp_path, scheme):
    file = saved(tmp_path, np.ones((20, 16), int), Affine(30, 0, 0, 0, -20, 400))
    model = on(file, diffusion=0, affinity=None, reaction=0, initial=1)
    model = replace(
        model, kernels={"k": {"shape": "gaussian", "scale": 90}}, seasons=[{"duration": 1, "pulse": {"u": "k(u)"}}]
    )

    def kept(length):
        z = length / 90 / np.sqrt(2)
        return length * (erf(z) + (np.exp(-(z**2)) - 1) / (z * np.sqrt(np.pi)))

    holds(e.simulate(model, times=[1], numerics={"scheme": scheme}), "total.u", [kept(480) * kept(400)])


def annual_on_a_rectangle(tmp_path, scale):
    file = saved(tmp_path, np.ones((20, 16), int), Affine(30, 0, 0, 0, -20, 400))
    model = on(file, {"R": 2.3}, diffusion=0, affinity=None, reaction=0)
    return replace(model, kernels={"k": {"shape": "gaussian", "scale": scale}}, seasons=EACH_YEAR)


@pytest.mark.parametrize("scale", [110, 700])
def test_jumps_as_long_as_the_island_take_few_years_to_solve(tmp_path, monkeypatch, scale):
    def kept(length):
        """The principal eigenvalue on a line, by Nystrom's method."""
        nodes, weights = (length / 2 * each for each in np.polynomial.legendre.leggauss(40))
        return np.linalg.eigvals(norm.pdf(nodes, nodes[:, None], scale) * weights).real.max()

    years, year = [], Monodromy.__call__
    monkeypatch.setattr(Monodromy, "__call__", lambda *given: years.append(1) or year(*given))
    holds(e.invasion(annual_on_a_rectangle(tmp_path, scale)), "growth_rate", np.log(2.3 * kept(480) * kept(400)))
    assert len(years) < 40


def test_cells_that_dwarf_a_kernel_say_so(tmp_path):
    found = e.invasion(annual_on_a_rectangle(tmp_path, 2), numerics={"scheme": "volumes"})
    assert not found.converged and "write it as diffusion" in " ".join(found.warnings)
    assert abs(found.growth_rate - np.log(2.3)) < found.error["growth_rate"]


@pytest.mark.parametrize("crs", [None, "EPSG:4326"])
def test_cells_agree_with_elements(tmp_path, crs):
    grid = Affine(4e-4, 0, 10, 0, -3e-4, 50) if crs else Affine(30, 0, 0, 0, -30, 600)
    model = on(saved(tmp_path, ragged((16, 20), grain=4), grid, crs))
    jumping = replace(model.species["u"], reaction="u * (r - u) + 0.6 * (k(u) - u)")
    model = replace(model, kernels={"k": {"shape": "laplace", "scale": 60}}, species={"u": jumping})
    for study, path in ((e.invasion, "growth_rate"), (e.steady, "total.u")):
        cells, elements = (study(model, numerics={"scheme": s, "tolerance": 3e-3}) for s in ("volumes", "elements"))
        true = elements.growth_rate if study is e.invasion else elements.total["u"]
        holds(cells, path, true, tolerance=3e-3, known_to=5e-4 * true)


def test_the_error_covers_what_varies_within_a_rasters_cells(tmp_path):
    file = saved(tmp_path, ragged((12, 15), holes=0.2), Affine(30, 0, 0, 0, -30, 360))
    model = on(file, {"b": {"wood": 1.9, "open": 0.8}}, diffusion=0, affinity=None, reaction=0)
    seeding = replace(model.species["u"], reaction="k(b * u) - 0.6 * u")
    model = replace(model, kernels={"k": {"shape": "gaussian", "scale": 100}}, species={"u": seeding})
    found, fine = (
        e.establishment(model, births={"u": "k(b * u)"}, numerics={"scheme": "volumes"} | keys)
        for keys in ({}, {"cell_size": 5})
    )
    assert abs(found.chance["anywhere"] - fine.chance["anywhere"]) < 3 * found.error["chance"]["anywhere"]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["volumes", "elements"])
def test_two_ranks_share_jumps_founders_and_random_years(tmp_path, scheme):
    file = saved(tmp_path, ragged((12, 10), grain=3), Affine(30, 0, 0, 0, -30, 360))
    calm = {"set": {"luck": 0}}
    path = written(tmp_path, {
        "parameters": {"r": {"wood": 0.9, "open": -0.4}},
        "random": {"luck": {"values": [-0.3, 0.3]}},
        "landscape": {"kind": "map", "file": str(file), "habitats": {"wood": [1]}, "other": "open"},
        "kernels": {"k": {"shape": "laplace", "scale": 60}},
        "species": {"u": {"diffusion": 700, "reaction": "u * (r + luck - 0.6 - u) + 0.6 * k(u)", "initial": 0.2}},
        "numerics": {"scheme": scheme, "distribute": True, "tolerance": 0.02},
        "studies": {
            "growth": {"kind": "invasion", **calm},
            "run": {"kind": "simulate", "times": [2], **calm},
            "founder": {"kind": "establishment", "births": {"u": "u + 0.6 * k(u)"}, **calm},
            # On so few cells, two ranks would spend minutes in waiting for each other.
            "years": {"kind": "invasion", "numerics": {"distribute": scheme == "elements"}},
        },
    })  # fmt: skip
    one = e.run(path, tmp_path / "one", plots=False)["studies"]
    done = ecotone("run", path, "--out", tmp_path / "two", "--no-plots", ranks=2)
    assert done.returncode == 0, done.stderr
    two = summary(tmp_path / "two")["studies"]
    for name, key in (("growth", "growth_rate"), ("founder", "chance")):
        assert two[name][key] == pytest.approx(one[name][key], rel=1e-4)
    assert two["run"]["total"]["u"] == pytest.approx(one["run"]["total"]["u"], rel=1e-4)
    # The draws are the same, but a mesh that is shared is stepped by another method.
    assert abs(two["years"]["growth_rate"] - one["years"]["growth_rate"]) < one["years"]["error"]["growth_rate"] / 10
    assert one["years"]["growth_rate"] == pytest.approx(one["growth"]["growth_rate"], abs=0.02)


def test_a_fit_recovers_the_scale_of_a_kernel(tmp_path):
    """A Gaussian release stays one, and each year adds the kernel's variance to its own."""
    rows = [(t, x, 0.5**2 + t * 0.7**2) for t in (1, 2, 3) for x in (10, 10.8, 11.7, 13)]
    lines = (f"{t},{x},{1.4**t * 0.5 / v**0.5 * np.exp(-((x - 10) ** 2) / (2 * v))}" for t, x, v in rows)
    (data := tmp_path / "plants.csv").write_text("\n".join(["time,x,plants", *lines]))
    seasons = [e.Season(duration=1, pulse={"u": "k(R * u)"})]
    keys = {"parameters": {"R": 1.1, "reach": 1.0}, "initial": "exp(-2 * (x - 10)^2)"}
    model = uniform({"shape": "gaussian", "scale": "reach"}, 20, seasons, **keys)
    asked = {"data": data, "unknowns": {"R": [0.5, 3], "reach": [0.3, 2]}, "starts": 1}
    assert e.fit(model, observe={"plants": "u"}, **asked).estimate == pytest.approx({"R": 1.4, "reach": 0.7}, rel=2e-3)
    with pytest.raises(e.InputError, match=r"observe.*a kernel"):
        e.fit(model, observe={"plants": "k(u)"}, **asked)


def test_a_fit_finds_seed_rain_from_a_start_with_none(tmp_path, monkeypatch):
    """The kernel is then given nothing but a tangent."""
    rows = [(t, x, np.exp(-0.4 * t) * (2 * np.exp(0.6 * t) + np.exp(0.6 * t / 1.25) * np.cos(x)))
            for t in (0.5, 1.5) for x in (0.3, 2.0, 3.5)]  # fmt: skip
    data = table(tmp_path, ["time", "x", "n"], rows)
    keys = {"parameters": {"b": 0.0}, "reaction": "k(b * u) - 0.4 * u", "initial": "2 + cos(x)"}
    model = uniform({"shape": "laplace", "scale": 0.5}, 2 * np.pi, **keys)
    monkeypatch.setattr("ecotone.studies.fit.forward.predictions.Predictor._plain", None)  # so no adaptive runs
    result = e.fit(model, data=data, observe={"n": "u"}, unknowns={"b": [-1, 2]}, starts=1)
    assert result.estimate["b"] == pytest.approx(0.6, rel=1e-3)


def test_a_fit_takes_exact_slopes_of_a_steady_state_with_seed_rain(tmp_path, monkeypatch):
    data = table(tmp_path, ["time", "x", "n"], [("steady", 0.2, 0.74), ("steady", 0.9, 0.76)])
    model = uniform({"shape": "laplace", "scale": 0.5}, parameters={"b": 0.9}, reaction="k(b * u) * (1 - u) - 0.4 * u")
    monkeypatch.setattr("ecotone.studies.fit.forward.predictions.Predictor._plain", None)
    result = e.fit(model, data=data, observe={"n": "u"}, unknowns={"b": [0.6, 9]}, starts=1)
    assert result.estimate["b"] == pytest.approx(0.4 / (1 - 0.75), rel=1e-3)


def test_a_kernel_far_narrower_than_the_cells_is_right_or_says_that_it_is_not():
    """Many short jumps are diffusion, with D = rate scale^2 / 2."""
    line = e.Line(patches=[e.Patch(habitat="a", length=3)])
    model = uniform({"shape": "gaussian", "scale": 0.01}, reaction="1.3 * u + 4000 * (k(u) - u)")
    result = e.invasion(replace(model, landscape=line))
    reached = 3 + 2 * 0.5826 * 0.01
    assert not result.converged or result.growth_rate == pytest.approx(1.3 - 0.2 * (np.pi / reached) ** 2, rel=2e-3)


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        ({"density": "cos(distance) * exp(-distance)"}, "is negative"),
        ({"density": "1 / (1 + distance)"}, "no finite integral"),
        ({"density": "exp(-distance) / distance"}, "no finite integral"),
        ({"shape": "gaussian", "scale": "R - 2.3"}, "must be positive"),
        ({"shape": "student", "scale": 1}, "degrees"),
    ],
)
def test_what_is_no_kernel_is_refused(kernel, words):
    with pytest.raises(e.InputError, match=rf"kernels\.k.*{words}"):
        uniform(kernel, seasons=EACH_YEAR)


def test_kernels_are_refused_where_they_have_no_meaning():
    model = uniform(kernel := {"shape": "gaussian", "scale": 1}, seasons=EACH_YEAR)
    with pytest.raises(e.InputError, match="straight distances"):
        replace(model, landscape=e.River(reaches=[{"habitat": "a", "length": 2, "from": "spring", "to": "mouth"}]))
    with pytest.raises(e.InputError, match="depends on a kernel"):
        uniform(kernel, diffusion="k(u)")
    with pytest.raises(e.InputError, match="cannot take kernels"):
        e.invasion(model, reduction="homogenized")
    with pytest.raises(e.InputError, match="would miss the jumps"):
        e.modes(uniform(kernel, diffusion=1, reaction="k(u) - u"))


def test_a_pulse_that_keeps_an_annual_alive_gets_a_warning():
    model = uniform({"shape": "gaussian", "scale": 0.4}, seasons=EACH_YEAR, diffusion=0, initial=3)
    for result in (e.establishment(model), e.risk(model, times=[1], births={"u": 0}, neighbourhood=0.4, replicates=9)):
        assert ["always lives on" in each for each in result.warnings] == [True]
    seasons = [
        e.Season(duration=0.5, pulse={"seed": "k(R * u / (1 + u))", "u": 0}),
        e.Season(duration=0.5, pulse={"u": "seed", "seed": 0}),
    ]
    species = dict.fromkeys(("u", "seed"), e.Species(diffusion=0))
    annual = e.establishment(replace(model, species=species, seasons=seasons), invader="u")
    holds(annual, "chance.anywhere", brentq(lambda p: 1 - np.exp(-2.3 * p) - p, 0.1, 1))
    assert not annual.warnings


def test_a_refusal_during_a_study_names_the_kernel_where_the_file_has_it(tmp_path):
    scenario = {
        "kernels": {"k": {"shape": "student", "scale": 0.4, "degrees": 3}},
        "landscape": {"kind": "periodic", "patches": [{"habitat": "a", "length": 1.3}]},
        "species": {"u": {"diffusion": 0.2, "reaction": "u * (1 - u) * (u - 0.3) + 0.01 * (k(u) - u)"}},
        "studies": {"wave": {"kind": "front"}},
    }
    done = ecotone("run", written(tmp_path, scenario), "--out", tmp_path / "out", "--no-plots")
    assert done.returncode == 2 and "scenario.toml: kernels.k: has a fat tail" in done.stderr
