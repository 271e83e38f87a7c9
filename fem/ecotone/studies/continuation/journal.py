"""Takes a curve's solves through the study's journal, so that a resumed run retraces it without solving."""

from collections.abc import Callable
from itertools import batched

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.monitor import Entry
from ecotone.discretize.system import System
from ecotone.solvers.nonlinear.arclength import Step


def remembered(
    level: Level, system: System, inputs: object, state: np.ndarray | None, work: Callable[[], Step]
) -> Step:
    """What the work gives. Vectors are kept as densities, which any ranks can share, and a period as a number."""
    size = len(system.mass)

    def rows(*vectors: np.ndarray) -> list[np.ndarray]:
        return [density for vector in vectors for density in system.densities(vector[:size]).values()]

    def entry() -> Entry:
        numbers, vectors = work()
        return Entry(numbers | {"tails": [vector[size:].tolist() for vector in vectors]}, rows(*vectors))

    given = [] if state is None else [state]
    numbers, kept = level.remembered((inputs, [each[size:] for each in given]), entry, system.sites, rows(*given))
    states = (system.state(dict(zip(system.names, each, strict=True))) for each in batched(kept, len(system.names)))
    return numbers, [np.append(each, tail) for each, tail in zip(states, numbers["tails"], strict=True)]
