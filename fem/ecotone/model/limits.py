"""Limits on the size of a problem, checked before the memory is taken."""

from ecotone.errors import InputError, Place
from ecotone.model.memory import allowance

MAX_SWEEP_POINTS = 1_000_000
MAX_FRAMES = 100_000
MAX_STEPS = 1_000_000_000
SHORTEST_PATCH = 1e-12  # as a share of all the patches; below it, rounding loses the patch's ends
MAX_COUNT = 1000  # of modes, compartments and directions
MAX_UNKNOWNS = 2_000_000_000  # PETSc's usual indices have 32 bits
MAX_COARSE_CELLS = 50_000_000

# Measured peaks, rounded up.
BYTES_PER_COARSE_CELL = 1000
BYTES_PER_UNKNOWN = 1500  # of finite elements
BYTES_PER_VOLUME = 200  # for one growth rate on a raster's own cells, the least that any study takes there


def require_room_for_cells(cells: float, advice: str, place: Place = ("landscape",)) -> None:
    """Refuse a coarse mesh that one rank cannot hold."""
    most = min(MAX_COARSE_CELLS, allowance().for_ranks(1).shared // BYTES_PER_COARSE_CELL)
    if cells > most:
        raise InputError.at(place, f"needs about {cells:,.0f} cells, and this job has memory for {most:,}. {advice}")
