"""The reference fits, and tables for them."""

import csv
from pathlib import Path

import numpy as np
import pytest

import ecotone as e
from builders import cases
from commands import ROOT

CASES = cases("fitting")
SCRATCH = Path(ROOT.parent, "shared", "observations", "scratch_assay.csv")


def table(folder, header, rows, name="data.csv"):
    with (path := Path(folder) / name).open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def reference_fit(case, folder):
    """The model and the fit's keys. Bounds lie a factor 30 on either side of the start."""
    p = CASES[case]["parameters"]
    species = dict(p["species"]["u"])
    if species["initial"] == "interpolated":
        species["initial"], (header, rows) = "data", _scratch(int(case.split("_")[1]), p["noise"])
    else:
        species["edges"], header, rows = [{"between": ["good", "poor"], "preference": "p"}], p["columns"], p["rows"]
    model = e.Model(landscape=e.Line(patches=p["patches"]), species={"u": species}, parameters=p["fixed"] | p["start"])
    bounds = {name: [0.02, 0.98] if name == "p" else [value / 30, value * 30] for name, value in p["start"].items()}
    keys = {"observe": {header[-1]: f"{p['scale']} * u"}, "noise": p["noise"], "unknowns": bounds}
    return model, {"data": table(folder, header, rows), **keys}


def _scratch(seeded, noise):
    if not SCRATCH.exists():
        pytest.skip("needs the real counts of Jin et al. (2016)")
    rows = np.genfromtxt(SCRATCH, delimiter=",", names=True)
    rows = rows[rows["seeded"] == seeded]
    places, which = np.unique(np.c_[rows["time"], rows["x"]], axis=0, return_inverse=True)
    (time, x), counts = places.T, np.bincount(which, rows["count"])
    if noise == "poisson":
        return ["time", "x0", "x1", "count"], np.c_[time, x - 25, x + 25, counts].tolist()
    return ["time", "x", "density"], np.c_[time, x, counts / (3 * 50 * 1430)].tolist()


def cosine(**parameters):
    """u = 40 e^(r t) (1 + 0.8 e^(-D k² t) cos kx) on a line of length 3, with k = π / 3."""
    species = {"u": e.Species(diffusion="D", reaction="r * u", initial="40 * (1 + 0.8 * cos(pi * x / 3))")}
    landscape = e.Line(patches=[e.Patch(habitat="a", length=3)])
    return e.Model(landscape=landscape, species=species, parameters={"D": 1.0, "r": 0.1} | parameters)


def cosine_counts(diffusion, rate):
    """Times, places and the density there."""
    time, x = (each.ravel() for each in np.meshgrid([0.5, 1, 2, 3], np.linspace(0.1, 2.9, 12)))
    wave = np.exp(-diffusion * (np.pi / 3) ** 2 * time) * np.cos(np.pi * x / 3)
    return time, x, 40 * np.exp(rate * time) * (1 + 0.8 * wave)
