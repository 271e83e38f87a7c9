"""How a running study reports progress and keeps checkpoints. This monitor does neither."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from ecotone.discretize.sites import Sites
from ecotone.parallel import Comm
from ecotone.trees import Tree


class Entry(NamedTuple):
    """What a costly step has found: plain data, and rows of equal length."""

    numbers: Tree
    rows: Sequence[np.ndarray] = ()


class Monitor:
    def progress(self, label: str, fraction: float) -> None:
        """Not collective."""

    def refining(self, level: int, unknowns: int, reason: str) -> None:
        """A finer level begins, because of what the last one left open. Not collective."""

    def wants_checkpoint(self, comm: Comm) -> bool:
        """Whether a simulation should save itself now. Collective."""
        return False

    def save(self, sites: Sites, numbers: Tree, rows: list[np.ndarray]) -> None:
        """Keep plain data, and rows of values at the sites. Collective."""

    def saved(self) -> Tree | None:
        """The plain data of the last checkpoint, if there is one."""
        return None

    def load(self, sites: Sites) -> list[np.ndarray] | None:
        """The rows of that checkpoint, if they can still be had. Collective."""
        return None

    def stop_if_asked(self, comm: Comm) -> None:
        """Raises Interrupted if the run has been told to stop. Collective."""

    def remembered(
        self, comm: Comm, inputs: object, work: Callable[[], Entry], sites: Sites | None, start: Sequence[np.ndarray]
    ) -> Entry:
        """What the work gives, or gave in an earlier run for the same plain inputs and start. Collective.

        With `sites`, the start and the entry's rows are values at them. Otherwise every rank has the rows whole.
        """
        return work()

    def alike(self, comm: Comm) -> AbstractContextManager[None]:
        """A block in which these ranks each do the same work alone, so that only the first need keep it."""
        return nullcontext()

    def finished_points(self) -> dict[int, Tree]:
        """The sweep points that an earlier run completed."""
        return {}

    def keep_point(self, index: int, summary: Tree) -> None:
        """Not collective."""

    def keep_partial(self, summary: Tree) -> None:
        """What a failing simulation had computed. Not collective."""


class WithinSweep(Monitor):
    """A sweep is checkpointed point by point, so a simulation within it only listens for the order to stop."""

    def __init__(self, outer: Monitor) -> None:
        self.outer = outer

    def wants_checkpoint(self, comm: Comm) -> bool:
        self.stop_if_asked(comm)
        return False

    def stop_if_asked(self, comm: Comm) -> None:
        self.outer.stop_if_asked(comm)

    def remembered(
        self, comm: Comm, inputs: object, work: Callable[[], Entry], sites: Sites | None, start: Sequence[np.ndarray]
    ) -> Entry:
        return self.outer.remembered(comm, inputs, work, sites, start)

    def alike(self, comm: Comm) -> AbstractContextManager[None]:
        return self.outer.alike(comm)
