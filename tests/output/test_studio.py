"""The processes that draw beside a run."""

import subprocess
import sys

import pytest

from commands import PATIENCE, environment

SCRIPT = """
import os, pathlib, sys
from functools import partial
from ecotone.output import studio

def note(path):
    path.write_text(str(os.getpid()))

def fatal_to_a_helper(path):
    note(path) if os.getpid() == owner else os._exit(1)

studio._DRAWING, os.sched_getaffinity = (), lambda _: {0, 1}
folder, owner = pathlib.Path(sys.argv[1]), os.getpid()
with studio.studio_for_command(wanted=True) as helpers:
    helpers.draw(partial(note, folder / "handed out"))
    helpers.draw(partial(fatal_to_a_helper, folder / "dropped"))
    helpers.draw(lambda: note(folder / "no pickle"))
    helpers.draw(partial(note, folder / "missing" / "file"))
    try:
        helpers.finish()
    except FileNotFoundError:
        print(sorted((path.name, path.read_text() == str(owner)) for path in folder.iterdir()))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="helpers are forked on Linux alone")
def test_what_a_helper_leaves_undone_is_done_or_refused_by_the_run(tmp_path):
    command = [sys.executable, "-c", SCRIPT, str(tmp_path)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, env=environment())
    assert done.stdout.strip() == str([("dropped", True), ("handed out", False), ("no pickle", True)]), done.stderr
