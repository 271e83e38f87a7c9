"""A fit's verdict, its held-out rows and its comparison with another, against likelihoods in closed form."""

import html
import re

import numpy as np
import pytest
from scipy import stats

import ecotone as e
from commands import written
from ecotone.analysis import run
from ecotone.model.records import plain
from fits import cosine, cosine_counts, table

BOUNDS = {"D": [0.01, 10], "r": [-1, 1]}
TIME, X, MEAN = cosine_counts(0.4, -0.15)
SITE = np.where(X > 2, "far", "near")
COUNTS = np.random.default_rng(3).poisson(MEAN)


@pytest.fixture
def keys(tmp_path):
    data = table(tmp_path, ["time", "x", "site", "n"], zip(TIME, X, SITE, COUNTS, strict=True))
    return {"data": data, "observe": {"n": "u"}, "noise": "poisson", "unknowns": BOUNDS, "starts": 1}


def scores(found, **fixed):
    """Each row's true log-likelihood at a fit's estimates."""
    values = fixed | found.estimate
    return stats.poisson(cosine_counts(values["D"], values["r"])[2]).logpmf(COUNTS)


@pytest.mark.parametrize(
    ("hold_out", "held"),
    [
        ({"from": 2}, TIME >= 2),
        ({"where": {"site": "far"}}, X > 2),
        ({"from": 3, "where": {"site": ["near"]}}, (TIME == 3) & (X < 2)),
    ],
)
def test_held_out_rows_are_scored_and_not_fitted(hold_out, held, keys):
    found = e.fit(cosine(), **keys, hold_out=hold_out)
    assert found.converged and (found.observations, found.held_out_observations) == ((~held).sum(), held.sum())
    assert sorted(found.held_out["row"]) == (np.flatnonzero(held) + 2).tolist()
    assert found.log_likelihood == pytest.approx(scores(found)[~held].sum(), abs=0.01)
    assert found.held_out_log_likelihood == pytest.approx(scores(found)[held].sum(), abs=0.01)
    assert found.describes_data and found.conclusion.endswith(
        f"residuals or in the {held.sum()} held-out observations."
    )


def test_held_out_rows_keep_the_fit_s_sigma_and_may_be_named_by_a_date(tmp_path):
    days = np.array(["2021-03-01T12:00", "2021-03-02", "2021-03-03", "2021-03-04"])[np.searchsorted([0.5, 1, 2], TIME)]
    seen = np.random.default_rng(5).normal(MEAN, np.where(TIME > 2, 6, 1.5))
    data = table(tmp_path, ["time", "x", "n"], zip(days, X, seen, strict=True))
    keys = {"data": data, "observe": {"n": "u"}, "unknowns": BOUNDS, "starts": 1, "start_date": "2021-03-01"}
    found = e.fit(cosine().changed(units=e.Units(time="day")), **keys, hold_out={"from": "2021-03-04"})
    true = stats.norm(cosine_counts(*found.estimate.values())[2], found.sigma).logpdf(seen)[TIME > 2]
    assert found.sigma < 2 and found.held_out_log_likelihood == pytest.approx(true.sum(), abs=0.05)


def test_the_conclusion_says_where_a_model_fails(keys, tmp_path):
    """A fifth more live beyond x = 2 at the last time, which only the fit that is given those rows is refuted by."""
    counts = np.random.default_rng(3).poisson(20 * MEAN * np.where((TIME == 3) & (X > 2), 1.2, 1))
    keys |= {"data": table(tmp_path, ["time", "x", "n"], np.c_[TIME, X, counts]), "observe": {"n": "20 * u"}}
    whole, early = e.fit(cosine(), **keys), e.fit(cosine(), **keys, hold_out={"from": 3})
    assert not whole.describes_data and "The model does not describe the data" in whole.conclusion
    assert early.describes_data and "The model fails to predict the 12 held-out observations" in early.conclusion
    for group in (whole.worst_group, early.held_out_worst_group):
        assert group["observed"] > 1.1 * group["predicted"] and group["rows"] <= 6
    assert early.held_out_worst_group["where"].get("x", [2])[0] >= 2


