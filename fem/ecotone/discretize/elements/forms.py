"""Variational forms, compiled once for each element. No parameter is compiled into them."""

import contextlib
import functools
import itertools
import shutil
import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from scipy.sparse import coo_array

from ecotone.cache import cache_folder, private_folder
from ecotone.discretize.elements.basis import lumped_element
from ecotone.errors import OutputError
from ecotone.meshing.core.distribute import geometry_element
from ecotone.model.species.forms import nodal_measure
from ecotone.parallel import together

# By shape, the degrees that refinement takes unasked, and the nodes of a straight and of a curved cell.
_USUAL = {"interval": ((1, 2, 4, 6), (2,)), "quadrilateral": ((1, 2, 3, 4), (4, 9)), "triangle": ((1, 2, 3), (3, 6))}


class LocalMatrix:
    """A bilinear form over this rank's cells, by local node. Construction is collective."""

    def __init__(self, form: Any) -> None:
        self._form, self._matrix = form, dolfinx.fem.create_matrix(form)
        self.count = len(self._matrix.indptr) - 1
        rows = np.repeat(np.arange(self.count, dtype=np.int32), np.diff(self._matrix.indptr))
        # The pattern also has room for what other ranks would send.
        self._local = self._matrix.indices < self.count
        self.rows, self.columns = rows[self._local], self._matrix.indices[self._local]

    def entries(self) -> np.ndarray:
        """With the present values of the form's coefficients."""
        self._matrix.data[:] = 0
        return dolfinx.fem.assemble_matrix(self._matrix, self._form).data[self._local]


def node_weights(space: Any) -> np.ndarray:
    """The integral of each basis function over this rank's cells."""
    forms = _forms_on(space)
    return dolfinx.fem.assemble_vector(
        dolfinx.fem.create_form(forms.weights, [space], space.mesh, {}, {}, {})
    ).array.copy()


def stiffness(space: Any, diffusion: np.ndarray | float, tensor: np.ndarray) -> coo_array:
    """The integral of diffusion * grad(v) . tensor grad(u) over this rank's cells, by local node. Collective."""
    forms = _forms_on(space)
    coefficient = dolfinx.fem.Function(space)
    coefficient.x.array[:] = diffusion
    form = dolfinx.fem.create_form(
        forms.stiffness, [space, space], space.mesh, {}, {forms.diffusion: coefficient},
        {forms.tensor: dolfinx.fem.Constant(space.mesh, tensor)},
    )  # fmt: skip
    matrix = LocalMatrix(form)
    rows, columns, values, count = matrix.rows, matrix.columns, matrix.entries(), matrix.count
    on_diagonal = rows == columns
    diagonal = np.bincount(rows[on_diagonal], values[on_diagonal], count)
    # On rectangles, nodal quadrature leaves most entries zero but for rounding.
    kept = ~on_diagonal & (abs(values) > 1e-11 * np.minimum(diagonal[rows], diagonal[columns]))
    rows, columns, values = rows[kept], columns[kept], values[kept]
    # Rows that sum to zero exactly are what conserves mass.
    nodes, diagonal = np.arange(count, dtype=np.int32), -np.bincount(rows, values, count)
    return coo_array(
        (np.append(values, diagonal), (np.append(rows, nodes), np.append(columns, nodes))), shape=(count, count)
    )


def compile_usual_forms() -> int:
    """Fill the cache for hosts that have no compiler. Returns the number of elements. Not collective."""
    elements = [
        (lumped_element(shape, degree, broken), geometry_element(shape, nodes))
        for shape, (degrees, geometries) in _USUAL.items()
        for degree, broken, nodes in itertools.product(degrees, (False, True), geometries)
    ]
    return len([_forms(*each) for each in elements])


def on_other_points(functions: Any, points: np.ndarray) -> Any:
    """A function space with the same cells and unknowns, on a mesh of its own with these geometry nodes. Collective."""
    old, element = functions.mesh, functions.mesh.ufl_domain().ufl_coordinate_element()
    geometry = dolfinx.mesh.create_geometry(
        old.geometry.index_map(), old.geometry.dofmaps[0], old.geometry.cmaps[0], points,
        old.geometry.input_global_indices,
    )  # fmt: skip
    core = dolfinx.cpp.mesh.Mesh_float64(old.comm, old.topology._cpp_object, geometry._cpp_object)
    space = dolfinx.cpp.fem.FunctionSpace_float64(core, functions._cpp_object.element, functions._cpp_object.dofmap)
    return dolfinx.fem.FunctionSpace(dolfinx.mesh.Mesh(core, ufl.Mesh(element)), functions.ufl_element(), space)


class _Forms:
    def __init__(self, element: Any, geometry: Any) -> None:
        domain = ufl.Mesh(geometry)
        space = ufl.FunctionSpace(domain, element)
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.diffusion = ufl.Coefficient(space)
        self.tensor = ufl.Constant(domain, shape=(domain.geometric_dimension,) * 2)
        dx = nodal_measure(domain, element.embedded_superdegree)
        self.weights = compiled(test * dx)
        self.stiffness = compiled(self.diffusion * ufl.inner(self.tensor * ufl.grad(trial), ufl.grad(test)) * dx)


_forms = functools.cache(_Forms)


def _forms_on(space: Any) -> _Forms:
    with together(space.mesh.comm):
        return _forms(space.ufl_element(), space.mesh.ufl_domain().ufl_coordinate_element())


def compiled(form: Any) -> Any:
    """Compile in a private folder and then rename it, so that jobs share the cache with no lock to go stale."""

    def load(folder: Path) -> Any:
        return dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options={"cache_dir": folder, "timeout": 1})

    root = cache_folder() / f"forms-{dolfinx.__version__}-{sys.implementation.cache_tag}"
    folder = root / form.signature()[:32]
    if any(folder.glob("*.c.cached")):
        try:
            return load(folder)
        except (ImportError, OSError):
            pass
    private = private_folder(root)
    try:
        loaded = load(private)
        private.chmod(0o755)
        if not any(folder.glob("*.so")) or not any(folder.glob("*.c.cached")):
            shutil.rmtree(folder, ignore_errors=True)
        with contextlib.suppress(OSError):  # another job was quicker
            private.rename(folder)
        return loaded
    except Exception as error:
        raise OutputError(
            f"Could not compile a finite-element form in {private.parent}: {error}. "
            "A C compiler and free disk space are needed; `ecotone doctor` checks both. If this host has no compiler, "
            "run `ecotone doctor --forms` on one that has, with the same ECOTONE_CACHE."
        ) from error
    finally:
        shutil.rmtree(private, ignore_errors=True)
