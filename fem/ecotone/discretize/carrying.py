"""Carries densities from one landscape onto another, whose habitats, grid or extent may differ."""

import numpy as np

from ecotone.discretize.discretisation import Discretisation
from ecotone.meshing.georeference import reproject
from ecotone.parallel import summed


def carried(old: Discretisation, new: Discretisation, rows: np.ndarray) -> np.ndarray:
    """Rows of densities at the old sites, at the new ones. Collective.

    Each is projected, and then scaled to hold exactly the individuals that were on the land which both have.
    """
    if shares_sites(old, new):
        return rows
    found = new.project(lambda points: np.nan_to_num(old.values_at(rows, _moved(points, new, old))))
    if not new.sites.dimension:
        return found  # a patch that changes its size keeps its density
    ones = np.ones((1, len(new.sites.weights)))
    (remains,) = old.project(lambda points: np.nan_to_num(new.values_at(ones, _moved(points, old, new))))
    found = found.clip(0)
    wanted, held = summed(old.comm, np.array([rows @ (old.sites.weights * remains), found @ new.sites.weights]))
    return found * np.divide(wanted, held, out=np.zeros(len(rows)), where=held > 0)[:, None]


def sampled(old: Discretisation, new: Discretisation, rows: np.ndarray) -> np.ndarray:
    """The same for values that are no densities. They are NaN on new land."""
    return rows if shares_sites(old, new) else old.values_at(rows, _moved(new.sites.unfolded, new, old))


def shares_sites(old: Discretisation, new: Discretisation) -> bool:
    if old.sites.dimension:
        return old.sites.weights is new.sites.weights
    return old.model.landscape.patch_names == new.model.landscape.patch_names


def _moved(points: np.ndarray, source: Discretisation, target: Discretisation) -> np.ndarray:
    first, second = source.sites.georeference, target.sites.georeference
    if first is None or second is None or first.crs == second.crs:
        return points
    return second.from_file(reproject(first.to_file(points), first.grid_crs, second.grid_crs))
