"""Runs every study on every kind of landscape with the mesh shared among the ranks, and prints the numbers."""

import json
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

import ecotone as e
from builders import amphibian, cases, corridor, intraguild, periodic, tile
from ecotone.results.paths import leaves

MESHES = Path(__file__).resolve().parents[1] / "meshes"


def quick():
    drift = periodic(cases("periodic")["three-patches-drift"]["parameters"])
    drift = replace(drift, species={"u": replace(drift.species["u"], initial="exp(-x^2)")})
    rivals = periodic(cases("periodic")["fig2a-coexistence"]["parameters"])
    jumps = corridor(cases("corridor-jumps")["corridor_with_jumps"]["parameters"])
    fenced = e.Model(
        landscape=e.Plane(
            size=(3, 2),
            background="a",
            shapes=[{"habitat": "b", "disc": [3, 1, 0.7]}, {"habitat": "c", "polygon": [[0.5, 0], [1.5, 0], [1, 1.2]]}],
            periodic=True,
        ),
        species={
            "u": e.Species(
                diffusion={"a": "0.7 + 0.1 * y", "default": 1.8},
                reaction={"a": "-0.2 * u", "default": "u * (1.3 - u)"},
                initial="x",
                edges=[{"between": ["b", "a"], "jump": 2.5, "permeability": 0.8}, {"between": ["a", "c"], "jump": 0.6}],
            )
        },
    )
    lethal = e.Model(
        landscape=e.Mesh(file=MESHES / "reserve.geo"),
        species={
            "u": e.Species(
                diffusion=0.7,
                affinity={"core": 3, "buffer": 1},
                reaction="u * (0.6 - u)",
                boundary={"road": "absorbing", "fence": {"leak": 0.1}},
            )
        },
    )
    stiff = replace(
        drift, species={"u": replace(drift.species["u"], reaction="1e4 * u * (1.2 + sin(t) - u)", initial=1)}
    )
    yield "ring", e.simulate, drift, {"times": [0, 1, 4], "probes": {"point": 1.2, "window": [0.3, 4.1]}}, {}
    later = {"patches": [{"habitat": "a", "length": 1.1}, {"habitat": "c", "length": 1.7}]}
    dated = replace(drift, events=[e.Event(time=0.4, pulse={"u": "u / 3"}, landscape=later)])
    yield "events", e.simulate, dated, {"times": [1], "probes": {"wood": "a"}}, {}
    yield "sources", e.sources, drift, {"become": "b"}, {}
    yield "ring speed", e.invasion, drift, {}, {}
    yield "stages", e.invasion, amphibian(), {"invader": "A"}, {}
    yield "stiff", e.simulate, stiff, {"times": [0.5]}, {"cell_size": 0.5, "tolerance": 1e-2}
    yield "rivals", e.steady, rivals, {}, {}
    yield "homogenized", e.outcome, rivals, {"reduction": "homogenized", "compare": True}, {}
    yield "corridor", e.simulate, jumps, {"times": [2]}, {}
    yield "modes", e.modes, jumps, {"species": "v", "count": 3}, {}
    yield "chain", e.steady, jumps, {"reduction": "compartments", "compartments": 5}, {}
    yield (
        "fenced",
        e.simulate,
        fenced,
        {"times": [0.5], "probes": {"point": [2.6, 1.1]}},
        {"cell_size": 0.4, "time_step": 0.05},
    )
    yield "fenced speed", e.invasion, fenced, {"direction": 30, "envelope": 1}, {"cell_size": 0.4}
    yield "tile", e.sensitivity, tile(cases("plane")["mosaic_tile"]["parameters"]), {}, {"cell_size": 0.5}
    yield "lethal", e.steady, lethal, {}, {"tolerance": 1e-2}
    allee = e.Model(
        landscape=e.Line(patches=[{"habitat": "a", "length": "L"}]),
        species={
            "u": e.Species(diffusion=0.7, reaction="3 * u * (1 - u) * (u - 0.2)", boundary="absorbing", initial=1)
        },
        parameters={"L": 8},
    )
    yield "fold", e.continuation, allee, {"parameter": "L", "between": [8, 2]}, {}
    yield "sweep", e.outcome, rivals, {"sweep": {"L2": [0.5, 1]}}, {"distribute": None}


def slow():
    jumps = corridor(cases("corridor-jumps")["corridor_with_jumps"]["parameters"])
    woodland = e.load("woodland").model
    yield "critical", e.continuation, jumps, {"parameter": "width", "between": [0.1, 0.5], "stop": "unstable"}, {}
    yield (
        "hopf",
        e.continuation,
        intraguild(cases("intraguild")["fig5_hopf"]),
        {"parameter": "gamma", "between": [1.5, 2.5], "stop": "unstable"},
        {"cell_size": 0.25},
    )
    yield (
        "front",
        e.front,
        periodic(cases("periodic")["strongly-pushed-front"]["parameters"]),
        {"invader": "u", "residents": ["v"]},
        {"cell_size": 0.5},
    )
    yield (
        "threshold",
        e.threshold,
        periodic(cases("periodic")["slides-continuous"]["parameters"]),
        {"parameter": "L1", "between": [0.1, 2]},
        {},
    )
    yield "map", e.outcome, woodland, {}, {"tolerance": 1e-2}
    yield "patches", e.invasion, woodland, {"invader": "red", "reduction": "compartments"}, {"tolerance": 1e-2}
    yield "iterative", e.steady, jumps, {}, {"solver": "iterative", "cell_size": 0.2}


if __name__ == "__main__":
    numbers = {}
    for label, study, model, options, numerics in {"quick": quick, "slow": slow}[sys.argv[1]]():
        result = study(model, **options, numerics={"distribute": True} | numerics)
        assert result.converged, (label, result.warnings)
        for index, point in enumerate(result.values.get("sweep", [result.summary()])):
            point = point | {"points": {str(n): each for n, each in enumerate(point.get("points", ()))}}
            for path, value in leaves(point):
                # Estimates are differences of nearly equal numbers, so only their presence and length must agree.
                if not {"work", "track", "scan"} & set(path):
                    numbers[".".join((label, str(index), *path))] = np.size(value) if "error" in path else value
        print(label, file=sys.stderr)
    assert all(others == numbers for others in MPI.COMM_WORLD.allgather(numbers))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(numbers))
