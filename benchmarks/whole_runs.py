"""What a user waits for: the command from its start to its end, with its figures and its report."""

import argparse
import json
import re
import sys
import tempfile
import time
from pathlib import Path

from timing import ECOTONE, HERE, Rows, Timing, execute, faster


def whole_run(options: argparse.Namespace) -> Rows:
    example = re.findall(r"```toml\n(.*?)```", (HERE.parent / "README.md").read_text(encoding="utf-8"), re.DOTALL)[0]
    with tempfile.TemporaryDirectory() as name:
        (birds := Path(name, "birds.toml")).write_text(example, encoding="utf-8")
        out = ["--out", str(Path(name, "results")), "--json"]
        commands = (
            [sys.executable, "-c", "import dolfinx.fem.petsc"],
            [*ECOTONE, "run", str(birds), *out],
            [*ECOTONE, "run", "corridor", *out],
        )
        # In turns, since runs this short are at the mercy of whatever else the machine does.
        rounds = [list(map(_timed, commands)) for _ in range(options.repeats)]
    imports, readme, corridor = (min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True))
    yield faster("importing DOLFINx with PETSc, against the README's example", imports, readme, "≤ 3.5")
    yield faster("the corridor's solving, against its whole run", Timing(corridor.answer or 0, 0), corridor, "≤ 3")


def _timed(command: list[str]) -> Timing:
    """Its `answer` is the seconds of solving that a run reports."""
    start = time.perf_counter()
    text, gigabytes = execute(command)
    return Timing(time.perf_counter() - start, gigabytes, json.loads(text)["run"]["seconds"] if text else None)
