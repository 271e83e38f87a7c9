"""The linear spreading speed on a periodic landscape: the least lambda(s) / s over the decay rate s."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize

from ecotone.dynamics.invasion.growth import Invader
from ecotone.errors import ComputationError, InputError
from ecotone.model.questions.checks import direction_mistakes
from ecotone.parallel import largest
from ecotone.solvers.settings import Settings

_NEAR_THE_LIMIT = 0.99
_LEVEL_SLOPE = 1e-6  # the minimum is then off by its square


@dataclass(frozen=True)
class Spread:
    """speed: infinite if the spread accelerates."""

    speed: float = 0.0
    decay_rate: float | None = None


def normal(degrees: float, dimension: int) -> np.ndarray:
    if mistakes := list(direction_mistakes(degrees, dimension)):
        raise InputError(mistakes)
    angle = np.radians(degrees)
    return np.array([np.cos(angle), np.sin(angle)]).round(15)[:dimension]


def linear_spread(rare: Invader, heading: np.ndarray, settings: Settings) -> Spread:
    """The fastest of the fronts in the parts of the landscape that closed barriers cut off. Collective."""
    if rare.grows and not rare.decay_limit:
        return Spread(np.inf)
    if not rare.grows or rare.life.discrete.sites.dimension == 1 or len(regions := rare.regions()) == 1:
        return _spread(rare, heading, settings, True)
    habitat = rare.life.discrete.sites.habitat
    spreads = (_spread(rare.confined(part[habitat], settings), heading, settings, part) for part in regions)
    return max((each for each in spreads if each.decay_rate), key=lambda each: each.speed, default=Spread())


def has_no_leading_edge(rare: Invader) -> bool:
    """Whether it grows, but moves only where it is common, so that a linear speed means nothing. Collective."""
    life = rare.life
    crowds = any(life.discrete.model.movement[name].crowds(life.discrete.sites.habitats) for name in life.names)
    return (
        rare.grows
        and crowds
        and not rare.far
        and not any(largest(life.comm, each.diffusion) > 0 for each in rare.populations)
    )


def local_growth_rate(rare: Invader, settings: Settings) -> float:
    """The rate at which a release grows at a fixed place: the least of the convex lambda(s), by BFGS. Collective."""
    life = rare.life
    if rare.is_mirrored or not rare.decay_limit:
        return rare.rate
    dispersion = rare.dispersion(settings)
    if not dispersion.diffuses:
        return rare.rate
    # In this unit the curvature is at most about 1, so the first steps are short.
    unit = min(np.sqrt(rare.scale / (2 * dispersion.diffusion)), rare.decay_limit / 2)

    def scaled(decay: np.ndarray) -> tuple[float, np.ndarray]:
        if (excess := unit * np.linalg.norm(decay) / rare.decay_limit) > _NEAR_THE_LIMIT**2:
            return 1e3 * excess, 1e3 * excess * decay / (decay @ decay)  # a wall, in place of a pole
        value, slope = dispersion(unit * decay)
        return value / rare.scale, slope * unit / rare.scale

    start = np.zeros(life.discrete.sites.dimension)
    found = minimize(
        scaled, start, jac=True, method="BFGS", options={"gtol": max(_LEVEL_SLOPE, 10 * dispersion.precision)}
    )
    return float(found.fun * rare.scale)


def _spread(rare: Invader, heading: np.ndarray, settings: Settings, habitats: np.ndarray | bool) -> Spread:
    """At the root of s lambda'(s) - lambda(s), which rises with s and is linear in s^2 if all is uniform."""
    if not rare.grows:
        return Spread()
    life, name, dispersion = rare.life, rare.life.names[0], rare.dispersion(settings, habitats)
    if not dispersion.diffuses:
        return Spread(float(dispersion(0 * heading)[1] @ heading) if dispersion.drift else 0.0)
    diffusion, known = dispersion.diffusion, {0.0: (-rare.rate, rare.rate)}

    def tangency(squared: float) -> float:
        if squared not in known:
            known[squared] = dispersion.tangency(np.sqrt(squared) * heading)
        return known[squared][0]

    limit = rare.decay_limit**2
    low, high = 0.0, min(rare.rate / diffusion, limit / 2)
    while tangency(high) < 0:
        rise = tangency(high) - tangency(low)
        too_steep = np.sqrt(high) * dispersion.longest > 20
        # Where no path leads through the tile, the eigenvalue does not depend on the decay rate.
        flat = tangency(high) + rare.rate < 1e-7 * rare.scale and all(each.closed for each in life.populations)
        if high > _NEAR_THE_LIMIT * limit:
            return _at_the_limit(known[high], np.sqrt(high), rare.decay_limit)
        if flat and (too_steep or high * diffusion > 20 * rare.rate):
            return Spread()
        if too_steep:
            raise dispersion.unresolved()
        secant = high - tangency(high) * (high - low) / rise if rise > 0 else np.inf
        low, high = high, min(1.05 * secant, 3 * high, (high + limit) / 2)
    squared = brentq(tangency, low, high, xtol=1e-300, rtol=dispersion.precision)
    if abs(tangency(squared)) > 1e-3 * rare.scale and any(each.closed for each in life.populations):
        raise ComputationError(
            f"Closed barriers cut one habitat into parts where {name} grows at different rates, so no one speed "
            "holds. Give the parts different habitat names."
        )
    return Spread(float(known[squared][1] / np.sqrt(squared)), float(np.sqrt(squared)))


def _at_the_limit(known: tuple[float, float], decay: float, limit: float) -> Spread:
    """lambda / s still falls where a kernel's tail ends it, as for rare jumps. Its slope leads the rest of the way."""
    tangency, value = known
    return Spread(float(value / decay + tangency / decay**2 * (limit - decay)), limit)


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
