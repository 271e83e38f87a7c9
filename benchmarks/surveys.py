"""A fit on a map to real surveys: those of the spotted lanternfly by De Bona et al. (2023), NeoBiota 86: 151-168."""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np

from timing import HERE, Rows, ecotone, faster, peer

SURVEYS, REGION = "lanternfly_2014_2020.csv", "lanternfly_region.tif"
TRUTH = {"D": 1.5256e8, "r": 0.83415, "q": 5.405}
PEER = [128, 4]  # cells along a side, and steps in a year: the cheapest that are accurate enough


def lanternfly(options: argparse.Namespace) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        for name in (SURVEYS, REGION):
            shutil.copy(options.surveys / name, folder)
        path = Path(shutil.copy(HERE / "lanternfly.toml", folder))
        scipy, arguments = HERE / "peers/lanternfly_scipy.py", [options.surveys / SURVEYS, *PEER]
        rounds = [(ecotone(path), peer(scipy, arguments)) for _ in range(options.repeats)]
    ours, theirs = (min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True))
    found = ours.studies["calibrate"]
    true, errors = (np.array([each[name] for name in TRUTH]) for each in (TRUTH, found["standard_error"]))
    for whose, estimates in (("Ecotone", [found["estimate"][name] for name in TRUTH]), ("SciPy", theirs.numbers)):
        if (miss := max(abs(estimates - true) / errors)) > 0.03:
            raise SystemExit(f"An estimate by {whose} is {miss:.2g} standard errors off.")
    yield faster(
        "SciPy's estimates alone, against the lanternfly's fit with 4 starts and intervals", theirs, ours, "≤ 15"
    )
