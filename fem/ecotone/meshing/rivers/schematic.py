"""A drawing of a river that has no map, in which it flows from left to right."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra, shortest_path

from ecotone.meshing.core.topology import components, first_in_groups

_MOST_BENT = 150  # reaches; a larger network is laid out with straight ones
_MOST_RELAXED = 300  # reaches; the work of that grows as their cube
_ROUNDS = 300  # of stress majorisation, after which a drawing no longer changes visibly
_HEIGHT = 0.7  # of a tree, beside its length


def laid_out(ends: np.ndarray, length: np.ndarray) -> list[np.ndarray]:
    """Each reach's course, as points."""
    return _relaxed(ends, length) if len(ends) <= _MOST_RELAXED else _as_tree(ends, length)


def _as_tree(ends: np.ndarray, length: np.ndarray) -> list[np.ndarray]:
    """Each node lies as far left as it is from its basin's mouth, and amid the rows of the tips above it."""
    count = ends.max() + 1
    basin = components(count, *ends.T)
    mouths = first_in_groups(basin, np.bincount(ends[:, 0], minlength=count))
    distinct = np.unique(ends, axis=0, return_index=True)[1]  # a sparse array would add up a braid's arms
    links = coo_array((length[distinct], tuple(ends[distinct].T)), shape=(count, count)).tocsr()
    distance, below, _ = dijkstra(links, directed=False, indices=mouths, min_only=True, return_predecessors=True)

    # A further node stands below all the mouths.
    below = np.where(below < 0, count, below).tolist()
    upstream = np.argsort(distance, kind="stable").tolist()
    tips = [0] * (count + 1)
    for node in reversed(upstream):
        tips[node] = tips[node] or 1
        tips[below[node]] += tips[node]
    free_row, row = [0] * (count + 1), np.zeros(count)
    for node in upstream:
        free_row[node] = free_row[below[node]]
        free_row[below[node]] += tips[node]
        row[node] = free_row[node] + tips[node] / 2
    places = np.column_stack([distance.max() - distance, row / tips[count] * _HEIGHT * distance.max()])
    return list(places[ends])


def _relaxed(ends: np.ndarray, length: np.ndarray) -> list[np.ndarray]:
    """A drawing whose distances are near those along the river.

    Stress majorisation (Gansner, Koren and North 2005), from classical scaling. Points within reaches let loops open.
    """
    nodes, inner = ends.max() + 1, 3 * (len(ends) <= _MOST_BENT)
    chains = np.c_[ends[:, 0], nodes + np.arange(len(ends) * inner).reshape(len(ends), inner), ends[:, 1]]
    count, steps = chains.max() + 1, np.repeat(length / (inner + 1), inner + 1)
    links = coo_array((steps, (chains[:, :-1].ravel(), chains[:, 1:].ravel())), shape=(count, count))
    wanted = shortest_path(links.tocsr(), directed=False)
    wanted[np.isinf(wanted)] = 1.2 * wanted[np.isfinite(wanted)].max()  # between separate basins
    squares = wanted**2 - (wanted**2).mean(axis=0)
    values, vectors = np.linalg.eigh(squares.mean(axis=1, keepdims=True) - squares)
    places = vectors[:, -2:] * np.sqrt(values[-2:].clip(0) / 2) @ [1j, 1]
    # Twin tributaries start on top of each other.
    places = places + 0.05 * np.median(steps) * np.exp(2.4j * np.arange(count))
    weights = np.divide(1, wanted**2, out=np.zeros_like(wanted), where=wanted > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    for _ in range(_ROUNDS if inner else _ROUNDS // 10):
        apart = places[:, None] - places
        places = inverse @ (weights * wanted * apart / abs(apart).clip(1e-300)).sum(axis=1)
    flow = (places[ends[:, 1]] - places[ends[:, 0]]).sum()
    places = places * np.exp(-1j * np.angle(flow))
    places = np.c_[places.real, places.imag]
    return list((places - places.min(axis=0))[chains])
