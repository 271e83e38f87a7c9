"""Places on a river: a probe's weights, and ribbons on which to draw its fields."""

import numpy as np
from scipy.sparse import csr_array

from ecotone.discretize.elements.basis import basis_at
from ecotone.discretize.elements.space import Space
from ecotone.errors import InputError
from ecotone.meshing.core.channels import Channels
from ecotone.meshing.georeference import reproject
from ecotone.parallel import total

NEAR = 0.02  # of the map's extent: how far from a river a point may lie, and the width of its widest ribbon
_THINNEST = 0.35  # of that width
_INKED = 0.15  # of the map: the most that ribbons cover, so that a dense network stays a network
_HAIRLINE = 2e-3  # of its extent: about two pixels
_PIECES_ACROSS = 400  # the map, so that a ribbon follows its bends


def point_weights(space: Space, numbers: np.ndarray) -> np.ndarray:
    """At [reach, distance], with reaches counted from 0; or, if the river is from a file, at [x, y]. Collective."""
    channels = space.channels
    reach, distance = (_nearest if channels.surveyed else _as_given)(channels, numbers)
    start, end = space.cell_geometry()[:, :, 0].real.T
    along = (distance - start) / (end - start)
    weights = np.zeros(len(space.weights))
    for cell in np.flatnonzero((space.reach[space.cell_nodes[:, 0]] == reach) & (abs(along - 0.5) < 0.5 + 1e-9)):
        weights[space.cell_nodes[cell]] += basis_at(space.shape, space.degree, along[cell].reshape(1, 1))[0]
    return weights / total(space.comm, weights)


def stretch_weights(space: Space, numbers: np.ndarray) -> np.ndarray:
    """The weights that count the individuals between two distances along a listed reach."""
    channels = space.channels
    reach, low, high = numbers
    (number, _), _ = (_as_given(channels, np.array([reach, distance])) for distance in (low, high))
    start, end = space.cell_geometry()[:, :, 0].real.T
    first, last = np.sort([((distance - start) / (end - start)).clip(0, 1) for distance in (low, high)], axis=0)
    points, shares = np.polynomial.legendre.leggauss(space.degree + 1)
    weights = np.zeros(len(space.weights))
    for cell in np.flatnonzero((space.reach[space.cell_nodes[:, 0]] == number) & (last > first)):
        half = (last[cell] - first[cell]) / 2
        basis = basis_at(space.shape, space.degree, (first[cell] + half * (points + 1))[:, None])
        weights[space.cell_nodes[cell]] += half * abs(end[cell] - start[cell]) * shares @ basis
    return weights * channels.section[number]


def _as_given(channels: Channels, numbers: np.ndarray) -> tuple[int, float]:
    reach, distance = numbers if len(numbers) == 2 else (0 if len(channels.length) == 1 else -1, numbers[0])
    if reach not in range(len(channels.length)) or not 0 <= distance <= channels.length[int(reach)]:
        raise InputError(
            f"{numbers.tolist()} is not on the river. Write [reach, distance]: the reach's place in the list, "
            f"from 0 to {len(channels.length) - 1}, and a distance within its length.",
        )
    return int(reach), float(distance)


def _nearest(channels: Channels, numbers: np.ndarray) -> tuple[int, float]:
    reach, distance, away = channels.nearest(reproject(np.resize(numbers, 2), *channels.systems))
    if len(numbers) != 2 or not away <= NEAR * channels.extent:
        raise InputError(f"{numbers.tolist()} is not on the river. Write [x, y] in the file's coordinates.")
    return reach, distance


def ribbons(space: Space) -> tuple[np.ndarray, np.ndarray, np.ndarray, csr_array]:
    """Quadrilaterals along the reaches, wider for a larger cross-section.

    Returns their points, of which the first are the sites; the cells and their habitats; and the interpolation.
    """
    channels = space.channels
    x, extent = space.points[:, 0], channels.extent
    parts = np.ceil(abs(np.diff(x[space.pieces])[:, 0]) * _PIECES_ACROSS / extent).astype(int)
    first, second = np.repeat(space.pieces, parts + 1, axis=0).T
    step = np.arange(len(first)) - np.repeat(np.cumsum(parts + 1) - parts - 1, parts + 1)
    share, reach = step / np.repeat(parts, parts + 1), space.reach[first]
    distance = x[first] + share * (x[second] - x[first])
    width = _widest(channels) * np.sqrt(channels.section / channels.section.max()).clip(_THINNEST)[reach]
    behind, middle, ahead = (channels.placed(reach, distance + shift * width) for shift in (-1, 0, 1))
    across = (ahead - behind) @ [[0, 1], [-1, 0]]
    across *= (width / 2 / np.hypot(*across.T).clip(1e-300))[:, None]
    points = np.concatenate([channels.placed(space.reach, x), middle + across, middle - across])
    left = len(x) + np.flatnonzero(share < 1)
    sites, banks = np.arange(len(x)), np.arange(len(x), len(points))
    entries = np.r_[np.ones(len(x)), 1 - share, 1 - share, share, share]
    spread = csr_array((entries, (np.r_[sites, banks, banks], np.r_[sites, first, first, second, second])))
    cells = np.c_[left + len(first), left + len(first) + 1, left + 1, left]
    return points, cells, space.habitat[first[share < 1]], spread


def _widest(channels: Channels) -> float:
    """The width of the ribbon of the largest cross-section."""
    share = _INKED * channels.extent / channels.length.sum()
    return float(np.clip(share, _HAIRLINE, NEAR)) * channels.extent
