"""Parcels laid on a landscape: which cells each has, what it costs, and how it is meshed."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from ecotone.errors import InputError, Mistake
from ecotone.meshing import build
from ecotone.meshing.core.areas import cell_sizes
from ecotone.meshing.core.coarse_mesh import CoarseMesh, Fineness
from ecotone.meshing.georeference import Georeference
from ecotone.meshing.parcels import shapes as drawn
from ecotone.meshing.parcels.cutting import cut_line, cut_plane
from ecotone.meshing.shapes.drawing import OUTSIDE
from ecotone.meshing.survey import Survey
from ecotone.model.landscapes.landscape import Landscape
from ecotone.model.landscapes.parcels import Parcel, Parcels

if TYPE_CHECKING:
    from ecotone.meshing.maps.rasters import RasterMap

NONE = -1
_FIRST_CELLS = 16  # across the mesh on which areas are measured
_PARTLY = 0.99  # of a parcel's area, below which it is said to lie partly outside
_MOST_REPORTED = 5


@dataclass(frozen=True, eq=False)
class Parcelled(CoarseMesh):
    """parcel: that of each cell, or NONE if it is in none, or is the new habitat already. The cells are in order."""

    parcel: np.ndarray = None  # type: ignore[assignment]

    def in_curve_order(self) -> CoarseMesh:
        return self


class ParcelledLand:
    """The shapes are in the mesh's coordinates; on a raster they are in the file's, and take the cells whose centres
    they hold. Nothing here is collective.

    habitats: the landscape's and the new one, whose index is `new`.
    """

    def __init__(self, landscape: Landscape, survey: Survey, habitat: str, shapes: np.ndarray) -> None:
        self.landscape, self.survey, self.shapes, self.raster = landscape, survey, shapes, survey.raster
        self.habitats = tuple(dict.fromkeys([*survey.habitats, habitat]))
        self.new = self.habitats.index(habitat)
        self._meshed: tuple[Fineness, Parcelled] | None = None

    @property
    def count(self) -> int:
        return len(self.shapes)

    def with_shapes(self, shapes: np.ndarray) -> "ParcelledLand":
        result = ParcelledLand(self.landscape, self.survey, self.habitats[self.new], shapes)
        vars(result).update({"cover": self.cover} if "cover" in vars(self) else {})
        return result

    def from_file(self, shapes: np.ndarray, frame: Georeference | None) -> np.ndarray:
        """Shapes in a map's own coordinates, in those of its parcels."""
        return shapely.transform(shapes, frame.from_file) if frame and not self.raster else shapes

    def merged(self, chosen: Sequence[int]) -> "ParcelledLand":
        """With these as its one parcel, so that a mesh need not follow the others, nor the lines between them."""
        if self.raster:
            result = copy(self)
            result._meshed, result.shapes = None, self.shapes[:1]
            result.labels = np.where(np.isin(self.labels, chosen), 0, NONE)
            return result
        union = shapely.simplify(shapely.union_all(self.shapes[list(chosen)]), 0)
        return self.with_shapes(np.array([union] if len(chosen) else [], dtype=object))

    @cached_property
    def cover(self) -> np.ndarray:
        """A raster's habitats."""
        assert self.raster is not None
        return self.raster.habitat(range(self.raster.shape[0]))

    def cover_with(self, converted: np.ndarray) -> np.ndarray:
        """With the new habitat in these cells."""
        return np.where(converted, self.new, self.cover.astype(np.min_scalar_type(-len(self.habitats))))

    @cached_property
    def labels(self) -> np.ndarray:
        """The parcel of each of a raster's cells, as in `Parcelled`."""
        return np.where(self.cover == self.new, NONE, self._burnt)

    @cached_property
    def _burnt(self) -> np.ndarray:
        assert self.raster is not None
        burnt = self.raster.burnt(list(self.shapes))
        return np.where(self.cover == OUTSIDE, NONE, burnt)

    @cached_property
    def cell_areas(self) -> np.ndarray:
        assert self.raster is not None
        return np.broadcast_to(self.raster.cell_areas(range(len(self.cover))), self.cover.shape)

    @cached_property
    def rectilinear(self) -> bool:
        """Whether the landscape is a grid that more lines can fit to the parcels."""
        if self.landscape.meshed_as != "grid":
            return False
        rings = shapely.get_rings(shapely.get_parts(self.shapes))
        points, ring = shapely.get_coordinates(rings, return_index=True)
        return bool((np.diff(points, axis=0) == 0).any(axis=1)[np.diff(ring) == 0].all())

    @cached_property
    def centres(self) -> np.ndarray:
        """Parcels that were left out lie far from the others, so that no cluster takes them in."""
        present = ~shapely.is_empty(self.shapes)
        found = shapely.get_coordinates(shapely.centroid(self.shapes[present]))
        centres = np.tile(found.max(axis=0) + 2 * np.ptp(found, axis=0).max(), (len(present), 1))
        centres[present] = found
        return centres

    @property
    def boxes(self) -> np.ndarray:
        """By parcel, the lowest and then the highest coordinates, in the file's own system."""
        return shapely.bounds(self._in_file).reshape(-1, 2, 2)[..., : self.survey.dimension]

    def layer(self, chosen: Sequence[int], costs: np.ndarray) -> str | None:
        """On a map, some parcels as GeoJSON."""
        if (frame := self.georeference) is None:
            return None
        properties = [{"parcel": index, "cost": float(costs[index])} for index in chosen]
        return drawn.as_geojson(self._in_file[list(chosen)], properties, frame.grid_crs)

    @cached_property
    def _in_file(self) -> np.ndarray:
        frame = self.georeference
        return shapely.transform(self.shapes, frame.to_file) if frame and not self.raster else self.shapes

    @cached_property
    def georeference(self) -> Georeference | None:
        if self.raster:
            return self.raster.georeference
        sizes = self._first.sizes[: len(self.survey.habitats)]
        return build.coarse_mesh(self.landscape, Fineness(sizes)).georeference if self.landscape.from_file else None

    def areas(self) -> tuple[np.ndarray, np.ndarray]:
        """By parcel, that of its land, and that of its land which would change."""
        if self.raster:
            sizes, within, habitat = self.cell_areas.ravel(), self._burnt.ravel(), self.cover.ravel()
        else:
            mesh = self.mesh(self._first)
            sizes, within, habitat = cell_sizes(mesh), self._located(mesh), mesh.habitat
        whole, other = (
            np.bincount(within + 1, each, len(self.shapes) + 1)[1:] for each in (sizes, sizes * (habitat != self.new))
        )
        return whole, other

    def mesh(self, fineness: Fineness) -> Parcelled:
        """The landscape as it is, on cells that follow every parcel's outline and suit both habitats."""
        if self._meshed is None or self._meshed[0] != fineness:
            self._meshed = fineness, self._mesh(fineness)
        return self._meshed[1]

    def _mesh(self, fineness: Fineness) -> Parcelled:
        sizes = np.minimum(fineness.sizes[: len(self.survey.habitats)], fineness.sizes[self.new])
        fineness, corners = replace(fineness, sizes=tuple(sizes.tolist())), shapely.get_coordinates(self.shapes)
        if self.rectilinear:
            old = fineness.steps or ((),) * self.survey.dimension
            steps = tuple((*np.unique(corners[:, axis]).tolist(), *lines) for axis, lines in enumerate(old))
            fineness = replace(fineness, steps=steps)
        mesh = build.coarse_mesh(self.landscape, fineness)
        if len(self.shapes) and not (self.rectilinear or self.raster):
            mesh = cut_line(mesh, corners[:, 0]) if mesh.dimension == 1 else cut_plane(mesh, self.shapes)
            mesh = mesh.in_curve_order()
        fields: dict[str, Any] = {name: getattr(mesh, name) for name in CoarseMesh.__dataclass_fields__}
        parcel = np.where(mesh.habitat == self.new, NONE, self._located(mesh))
        return replace(Parcelled(**fields), habitats=self.habitats, parcel=parcel)

    def _located(self, mesh: CoarseMesh) -> np.ndarray:
        nodes = mesh.points[mesh.cells]
        middles = nodes.mean(axis=1)
        if nodes.shape[1] == 6:
            middles = (4 * nodes[:, 3:].mean(axis=1) - nodes[:, :3].mean(axis=1)) / 3
        if self.raster:
            row, column = self.raster.ground.place_of(self.raster.georeference.to_file(middles)).astype(int).T
            return self.labels[row, column]
        points = shapely.points(middles[:, 0], middles[:, 1] if mesh.dimension == 2 else 0.5)
        parcel, cell = shapely.STRtree(points).query(self.shapes, predicate="contains")
        result = np.full(len(points), NONE)
        result[cell] = parcel
        return result

    @property
    def _first(self) -> Fineness:
        return Fineness((float(np.ptp(self.survey.bounds, axis=0).max()) / _FIRST_CELLS,) * len(self.habitats))


