"""Fits against an independent solver's, and against data whose likelihood is known in closed form."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import ecotone as e
from ecotone.studies.fit.inference.likelihood import Box
from fits import CASES, cosine, cosine_counts, reference_fit, table
from passages import raster


@pytest.mark.parametrize("case", CASES)
def test_reference_fits(case, tmp_path):
    model, keys = reference_fit(case, tmp_path)
    found, true = e.fit(model, **keys), CASES[case]["results"]
    pair = CASES[case]["parameters"].get("confounded", {}).get("pair", [])
    assert found.converged and list(found.unidentified) == pair and found.observations == true["observations"]
    assert found.log_likelihood == pytest.approx(true["log_likelihood"], abs=0.05)
    for name in found.estimate.keys() - pair:
        error = true[name]["standard_error"]
        assert found.estimate[name] == pytest.approx(true[name]["estimate"], abs=error / 20)
        assert found.standard_error[name] == pytest.approx(error, rel=0.03)
        assert found.interval[name] == pytest.approx(true[name]["interval"], abs=error / 20)
    if pair:
        product = np.prod([found.estimate[name] for name in pair])
        assert product == pytest.approx(true["q*A"]["estimate"], abs=true["q*A"]["standard_error"] / 20)
        assert all(found.standard_error[name] is None and found.interval[name] == [None, None] for name in pair)
        assert "cannot separate q and A" in found.warnings[0]
    else:
        correlation = [list(row.values()) for row in found.correlation.values()]
        assert np.array(correlation) == pytest.approx(np.array(true["correlation"]), abs=0.01)


BOUNDS = {"D": [0.01, 10], "r": [-1, 1]}
LAWS = {
    "gaussian": lambda mu, spread: stats.norm(mu, spread),
    "lognormal": lambda mu, spread: stats.lognorm(spread / 20, scale=mu),
    "poisson": lambda mu, _: stats.poisson(mu),
    "negative-binomial": lambda mu, spread: stats.nbinom(4 * spread, 4 * spread / (4 * spread + mu)),
    "presence": lambda mu, _: stats.bernoulli(-np.expm1(-mu / 50)),
}


def surveyed(folder, noise="poisson", seed=1):
    time, x, mu = cosine_counts(0.4, -0.15)
    seen = LAWS[noise](mu, 3).rvs(random_state=seed)
    data = table(folder, ["time", "x", "n"], np.c_[time, x, seen].tolist())
    observe = {"n": "u / 50" if noise == "presence" else "u"}
    return seen, {"data": data, "observe": observe, "noise": noise, "unknowns": BOUNDS}


@pytest.mark.parametrize("noise", LAWS)
def test_each_noise_against_scipy_s_law(noise, tmp_path):
    seen, keys = surveyed(tmp_path, noise)

    def cost(values):
        law = LAWS[noise](cosine_counts(*values[:2])[2], abs(values[2]))
        return -(law.logpdf if noise in ("gaussian", "lognormal") else law.logpmf)(seen).sum()

    best, found = optimize.minimize(cost, [0.4, -0.15, 3], method="BFGS"), e.fit(cosine(), **keys)
    assert found.converged and found.log_likelihood == pytest.approx(-best.fun, abs=0.01)
    for name, true in zip(BOUNDS, best.x, strict=False):
        assert found.estimate[name] == pytest.approx(true, abs=found.standard_error[name] / 20)


def test_the_coordinates_of_the_search_have_their_inverse_and_slope():
    box = Box({"rate": (0.2, 7), "preference": (0.1, 0.95), "signed": (-2, 0.5), "share": (0, 1)})
    place = box.place(values := np.array([1, 0.8, -0.3, 0.6]))
    assert place[1] == pytest.approx(math.log(4)) and box.values(place) == pytest.approx(values)
    assert box.stretch(place) == pytest.approx((box.values(place + 1e-6) - box.values(place - 1e-6)) / 2e-6)


def test_the_fitted_density_is_the_model_s_at_the_estimates(tmp_path):
    found = e.fit(cosine(), **surveyed(tmp_path)[1])
    fields, (d, r) = found.fields["density"], found.estimate.values()
    time, k = np.array(fields.frames)[:, None], math.pi / 3
    true = 40 * np.exp(r * time) * (1 + 0.8 * np.exp(-d * k**2 * time) * np.cos(k * fields.points[:, 0]))
    assert len(time) > 1 and fields.values["u"] == pytest.approx(true, rel=2e-3)


def test_a_bound_and_an_unknown_without_effect_are_named(tmp_path):
    keys = surveyed(tmp_path)[1] | {"unknowns": {"D": [0.7, 10], "r": [-1, 1], "idle": [1, 3]}}
    found = e.fit(cosine(idle=2), **keys)
    assert found.on_bound == ["D"] and found.estimate["D"] == 0.7 and found.interval["D"][0] is None
    assert found.unidentified == ["idle"] and found.standard_error["D"] is None and found.standard_error["r"] > 0
    assert any("lies on its bound" in each for each in found.warnings)


@pytest.mark.parametrize(
    ("growth", "supply"),
    [
        pytest.param("-r * u * log(u / 50)", "r * u * exp(-t)", marks=pytest.mark.slow),
        ("r * u * (1 - (u / 50)^2)", "r * u / (1 + t^2 + x)"),
        ("r * u^2 / (u + v) * (1 - u / 50)", "r * u"),
    ],
    ids=["any reaction", "rational", "rational, with a limit at zero"],
)
def test_dense_steps_give_what_sparse_ones_do(growth, supply, tmp_path, monkeypatch):
    """Two species with unlike unknowns, and a jump."""
    edges, patches = [{"between": ["a", "b"], "preference": "p"}], [e.Patch(habitat=h, length=1.5) for h in "ab"]
    u = e.Species(diffusion="D", reaction=growth, edges=edges, boundary="absorbing", initial=30)
    v = e.Species(diffusion=0.5, reaction={"a": supply, "b": "-v"}, initial=0)
    model = e.Model(landscape=e.Line(patches=patches), species={"u": u, "v": v}, parameters={"D": 1, "r": 1, "p": 0.5})
    time, x = (each.ravel() for each in np.meshgrid([0.5, 1], [0.4, 1.2, 1.9, 2.6]))
    probes, truth = {f"x{n}": at for n, at in enumerate(x[::2])}, {"D": 0.3, "r": 0.6, "p": 0.7}
    run = e.simulate(model, set=truth, times=[0.5, 1], probes=probes)
    counts = [np.ravel([run.probes[name][each] for name in probes]).clip(0) * 20 // 1 for each in "uv"]
    keys = {"data": table(tmp_path, ["time", "x", "m", "n"], np.c_[time, x, *counts].tolist()), "noise": "poisson"}
    keys |= {"observe": {"m": "20 * u", "n": "20 * v"}, "unknowns": {"D": [0.1, 2], "r": [0.1, 2], "p": [0.1, 0.9]}}
    monkeypatch.setattr("ecotone.studies.fit.forward.predictions.Predictor._plain", None)  # so no central differences
    dense = e.fit(model, **keys, starts=1)
    monkeypatch.setattr("ecotone.studies.fit.forward.tangents._DENSE_BELOW", 0)
    sparse = e.fit(model, **keys, starts=1)
    assert dense.estimate == pytest.approx(truth, rel=0.02)
    assert dense.estimate == pytest.approx(sparse.estimate, rel=1e-7)
    assert dense.standard_error == pytest.approx(sparse.standard_error, rel=1e-6)


def test_using_gives_a_result_its_profile_interval(tmp_path):
    """Against a second fit, in which that result is itself an unknown."""
    keys = surveyed(tmp_path)[1]
    found = e.fit(model := cosine(), **keys)
    later = e.modes(model, count=2, using=found, derived={"net": "r - decay_rates.1"})
    assert later["interval"]["decay_rates"][1] == pytest.approx(
        np.array(found.interval["D"]) * (math.pi / 3) ** 2, abs=found.standard_error["D"] / 10
    )
    direct = e.fit(cosine(net=-1, r="net + D * (pi / 3)^2"), **keys | {"unknowns": {"D": [0.01, 10], "net": [-3, 1]}})
    assert later["interval"]["net"] == pytest.approx(direct.interval["net"], abs=direct.standard_error["net"] / 10)


def test_using_leaves_open_what_the_data_do(tmp_path):
    model, keys = reference_fit("release_unidentifiable", tmp_path)
    derived = {"caught": "q * A", "released": "A"}
    found = e.formula(model, using=e.fit(model, **keys, starts=1), derived=derived)["interval"]
    true = CASES["release_unidentifiable"]["results"]["q*A"]
    assert found["released"] == [None, None]
    assert found["caught"] == pytest.approx(true["interval"], abs=true["standard_error"] / 10)


def test_steady_counts_on_a_network(tmp_path):
    """A source that holds K (1 - e / r) feeds a sink, so the estimates follow from the two mean counts."""
    patches = [e.NetworkPatch(habitat="source", size=2), e.NetworkPatch(habitat="sink", size=5)]
    reaction = {"source": "0.9 * u * (1 - u / 80)", "sink": "-m * u"}
    species = e.Species(reaction=reaction, migration=[e.Migration(from_="source", to="sink", rate="out")])
    model = e.Model(landscape=e.Network(patches=patches), species={"u": species}, parameters={"m": 1, "out": 0.1})
    data = table(tmp_path, ["patch", "n"], [["source", 52], ["Source", 60], ["sink", 11], ["sink", 17]])
    found = e.fit(model, data=data, observe={"n": "u"}, noise="poisson", unknowns={"m": [0.01, 9], "out": [0.01, 0.8]})
    assert found.estimate == pytest.approx({"out": 0.27, "m": 0.27 * 56 * 2 / 5 / 14}, rel=2e-3)
    assert found.standard_error["out"] == pytest.approx(0.9 / 80 * math.sqrt(56 / 2), rel=1e-2)


@pytest.mark.parametrize("scheme", ["elements", pytest.param("volumes", marks=pytest.mark.slow)])
def test_quadrats_on_a_raster_give_what_the_line_does(scheme, tmp_path):
    seen, keys = surveyed(tmp_path)
    (time, x, _), model = cosine_counts(1, 1), cosine()
    rows = np.c_[time, x - 0.1, x + 0.1, 0 * x, 0 * x + 0.5, seen].tolist()
    keys |= {"data": table(tmp_path, ["time", "x0", "x1", "y0", "y1", "n"], rows), "starts": 1}
    on_line = e.fit(model, **keys | {"observe": {"n": "5 * u"}})
    mapped = model.changed(landscape=raster(tmp_path, np.ones((2, 15)), ["a"], (0.2, 0.25)))
    found = e.fit(mapped, **keys | {"observe": {"n": "10 * u"}}, numerics={"scheme": scheme})
    for name, error in on_line.standard_error.items():
        assert found.estimate[name] == pytest.approx(on_line.estimate[name], abs=error / 20)
    assert found.converged and found.standard_error == pytest.approx(on_line.standard_error, rel=0.03)


@pytest.mark.slow
def test_intervals_cover_the_truth(tmp_path):
    """Counts in quadrats across edges, from the model itself at a far tighter tolerance."""
    model, keys = reference_fit("patches_poisson", tmp_path)
    truth, rows = (
        {"D_good": 0.6, "D_poor": 1.2, "p": 0.7, "r": 0.8},
        np.array(CASES["patches_poisson"]["parameters"]["rows"]),
    )
    windows, times = {f"w{n}": list(each) for n, each in enumerate(rows[:16, 1:3])}, rows[::16, 0]
    run = e.simulate(model, set=truth, times=times, probes=windows, numerics={"tolerance": 1e-6})
    mean = 0.5 * 0.4 * np.transpose([run.probes[name]["u"] for name in windows]).ravel()
    truth["growth"], covered = e.invasion(model, set=truth).growth_rate, []
    for seed in range(200):
        rows[:, 3] = np.random.default_rng(seed).poisson(mean)
        found = e.fit(model, **keys | {"data": table(tmp_path, ["time", "x0", "x1", "count"], rows.tolist())}, starts=1)
        ends = {**found.interval, "growth": e.invasion(model, using=found)["interval"]["growth_rate"]}
        covered.append([(ends[name][0] or 0) <= true <= (ends[name][1] or math.inf) for name, true in truth.items()])
    print(dict(zip(truth, shares := np.mean(covered, axis=0), strict=True)))
    assert ((shares >= 0.91) & (shares <= 0.99)).all()


@pytest.mark.parametrize("start", [20, "steady"])
@pytest.mark.slow
def test_a_seasonal_fit_has_the_errors_of_its_closed_form(start, tmp_path, monkeypatch):
    """A brood with a limit each spring, deaths that swing through the summer, and a winter that overrides `m`."""
    seasons = [
        e.Season(duration=0.4, pulse={"u": "R * u / (1 + u / 90)"}, set={"loss": "m * (1 + sin(2 * pi * t))"}),
        e.Season(duration=0.6, set={"m": 0.7, "loss": "m"}),
    ]
    patch = e.Network(patches=[e.NetworkPatch(habitat="a")])
    species = {"u": e.Species(reaction="-loss * u", initial=start)}
    model = e.Model(landscape=patch, species=species, seasons=seasons, parameters={"R": 6, "m": 0.5})
    times = np.add.outer(np.arange(4), [0.1, 0.4, 0.7, 1]).ravel()

    def mean(values):
        (brood, m), within = values, times[:4].clip(max=0.4)
        alive = np.exp(-m * (within + (1 - np.cos(2 * np.pi * within)) / 2 / np.pi) - 0.7 * (times[:4] - within))
        rows = [[90 * (brood * alive[-1] - 1) if start == "steady" else start]]
        for _ in range(4):
            rows.append(brood * rows[-1][-1] / (1 + rows[-1][-1] / 90) * alive)
        return 10 * np.ravel(rows[1:])

    def cost(values):
        return -stats.poisson(mean(values)).logpmf(seen).sum()

    seen = np.random.default_rng(0).poisson(mean([5, 0.9]))
    monkeypatch.setattr("ecotone.studies.fit.forward.predictions.Predictor._plain", None)  # so no central differences
    data = table(tmp_path, ["time", "patch", "n"], [[t, "a", n] for t, n in zip(times, seen, strict=True)])
    unknowns = {"R": [4, 9], "m": [0.1, 1.2]}
    found = e.fit(model, data=data, observe={"n": "10 * u"}, noise="poisson", unknowns=unknowns, starts=1)
    best = optimize.minimize(cost, [5, 0.9], method="Nelder-Mead", tol=1e-9).x
    hessian = optimize.approx_fprime(best, lambda at: optimize.approx_fprime(at, cost, 1e-4), 1e-4)
    errors = np.sqrt(np.linalg.inv(hessian).diagonal())
    assert found.converged and (abs(list(found.estimate.values()) - best) < errors / 20).all()
    assert list(found.standard_error.values()) == pytest.approx(errors, rel=0.02)


def one_patch(reaction, initial, parameters, mean, folder, observe, unknowns):
    patch, times = e.Network(patches=[e.NetworkPatch(habitat="a")]), np.linspace(0.3, 6, 12)
    model = e.Model(landscape=patch, species={"u": {"reaction": reaction, "initial": initial}}, parameters=parameters)
    data = table(folder, ["time", "patch", "n"], [[t, "a", round(mean(t))] for t in times])
    return model, e.fit(model, data=data, observe={"n": observe}, noise="poisson", unknowns=unknowns, starts=8)


def test_an_interval_across_a_pole_is_open(tmp_path):
    model, found = one_patch("r * u", 30, {"r": 0.1}, lambda t: 30 * np.exp(0.012 * t), tmp_path, "u", {"r": [-1, 2]})
    derived = {"doubling": "log(2) / growth_rate", "twice": "2 * doubling", "safe": "1 / (1 + growth_rate)"}
    later, (low, high) = e.invasion(model, using=found, derived=derived), found.interval["r"]
    assert low < 0 < high and later["interval"]["doubling"] == later["interval"]["twice"] == [None, None]
    assert later["interval"]["safe"] == pytest.approx([1 / (1 + high), 1 / (1 + low)], rel=1e-3)
    assert "allow a divisor in it to be zero" in later.warnings[0]


def test_later_studies_hear_of_a_second_peak(tmp_path):
    """The rates of supply and of loss can change places."""
    unknowns = {"a": [0.05, 10], "b": [0.05, 10], "q": [0.1, 30]}

    def mean(t):
        return 100 * 2 / 1.75 * (np.exp(-0.25 * t) - np.exp(-2 * t))

    model, found = one_patch(
        "100 * a * exp(-a * t) - b * u", 0, {"a": 1, "b": 0.5, "q": 1}, mean, tmp_path, "q * u", unknowns
    )
    later = e.formula(model, using=found, derived={"loss": "b"})
    for low, high in (found.interval["b"], later["interval"]["loss"]):
        assert low < 0.25 and high > 2 and [low, high] == pytest.approx(found.interval["a"], rel=0.02)
    assert found.standard_error["b"] is None and "separate peaks" in found.conclusion
    (warning,) = later.warnings
    assert "other peak, where loss is" in warning
    assert float(warning.split()[-1].rstrip(".")) == pytest.approx(found.estimate["a"], rel=0.02)


def test_a_total_that_the_data_leave_open_is_no_extinction(tmp_path):
    unknowns = {"s": [0.1, 20], "q": [0.1, 10]}
    model, found = one_patch(
        "s - 0.4 * u", 0, {"s": 2, "q": 1}, lambda t: 20 - 20 * np.exp(-0.4 * t), tmp_path, "q * u", unknowns
    )
    later = e.steady(model, using=found)
    assert later["interval"]["total"]["u"] == [None, None] and "a total of" in later.conclusion
