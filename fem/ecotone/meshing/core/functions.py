"""Values at the corners of quadrilaterals, as a DOLFINx function for a user's own work."""

from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np

from ecotone.meshing.core.distribute import mesh_in_place
from ecotone.parallel import Comm


def function_on_quadrilaterals(comm: Comm, points: np.ndarray, cells: np.ndarray, values: np.ndarray) -> Any:
    """Each rank gives its own points, and its cells with their corners in order round them. Collective."""
    first = comm.exscan(len(points)) or 0
    corners = np.ascontiguousarray(cells[:, [0, 1, 3, 2]], dtype=np.int64) + first
    mesh = mesh_in_place(comm, "quadrilateral", corners, points)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
    given = np.asarray(mesh.geometry.input_global_indices)[mesh.geometry.dofmaps[0]] - first
    function.x.array[function.function_space.dofmap.list] = values[given]
    return function
