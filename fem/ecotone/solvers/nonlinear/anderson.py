"""A fixed point of a map, by Anderson's acceleration."""

from collections.abc import Callable

import numpy as np

from ecotone.parallel import Comm, largest, summed

_DEPTH = 20


def fixed_point(
    comm: Comm, mapping: Callable[[np.ndarray], np.ndarray], start: np.ndarray, accuracy: float, most: int
) -> np.ndarray | None:
    """An x that g moves by less than `accuracy` in any entry, or None. It need not be stable. Collective.

    Each iterate is sum(a_k g(x_k)) over the latest, where sum(a_k) = 1 and sum(a_k (g(x_k) - x_k)) is least.
    """
    images, residuals, point = [], [], start
    for _ in range(most):
        images.append(mapping(point))
        residuals.append(images[-1] - point)
        if not accuracy < (size := largest(comm, abs(residuals[-1]))) < np.inf:
            return images[-1] if size <= accuracy else None
        del images[:-_DEPTH], residuals[:-_DEPTH]
        changes = np.diff(residuals, axis=0)
        lengths = np.sqrt(summed(comm, (changes**2).sum(axis=1))).clip(1e-300)
        changes /= lengths[:, None]
        weights = np.linalg.lstsq(summed(comm, changes @ changes.T), summed(comm, changes @ residuals[-1]), 1e-13)[0]
        point = images[-1] - (weights / lengths) @ np.diff(images, axis=0)
    return None
