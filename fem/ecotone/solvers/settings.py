"""What a user asks of the solvers, and how that reaches PETSc's objects."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from ecotone.errors import InputError
from ecotone.model.questions.study import petsc_options

_prefixes = (f"ecotone{number}_" for number in itertools.count())


@dataclass
class SolverLog:
    """What the solvers have done.

    solves, iterations: of the iterative linear solvers.
    unused: the user's options that PETSc did not read.
    unjudged: those that take the control of an error out of our hands.
    loosest: the largest relative residual at which an eigenvalue solve has ended, if that was no small one.
    """

    solves: int = 0
    iterations: int = 0
    unused: set[str] = field(default_factory=set)
    unjudged: set[str] = field(default_factory=set)
    loosest: float = 0.0


@dataclass(frozen=True)
class Settings:
    """How to solve, and whom to tell.

    method: "auto", "direct" or "iterative", for linear solves.
    petsc: the user's options, which override ours.
    tolerance: that of the answer, to which iterative solvers adapt theirs.
    iterated: is told of each iteration of a long solve, and how many times too large the residual still is.
    stop_if_asked: raises Interrupted if the run has been told to stop. Solvers call it between solves. Collective.
    hard_stencils: those that have turned out to need algebraic multigrid. It may outlast these settings.
    """

    method: str = "auto"
    petsc: Mapping[str, Any] = field(default_factory=dict)
    tolerance: float = 1e-3
    iterated: Callable[[int, float], None] = lambda _iteration, _excess: None
    stop_if_asked: Callable[[], None] = lambda: None
    hard_stencils: set[object] = field(default_factory=set)
    log: SolverLog = field(default_factory=SolverLog)

    def options(self, solver: str) -> dict[str, Any]:
        """The user's options for "ksp", "snes", "ts" or "eps"."""
        return petsc_options(self.petsc, solver)

    @contextmanager
    def configuring(self, solver: Any, ours: Mapping[str, Any], users: Mapping[str, Any]) -> Iterator[None]:
        """A block in which one PETSc object, and no other, can read these options. Raises InputError."""
        prefix, database = next(_prefixes), PETSc.Options()
        options = {**ours, **users}
        solver.setOptionsPrefix(prefix)
        for name, value in options.items():
            database[prefix + name] = None if value is True else value
        try:
            with refusals_of(users):
                yield
            self.log.unused.update(name for name in users if not _was_used(prefix + name))
        finally:
            for name in options:
                database.delValue(prefix + name)


@contextmanager
def refusals_of(options: Mapping[str, Any]) -> Iterator[None]:
    """A block in which an error of PETSc's is the fault of the user's options, if there are any."""
    try:
        yield
    except PETSc.Error as error:
        if not options:
            raise
        cause = " ".join(line.split("] ", 1)[-1] for line in str(error).splitlines()[-2:])
        raise InputError.at(("numerics", "petsc"), f"PETSc refused {dict(options)}: {cause}") from None


def _was_used(option: str) -> bool:
    return not hasattr(PETSc.Options, "used") or PETSc.Options().used(option)
