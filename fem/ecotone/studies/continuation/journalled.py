"""A branch whose solves go through the study's journal, so that a resumed run retraces it without solving."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import batched
from typing import Any

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.monitor import Entry
from ecotone.discretize.system import System
from ecotone.solvers.nonlinear.arclength import Branch, Point
from ecotone.trees import Tree

type Step = tuple[Tree, Sequence[np.ndarray]]  # plain numbers, and vectors that are each like a state


def journalled(
    level: Level, system: System, inputs: object, state: np.ndarray | None, work: Callable[[], Step]
) -> Step:
    """What the work gives, from plain inputs and a state. Vectors are kept as densities, which any ranks can share."""

    def rows(*vectors: np.ndarray) -> list[np.ndarray]:
        return [density for vector in vectors for density in system.densities(vector).values()]

    def entry() -> Entry:
        numbers, vectors = work()
        return Entry(numbers, rows(*vectors))

    numbers, kept = level.remembered(inputs, entry, system.sites, [] if state is None else rows(state))
    by_vector = batched(kept, len(system.names))
    return numbers, [system.state(dict(zip(system.names, densities, strict=True))) for densities in by_vector]


class JournalledBranch(Branch):
    """`system` is any one of the family, by which states become densities and back."""

    def __init__(self, level: Level, system: System, **options: Any) -> None:
        super().__init__(**options)
        self._journalled = partial(journalled, level, system)

    def points(self, state: np.ndarray) -> Iterator[Point]:
        first = self._point("first point", state, partial(self.first_point, state))
        assert first is not None
        return self.onward(self.rated(first))

    def corrected(self, start: Point, state: np.ndarray, place: float, fixed: bool = False) -> Point | None:
        inputs = "corrected", start.place, start.heading, place, fixed
        return self._point(inputs, state, partial(super().corrected, start, state, place, fixed))

    def without(self, point: Point, dying: np.ndarray) -> Point | None:
        return self._point(("without", point.place, dying), point.state, partial(super().without, point, dying))

    def rated(self, point: Point) -> Point:
        rated = super().rated
        numbers, _ = self._journalled(("rated", point.place), point.state, lambda: (_spectrum(rated(point)), []))
        return replace(point, eigenvalues=_eigenvalues(numbers))

    def critical_vector(self, point: Point, frequency: float) -> np.ndarray:
        def parts() -> Step:
            vector = Branch.critical_vector(self, point, frequency)
            return {}, [vector.real, vector.imag]

        real, imaginary = self._journalled(("critical vector", point.place, frequency), point.state, parts)[1]
        return real + 1j * imaginary

    def _point(self, inputs: object, state: np.ndarray, find: Callable[[], Point | None]) -> Point | None:
        def step() -> Step:
            if (point := find()) is None:
                return {}, []
            return {"place": point.place, "heading": point.heading} | _spectrum(point), [point.state, point.slope]

        numbers, vectors = self._journalled(inputs, state, step)
        if not vectors:
            return None
        return Point(vectors[0], numbers["place"], vectors[1], numbers["heading"], _eigenvalues(numbers))


def _spectrum(point: Point) -> Tree:
    return {"real": point.eigenvalues.real.tolist(), "imaginary": point.eigenvalues.imag.tolist()}


def _eigenvalues(spectrum: Tree) -> np.ndarray:
    return np.array(spectrum["real"]) + 1j * np.array(spectrum["imaginary"])
