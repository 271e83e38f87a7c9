"""Landscapes that are drawn in two dimensions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import pi, sqrt
from typing import Literal

import numpy as np

from ecotone.errors import Mistake
from ecotone.model.landscapes.landscape import Landscape, MeshedAs
from ecotone.model.landscapes.shapes import Shape
from ecotone.model.records import (
    Count,
    Number,
    Pair,
    Positive,
    numeric,
)

RIM = "rim"


@dataclass(frozen=True, kw_only=True)
class Corridor(Landscape):
    """Habitats `left` and `right`, joined by a `corridor` that is centred on the origin and runs along x."""

    kind = "corridor"
    outline = "necked"
    habitat_names = ("left", "corridor", "right")
    width: Positive
    length: Positive
    areas: Pair[Positive]
    shape: Literal["square", "disc"] = "square"

    @property
    def meshed_as(self) -> MeshedAs:
        return "grid" if self.shape == "square" else "outline"

    @property
    def tile(self) -> tuple[float, ...]:
        left, right = self.across
        half, height = float(self.length) / 2, max(left, right) / 2
        return -half - left, -height, half + right, height

    @property
    def across(self) -> tuple[float, float]:
        """The side or the diameter of the left and the right habitat, once the areas are numbers."""
        left, right = (sqrt(float(area) * (1 if self.shape == "square" else 4 / pi)) for area in self.areas)
        return left, right

    def mistakes(self) -> Iterator[Mistake]:
        if numeric(self.width, *self.areas) and float(self.width) > min(self.across):
            yield Mistake(
                ("width",),
                f"is {self.width:g}, wider than the smaller habitat ({min(self.across):g} across). "
                "Narrow the corridor or enlarge `areas`.",
            )


@dataclass(frozen=True, kw_only=True)
class Plane(Landscape):
    """A tile from the origin, with later shapes drawn over earlier ones, repeated a few times or without end.

    With no `background`, the shapes are the whole landscape, `size` may be left out, and their outline is the `rim`.
    The habitats move with the velocity `shift`: [vx, vy], or one number along x.
    """

    kind = "plane"
    tiled = True
    size: Pair[Positive] | None = None
    background: str | None = None
    shapes: Sequence[Shape] = ()
    repeat: Pair[Count] = (1, 1)
    periodic: bool = False
    shift: Number | Pair[Number] = 0.0

    @property
    def velocity(self) -> tuple[Number, ...]:
        return self.shift if isinstance(self.shift, tuple) else (self.shift, 0.0) if self.shift else ()  # type: ignore[return-value]

    @property
    def habitat_names(self) -> tuple[str, ...]:
        beneath = [] if self.background is None else [self.background]
        return tuple(dict.fromkeys([*beneath, *(shape.habitat for shape in self.shapes)]))

    @property
    def side_names(self) -> tuple[str, ...] | None:
        return (RIM,) if self.background is None else super().side_names

    @property
    def tile(self) -> tuple[float, float, float, float]:
        """[x0, y0, x1, y1] of the tile, or else of the shapes, once their lengths are numbers."""
        if self.size is not None:
            return 0.0, 0.0, float(self.size[0]), float(self.size[1])
        x0, y0, x1, y1 = zip(*(shape.bounds for shape in self.shapes), strict=True)
        return min(x0), min(y0), max(x1), max(y1)

    @property
    def endless(self) -> bool:
        return self.periodic

    @property
    def copies(self) -> tuple[int, ...]:
        return tuple(map(int, self.repeat))

    @property
    def outline(self) -> Literal["box", "any"]:
        return "any" if self.background is None else "box"

    @property
    def meshed_as(self) -> MeshedAs:
        return "grid" if self.outline == "box" and all(shape.is_upright for shape in self.shapes) else "outline"

    @property
    def notes(self) -> tuple[str, ...]:
        """On a tile that repeats, one might expect a shape that leaves by one side to come in by the other."""
        if not self.periodic and self.repeat == (1, 1):
            return ()
        size, crossed = np.array(self.size, dtype=float), []
        for shape in self.shapes:
            low, high = np.reshape(shape.bounds, (2, 2))
            before, beyond = low < -1e-9 * size, high > (1 + 1e-9) * size
            crossed += [(shape.habitat, axis, bool(beyond[axis])) for axis in np.flatnonzero(before != beyond)]
        # A piece of the same habitat at the opposite side shows that the user has drawn both.
        lone = dict.fromkeys(habitat for habitat, axis, far in crossed if (habitat, axis, not far) not in crossed)
        return tuple(
            f"A shape of {habitat} reaches past a side of the tile and is cut off there. To let it go on in the next "
            "tile, draw it again at the opposite side."
            for habitat in lone
        )

    def mistakes(self) -> Iterator[Mistake]:
        if self.background is None and (not self.shapes or self.periodic or self.repeat != (1, 1)):
            yield Mistake(("background",), "is missing; a tile that repeats, or has no shapes, needs that habitat.")
        if self.background is not None and self.size is None:
            yield Mistake(("size",), "is missing; add it, or remove `background` to make the shapes the landscape.")
        if self.periodic and self.repeat != (1, 1):
            yield Mistake(("repeat",), "cannot be combined with periodic = true; remove one of them.")
        for index, shape in enumerate(self.shapes if isinstance(self.shapes, tuple) else ()):
            yield from (each.within("shapes", index) for each in shape.crossings()) if isinstance(shape, Shape) else ()
