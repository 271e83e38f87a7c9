"""Write a coarse mesh as a gmsh .msh file, with its habitats and sides as physical groups."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

from ecotone.errors import OutputError
from ecotone.meshing.core.coarse_mesh import CoarseMesh
from ecotone.meshing.core.subdivision import written_out
from ecotone.meshing.core.topology import FACETS
from ecotone.meshing.files.msh_cells import TO_BASIX
from ecotone.meshing.gmsh_session import gmsh_session, set_options

# gmsh's element types, by dimension and number of nodes.
_TYPES = {(0, 1): 15, (1, 2): 1, (1, 3): 8, (2, 3): 2, (2, 6): 9, (2, 4): 3, (2, 9): 10}


def write_msh(coarse_mesh: CoarseMesh, file: Path) -> None:
    """In format 4.1, as text. Habitats and sides with no cells are left out."""
    coarse_mesh = written_out(coarse_mesh)
    dimension, cells = coarse_mesh.dimension, coarse_mesh.cells
    points = coarse_mesh.points
    if channels := coarse_mesh.channels:
        # On the map, with one point at each junction.
        points, node = channels.placed(coarse_mesh.reach, points[:, 0]), coarse_mesh.node
        same = np.where(node < 0, np.arange(len(node)), np.unique(node, return_index=True)[1][node + (node.min() < 0)])
        cells = same[cells]
    if dimension == 2:
        cells = cells[:, np.argsort(TO_BASIX[len(FACETS[coarse_mesh.shape])][: cells.shape[1]])]
    groups = [(dimension, name, cells[coarse_mesh.habitat == index]) for index, name in enumerate(coarse_mesh.habitats)]
    groups += [(dimension - 1, name, facets) for name, facets in _sides(coarse_mesh).items()]
    groups = [group for group in groups if len(group[2])]
    used = np.unique(cells)
    places = np.pad(points[used], ((0, 0), (0, 3 - points.shape[1])))
    # gmsh chooses the format by a file's name, and words its own failures poorly.
    with tempfile.TemporaryDirectory(prefix="ecotone-") as folder:
        with gmsh_session(("landscape",), "Check the free space for temporary files.") as gmsh:
            for tag, (group_dimension, name, nodes) in enumerate(groups, 1):
                gmsh.model.addDiscreteEntity(group_dimension, tag)
                if tag == 1:
                    gmsh.model.mesh.addNodes(dimension, tag, used + 1, places.ravel())
                gmsh.model.mesh.addElementsByType(tag, _TYPES[group_dimension, nodes.shape[1]], [], nodes.ravel() + 1)
                gmsh.model.addPhysicalGroup(group_dimension, [tag], tag, name)
            set_options(gmsh, {"Mesh.MshFileVersion": 4.1})
            gmsh.write(str(Path(folder, "mesh.msh")))
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(Path(folder, "mesh.msh"), file)
        except OSError as error:
            raise OutputError(f"Could not write {file}: {error.strerror}. Check the path.") from None


def _sides(coarse_mesh: CoarseMesh) -> dict[str, np.ndarray]:
    """The outer facets of each side, with their middle nodes if the cells are curved."""
    facets = FACETS[coarse_mesh.shape]
    if coarse_mesh.cells.shape[1] > len(facets):
        facets = np.column_stack([facets, len(facets) + np.arange(len(facets))])
    nodes = coarse_mesh.cells[:, facets].reshape(-1, facets.shape[1])
    return {name: nodes[coarse_mesh.topology.side == index] for index, name in enumerate(coarse_mesh.sides)}
