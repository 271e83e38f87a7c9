"""Parts of a landscape that a study names: habitats, sides, windows, polygons and patches."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ecotone.errors import Mistake, Place, suggest
from ecotone.model.checks import unknown_name
from ecotone.model.landscapes.files import file_mistakes
from ecotone.model.landscapes.landscape import Landscape
from ecotone.model.records import File, NonNegative, Number, Record, numeric


@dataclass(frozen=True, kw_only=True)
class Polygons(Record):
    """The polygons of a file. `attribute` is the column that names them, and `values` keeps only some of those."""

    file: File
    attribute: str | None = None
    values: Sequence[float | str] = ()
    layer: str | int | None = None

    def mistakes(self) -> Iterator[Mistake]:
        yield from file_mistakes("file", self.file)
        if self.values and self.attribute is None:
            yield Mistake(("attribute",), "is missing; name the column that holds these `values`.")


@dataclass(frozen=True, kw_only=True)
class Patches(Record):
    """Each patch of the habitat `patches` that has at least `min_area`. Pieces that meet at a corner are one patch."""

    patches: str
    min_area: NonNegative = 0.0


# The name of a habitat, a side or a network's patch; a window; or polygons.
type Region = str | Sequence[Number] | Polygons
# By name, each region with its place in the study. The last two stand for as many as the landscape turns out to have.
type Regions = Mapping[str, tuple[Place, Region]] | Polygons | Patches


def regions_from(key: str, written: Sequence[Region] | Mapping[str, Region] | Patches | Polygons) -> Regions:
    """From a study's key. In a list, a region that has no name is numbered."""
    if isinstance(written, Patches | Polygons):
        return written
    if isinstance(written, Mapping):
        return {name: ((key, name), region) for name, region in written.items()}
    return {
        region if isinstance(region, str) else f"region_{number + 1}": ((key, number), region)
        for number, region in enumerate(written)
    }


def regions_mistakes(key: str, regions: Regions, landscape: Landscape) -> Iterator[Mistake]:
    if not isinstance(regions, Patches):
        for place, region in regions.values() if isinstance(regions, Mapping) else [((key,), regions)]:
            yield from region_mistakes(place, region, landscape)
    elif landscape.well_mixed:
        yield Mistake((key,), "cannot find patches on a network. List them by name.")
    else:
        yield from unknown_name((key, "patches"), regions.patches, landscape.habitat_names, "a habitat")


def region_mistakes(place: Place, region: Region, landscape: Landscape) -> Iterator[Mistake]:
    """What only a landscape's file can tell is checked when it is read."""
    habitats, sides = landscape.habitat_names, landscape.side_names
    if isinstance(region, str):
        if habitats is not None and sides is not None:
            yield from name_mistakes(place, region, (*habitats, *landscape.patch_names), sides)
    elif landscape.well_mixed:
        yield Mistake(place, "must name a habitat or a patch, since a network has no coordinates.")
    elif landscape.meshed_as == "river":
        yield Mistake(place, "must name a habitat or an end of the river, since x starts anew in each reach.")
    elif isinstance(region, Polygons):
        if landscape.dimension == 1:
            yield Mistake(place, "is polygons, but the landscape is a line. Give a window, [x0, x1].")
    else:
        yield from window_mistakes(place, region, landscape.dimension)


def name_mistakes(place: Place, name: str, habitats: Sequence[str], sides: Sequence[str]) -> Iterator[Mistake]:
    """A habitat goes before a side of the same name."""
    if name not in (known := list(dict.fromkeys((*habitats, *sides)))):
        yield Mistake(place, f"{name!r} is no habitat or side of this landscape. {suggest(name, known)}")


def window_mistakes(place: Place, window: Sequence[Any], dimension: int | None) -> Iterator[Mistake]:
    half = len(window) // 2
    if len(window) not in ((2 * dimension,) if dimension else (2, 4)):
        form = "[x0, x1]" if dimension == 1 else "[x0, y0, x1, y1]"
        yield Mistake(place, f"has {len(window)} numbers, but a window here is {form}. A point is no region.")
    elif numeric(*window) and any(low >= high for low, high in zip(window[:half], window[half:], strict=True)):
        yield Mistake(place, f"{list(window)} is empty; give its lowest corner first, and then its highest.")


def with_lines_at(regions: Regions) -> str | None:
    """An initial density that steps at the windows' sides, where a grid then has lines."""
    windows = (each for _, each in regions.values() if isinstance(each, tuple)) if isinstance(regions, Mapping) else ()
    steps = (f"({'xy'[n % (len(window) // 2)]} > {end!r})" for window in windows for n, end in enumerate(window))
    return " + ".join(steps) or None
