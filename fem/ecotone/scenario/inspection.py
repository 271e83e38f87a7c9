"""What a scenario's landscape turns out to be, found without DOLFINx: for `check`, and before every run."""

from collections.abc import Iterator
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
from ecotone.scenario.reading import Scenario, chosen_studies


@dataclass(frozen=True)
class Inspection:
    areas: dict[str, float]
    notes: tuple[str, ...] = ()
    blueprint: Blueprint | None = None


def description(scenario: Scenario, inspection: Inspection) -> Iterator[str]:
    """What `check` prints of a scenario that has no mistakes."""
    mesh, kind = inspection.blueprint, scenario.landscape.kind
    yield f"species: {', '.join(scenario.species)}"
    ranges = () if mesh is None else zip("xy", mesh.points.min(axis=0), mesh.points.max(axis=0), strict=False)
    yield ", ".join([f"{kind} landscape", *(f"{axis} from {low:.8g} to {high:.8g}" for axis, low, high in ranges)])
    measure = "size" if mesh is None else "length" if mesh.dimension == 1 else "area"
    unit = " in m²" if mesh and mesh.georeference and mesh.georeference.crs else ""
    areas = ", ".join(f"{name} {area:.10g}" for name, area in list(inspection.areas.items())[:40])
    yield f"{measure} of each habitat{unit}: {areas}"
    names = chosen_studies(scenario, ()) if scenario.studies else ()
    yield f"studies: {', '.join(f'{name} ({scenario.studies[name].kind})' for name in names) or 'none'}"
    yield from (f"warning: {warning}" for warning in scenario.unused())
    if mesh and (frame := mesh.georeference) and frame.crs != frame.grid_crs:
        from ecotone.meshing.maps.coordinates import in_expressions

        # This is how a user learns the x and y of a place that they know by longitude and latitude.
        for study in scenario.studies.values():
            for label, where in getattr(study, "probes", {}).items():
                corners = np.reshape([scenario.scope.number(value) for value in where], (-1, 2))
                x, y = in_expressions(frame.from_file(corners.mean(axis=0)), frame)
                yield f"the probe {label} is at x = {x:.1f}, y = {y:.1f}"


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
