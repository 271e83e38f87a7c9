"""Watches over a running study: shows its progress, and checkpoints it by the clock and on signals."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecotone.accuracy.monitor import Entry, Monitor
from ecotone.discretize.sites import Sites
from ecotone.errors import Interrupted
from ecotone.output.storage.checkpoints import Checkpoints
from ecotone.output.storage.journal import Journal, key_of
from ecotone.output.text.log import Log
from ecotone.parallel import Comm, anywhere, on_root, together
from ecotone.trees import Tree
from ecotone.watchdog import Watchdog

_QUIET_SECONDS = 3.0  # a study that is over sooner needs no commentary
# After SIGTERM: when all is kept already, and while there is something to save. Slurm's own grace is 30 seconds.
SECONDS_TO_STOP, SECONDS_TO_SAVE = 4, 20
_RESUME = "Run the same command with --resume to go on."


@dataclass
class Requests:
    """What signals have asked for. allow: sets the seconds after SIGTERM at which the process is ended."""

    checkpoint: bool = False
    stop: bool = False
    allow: Callable[[int], None] = lambda _seconds: None


@contextmanager
def listening(first_rank: bool) -> Iterator[Requests]:
    """SIGUSR1 asks for a checkpoint. SIGTERM and Ctrl-C ask for one and then a stop; a second Ctrl-C stops at once."""
    requests = Requests()

    def handle(number: int, _frame: Any) -> None:
        requests.checkpoint = True
        requests.stop |= number != signal.SIGUSR1
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.SIG_DFL)

    with ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            # The launcher ends all ranks once one is gone, so the others wait for the first to say why.
            lag, words = (0, f"error: Stopped by a signal. {_RESUME}\n") if first_rank else (2, "")
            watchdog = undo.enter_context(closing(Watchdog(SECONDS_TO_STOP + lag, words)))
            requests.allow = lambda seconds: watchdog.allow(seconds + lag)
            undo.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(watchdog.signals, warn_on_full_buffer=False))
            for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
                undo.callback(signal.signal, number, signal.signal(number, handle) or signal.SIG_DFL)
        yield requests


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
        self._journal, self._keeps = Journal(comm, checkpoints.folder), True
        requests.allow(SECONDS_TO_STOP)
        if self._saved:
            log.say(f"{name}: resuming from t = {self._saved['stepper']['method']['time']:.6g}")
        elif self._points:
            log.say(f"{name}: resuming from {len(self._points)} finished points")
        elif len(self._journal):
            log.say(f"{name}: resuming from {len(self._journal)} finished steps")

    def progress(self, label: str, fraction: float) -> None:
        self.log.progress(f"{self.name}: {label}", fraction)

    def refining(self, level: int, unknowns: int, reason: str) -> None:
        if time.monotonic() - self._began >= _QUIET_SECONDS:
            self.log.say(f"{self.name}: refinement {level}, with about {unknowns:,} unknowns, since {reason}")

    def wants_checkpoint(self, comm: Comm) -> bool:
        self.requests.allow(SECONDS_TO_SAVE)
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
            raise Interrupted(f"Stopped by a signal during {self.name}. {_RESUME}")

    def remembered(
        self, comm: Comm, inputs: object, work: Callable[[], Entry], sites: Sites | None, start: Sequence[np.ndarray]
    ) -> Entry:
        self.stop_if_asked(comm)
        key = key_of(inputs, sites, start)
        if (entry := self._journal.find(comm, key, sites)) is None:
            entry = work()
            with together(comm):
                if self._keeps and (comm.rank == 0 or (sites and sites.comm.size > 1)):
                    self._journal.keep(key, entry, sites)
        return entry

    @contextmanager
    def alike(self, comm: Comm) -> Iterator[None]:
        kept = self._keeps
        self._keeps = kept and comm.rank == 0
        try:
            yield
        finally:
            self._keeps = kept

    def finished_points(self) -> dict[int, Tree]:
        return dict(self._points)

    def keep_point(self, index: int, summary: Tree) -> None:
        self.checkpoints.keep_point(index, summary)

    def keep_partial(self, summary: Tree) -> None:
        self.partial = summary
