"""Carries densities from a coarse mesh to a finer one, well enough to start Newton's method."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from ecotone.discretize.sites import Sites
from ecotone.discretize.volumes.cells import Cells


def transferred(densities: Mapping[str, np.ndarray], old: Sites, new: Sites) -> dict[str, np.ndarray] | None:
    """Each new site takes the value of the nearest old one in its habitat. None unless every rank has all old sites."""
    if isinstance(old, Cells) and isinstance(new, Cells) and old.comm.size == new.comm.size:
        return {name: new.refined(old, density) for name, density in densities.items()}
    if old.comm.size > 1 or old.habitats != new.habitats:
        return None
    nearest = np.arange(len(new.weights))
    if old.dimension:
        # A slight push decides between sites that are equally near, whatever order they are listed in.
        known = old.unfolded
        pushed = new.unfolded + 1e-10 * np.ptp(known, axis=0) * np.array([1, np.sqrt(0.5)])[: old.dimension]
        for (_, sources), (_, targets) in zip(old.by_habitat(), new.by_habitat(), strict=True):
            if len(targets):
                nearest[targets] = sources[KDTree(known[sources]).query(pushed[targets])[1]]
    return {name: density[nearest] for name, density in densities.items()}
