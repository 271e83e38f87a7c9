"""A box of cells round a parcel that has changed its habitat, with the densities held at the rim."""

from dataclasses import replace
from math import ceil
from typing import TYPE_CHECKING, NamedTuple

from mpi4py import MPI

import numpy as np

from ecotone.discretize.scales.typical import Scales
from ecotone.discretize.volumes.cells import Cells
from ecotone.discretize.volumes.system import CellSystem
from ecotone.solvers.operators.stencil import StencilOperator

if TYPE_CHECKING:
    from ecotone.discretize.on_cells import OnCells
    from ecotone.meshing.parcels.land import ParcelledLand

_RIM = 3  # cells, of which the inner feels nothing of what holds at the box's side
_GRIP = 1e3  # times the strongest conductance


class Held(CellSystem):
    """At the rim it is at rest in the state `resting`, and is drawn back to that by a stiff spring."""

    def hold(self, resting: np.ndarray, rim: np.ndarray) -> None:
        self.resting = resting
        self.spring = np.concatenate([rim * _GRIP * each.stencil.strongest for each in self.populations])
        self._offset = np.tile(rim, len(self.names)) * super().rate(resting)

    def withheld(self, state: np.ndarray) -> np.ndarray:
        """What the spring takes away, which in truth flows on into the land beyond."""
        return self.spring * (state - self.resting)

    def rate(self, state: np.ndarray, time: float = 0.0, *, clip: bool = False) -> np.ndarray:
        return super().rate(state, time, clip=clip) - self._offset - self.withheld(state)

    def jacobian(self, state: np.ndarray, time: float = 0.0, *, clip: bool = False) -> StencilOperator:
        operator = super().jacobian(state, time, clip=clip)
        springs = {(n, n): operator.local[n, n] - self.spring[block] for n, block in enumerate(self.blocks)}
        return replace(operator, local={**operator.local, **springs})


class Neighbourhood(NamedTuple):
    """sites: the numbers of its own among those of all ranks. changed, rim: which of them are so."""

    system: Held
    sites: np.ndarray
    changed: np.ndarray
    rim: np.ndarray


class Neighbourhoods:
    """Construction is collective. Each rank then works alone."""

    def __init__(self, whole: "OnCells") -> None:
        self.whole = whole
        mask = np.vstack(whole.comm.allgather(whole.sites.land.mask))
        self._numbers = (np.cumsum(mask, dtype=np.int32) - 1).reshape(mask.shape)

    def around(self, land: "ParcelledLand", margin: float, scales: Scales) -> Neighbourhood:
        """Of the land's one parcel, which changes some cell. The `scales` must cover the new habitat."""
        whole, old, converted = self.whole, self.whole.sites, land.labels == 0
        width = _RIM + ceil(margin / (old.side * old.split))
        ends = (np.flatnonzero(converted.any(axis=other))[[0, -1]] for other in (1, 0))
        down, along = (
            range(max(first - width, full.start), min(last + 1 + width, full.stop))
            for (first, last), full in zip(ends, old.box, strict=True)
        )
        raster = old.raster.repainted(land.cover_with(converted), land.habitats, (down, along))
        cells = Cells(MPI.COMM_SELF, raster, old.split, (down, along))
        cells = cells.varied(checking=old.checking, corrected=old.corrected)
        near = type(whole)(whole.stands_for, cells, scales, whole.rate_scale)
        system = Held({name: near.population(name) for name in whole.model.species}, near.kinetics, near)
        row, column = cells.places(np.arange(len(cells.weights)))
        sites = self._numbers[row - old.split * old.box[0].start, column - old.split * old.box[1].start]
        return Neighbourhood(system, sites, converted[row // old.split, column // old.split], cells.rim(old.box, _RIM))
