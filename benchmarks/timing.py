"""Runs Ecotone and its peers, each in a fresh process on one thread, and reads their own clocks."""

import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
ONE_THREAD = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
TIME_LIMIT = "1800"


@dataclass(frozen=True)
class Timing:
    """seconds: from meshing to the last number. gigabytes: the peak of the largest process."""

    seconds: float
    gigabytes: float
    total: float | None = None
    studies: dict[str, Any] = field(default_factory=dict)


def execute(command: list[str]) -> tuple[str, float]:
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        process = subprocess.Popen(["timeout", TIME_LIMIT, *command], env=ONE_THREAD, stdout=output, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise RuntimeError(f"{' '.join(command)} ended with status {process.returncode}:\n{errors.read()[-2000:]}")
        return output.read(), usage.ru_maxrss * 1024 / 1e9


def ecotone(scenario: str | Path, *, ranks: int = 1, only: str | None = None, **changes: Any) -> Timing:
    """Keywords are given to --set; those of `numerics` need no prefix."""
    numerics = ("tolerance", "degree", "cell_size", "time_step", "solver")
    sets = [f"--set={'numerics.' * (name in numerics)}{name}={value}" for name, value in changes.items()]
    own = Path(sys.executable).with_name("mpirun")
    launcher = [str(own) if own.exists() else "mpirun", "-n", str(ranks)] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as folder:
        options = ["--out", folder, "--json", "--no-plots", *sets, *(["--only", only] if only else [])]
        text, gigabytes = execute([*launcher, sys.executable, "-m", "ecotone", "run", str(HERE / scenario), *options])
    summary = json.loads(text)
    totals = next(iter(summary["studies"].values())).get("total")
    return Timing(summary["run"]["seconds"], gigabytes, totals["u"][-1] if totals else None, summary["studies"])


def peer(script: Path, arguments: str, python: str = sys.executable) -> Timing:
    text, gigabytes = execute([python, str(script), *arguments.split()])
    total, seconds = (float(re.findall(rf"{key}=(\S+)", text)[0]) for key in ("total_u", "seconds"))
    return Timing(seconds, gigabytes, total)


def best_of(repeats: int, run: Callable[[], Timing]) -> Timing:
    return min((run() for _ in range(repeats)), key=lambda timing: timing.seconds)
