"""Smooth random fields that are plain functions of position, so every rank and every mesh sees the same one."""

import itertools

import numpy as np


def noise(seed: np.ndarray, *position: np.ndarray) -> np.ndarray:
    """Value noise: independent numbers, uniform from -1 to 1, at whole coordinates, joined by 6s⁵ - 15s⁴ + 10s³.

    That join has two continuous derivatives, so refinement converges on it.
    """
    seed, *coordinates = np.broadcast_arrays(seed, *position)
    below = [np.floor(each) for each in coordinates]
    shares = [s**3 * (10 + s * (6 * s - 15)) for s in np.subtract(coordinates, below)]
    result = np.zeros(seed.shape)
    for corner in itertools.product((0, 1), repeat=len(below)):
        bits, weight = _mixed(np.zeros(seed.shape, np.uint64), seed), np.ones(seed.shape)
        for step, low, share in zip(corner, below, shares, strict=True):
            bits, weight = _mixed(bits, low + step), weight * (share if step else 1 - share)
        result = result + weight * ((bits >> np.uint64(11)) / 2.0**52 - 1)
    return result


def _mixed(bits: np.ndarray, number: np.ndarray) -> np.ndarray:
    """Hash a number into the bits, by the output function of the SplitMix64 generator."""
    with np.errstate(over="ignore"):
        # Adding zero makes -0 the same as 0.
        bits = (bits ^ np.asarray(number + 0.0, dtype=float).view(np.uint64)) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))
