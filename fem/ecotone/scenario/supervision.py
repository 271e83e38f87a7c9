"""Watches over a running study: shows its progress, and checkpoints it by the clock and on signals."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecotone.analysis.monitor import Monitor
from ecotone.discretize.sites import Sites
from ecotone.errors import Interrupted
from ecotone.output.storage.checkpoints import Checkpoints
from ecotone.output.text.log import Log
from ecotone.parallel import Comm, anywhere, on_root
from ecotone.trees import Tree

_QUIET_SECONDS = 3.0  # a study that is over sooner needs no commentary


@dataclass
class Requests:
    """What signals have asked for."""

    checkpoint: bool = False
    stop: bool = False


@contextmanager
def listening() -> Iterator[Requests]:
    """SIGUSR1 asks for a checkpoint. SIGTERM and Ctrl-C ask for one and then a stop; a second Ctrl-C stops at once."""
    requests = Requests()

    def handle(number: int, _frame: Any) -> None:
        requests.checkpoint = True
        requests.stop |= number != signal.SIGUSR1
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.SIG_DFL)

    numbers = (
        (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()
    )
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield requests
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


class Supervisor(Monitor):
    """Construction is collective."""

    def __init__(
        self, comm: Comm, name: str, log: Log, checkpoints: Checkpoints, requests: Requests, interval: float
    ) -> None:
        self.comm, self.name, self.log, self.checkpoints = comm, name, log, checkpoints
        self.requests, self.interval = requests, interval
        self._saved, self._points = on_root(comm, lambda: (checkpoints.saved(), checkpoints.finished_points()))
        self._began = time.monotonic()
        self._due = self._began + interval
        self.partial: Tree | None = None
        if self._saved or self._points:
            where = (
                f"t = {self._saved['stepper']['method']['time']:.6g}"
                if self._saved
                else f"{len(self._points)} finished points"
            )
            log.say(f"{name}: resuming from {where}")

    def progress(self, label: str, fraction: float) -> None:
        self.log.progress(f"{self.name}: {label}", fraction)

    def refining(self, level: int, unknowns: int, reason: str) -> None:
        if time.monotonic() - self._began >= _QUIET_SECONDS:
            self.log.say(f"{self.name}: refinement {level}, with about {unknowns:,} unknowns, since {reason}")

    def wants_checkpoint(self, comm: Comm) -> bool:
        return anywhere(comm, self.requests.checkpoint or self.requests.stop or time.monotonic() > self._due)

    def save(self, sites: Sites, numbers: Tree, rows: list[np.ndarray]) -> None:
        self.requests.checkpoint = False
        # If every rank has the whole problem, one copy is enough.
        if sites.comm.size > 1 or self.comm.rank == 0:
            self.checkpoints.save(sites, numbers, rows)
        self._due = time.monotonic() + self.interval
        self.log.say(f"{self.name}: checkpoint at t = {numbers['stepper']['method']['time']:.6g}")

    def saved(self) -> Tree | None:
        return self._saved

    def load(self, sites: Sites) -> list[np.ndarray] | None:
        return self.checkpoints.load(sites, self._saved)

    def stop_if_asked(self, comm: Comm) -> None:
        if anywhere(comm, self.requests.stop):
            raise Interrupted(f"Stopped by a signal during {self.name}. Run the same command with --resume to go on.")

    def finished_points(self) -> dict[int, Tree]:
        return dict(self._points)

    def keep_point(self, index: int, summary: Tree) -> None:
        self.checkpoints.keep_point(index, summary)

    def keep_partial(self, summary: Tree) -> None:
        self.partial = summary
