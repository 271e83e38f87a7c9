"""Between shapely's shapes and arrays of points, which are held as complex numbers."""

import numpy as np
import shapely

from ecotone.meshing.core.cells import as_complex, as_pairs
from ecotone.meshing.core.topology import first_in_groups


def as_points(points: np.ndarray) -> np.ndarray:
    return shapely.points(as_pairs(points))


def as_lines(ends: np.ndarray) -> np.ndarray:
    return shapely.linestrings(as_pairs(ends))


def segments_of(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct vertices of lines, their segments, and the line that each segment is from."""
    coordinates, line = shapely.get_coordinates(lines, return_index=True)
    vertices, numbers = np.unique(as_complex(coordinates), return_inverse=True)
    starts = np.flatnonzero((line[1:] == line[:-1]) & (numbers[1:] != numbers[:-1]))
    return vertices, np.column_stack([numbers[starts], numbers[starts + 1]]), line[starts]


def single_parts(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points, lines and polygons in shapes, however deeply they are nested, and the shape that each is from."""
    parts, origin = shapely.get_parts(shapes, return_index=True)
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        origin = origin[index]
    return parts, origin


def shortest_ways(points: np.ndarray, lines: np.ndarray, point: np.ndarray, line: np.ndarray) -> np.ndarray:
    """Given pairs of a `point` and a `line` by index, the way from each of those points to the nearest of its lines."""
    nearest = first_in_groups(point, shapely.distance(points[point], lines[line]))
    return shapely.shortest_line(points[point[nearest]], lines[line[nearest]])
