"""A species: how it moves, grows, and behaves at habitat edges and at the outer boundary."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from ecotone.errors import Mistake
from ecotone.model.landscapes.files import file_mistakes
from ecotone.model.records import EMPTY, File, NonNegative, Number, Pair, Positive, Probability, Record

type ByHabitat = Number | Mapping[str, Number]
type Tensor = Pair[Pair[Number]]
type Velocity = Number | Pair[Number]


@dataclass(frozen=True, kw_only=True)
class Edge(Record):
    """The edge between habitats a and b, where u_a = k u_b, or a barrier with the flux P (u_a - k u_b).

    k is `jump`, or follows from the `preference` for a and the two diffusion coefficients by `rule`.
    """

    between: Pair[str]
    jump: Positive | None = None
    preference: Probability | None = None
    rule: Literal["movement-probability", "step-size"] = "movement-probability"
    permeability: NonNegative | None = None

    def mistakes(self) -> Iterator[Mistake]:
        if self.between[0] == self.between[1]:
            yield Mistake(("between",), f"names {self.between[0]!r} twice; an edge joins two habitats.")
        if self.jump is not None and self.preference is not None:
            yield Mistake((), "has both a jump and a preference, which contradict each other; keep one.")
        if self.rule == "step-size" and self.preference is None:
            yield Mistake(("preference",), "is missing, and `rule` applies to nothing else.")


@dataclass(frozen=True, kw_only=True)
class Leak(Record):
    """An outer boundary with the outward flux `leak` * density."""

    leak: NonNegative


type Boundary = Literal["reflecting", "absorbing", "outflow"] | Leak


@dataclass(frozen=True, kw_only=True)
class Barrier(Record):
    """From either side of a line, `permeability` * density set out to cross it. The share `mortality` of them dies."""

    permeability: NonNegative
    mortality: NonNegative = 0.0


@dataclass(frozen=True, kw_only=True)
class Taxis(Record):
    """Movement with the velocity `strength` * grad(`toward`). The gradient is taken within each habitat."""

    toward: ByHabitat
    strength: ByHabitat


@dataclass(frozen=True, kw_only=True)
class Migration(Record):
    """The per-capita rate at which individuals leave one patch of a network for another."""

    from_: str
    to: str
    rate: NonNegative

    def mistakes(self) -> Iterator[Mistake]:
        if self.from_ == self.to:
            yield Mistake(("to",), f"is {self.to!r}, the patch that they leave; name another.")


@dataclass(frozen=True, kw_only=True)
class Release(Record):
    """Individuals that are added at a `time`, as a Gaussian with the standard deviation `spread`, kept within the land.

    at: a point, or a network's patch; or else
    file: a table or a layer of points, with so many `individuals` at each, or those in the column of that name.
    """

    at: float | str | Sequence[Number] | None = None
    file: File | None = None
    layer: str | int | None = None
    individuals: float | str = 1.0
    spread: Positive | None = None
    time: NonNegative = 0.0

    def mistakes(self) -> Iterator[Mistake]:
        if (self.at is None) == (self.file is None):
            yield Mistake((), "needs exactly one of `at` and `file`.")
        elif self.file is not None:
            yield from file_mistakes("file", self.file)
        elif isinstance(self.at, float) and not math.isfinite(self.at):
            yield Mistake(("at",), f"is {self.at}, but must be a finite number.")

    @property
    def texts(self) -> list[str]:
        """Those that may be expressions, or else name a patch or a column."""
        return [each for each in (self.at, self.individuals) if isinstance(each, str)]


@dataclass(frozen=True, kw_only=True)
class WeakTerm(Record):
    """What is left of one of a species' `terms` once its reaction has been taken out.

    inputs: by each name that it uses, but for its own species', the expression that gives its values.
    is_linear: whether it is proportional to that species' density. moves_in: the habitats where it has a gradient.
    """

    function: Callable
    species: str
    inputs: Mapping[str, Number]
    is_linear: bool
    moves_in: Sequence[str]

    @cached_property
    def compiled(self) -> dict[Any, Any]:
        """Its forms, by element."""
        return {}


@dataclass(frozen=True, kw_only=True)
class Species(Record):
    """du/dt = -div J + reaction, with the flux J = (drift + taxis) u - diffusion grad u.

    On a network, `migration` takes the place of the flux.
    `barriers` gives the permeability of a map's layers of lines. Those that it does not name are crossed freely.
    `terms`, in Python only, are functions from `Forms` to a UFL form, which is added to the integral of du/dt * test.
    """

    diffusion: ByHabitat | Tensor | None = None
    reaction: ByHabitat = 0.0
    initial: ByHabitat | None = None
    edges: Sequence[Edge] = ()
    affinity: ByHabitat | None = None
    boundary: Boundary | Mapping[str, Boundary] = "reflecting"
    migration: Sequence[Migration] = ()
    barriers: Mapping[str, NonNegative | Barrier] = EMPTY
    drift: Velocity | Mapping[str, Velocity] | None = None
    taxis: Sequence[Taxis] = ()
    terms: Sequence[Callable | WeakTerm] = ()
    release: Sequence[Release] = ()

    @property
    def starts_steady(self) -> bool:
        return self.initial == "steady"

    def boundary_on(self, side: str | None) -> Boundary:
        """The condition on a named side, or on the unnamed rest of the boundary."""
        if not isinstance(self.boundary, Mapping):
            return self.boundary
        return self.boundary.get(side or "default", self.boundary.get("default", "reflecting"))

    def mistakes(self) -> Iterator[Mistake]:
        if self.affinity is not None and any(e.jump is not None or e.preference is not None for e in self.edges):
            yield Mistake(
                ("affinity",), "contradicts the jumps in `edges`; beside it, edges may only add a permeability."
            )
        first: dict[frozenset[str], int] = {}
        for index, edge in enumerate(self.edges):
            if (earlier := first.setdefault(frozenset(edge.between), index)) != index:
                a, b = edge.between
                yield Mistake(
                    ("edges", index),
                    f"contradicts edges[{earlier}], which is also between {a!r} and {b!r}. "
                    "One entry serves both directions.",
                )
