"""How the ranks work on a fit, and how they tell of its progress."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ecotone.accuracy.monitor import Monitor
from ecotone.parallel import Comm, shared_out, together


@dataclass(frozen=True)
class Team:
    """apart: whether each rank has the whole model. If not, they share every solve. Collective."""

    comm: Comm
    monitor: Monitor
    apart: bool

    def all[T](self, work: Callable[[], T]) -> T:
        """Work that every rank does alike."""
        if not self.apart:
            return work()
        with together(self.comm), self.monitor.alike(self.comm):
            found = work()
        return found

    def each[T, R](self, items: Sequence[T], work: Callable[[T], R]) -> list[R]:
        """Work that the ranks share."""
        return shared_out(self.comm, items, work) if self.apart else list(map(work, items))


class Progress:
    """The task in hand, which is told again with every solve, since on a map it can take minutes. Not collective."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor
        self._task, self._fraction, self._solves = "start 1", 0.0, 0

    def begin(self, task: str, fraction: float) -> None:
        self._task, self._fraction = task, max(fraction, self._fraction)

    def solving(self) -> None:
        self._solves += 1
        self.monitor.progress(f"{self._task}, solve {self._solves}", self._fraction)
