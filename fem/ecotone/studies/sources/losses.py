"""The fall in a species' total if one region became another habitat.

On a raster's cells a steady state is solved again only in a box round the region, with its rim held as it was. The
rim then withholds a flow r from the land beyond. To first order that would change the total by z . r, where the
adjoint z solves J' z = -M 1 once for all regions. What is left is of second order in r, and the box grows until that
is small. Elsewhere, and wherever that fails, the whole changed landscape is solved.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import numpy as np

from ecotone.accuracy.estimate import Estimate
from ecotone.accuracy.level import Level
from ecotone.accuracy.monitor import Entry, WithinSweep
from ecotone.accuracy.view import View
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.discretiser import Discretiser
from ecotone.discretize.region_weights import Weighted
from ecotone.discretize.volumes.neighbourhoods import Neighbourhood
from ecotone.dynamics.attractors.attractor import Attractor
from ecotone.dynamics.attractors.search import attractor
from ecotone.dynamics.attractors.settling import attracts, non_negative, stability
from ecotone.meshing.parcels.converted import Converted
from ecotone.meshing.parcels.land import FittedLand, ParcelledLand
from ecotone.model.landscapes.networks import Network
from ecotone.parallel import shared_out, summed
from ecotone.solvers.nonlinear.newton import leap_from, steady_state
from ecotone.solvers.nonlinear.pseudo_time import creep

_FIRST_MARGIN, _WIDER = 3.5, 2.0  # in reaches, and from one box to the next
_OF_TOLERANCE = 0.5  # what a box may leave out
_ON_RASTERS = 5e-3  # the tolerance for that, unless the user has set one: the cells' own error is larger
_NEAR = 0.05  # of the densities, from which Newton's method takes over

type Change = ParcelledLand | Network


def changed_lands(
    level: Level, discrete: Discretisation, regions: Weighted, shapes: list[Any], become: str, *, patches: bool
) -> Callable[[int], Change]:
    """Gives the land with each region as its one parcel, or the network as it would be. Collective."""
    landscape, survey, frame = level.model.geometry, level.survey, discrete.sites.georeference
    if isinstance(landscape, Network):

        def network(number: int) -> Network:
            members = regions.members(number, discrete.sites.weights)
            return landscape.changed(
                patches=tuple(
                    patch.changed(name=name, habitat=become if index in members else patch.habitat)
                    for index, (name, patch) in enumerate(zip(landscape.patch_names, landscape.patches, strict=True))
                )
            )

        return network
    land = ParcelledLand(landscape, survey, become, np.empty(0, dtype=object))
    laid = land.from_file(np.array(shapes, dtype=object), frame)
    old = summed(discrete.comm, regions.weights @ discrete.sites.habitat) / regions.sizes

    def parcelled(number: int) -> ParcelledLand:
        if number in regions.areas:
            return land.with_shapes(laid[[number]])
        return FittedLand(land, round(old[number]), laid[number] if patches else None)

    return parcelled


class Losses:
    """Construction is collective."""

    def __init__(self, level: Level, view: View, found: Attractor, name: str) -> None:
        self.comm, self.monitor, self.name, self.found, self.view = level.comm, level.monitor, name, found, view
        self.level = replace(level, comm=MPI.COMM_SELF, monitor=WithinSweep(level.monitor), adapted=None)
        self.tolerance = _ON_RASTERS if level.will_do(_ON_RASTERS) else level.tolerance
        self._uncut: float | None = None
        is_at_rest = found.trajectory is None and found.stable and name in found.living
        self.neighbourhoods = view.discrete.neighbourhoods() if is_at_rest else None
        if self.neighbourhoods and (system := found.system):
            state, counted = system.state(found.densities), np.array(system.names) == name
            solver = system.jacobian(state).solver(level.settings, definite=False, accuracy=1e-4)
            solver.prepare(0.0)
            worth = solver.solve(system.mass * system.per_unknown(counted), transposed=True)
            rows = np.array([state, np.concatenate(list(found.densities.values())), worth])
            self._whole = np.concatenate(self.comm.allgather(rows.reshape(3, len(counted), -1)), axis=2)

    def of_all(self, lands: Callable[[int], Change], names: Sequence[str], sizes: np.ndarray) -> list[Estimate]:
        """The ranks share the regions. `sizes` are the least scales. Collective."""

        def of(number: int) -> Estimate:
            self.monitor.progress(f"loss with {names[number]}", number / len(names))
            work = partial(self._of, lands(number), sizes[number])
            found = self.level.remembered(("loss", names[number]), work).numbers
            return Estimate(found["loss"], max(abs(found["loss"]), sizes[number]), {"box": found["error"]})

        return shared_out(self.comm, range(len(names)), of)

    def _of(self, change: Change, size: float) -> Entry:
        self.level.monitor.stop_if_asked(MPI.COMM_SELF)
        near = self._nearby(change, size) if self.neighbourhoods and isinstance(change, ParcelledLand) else None
        loss, error = near or (self._in_full(change), 0.0)
        return Entry({"loss": loss, "error": error})

    def _in_full(self, change: Change) -> float:
        """Before and after on one mesh, so that most of its error cancels."""
        if isinstance(change, Network):
            return self._total(self.level.model.landscape) - self._total(change)
        is_cut = len(change.shapes) and not change.raster
        before = self._uncut if self._uncut is not None and not is_cut else self._total(Converted(change, ()))
        self._uncut = self._uncut if is_cut else before
        return before - self._total(Converted(change, (0,)))

    def _total(self, landscape: Any) -> float:
        level = replace(self.level.afresh(), model=self.level.model.on(landscape), discretiser=Discretiser())
        view = level.view()
        found = attractor(level, view, level.model.species)
        return float(view.discrete.sites.totals(found.densities[self.name].clip(0)).sum())

    def _nearby(self, land: ParcelledLand, size: float) -> tuple[float, float] | None:
        """With its error."""
        assert self.neighbourhoods is not None
        if not (land.labels == 0).any():
            return 0.0, 0.0
        if "_scales" not in vars(self):
            self._scales = Discretiser().scales(MPI.COMM_SELF, self.level.model.on(Converted(land, (0,))))
        margin = _FIRST_MARGIN * self._reach
        while found := self._in_box(self.neighbourhoods.around(land, margin, self._scales)):
            loss, error = found
            if error <= _OF_TOLERANCE * self.tolerance * max(abs(loss), size):
                return found
            margin *= _WIDER
        return None

    @cached_property
    def _reach(self) -> float:
        discrete = self.view.discrete
        reaches = np.array([discrete.scales.reach(name, 0.0) for name in discrete.model.species])
        return float(max(reaches[np.isfinite(reaches)].max(initial=0), discrete.sites.spacing))

    def _in_box(self, near: Neighbourhood) -> tuple[float, float] | None:
        system, settings, rate_scale = near.system, self.level.settings, self._scales.rate_scale
        unknowns, densities, worth = self._whole[:, :, near.sites]
        resting = system.state(dict(zip(system.names, densities, strict=True)))
        resting = np.where(np.tile(near.changed, len(unknowns)), unknowns.ravel(), resting)
        system.hold(resting, near.rim)
        scale = np.maximum(system.peaks(resting), 1e-9 * self._whole[0].max(axis=1)).clip(1e-300)
        start: np.ndarray | None = resting
        if self.found.when_alone is None:  # there may be several stable states, and the dynamics choose
            start = creep(system, partial(leap_from, system, settings), resting, scale, 0.25 / rate_scale, _NEAR)
        root = None if start is None else steady_state(system, start, scale, settings, 30, last_step=1e-3)
        if (root := non_negative(system, root, scale)) is None or not self._is_stable(near, root):
            return None
        row = system.names.index(self.name)
        change = system.sites.weights * (system.densities(root)[self.name] - densities[row])
        beyond = worth.ravel() * system.withheld(root)
        share = abs(beyond).sum() / max(abs(change).sum(), 1e-300)
        return -float(change.sum() + beyond.sum()), float(abs(beyond).sum() * min(share, 1.0))

    def _is_stable(self, near: Neighbourhood, root: np.ndarray) -> bool:
        if len(near.system.names) > 1:
            return bool(stability(near.system, root, self.level.settings)[0][0].real < 0)
        return attracts(near.system, root, self._scales.rate_scale, self.level.settings)
