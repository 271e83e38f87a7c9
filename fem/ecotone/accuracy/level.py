"""One study at one level of refinement: where its discrete models come from, and what it has to report."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np

from ecotone.accuracy.monitor import Entry, Monitor
from ecotone.accuracy.view import View
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.discretiser import Discretiser
from ecotone.discretize.elements.resolution import Adapted
from ecotone.discretize.scales.corners import corner_order
from ecotone.discretize.sites import Sites
from ecotone.discretize.volumes.cells import in_strips
from ecotone.discretize.volumes.schemes import Pass, cell_count, least_split, resolves
from ecotone.errors import ComputationError, InputError
from ecotone.hosts import allowance_of
from ecotone.meshing.survey import Survey
from ecotone.model import limits
from ecotone.model.model import Model
from ecotone.model.questions.study import Numerics, Study
from ecotone.model.units import Units, units_of
from ecotone.parallel import Comm, hosts
from ecotone.reductions.aggregated import aggregate
from ecotone.reductions.compartments import by_patches, compartmentalise
from ecotone.reductions.homogenized import homogenize, repeating_unit
from ecotone.reductions.reduced import Reduced
from ecotone.results.head_counts import head_factors
from ecotone.solvers.settings import Settings
from ecotone.trees import Tree

# By this factor a level's steps are more accurate than the last's, which lowers the whole run's error about fivefold.
STEP_GAIN = 8
RUN_LENGTH = 4  # over `Level.rate_scale`: a mesh must resolve how far individuals move in a good part of a run
UNKNOWNS_FOR_ONE_RANK = 6_000_000
_FIRST_STEP_SHARE = 0.05  # of the tolerance, for one time step on the first level
_LOOSEST, _ROUNDING = 1e-2, 2e-14  # the range of the tolerances that time steps follow
_SURELY_FITS = 100_000  # unknowns


@dataclass(frozen=True)
class WarmStarts:
    """What earlier levels found, for later ones to start from. It spares work, and keeps them on the same state.

    steady, oscillating: by full model, species and manner of start, the level that found an attractor, and that.
    patterned: by full model and species, a longer wave that grows on their state, or None.
    eigenvectors: the latest, by what they are of. hard_stencils: as in `Settings`.
    """

    steady: dict[object, tuple[int, Any]] = field(default_factory=dict)
    oscillating: dict[tuple[Model, tuple[str, ...], bool], tuple[int, Any]] = field(default_factory=dict)
    patterned: dict[object, Any] = field(default_factory=dict)
    eigenvectors: dict[object, np.ndarray] = field(default_factory=dict)
    hard_stencils: set[object] = field(default_factory=set)


@dataclass
class LevelLog:
    """What a level has to report besides its measurement.

    shared_errors: relative errors that every number shares, as of a steady state that depends on the way to it.
    stepped: whether a growth rate or a cycle has taken time steps. sampled: whether one is a long-run average.
    """

    warnings: list[str] = field(default_factory=list)
    shared_errors: list[float] = field(default_factory=list)
    stepped: bool = False
    sampled: bool = False


@dataclass(frozen=True)
class Level:
    """One level of refinement, as a study's `measure` sees it: `level.view()` gives the discrete model.

    rate_scale: a rate that the mesh must resolve, whatever the reactions.
    earlier: the values of the coarser levels. handed: what the last of them gave to `Measurement.hand_on`.
    adapted: its mesh, if that was refined locally.
    """

    comm: Comm
    model: Model
    study: Study
    discretiser: Discretiser
    monitor: Monitor
    number: int = 0
    rate_scale: float = 0.0
    earlier: list[Any] = field(default_factory=list)
    handed: Any = None
    adapted: Adapted | None = None
    starts: WarmStarts = field(default_factory=WarmStarts)
    log: LevelLog = field(default_factory=LevelLog, init=False)

    noun = "refinement"
    only_checks = False  # whether it serves the error estimate alone, so that no fields are wanted of it
    # Two levels may both step as far as stability or a season allows, or their errors in time and in space may cancel.
    # So this many steps' errors are added to a simulation's, which is about what a run with no front gathers.
    unseen_steps = 2
    most_to_search = 500_000  # unknowns, for a level that is solved hundreds of times
    step_growth = 2.0  # in the number of a fit's fixed steps, from level to level

    @property
    def numerics(self) -> Numerics:
        return self.study.numerics

    @property
    def tolerance(self) -> float:
        return float(self.numerics.tolerance)

    @property
    def survey(self) -> Survey:
        """Collective."""
        return self.discretiser.survey(self.comm, self.model)

    @property
    def scheme(self) -> list[Any] | None:
        """What tells it from another level of the same number, in a checkpoint."""
        return None

    @property
    def has_one_mesh(self) -> bool:
        """A network of patches is defined by one mesh: its rates converge slowly, and are only a model in any case."""
        return self.model.landscape.well_mixed or by_patches(self.model, self.study)

    @property
    def step_tolerance(self) -> float:
        """The error allowed in one time step, which falls from level to level as the mesh's does."""
        return max(min(self.tolerance, _LOOSEST) * _FIRST_STEP_SHARE / STEP_GAIN**self.number, _ROUNDING)

    @property
    def step_density(self) -> float:
        """Steps of fourth order in a time of 1 / rate, whose error falls from level to level as the mesh's does."""
        return 1.5 * (1e-3 / min(self.tolerance, _LOOSEST) * STEP_GAIN**self.number) ** 0.25

    @cached_property
    def head_factors(self) -> dict[str, float]:
        """Collective."""
        return head_factors(units_on(self.comm, self.model, self.discretiser), self.model.species)

    @cached_property
    def settings(self) -> Settings:
        monitor, first = self.monitor, [1.0]

        def iterated(iteration: int, excess: float) -> None:
            first[0] = max(first[0], excess) if iteration else excess
            monitor.progress(f"eigenvalue, iteration {iteration}", 1 - math.log(excess) / math.log(first[0] + 1e-9))

        numerics, stop = self.numerics, partial(monitor.stop_if_asked, self.comm)
        return Settings(numerics.solver, numerics.petsc, self.tolerance, iterated, stop, self.starts.hard_stencils)

    def will_do(self, error: float) -> bool:
        """Whether a relative error that is over the tolerance will do, for a user who has set none. Collective."""
        is_free = "tolerance" not in self.numerics.given() and self.survey.raster is not None
        return is_free and error <= self.study.enough_on_rasters

    def until(self, end: float) -> Self:
        """For a run of that length."""
        return replace(self, rate_scale=RUN_LENGTH / end if end else 0.0)

    def afresh(self) -> Self:
        """With nothing to start from, and a log of its own."""
        return replace(self, starts=WarmStarts(hard_stencils=self.starts.hard_stencils))

    def numbered(self, number: int, model: Model) -> Self:
        """That of a plain sequence of ever finer levels, for these values of the parameters."""
        return replace(self, model=model, number=number)

    def nodes(self) -> int:
        """About how many it has, without making them. Collective."""
        model = self.meshed_model(self.model)
        return self.discretiser.nodes(self.comm, model, self.numerics, self._mesh_level, self.rate_scale, self.adapted)

    def is_worth_sharing(self) -> bool:
        """Whether the ranks share it even if each could work alone on something else."""
        return bool(self.numerics.distribute)

    def require_room(self, nodes: int) -> None:
        """Raise InputError if a level of that size is past a limit, before the memory is taken. Collective."""
        numerics, unknowns = self.numerics, nodes * len(self.model.species)
        if unknowns < _SURELY_FITS and numerics.max_unknowns is None:
            return
        room = min(limits.MAX_UNKNOWNS, allowance_of(self.comm).shared // limits.BYTES_PER_UNKNOWN)
        if unknowns > room:
            key = "cell_size" if numerics.cell_size else "tolerance"
            raise InputError.at(
                ("numerics", key) if self.number or numerics.cell_size else ("landscape",),
                f"needs about {unknowns:,} unknowns, and there is memory for {room:,}. "
                "Use larger cells, a smaller landscape or more machines.",
            )
        unasked = UNKNOWNS_FOR_ONE_RANK * len(set(hosts(self.comm))) if self._mesh_level > 1 else room
        if unknowns > (allowed := int(numerics.max_unknowns or unasked)):
            message = f"needs about {unknowns:,} unknowns, over numerics.max_unknowns = {allowed:,}."
            raise InputError.at(("numerics", "max_unknowns"), message)

    def corner_order(self) -> float:
        """That at which errors fall where a raster's cells touch at corners. Collective."""
        raster = self.survey.raster
        if raster is None or not raster.crossings:
            return 2.0
        return corner_order(self.model, raster, self.discretiser.scales(self.comm, self.model))

    def meshed_model(self, model: Model) -> Model:
        """The model whose landscape is meshed."""
        return repeating_unit(model) if self.study.reduction == "homogenized" else model

    def discretise(self, model: Model, anchor: Model | None = None) -> Discretisation:
        """With an anchor, on that model's mesh, stretched to fit. Collective."""
        self.monitor.stop_if_asked(self.comm)
        return self.discretiser.discrete(
            self.comm, model, self.numerics, self._mesh_level, self.rate_scale, anchor, self.adapted,
            whole=self.study.reduction is not None,
        )  # fmt: skip

    def reduce(
        self, model: Model, anchor: Model | None = None, like: Reduced | None = None
    ) -> tuple[Reduced, Discretisation]:
        """As the year begins, with the full model that it was computed from. `like` has the compartments to keep."""
        full = self.discretise(self.meshed_model(model), anchor and self.meshed_model(anchor))
        if self.study.reduction == "homogenized":
            reduced = homogenize(model.opening, full, self.settings)
        elif self.study.reduction == "aggregated":
            reduced = aggregate(full)
        else:
            reduced = compartmentalise(full, self.study, self.settings, like and like.members)
        self.pass_on(full.notices)
        return reduced, full

    def view(self, model: Model | None = None, anchor: Model | None = None) -> View:
        """The level's model, or a variant of it, reduced as the study asks. Collective."""
        model = model or self.model
        if self.study.reduction is None:
            return View(self.discretise(model, anchor))
        reduced, full = self.reduce(model, anchor)
        discrete = self.discretise(reduced.model, anchor and self._reduced_anchor(anchor))
        discrete.stands_for = model
        return View(discrete, reduced, full.strain)

    def warn(self, message: str) -> None:
        if message not in self.log.warnings:
            self.log.warnings.append(message)

    def pass_on(self, notices: Iterable[str]) -> None:
        for notice in notices:
            # Along a parameter's range the same notice comes with ever other numbers.
            if gist(notice) not in map(gist, self.log.warnings):
                self.warn(notice)

    def remembered(
        self, inputs: object, work: Callable[[], Entry], sites: Sites | None = None, start: Sequence[np.ndarray] = ()
    ) -> Entry:
        """A costly step, which a resumed run looks up, with its failure and what it told this level. Collective.

        inputs, start: the plain data and the values at the `sites` that tell it from this level's other steps.
        """
        log = self.log

        def recorded() -> Entry:
            warned, erred = len(log.warnings), len(log.shared_errors)
            try:
                found, rows = work()
                outcome: Tree = {"found": found}
            except ComputationError as error:
                if type(error) is not ComputationError:  # whose kind means something to a caller
                    raise
                outcome, rows = {"failed": str(error)}, ()
            outcome |= {"warnings": log.warnings[warned:], "path_errors": log.shared_errors[erred:]}
            outcome["timed"] = [word for word, holds in (("steps", log.stepped), ("sampled", log.sampled)) if holds]
            return Entry(outcome, rows)

        asked = self.study.kind, self.study.reduction, self.tolerance, self.model.parameters, *self.head_factors.items()
        key = asked, (self.number, self.scheme), inputs
        outcome, rows = self.monitor.remembered(self.comm, key, recorded, sites, start)
        for warning in outcome["warnings"]:
            self.warn(warning)
        log.shared_errors.extend(error for error in outcome["path_errors"] if error not in log.shared_errors)
        log.stepped, log.sampled = (
            log.stepped or "steps" in outcome["timed"],
            log.sampled or "sampled" in outcome["timed"],
        )
        if "failed" in outcome:
            raise ComputationError(outcome["failed"])
        return Entry(outcome["found"], rows)

    @property
    def _mesh_level(self) -> int:
        return 1 if by_patches(self.model, self.study) else self.number

    @cached_property
    def _reduced_anchor(self) -> Callable[[Model], Model]:
        return cache(lambda anchor: self.reduce(anchor, anchor)[0].model)


@dataclass(frozen=True)
class CellLevel(Level):
    """A level on a raster's own cells, in the manner of that `Pass`."""

    manner: Pass = field(default_factory=Pass)

    noun, most_to_search = "pass", 4_000_000
    unseen_steps = 0  # its ladder has a floor of its own

    @property
    def only_checks(self) -> bool:  # type: ignore[override]
        return self.manner.checking

    @property
    def scheme(self) -> list[Any]:
        return list(astuple(self.manner))

    @property
    def step_tolerance(self) -> float:
        """The steps' errors add up over the run. A few e-foldings add up to about one step's."""
        lengths = (
            self.discretiser.scales(self.comm, self.model).rate_scale / self.rate_scale if self.rate_scale else 0.0
        )
        share = 2 / min(max(lengths, 1), 8)
        return max(min(self.tolerance, _LOOSEST) * share / STEP_GAIN**self.manner.steps, _ROUNDING)

    @property
    def step_density(self) -> float:
        return 0.5 * (1e-3 / self.tolerance) ** 0.25 * 2**self.manner.steps

    def numbered(self, number: int, model: Model) -> Self:
        split = least_split(model, self.survey) * 2**number
        corrected = resolves(self.discretiser.scales(self.comm, model), self.survey, split, self.rate_scale)
        return replace(self, model=model, number=number, manner=Pass(split, corrected, steps=number))

    def nodes(self) -> int:
        return cell_count(self.survey, self.manner.split)

    def is_worth_sharing(self) -> bool:
        return in_strips(self.survey, self.manner.split, self.comm.size, self.numerics.distribute)

    def require_room(self, nodes: int) -> None:
        """Its ladder sees to that."""

    def discretise(self, model: Model, anchor: Model | None = None) -> Discretisation:
        self.monitor.stop_if_asked(self.comm)
        return self.discretiser.volumes(self.comm, model, self.manner, self.rate_scale, anchor)


def units_on(comm: Comm, model: Model, discretiser: Discretiser) -> Tree:
    """Only its file tells a mesh's dimension. Collective."""
    dimension = model.landscape.dimension
    if dimension is None and model.units != Units():
        dimension = discretiser.survey(comm, model).dimension
    return units_of(model, dimension)


def gist(message: str) -> str:
    """What a message says apart from its numbers. Digits in a name, as in N2, are part of the name."""
    return re.sub(r"(?<![\w.])[+-]?\d+([.,]\d+)*(e[+-]?\d+)?(?!\w)", "", message)
