"""Fits, passages and resistances are the same on one rank and on two."""

import numpy as np
import pytest

import ecotone as e
from commands import ecotone, summary, written
from ecotone.model.records import plain
from ecotone.results.paths import flattened
from fits import cosine, cosine_counts, reference_fit, table
from passages import mover, raster


def alike(folder, model, studies, keys, accuracy, prelude=None):
    file = written(folder, plain(model) | {"studies": plain(studies)})
    one = e.run(file, folder / "one", plots=False, quiet=True)["studies"]
    done = ecotone("run", file, "--out", folder / "two", "--no-plots", ranks=2, prelude=prelude)
    assert done.returncode == 0, done.stderr
    for name, two in summary(folder / "two")["studies"].items():
        pairs = [dict(flattened({key: each[key] for key in keys if key in each})) for each in (one[name], two)]
        assert pairs[0] and pairs[0].keys() == pairs[1].keys()
        for path, value in pairs[0].items():
            numbers = value is not None and path != "regions.name"
            assert pairs[1][path] == (pytest.approx(value, rel=accuracy, abs=1e-9) if numbers else value), (name, path)


@pytest.mark.parametrize("distribute", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_fits(distribute, tmp_path):
    model, keys = reference_fit("patches_poisson", tmp_path)
    keys["unknowns"] = {name: keys["unknowns"][name] for name in ("p", "r")}
    studies = {
        "first": {"kind": "fit", **keys, "starts": 3, "numerics": {"distribute": distribute}},
        "later": {"kind": "invasion", "using": "first"},
    }
    alike(tmp_path, model, studies, ("estimate", "standard_error", "interval"), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("distribute", [False, True])
def test_the_checks_of_fits_through_events(distribute, tmp_path):
    time, x, mean = cosine_counts(0.4, -0.15)
    counts = np.random.default_rng(2).poisson(mean * np.where(time > 0.7, 0.65, 1))
    keys = {"kind": "fit", "data": table(tmp_path, ["time", "x", "n"], np.c_[time, x, counts]), "observe": {"n": "u"}}
    keys |= {"noise": "poisson", "hold_out": {"from": 3}, "starts": 2, "numerics": {"distribute": distribute}}
    studies = {
        "spared": keys | {"unknowns": {"r": [-1, 1]}},
        "culled": keys | {"unknowns": {"r": [-1, 1], "kill": [0, 0.9]}, "versus": "spared"},
    }
    model = cosine(D=0.4, kill=0).changed(events=(e.Event(time=0.7, pulse={"u": "(1 - kill) * u"}),))
    results = "estimate", "p_value", "held_out_p_value", "held_out_log_likelihood", "change", "change_standard_error"
    alike(tmp_path, model, studies, results, 1e-4)


@pytest.mark.slow
def test_walks_on_a_ragged_map_with_an_island(tmp_path):
    cover = np.where(np.random.default_rng(4).random((8, 10)) < 0.22, 1, 2)
    cover[:, 7], cover[3:5, 8:], cover[0, :3] = 0, 1, 2
    habitats = {"wood": {"diffusion": 0.5, "affinity": 6}, "field": {"diffusion": 2, "affinity": 0.7}}
    model = mover(
        raster(tmp_path, np.kron(cover, np.ones((2, 2))), habitats), habitats, boundary={"left": {"leak": 0.3}}
    )
    studies = {}
    for scheme in ("elements", "volumes"):
        numerics = {"numerics": {"scheme": scheme, "distribute": True, "tolerance": 0.02}}
        starts = {"a": [5.3, 8.1], "b": [17, 2, 19, 14]}
        studies[f"trip-{scheme}"] = {
            "kind": "passage",
            "from": starts,
            "to": "top",
            "death": {"wood": 0, "field": 0.1},
        } | numerics
        studies[f"links-{scheme}"] = {"kind": "connectivity", "between": {"patches": "wood", "min_area": 5}} | numerics
    alike(tmp_path, model, studies, ("reach", "leave", "time_to_reach", "lifetime", "resistance", "regions"), 1e-4)


# No solve may take more than these iterations, or turn to algebraic multigrid.
BRIEF_SOLVES = """
from ecotone.solvers.linear.stencil import StencilSolver
StencilSolver._patience = lambda *_: 30
del StencilSolver._turn_algebraic
"""


@pytest.mark.slow
def test_a_region_that_spans_two_ranks_costs_no_iterations(tmp_path):
    cover = np.full((120, 90), 2)
    cover[20:100, :6], cover[20:100, -6:] = 1, 1
    habitats = {"wood": {"diffusion": 0.5, "affinity": 6}, "field": {"diffusion": 2, "affinity": 0.7}}
    numerics = {"numerics": {"scheme": "volumes", "distribute": True, "tolerance": 0.02}}
    studies = {
        "trip": {"kind": "passage", "from": {"a": [40.3, 8.1]}, "to": "wood", "death": 1e-3} | numerics,
        "links": {"kind": "connectivity", "between": {"patches": "wood"}} | numerics,
    }
    model = mover(raster(tmp_path, cover, habitats), habitats)
    alike(tmp_path, model, studies, ("reach", "time_to_reach", "resistance"), 1e-4, prelude=BRIEF_SOLVES)


@pytest.mark.slow
def test_a_fit_on_strips_of_a_raster(tmp_path):
    """With points, windows that span the strips, and a steady state."""
    rng = np.random.default_rng(2)
    habitats = {
        "wood": {"diffusion": 5, "affinity": 3, "r": 0.8},
        "field": {"diffusion": 20, "affinity": 0.7, "r": -0.1},
    }
    cover = np.kron(rng.integers(1, 3, (4, 3)), np.ones((4, 4)))
    species = {"reaction": "u * (r - u / 50)", "initial": "data"}
    model = mover(raster(tmp_path, cover, habitats), habitats, **species)
    places = [[*point, "", "", "", ""] for point in rng.uniform(0.5, 11.5, (6, 2)) * [1, 1.3]]
    places += [["", "", x, x + 1.5, 7.4, 8.4] for x in (1.2, 5, 9.7)]
    rows = [[time, *place, rng.poisson(20)] for time in (0, 1.5, "steady") for place in places]
    data = table(tmp_path, ["time", "x", "y", "x0", "x1", "y0", "y1", "n"], rows)
    study = {"kind": "fit", "data": data, "observe": {"n": "u"}, "starts": 1}
    study |= {"unknowns": {"r.wood": [0.2, 5], "affinity.wood": [0.1, 20]}}
    study |= {"numerics": {"scheme": "volumes", "distribute": True, "tolerance": 0.01}}
    alike(tmp_path, model, {"first": study}, ("estimate", "standard_error", "interval"), 1e-3)
