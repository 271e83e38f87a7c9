"""The parts of a species' flux that depend on densities: crowded diffusion and taxis.

    J = -D(densities) grad u + sum of strength(densities) u grad toward(densities)

D, strength and toward are evaluated at the sites and interpolated, so a gradient is that within a cell.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ecotone.discretize.elements.quadrature import Quadrature
from ecotone.discretize.kinetics import Densities, Kinetics, Quantity
from ecotone.discretize.population import Population
from ecotone.discretize.sites import Sites
from ecotone.errors import ComputationError, Unresolved
from ecotone.model.model import Model
from ecotone.model.species.keys import Taxis
from ecotone.parallel import largest, together, total

_DIFFUSION = "diffusion"
_GATHERED = 5  # times the mean density: no lower peak is a collapse
_RINGING = 0.02  # of a peak: elements dip this far beside one that they cannot hold


class Flux:
    """A `Term`. With `clip`, its coefficients see no negative density. crowded: whether the diffusion is part of it."""

    def __init__(
        self, model: Model, name: str, sites: Sites, rule: Quadrature, crowded: bool, taxis: tuple[Taxis, ...]
    ) -> None:
        self.model, self.name, self.sites, self.rule = model, name, sites, rule
        self.crowded, self.taxis = crowded, taxis
        self._pulls = [(f"strength {index}", f"toward {index}") for index in range(len(taxis))]
        written = {_DIFFUSION: model.movement[name].coefficient} if crowded else {}
        for (strength, toward), each in zip(self._pulls, taxis, strict=True):
            written |= {strength: each.strength, toward: each.toward}
        self._keys, self._functions = tuple(written), Kinetics(model, sites, written)
        symbols = self._functions.symbols
        self.causes: Sequence[str]
        self.causes = [n for n in symbols if n == name or any(self._functions.uses(k, symbols[n]) for k in written)]

    def repeated(self, sites: Sites, copies: int, onward: np.ndarray) -> "Flux":
        return Flux(self.model, self.name, sites, self.rule.repeated(copies, onward), self.crowded, self.taxis)

    def inflow(self, densities: Densities, time: float, clip: bool) -> tuple[np.ndarray, np.ndarray]:
        """By cell and node, the integral of J . grad v."""
        rule, own, at = self.rule, densities[self.name], self._evaluated(densities, time, clip)
        flux = rule.at_points(own)[..., None] * self._velocity(at)
        if self.crowded:
            flux = flux - rule.at_points(at[_DIFFUSION])[..., None] * rule.gradient(own)
        return rule.nodes, rule.inflow(flux)

    def added_to(self, population: Population, densities: Densities, time: float) -> Population:
        self._require_finite(densities, time)
        at = self._evaluated(densities, time, True)
        velocity = self._velocity(at)
        population = replace(population, diffusion=at[_DIFFUSION]) if self.crowded else population
        return population.carried(self._entries(at, velocity), np.linalg.norm(velocity.real, axis=2).max(axis=1))

    def pattern(self, cause: str) -> tuple[np.ndarray, np.ndarray]:
        return self.rule.rows, self.rule.columns

    def gain(self, densities: Densities, time: float) -> float:
        return 0.0

    def derivatives(self, densities: Densities, time: float, clip: bool) -> Iterator[np.ndarray]:
        rule, own, at = self.rule, densities[self.name], self._evaluated(densities, time, clip)
        for cause in (cause for cause in self.causes if cause in densities):
            slopes = self._evaluated(densities, time, clip, cause)
            felt = densities[cause] >= 0 if clip else 1.0
            by = {key: np.where(np.isfinite(slope), slope * felt, 0.0)[rule.columns] for key, slope in slopes.items()}
            entries = self._entries(at, self._velocity(at)) if cause == self.name else np.zeros(len(rule.rows))
            if self.crowded:
                entries = entries - rule.carrying(rule.gradient(own)) * by[_DIFFUSION]
            carried = rule.at_points(own)
            for strength, toward in self._pulls:
                entries = entries - rule.diffusing(carried * rule.at_points(at[strength])) * by[toward]
                if by[strength].any():
                    entries = entries + rule.carrying(carried[..., None] * rule.gradient(at[toward])) * by[strength]
            yield entries

    def require_sound(self, densities: Densities, time: float) -> None:
        self._require_finite(densities, time)
        self._require_spread(densities, time)

    def _require_finite(self, densities: Densities, time: float) -> None:
        """Raise ComputationError if the diffusion is negative or anything is not finite. Collective."""
        with together(self.sites.comm):
            for key, values in self._evaluated(densities, time, True).items():
                wrong = ~np.isfinite(values) | (values.real < 0) * (key == _DIFFUSION)
                for site in np.flatnonzero(wrong)[:1]:
                    there = ", ".join(f"{n} = {densities[n][site]:.6g}" for n in self.causes if n in densities)
                    place = key if key == _DIFFUSION else "taxis[{1}].{0}".format(*key.split())
                    fix = "positive at every density, as in max(0.01, ...)" if key == _DIFFUSION else "finite"
                    raise ComputationError(
                        f"species.{self.name}.{place} is {values[site].real:.3g} {self.sites.describe(site)}, "
                        f"at t = {time:.6g}{', where ' * bool(there)}{there}. Keep it {fix}."
                    )

    def _require_spread(self, densities: Densities, time: float) -> None:
        """Raise Unresolved if taxis has gathered the species into a peak that is about one node wide. Collective.

        A mesh halts a collapse at its own size, after which the numbers would mean nothing.
        """
        if not self.taxis:
            return
        own, comm = densities[self.name], self.sites.comm
        peak, mean = largest(comm, own), total(comm, self.sites.weights @ own) / total(comm, self.sites.weights)
        if peak > _GATHERED * mean > 0 and (dip := largest(comm, -own)) > _RINGING * peak:
            raise Unresolved(
                f"The taxis of {self.name} blows up near t = {time:.4g}: it gathers into a peak of {peak / mean:.3g} "
                f"times the mean density that is narrower than the mesh, with dips to {-dip:.2g} beside it. Weaken "
                "`strength`, or let it fall with density"
            )

    def _evaluated(self, densities: Densities, time: float, clip: bool, by: str | None = None) -> dict[str, Any]:
        given = {n: np.where(densities[n].real < 0, 0.0, densities[n]) if clip else densities[n] for n in densities}
        terms: tuple[Quantity, ...] = tuple((key,) if by is None else (key, by) for key in self._keys)
        values = self._functions(terms, given, time)
        return {key: np.broadcast_to(v, self.sites.weights.shape) for key, v in zip(self._keys, values, strict=True)}

    def _velocity(self, at: Mapping[str, np.ndarray]) -> np.ndarray:
        rule = self.rule
        pulls = (rule.at_points(at[strength])[..., None] * rule.gradient(at[g]) for strength, g in self._pulls)
        return sum(pulls, np.zeros((*rule.measure.shape, self.sites.dimension)))

    def _entries(self, at: Mapping[str, np.ndarray], velocity: np.ndarray) -> np.ndarray:
        entries = self.rule.carrying(velocity)
        return entries + self.rule.diffusing(self.rule.at_points(at[_DIFFUSION])) if self.crowded else entries
