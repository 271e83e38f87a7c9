"""A scenario's mesh as a file, for `ecotone mesh`."""

from pathlib import Path

from ecotone.discretize.workshop import Workshop
from ecotone.errors import InputError
from ecotone.meshing.msh_writing import write_msh
from ecotone.model.landscapes import Mesh
from ecotone.scenario.reading import Scenario


def export_mesh(scenario: Scenario, file: Path) -> tuple[str, list[str]]:
    """Write the mesh that steady studies start on. Returns what it holds, and what it cannot. Not collective."""
    model, landscape = scenario.model, scenario.model.geometry
    if landscape.well_mixed:
        raise InputError.at(("landscape",), "is a network, which has no mesh.")
    if file.suffix.lower() != ".msh":
        raise InputError(f"--out is {file}, but a gmsh mesh's name ends in .msh.")
    if isinstance(landscape, Mesh) and file.exists() and file.samefile(landscape.file):
        raise InputError(f"{file} is the scenario's own landscape. Give another name with --out.")
    blueprint = Workshop().first_mesh(model, scenario.numerics.evaluated(model.scope.number))
    write_msh(blueprint, file)
    notes = []
    if landscape.endless:
        notes.append("The file holds one tile. Read back, that has an outer boundary and does not repeat.")
    if blueprint.barriers:
        notes.append("The file does not hold the map's barriers.")
    if blueprint.georeference and blueprint.georeference.crs != blueprint.georeference.grid_crs:
        notes.append("The file's coordinates are the mesh's, in metres, and not the map's own.")
    return f"{blueprint.fine_cells:,} {blueprint.shape}s", notes
