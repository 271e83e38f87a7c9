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