class FittedLand(ParcelledLand):
    """Its one parcel needs no cutting: all of an `old` habitat, or its cells whose middles lie `within` a shape."""

    count = 1

    def __init__(self, land: ParcelledLand, old: int, within: shapely.Geometry | None = None) -> None:
        super().__init__(land.landscape, land.survey, land.habitats[land.new], np.empty(0, dtype=object))
        self._old, self._within = old, None if within is None else land.with_shapes(np.array([within]))
        vars(self).update({"cover": land.cover} if land.raster else {})

    @cached_property
    def _burnt(self) -> np.ndarray:
        return self._within._burnt if self._within else np.where(self.cover == self._old, 0, NONE)

    def _located(self, mesh: CoarseMesh) -> np.ndarray:
        return np.where(mesh.habitat == self._old, self._within._located(mesh) if self._within else 0, NONE)


def laid_out(
    landscape: Landscape, survey: Survey, habitat: str, parcels: Sequence[Parcel] | Parcels
) -> tuple[ParcelledLand, np.ndarray, list[str]]:
    """The parcels on the landscape, their costs, and what the user should be told. Raises InputError."""
    land = ParcelledLand(landscape, survey, habitat, np.empty(0, dtype=object))
    if isinstance(parcels, Parcels) and parcels.cells is not None:
        land = land.with_shapes(_cells(survey, float(parcels.cells)))
        costs = land.areas()[1]
        if not (kept := costs > 1e-6 * costs.max()).any():
            raise InputError.at(("habitat",), f"is {habitat!r}, which covers all the land already. Name another.")
        # Rounding must not tell equal cells apart.
        return land.with_shapes(land.shapes[kept]), np.array([float(f"{cost:.11g}") for cost in costs[kept]]), []
    frame = land.georeference
    if isinstance(parcels, Parcels):
        shapes, written = drawn.from_layer(parcels, frame)
    else:
        shapes, written = drawn.listed(parcels, survey.dimension), [float(each.cost) for each in parcels]
    land = land.with_shapes(land.from_file(shapes, frame))
    if mistakes := list(drawn.overlaps(np.where(_reaches_land(land), land.shapes, shapely.Polygon()))):
        raise InputError(mistakes)
    whole, other = land.areas()
    on_land, notes = whole > 0, []
    if not on_land.all():
        notes.append(_left_out(land, on_land, from_layer=isinstance(parcels, Parcels)))
        land = land.with_shapes(np.where(on_land, land.shapes, shapely.Polygon()))
    costs = np.zeros(len(shapes))
    costs[on_land] = [drawn.cost_of(index, written[index]) for index in np.flatnonzero(on_land).tolist()]
    # Of plans that tie, the cheapest wins. So a parcel that converts nothing must not be free.
    costs[~on_land] = costs.max() or 1.0
    if len(partly := np.flatnonzero(_partly_outside(land, whole))):
        notes.append(f"Only the part within the landscape is converted of {_some(partly)}, at the full cost.")
    if len(idle := np.flatnonzero(on_land & (other == 0))):
        notes.append(f"There is nothing but {habitat} in {_some(idle)} already.")
    return land, costs, notes


