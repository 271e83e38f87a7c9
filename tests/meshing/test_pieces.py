"""Ranks that each hold one piece of a file's mesh get the numbers of one rank that holds it whole."""

import numpy as np
import pytest

import ecotone as e
from commands import ROOT, ecotone, summary, written
from ecotone.meshing import build
from ecotone.meshing.core.coarse_mesh import Fineness
from ecotone.meshing.core.pieces import piece_of
from ecotone.results.paths import leaves

WOODLAND = {
    "kind": "map",
    "file": str(ROOT / "meshes" / "woodland.asc"),
    "habitats": {"a": [1], "b": [2], "c": [3]},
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
        {"cell_size": 0.5, "degree": 3},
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


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
def test_pieces_give_the_numbers_of_the_whole(tmp_path, case, ranks):
    landscape, movement, numerics = CASES[case]
    scenario = {
        "landscape": landscape,
        "species": {"u": movement | {"reaction": "u * (0.9 - u)", "initial": "x / (x + y + 1)"}},
        "numerics": numerics | {"distribute": True, "solver": "direct", "time_step": 0.1},
        "studies": {
            "growth": {"kind": "invasion"},
            "run": {"kind": "simulate", "times": [0.3], "probes": {"p": [3, 3]}},
        },
    }
    path = written(tmp_path, scenario)
    done = ecotone("run", path, "--out", tmp_path / "many", "--no-plots", ranks=ranks)
    assert done.returncode == 0, done.stderr
    one, many = e.run(path, tmp_path / "one", plots=False)["studies"], summary(tmp_path / "many")["studies"]
    assert many["growth"]["growth_rate"] == pytest.approx(one["growth"]["growth_rate"], rel=1e-9)
    assert many["run"]["work"]["unknowns"] == one["run"]["work"]["unknowns"] > many["run"]["work"]["most_on_a_rank"]
    for key in ("mean", "probes"):
        for (_, ours), (_, theirs) in zip(leaves(many["run"][key]), leaves(one["run"][key]), strict=True):
            assert ours == pytest.approx(theirs, rel=1e-8)
