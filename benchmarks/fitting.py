"""A fit with its profiles, on counts that are drawn from the model itself."""

import argparse
import shutil
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import tomli_w

from timing import HERE, Rows, Timing, ecotone, faster, peer

TRUTH = {"D_good": 0.6, "D_poor": 1.2, "p": 0.7, "r": 0.8}
TIMES, QUADRATS = [2, 4, 6, 8, 10], [[n / 2, n / 2 + 0.25] for n in range(16)]
PEER = [8, 1e-5]  # cells in a unit of length, and LSODA's tolerance: the cheapest that are accurate enough


def surveyed(folder: Path) -> Path:
    """Writes the scenario and its counts."""
    probes = {f"q{number}": ends for number, ends in enumerate(QUADRATS)}
    survey = {"survey": {"kind": "simulate", "times": TIMES, "probes": probes}}
    data = tomllib.loads((HERE / "fit.toml").read_text()) | {"parameters": TRUTH, "studies": survey}
    (folder / "truth.toml").write_text(tomli_w.dumps(data))
    found = ecotone(folder / "truth.toml", tolerance=1e-6).studies["survey"]["probes"]
    places = np.array([[time, *ends] for ends in QUADRATS for time in TIMES])
    means = 0.5 * (places[:, 2] - places[:, 1]) * np.ravel([found[name]["u"] for name in probes])
    rows = np.c_[places, np.random.default_rng(0).poisson(means)]
    np.savetxt(folder / "counts.csv", rows, "%g", ",", header="time,x0,x1,count", comments="")
    return Path(shutil.copy(HERE / "fit.toml", folder))


def numbers(run: Timing) -> np.ndarray:
    """The estimates, and then each interval's ends."""
    found = run.studies.get("calibrate")
    return np.append(list(found["estimate"].values()), list(found["interval"].values())) if found else run.numbers


def fit(options: argparse.Namespace) -> Rows:
    with tempfile.TemporaryDirectory() as name:
        path = surveyed(folder := Path(name))
        true = ecotone(path, tolerance=1e-5)
        scipy, arguments = HERE / "peers/fit_scipy.py", [folder / "counts.csv", *PEER]
        # In turns, since runs this short are at the mercy of whatever else the machine does.
        rounds = [
            (ecotone(path), peer(scipy, arguments), peer(scipy, [*arguments, "checked"]))
            for _ in range(options.repeats)
        ]
    ours, theirs, checked = (min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True))
    errors = np.array(list(true.studies["calibrate"]["standard_error"].values()))
    for whose, run in (("Ecotone", ours), ("SciPy", theirs)):
        if (miss := max(abs(numbers(run) - numbers(true)) / np.append(errors, errors.repeat(2)))) > 1 / 20:
            raise SystemExit(f"An estimate or an interval's end by {whose} is {miss:.2g} standard errors off.")
    yield faster("fit with its profiles, against SciPy's least squares round `solve_ivp`", ours, theirs, "≥ 5")
    yield faster("the same, if SciPy too finds the mesh's error and the observed information", ours, checked, "")
