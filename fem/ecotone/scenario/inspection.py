"""What a scenario's landscape turns out to be, found without DOLFINx: for `check`, and before every run."""

from dataclasses import dataclass

import numpy as np

from ecotone.discretize.junctions import vertex_factors
from ecotone.errors import InputError
from ecotone.meshing import build
from ecotone.meshing.areas import habitat_areas
from ecotone.meshing.blueprint import Blueprint, Fineness
from ecotone.model.checks import model_mistakes
from ecotone.model.edges import EdgeRules
from ecotone.model.landscapes import Network
from ecotone.model.model import Model


@dataclass(frozen=True)
class Inspection:
    areas: dict[str, float]
    notes: tuple[str, ...] = ()
    blueprint: Blueprint | None = None


def inspect(model: Model) -> Inspection:
    """Meshes the landscape as coarsely as its shapes allow. Raises InputError. Not collective."""
    landscape = model.geometry
    if isinstance(landscape, Network):
        areas = dict.fromkeys(landscape.habitat_names, 0.0)
        for patch in landscape.patches:
            areas[patch.habitat] += float(patch.size)
        return Inspection(areas)
    survey = build.survey(landscape)
    if mistakes := list(model_mistakes(model, survey.habitats, survey.sides, survey.dimension)):
        raise InputError(mistakes)
    extent = float(np.ptp(survey.bounds, axis=0).max())
    blueprint = build.blueprint(landscape, Fineness((extent / 4,) * len(survey.habitats)))
    areas, notes = habitat_areas(blueprint), list(survey.notes)
    notes += [f"The habitat {name} covers no area." for name, area in areas.items() if area == 0]
    for name, species in model.species.items():
        rules = EdgeRules(model, name, blueprint.habitats, blueprint.topology.neighbours)
        vertex_factors(blueprint, rules)
        notes += [rules.drift_notice()] if rules.drift else []
        touching = {frozenset((blueprint.habitats[a], blueprint.habitats[b])) for a, b in rules.crossings}
        notes += [
            f"The edge of {name} between {' and '.join(edge.between)} has no effect: those habitats do not touch."
            for edge in species.edges
            if frozenset(edge.between) not in touching
        ]
    return Inspection(areas, tuple(notes), blueprint)
