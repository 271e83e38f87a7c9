"""Chooses between refining everywhere and refining where the last level's fields show the error to be."""

from dataclasses import replace

import numpy as np

from ecotone.accuracy.level import Level, Measurement
from ecotone.discretize.discrete import Discrete
from ecotone.discretize.elements.indicators import halvings, squared_errors
from ecotone.discretize.elements.resolution import HIGHEST_ON_TRIANGLES, Adapted
from ecotone.discretize.elements.space import Space
from ecotone.meshing.core.subdivision import refined
from ecotone.parallel import anywhere, largest, on_root, summed, together, total

# On a smaller mesh, refining everywhere is cheap, and can miss nothing.
LOCAL_FROM = 6000  # nodes
_MOST_MARKED = 0.5  # of the cells; past this, little is saved
_OUTLINE_HALVINGS = 2
_LINEAR_LEVELS = 2  # local ones at degree 1, after which a higher degree gains more
# A circle of 32 parabolas is off by 3e-6 of its radius, which only meshing afresh improves.
_CURVED_TOLERANCE = 1e-4


def next_mesh(level: Level, measurement: Measurement | None) -> Adapted | None:
    """The mesh after this level's, or None for the next rung of the usual ladder. Collective."""
    last = level.adapted
    if measurement is not None and (
        local := _along_outlines(level, measurement) or _refined_locally(level, measurement)
    ):
        return local
    if last is None:
        return None
    if level.numerics.degree is None and last.degree < HIGHEST_ON_TRIANGLES:
        return replace(last, degree=last.degree + 1)
    return replace(last, coarse_mesh=last.coarse_mesh and replace(last.coarse_mesh, split=2 * last.coarse_mesh.split))


def hidden_error(level: Level, measurement: Measurement) -> dict[str, float]:
    """What the change between two levels of degree 1 can miss of a growth rate. Collective.

    The errors of the stiffness and of the lumped mass have opposite signs, and can cancel on any one mesh. The
    first is the squared error in energy over the eigenfunction's squared norm, and about half of it usually remains.
    """
    discrete, space = measurement.discrete, measurement.discrete and measurement.discrete.sites
    if level.adapted is None or level.adapted.degree > 1 or level.study.kind != "invasion":
        return {}
    assert discrete is not None and isinstance(space, Space)
    energy = norm = 0.0
    for name, (shape,) in measurement.fields()["eigenfunction"].values.items():
        energy += _squared_errors(discrete, space, name, shape).sum()
        norm += total(space.comm, space.weights * shape**2 / _affinity(discrete, space, name)[space.habitat])
    return {"growth_rate": float(energy / norm / 2)}


def _refined_locally(level: Level, measurement: Measurement) -> Adapted | None:
    discrete = measurement.discrete
    if discrete is None or not isinstance(discrete.sites, Space) or measurement.unresolved or not _suits(level):
        return None
    space, coarse_mesh = discrete.sites, discrete.sites.layout.coarse_mesh
    if space.coarse_mesh.moved_from:
        space = Space(space.layout, coarse_mesh)
    if coarse_mesh.shape != "triangle" or space.layout.key_count < LOCAL_FROM:
        return None
    if coarse_mesh.cells.shape[1] > 3 and level.tolerance < _CURVED_TOLERANCE:
        return None
    # Raising the degree gains more than halving, and tests every patch. But degree 2 has six times the nodes of 1.
    waits = space.degree == 1 and level.number < _LINEAR_LEVELS and _leads_in_best_habitat(discrete, measurement)
    if level.numerics.degree is None and space.degree < HIGHEST_ON_TRIANGLES and not waits:
        return None
    times = _marked(discrete, space, measurement)
    if not on_root(level.comm, lambda: 0 < np.count_nonzero(times) <= _MOST_MARKED * len(times)):
        return None
    return _halved(level, space, times, space.degree)


def _along_outlines(level: Level, measurement: Measurement) -> Adapted | None:
    """Steps along an outline leave an error of first order, so the cells that it cuts shrink faster than the rest."""
    discrete, space = measurement.discrete, measurement.discrete and measurement.discrete.sites
    if discrete is None or not isinstance(space, Space) or space.shape != "triangle":
        return None
    if level.model.landscape.endless or (coarse_mesh := space.coarse_mesh).moved_from:
        return None
    if not anywhere(space.comm, bool(measurement.cut)):
        return None
    keys = coarse_mesh.topology.cell_keys[space.parent[list(measurement.cut)]]
    cut = summed(space.comm, np.bincount(keys, minlength=coarse_mesh.cell_count).astype(float)) > 0
    times = (_OUTLINE_HALVINGS * cut).astype(np.int8)
    if level.numerics.degree is None and space.degree < HIGHEST_ON_TRIANGLES:
        return _halved(level, space, times, space.degree + 1)
    return _halved(level, space, np.maximum(times, _marked(discrete, space, measurement)), space.degree)


def _marked(discrete: Discrete, space: Space, measurement: Measurement) -> np.ndarray:
    errors = (
        _squared_errors(discrete, space, name, frame)
        for fields in measurement.fields().values()
        for name, frames in fields.values.items()
        for frame in frames
    )
    return halvings(errors, space.coarse_mesh.cell_count)


def _halved(level: Level, space: Space, times: np.ndarray, degree: int) -> Adapted:
    with together(level.comm):
        whole = piece.whole if (piece := space.coarse_mesh.piece) else space.coarse_mesh
        finer = refined(whole, times) if whole and space.comm.rank == 0 else None
    return Adapted(level.model.geometry, finer, degree)


def _suits(level: Level) -> bool:
    """The two sides of a periodic tile must match, and a reduced model's fields lie on another mesh."""
    return level.study.refines_locally and level.study.reduction is None and not level.model.landscape.endless


def _leads_in_best_habitat(discrete: Discrete, measurement: Measurement) -> bool:
    """Whether this is a lone species' growth rate, in a patch whose habitat is about as good as any.

    A rival patch with nearly that rate is then as wide, and as well resolved. A small patch of much better habitat
    could be so underrated by a coarse mesh that the eigenfunction, and so the refinement, would ignore it.
    """
    fields = measurement.fields()
    if list(fields) != ["eigenfunction"] or len(fields["eigenfunction"].values) > 1:
        return False
    ((name, (shape,)),) = fields["eigenfunction"].values.items()
    comm, surplus = discrete.comm, discrete.growth_when_rare(name, {}) - measurement.values["growth_rate"]
    return largest(comm, surplus) <= 2 * largest(comm, surplus[shape > largest(comm, shape) / 2])


def _squared_errors(discrete: Discrete, space: Space, name: str, density: np.ndarray) -> np.ndarray:
    """In the energy of movement, which is the integral of D |grad u|^2 / affinity."""
    diffusion = np.nan_to_num(discrete.scales.diffusion[name], posinf=0.0)
    return squared_errors(space, density, diffusion / _affinity(discrete, space, name))


def _affinity(discrete: Discrete, space: Space, name: str) -> np.ndarray:
    return discrete.model.movement[name].edges(space.habitats, space.coarse_mesh.topology.neighbours).affinity
