"""Draws in other processes, while this one loads the solvers and computes.

Loading Matplotlib takes as long as loading the solvers, and a small study's figures take longer than its numbers.
The helpers are forked before MPI starts, and never call it. Whatever they leave undone, this process draws itself,
so a failure is reported as it would be without them.
"""

import gc
import importlib
import os
import pickle
import signal
import struct
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

type Job = Callable[[], None]

_MOST_HELPERS = 4
_MOST_JOBS = 200  # whose tickets fit the smallest pipe, so that no process ever waits to write one
_TICKET = struct.Struct("qq")  # a pickle's offset and length. A pipe delivers so few bytes whole.
_DRAWING = (
    "ecotone.output.figures.composite",
    "ecotone.output.figures.pictures",
    "ecotone.output.explorers.of_fields",
    "matplotlib.backends.backend_pdf",
)


class Studio:
    """This one draws at once, in this process."""

    def draw(self, job: Job) -> None:
        """The job writes files that nothing reads before `finish`. It makes no call to MPI."""
        job()

    def finish(self) -> None:
        """Returns once all is drawn. Raises what a job has raised."""

    @property
    def is_busy(self) -> bool:
        """Whether some of it may not be drawn yet."""
        return False


class _Helpers(Studio):
    """They take tickets from one pipe, read the jobs from a file, and return the tickets of those that succeeded."""

    def __init__(self, count: int) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (open until `close`)
        (taken, self._given), (self._returned, done) = os.pipe(), os.pipe()
        self._waiting: list[bytes] = []
        self._is_open, self._size, owner = True, 0, os.getpid()
        self._first = os.fork()
        if self._first == 0:
            os.close(self._given)
            _help(count, owner, self._file.fileno(), taken, done)
        os.close(taken)
        os.close(done)

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting)

    def draw(self, job: Job) -> None:
        if not (self._is_open and len(self._waiting) < _MOST_JOBS and self._hand_out(job)):
            job()

    def _hand_out(self, job: Job) -> bool:
        try:
            data = pickle.dumps(job)
            if os.pwrite(self._file.fileno(), data, self._size) < len(data):
                return False
            os.write(self._given, ticket := _TICKET.pack(self._size, len(data)))
        except (OSError, pickle.PicklingError, AttributeError, TypeError):  # a full disk, no helper left, or a closure
            return False
        self._waiting.append(ticket)
        self._size += len(data)
        return True

    def finish(self) -> None:
        self._dismiss()
        undone, self._waiting = self._waiting, []
        for ticket in undone:
            _job(self._file.fileno(), ticket)()

    def close(self) -> None:
        self._dismiss()
        self._file.close()

    def _dismiss(self) -> None:
        if not self._is_open:
            return
        self._is_open = False
        os.close(self._given)
        if not self._waiting:
            os.kill(self._first, signal.SIGKILL)  # it may still be loading
        with open(self._returned, "rb") as returned:
            while ticket := returned.read(_TICKET.size):
                self._waiting.remove(ticket)
        with suppress(ChildProcessError):
            os.waitpid(self._first, 0)


@contextmanager
def studio_for_command(*, wanted: bool) -> Iterator[Studio]:
    """With helpers if they are wanted, there is a core to spare, and forking is safe: on Linux, before MPI starts."""
    helpers = None
    if wanted and sys.platform == "linux" and "mpi4py.MPI" not in sys.modules:
        cores = len(os.sched_getaffinity(0))
        with suppress(OSError):
            helpers = _Helpers(min(cores, _MOST_HELPERS)) if cores > 1 else None
    try:
        yield helpers or Studio()
    finally:
        if helpers:
            helpers.close()


def _help(count: int, owner: int, file: int, taken: int, done: int) -> NoReturn:
    """Load the libraries once, and then become so many helpers. They end with their work, or with the `owner`."""
    others: list[int] = []
    try:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):  # which are the owner's to answer
            signal.signal(number, signal.SIG_IGN)
        importlib.import_module("mpi4py").rc(initialize=False, finalize=False)
        gc.disable()
        for module in _DRAWING:
            importlib.import_module(module)
        gc.freeze()
        gc.enable()
        for _ in range(count - 1):
            if not (other := os.fork()):
                others = []
                break
            others.append(other)
        while ticket := os.read(taken, _TICKET.size):
            os.kill(owner, 0)
            with suppress(Exception):
                _job(file, ticket)()
                os.write(done, ticket)
        for other in others:
            os.waitpid(other, 0)
    finally:
        os._exit(0)


def _job(file: int, ticket: bytes) -> Job:
    offset, length = _TICKET.unpack(ticket)
    return pickle.loads(os.pread(file, length, offset))  # type: ignore[no-any-return]
