"""Fits whose start is hopeless, or whose likelihood is far from a normal one."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import ecotone as e
from fits import table

PATCH = e.Network(patches=[e.NetworkPatch(habitat="a")])
BOUNDS = {"r": [0.01, 5], "K": [10, 1000], "start": [0.1, 50]}


def logistic(r, capacity, start, time):
    return capacity / (1 + (capacity / start - 1) * np.exp(-r * time))


def growing(**parameters):
    species = {"u": e.Species(reaction="r * u * (1 - u / K) - h * u", initial="start")}
    return e.Model(landscape=PATCH, species=species, parameters={"r": 0.3, "K": 50, "start": 5, "h": 0} | parameters)


def counted(folder, years, seed, unknowns=("r", "K")):
    seen = np.random.default_rng(seed).poisson(logistic(0.6, 80, 5, time := np.arange(1, years + 1).repeat(3)))
    keys = {"data": table(folder, ["time", "n"], np.c_[time, seen].tolist()), "observe": {"n": "u"}, "noise": "poisson"}
    return seen.reshape(-1, 3).sum(axis=1), keys | {"unknowns": {name: BOUNDS[name] for name in unknowns}}


@pytest.mark.parametrize(
    ("years", "seed", "unknowns"),
    [(3, 0, 2), (3, 2, 2), (4, 1, 2), (5, 2, 2), (6, 0, 3)],
    ids=["K open", "K on its bound", "skewed", "less skewed", "three unknowns"],
)
@pytest.mark.slow
def test_using_follows_a_curved_valley(tmp_path, years, seed, unknowns):
    """Against the range over a grid of all the values whose likelihood is within 1.92 of the best."""
    sums, keys = counted(tmp_path, years, seed, list(BOUNDS)[:unknowns])
    axes = np.linspace(0.2, 1.5, 260), np.geomspace(10, 1000, 260), 5
    if unknowns > 2:  # close round the region, whose tip a wider grid misses by half the tolerance
        axes = np.linspace(0.4, 1.1, 260), np.geomspace(45, 160, 260), np.geomspace(1.8, 7.5, 60)
    grid = np.meshgrid(*axes)
    height = sum(n * np.log(mean := logistic(*grid, t)) - 3 * mean for t, n in enumerate(sums, 1))
    allowed, found = [each[height > height.max() - 1.9207] for each in grid], e.fit(growing(), **keys)
    later = e.simulate(growing(), times=[years], using=found, derived={"harvest": "r * K / 4"})["interval"]
    density, harvest = logistic(*allowed, years), allowed[0] * allowed[1] / 4
    assert later["total"]["u"][0] == pytest.approx([density.min(), density.max()], abs=np.ptp(density) / 20)
    assert later["mean"]["u"]["a"][0] == pytest.approx(later["total"]["u"][0])
    assert 0 < later["harvest"][0] == pytest.approx(harvest.min(), abs=np.ptp(harvest) / 20)
    highest = None if found.interval["K"][1] is None else pytest.approx(harvest.max(), abs=np.ptp(harvest) / 20)
    assert later["harvest"][1] == highest


def test_a_threshold_that_only_some_allowed_values_have_is_left_open(tmp_path):
    found = e.fit(growing(), **counted(tmp_path, 8, 0)[1])
    short = (found.interval["r"][0] + found.estimate["r"]) / 2
    later = e.threshold(growing(), parameter="h", between=[0.1, short], using=found)
    assert later["value"] is None and any("The data leave this open" in each for each in later.warnings)


def test_curves_have_their_intervals_as_a_band(tmp_path):
    found = e.fit(growing(), **counted(tmp_path, 8, 0)[1])
    later = e.simulate(growing(), times=[2, 6], using=found)
    swept = e.steady(growing(), sweep={"h": [0, 0.2]}, using=found)
    ends = later["interval"]["total"]["u"], [point["interval"]["total"]["u"] for point in swept["sweep"]]
    for result, pairs in zip((later, swept), ends, strict=True):
        (band,) = result.plot().axes[0].patches
        assert set(band.get_path().vertices[:, 1]) == set(np.ravel(pairs))


def test_a_start_at_which_the_model_blows_up_is_passed_over(tmp_path):
    keys = counted(tmp_path, 8, 0)[1] | {"unknowns": {"r": [-2, 2], "K": [1, 1e4]}}
    found, usual = e.fit(growing(r=-1, K=2), **keys), e.fit(growing(), **keys)
    assert found.estimate == pytest.approx(usual.estimate, rel=2e-3) and "blows up" in found.warnings[0]


def test_a_start_at_which_all_die_out_is_no_answer(tmp_path):
    """The steady density is K (1 - h / r), and only a sliver of the range lets anyone persist."""
    keys = {"data": table(tmp_path, ["n"], [[28], [35], [27]]), "observe": {"n": "u"}, "noise": "poisson"}
    found = e.fit(growing(h=9), **keys, unknowns={"h": [0, 40]})
    assert found.estimate["h"] == pytest.approx(0.3 * (1 - 30 / 50), rel=2e-3)
    assert ["predicts nothing" in each for each in found.warnings] == [True]
    with pytest.raises(e.ComputationError, match=r"predicts nothing anywhere\. No other start did better"):
        e.fit(growing(h=9), **keys, unknowns={"h": [1, 40]})


def test_an_interval_ends_where_an_edge_passes_an_observation(tmp_path):
    """Each habitat keeps its own density behind a closed fence, so the data only say which points lie in which."""
    line = e.Line(patches=[e.Patch(habitat="a", length="L"), e.Patch(habitat="b", length="5 - L")])
    fence = [e.Edge(between=("a", "b"), permeability=0)]
    species = e.Species(diffusion=1, reaction={"a": "40 * L - u", "b": "10 - u"}, edges=fence)
    data = table(tmp_path, ["x", "n"], [[0.5, 80], [1.5, 80], [2.1, 10], [4, 10]])
    model = e.Model(landscape=line, species={"u": species}, parameters={"L": 1.8})
    found = e.fit(model, data=data, observe={"n": "u"}, noise="poisson", unknowns={"L": [0.6, 4]}, starts=1)
    assert found.converged and found.interval["L"][1] == pytest.approx(2.1, abs=0.005)


def test_effort_scales_each_row_and_rows_left_out_are_counted(tmp_path):
    rows = [[0, 1, 7], [1, 2, 12], [1, 0.5, 5], [2, 0, 0], [2, 4, 22]]
    keys = {"data": table(tmp_path, ["time", "Trap nights", "n"], rows), "observe": {"n": "u"}, "noise": "poisson"}
    found = e.fit(growing(r=0), **keys, effort="trap nights", unknowns={"start": [1, 50]})
    assert found.estimate["start"] == pytest.approx(39 / 6.5, rel=1e-3)
    assert found.standard_error["start"] == pytest.approx(39**0.5 / 6.5, rel=1e-2)
    assert [each.rpartition(": ")[2] for each in found.warnings] == ["1 (row 5).", "1 (row 2)."]


def test_a_result_with_a_floor_keeps_its_other_end(tmp_path):
    keys = {"data": table(tmp_path, ["time", "n"], [[1, 6], [2, 4], [3, 5], [4, 4]]), "observe": {"n": "u"}}
    found = e.fit(growing(), **keys, noise="poisson", unknowns={"r": [-1, 1]})
    later = e.formula(growing(), using=found, derived={"gain": "max(1, exp(r))"})["interval"]
    assert later["gain"] == pytest.approx([1, np.exp(found.interval["r"][1])], rel=1e-2) and later["gain"][1] > 1.1


def test_an_unknown_that_may_be_as_small_as_it_likes_stays_open(tmp_path):
    keys = {"data": table(tmp_path, ["time", "n"], [[1, 0], [2, 0], [3, 0]]), "observe": {"n": "u"}, "noise": "poisson"}
    found = e.fit(growing(r=0), **keys, unknowns={"start": [0.01, 50]})
    later = e.formula(growing(), using=found, derived={"twice": "2 * start"})["interval"]
    assert later["twice"] == [None, pytest.approx(2 * (0.01 + 1.9207 / 3), rel=0.05)]


def test_a_likelihood_that_is_level_at_its_top_has_its_true_end(tmp_path):
    """With no one seen, the fall is the expected count."""
    keys = {"data": table(tmp_path, ["time", "n"], [[1, 0], [1, 0]]), "observe": {"n": "u"}, "noise": "poisson"}
    found = e.fit(growing(r=0, h=0.3), **keys, unknowns={"h": [0, 30]})
    assert found.interval["h"] == [pytest.approx(np.log(10 / 1.9207), rel=0.02), None]


def predator_and_prey(folder, pace):
    """Cycles whose pace is unknown: the likelihood has a peak wherever they come back into step with the data."""
    times = np.arange(1, 41) / 2
    true = solve_ivp(lambda _, u: pace * u * [1 - u[1], u[0] - 1], (0, 20), [1.6, 1], t_eval=times, rtol=1e-9).y[0]
    seen = true + np.random.default_rng(0).normal(0, 0.05, len(times))
    species = {
        "hare": e.Species(reaction="k * hare * (1 - lynx)", initial=1.6),
        "lynx": e.Species(reaction="k * lynx * (hare - 1)", initial=1),
    }
    keys = {"data": table(folder, ["time", "seen"], np.c_[times, seen].tolist()), "observe": {"seen": "hare"}}
    return e.Model(landscape=PATCH, species=species, parameters={"k": 1}), keys | {"unknowns": {"k": [0.2, 4]}}


@pytest.mark.slow
def test_starts_that_end_on_different_peaks_lead_to_the_highest(tmp_path):
    model, keys = predator_and_prey(tmp_path, 2.3)
    found = e.fit(model, **keys)
    assert found.converged and found.estimate["k"] == pytest.approx(2.3, abs=0.005)
    assert f"highest of the {found['peaks']} peaks" in found.conclusion


def waves(folder, highest):
    """The same kind of likelihood, from an observation that oscillates by itself."""
    times = np.sort(np.random.default_rng(1).uniform(0, 30, 40))
    seen = 5 * np.sin(2.3 * times) + np.random.default_rng(2).normal(0, 0.3, len(times))
    keys = {"data": table(folder, ["time", "n"], np.c_[times, seen].tolist()), "observe": {"n": "u * sin(k * t)"}}
    return e.fit(growing(r=0, k=1), **keys, unknowns={"k": [0.2, highest]})


@pytest.mark.slow
def test_the_highest_of_many_peaks_is_found(tmp_path):
    found = waves(tmp_path, 4)
    assert found.converged and found.estimate["k"] == pytest.approx(2.3, abs=0.003)


def test_a_search_that_ends_before_it_finds_its_peak_again_has_not_converged(tmp_path, monkeypatch):
    monkeypatch.setattr("ecotone.studies.fit.inference.peaks._MOST_ROUNDS", 1)
    found = waves(tmp_path, 4)
    assert not found.converged and "may have missed the highest" in found.warnings[-1]


def test_counts_that_vary_more_than_poisson_s_law_allows_qualify_the_conclusion(tmp_path):
    seen = np.array([3, 60, 12, 45, 8, 31, 70, 11])
    keys = {"data": table(tmp_path, ["time", "n"], [[1, n] for n in seen]), "observe": {"n": "u"}, "noise": "poisson"}
    found, mean = e.fit(growing(r=0), **keys, unknowns={"start": [1, 200]}), seen.mean()
    ratio = seen.var(ddof=1) / mean
    assert found["overdispersion"] == pytest.approx(ratio, rel=1e-3)
    assert found.standard_error["start"] * ratio**0.5 == pytest.approx(stats.sem(seen), rel=1e-2)
    assert f"true intervals are about {ratio**0.5:.2g} times as wide" in found.conclusion


def test_a_count_where_the_model_allows_none_is_no_converged_fit(tmp_path):
    data = table(tmp_path, ["time", "n"], [[1, 6], [2, 4], [3, 5], [9, 2]])
    observe = {"n": "where(t < 5, u, 0)"}
    found = e.fit(growing(r=0), data=data, observe=observe, noise="poisson", unknowns={"start": [1, 50]}, starts=1)
    assert not found.converged and "next to nothing for 1 of the observations" in found.warnings[-1]


def test_a_fit_with_fixed_steps_claims_no_error_of_them(tmp_path):
    found = e.fit(growing(), **counted(tmp_path, 8, 0)[1], starts=1, numerics={"time_step": 1})
    assert "estimate" not in found.error
