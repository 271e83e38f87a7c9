"""Takes out the stretches that a layer of lines holds twice, as a two-way road or the fence between two paddocks."""

import numpy as np
import shapely

from ecotone.meshing.core.cells import as_complex
from ecotone.meshing.core.lines import as_lines, as_points, shortest_ways

_STEEPEST = 0.1  # the slope between two segments, past which they cross or branch


def each_stretch_once(ends: np.ndarray, gap: float) -> tuple[np.ndarray, float]:
    """Segments, as pairs of complex points, without the parts that run within `gap` beside an earlier one.

    The copies need share no vertex. What is left of a segment is tied to the one that it ran beside, so that no hole
    opens. Also gives the length that was taken out.
    """
    later, shared = _alongside(ends, gap)
    if not len(later):
        return ends, 0.0
    doubled, first = np.unique(later, return_index=True)
    kept, removed = [np.delete(ends, doubled, axis=0)], 0.0
    loose = []
    for segment, pairs in zip(doubled, np.split(np.arange(len(later)), first[1:]), strict=True):
        start, step = ends[segment, 0], ends[segment, 1] - ends[segment, 0]
        rest = _uncovered(shared[pairs], min(gap / abs(step), 0.5))
        kept.append(np.where(rest == 1, ends[segment, 1], start + step * rest))
        removed += abs(step) * (1 - np.diff(rest).sum())
        loose += [ends[segment], kept[-1].ravel()]
    remaining = np.concatenate(kept)
    return np.concatenate([remaining, _ties(np.concatenate(loose), remaining, 3 * gap)]), removed


def _alongside(ends: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """A segment for each earlier one that runs beside it, and from what share of it to what share that does."""
    lines = as_lines(ends)
    later, earlier = shapely.STRtree(lines).query(lines, "dwithin", gap)
    later, earlier = later[later > earlier], earlier[later > earlier]
    # In these coordinates the later segment runs from 0 to 1.
    step = np.diff(ends[later])
    other = (ends[earlier] - ends[later, :1]) / step
    heading = np.diff(other)[:, 0]
    parallel = abs(heading.imag) < _STEEPEST * abs(heading.real)
    later, other, heading = later[parallel], other[parallel], heading[parallel]
    length = abs(step[parallel, 0])

    shared = np.sort(other.real, axis=1).clip(0, 1)
    aside = other[:, :1].imag + (shared - other[:, :1].real) * (heading.imag / heading.real)[:, None]
    beside = (abs(aside).max(axis=1) * length <= gap) & (np.diff(shared)[:, 0] > 1e-6)
    order = np.flatnonzero(beside)[np.argsort(later[beside], kind="stable")]
    return later[order], shared[order]


def _uncovered(covered: np.ndarray, least: float) -> np.ndarray:
    """The intervals from 0 to 1 that others leave, if they are longer than `least`."""
    covered = covered[np.argsort(covered[:, 0])]
    rest = np.column_stack([np.append(0, np.maximum.accumulate(covered[:, 1])), np.append(covered[:, 0], 1)])
    return rest[np.diff(rest)[:, 0] > least]


def _ties(points: np.ndarray, segments: np.ndarray, reach: float) -> np.ndarray:
    """From those of the points at which a line now stops, the shortest way to another line."""
    vertices, counts = np.unique(segments, return_counts=True)
    points = np.intersect1d(points, vertices[counts == 1])
    places, lines = as_points(points), as_lines(segments)
    point, line = shapely.STRtree(lines).query(places, "dwithin", reach)
    other = (segments[line] != points[point, None]).all(axis=1)
    ways = shortest_ways(places, lines, point[other], line[other])
    ties = as_complex(shapely.get_coordinates(ways)).reshape(-1, 2)
    return ties[abs(np.diff(ties)[:, 0]) > 1e-6 * reach]
