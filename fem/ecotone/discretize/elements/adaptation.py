"""Refines triangles where the last level's fields show the error to be, if that beats refining everywhere."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.elements.indicators import halvings, squared_errors
from ecotone.discretize.elements.resolution import HIGHEST_ON_TRIANGLES, Adapted
from ecotone.discretize.elements.space import Space
from ecotone.discretize.kinetics import Densities
from ecotone.meshing.core.subdivision import refined
from ecotone.parallel import Comm, anywhere, largest, on_root, summed, together, total
from ecotone.results.fields import Fields

# On a smaller mesh, refining everywhere is cheap, and can miss nothing.
LOCAL_FROM = 6000  # nodes
_MOST_MARKED = 0.5  # of the cells; past this, little is saved
_OUTLINE_HALVINGS = 2
_LINEAR_LEVELS = 2  # local ones at degree 1, after which a higher degree gains more
# A circle of 32 parabolas is off by 3e-6 of its radius, which only meshing afresh improves.
_CURVED_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Evidence:
    """What a level has shown of where its error lies, and what the next may do about it.

    comm: all the ranks that must come to the same choice.
    fields_tell: whether the study's numbers come from its fields.
    cut: this rank's cells that an outline cuts through. growth_rate: if that is what was found.
    """

    comm: Comm
    level: int
    tolerance: float
    degree_is_free: bool
    fields: Callable[[], Mapping[str, Fields]]
    fields_tell: bool
    cut: Sequence[int]
    growth_rate: float | None


def where_the_error_is(discrete: Discretisation[Space], evidence: Evidence) -> Adapted | None:
    """Collective."""
    space, coarse_mesh = discrete.sites, discrete.sites.layout.coarse_mesh
    is_curved = coarse_mesh.cells.shape[1] > 3
    if not evidence.fields_tell or space.layout.key_count < LOCAL_FROM:
        return None
    if is_curved and evidence.tolerance < _CURVED_TOLERANCE:
        return None
    space = Space(space.layout, coarse_mesh) if space.coarse_mesh.moved_from else space
    # Raising the degree gains more than halving, and tests every patch. But degree 2 has six times the nodes of 1.
    waits = space.degree == 1 and evidence.level < _LINEAR_LEVELS and _leads_in_best_habitat(discrete, evidence)
    if evidence.degree_is_free and space.degree < HIGHEST_ON_TRIANGLES and not waits:
        return None
    times = _marked(discrete, space, evidence)
    if not on_root(evidence.comm, lambda: 0 < np.count_nonzero(times) <= _MOST_MARKED * len(times)):
        return None
    return _halved(discrete, space, times, space.degree, evidence.comm)


def along_outlines(discrete: Discretisation[Space], evidence: Evidence) -> Adapted | None:
    """Steps along an outline leave an error of first order, so the cells that it cuts shrink faster than the rest."""
    space, coarse_mesh = discrete.sites, discrete.sites.coarse_mesh
    if coarse_mesh.period or coarse_mesh.moved_from or not anywhere(space.comm, bool(evidence.cut)):
        return None
    keys = coarse_mesh.topology.cell_keys[space.parent[list(evidence.cut)]]
    cut = summed(space.comm, np.bincount(keys, minlength=coarse_mesh.cell_count).astype(float)) > 0
    times = (_OUTLINE_HALVINGS * cut).astype(np.int8)
    if evidence.degree_is_free and space.degree < HIGHEST_ON_TRIANGLES:
        return _halved(discrete, space, times, space.degree + 1, evidence.comm)
    return _halved(discrete, space, np.maximum(times, _marked(discrete, space, evidence)), space.degree, evidence.comm)


def energy_error(discrete: Discretisation[Space], eigenfunctions: Densities) -> float:
    space, energy, norm = discrete.sites, 0.0, 0.0
    for name, shape in eigenfunctions.items():
        energy += _squared_errors(discrete, space, name, shape).sum()
        norm += total(space.comm, space.weights * shape**2 / _affinity(discrete, name)[space.habitat])
    return float(energy / norm)


def _marked(discrete: Discretisation[Space], space: Space, evidence: Evidence) -> np.ndarray:
    errors = (
        _squared_errors(discrete, space, name, frame)
        for fields in evidence.fields().values()
        for name, frames in fields.values.items()
        for frame in frames
    )
    return halvings(errors, space.coarse_mesh.cell_count)


def _halved(discrete: Discretisation[Space], space: Space, times: np.ndarray, degree: int, comm: Comm) -> Adapted:
    with together(comm):
        whole = piece.whole if (piece := space.coarse_mesh.piece) else space.coarse_mesh
        finer = refined(whole, times) if whole and space.comm.rank == 0 else None
    return Adapted(discrete.model.geometry, finer, degree)


def _leads_in_best_habitat(discrete: Discretisation[Space], evidence: Evidence) -> bool:
    """Whether this is a lone species' growth rate, in a patch whose habitat is about as good as any.

    A rival patch with nearly that rate is then as wide, and as well resolved. A small patch of much better habitat
    could be so underrated by a coarse mesh that the eigenfunction, and so the refinement, would ignore it.
    """
    fields = evidence.fields()
    if evidence.growth_rate is None or list(fields) != ["eigenfunction"] or len(fields["eigenfunction"].values) > 1:
        return False
    ((name, (shape,)),) = fields["eigenfunction"].values.items()
    comm, surplus = discrete.comm, discrete.growth_when_rare(name, {}) - evidence.growth_rate
    return largest(comm, surplus) <= 2 * largest(comm, surplus[shape > largest(comm, shape) / 2])


def _squared_errors(discrete: Discretisation[Space], space: Space, name: str, density: np.ndarray) -> np.ndarray:
    """In the energy of movement, which is the integral of D |grad u|^2 / affinity."""
    diffusion = np.nan_to_num(discrete.scales.diffusion[name], posinf=0.0)
    return squared_errors(space, density, diffusion / _affinity(discrete, name))


def _affinity(discrete: Discretisation[Space], name: str) -> np.ndarray:
    space = discrete.sites
    return discrete.model.movement[name].edges(space.habitats, space.coarse_mesh.topology.neighbours).affinity
