"""Ranks that each hold one piece of a file's mesh get the numbers of one rank that holds it whole."""

import numpy as np
import pytest

import ecotone as e
from commands import ROOT, ecotone, summary, written
from ecotone.meshing import build
from ecotone.meshing.core.coarse_mesh import Fineness
from ecotone.meshing.core.pieces import piece_of
from ecotone.results.paths import leaves
from meshing import test_barriers as roads

pytestmark = pytest.mark.xdist_group("pieces")
WOODLAND = {
    "kind": "map",
    "file": str(ROOT / "meshes" / "woodland.asc"),
    "habitats": {"a": [1], "b": [2], "c": [3]},
    "window": [0, 0, 6000, 2500],
    "barriers": {"road": str(ROOT / "meshes" / "woodland-road.geojson")},
}
# The three jumps do not multiply to 1, which the barrier on one edge allows.
DRIFT = [
    {"between": ["a", "b"], "jump": 3},
    {"between": ["b", "c"], "jump": 0.5},
    {"between": ["a", "c"], "jump": 1.1, "permeability": 40},
]
CASES = {
    "raster": (
        WOODLAND,
        {"diffusion": 2e4, "edges": DRIFT, "barriers": {"road": 9}, "boundary": {"left": "absorbing"}},
        {"cell_size": 50, "degree": 1},
    ),
    "curved triangles": (
        {"kind": "mesh", "file": str(ROOT / "meshes" / "reserve.geo")},
        {
            "diffusion": 0.7,
            "affinity": {"core": 3, "buffer": 1},
            "boundary": {"road": "absorbing", "fence": {"leak": 1}},
        },
        {"cell_size": 0.8, "degree": 3},
    ),
}


def test_a_piece_is_little_more_than_its_share_and_agrees_on_its_keys():
    whole = build.coarse_mesh(e.Mesh(file=ROOT / "meshes" / "reserve.geo"), Fineness((0.15, 0.15), uniform=True))
    keys = whole.topology.vertex_keys[whole.topology.corners]
    for rank in range(5):
        piece = piece_of(whole, rank, 5)
        assert len(piece.cells) < 1.4 * len(whole.cells) / 5 and (piece.piece.whole is None) == (rank > 0)
        own = np.arange(len(whole.cells) * rank // 5, len(whole.cells) * (rank + 1) // 5)
        local = np.searchsorted(piece.piece.numbers, own)
        np.testing.assert_array_equal(piece.topology.vertex_keys[piece.topology.corners[local]], keys[own])
        for name in ("cut", "side"):
            ours, theirs = (getattr(each.topology, name).reshape(-1, 3) for each in (piece, whole))
            np.testing.assert_array_equal(ours[local], theirs[own])


def from_a_file(case):
    landscape, movement, numerics = CASES[case]
    return {
        "landscape": landscape,
        "species": {"u": movement | {"reaction": "u * (0.9 - u)", "initial": "x / (x + y + 1)"}},
        "numerics": numerics | {"distribute": True, "solver": "direct", "time_step": 0.1},
        "studies": {
            "growth": {"kind": "invasion"},
            "run": {"kind": "simulate", "times": [0.3], "probes": {"p": [3, 3]}},
        },
    }


def with_a_road(folder, form):
    keys = {"kind": "map", "file": roads.land(folder, form, [roads.ACROSS]).file.name, "habitats": {"a": 1, "b": 2}}
    return {
        "landscape": keys | {"barriers": {"road": {"file": "roads.geojson", "layer": 1}}},
        "species": {"u": {"diffusion": roads.D, "barriers": {"road": roads.P}}},
        "studies": {"modes": {"kind": "modes", "count": 2, "numerics": {"distribute": True}}},
    }


@pytest.fixture(scope="module", params=[2, pytest.param(3, marks=pytest.mark.slow)])
def job(request, tmp_path_factory):
    """A folder with each scenario, and what several ranks made of it. One job runs all, since it is slow to start."""
    folder = tmp_path_factory.mktemp("job")
    scenarios = {case: from_a_file(case) for case in CASES}
    scenarios |= {f"road on {form}": with_a_road(folder, form) for form in ("polygons", "raster")}
    for name, scenario in scenarios.items():
        written(folder, scenario, f"{name}.toml")
    *earlier, last = scenarios
    prelude = f"import ecotone\nfor name in {earlier}: ecotone.run(name + '.toml', name, plots=False)"
    done = ecotone("run", f"{last}.toml", "--out", last, "--no-plots", ranks=request.param, cwd=folder, prelude=prelude)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_pieces_give_the_numbers_of_the_whole(job, tmp_path, case):
    one, many = e.run(job / f"{case}.toml", tmp_path, plots=False)["studies"], summary(job / case)["studies"]
    assert many["growth"]["growth_rate"] == pytest.approx(one["growth"]["growth_rate"], rel=1e-9)
    assert many["run"]["work"]["unknowns"] == one["run"]["work"]["unknowns"] > many["run"]["work"]["most_on_a_rank"]
    for key in ("mean", "probes"):
        for (_, ours), (_, theirs) in zip(leaves(many["run"][key]), leaves(one["run"][key]), strict=True):
            assert ours == pytest.approx(theirs, rel=1e-8)


@roads.FORMS
def test_a_road_from_a_scenario_file_on_several_ranks(job, form):
    rates = summary(job / f"road on {form}")["studies"]["modes"]["decay_rates"]
    assert max(rates) == pytest.approx(roads.across_a_road(roads.P), 1e-3)
