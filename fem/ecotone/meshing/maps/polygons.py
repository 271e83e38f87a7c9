"""A layer of polygons as a landscape, with triangles that follow the edges between its habitats."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from math import ceil, sqrt

import numpy as np
import shapely

from ecotone.errors import InputError
from ecotone.meshing.core.cells import as_pairs, bounds_of, on_box, outer_edges
from ecotone.meshing.core.coarse_mesh import CoarseMesh, Fineness
from ecotone.meshing.core.topology import components, first_in_groups
from ecotone.meshing.georeference import Georeference, reproject
from ecotone.meshing.gmsh_session import MOST_REMESHED_CELLS
from ecotone.meshing.maps.barriers import along_edges, drawn_in, read_barriers
from ecotone.meshing.maps.classes import unlisted_note
from ecotone.meshing.maps.coordinates import choose_frame
from ecotone.meshing.maps.coverage import covering, cut_into_faces, edges_of, is_sliver, thin_gaps
from ecotone.meshing.maps.drawn import on_the_ground, painted, painted_on_land, patches_of
from ecotone.meshing.maps.features import CELLS_PER_VERTEX, Features, read_features
from ecotone.meshing.maps.files import FILE
from ecotone.meshing.maps.gaps import Gaps, describe_place, gaps_for, how_to_settle
from ecotone.meshing.maps.overlays import MISSES, outline_of, place_of
from ecotone.meshing.maps.patches import change_note, closing_notes, format_area, habitat_areas, sieve
from ecotone.meshing.maps.rasters import RasterMap
from ecotone.meshing.shapes.drawing import MOST_GRADED_CORNERS, OUTSIDE, Drawing, sharp_corners
from ecotone.meshing.shapes.triangles import EQUILATERAL, GROWTH, Triangles, outline_triangles, triangulate
from ecotone.meshing.survey import Survey
from ecotone.model.landscapes.files import Map
from ecotone.model.landscapes.landscape import SIDES
from ecotone.model.limits import require_room_for_cells

COINCIDENT = 2e-7  # of the map's extent
_ON_A_SIDE = 1e-6  # of the bounding box
QUICK_GROWTH = 0.9
GRID_CELLS_ACROSS = 1000
# From so many edges on, they set the sizes of the cells, and grading away from each costs more than the study.
MANY_EDGES = 2000
LONGEST_SIDE = 4  # of the wanted size: only the middles of wide patches have such cells, and densities are flat there


class PolygonMap:
    """The map as faces in the mesh's coordinates, each with a habitat or OUTSIDE, and as a drawing of its edges."""

    faces: np.ndarray
    habitat: np.ndarray

    def __init__(self, landscape: Map, raster: RasterMap | None = None) -> None:
        """Without its shapes. A raster's patches become polygons."""
        self.landscape, self.names = landscape, landscape.habitat_names
        if raster is None:
            self._read(landscape)
            self._draw()
        else:
            stale = set(closing_notes(raster.names, raster.areas, raster.pieces))
            self.frame, self.notes = raster.ground.frame, [note for note in raster.notes if note not in stale]
            self.faces, self.habitat = patches_of(raster)
            self.georeference = raster.georeference

    def with_shapes(self, landscape: Map) -> "PolygonMap":
        """The same with that landscape's shapes and overlays. Raises InputError."""
        result, names = copy(self), landscape.habitat_names
        outlines = np.array([on_the_ground(shape, index, self.frame) for index, shape in enumerate(landscape.shapes)])
        paints = [names.index(shape.habitat) for shape in landscape.shapes]
        tolerance = COINCIDENT * np.ptp(shapely.total_bounds(self.faces).reshape(2, 2), axis=0).max()
        if landscape.shapes:
            result.faces, result.habitat = painted(self.faces, self.habitat, outlines, paints, tolerance)
        for index, overlay in enumerate(landscape.overlays):
            outline, paint = outline_of(overlay, index, self.frame, self.georeference), names.index(overlay.habitat)
            result.faces, result.habitat, area = painted_on_land(
                result.faces, result.habitat, outline, paint, tolerance
            )
            if not area:
                raise InputError.at(place_of(index), MISSES)
        result.names = names
        vars(result).pop("_outline_mesh", None)
        result._draw()
        return result

    def _read(self, landscape: Map) -> None:
        features = read_features(landscape)
        bounds = shapely.total_bounds(features.polygons).reshape(2, 2)
        self.frame = choose_frame(features.crs, landscape.crs, bounds, features.whole)
        self.notes = [*self.frame.notes, *features.notes]
        self._overlay(landscape, features, bounds)
        if least := float(landscape.min_patch_area):
            before = self._habitat_areas()
            self.habitat = sieve(self.habitat, shapely.area(self.faces), edges_of(self.faces).borders(), least)
            self.notes.append(change_note(f"min_patch_area = {least:g}", self.names, before, self._habitat_areas()))
        if tolerance := float(landscape.simplify):
            self._simplify(tolerance)

    def _draw(self) -> None:
        landscape, every = self.landscape, edges_of(self.faces)
        borders = every.borders()
        joined = borders.only((self.habitat[borders.first] != OUTSIDE) & (self.habitat[borders.second] != OUTSIDE))
        pieces = len(np.unique(components(len(self.faces), joined.first, joined.second)[self.habitat != OUTSIDE]))
        closing = list(closing_notes(self.names, self._habitat_areas(), pieces))
        if pieces > 1 and landscape.margin is None:
            closing[-1] += " To fill the land between them, set `other` and `margin`."

        self.edges = every.between(self.habitat)
        points = as_pairs(self.edges.vertices)
        self.in_file, bounds = reproject(points, self.frame.mesh, self.frame.file), bounds_of(points)
        self.georeference = self._georeference(bounds)
        self.tolerance = COINCIDENT * np.ptp(bounds, axis=0).max()
        self.barriers, notes = read_barriers(landscape, self.georeference, bounds)
        drawn = self.edges
        if self.barriers:
            gap = gaps_for(sqrt(self._habitat_areas().sum()), landscape.max_gap).closed
            drawn, self.barriers = drawn_in(drawn, self.faces, self.habitat, self.barriers, self.tolerance, gap)
        vertices, ends, beside = drawn
        require_room_for_cells(CELLS_PER_VERTEX * len(ends), "Set `simplify`, `min_patch_area` or a `window`.", FILE)
        corners = sharp_corners(vertices, ends, beside)
        corners &= corners.sum() <= MOST_GRADED_CORNERS
        self.drawing = Drawing(vertices, ends, np.zeros(len(ends)), beside, np.arange(len(ends)), corners)
        sides = self._straight_sides()
        self.survey = Survey(self.names, sides, bounds, (*self.notes, *closing, *notes), stretch=self.frame.stretch)
        self._meshed: tuple[Fineness, CoarseMesh] | None = None

    def mesh(self, fineness: Fineness) -> CoarseMesh:
        coarse = replace(fineness, split=1, layers=fineness.layers if self.drawing.singular.any() else 0)
        if self._meshed is None or self._meshed[0] != coarse:
            self._meshed = coarse, self._mesh(coarse)
        return replace(self._meshed[1], split=self._meshed[1].split * fineness.split)

    def _mesh(self, fineness: Fineness) -> CoarseMesh:
        sizes = np.array(fineness.sizes)
        excess = max(1.0, sqrt((self._habitat_areas() / sizes / sizes).sum() / EQUILATERAL / MOST_REMESHED_CELLS))
        if len(self.drawing.ends) >= MANY_EDGES and not (fineness.uniform or fineness.in_time or fineness.layers):
            return _within(self._outline_mesh, LONGEST_SIDE * sizes * excess)
        split = ceil(excess) if fineness.uniform else 1
        fineness = replace(fineness, sizes=tuple(sizes * max(split, excess)))
        triangles = triangulate(self.drawing, fineness, GROWTH if self.drawing.singular.any() else QUICK_GROWTH)
        return replace(self._coarse_mesh(triangles), split=split)

    @cached_property
    def _outline_mesh(self) -> CoarseMesh:
        """The same for every model, so gmsh runs once however many studies and sweep points there are."""
        return self._coarse_mesh(outline_triangles(self.drawing))

    def _coarse_mesh(self, triangles: Triangles) -> CoarseMesh:
        sides = self._sides(triangles.points, outer_edges(triangles.cells))
        barriers = along_edges(triangles.points, triangles.cells, self.barriers, self.tolerance)
        return CoarseMesh("triangle", *triangles, self.names, sides, georeference=self.georeference, barriers=barriers)

    def _habitat_areas(self) -> np.ndarray:
        return habitat_areas(self.habitat, shapely.area(self.faces), len(self.names))

    def _overlay(self, landscape: Map, features: Features, bounds: np.ndarray) -> None:
        """Set the faces and their habitats. Outlines are matched before projection, which bends straight lines."""
        outlines, metres = features.polygons, self._metres_per_unit(bounds)
        across = sqrt(shapely.area(outlines).sum() * metres.prod())
        gaps = gaps_for(across, landscape.max_gap, least=float(landscape.simplify))
        if landscape.margin is not None:
            widened = bounds + np.outer([-1, 1], float(landscape.margin) / metres)
            bounds = widened if landscape.window is None else np.array(landscape.window, dtype=float).reshape(2, 2)
            outlines = np.append(outlines, shapely.box(*bounds.ravel()))
        extent = np.ptp(bounds, axis=0).max()
        faces = cut_into_faces(outlines, COINCIDENT * extent)
        if landscape.margin is None and len(cracks := _cracks(faces, features.polygons, gaps.closed, metres)):
            faces = cut_into_faces(np.append(faces, cracks), COINCIDENT * extent)
        if self.frame.mesh != self.frame.file:
            faces = shapely.get_parts(shapely.polygonize(shapely.segmentize(edges_of(faces).lines(), extent / 16)))
        face, polygon = covering(faces, features.polygons)
        if not (features.habitat[polygon] != OUTSIDE).any():
            raise InputError.at(
                FILE, "has only polygons that are too small to mesh on a map this wide. Set a `window`."
            )
        self.faces = shapely.transform(faces, self.frame.to_mesh)
        areas = shapely.area(self.faces)

        # Where polygons overlap the smallest shows, so that a patch drawn upon another is not lost.
        top = first_in_groups(face, shapely.area(features.polygons)[polygon], -polygon)
        covered = face[top]
        self.habitat = np.full(len(faces), OUTSIDE, dtype=np.int32)
        self.habitat[covered] = features.habitat[polygon[top]]
        if len(contested := np.unique(face[features.habitat[polygon] != self.habitat[face]])):
            self.notes.append(
                f"Polygons of different habitats overlap in an area of {format_area(areas[contested].sum())}. "
                "The smaller polygon has it."
            )
        if features.unlisted:
            self.notes.append(unlisted_note(features.unlisted, areas[covered][self.habitat[covered] == OUTSIDE].sum()))

        gap = ~np.isin(np.arange(len(faces)), covered)
        gap &= ~self._close_slivers(gap, gaps.closed)
        if landscape.margin is None and gaps.doubtful > gaps.closed:
            self._refuse_thin_walls(~gap, face, polygon, gaps)
        if landscape.margin is not None:
            self.habitat[gap] = self.names.index(str(landscape.other))
        elif gap.any():
            self.notes.append(
                f"Holes that no polygon covers ({gap.sum():,}, of area {format_area(areas[gap].sum())}) are outside "
                "the landscape. To fill them, set `other` and `margin`."
            )

    def _metres_per_unit(self, bounds: np.ndarray) -> np.ndarray:
        """The length in the mesh of one unit of the file's x and y."""
        if self.frame.mesh == self.frame.file:
            return np.ones(2)
        step = np.ptp(bounds, axis=0).max() / 100
        centre, *beside = self.frame.to_mesh(bounds.mean(axis=0) + step * np.array([[0, 0], [1, 0], [0, 1]]))
        return np.linalg.norm(beside - centre, axis=1) / step

    def _close_slivers(self, gap: np.ndarray, widest: float) -> np.ndarray:
        """Give hairline gaps between polygons, which would act as walls, to a neighbour. Return which they are."""
        areas, sliver = shapely.area(self.faces), gap & is_sliver(self.faces, widest)
        if not sliver.any():
            return sliver
        borders = edges_of(self.faces).borders().both_ways()
        given, taker = borders.only(sliver[borders.first] & (self.habitat[borders.second] != OUTSIDE)).longest()
        self.habitat[given] = self.habitat[taker]
        if len(given):
            self.notes.append(
                f"Slivers between polygons ({len(given):,}, narrower than {widest:.3g}, of area "
                f"{format_area(areas[given].sum())}) were given to their neighbours."
            )
        return np.isin(np.arange(len(gap)), given)

    def _refuse_thin_walls(self, land: np.ndarray, face: np.ndarray, polygon: np.ndarray, gaps: Gaps) -> None:
        """A thin gap between two polygons may be a slip or a lane, and nothing crosses it. `polygon` covers `face`."""
        thin = thin_gaps(self.faces[land], gaps.doubtful)
        widths = 2 * shapely.area(thin) / shapely.length(thin)
        inhabited = self.habitat[face] != OUTSIDE
        tree = shapely.STRtree(self.faces[face[inhabited]])
        for index in np.argsort(-shapely.length(thin)):
            beside = polygon[inhabited][tree.query(thin[index], "dwithin", widths[index] / 10)]
            # Along a single polygon it is an inlet that was drawn. What is left of thinner gaps is a wedge's tip.
            if len(np.unique(beside)) > 1 and widths[index] > 0.9 * gaps.closed:
                middle = shapely.get_coordinates(shapely.point_on_surface(thin[index]))[0]
                place = describe_place(reproject(middle, self.frame.mesh, self.frame.file))
                raise InputError.at(
                    FILE,
                    f"has a gap between polygons at {place}, about {widths[index]:.2g} wide and "
                    f"{shapely.length(thin[index]) / 2:,.0f} long, which nothing could cross. "
                    f"{how_to_settle(widths[index], gaps)} If it is other land, set `other` and `margin`.",
                )

    def _simplify(self, tolerance: float) -> None:
        before = self._habitat_areas()
        patches = edges_of(self.faces).between(self.habitat).faces()
        patch, face = covering(patches, self.faces)
        habitat = np.full(len(patches), OUTSIDE, dtype=np.int32)
        habitat[patch] = self.habitat[face]
        self.faces, self.habitat = shapely.coverage_simplify(patches, tolerance), habitat
        self.notes.append(change_note(f"simplify = {tolerance:g}", self.names, before, self._habitat_areas()))

    def _straight_sides(self) -> tuple[str, ...]:
        """Those sides of the bounding box along which an edge runs."""
        on = on_box(self.in_file, self.edges.ends[self.edges.beside.min(axis=1) == OUTSIDE], _ON_A_SIDE)
        return tuple(side for side in SIDES if on[side].any())

    def _sides(self, points: np.ndarray, facets: np.ndarray) -> dict[str, np.ndarray]:
        """The outer facets on the bounding box in the file's coordinates, where a window is square."""
        outer = self.edges.beside.min(axis=1) == OUTSIDE
        lines = shapely.STRtree(self.edges.lines()[outer])
        ends = self.edges.ends[outer][lines.nearest(shapely.points(points[facets].mean(axis=1)))]
        return {name: facets[on] for name, on in on_box(self.in_file, ends, _ON_A_SIDE).items()}

    def _georeference(self, bounds: np.ndarray) -> Georeference:
        (left, bottom), (right, top) = bounds_of(self.in_file).tolist()
        extent = np.ptp(bounds, axis=0)
        columns, rows = np.round(GRID_CELLS_ACROSS * extent / extent.max()).astype(int).clip(1).tolist()
        transform = ((right - left) / columns, 0.0, left, 0.0, (bottom - top) / rows, top)
        return Georeference(self.frame.mesh, self.frame.file, transform, (rows, columns))


def _cracks(faces: np.ndarray, polygons: np.ndarray, widest: float, metres: np.ndarray) -> np.ndarray:
    """The thin gaps that run in from outside or from a hole, and so are not faces themselves.

    metres: in a unit of x and of y.
    """
    if not (len(faces) and widest):
        return faces[:0]
    stretch = metres / metres.max()
    faces_to_scale, widest = shapely.transform(faces, lambda points: points * stretch), widest / metres.max()
    land = is_sliver(faces_to_scale, widest)
    land[covering(faces, polygons)[0]] = True
    return shapely.transform(thin_gaps(faces_to_scale[land], widest), lambda points: points / stretch)


def _within(coarse_mesh: CoarseMesh, longest: np.ndarray) -> CoarseMesh:
    """Refined until no triangle has a side that is longer than its habitat allows."""
    oversize = coarse_mesh.oversize(longest)
    if oversize.max() <= 1:
        return coarse_mesh
    from ecotone.meshing.core.subdivision import refined

    return refined(coarse_mesh, np.ceil(np.log2(oversize)))
