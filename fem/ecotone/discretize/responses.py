"""The coefficients of a species' flux that may depend on densities, at some sites."""

from typing import Any

import numpy as np

from ecotone.discretize.kinetics import Densities, Kinetics, Quantity
from ecotone.discretize.sites import Sites
from ecotone.errors import ComputationError
from ecotone.model.model import Model
from ecotone.parallel import together

DIFFUSION = "diffusion"


class Responses:
    """crowded: whether the diffusion is among them. pulls: the keys of each taxis' strength and goal.

    causes: the species itself, and those that they depend on.
    """

    def __init__(self, model: Model, name: str, sites: Sites) -> None:
        movement, self.name, self.sites = model.movement[name], name, sites
        self.crowded = movement.crowds(sites.habitats)
        self.pulls = [(f"taxis[{index}].strength", f"taxis[{index}].toward") for index in range(len(movement.taxis))]
        written = {DIFFUSION: movement.coefficient} if self.crowded else {}
        for (strength, toward), each in zip(self.pulls, movement.taxis, strict=True):
            written |= {strength: each.strength, toward: each.toward}
        self._keys, self._functions = tuple(written), Kinetics(model, sites, written)
        symbols = self._functions.symbols
        self.causes = [n for n in symbols if n == name or any(self._functions.uses(k, symbols[n]) for k in written)]

    def values(self, densities: Densities, time: float, clip: bool, by: str | None = None) -> dict[str, Any]:
        """Or their derivatives `by` a density, 0 where there are none. With `clip` they see no negative density."""
        given = {n: np.where(densities[n].real < 0, 0.0, densities[n]) if clip else densities[n] for n in densities}
        terms: tuple[Quantity, ...] = tuple((key,) if by is None else (key, by) for key in self._keys)
        found = self._functions(terms, given, time)
        if by is not None:
            found = [np.where(np.isfinite(each), each * (densities[by] >= 0 if clip else 1.0), 0.0) for each in found]
        return {key: np.broadcast_to(v, self.sites.weights.shape) for key, v in zip(self._keys, found, strict=True)}

    def require_finite(self, densities: Densities, time: float) -> None:
        """Raise ComputationError if the diffusion is negative or anything is not finite. Collective."""
        with together(self.sites.comm):
            for key, values in self.values(densities, time, True).items():
                wrong = ~np.isfinite(values) | (values.real < 0) * (key == DIFFUSION)
                for site in np.flatnonzero(wrong)[:1]:
                    there = ", ".join(f"{n} = {densities[n][site]:.6g}" for n in self.causes if n in densities)
                    fix = "positive at every density, as in max(0.01, ...)" if key == DIFFUSION else "finite"
                    raise ComputationError(
                        f"species.{self.name}.{key} is {values[site].real:.3g} {self.sites.describe(site)}, "
                        f"at t = {time:.6g}{', where ' * bool(there)}{there}. Keep it {fix}."
                    )
