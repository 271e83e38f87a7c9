"""A reduced model, and the way back from its variables to the full model's densities."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ecotone.discretize.discretisation import Discretisation, amounts_from_totals
from ecotone.discretize.functional import Functional, Refusal, Where
from ecotone.errors import InputError
from ecotone.model.model import Model
from ecotone.model.species.movement import EdgeRules


@dataclass(frozen=True, eq=False)
class Reduced:
    """habitats, areas: those of the full model.
    lift: by species, the matrix from the reduced model's totals by habitat to the full model's.
    functional, throughout: as a `Discretisation`'s, on the reduced one, for places and densities of the full model.
    patches: by species, the density in each patch of a full network for one unit of the reduced variable.
    layout: where the compartments lie, for drawing. members: as in `Partition`.
    """

    model: Model
    habitats: tuple[str, ...]
    areas: np.ndarray
    lift: Mapping[str, np.ndarray]
    functional: Callable[[Discretisation, Sequence[Where], Refusal], Functional]
    throughout: Callable[[Discretisation, str, np.ndarray], Callable[[np.ndarray], np.ndarray]] | None = None
    patches: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    layout: Mapping[str, Any] | None = None
    members: Any = None

    def amounts(self, reduced: Discretisation, densities: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """As `Discretisation.amounts`, in the full model's densities and habitats."""
        totals = {name: reduced.sites.totals(density) for name, density in densities.items()}
        result = amounts_from_totals(
            {name: self.lift[name] @ totals[name] for name in totals}, self.habitats, self.areas
        )
        if self.patches:
            result["patches"] = {
                name: {patch: float(part * totals[name][0]) for patch, part in self.patches[name].items()}
                for name in totals
            }
        return result


def refusal(reduction: str, cause: str) -> InputError:
    return InputError(f'reduction = "{reduction}" {cause}')


def require_linear_movement(reduction: str, model: Model, habitats: tuple[str, ...]) -> None:
    """Spatial reductions suppose that every species mixes fast, and in the same way at any density."""
    for name, movement in model.movement.items():
        if movement.taxis or movement.crowds(habitats):
            what = "taxis" if movement.taxis else "diffusion that depends on density"
            raise refusal(
                reduction, f"cannot carry the {what} of {name}, which changes how it spreads out at small scales."
            )
        if not all(map(movement.moves_in, habitats)):
            raise refusal(reduction, f"needs every species to mix, but {name} stays put. Give it a little diffusion.")
    if model.landscape.meshed_as == "river":
        raise refusal(reduction, "does not apply to a river. For well-mixed reaches, use a `network`.")
    if model.geometry.open_ends:
        raise refusal(reduction, "needs patches that end.")


def require_affinities(reduction: str, rules: EdgeRules) -> None:
    """Spatial reductions suppose that density over affinity is level at small scales."""
    if rules.loops:
        raise refusal(reduction, f"needs jumps that follow from affinities. {rules.loop_notice()}")
    if rules.varying:
        raise refusal(reduction, f"needs one jump along each edge, but those of {rules.name} vary with its diffusion.")
