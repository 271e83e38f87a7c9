"""Joins lines into a network. A line is cut wherever another ends on it, and those that merely cross stay apart."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy.spatial import KDTree

from ecotone.meshing.core.cells import as_complex, as_pairs, coincident, without_unused
from ecotone.meshing.core.lines import as_points, segments_of
from ecotone.meshing.core.topology import components, first_in_groups


@dataclass(frozen=True)
class StreamNetwork:
    """By reach: its line, the `origin` that it was cut from, and the nodes at its `ends`. places: of the nodes."""

    lines: np.ndarray
    origin: np.ndarray
    ends: np.ndarray
    places: np.ndarray

    @cached_property
    def leaving(self) -> np.ndarray:
        """By node, how many reaches start there."""
        return np.bincount(self.ends[:, 0], minlength=len(self.places))

    @cached_property
    def arriving(self) -> np.ndarray:
        return np.bincount(self.ends[:, 1], minlength=len(self.places))

    @cached_property
    def basin(self) -> np.ndarray:
        """By node, the number of the connected part that it lies in."""
        return components(len(self.places), *self.ends.T)

    @property
    def sources(self) -> np.ndarray:
        return np.flatnonzero(self.arriving == 0)

    @property
    def mouths(self) -> np.ndarray:
        return np.flatnonzero(self.leaving == 0)

    def only(self, kept: np.ndarray) -> "StreamNetwork":
        places, ends = without_unused(self.places, self.ends[kept])
        return StreamNetwork(self.lines[kept], self.origin[kept], ends, places)

    def near(self, nodes: np.ndarray, distance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pairs of one of the nodes and a reach that passes it within a distance, and how near. The nearest first."""
        points = shapely.points(self.places[nodes])
        index, reach = shapely.STRtree(self.lines).query(points, "dwithin", distance)
        passing = (self.ends[reach] != nodes[index, None]).all(axis=1)
        index, reach = index[passing], reach[passing]
        apart = shapely.distance(points[index], self.lines[reach])
        order = np.argsort(apart, kind="stable")
        return nodes[index[order]], reach[order], apart[order]


def network_of(lines: np.ndarray, touching: float, gap: float) -> tuple[StreamNetwork, np.ndarray]:
    """Lines meet if they come within `touching`, and loose ends are led over a `gap`. Also gives those ends' places."""
    network = _noded(lines, np.arange(len(lines)), touching)
    led = [np.zeros((0, 2))]
    for lead in (_to_nodes, _to_lines):
        places = lead(network, gap)
        moved = (places != network.places).any(axis=1)
        if moved.any():
            led.append(network.places[moved])
            network = _noded(_with_tips(network.lines, places[network.ends]), network.origin, touching)
    # A stub that overshot a junction has been folded back onto it.
    folded = (network.ends[:, 0] == network.ends[:, 1]) & (shapely.length(network.lines) <= 2 * gap)
    return network.only(~folded), np.concatenate(led)


def copies_in(network: StreamNetwork, gap: float) -> np.ndarray:
    """For each reach, the first that runs within `gap` of it all the way between the same nodes. That may be itself."""
    _, pair, counts = np.unique(np.sort(network.ends, axis=1), axis=0, return_inverse=True, return_counts=True)
    first = np.arange(len(pair))
    waiting = np.flatnonzero(counts[pair] > 1)
    while len(waiting):
        _, leader, group = np.unique(pair[waiting], return_index=True, return_inverse=True)
        candidate = waiting[leader[group]]
        same = shapely.hausdorff_distance(network.lines[waiting], network.lines[candidate]) <= gap
        same[leader] = True
        first[waiting[same]] = candidate[same]
        waiting = waiting[~same]
    return first


def _noded(lines: np.ndarray, origin: np.ndarray, touching: float) -> StreamNetwork:
    junctions = np.concatenate([_tips(lines).reshape(-1, 2), _partings(lines)])
    pieces, whole = _cut(lines, junctions, touching)
    kept = shapely.length(pieces) > touching
    tips = _tips(pieces).reshape(-1, 2)
    # Each of two tips may be off the junction, and the cut that stands for both may be as well.
    ends = coincident(tips, 3 * touching).reshape(-1, 2)
    return StreamNetwork(pieces, origin[whole], ends, tips).only(kept)


