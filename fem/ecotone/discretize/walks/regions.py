"""Finds a study's regions among the sites."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ecotone.discretize.boxes import within
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.elements.sampling import composite_rule
from ecotone.discretize.elements.space import Space
from ecotone.discretize.volumes.cells import Cells
from ecotone.discretize.walks.pieces import cell_pieces, linked_pieces
from ecotone.errors import InputError, Place
from ecotone.meshing.survey import Survey
from ecotone.model.checks import unknown_name
from ecotone.model.landscapes.regions import Patches, Polygons, Region, Regions, name_mistakes, window_mistakes
from ecotone.parallel import anywhere, on_root, summed

MOST_REGIONS = 200
_HAIR = 1e-6  # of a cell: an outline this near to its side follows it
_SHARP_CORNER = 3  # cells: how far a corner of 20° may reach past the last centre that it holds
_TILT = 1.3e-3  # patches are numbered from west to east, and this settles ties


@dataclass(frozen=True)
class Area:
    """holds: whether points, in the coordinates that the user writes, are in it. box: its lowest and highest corner.

    shape: its polygons, unless it is just that box.
    """

    holds: Callable[[np.ndarray], np.ndarray]
    box: np.ndarray
    shape: Any = None


@dataclass
class Located:
    """label: for each site, the number of its region or -1. sides: the regions that are sides, by number.

    outlines: by number, those whose outline cuts through cells. unseen: those that hold no site.
    thin: those with a part that runs between the centres of a raster's cells.
    cut: on a mesh, this rank's cells that outlines cut through. cutters: the number of the region that cuts each.
    """

    place: Place
    label: np.ndarray
    names: list[str] = field(default_factory=list)
    sides: dict[int, str] = field(default_factory=dict)
    outlines: dict[int, Area] = field(default_factory=dict)
    thin: list[str] = field(default_factory=list)
    unseen: list[str] = field(default_factory=list)
    cut: list[int] = field(default_factory=list)
    cutters: list[int] = field(default_factory=list)

    def widened(self, space: Any) -> "Located":
        """With the whole of each cell that an outline cuts."""
        label = self.label.copy()
        label[space.cell_nodes[self.cut]] = np.array(self.cutters, dtype=np.int16)[:, None]
        return replace(self, label=label, outlines={})

    def only(self, numbers: Sequence[int]) -> "Located":
        """Some of the regions, numbered in this order."""
        label = np.select([self.label == number for number in numbers], range(len(numbers)), -1).astype(np.int16)
        sides = {new: self.sides[old] for new, old in enumerate(numbers) if old in self.sides}
        outlines = {new: self.outlines[old] for new, old in enumerate(numbers) if old in self.outlines}
        names = [self.names[number] for number in numbers]
        return Located(self.place, label, names, sides, outlines, unseen=self.unseen)

    def touching(self, first: int, second: int) -> InputError:
        a, b = (self.names[number] for number in sorted((first, second)))
        return InputError.at(
            self.place, f"{a} and {b} overlap or touch, if only at a corner, so nothing resists between them. "
            "Leave a gap, or take one of them out.",
        )  # fmt: skip


def located(discrete: Discretisation, species: str, regions: Regions, place: Place) -> Located:
    """Collective."""
    finder = RegionFinder(discrete, species, place)
    if isinstance(regions, Patches):
        return finder.patches(regions)
    for name, (where, region) in (regions if isinstance(regions, Mapping) else finder.each_polygon(regions)).items():
        finder.add(name, where, region)
    return finder.found


def centres(
    discrete: Discretisation, label: np.ndarray, count: int, cut: Sequence[int] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """The area of each region, and its centre in the coordinates that the user writes. Collective."""
    sites, members = discrete.sites, np.flatnonzero(label >= 0)
    owner, weights = label[members], sites.weights[members]
    if isinstance(sites, Space):
        # A region's rim is on the nodes of the cells beside it too, which count only if its outline cuts them.
        counted = (inside := label[sites.cell_nodes] >= 0).all(axis=1)
        counted[list(cut)] = True
        members, weights = sites.cell_nodes[inside := inside & counted[:, None]], sites.cell_weights[inside]
        owner = label[members]
    points = sites.in_file(members)
    moments = [np.bincount(owner, weights * each, count) for each in (1.0, *points.T)]
    areas, *sums = summed(sites.comm, np.array(moments))
    return areas, np.transpose(sums) / areas.clip(1e-300)[:, None]


def inner_points(discrete: Discretisation, regions: Located) -> dict[str, list[float]]:
    """By name, the site of each region that is nearest to its centre, which may itself lie outside. Collective."""
    members = np.flatnonzero(regions.label >= 0)
    owner, points = regions.label[members], discrete.sites.in_file(members)
    _, centre = centres(discrete, regions.label, len(regions.names), regions.cut)
    distances = ((points - centre[owner]) ** 2).sum(axis=1)
    order = np.lexsort((distances, owner))
    nearest = order[np.unique(owner[order], return_index=True)[1]]
    own = list(zip(distances[nearest].tolist(), owner[nearest].tolist(), points[nearest].tolist(), strict=True))
    furthest_first = sorted((each for part in discrete.comm.allgather(own) for each in part), reverse=True)
    found = {number: point for _, number, point in furthest_first}
    return {regions.names[number]: found[number] for number in sorted(found)}


class RegionFinder:
    """Collective."""

    def __init__(self, discrete: Discretisation, species: str, place: Place, most: int = MOST_REGIONS) -> None:
        self.most = most
        self.discrete, self.species, self.sites = discrete, species, discrete.sites
        self.found = Located(place, np.full(len(self.sites.weights), -1, np.int16))

    def add(self, name: str, place: Place, region: Region | Area) -> None:
        found, sites, number = self.found, self.sites, len(self.found.names)
        found.names.append(name)
        if isinstance(region, str):
            if (members := self.named(region, place)) is None:
                found.sides[number] = region
                return
        else:
            area = self.area(region, place)
            members, cut = self._in_cells(area) if isinstance(sites, Cells) else self._in_elements(area)
            found.cutters += [number] * (len(found.cut) - len(found.cutters))
            if anywhere(sites.comm, len(cut) > 0):
                found.outlines[number] = area
                found.thin += [name] * (isinstance(sites, Cells) and _strays(sites, members, cut))
            found.unseen += [name] * (not anywhere(sites.comm, len(members) > 0))
        if (other := max(sites.comm.allgather(int(found.label[members].max(initial=-1))))) >= 0:
            raise found.touching(other, number)
        found.label[members] = number

    def named(self, name: str, place: Place) -> np.ndarray | None:
        """The sites of a habitat, or of a network's patch; None for a side."""
        sites, patches = self.sites, self.discrete.model.landscape.patch_names
        if mistakes := list(name_mistakes(place, name, (*sites.habitats, *patches), self._sides)):
            raise InputError(mistakes)
        if name not in sites.habitats:
            return np.array([patches.index(name)]) if name in patches else None
        members = np.flatnonzero(sites.habitat == sites.habitats.index(name))
        if not anywhere(sites.comm, len(members) > 0):
            raise InputError.at(place, f"{name!r} has no area in this landscape. Choose another region.")
        return members

    def each_polygon(self, polygons: Polygons) -> dict[str, tuple[Place, Area]]:
        place = self.found.place
        areas = self.areas(polygons, place)
        self._require_few(len(areas), "Choose some with `values`.")
        return {name: (place, area) for name, area in areas.items()}

    def _require_few(self, count: int, remedy: str) -> None:
        if count > self.most:
            raise InputError.at(self.found.place, f"gives {count:,} regions, and the limit is {self.most:,}. {remedy}")

    def patches(self, wanted: Patches) -> Located:
        sites, place = self.sites, self.found.place
        if mistakes := list(unknown_name((*place, "patches"), wanted.patches, sites.habitats, "a habitat")):
            raise InputError(mistakes)
        inside = sites.habitat == sites.habitats.index(wanted.patches)
        if isinstance(sites, Cells):
            piece = cell_pieces(sites.land, inside)
        else:
            assert isinstance(sites, Space)
            population = self.discrete.population(self.species)
            nodes = population.index[sites.cell_nodes[inside[sites.cell_nodes[:, 0]]]]
            owned = linked_pieces(population.numbering, nodes[:, :-1], nodes[:, 1:])
            piece = np.where(inside, population.numbering.spread(owned.astype(float))[population.index], -1).astype(int)
        areas, centre = centres(self.discrete, piece, max(sites.comm.allgather(int(piece.max(initial=-1)))) + 1)
        kept = np.flatnonzero((areas > 0) & (areas >= float(wanted.min_area) * (1 - 1e-9)))
        self._require_few(len(kept), f"Raise min_area to {np.sort(areas)[-self.most :].min(initial=np.inf):.4g}.")
        number = np.full(len(areas) + 1, -1, np.int16)
        number[kept[np.argsort(centre[kept] @ [1, _TILT][: sites.dimension])]] = np.arange(len(kept))
        return Located(place, number[piece], [f"{wanted.patches}_{n + 1}" for n in range(len(kept))])

    def areas(self, polygons: Polygons, place: Place) -> dict[str, Area]:
        from ecotone.meshing.maps.regions import read_regions

        if self.sites.dimension != 2:
            raise InputError.at(place, "is polygons, but the landscape is a line. Give a window, [x0, x1].")
        shapes = on_root(self.sites.comm, lambda: read_regions(polygons, self.sites.georeference, place))
        return {name: Area(shape.holds, shape.box, shape.shape) for name, shape in shapes.items()}

    def area(self, region: Region | Area, place: Place) -> Area:
        if isinstance(region, Area):
            return region
        if isinstance(region, Polygons):
            parts = self.areas(region, place).values()
            corners = np.vstack([part.box for part in parts])
            box = np.array([corners.min(axis=0), corners.max(axis=0)])
            return Area(
                lambda points: np.logical_or.reduce([part.holds(points) for part in parts]),
                box,
                [p.shape for p in parts],
            )
        if mistakes := list(window_mistakes(place, region, self.sites.dimension)):
            raise InputError(mistakes)
        box = np.reshape(np.array(region, float), (2, -1))
        return Area(lambda points: within(points, box), box)

    def _in_cells(self, area: Area) -> tuple[np.ndarray, np.ndarray]:
        """The sites whose centres are in it, and those that it cuts."""
        cells = self.sites
        assert isinstance(cells, Cells)
        places = cells.places(near := cells.near(area.box))

        def holds(*offset: float) -> np.ndarray:
            at = ((part + share) / cells.split for part, share in zip(places, offset, strict=True))
            return area.holds(cells.ground.in_file(*at))

        inside, ends = holds(0.5, 0.5), (_HAIR, 1 - _HAIR)
        cut = np.any([holds(down, along) != inside for down in ends for along in ends], axis=0)
        return near[inside], near[cut]

    def _in_elements(self, area: Area) -> tuple[np.ndarray, np.ndarray]:
        """All the nodes of the cells that are in it, and of those that it cuts, the nodes that are; and those cells."""
        space = self.sites
        assert isinstance(space, Space)
        nodes, inside = space.cell_nodes, area.holds(self._samples)
        whole, cut = inside.all(axis=1), inside.any(axis=1) & ~inside.all(axis=1)
        self.found.cut += np.flatnonzero(cut).tolist()
        return np.append(nodes[whole], nodes[cut][inside[cut, : nodes.shape[1]]]), np.flatnonzero(cut)

    @cached_property
    def _samples(self) -> np.ndarray:
        """In each cell, points a hair inside its nodes, and then some between them."""
        space = self.sites
        assert isinstance(space, Space)
        nodes = space.inner_reference_nodes
        reference = np.vstack([nodes + _HAIR * (nodes.mean(axis=0) - nodes), composite_rule(space.shape, 2, 1)[0]])
        points = space.mapped(reference)
        return space.georeference.to_file(points) if space.georeference else points

    @property
    def _sides(self) -> tuple[str, ...]:
        if isinstance(self.sites, Cells):
            return tuple(self.sites.raster.sides)
        return tuple(self.sites.coarse_mesh.sides) if isinstance(self.sites, Space) else ()


def _strays(cells: Cells, members: np.ndarray, cut: np.ndarray) -> bool:
    """Whether a region cuts a cell that lies far from any whose centre it holds. Collective."""
    from scipy.ndimage import maximum_filter

    held = np.zeros(cells.land.owned)
    held[members] = 1
    framed = cells.land.spread(held) > 0
    nearby = maximum_filter(framed, size=2 * _SHARP_CORNER + 1, mode="constant")
    return anywhere(cells.comm, not cells.land.of(nearby[cells.strip.own])[cut].all())


def cut_raster(regions: Regions | None, survey: Survey) -> bool:
    """Whether any outline may cut through a raster's cells. Finite volumes follow it there, and elements do not."""
    if survey.raster is None or regions is None or isinstance(regions, Patches):
        return False
    ground = survey.raster.ground
    for region in (each for _, each in regions.values()) if isinstance(regions, Mapping) else [regions]:
        if isinstance(region, Polygons):
            return True
        if not isinstance(region, str) and len(region) == 4:
            corners = np.array(region, dtype=float)[[[0, 1], [2, 1], [2, 3], [0, 3]]]
            places = ground.place_of(corners).clip(0, survey.raster.shape)
            if abs(places - places.round()).max() > 1e-6:
                return True
    return False
