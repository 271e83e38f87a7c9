"""Founders, risks and dispersal kernels, on maps."""

import argparse
import tempfile
import tomllib
from functools import partial
from pathlib import Path

import tomli_w

from county import questions
from maps import FREDERICK, mirrored
from timing import HERE, Rows, Timing, best_of, ecotone, faster, peer

REPLICATES = 1000


def chance(options: argparse.Namespace) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        path = questions(Path(folder), options.maps / FREDERICK)["steady"]
        steady = best_of(options.repeats, partial(ecotone, path))
        study = {"kind": "establishment", "births": {"u": {"forest": "1.1 * u", "open": "0.2 * u"}}}
        path.write_text(tomli_w.dumps(tomllib.loads(path.read_text()) | {"studies": {"s": study}}))
        founders = best_of(options.repeats, partial(ecotone, path))
    yield faster("a steady state, against the map of a founder's chance", steady, founders, "≤ 2")


def risk(_options: argparse.Namespace) -> Rows:
    one, two = (ecotone("risk.toml", ranks=ranks) for ranks in (1, 2))
    numpy = peer(HERE / "peers/risk_numpy.py", [REPLICATES])
    if abs(one.answer - numpy.answer) > one.studies["risk"]["error"]["total"]["u"][-1] + numpy.numbers[0]:
        raise SystemExit(f"The mean totals {one.answer} and {numpy.answer} differ by more than their errors.")
    yield faster("risk, against NumPy", one, numpy, "≥ 5")
    yield faster("the same on two ranks, against one", two, one, "≥ 1.8")


def kernels(options: argparse.Namespace) -> Rows:
    def growth(file: Path, *, jumps: bool) -> Timing:
        path = questions(Path(folder), file)["growth"]
        if jumps:
            data = tomllib.loads(path.read_text())
            data["kernels"] = {"k": {"shape": "student", "scale": 300, "degrees": 3}}
            data["species"]["u"]["reaction"] += " + 0.2 * (k(u) - u)"
            path.write_text(tomli_w.dumps(data))
        return best_of(options.repeats, partial(ecotone, path))

    with tempfile.TemporaryDirectory() as folder:
        file = options.maps / FREDERICK
        plain, jumping = (growth(file, jumps=each) for each in (False, True))
        larger = growth(mirrored(folder, file, 2, 5), jumps=True)
    yield faster("a growth rate, against one with a kernel", plain, jumping, "≤ 5")
    yield "the memory with a kernel", f"{jumping.gigabytes:.2f} GB", "", "", "< 1 GB"
    yield faster("that with a kernel, against ten times the cells", jumping, larger, "≤ 15")