def _tips(lines: np.ndarray) -> np.ndarray:
    """Of shape (lines, 2, 2)."""
    return shapely.get_coordinates(lines)[_tip_vertices(lines)]


def _tip_vertices(lines: np.ndarray) -> np.ndarray:
    counts = shapely.get_num_coordinates(lines)
    return np.column_stack([counts.cumsum() - counts, counts.cumsum() - 1])


def _with_tips(lines: np.ndarray, tips: np.ndarray) -> np.ndarray:
    points = shapely.get_coordinates(lines)
    points[_tip_vertices(lines)] = tips
    return shapely.set_coordinates(lines.copy(), points)


def _partings(lines: np.ndarray) -> np.ndarray:
    """Where lines begin or cease to run together, as tributaries do that are each drawn down to the sea."""
    vertices, steps, _ = segments_of(lines)
    steps, counts = np.unique(np.sort(steps, axis=1), axis=0, return_counts=True)
    ways = np.bincount(steps.ravel(), minlength=len(vertices))
    shared = np.unique(steps[counts > 1])
    return as_pairs(vertices[shared[ways[shared] > 2]])


def _cut(lines: np.ndarray, junctions: np.ndarray, touching: float) -> tuple[np.ndarray, np.ndarray]:
    """The pieces of lines between the junctions that lie on them, and the line that each is of."""
    coordinates, line = shapely.get_coordinates(lines, return_index=True)
    points = as_complex(coordinates)
    steps = np.diff(points) * (line[1:] == line[:-1])
    run = np.append(0, abs(steps).cumsum())  # along all the lines in turn
    starts = np.flatnonzero(steps)
    segments = shapely.linestrings(coordinates[np.column_stack([starts, starts + 1])])
    junctions = np.unique(as_complex(junctions))
    junction, segment = shapely.STRtree(segments).query(as_points(junctions), "dwithin", touching)

    start = starts[segment]
    share = ((junctions[junction] - points[start]) / steps[start]).real.clip(0, 1)
    along = run[start] + share * abs(steps[start])
    begin, end = run[_tip_vertices(lines)[line[start]]].T
    cuts = np.flatnonzero((along > begin + 2 * touching) & (along < end - 2 * touching))
    cuts = cuts[np.argsort(along[cuts])]
    cuts = cuts[np.diff(along[cuts], prepend=-np.inf) > 2 * touching]

    # Each cut is the last point of one piece and the first of the next.
    at_cut = points[start[cuts]] + share[cuts] * steps[start[cuts]]
    before = line[start[cuts]] + np.arange(len(cuts))
    piece = np.concatenate([before + 1, line + np.searchsorted(along[cuts], run), before])
    order = np.argsort(piece, kind="stable")
    pieces = shapely.linestrings(as_pairs(np.concatenate([at_cut, points, at_cut])[order]), indices=piece[order])
    return pieces, np.sort(np.append(np.arange(len(lines)), line[start[cuts]]))


def _to_nodes(network: StreamNetwork, gap: float) -> np.ndarray:
    """The places of the nodes, once each source or mouth has gone to any other node within the gap."""
    loose = (network.leaving == 0) | (network.arriving == 0)
    pairs = KDTree(network.places).query_pairs(gap, output_type="ndarray")
    group = components(len(loose), *pairs[loose[pairs].any(axis=1)].T)
    leader = first_in_groups(group, loose)
    return network.places[leader[group]]


def _to_lines(network: StreamNetwork, gap: float) -> np.ndarray:
    """The places of the nodes, once each source or mouth has gone to the nearest line within the gap."""
    node, reach, _ = network.near(np.union1d(network.sources, network.mouths), gap)
    node, nearest = np.unique(node, return_index=True)
    ways = shapely.shortest_line(shapely.points(network.places[node]), network.lines[reach[nearest]])
    places = network.places.copy()
    places[node] = shapely.get_coordinates(ways)[1::2]
    return places
