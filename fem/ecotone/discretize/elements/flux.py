"""The parts of a species' flux that depend on densities: crowded diffusion and taxis.

    J = -D(densities) grad u + sum of strength(densities) u grad toward(densities)

D, strength and toward are evaluated at the sites and interpolated, so a gradient is that within a cell.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ecotone.discretize.elements.quadrature import Quadrature
from ecotone.discretize.kinetics import Densities
from ecotone.discretize.population import Population
from ecotone.discretize.responses import DIFFUSION, Responses
from ecotone.discretize.sites import Sites
from ecotone.errors import Unresolved
from ecotone.model.model import Model
from ecotone.parallel import largest, total

_GATHERED = 5  # times the mean density: no lower peak is a collapse
_RINGING = 0.02  # of a peak: elements dip this far beside one that they cannot hold


class Flux:
    """A `Term`. With `clip`, its coefficients see no negative density."""

    def __init__(self, model: Model, name: str, sites: Sites, rule: Quadrature) -> None:
        self.model, self.name, self.sites, self.rule = model, name, sites, rule
        self.responses = Responses(model, name, sites)
        self.crowded, self._pulls = self.responses.crowded, self.responses.pulls
        self.causes: Sequence[str] = self.responses.causes

    def repeated(self, sites: Sites, copies: int, onward: np.ndarray) -> "Flux":
        return Flux(self.model, self.name, sites, self.rule.repeated(copies, onward))

    def inflow(self, densities: Densities, time: float, clip: bool) -> tuple[np.ndarray, np.ndarray]:
        """By cell and node, the integral of J . grad v."""
        rule, own, at = self.rule, densities[self.name], self.responses.values(densities, time, clip)
        flux = rule.at_points(own)[..., None] * self._velocity(at)
        if self.crowded:
            flux = flux - rule.at_points(at[DIFFUSION])[..., None] * rule.gradient(own)
        return rule.nodes, rule.inflow(flux)

    def added_to(self, population: Population, densities: Densities, time: float) -> Population:
        self.responses.require_finite(densities, time)
        at = self.responses.values(densities, time, True)
        velocity = self._velocity(at)
        population = replace(population, diffusion=at[DIFFUSION]) if self.crowded else population
        return population.carried(self._entries(at, velocity), np.linalg.norm(velocity.real, axis=2).max(axis=1))

    def pattern(self, cause: str) -> tuple[np.ndarray, np.ndarray]:
        return self.rule.rows, self.rule.columns

    def gain(self, densities: Densities, time: float) -> float:
        return 0.0

    def derivatives(self, densities: Densities, time: float, clip: bool) -> Iterator[np.ndarray]:
        rule, own, at = self.rule, densities[self.name], self.responses.values(densities, time, clip)
        for cause in (cause for cause in self.causes if cause in densities):
            slopes = self.responses.values(densities, time, clip, cause)
            by = {key: slope[rule.columns] for key, slope in slopes.items()}
            entries = self._entries(at, self._velocity(at)) if cause == self.name else np.zeros(len(rule.rows))
            if self.crowded:
                entries = entries - rule.carrying(rule.gradient(own)) * by[DIFFUSION]
            carried = rule.at_points(own)
            for strength, toward in self._pulls:
                entries = entries - rule.diffusing(carried * rule.at_points(at[strength])) * by[toward]
                if by[strength].any():
                    entries = entries + rule.carrying(carried[..., None] * rule.gradient(at[toward])) * by[strength]
            yield entries

    def require_sound(self, densities: Densities, time: float) -> None:
        self.responses.require_finite(densities, time)
        self._require_spread(densities, time)

    def _require_spread(self, densities: Densities, time: float) -> None:
        """Raise Unresolved if taxis has gathered the species into a peak that is about one node wide. Collective.

        A mesh halts a collapse at its own size, after which the numbers would mean nothing.
        """
        if not self._pulls:
            return
        own, comm = densities[self.name], self.sites.comm
        peak, mean = largest(comm, own), total(comm, self.sites.weights @ own) / total(comm, self.sites.weights)
        if peak > _GATHERED * mean > 0 and (dip := largest(comm, -own)) > _RINGING * peak:
            raise Unresolved(
                f"The taxis of {self.name} blows up near t = {time:.4g}: it gathers into a peak of {peak / mean:.3g} "
                f"times the mean density that is narrower than the mesh, with dips to {-dip:.2g} beside it. Weaken "
                "`strength`, or let it fall with density"
            )

    def _velocity(self, at: Mapping[str, np.ndarray]) -> np.ndarray:
        rule = self.rule
        pulls = (rule.at_points(at[strength])[..., None] * rule.gradient(at[g]) for strength, g in self._pulls)
        return sum(pulls, np.zeros((*rule.measure.shape, self.sites.dimension)))

    def _entries(self, at: Mapping[str, np.ndarray], velocity: np.ndarray) -> np.ndarray:
        entries = self.rule.carrying(velocity)
        return entries + self.rule.diffusing(self.rule.at_points(at[DIFFUSION])) if self.crowded else entries
