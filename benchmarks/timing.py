"""Runs Ecotone and its peers, each in a fresh process on one thread, and reads their own clocks."""

import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
ONE_THREAD = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
TIME_LIMIT = "1800"
ECOTONE = (sys.executable, "-m", "ecotone")

type Rows = Iterator[tuple[str, ...]]


@dataclass(frozen=True)
class Timing:
    """seconds: from meshing to the last number. gigabytes: the peak of the largest process.

    numbers: a peer's other results.
    """

    seconds: float
    gigabytes: float
    answer: float | None = None
    studies: dict[str, Any] = field(default_factory=dict)
    numbers: tuple[float, ...] = ()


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
    numerics = ("tolerance", "degree", "cell_size", "time_step", "solver", "scheme", "distribute")
    sets = [f"--set={'numerics.' * (name in numerics)}{name}={value}" for name, value in changes.items()]
    own = Path(sys.executable).with_name("mpirun")
    launcher = [str(own) if own.exists() else "mpirun", "-n", str(ranks)] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as folder:
        options = ["--out", folder, "--json", "--no-plots", *sets, *(["--only", only] if only else [])]
        text, gigabytes = execute([*launcher, *ECOTONE, "run", str(HERE / scenario), *options])
    summary = json.loads(text)
    first = next(iter(summary["studies"].values()))
    answer = first["total"]["u"][-1] if "times" in first else first.get("growth_rate")
    return Timing(summary["run"]["seconds"], gigabytes, answer, summary["studies"])


def peer(script: Path, arguments: list[object], python: str = sys.executable) -> Timing:
    text, gigabytes = execute([python, str(script), *map(str, arguments)])
    answer, seconds = (float(re.findall(rf"(?:{key})=(\S+)", text)[0]) for key in ("answer|total_u", "seconds"))
    numbers = tuple(float(each) for listed in re.findall(r"numbers=(\S+)", text) for each in listed.split(","))
    return Timing(seconds, gigabytes, answer, numbers=numbers)


def has_module(python: str, module: str) -> bool:
    if missing := subprocess.run([python, "-c", f"import {module}"], capture_output=True).returncode:
        print(f"The peer that needs {module} is left out: give a Python that has it with --python.", file=sys.stderr)
    return not missing


def within(timing: Timing, true: float, tolerance: float) -> Timing:
    """Times are compared only at equal error."""
    if timing.answer is None or abs(timing.answer / true - 1) > tolerance:
        raise SystemExit(f"An answer of {timing.answer} misses {true} by more than {tolerance:g}.")
    return timing


def faster(label: str, ours: Timing, theirs: Timing, target: str) -> tuple[str, ...]:
    return label, f"{ours.seconds:.3g} s", f"{theirs.seconds:.3g} s", f"{theirs.seconds / ours.seconds:.3g}", target


def best_of(repeats: int, run: Callable[[], Timing]) -> Timing:
    return min((run() for _ in range(repeats)), key=lambda timing: timing.seconds)
