"""A scenario's mesh as a file, for `ecotone mesh`."""

from pathlib import Path

from ecotone.discretize.discretiser import Discretiser
from ecotone.errors import InputError
from ecotone.meshing.files.msh_writing import write_msh
from ecotone.model.landscapes.files import Mesh
from ecotone.model.questions.observed import with_initial
from ecotone.scenario.reading import Scenario


def export_mesh(scenario: Scenario, file: Path) -> tuple[str, list[str]]:
    """Write the mesh that steady studies start on. Returns what it holds, and what it cannot. Not collective."""
    model, landscape = with_initial(scenario.model), scenario.model.geometry
    if landscape.well_mixed:
        raise InputError.at(("landscape",), "is a network, which has no mesh.")
    if file.suffix.lower() != ".msh":
        raise InputError(f"--out is {file}, but a gmsh mesh's name ends in .msh.")
    if isinstance(landscape, Mesh) and file.exists() and file.samefile(landscape.file):
        raise InputError(f"{file} is the scenario's own landscape. Give another name with --out.")
    coarse_mesh = Discretiser().first_mesh(model, scenario.numerics.evaluated(model.scope.number))
    write_msh(coarse_mesh, file)
    notes = []
    if landscape.endless:
        notes.append("The file holds one tile. Read back, that has an outer boundary and does not repeat.")
    if coarse_mesh.channels:
        notes.append('The file shows the river on a map. It has no cross-sections, so keep kind = "river" to run it.')
    if coarse_mesh.barriers:
        notes.append("The file does not hold the map's barriers.")
    if coarse_mesh.georeference and coarse_mesh.georeference.crs != coarse_mesh.georeference.grid_crs:
        notes.append("The file's coordinates are the mesh's, in metres, and not the map's own.")
    return f"{coarse_mesh.fine_cells:,} {coarse_mesh.shape}s", notes
