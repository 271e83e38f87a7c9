"""What a scenario's landscape turns out to be, found without DOLFINx: for `check`, and before every run."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ecotone.discretize.elements.junctions import discharge_notice, face_permeability, vertex_factors
from ecotone.discretize.volumes.schemes import least_bytes
from ecotone.errors import InputError, Mistake, Place
from ecotone.meshing import build
from ecotone.meshing.core.areas import habitat_areas
from ecotone.meshing.core.coarse_mesh import CoarseMesh, Fineness
from ecotone.meshing.survey import Survey
from ecotone.model.memory import for_job, gigabytes
from ecotone.model.model import Model
from ecotone.model.records import EMPTY
from ecotone.results.units import metres_in
from ecotone.scenario.reading import Scenario, chosen_studies

_LIBRARIES = 300_000_000  # bytes, of Python with DOLFINx, PETSc and GDAL


@dataclass(frozen=True)
class Inspection:
    areas: dict[str, float]
    notes: tuple[str, ...] = ()
    survey: Survey | None = None
    coarse_mesh: CoarseMesh | None = None


def description(scenario: Scenario, inspection: Inspection) -> Iterator[str]:
    """What `check` prints of a scenario that has no mistakes."""
    survey, kind = inspection.survey, scenario.landscape.kind
    frame = survey and (survey.raster or inspection.coarse_mesh).georeference  # type: ignore[union-attr]
    yield f"species: {', '.join(scenario.species)}"
    ranges = () if survey is None else zip("xy", *survey.bounds, strict=False)
    yield ", ".join([f"{kind} landscape", *(f"{axis} from {low:.8g} to {high:.8g}" for axis, low, high in ranges)])
    measure = "size" if survey is None else "length" if survey.dimension == 1 else "area"
    measure = "volume" if scenario.landscape.meshed_as == "river" else measure
    unit = " in m²" if frame and frame.crs else ""
    areas = ", ".join(f"{name} {area:.10g}" for name, area in list(inspection.areas.items())[:40])
    yield f"{measure} of each habitat{unit}: {areas}"
    names = chosen_studies(scenario, ()) if scenario.studies else ()
    yield f"studies: {', '.join(f'{name} ({scenario.studies[name].kind})' for name in names) or 'none'}"
    inspect_others(scenario, names)
    if needs := memory_needs(scenario, names, inspection):
        most, room = max(needs, key=lambda name: needs[name]), for_job()
        yield f"memory: about {gigabytes(needs[most])} for {most}, and more if it refines; this job may use {room}"
    if frame and frame.crs != frame.grid_crs:
        from ecotone.meshing.maps.coordinates import in_expressions

        # This is how a user learns the x and y of a place that they know by longitude and latitude.
        for study in scenario.studies.values():
            for label, where in getattr(study, "probes", {}).items():
                if not isinstance(where, tuple):
                    continue
                corners = np.reshape([scenario.scope.number(value) for value in where], (-1, 2))
                x, y = in_expressions(frame.from_file(corners.mean(axis=0)), frame)
                yield f"the probe {label} is at x = {x:.1f}, y = {y:.1f}"


def memory_needs(scenario: Scenario, names: Iterable[str], inspection: Inspection) -> dict[str, int]:
    """Roughly the bytes that each study takes before any refinement that its error may call for. Raises InputError."""
    survey, needs = inspection.survey, {}
    for name in names if survey else ():
        study = scenario.study(name)
        assert survey is not None
        if study.computes:
            model = scenario.model.with_parameters(study.set)
            numbers = study.changed(set=EMPTY, sweep=EMPTY, landscape=None).evaluated(model.scope.number)
            needs[name] = _LIBRARIES + least_bytes(model, numbers, survey, inspection.coarse_mesh)
    memory = for_job()
    # Elements name the setting to change when they find out their size, which they do before they take memory.
    if survey and survey.raster:
        limit = f"this job may use {memory}. {survey.raster.remedies}"
        if beyond := {name: size for name, size in needs.items() if size - _LIBRARIES > memory.shared}:
            raise InputError(
                Mistake(("studies", name), f"needs about {gigabytes(size)}, and {limit}")
                for name, size in beyond.items()
            )
    return needs


def inspect_others(scenario: Scenario, names: Iterable[str]) -> None:
    """The landscapes of events and of studies, so that a mistake in one shows before any work. Raises InputError."""
    model, seen = scenario.model, {scenario.landscape}
    others: list[tuple[Place, Model]] = [(("events", era.number or 0), era.model) for era in model.eras]
    others += [(("studies", name), scenario.study(name).world(model)) for name in names]
    for place, world in (each for each in others if each[1].landscape.from_file):
        if world.landscape not in seen:
            seen.add(world.landscape)
            try:
                build.survey(world.geometry)
            except InputError as error:
                raise InputError(mistake.within(*place) for mistake in error.mistakes) from None


def inspect(model: Model) -> Inspection:
    """Meshes the landscape as coarsely as its shapes allow. Raises InputError. Not collective."""
    landscape = model.geometry
    if landscape.well_mixed:
        from ecotone.discretize.on_network import network_sites  # which loads PETSc

        sites = network_sites(model)
        return Inspection(dict(zip(sites.habitats, sites.areas.tolist(), strict=True)))
    survey = build.survey(landscape)
    if mistakes := list(model.mistakes_on(survey.habitats, survey.sides, survey.dimension)):
        raise InputError(mistakes)
    extent = float(np.ptp(survey.bounds, axis=0).max())
    fineness = Fineness((extent / 4,) * len(survey.habitats), tails=(extent / 2,) * 2)
    coarsest = functools.cache(lambda: build.coarse_mesh(landscape, fineness))
    if raster := survey.raster:  # which may be far too large to mesh
        # A projected cell's area is a difference of coordinates in the millions, whose rounding leaves eleven digits.
        areas = {name: float(f"{area:.10g}") for name, area in zip(survey.habitats, raster.areas, strict=True)}
        neighbours = raster.neighbours
    else:
        areas, neighbours = habitat_areas(coarsest()), coarsest().topology.neighbours
    frame = (survey.raster or coarsest()).georeference
    if frame and frame.crs and metres_in(model.units.length or "m") not in (None, 1.0):
        raise InputError.at(
            ("units", "length"),
            f'is "{model.units.length}", but a map with a coordinate system is in metres. Write "m".',
        )
    notes = list(survey.notes)
    notes += [f"The habitat {name} covers no area." for name, area in areas.items() if area == 0]
    for name, movement in model.movement.items():
        rules = movement.edges(survey.habitats, neighbours)
        if rules.loops:
            vertex_factors(coarsest(), rules)
            notes.append(rules.loop_notice())
        if landscape.meshed_as == "river":
            face_permeability(coarsest(), rules)
            notes += filter(None, [discharge_notice(model, name, coarsest())])
        touching = {frozenset((survey.habitats[a], survey.habitats[b])) for a, b in rules.crossings}
        notes += [
            f"The edge of {name} between {' and '.join(edge)} has no effect: those habitats do not touch."
            for edge in movement.named_edges
            if frozenset(edge) not in touching
        ]
    return Inspection(areas, tuple(notes), survey, None if raster else coarsest())
