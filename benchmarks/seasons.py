"""Floquet growth rates and cycles, against the simulations that they replace."""

import argparse
import tempfile
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
import tomli_w

import ecotone as e
from maps import FOREST, FREDERICK, scenario
from timing import Rows, best_of, ecotone, faster

SEASONS = [
    {"duration": 0.4, "set": {"r": {"good": 2.0, "matrix": -0.5}}},
    {"duration": 0.6, "set": {"r": {"good": -0.5, "matrix": -1.0}, "liking": 5}},
]


def seasonal_raster(options: argparse.Namespace) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        studies = {"growth": {"kind": "invasion"}, "year": {"kind": "simulate", "times": [1]}}
        path = scenario(folder, options.maps / FREDERICK, FOREST, studies=studies, affinity="liking")
        data = tomllib.loads(path.read_text())
        data["species"] = {"u": data["species"]["u"] | {"reaction": "u * (r - u)"}}
        data["parameters"]["liking"] = 3
        path.write_text(tomli_w.dumps(data | {"seasons": SEASONS}))
        year, growth = (best_of(options.repeats, partial(ecotone, path, only=name)) for name in ("year", "growth"))
        yield faster("one simulated year of two seasons, against their growth rate", year, growth, "≤ 10")


def near_hopf(options: argparse.Namespace) -> Rows:
    """At 0.5% and at 0.1% beyond the Hopf point, which lies at K = 3.6."""
    for capacity in (3.618, 3.6036):
        yield from _cycle(options, capacity)


def _cycle(options: argparse.Namespace, capacity: float) -> Rows:
    """Marching gets the shortest of some doubling runs whose last swing has the cycle's height to 1e-3."""
    eaten = "1.3 * u / (1 + 0.5 * u)"
    data = {
        "parameters": {"K": capacity},
        "landscape": {"kind": "line", "patches": [{"habitat": "a", "length": 1.7}, {"habitat": "b", "length": 1.1}]},
        "species": {
            "u": {
                "diffusion": {"a": 0.4, "b": 0.8},
                "reaction": f"u * (1 - u / K) - {eaten} * v",
                "initial": "0.5 + x / 9",
            },
            "v": {"diffusion": 0.7, "reaction": f"v * (0.7 / 1.3 * {eaten} - 0.4)", "initial": 0.5},
        },
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "hopf.toml"

        def timed(study: dict):
            path.write_text(tomli_w.dumps(data | {"studies": {"it": study}}))
            return best_of(options.repeats, partial(ecotone, path, only="it"))

        ours, model, until = timed({"kind": "cycle"}), e.load(path), 250.0
        cycle, height = e.cycle(model), np.inf
        while abs(height / cycle["max"]["u"]["a"] - 1) > 1e-3:
            until *= 2**0.5
            times = np.linspace(until - cycle["period"], until, 200).tolist()
            height = max(e.simulate(model, times=times)["mean"]["u"]["a"])
        label = (
            f"a cycle of multiplier {cycle['multiplier']:.3f}, against marching {until / cycle['period']:.0f} periods"
        )
        yield faster(label, ours, timed({"kind": "simulate", "times": times}), "≥ 10")
