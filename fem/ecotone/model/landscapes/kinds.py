"""The kinds of landscape. Lengths may be expressions; `Model.geometry` is the same record with numbers."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import inf, pi, sqrt
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np

from ecotone.errors import Mistake
from ecotone.model.displays import Displayed
from ecotone.model.landscapes.strips import outline_of, strip_mistakes
from ecotone.model.limits import SHORTEST_PATCH
from ecotone.model.records import (
    EMPTY,
    Count,
    Extent,
    File,
    Four,
    NonNegative,
    Number,
    Pair,
    Positive,
    Record,
    expressions_in,
    numeric,
)

SIDES = ("left", "right", "bottom", "top")
RIM = "rim"
type Point = Pair[Number]
type Box = Four[Number]
type MeshedAs = Literal["grid", "outline", "map", "file", "river", "none"]


class Landscape(Record, Displayed):
    """What all landscapes can tell without being meshed. Lengths are known only of `Model.geometry`.

    dimension: None if only its file can tell.
    from_file: whether it must be read before it is known. Its mesh is then as large as the file, and cannot stretch.
    well_mixed: whether it is a network of patches with no space in them.
    tiled: whether it is copies of one tile.
    """

    dimension: ClassVar[int | None] = 2
    from_file: ClassVar[bool] = False
    well_mixed: ClassVar[bool] = False
    tiled: ClassVar[bool] = False

    @property
    def meshed_as(self) -> MeshedAs:
        """Its mesher's name in `meshing/build.py`."""
        raise NotImplementedError

    @property
    def degrees(self) -> tuple[int, ...]:
        """In two dimensions, those of the elements on the first levels of refinement."""
        return (2, 3, 4) if self.meshed_as == "grid" else (2, 3)

    @property
    def outline(self) -> Literal["box", "necked", "any"]:
        """A box has no re-entrant corner. At a neck, all the flux passes between such corners."""
        return "any"

    @property
    def habitat_names(self) -> tuple[str, ...] | None:
        """The habitats, or None if only the landscape's file can tell."""
        return None

    @property
    def side_names(self) -> tuple[str, ...] | None:
        """The parts of the outer boundary, or None if only the landscape's file can tell."""
        return () if self.endless else SIDES[: 2 * (self.dimension or 0)]

    @property
    def known(self) -> tuple[tuple[str, ...] | None, tuple[str, ...] | None, int | None]:
        """Its habitats, sides and dimension, as far as no file need be read."""
        return self.habitat_names, self.side_names, self.dimension

    @property
    def patch_names(self) -> tuple[str, ...]:
        """Of its well-mixed patches."""
        return ()

    @property
    def barrier_layers(self) -> "dict[str, LineLayer]":
        return {}

    @property
    def endless(self) -> bool:
        return False

    @property
    def velocity(self) -> tuple[Number, ...]:
        """With which its habitats move, by axis; empty if they stay put."""
        return ()

    @property
    def open_ends(self) -> dict[str, str]:
        """The sides at which a patch goes on without end, each with that patch's habitat."""
        return {}

    @property
    def tile(self) -> tuple[float, ...]:
        """The lowest coordinates and then the highest, of one of its `copies`."""
        return ()

    @property
    def copies(self) -> tuple[int, ...]:
        """Along each axis."""
        return (1,) * (self.dimension or 0)

    @cached_property
    def expressions(self) -> list[str]:
        """The texts that stand for its numbers."""
        return expressions_in(type(self), self)

    @cached_property
    def bounds(self) -> np.ndarray:
        """The lowest and highest coordinates, of shape (2, dimension)."""
        return np.reshape(self.tile, (2, -1)) * np.array(self.copies, dtype=float)

    @property
    def period(self) -> tuple[float, ...] | None:
        return self.tile[self.dimension :] if self.endless else None

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should be told of it."""
        return ()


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


@dataclass(frozen=True, kw_only=True)
class NetworkPatch(Record):
    """A well-mixed patch. Its name defaults to its habitat."""

    habitat: str
    size: Positive = 1.0
    name: str | None = None


@dataclass(frozen=True, kw_only=True)
class Network(Landscape):
    """Well-mixed patches, between which each species migrates at its own rates."""

    kind = "network"
    dimension = 0
    well_mixed = True
    meshed_as = "none"
    patches: Sequence[NetworkPatch]

    @property
    def habitat_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(patch.habitat for patch in self.patches))

    @property
    def patch_names(self) -> tuple[str, ...]:
        return tuple(patch.name or patch.habitat for patch in self.patches)

    def mistakes(self) -> Iterator[Mistake]:
        if not self.patches:
            yield Mistake(("patches",), "is empty; list at least one { habitat, size }.")
        seen: set[str] = set()
        for index, name in enumerate(self.patch_names):
            if name in seen:
                yield Mistake(("patches", index), f"is a second patch called {name!r}; give it a `name` of its own.")
            seen.add(name)


def file_mistakes(key: str, file: Path) -> Iterator[Mistake]:
    if os.path.exists(file):  # which, unlike Path.exists, is False of a name that is too long
        return
    advice = "Paths are relative to the scenario file."
    if any(character < " " for character in str(file)):
        advice = "In double quotes a backslash starts an escape: write a Windows path with / or in single quotes."
    yield Mistake((key,), f"there is no file {str(file)!r}. {advice}")


def box_mistakes(key: str, box: Box | None) -> Iterator[Mistake]:
    if box is not None and numeric(*box):
        x0, y0, x1, y1 = map(float, box)
        if x0 >= x1 or y0 >= y1:
            yield Mistake((key,), f"{[x0, y0, x1, y1]} has no area; write it as [xmin, ymin, xmax, ymax].")
