"""Ways to put rows into groups, by place, time or prediction. A partition gives each row the number of its group."""

from collections.abc import Iterator, Mapping

import numpy as np


def runs(values: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Ever finer partitions along one axis, from the whole up to `most` groups."""
    return halvings(values[:, None], most)


def regions(at: Mapping[str, np.ndarray], most: int) -> Iterator[np.ndarray]:
    """The same for places. Patches have no order, so they are taken all together and then each alone."""
    if "patch" in at:
        patch = np.unique(at["patch"], return_inverse=True)[1]
        return iter([0 * patch, patch] if patch.any() else [patch])
    # Reaches are parted before any of them is cut.
    scales = {"reach": 2 * np.ptp(at["x"]) + 1}
    return halvings(np.transpose([values * scales.get(axis, 1) for axis, values in at.items()]), most)


def halvings(points: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """The levels of a k-d tree: each group is cut across its longest side, near its median. Ties stay together."""
    groups, partition = [np.arange(len(points))], np.zeros(len(points), int)
    yield partition
    while True:
        finer = [half for group in groups for half in _halves(group, points[group])]
        if not len(groups) < len(finer) <= most:
            return
        groups, partition = finer, np.empty(len(points), int)
        for number, group in enumerate(groups):
            partition[group] = number
        yield partition


def crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Rows share a group if they do in both partitions."""
    pair = first * (second.max() + 1) + second
    return (np.cumsum(np.bincount(pair) > 0) - 1)[pair]


def _halves(group: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
    along = max(points.T, key=np.ptp) if points.shape[1] > 1 else points[:, 0]
    middle = np.partition(along, len(along) // 2)[len(along) // 2]
    lower = min(along < middle, along <= middle, key=lambda side: abs(2 * np.count_nonzero(side) - len(side)))
    return [half for half in (group[lower], group[~lower]) if len(half)]
