"""Landscapes of patches in a row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf

import numpy as np

from ecotone.errors import Mistake
from ecotone.model.landscapes.landscape import SIDES, Landscape
from ecotone.model.limits import SHORTEST_PATCH
from ecotone.model.records import (
    Count,
    Extent,
    Number,
    Record,
    numeric,
)


@dataclass(frozen=True, kw_only=True)
class Patch(Record):
    """A stretch of one habitat on a line. The first or last patch of a `Line` may have the length inf."""

    habitat: str
    length: Extent


@dataclass(frozen=True, kw_only=True)
class _Patches(Landscape):
    dimension = 1
    tiled = True
    meshed_as = "grid"
    patches: Sequence[Patch]
    shift: Number = 0.0

    @property
    def velocity(self) -> tuple[Number, ...]:
        return (self.shift,) if self.shift else ()

    @property
    def finite_length(self) -> float:
        """Of the patches that end."""
        return sum(float(patch.length) for patch in self.patches if patch.length != inf)

    @property
    def tile(self) -> tuple[float, ...]:
        """A patch without end counts as long as all the others together."""
        finite = self.finite_length
        left, right = ((finite or 1.0) * (side in self.open_ends) for side in SIDES[:2])
        return 0.0 - left, finite + right

    @property
    def habitat_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(patch.habitat for patch in self.patches))

    def mistakes(self) -> Iterator[Mistake]:
        if not self.patches:
            yield Mistake(("patches",), "is empty; list at least one { habitat, length }.")
        lengths = {index: patch.length for index, patch in enumerate(self.patches) if isinstance(patch.length, float)}
        for index in [index for index, length in lengths.items() if length == inf]:
            del lengths[index]
            if self.endless or self.copies != (1,) or 0 < index < len(self.patches) - 1:
                yield Mistake(
                    ("patches", index, "length"),
                    'is inf, which only the first or last patch of a kind = "line" without `repeat` may be.',
                )
        whole = sum(lengths.values())
        for index, length in lengths.items():
            if length < SHORTEST_PATCH * whole:
                yield Mistake(
                    ("patches", index, "length"),
                    f"is {length:g}, too short to mesh beside a total of {whole:g}. "
                    "For a thin barrier, use an edge with a permeability.",
                )


@dataclass(frozen=True, kw_only=True)
class Periodic(_Patches):
    """Patches repeated without end; the first starts at x = 0. They move rightwards at the speed `shift`."""

    kind = "periodic"
    endless = True

    @property
    def period(self) -> tuple[float, ...]:
        """Rounded as the last point of its grid is."""
        return (float(np.cumsum([float(patch.length) for patch in self.patches])[-1]),)


@dataclass(frozen=True, kw_only=True)
class Line(_Patches):
    """Patches repeated `repeat` times from x = 0, with two ends. They move rightwards at the speed `shift`.

    A first patch without end lies left of x = 0, unless it is the only one.
    """

    kind = "line"
    repeat: Count = 1

    @property
    def copies(self) -> tuple[int, ...]:
        return (int(self.repeat) if numeric(self.repeat) else 1,)

    @property
    def open_ends(self) -> dict[str, str]:
        ends = {"left": self.patches[: len(self.patches) > 1], "right": self.patches[-1:]}
        return {side: patch.habitat for side, patches in ends.items() for patch in patches if patch.length == inf}

    @property
    def side_names(self) -> tuple[str, ...]:
        return tuple(side for side in SIDES[:2] if side not in self.open_ends)
