"""The linear spreading speed on a periodic landscape: the least lambda(s) / s over the decay rate s."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ecotone.analysis.communities import Rare, principal_mode
from ecotone.analysis.level import Unresolved
from ecotone.discretize.population import Population
from ecotone.errors import ComputationError, InputError
from ecotone.model.study_checks import direction_mistakes
from ecotone.parallel import largest, total
from ecotone.solvers.eigen import perron
from ecotone.solvers.linear import Settings


@dataclass(frozen=True)
class Spread:
    speed: float = 0.0
    decay_rate: float | None = None


def normal(degrees: float, dimension: int) -> np.ndarray:
    if mistakes := list(direction_mistakes(degrees, dimension)):
        raise InputError(mistakes)
    angle = np.radians(degrees)
    return np.array([np.cos(angle), np.sin(angle)]).round(15)[:dimension]


def linear_spread(rare: Rare, heading: np.ndarray, settings: Settings) -> Spread:
    """The fastest of the fronts in the parts of the landscape that closed barriers cut off. Collective."""
    life = rare.life
    if not rare.grows or life.discrete.sites.dimension == 1 or len(regions := life.regions()) == 1:
        return _spread(rare, heading, settings, True)
    spreads = (_spread(principal_mode(life.confined(part), settings), heading, settings, part) for part in regions)
    return max((each for each in spreads if each.decay_rate), key=lambda each: each.speed, default=Spread())


def _spread(rare: Rare, heading: np.ndarray, settings: Settings, habitats: np.ndarray | bool) -> Spread:
    """For densities exp(lambda t - s heading . x) p(x) with p periodic. Collective.

    The minimum is the root of s lambda'(s) - lambda(s), which rises with s and is linear in s^2 if all is uniform.
    """
    if not rare.grows:
        return Spread()
    life, comm, name = rare.life, rare.life.comm, rare.life.names[0]
    fastest = np.max([life.discrete.scales.fastest_diffusion[each] for each in life.names], axis=0)
    stretch = _stretch(rare, fastest) * habitats
    along = [_distances(population, heading, stretch) for population in life.populations]
    diffusion, shape = float((fastest * stretch**2).max()), np.ones(len(life.mass))
    known = {0.0: (-rare.rate, rare.rate)}

    def tangency(squared: float) -> float:
        nonlocal shape
        if squared not in known:
            decay = np.sqrt(squared)
            values = [each.values * np.exp(-decay * far) for each, far in zip(life.populations, along, strict=True)]
            operator, margin = life.operator(values), 1.5 * diffusion * squared + 0.1 * rare.scale
            # Drift can lift the eigenvalue over the bound that holds without it.
            modes = (
                perron(operator, life.highest + margin * 4**tries, rare.scale, shape, settings) for tries in range(4)
            )
            mode = next((mode for mode in modes if mode is not None), None)
            if mode is None or mode.left is None:
                raise Unresolved(f"the mesh does not resolve the leading edge of {name}'s front")
            shape = mode.right
            moved = life.moved(shape, [entries * far for entries, far in zip(values, along, strict=True)])
            slope = total(comm, mode.left @ moved) / total(comm, mode.left @ (life.mass * shape))
            known[squared] = (decay * slope - mode.value, mode.value)
        return known[squared][0]

    low, high = 0.0, rare.rate / diffusion
    while tangency(high) < 0:
        rise = tangency(high) - tangency(low)
        too_steep = np.sqrt(high) * max(largest(comm, abs(far)) for far in along) > 20
        # Where no path leads through the tile, the eigenvalue does not depend on the decay rate.
        flat = tangency(high) + rare.rate < 1e-7 * rare.scale and all(each.closed for each in life.populations)
        if flat and (too_steep or high * diffusion > 20 * rare.rate):
            return Spread()
        if too_steep:
            raise Unresolved(f"the mesh does not resolve the leading edge of {name}'s front")
        secant = high - tangency(high) * (high - low) / rise if rise > 0 else np.inf
        low, high = high, min(1.05 * secant, 3 * high)
    squared = brentq(tangency, low, high, xtol=1e-300, rtol=1e-10)
    if abs(tangency(squared)) > 1e-3 * rare.scale and any(each.closed for each in life.populations):
        raise ComputationError(
            f"Closed barriers cut one habitat into parts where {name} grows at different rates, so no one speed "
            "holds. Give the parts different habitat names."
        )
    return Spread(float(known[squared][1] / np.sqrt(squared)), float(np.sqrt(squared)))


def _distances(population: Population, heading: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """For each entry of K, how far its column lies ahead of its row."""
    assert population.reach is not None and population.lies_in is not None
    return population.reach @ heading * stretch[population.lies_in]


def _stretch(rare: Rare, diffusion: np.ndarray) -> np.ndarray:
    """By habitat, a weight on distance in the exponent, with mean 1.

    On a line any weights give the same eigenvalue. These follow the true local decay, which keeps p(x) near 1 even
    where long patches would make it overflow.
    """
    sites = rare.life.discrete.sites
    if sites.dimension > 1:
        return np.ones(len(sites.habitats))
    excess = 2 * rare.rate - sites.totals(rare.life.growth) / sites.areas
    decay = np.sqrt(np.maximum(excess, 0.1 * rare.rate) / diffusion)
    return decay * sites.areas.sum() / (decay @ sites.areas)


def envelope(directions: np.ndarray, speeds: np.ndarray) -> dict[str, Any]:
    """The outline that a point release reaches in unit time: the points that lie behind every plane front.

    Speeds are interpolated between the directions by their Fourier series, unless they have a cusp, as among barriers.
    """
    fine = np.radians(np.arange(0, 360, 0.5)) + np.radians(directions[0])
    spectrum = np.fft.rfft(speeds)
    spectrum[-1] /= 2 - len(speeds) % 2
    support = np.fft.irfft(spectrum, len(fine)) * len(fine) / len(speeds)
    normals = np.c_[np.cos(fine), np.sin(fine)]
    # The Steiner point lies inside, even if drift carries the whole outline away from the origin.
    centre = 2 * support @ normals / len(fine)
    rays = normals[::4]
    if len(speeds) >= 8 and abs(spectrum[-2:]).max() > 1e-3 * abs(spectrum[0]):
        normals, support = np.array([normal(direction, 2) for direction in directions]), speeds
    facing = rays @ normals.T
    reach = np.where(facing > 1e-9, (support - normals @ centre) / np.maximum(facing, 1e-9), np.inf).min(axis=1).clip(0)
    x, y = (centre + rays * reach[:, None])[np.arange(len(rays) + 1) % len(rays)].T
    return {"x": x.tolist(), "y": y.tolist()}
