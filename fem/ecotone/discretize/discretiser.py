"""Turns models into discrete models, and keeps what later sweep points and refinements can use again."""

import functools
import weakref

from mpi4py import MPI

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.elements.resolution import Adapted, Resolution, resolution
from ecotone.discretize.elements.space import Layout, Space
from ecotone.discretize.on_cells import OnCells
from ecotone.discretize.on_elements import OnElements, OnRiver
from ecotone.discretize.on_network import OnNetwork
from ecotone.discretize.scales.typical import Scales, model_scales
from ecotone.discretize.volumes.cells import Cells
from ecotone.discretize.volumes.schemes import Pass
from ecotone.errors import InputError
from ecotone.meshing import build
from ecotone.meshing.core.coarse_mesh import CoarseMesh
from ecotone.meshing.core.pieces import scattered
from ecotone.meshing.survey import Survey
from ecotone.model.landscapes.landscape import Landscape
from ecotone.model.model import Model
from ecotone.model.questions.study import Numerics
from ecotone.parallel import Comm, on_root, together

_KEPT_SPACES = 12
_KEPT_BELOW = 100_000


class Discretiser:
    """Every method is collective on the communicator that it is given. Rank 0 reads the files and meshes."""

    def __init__(self) -> None:
        self._coarse_mesh = functools.lru_cache(maxsize=8)(build.coarse_mesh)
        self._surveys: dict[Landscape, Survey] = {}
        self._scales: dict[Model, Scales] = {}
        self._cells: tuple[object, Cells] | None = None
        self._spaces: dict[object, Space] = {}

    def survey(self, comm: Comm, model: Model) -> Survey:
        landscape = model.geometry
        if not landscape.from_file:
            return build.survey(landscape)
        found = self._surveys[landscape] = on_root(
            comm, lambda: self._surveys.get(landscape) or build.survey(landscape)
        )
        if mistakes := list(model.mistakes_on(found.habitats, found.sides, found.dimension)):
            raise InputError(mistakes)
        return found

    def scales(self, comm: Comm, model: Model) -> Scales:
        survey = self.survey(comm, model)
        with together(comm):
            if model not in self._scales:
                self._scales = dict(list(self._scales.items())[-3:]) | {model: model_scales(model, survey)}
        return self._scales[model]

    def nodes(
        self,
        comm: Comm,
        model: Model,
        numerics: Numerics,
        level: int,
        rate_scale: float,
        adapted: Adapted | None = None,
    ) -> int:
        """About how many nodes the model would have, without making them."""
        if model.landscape.well_mixed:
            return len(model.landscape.patch_names)
        wanted = adapted or self._resolution(comm, model, numerics, level, rate_scale)
        return on_root(comm, lambda: _nodes(self._mesh(model.geometry, wanted), wanted.degree))

    def first_mesh(self, model: Model, numerics: Numerics) -> CoarseMesh:
        """The mesh that a steady study starts on. Not collective."""
        return self._coarse_mesh(model.geometry, self._resolution(MPI.COMM_SELF, model, numerics, 0, 0.0).fineness)

    def discrete(
        self,
        comm: Comm,
        model: Model,
        numerics: Numerics,
        level: int,
        rate_scale: float,
        anchor: Model | None = None,
        adapted: Adapted | None = None,
        whole: bool = False,
    ) -> Discretisation:
        """With an anchor, the mesh is that model's, stretched to fit, so that results vary smoothly between them.

        Each rank gets only its piece of a file's coarse mesh, unless all need the `whole`.
        """
        anchor = anchor or model
        scales, landscape = self.scales(comm, anchor), model.geometry
        if landscape.well_mixed:
            return OnNetwork.new(model, scales)
        if adapted is not None and adapted.landscape != anchor.geometry:
            adapted = None
        wanted = adapted or self._resolution(comm, anchor, numerics, level, rate_scale)
        broken = model.uses_rasters or scales.stepped
        key = (anchor.geometry, wanted, broken, whole, comm is MPI.COMM_SELF)
        if key not in self._spaces:
            is_rigid = landscape.from_file and landscape.meshed_as != "river" and not getattr(landscape, "shapes", ())
            hand_out = scattered if is_rigid and not whole else on_root
            coarse_mesh = hand_out(comm, lambda: self._mesh(anchor.geometry, wanted))
            kept = 0 if _nodes(coarse_mesh, wanted.degree) > _KEPT_BELOW else _KEPT_SPACES
            while len(self._spaces) > kept:
                del self._spaces[next(iter(self._spaces))]
            self._spaces[key] = Space(Layout(comm, coarse_mesh, wanted.degree, broken), coarse_mesh)
        space = self._spaces[key] = self._spaces.pop(key)
        if landscape != anchor.geometry:
            points = on_root(comm, lambda: build.deformed(space.coarse_mesh, anchor.geometry, landscape))
            space = Space(
                space.layout, build.with_sections(space.coarse_mesh.moved(points, landscape.period), landscape)
            )
        return (OnRiver if space.coarse_mesh.channels else OnElements)(model, space, scales)

    def volumes(
        self, comm: Comm, model: Model, which: Pass, rate_scale: float, anchor: Model | None = None
    ) -> Discretisation:
        """On a raster's own cells, which are read once for all the passes and parameter values of a study."""
        if anchor is not None and model.geometry != anchor.geometry:
            raise InputError.at(("landscape",), "comes from a file, so its cells cannot follow this parameter.")
        key = (model.geometry, which.split, comm is MPI.COMM_SELF)
        if self._cells is None or self._cells[0] != key:
            self._cells, raster = None, self.survey(comm, model).raster
            assert raster is not None
            self._cells = key, (own := Cells(comm, raster, which.split))
            # What is kept refers to variants of the cells, which refer to it, and would wait long to be collected.
            weakref.finalize(own, own.kept.clear).atexit = False
        cells = self._cells[1].varied(checking=which.checking, corrected=which.corrected)
        return OnCells(model, cells, self.scales(comm, anchor or model), rate_scale)

    def _mesh(self, landscape: Landscape, wanted: Resolution | Adapted) -> CoarseMesh:
        """On rank 0."""
        if isinstance(wanted, Resolution):
            return self._coarse_mesh(landscape, wanted.fineness)
        assert wanted.coarse_mesh is not None
        return wanted.coarse_mesh

    def _resolution(self, comm: Comm, model: Model, numerics: Numerics, level: int, rate_scale: float) -> Resolution:
        return resolution(model, self.survey(comm, model), self.scales(comm, model), numerics, level, rate_scale)


def _nodes(coarse_mesh: CoarseMesh, degree: int) -> int:
    per_cell = {1: 0.5, 2: 3}.get(degree, 6.5) if coarse_mesh.shape == "triangle" else degree**coarse_mesh.dimension
    return int(coarse_mesh.fine_cells * per_cell)
