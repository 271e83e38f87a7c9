"""Rectangles, discs, polygons and strips of a habitat."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ecotone.errors import Mistake
from ecotone.model.landscapes.strips import outline_of, strip_mistakes
from ecotone.model.records import (
    Four,
    Number,
    Pair,
    Positive,
    Record,
    numeric,
)

type Point = Pair[Number]
type Box = Four[Number]


@dataclass(frozen=True, kw_only=True)
class Shape(Record):
    """One of `rectangle` = [x0, y0, x1, y1], `disc` = [x, y, radius], `polygon` = [[x, y], ...], or a `path`.

    That is a line [[x, y], ...] with a strip round it, whose `width` is one number, or one for each point.
    """

    habitat: str
    rectangle: Box | None = None
    disc: tuple[Number, Number, Positive] | None = None
    polygon: Sequence[Point] | None = None
    path: Sequence[Point] | None = None
    width: Positive | Sequence[Positive] | None = None

    @property
    def is_upright(self) -> bool:
        """Whether all its edges run along the axes."""
        if self.path is None or isinstance(self.width, tuple):
            return self.rectangle is not None
        return all(a[0] == b[0] or a[1] == b[1] for a, b in pairwise(self.path))

    @property
    def corners(self) -> np.ndarray:
        """In order round any outline but a disc's, as complex numbers, once its lengths are numbers."""
        if self.rectangle is not None:
            x0, y0, x1, y1 = map(float, self.rectangle)
            return np.array([x1, x1, x0, x0]) + 1j * np.array([y0, y1, y1, y0])
        return outline_of(*self._strip) if self.path else np.array(self.polygon, float) @ [1, 1j]

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """[x0, y0, x1, y1], once its lengths are numbers."""
        if self.disc is not None:
            x, y, radius = map(float, self.disc)
            return x - radius, y - radius, x + radius, y + radius
        xs, ys = self.corners.real.tolist(), self.corners.imag.tolist()
        return min(xs), min(ys), max(xs), max(ys)

    @property
    def _strip(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.path, float) @ [1, 1j], np.array(self.width, float)

    def mistakes(self) -> Iterator[Mistake]:
        if sum(outline is not None for outline in (self.rectangle, self.disc, self.polygon, self.path)) != 1:
            yield Mistake((), "needs exactly one of rectangle, disc, polygon and path.")
        yield from box_mistakes("rectangle", self.rectangle)
        if self.polygon is not None and len(self.polygon) < 3:
            yield Mistake(("polygon",), f"has {len(self.polygon)} corners, but needs at least 3.")
        if self.path is None:
            yield from [Mistake(("width",), "is for a `path`; remove it.")] * (self.width is not None)
        elif self.width is None:
            yield Mistake(("width",), "is missing; a path needs one, or a list of one for each point.")
        elif isinstance(self.path, tuple) and len(self.path) < 2:
            yield Mistake(("path",), f"has {len(self.path)} points, but needs at least 2.")
        elif isinstance(self.width, tuple) and isinstance(self.path, tuple) and len(self.width) != len(self.path):
            yield Mistake(("width",), f"has {len(self.width)} numbers for {len(self.path)} points; give one for each.")

    def crossings(self) -> Iterator[Mistake]:
        """Of a path whose coordinates are in the unit of its width."""
        if not isinstance(self.path, tuple) or any(self.mistakes()):
            return
        widths = self.width if isinstance(self.width, tuple) else (self.width,)
        if all(isinstance(point, tuple) and numeric(*point) for point in self.path) and numeric(*widths):
            yield from strip_mistakes(*self._strip)


def box_mistakes(key: str, box: Box | None) -> Iterator[Mistake]:
    if box is not None and numeric(*box):
        x0, y0, x1, y1 = map(float, box)
        if x0 >= x1 or y0 >= y1:
            yield Mistake((key,), f"{[x0, y0, x1, y1]} has no area; write it as [xmin, ymin, xmax, ymax].")
