"""The pieces of land that a design may convert, as they are written."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ecotone.errors import Mistake
from ecotone.model.landscapes.files import file_mistakes
from ecotone.model.landscapes.shapes import Box, Point
from ecotone.model.records import File, NonNegative, Number, Pair, Positive, Record, numeric


@dataclass(frozen=True, kw_only=True)
class Parcel(Record):
    """One of `interval` = [x0, x1], `rectangle` = [x0, y0, x1, y1], `disc` = [x, y, radius] or `polygon`.

    On a map these are in the file's own coordinates.
    """

    interval: Pair[Number] | None = None
    rectangle: Box | None = None
    disc: tuple[Number, Number, Positive] | None = None
    polygon: Sequence[Point] | None = None
    cost: NonNegative = 1.0

    def mistakes(self) -> Iterator[Mistake]:
        if sum(each is not None for each in (self.interval, self.rectangle, self.disc, self.polygon)) != 1:
            yield Mistake((), "needs exactly one of interval, rectangle, disc and polygon.")
        for key, ends in (("interval", self.interval), ("rectangle", self.rectangle)):
            if ends and numeric(*ends):
                low, high = ends[: len(ends) // 2], ends[len(ends) // 2 :]
                if any(float(first) >= float(last) for first, last in zip(low, high, strict=True)):
                    yield Mistake((key,), f"{list(ends)} is empty; write the lower coordinates first.")
        if self.polygon is not None and len(self.polygon) < 3:
            yield Mistake(("polygon",), f"has {len(self.polygon)} corners, but needs at least 3.")


@dataclass(frozen=True, kw_only=True)
class Parcels(Record):
    """A GIS `file` of polygons, with the column of their `cost` (default: 1 each); or a grid of `cells` of this side.

    A cell costs the area of its land that is not yet the new habitat, and one with none is no parcel.
    """

    file: File | None = None
    layer: str | int | None = None
    cost: str | None = None
    cells: Positive | None = None

    def mistakes(self) -> Iterator[Mistake]:
        if (self.file is None) == (self.cells is None):
            yield Mistake((), "needs exactly one of file and cells, or else must be a list of parcels.")
        elif self.file is not None:
            yield from file_mistakes("file", self.file)
        elif self.cost is not None or self.layer is not None:
            yield Mistake(("cells",), "cost their area, so remove `cost` and `layer`, which are for a file.")
