"""The linear spreading speed on a periodic landscape: the least lambda(s) / s over the decay rate s."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize

from ecotone.discretize.scales.steps import coefficients_of
from ecotone.discretize.system import System
from ecotone.dynamics.attractors.steady import Rare
from ecotone.dynamics.invasion.invaders import RareInTime
from ecotone.errors import ComputationError, InputError, Unresolved
from ecotone.model.expressions.scope import SPACE
from ecotone.model.questions.checks import direction_mistakes
from ecotone.parallel import largest, summed, total
from ecotone.solvers.eigen.spectrum import perron
from ecotone.solvers.linear.assembled import Settings

_LEVEL_SLOPE = 1e-6  # the minimum is then off by its square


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
    if not rare.grows or rare.life.discrete.sites.dimension == 1 or len(regions := rare.regions()) == 1:
        return _spread(rare, heading, settings, True)
    habitat = rare.life.discrete.sites.habitat
    spreads = (_spread(rare.confined(part[habitat], settings), heading, settings, part) for part in regions)
    return max((each for each in spreads if each.decay_rate), key=lambda each: each.speed, default=Spread())


def has_no_leading_edge(rare: Rare) -> bool:
    """Whether it grows, but moves only where it is common, so that a linear speed means nothing. Collective."""
    life = rare.life
    crowds = any(life.discrete.model.movement[name].crowds(life.discrete.sites.habitats) for name in life.names)
    return rare.grows and crowds and not any(largest(life.comm, each.diffusion) > 0 for each in rare.populations)


class _Dispersion:
    """lambda(s) and its gradient, for densities exp(lambda t - s . x) p(x) with p periodic. Collective.

    diffusion: a bound on the curvature of lambda, over 2.
    """

    def __init__(self, rare: Rare, settings: Settings, habitats: np.ndarray | bool = True) -> None:
        life, scales = rare.life, rare.life.discrete.scales
        self.rare, self.settings, self.shape = rare, settings, np.ones(len(life.mass))
        fastest = np.max([scales.fastest_diffusion[each] for each in life.names], axis=0)
        stretch = _stretch(rare, fastest) * habitats
        self.diffusion = float((fastest * stretch**2).max())
        self.drift = max(float((scales.speed[each] * stretch).max()) for each in life.names)
        # For each entry of K, how far its column lies from its row.
        self.stretch, self.reach = stretch, [each.reach * stretch[each.lies_in, None] for each in life.populations]
        self.longest = max(largest(life.comm, abs(each)) for each in self.reach)
        self.diffuses = any(largest(life.comm, each.diffusion) > 0 for each in life.populations)
        self.precision = 1e-10

    def __call__(self, decay: np.ndarray) -> tuple[float, np.ndarray]:
        life, scale, size = self.rare.life, self.rare.scale, float(np.linalg.norm(decay))
        values = [each.values * np.exp(-far @ decay) for each, far in zip(life.populations, self.reach, strict=True)]
        operator, margin = life.operator(values), (1.5 * self.diffusion * size + self.drift) * size + 0.1 * scale
        # Jumps and taxis can lift the eigenvalue over the bound that holds without them.
        shifts = (life.highest + margin * 4**tries for tries in range(4))
        mode = next(filter(None, (perron(operator, s, scale, self.shape, self.settings) for s in shifts)), None)
        if mode is None or mode.left is None:
            raise self.unresolved()
        self.shape = mode.right
        slopes = [
            mode.left
            @ life.moved(self.shape, [each * far[:, axis] for each, far in zip(values, self.reach, strict=True)])
            for axis in range(len(decay))
        ]
        return mode.value, summed(life.comm, np.array(slopes)) / total(life.comm, mode.left @ (life.mass * self.shape))

    def tangency(self, decay: np.ndarray) -> tuple[float, float]:
        """s . grad lambda - lambda, and lambda."""
        value, slope = self(decay)
        return decay @ slope - value, value

    def unresolved(self) -> Unresolved:
        return Unresolved(f"the mesh does not resolve the leading edge of {self.rare.life.names[0]}'s front")


class _DispersionInTime(_Dispersion):
    """With p periodic in time too, and slopes by central differences."""

    def __init__(self, rare: RareInTime, settings: Settings, habitats: np.ndarray | bool = True) -> None:
        super().__init__(rare, settings, habitats)
        self.growth, self.diffuses, self.precision = rare.growth, self.diffusion > 0, 1e-2 * settings.tolerance
        self.nudge = 0.1 * settings.tolerance**0.5  # of a decay rate
        rare.growth.level.path_errors.append(self.nudge**2)

    def _value(self, decay: np.ndarray) -> float:
        def bend(system: System) -> System:
            factors = (np.exp(-(each.reach * self.stretch[each.lies_in, None]) @ decay) for each in system.populations)
            bent = (
                replace(p, values=p.values * f, symmetric=False)
                for p, f in zip(system.populations, factors, strict=True)
            )
            return system.with_populations(bent)

        return self.growth.rate(bend)[0]

    def __call__(self, decay: np.ndarray) -> tuple[float, np.ndarray]:
        nudges = self.nudge * np.sqrt(self.rare.scale / self.diffusion) * np.eye(len(decay))
        slopes = [(self._value(decay + each) - self._value(decay - each)) / (2 * each.sum()) for each in nudges]
        return self._value(decay), np.array(slopes)

    def tangency(self, decay: np.ndarray) -> tuple[float, float]:
        """Lambda is taken from the parabola in s that it nearly is, which spares a third evaluation."""
        low, high = (self._value(decay * (1 + side * self.nudge)) for side in (-1, 1))
        rise = (high - low) / (2 * self.nudge)
        value = (low + high) / 2 - self.nudge**2 * (rise - (low + high) / 2 + self.rare.rate)
        return rise - value, value


def _dispersion(rare: Rare, settings: Settings, habitats: np.ndarray | bool = True) -> _Dispersion:
    if isinstance(rare, RareInTime):
        return _DispersionInTime(rare, settings, habitats)
    return _Dispersion(rare, settings, habitats)


def mirrored(rare: Rare) -> bool:
    """Whether opposite fronts are equally fast, as they are without drift or stages."""
    name, *stages = rare.life.names
    if isinstance(rare, RareInTime):
        # Changes in time can ratchet individuals along, unless the tile is its own mirror image.
        discrete = rare.life.discrete
        models, habitats = [each for _, _, each in discrete.stands_for.snapshots], discrete.sites.habitats
        directed = any(each.drifts or each.taxis for model in models for each in model.movement.values())
        values = [(model, value) for model in models for value in coefficients_of(model)]
        for season, model in zip(discrete.stands_for.seasons, discrete.stands_for.during, strict=True):
            values += [(model, pulse) for pulse in season.pulse.values()]
        varied = any(model.scope.needs(value, habitat) & SPACE for model, value in values for habitat in habitats)
        return discrete.sites.dimension == 1 and len(discrete.model.landscape.patches) <= 2 and not (directed or varied)  # type: ignore[union-attr]
    return not stages and rare.life.discrete.population(name).symmetric


def local_growth_rate(rare: Rare, settings: Settings) -> float:
    """The rate at which a release grows at a fixed place: the least of the convex lambda(s), by BFGS. Collective."""
    life = rare.life
    if mirrored(rare):
        return rare.rate
    dispersion = _dispersion(rare, settings)
    if not dispersion.diffuses:
        return rare.rate
    # In this unit the curvature is at most about 1, so the first steps are short.
    unit = np.sqrt(rare.scale / (2 * dispersion.diffusion))

    def scaled(decay: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = dispersion(unit * decay)
        return value / rare.scale, slope * unit / rare.scale

    start = np.zeros(life.discrete.sites.dimension)
    return float(
        minimize(
            scaled, start, jac=True, method="BFGS", options={"gtol": max(_LEVEL_SLOPE, 10 * dispersion.precision)}
        ).fun
        * rare.scale
    )


def _spread(rare: Rare, heading: np.ndarray, settings: Settings, habitats: np.ndarray | bool) -> Spread:
    """At the root of s lambda'(s) - lambda(s), which rises with s and is linear in s^2 if all is uniform."""
    if not rare.grows:
        return Spread()
    life, name, dispersion = rare.life, rare.life.names[0], _dispersion(rare, settings, habitats)
    if not dispersion.diffuses:
        return Spread(float(dispersion(0 * heading)[1] @ heading) if dispersion.drift else 0.0)
    diffusion, known = dispersion.diffusion, {0.0: (-rare.rate, rare.rate)}

    def tangency(squared: float) -> float:
        if squared not in known:
            known[squared] = dispersion.tangency(np.sqrt(squared) * heading)
        return known[squared][0]

    low, high = 0.0, rare.rate / diffusion
    while tangency(high) < 0:
        rise = tangency(high) - tangency(low)
        too_steep = np.sqrt(high) * dispersion.longest > 20
        # Where no path leads through the tile, the eigenvalue does not depend on the decay rate.
        flat = tangency(high) + rare.rate < 1e-7 * rare.scale and all(each.closed for each in life.populations)
        if flat and (too_steep or high * diffusion > 20 * rare.rate):
            return Spread()
        if too_steep:
            raise dispersion.unresolved()
        secant = high - tangency(high) * (high - low) / rise if rise > 0 else np.inf
        low, high = high, min(1.05 * secant, 3 * high)
    squared = brentq(tangency, low, high, xtol=1e-300, rtol=dispersion.precision)
    if abs(tangency(squared)) > 1e-3 * rare.scale and any(each.closed for each in life.populations):
        raise ComputationError(
            f"Closed barriers cut one habitat into parts where {name} grows at different rates, so no one speed "
            "holds. Give the parts different habitat names."
        )
    return Spread(float(known[squared][1] / np.sqrt(squared)), float(np.sqrt(squared)))


def _stretch(rare: Rare, diffusion: np.ndarray) -> np.ndarray:
    """By habitat, a weight on distance in the exponent, with mean 1.

    On a line any weights give the same eigenvalue. These follow the true local decay, which keeps p(x) near 1 even
    where long patches would make it overflow.
    """
    sites = rare.life.discrete.sites
    if sites.dimension > 1 or not (rare.grows and diffusion.all()):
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
