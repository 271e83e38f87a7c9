"""Carries densities from a coarse mesh to a finer one, well enough to start Newton's method."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from ecotone.discretize.boxes import within
from ecotone.discretize.sites import Sites
from ecotone.discretize.volumes.cells import Cells

_MARGIN = 1.5  # times the old sites' spacing, which leaves room for a curved or moved edge


def transferred(densities: Mapping[str, np.ndarray], old: Sites, new: Sites) -> dict[str, np.ndarray] | None:
    """Each new site takes the value of the nearest old one in its habitat. None if the habitats differ. Collective."""
    if old.habitats != new.habitats:
        return None
    if not old.dimension:
        return dict(densities)
    if isinstance(old, Cells) and isinstance(new, Cells) and old.comm.size == new.comm.size:
        return {name: new.refined(old, density) for name, density in densities.items()}
    habitat, points, *values = _around(new.unfolded, old, [old.habitat, old.unfolded, *densities.values()])
    # A slight push decides between sites that are equally near, whatever order they are listed in.
    pushed = new.unfolded + 1e-8 * old.spacing * np.array([1, np.sqrt(0.5)])[: old.dimension]
    nearest = np.zeros(len(new.weights), int)
    for index, (_, targets) in enumerate(new.by_habitat()):
        if len(targets) and len(sources := np.flatnonzero(habitat == index)):
            nearest[targets] = sources[KDTree(points[sources]).query(pushed[targets])[1]]
    return {name: density[nearest] for name, density in zip(densities, values, strict=True)}


def _around(points: np.ndarray, old: Sites, columns: list[np.ndarray]) -> list[np.ndarray]:
    """The columns at those old sites, of any rank, that may be nearest to one of this rank's points.

    Each rank asks only for a box round its own part, so that none needs room for the whole coarse state.
    """
    if old.comm.size == 1:
        return columns
    margin, known = _MARGIN * old.spacing, old.unfolded
    box = points.min(axis=0, initial=np.inf) - margin, points.max(axis=0, initial=-np.inf) + margin
    asked = (within(known, each) for each in old.comm.allgather(box))
    received = old.comm.alltoall([[column[inside] for column in columns] for inside in asked])
    return [np.concatenate(parts) for parts in zip(*received, strict=True)]
