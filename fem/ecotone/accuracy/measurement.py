"""What a study finds on one level, and the errors and doubts that every study shares."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from mpi4py import MPI

from ecotone.accuracy.converge import not_converged
from ecotone.accuracy.estimate import errors_of, estimated, mapped, series, values_of
from ecotone.discretize.discretisation import Discretisation
from ecotone.errors import ComputationError
from ecotone.parallel import on_root, together
from ecotone.results.fields import Fields
from ecotone.results.result import Check, Layer, Result, result_type
from ecotone.trees import Tree

if TYPE_CHECKING:
    from ecotone.accuracy.level import Level, LevelLog

_OF_CUT_CELLS = 1e-4  # of the scales: the error of the means in cells that a step cuts, which two levels may share


@dataclass
class Measurement:
    """What a study's `measure` returns.

    discrete: the model that it was found on, which is then checked for what its mesh cannot see.
    values: what is compared from level to level: numbers or `Estimate`s, and words and None, which must agree exactly.
    extras: reported from the finest level. An `Estimate` among them drives no refinement.
    fields: makes the pictures, if they are wanted.
    unresolved: why the answer cannot be trusted yet; `beyond_refinement` if a finer level would not help.
    hand_on: whatever the next level may start from.
    cut: this rank's cells that an outline cuts through. Triangles are refined there.
    solutions: how many it solves for and keeps side by side, each of which counts towards the limits of a finer level.
    layers: makes what goes to a GIS beside the fields.
    """

    discrete: Discretisation | None
    values: Tree
    extras: Tree = field(default_factory=dict)
    fields: Callable[[], dict[str, Fields]] = dict
    unresolved: str | None = None
    cut: Sequence[int] = ()
    beyond_refinement: bool = False
    hand_on: object = None
    solutions: int = 1
    layers: Callable[[], dict[str, Layer]] = dict

    def __post_init__(self) -> None:
        self.values = estimated(self.values)

    def result(
        self, kind: str, judged: Tree | None, warnings: Sequence[str], shortfall: str | None, check: Check | None = None
    ) -> Result:
        """`judged` are its values with all their errors, if those are known."""
        with_errors = {key: each for key, each in self.extras.items() if any(series(each))}
        values, errors = values_of(self.values | self.extras), errors_of(with_errors) | errors_of(judged)
        return result_type(kind)(
            kind,
            values,
            errors,
            not shortfall,
            (*warnings, *not_converged(shortfall)),
            self.fields(),
            layers=self.layers(),
            check=check,
        )


def measured(level: "Level", shared: bool) -> tuple[Measurement, "LevelLog"]:
    """Unless the level is `shared`, every rank solves the whole problem. Collective."""
    comm = level.comm
    if comm.size > 1 and shared:
        found = level.study.measure(level)
    else:
        level = replace(level, comm=MPI.COMM_SELF)
        with together(comm), level.monitor.alike(comm):
            found = level.study.measure(level)
    if found.discrete is not None:
        _look_for_blind_spots(level, found.discrete, found)
    solvers = level.settings.log
    if share := max([*level.log.shared_errors, solvers.loosest]):
        found.values = mapped(lambda each: each.plus("shared", share * each.size), found.values)
    if solvers.unused:
        level.warn(f"PETSc made no use of {', '.join(sorted(solvers.unused))} in numerics.petsc. Check the spelling.")
    if solvers.unjudged:
        options = ", ".join(sorted(solvers.unjudged))
        level.warn(f"numerics.petsc sets {options}, so the error estimates may leave out the error of the time steps.")
    # One rank's word is final, so that rounding cannot send the ranks different ways.
    agreed, log = on_root(
        comm, lambda: (replace(found, discrete=None, fields=dict, layers=dict, hand_on=None, cut=()), level.log)
    )
    for key, estimates in series(agreed.values):
        if not all(math.isfinite(each.value) for each in estimates):
            raise ComputationError(f"{key} came out as NaN or infinite. Check the reactions for a division by zero.")
    agreed.discrete, agreed.fields, agreed.hand_on, agreed.cut = found.discrete, found.fields, found.hand_on, found.cut
    agreed.layers = found.layers
    return agreed, log


def _look_for_blind_spots(level: "Level", discrete: Discretisation, found: Measurement) -> None:
    """Levels that all miss something agree with each other, and are all wrong."""
    found.unresolved = found.unresolved or discrete.missed_feature(level.tolerance) or discrete.missed_kernel()
    level.pass_on(discrete.notices)
    if discrete.crosses_cells:
        level.log.shared_errors.append(_OF_CUT_CELLS / 2**level.number)
    doubts = list(discrete.lasting_errors(level.corner_order))
    if georeference := discrete.sites.georeference:
        from ecotone.meshing.maps.coordinates import MOST_STRETCH, stretch_of

        # A map is projected if the default tolerance needs it, but a study may ask for more.
        if level.tolerance / 2 < (stretch := stretch_of(georeference)) <= MOST_STRETCH:
            level.log.shared_errors.append(2 * stretch)  # areas, and rates of diffusion, go with lengths squared
            doubts.append(f"lengths on the map are off by up to {100 * stretch:.2g}% from those on the ground")
    if doubts:
        found.unresolved, found.beyond_refinement = doubts[0], True
