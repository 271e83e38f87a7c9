"""A kernel's weights on the offsets of a lattice."""

import functools

import numpy as np

from ecotone.model.kernels import Profile

_LEFT_OUT = 1e-15  # of the jumps
_MOST_IMAGES = {1: 200_000, 2: 500}  # offsets along an axis that wraps; what goes further lands anywhere alike
_CENTRE, _PARTS_AT_CENTRE = 4, 48  # offsets round the kernel's peak, and the samples along each of their cells
_SAMPLES = 1_000_000  # for a kernel with steps


def counts_for(
    profile: Profile, shape: tuple[int, ...], steps: tuple[float, ...], wraps: tuple[bool, ...], decay: float
) -> tuple[int, ...]:
    """How many offsets are needed on either side, by axis, for a density that falls at this rate."""
    reach = profile.tilted_reach(decay, _LEFT_OUT)
    most = (max(_MOST_IMAGES[len(shape)], size) if wrap else size for size, wrap in zip(shape, wraps, strict=True))
    return tuple(int(min(reach / step + 2, limit)) for step, limit in zip(steps, most, strict=True))


@functools.lru_cache(maxsize=8)
def cell_integrals(
    profile: Profile, counts: tuple[int, ...], steps: tuple[float, ...], from_anywhere: bool
) -> np.ndarray:
    """The share that ends in each cell, of the jumps from the middle one's centre or from anywhere in it."""

    def integrated(counts: tuple[int, ...], rule: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return _integrated(profile, counts, steps, *(_as_tent(*rule) if from_anywhere else rule))

    cells = np.prod(np.add(counts, 1))
    parts = int(np.clip((_SAMPLES / cells) ** (1 / len(counts)), 2, 512))
    rule = _midpoints(parts) if profile.has_steps else np.polynomial.legendre.leggauss(2 if cells > 1e4 else 3)
    corner = integrated(counts, rule)
    if parts < _PARTS_AT_CENTRE or not profile.has_steps:
        near = tuple(min(count, _CENTRE) for count in counts)
        corner[tuple(slice(count + 1) for count in near)] = integrated(near, _midpoints(_PARTS_AT_CENTRE))
    found = np.pad(corner, [(count, 0) for count in counts], "reflect")
    within = 1 - _beyond_the_box(profile, (np.add(counts, 0.5) * steps))
    if profile.length > min(steps) and not profile.is_singular:
        return found * within / found.sum()
    found[counts] += within - found.sum()  # no rule sees a peak that is much narrower than a cell
    return found


def sharpened(weights: np.ndarray, blur: float) -> np.ndarray:
    """With that much less variance along each axis, by subtracting blur / 2 times the second differences."""
    for axis in range(weights.ndim if blur else 0):
        weights = weights - blur / 2 * np.diff(np.diff(weights, axis=axis), axis=axis, prepend=0, append=0)
    return weights


def _as_tent(nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rule for the difference between two places that each lie anywhere in [-1, 1]."""
    return np.r_[nodes - 1, nodes + 1], np.r_[weights * (1 + nodes), weights * (1 - nodes)] / 2


def _midpoints(parts: int) -> tuple[np.ndarray, np.ndarray]:
    return (2 * np.arange(parts) + 1) / parts - 1, np.full(parts, 2 / parts)


def _integrated(
    profile: Profile, counts: tuple[int, ...], steps: tuple[float, ...], nodes: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Over the cells with no negative offset, by a rule on [-1, 1] along each axis."""
    along = [np.add.outer(np.arange(count + 1), nodes / 2) * step for count, step in zip(counts, steps, strict=True)]
    if len(along) == 1:
        return profile(abs(along[0])) @ weights * steps[0] / 2
    rows = (profile(np.hypot(part[:, None, None], along[1])) @ weights for part in along[0].T)
    return sum(weight * row for weight, row in zip(weights, rows, strict=True)) * np.prod(steps) / 4


def _beyond_the_box(profile: Profile, halves: np.ndarray) -> float:
    if len(halves) == 1:
        return float(profile.beyond(halves[0]))
    angles = (np.arange(4000) + 0.5) * np.pi / 8000
    return float(profile.beyond(np.minimum(halves[0] / np.cos(angles), halves[1] / np.sin(angles))).mean())
