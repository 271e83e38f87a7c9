"""Landscapes that are read from a map or a mesh, and what is laid over them."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from pathlib import Path

from ecotone.errors import Mistake
from ecotone.model.landscapes.landscape import Landscape
from ecotone.model.landscapes.shapes import Box, Shape, box_mistakes
from ecotone.model.records import (
    EMPTY,
    File,
    NonNegative,
    Number,
    Record,
    numeric,
)


@dataclass(frozen=True, kw_only=True)
class ValueRange(Record):
    """The values of a map with from <= value < to."""

    from_: Number = -inf
    to: Number = inf

    def mistakes(self) -> Iterator[Mistake]:
        if numeric(self.from_, self.to) and float(self.from_) >= float(self.to):
            yield Mistake((), f"runs from {self.from_:g} to {self.to:g}; `from` must be the smaller.")


@dataclass(frozen=True, kw_only=True)
class LineLayer(Record):
    """One layer of a file of lines, by its name or its number."""

    file: File
    layer: str | int | None = None


@dataclass(frozen=True, kw_only=True)
class Overlay(Shape):
    """Land that becomes this `habitat`: a shape, or the polygons of a `file`.

    `values` keeps only those polygons that have one of them in the column `attribute`.
    """

    file: File | None = None
    layer: str | int | None = None
    attribute: str | None = None
    values: Sequence[float | str] = ()

    def mistakes(self) -> Iterator[Mistake]:
        if self.file is None:
            for mistake in super().mistakes():
                yield mistake if mistake.place else Mistake((), mistake.message.replace("one of", "one of file,"))
        elif any(each is not None for each in (self.rectangle, self.disc, self.polygon, self.path, self.width)):
            yield Mistake((), "has both a file and a shape. Make two overlays of them.")
        else:
            yield from file_mistakes("file", self.file)
        if self.values and self.attribute is None:
            yield Mistake(("attribute",), "is missing; name the column that holds these `values`.")


@dataclass(frozen=True, kw_only=True)
class Map(Landscape):
    """A land-cover raster or polygon layer. Classes that `habitats` does not list belong to `other`.

    `barriers` names layers of lines, such as roads, for which a species may have a permeability.
    Gaps between polygons are closed up to the width `max_gap`.
    `shapes` are drawn over it, in the file's coordinates; their widths and radii are lengths on the ground.
    `overlays` are drawn over all that, on land only. On a raster they take whole cells, so that it stays one.
    """

    kind = "map"
    from_file = True
    meshed_as = "map"
    degrees = (1, 2, 3)  # its coarsest mesh is large already
    file: File
    habitats: Mapping[str, Sequence[float | str] | ValueRange | float | str] = EMPTY
    other: str | None = None
    attribute: str | None = None
    layer: str | int | None = None
    crs: str | int | None = None
    window: Box | None = None
    min_patch_area: NonNegative = 0.0
    simplify: NonNegative = 0.0
    margin: NonNegative | None = None
    barriers: Mapping[str, File | LineLayer] = EMPTY
    max_gap: NonNegative | None = None
    shapes: Sequence[Shape] = ()
    overlays: Sequence[Overlay] = ()

    @property
    def barrier_layers(self) -> dict[str, LineLayer]:
        whole = {name: LineLayer(file=file) for name, file in self.barriers.items() if isinstance(file, Path)}
        return {name: layer for name, layer in (dict(self.barriers) | whole).items() if isinstance(layer, LineLayer)}

    @property
    def habitat_names(self) -> tuple[str, ...]:
        drawn = (shape.habitat for shape in (*self.shapes, *self.overlays))
        return tuple(dict.fromkeys([*self.habitats, *([self.other] if self.other else []), *drawn]))

    def mistakes(self) -> Iterator[Mistake]:
        yield from file_mistakes("file", self.file)
        for name, layer in self.barrier_layers.items():
            yield from (mistake.within("barriers") for mistake in file_mistakes(name, layer.file))
        yield from box_mistakes("window", self.window)
        if not (self.habitats or self.other):
            yield Mistake(("habitats",), "is missing; name the habitats, as in habitats = { forest = [41, 42] }.")
        if self.margin is not None and self.other is None:
            yield Mistake(("margin",), 'needs the habitat that fills it, as in other = "matrix".')


@dataclass(frozen=True, kw_only=True)
class Mesh(Landscape):
    """A gmsh .msh or .geo file, whose physical names are the habitats and sides."""

    kind = "mesh"
    dimension = side_names = None
    from_file = True
    meshed_as = "file"
    file: File

    def mistakes(self) -> Iterator[Mistake]:
        return file_mistakes("file", self.file)


def file_mistakes(key: str, file: Path) -> Iterator[Mistake]:
    if os.path.exists(file):  # which, unlike Path.exists, is False of a name that is too long
        return
    advice = "Paths are relative to the scenario file."
    if any(character < " " for character in str(file)):
        advice = "In double quotes a backslash starts an escape: write a Windows path with / or in single quotes."
    yield Mistake((key,), f"there is no file {str(file)!r}. {advice}")
