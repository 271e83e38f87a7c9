"""A model on finite elements, in the plane, on a line or along a river."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import sparse

from ecotone.discretize.boxes import as_boxes, overlap
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.elements import adaptation, reaches, sampling, windows
from ecotone.discretize.elements.averaging import averaged, movement_steps_across_cells
from ecotone.discretize.elements.gradients import Gradients
from ecotone.discretize.elements.movement import diffusing_population
from ecotone.discretize.elements.resolution import Adapted
from ecotone.discretize.elements.space import Space
from ecotone.discretize.functional import Functional, OnSites, Refusal, Where, corners_of, off_the_landscape
from ecotone.discretize.kernels import lattices
from ecotone.discretize.kinetics import Densities
from ecotone.discretize.open_ends import mend_for_open_ends
from ecotone.discretize.population import Population
from ecotone.discretize.responses import DIFFUSION, Responses
from ecotone.discretize.scales.corners import SLOW_ORDER
from ecotone.discretize.sites import describe_point, unresolved_peak
from ecotone.discretize.walks.on_matrices import MeshWalk
from ecotone.discretize.walks.regions import Area, Located
from ecotone.errors import InputError
from ecotone.meshing import build
from ecotone.meshing.georeference import Georeference
from ecotone.model.expressions.tangents import STEP, slope_of
from ecotone.model.model import Model
from ecotone.parallel import on_root, summed
from ecotone.results.fields import Fields
from ecotone.solvers.differences import difference
from ecotone.trees import Tree

if TYPE_CHECKING:
    from ecotone.meshing.parcels.land import ParcelledLand

# The relative change of a length over which the mesh's velocity is taken, where rounding and curvature cost alike.
_STRETCH = 1e-5
_ALONG_A_KERNEL = {1: 3.0, 2: 1.2}  # steps of a lattice in the median jump, for each node along a cell
_OF_THE_LAND = 1 / 16  # of its length: a longer jump has the lattice of one that long
_LEAST_LENGTH = 1e-3  # of the landscape's extent, for a coordinate that happens to be near zero
_MOST_KEPT = 1_000_000  # located points


class OnElements(Discretisation[Space]):
    def __init__(self, model: Model, space: Space, *scales: Any) -> None:
        on_grid, found = model.landscape.meshed_as == "grid", scales[0]
        self.steps_are_dear, self.keeps_its_cells = space.dimension == 2, on_grid
        self.refines_locally, self.has_grid_lines = space.shape == "triangle", space.shape != "triangle"
        # Grids follow only the steps in x or in y alone.
        self.crosses_cells = space.dimension == 2 and (found.slanted or (found.stepped and not on_grid))
        super().__init__(model, space, *scales)

    def with_complex_step(self, model: Model) -> Self:
        """Outlines are found by intersections and roots, so the mesh's velocity is a difference of its points."""
        landscape, number, space = model.landscape, model.scope.number, self.sites
        lengths = [length for text in landscape.expressions if (length := number(text)).imag]
        if not lengths:
            return self.of(model)
        if self.scales.stepped or model.uses_rasters or space.coarse_mesh.channels:
            raise InputError("It moves the mesh across a step in a coefficient, or changes a reach.")
        coarse_mesh, least = space.coarse_mesh, _LEAST_LENGTH * np.ptp(space.coarse_mesh.points, axis=0).min()
        step = _STRETCH * min(max(abs(length.real), least) / abs(slope_of(length)) for length in lengths)

        def points(change: float) -> np.ndarray:
            other = landscape.evaluated(lambda text: number(text).real + change * slope_of(number(text)))
            return build.deformed(space.layout.coarse_mesh, self.model.geometry, other)

        velocity = on_root(self.comm, lambda: difference(points, step, coarse_mesh.points).slope)
        moving = coarse_mesh.moved(coarse_mesh.points + STEP * 1j * velocity, coarse_mesh.period)
        return type(self)(model, Space(space.layout, moving), self.scales, self.rate_scale)

    def lattice(self, kernel: str) -> lattices.Splines:
        """It grows finer with the level, as the mesh does."""
        space = self.sites
        points = _ALONG_A_KERNEL[space.dimension] * (1 + space.degree) * space.coarse_mesh.split**0.5
        length = self.scales.kernels[kernel]
        if not space.coarse_mesh.period:
            # A lattice that is coarse for the land would force fine meshes, which cost far more.
            length = min(length, _OF_THE_LAND * space.extent)
        step, kept = length / points, vars(space).setdefault("lattices", {})
        if step not in kept:
            while len(kept) >= len(self.scales.kernels):
                del kept[next(iter(kept))]
            kept[step] = lattices.on_mesh(space, step, space.coarse_mesh.period)
        return kept[step]

    def _averaging(self, model: Model, is_meshed_for: bool) -> Any:
        cut = (self.crosses_cells or not is_meshed_for) and not np.iscomplexobj(self.sites.points)
        return partial(averaged, self.sites, model.scope) if cut else None

    def walk(self, name: str, regions: Located) -> MeshWalk:
        return MeshWalk(self, name, regions)

    def project(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return sampling.projected(self.sites, function)

    def points_on_land(self, places: Sequence[Where], refusal: Refusal) -> np.ndarray:
        at: Any = self.functional(places, refusal)
        return summed(self.comm, at.weights @ self.sites.unfolded[at.used]) / at.sizes[:, None]

    def integral_over(self, area: Area) -> tuple[np.ndarray, np.ndarray]:
        space = self.sites
        if area.shape is None:
            row = windows.over_windows(space, area.box[None])
            return row.indices, row.data
        near = np.flatnonzero(overlap(as_boxes(windows.as_written(space, space.cell_geometry())), area.box))
        weights = sampling.integral_over(space, lambda points: area.holds(windows.as_written(space, points)), near)
        return space.cell_nodes[near].ravel(), weights.ravel()

    def integral_along(self, side: str) -> tuple[np.ndarray, np.ndarray]:
        mesh, outer = self.sites.coarse_mesh, self.sites.on_boundary
        on = mesh.topology.side[outer.face] == list(mesh.sides).index(side)
        return outer.node[on], outer.weight[on]

    def values_at(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        space, found = self.sites, np.zeros(0)
        for rank in range(self.comm.size):
            asked = self.comm.bcast(points, root=rank)
            weights = _at_points_again(space, asked)
            values = summed(self.comm, np.vstack([rows @ weights.T, weights.sum(axis=1)]))
            found = np.where(values[-1] > 0.5, values[:-1], np.nan) if rank == self.comm.rank else found
        return found

    def flux(self, name: str, densities: Densities) -> np.ndarray:
        space, movement, gradient = self.sites, self.model.movement[name], Gradients(self.sites)
        responses = Responses(self.model, name, space)
        at = responses.values(densities, 0.0, clip=True) if responses.crowded or responses.pulls else {}
        diffusion = at[DIFFUSION] if responses.crowded else space.diffusion(self.model, name)
        velocity = space.drift(self.model, name).T if movement.drifts else 0.0
        velocity = sum((at[strength] * gradient(at[toward]) for strength, toward in responses.pulls), velocity)
        return velocity * densities[name] - diffusion * (movement.tensor(space.dimension) @ gradient(densities[name]))

    def amounts(self, densities: Densities) -> Tree:
        result = super().amounts(densities)
        if self.model.geometry.open_ends:
            self._remarks |= mend_for_open_ends(result, self.model.geometry, self.sites, densities)
        return result

    def throughout(self, name: str, window: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return windows.throughout(self.sites, window).dot

    def reader(self, name: str, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return windows.at_points(self.sites, points).dot

    def fields(
        self, quantity: str, values: Mapping[str, Any], frame_name: str | None = None, frames: Iterable[float] = (0.0,)
    ) -> Fields:
        return fields_on(self.sites, quantity, values, frame_name, frames)

    def outlines(self, label: np.ndarray, count: int) -> list[Any]:
        from ecotone.meshing.maps.outlines import of_pieces

        space = self.sites
        pieces = space.pieces[(label[space.pieces] >= 0).all(axis=1)]
        own = windows.as_written(space, space.points)[pieces], label[pieces[:, 0]]
        corners, labels = map(np.concatenate, zip(*self.comm.allgather(own), strict=True))
        return of_pieces(corners, labels, count)

    def parcel_weights(self, land: "ParcelledLand") -> sparse.coo_array:
        space = self.sites
        parcel = self._parcels.repeat(space.cell_nodes.shape[1])
        entries = space.cell_weights.ravel()[parcel >= 0], (parcel[parcel >= 0], space.cell_nodes.ravel()[parcel >= 0])
        return sparse.coo_array(entries, (len(land.shapes), len(space.weights)))

    def plan(self, land: "ParcelledLand", taken: np.ndarray, names: tuple[str, ...]) -> Fields:
        fields, by_cell = self.fields("plan", {}), taken[self._parcels]
        by_piece = by_cell.repeat(len(fields.habitat) // len(by_cell))
        return replace(fields, habitats=names, habitat=np.where(by_piece, len(names) - 1, fields.habitat))

    @property
    def _parcels(self) -> np.ndarray:
        """The number of each cell's."""
        return self.sites.coarse_mesh.parcel[self.sites.parent]  # type: ignore[attr-defined,no-any-return]

    @property
    def strain(self) -> float:
        return self.sites.coarse_mesh.strain

    def missed_release(self) -> str | None:
        hidden = {peak: habitats for peak, habitats in self.scales.releases().items() if peak.hidden}
        peak = sampling.missed_peak(self.sites, hidden)
        return f"the mesh does not resolve the release at {describe_point(np.array(peak.centre))}" if peak else None

    def missed_feature(self, tolerance: float) -> str | None:
        if name := sampling.missed_pixels(self.model, self.sites, tolerance):
            return f"the mesh's nodes miss pixels of the raster {name} that matter"
        peak = sampling.missed_peak(self.sites, self.scales.peaks())
        return unresolved_peak(peak.centre, peak.breadth) if peak else None

    def lasting_errors(self, corner_order: Callable[[], float]) -> Iterator[str]:
        if corner_order() < SLOW_ORDER:
            yield (
                "cells touch at corners between others whose diffusion times affinity is over 30 times lower, and "
                'finite elements let too much through there (compare with numerics.scheme = "volumes", or lower that '
                "contrast)"
            )
        if self.crosses_cells and movement_steps_across_cells(self.model, self.sites):
            yield (
                "a diffusion, drift or taxis steps along a line that the mesh does not follow, so the error can be ten "
                "times its estimate (make the two sides habitats of their own)"
            )

    def adapted(self, evidence: adaptation.Evidence) -> Adapted | None:
        if not self.refines_locally:
            return None
        return adaptation.along_outlines(self, evidence) or adaptation.where_the_error_is(self, evidence)

    def energy_error(self, eigenfunctions: Densities) -> float:
        return adaptation.energy_error(self, eigenfunctions)

    def _population(self, name: str) -> Population:
        return diffusing_population(self.model, name, self.sites)

    def _uneven_initial_density(self, name: str) -> tuple[np.ndarray, bool]:
        return sampling.initial_density(self.model, name, self.sites)

    def _functional(self, places: Sequence[Where], refusal: Refusal) -> OnSites:
        boxes = corners_of(places, self.sites.dimension)
        is_point = (boxes[:, 0] == boxes[:, 1]).all(axis=1)
        parts = [windows.at_points(self.sites, boxes[is_point, 0])] if is_point.any() else []
        parts += [] if is_point.all() else [windows.over_windows(self.sites, boxes[~is_point])]
        order = np.concatenate([np.flatnonzero(is_point), np.flatnonzero(~is_point)])
        return Functional.on_sites(self.sites, sparse.vstack(parts, format="csr")[np.argsort(order)], ~is_point)

    def _off_the_landscape(self, where: np.ndarray) -> str:
        own = windows.as_written(self.sites, self.sites.coarse_mesh.points)
        extremes = np.vstack(self.comm.allgather([own.min(axis=0), own.max(axis=0)]))
        return off_the_landscape(where, extremes, bool(self.sites.georeference))


class OnRiver(OnElements):
    """A place is [reach, distance] or [reach, from, to]; or, if the river is from a file, [x, y]."""

    _numbers_in_a_place = (1, 2, 3)

    def where_on_earth(self, bounds: np.ndarray) -> tuple[Georeference | None, np.ndarray]:
        """The mesh is measured along the reaches, so their courses give the bounds."""
        channels = self.sites.channels
        points, margin = np.concatenate(channels.courses), reaches.NEAR * channels.extent
        bounds = np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])
        return Georeference(*channels.systems[::-1]), bounds

    def fields(
        self, quantity: str, values: Mapping[str, Any], frame_name: str | None = None, frames: Iterable[float] = (0.0,)
    ) -> Fields:
        return as_ribbons(self.sites, super().fields(quantity, values, frame_name, frames))

    def _functional(self, places: Sequence[Where], refusal: Refusal) -> OnSites:
        rows = []
        for number, where in enumerate(np.array(each, float) for each in places):
            weigh = reaches.stretch_weights if len(where) == 3 else reaches.point_weights
            try:
                rows.append(sparse.csr_array(weigh(self.sites, where)[None]))
            except InputError as error:
                raise refusal(number, str(error)) from None
        is_stretch = np.array([len(where) == 3 for where in places])
        return Functional.on_sites(self.sites, sparse.vstack(rows, format="csr"), is_stretch)


def as_ribbons(space: Space, plain: Fields) -> Fields:
    """Fields along a river's reaches, laid out in the plane."""
    channels = space.channels
    assert channels is not None
    points, cells, habitat, spread = reaches.ribbons(space)
    return replace(
        plain,
        points=points,
        cells=cells,
        habitat=habitat,
        values={name: (spread @ rows.T).T for name, rows in plain.values.items()},
        georeference=Georeference(*channels.systems[::-1]) if channels.surveyed else None,
        as_function=lambda drawn: space.function(drawn[: len(space.weights)]),
        landmarks=None if channels.surveyed else channels.nodes,
    )


def fields_on(
    space: Space,
    quantity: str,
    values: Mapping[str, Any],
    frame_name: str | None = None,
    frames: Iterable[float] = (0.0,),
) -> Fields:
    arrays, habitat = {name: np.atleast_2d(rows) for name, rows in values.items()}, space.habitat[space.pieces[:, 0]]
    return Fields(
        space.comm, quantity, space.points, space.pieces, habitat, space.habitats, arrays,
        frame_name, tuple(map(float, frames)), space.georeference, space.function,
    )  # fmt: skip


def _at_points_again(space: Space, points: np.ndarray) -> sparse.csr_array:
    """The latest are kept, since each block of replicates is carried over an event by the same points."""
    kept: deque[tuple[np.ndarray, sparse.csr_array]] = vars(space).setdefault("_located", deque(maxlen=2))
    for known, weights in kept:
        if np.array_equal(known, points):
            return weights
    weights = windows.at_mesh_points(space, points)
    if len(points) <= _MOST_KEPT:  # the same on all ranks, which must locate together
        kept.append((points, weights))
    return weights
