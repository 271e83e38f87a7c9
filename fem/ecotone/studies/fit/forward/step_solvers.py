"""The linear solvers of a fit's time steps, which one trial hands on to the next."""

from ecotone.discretize.system import System
from ecotone.solvers.linear.solver import LinearSolver
from ecotone.solvers.settings import Settings


class StepSolvers:
    """A factorisation's ordering and pattern cost several times as much as its numbers, and no unknown changes them."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._kept: dict[tuple[int, int, bool], LinearSolver] = {}
        self._sites: object = None

    def of(self, system: System) -> list[LinearSolver]:
        """One for each species' movement, valid until the next call. Those that move alike share it. Collective."""
        if system.sites is not self._sites or not system.solves_exactly:
            self._kept, self._sites = {}, system.sites
        likes = [system.moves_like(block) for block in range(len(system.blocks))]
        solvers = {block: self._updated(system, block) for block in dict.fromkeys(likes)}
        return [solvers[block] for block in likes]

    def _updated(self, system: System, block: int) -> LinearSolver:
        operator = system.movement(block)
        key = block, operator.size, operator.symmetric
        if key in self._kept:
            self._kept[key].update(operator)
        else:
            self._kept[key] = operator.solver(self.settings)
        return self._kept[key]