def test_data_without_noise_are_not_refuted_by_the_mesh_s_error(keys, tmp_path):
    keys |= {"data": table(tmp_path, ["time", "x", "n"], np.c_[TIME, X, MEAN]), "noise": "gaussian"}
    assert e.fit(cosine(), **keys).describes_data


def test_two_fits_are_compared_row_by_row_and_neither_is_run_again(keys, monkeypatch):
    keys["hold_out"], held = {"from": 2}, TIME >= 2
    still = e.fit(cosine(r=0.1), **keys | {"unknowns": {"D": BOUNDS["D"]}})
    runs, refined = [], run.refined
    monkeypatch.setattr(run, "refined", lambda *given: runs.append(given) or refined(*given))
    found = e.fit(cosine(), **keys, versus=still)
    gains = scores(found) - scores(still, r=0.1)
    for key, rows in (("log_likelihood", ~held), ("held_out_log_likelihood", held)):
        assert found.change[key] == pytest.approx(gains[rows].sum(), rel=1e-3)
        assert found.change_standard_error[key] == pytest.approx(24**0.5 * gains[rows].std(ddof=1), rel=1e-3)
    assert found.change["aic"] == pytest.approx(2 - 2 * found.change["log_likelihood"]) and len(runs) == 1
    assert found.better == {"aic": "this", "held_out_log_likelihood": "this"}
    assert "so this model predicts better" in found.conclusion and "change_aic" in found.to_xarray()


def test_a_needless_unknown_cannot_be_told_and_other_rows_are_not_compared(keys):
    first = e.fit(cosine(), **keys)
    more = keys | {"observe": {"n": "q * u"}, "unknowns": BOUNDS | {"q": [0.2, 5]}}
    found = e.fit(cosine(q=1.3), **more, versus=first)
    assert found.better == {"aic": "neither"} and "cannot be told which model fits better" in found.conclusion
    found = e.fit(cosine(), **keys, hold_out={"from": 3}, versus=first)
    assert found.better == {} and list(found.change) == ["estimate"] and "fitted to other rows" in found.conclusion
    with pytest.raises(e.InputError, match="A probability cannot be compared with a density"):
        e.fit(cosine(), **keys | {"noise": "gaussian"}, versus=first)


@pytest.mark.parametrize(
    ("hold_out", "message"),
    [
        ({}, "hold_out: names no rows"),
        ({"from": 9}, "hold_out: names no observation"),
        ({"from": 0}, "hold_out: leaves 0 observations"),
        ({"from": "2020-01-01"}, "hold_out.from: .* are numbers"),
        ({"where": {"site": "fra"}}, "hold_out.where.site: names no row .*far"),
        ({"where": {"plot": 1}}, "plot"),
    ],
)
def test_a_mistaken_hold_out_is_refused(hold_out, message, keys):
    with pytest.raises(e.InputError, match=message):
        e.fit(cosine(), **keys, hold_out=hold_out)


def test_the_report_has_a_row_for_each_estimate_and_the_values_that_were_used(keys, tmp_path):
    studies = {"counts": {"kind": "fit", **keys}, "guess": {"kind": "invasion"}}
    file = written(tmp_path, plain(cosine()) | {"studies": plain(studies)})
    found = e.run(file, tmp_path / "out", plots=False, quiet=True)["studies"]["counts"]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    rows = [html.unescape(" ".join(re.sub("<.*?>", " ", row).split())) for row in re.findall("<tr>(.*)</tr>", page)]
    (row,) = (row for row in rows if row.endswith(" estimate.D"))
    numbers = [found["estimate"]["D"], found["standard_error"]["D"], *found["interval"]["D"]]
    assert list(map(float, re.findall(r"\d\.\d+", row))) == pytest.approx(numbers, abs=0.01) and "±" not in row
    assert not any("interval." in row for row in rows)
    assert any(row.startswith(f"D {numbers[0]:.4g} ") and row.endswith("was 1.0, as used by guess.") for row in rows)