def _reaches_land(land: ParcelledLand) -> np.ndarray:
    """Whether each parcel meets the box round the landscape."""
    if land.raster is not None:
        return shapely.intersects(land.shapes, _outline(land.raster))
    if land.survey.dimension == 1:
        return np.ones(len(land.shapes), dtype=bool)
    return shapely.intersects(land.shapes, shapely.box(*land.survey.bounds.ravel()))


def _left_out(land: ParcelledLand, on_land: np.ndarray, *, from_layer: bool) -> str:
    """A note of the parcels that convert nothing. A layer has such; in a list they are mistakes. Raises InputError."""
    outside = np.flatnonzero(~on_land)
    cause = "holds the centre of no cell of the map's land" if land.raster else "lies outside the landscape"
    if not from_layer:
        advice = "Check its coordinates" + ", which are the map file's own" * bool(land.georeference)
        raise InputError(
            Mistake(("parcels", int(at)), f"{cause}. {advice}, or remove it.") for at in outside[:_MOST_REPORTED]
        )
    if not on_land.any():
        raise InputError.at(
            ("parcels", "file"), f"has no parcel on the land: each {cause}. Check the layer's coordinate system."
        )
    return f"Left out {_some(outside)}: each has no area, or {cause}. The others keep their numbers."


def _outline(raster: "RasterMap") -> shapely.Polygon:
    rows, columns = raster.shape
    return shapely.Polygon(raster.ground.in_file(np.array([0, 0, rows, rows]), np.array([0, columns, columns, 0])))


def _partly_outside(land: ParcelledLand, areas: np.ndarray) -> np.ndarray:
    if land.raster is None:
        return areas < _PARTLY * shapely.area(land.shapes)
    within = shapely.intersection(land.shapes, _outline(land.raster))
    return shapely.area(within) < _PARTLY * shapely.area(land.shapes)


def _some(numbers: np.ndarray) -> str:
    more = f" and {len(numbers) - _MOST_REPORTED:,} more" * (len(numbers) > _MOST_REPORTED)
    return f"parcel{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_MOST_REPORTED]))}{more}"


def _cells(survey: Survey, side: float) -> np.ndarray:
    """On a raster they run along its rows and columns, from the corner at which the file starts."""
    if survey.raster is None:
        return drawn.grid(survey.bounds, [side] * survey.dimension)
    from ecotone.meshing.maps.coordinates import apply_affine

    ground = survey.raster.ground
    pixels = np.maximum(side / np.array(ground.pixel), ground.block)[::-1]
    boxes = drawn.grid(np.array([(0, 0), ground.shape[::-1]]), pixels.round(6).tolist())
    return shapely.transform(boxes, lambda places: apply_affine(ground.transform, *places.T))
