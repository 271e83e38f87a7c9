"""One study at one level of refinement: where its discrete models come from, and what it measures."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, field
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from ecotone.accuracy.monitor import Entry, Monitor
from ecotone.discretize.discrete import Discrete
from ecotone.discretize.discretiser import Discretiser
from ecotone.discretize.elements.reaches import ribbons
from ecotone.discretize.elements.resolution import Adapted
from ecotone.discretize.elements.sampling import probe_weights
from ecotone.discretize.elements.space import Space
from ecotone.discretize.elements.windows import throughout
from ecotone.discretize.scales.corners import corner_order
from ecotone.discretize.sites import Sites
from ecotone.discretize.volumes.cells import Cells
from ecotone.discretize.volumes.probes import all_through, cell_probe
from ecotone.discretize.volumes.schemes import Pass
from ecotone.errors import ComputationError, Place
from ecotone.meshing.georeference import Georeference
from ecotone.meshing.shapes.drawing import OUTSIDE
from ecotone.model.model import Model
from ecotone.model.questions.study import Numerics, Study
from ecotone.model.units import Units, units_of
from ecotone.parallel import Comm, largest, total
from ecotone.reductions.aggregated import aggregate
from ecotone.reductions.compartments import by_patches, compartmentalise
from ecotone.reductions.homogenized import homogenize, repeating_unit
from ecotone.reductions.reduced import Reduced
from ecotone.results.fields import Fields
from ecotone.results.head_counts import head_factors
from ecotone.solvers.linear.assembled import Settings
from ecotone.trees import Tree

# By this factor a level's steps are more accurate than the last's, which lowers the whole run's error about fivefold.
STEP_GAIN = 8


@dataclass
class Measurement:
    """What a study finds on one level.

    discrete: the model that it was found on, which is then checked for what its mesh cannot see.
    values: what is compared from level to level. Words and None must agree exactly.
    scales: what the tolerance is relative to, under the values' keys or any key above them. Otherwise, their size.
    extras: reported from the finest level, with no estimate but `extras_error`, which drives no refinement.
    own_error: errors that refinement cannot see, under the values' keys.
    unresolved: why the answer cannot be trusted yet; `beyond_refinement` if a finer level would not help.
    hand_on: whatever the next level may start from.
    cut: this rank's cells that an outline cuts through. Triangles are refined there.
    solutions: how many it solves for and keeps side by side, each of which counts towards the limits of a finer level.
    """

    discrete: Discrete | None
    values: Tree
    scales: Mapping[str, Any] = field(default_factory=dict)
    extras: dict[str, Any] = field(default_factory=dict)
    extras_error: Mapping[str, Any] = field(default_factory=dict)
    own_error: Mapping[str, Any] = field(default_factory=dict)
    fields: Callable[[], dict[str, Fields]] = dict
    unresolved: str | None = None
    cut: Sequence[int] = ()
    beyond_refinement: bool = False
    hand_on: object = None
    solutions: int = 1


@dataclass(frozen=True)
class View:
    """The discrete model that a study works on, which speaks in the full model's terms even if it is reduced."""

    discrete: Discrete
    reduced: Reduced | None = None

    def amounts(self, densities: Mapping[str, np.ndarray]) -> dict[str, Any]:
        densities = {
            name: np.broadcast_to(values, self.discrete.sites.weights.shape) for name, values in densities.items()
        }
        return self.reduced.amounts(self.discrete, densities) if self.reduced else self.discrete.amounts(densities)

    def probe(self, name: str, where: Any, place: Place) -> np.ndarray:
        if self.reduced and self.reduced.probe:
            return self.reduced.probe(self.discrete, name, where, place)
        if isinstance(self.discrete.sites, Cells):
            return cell_probe(self.discrete.population(name), where, place)
        assert isinstance(self.discrete.sites, Space)
        return probe_weights(self.discrete.sites, where, place)

    def highest(self, name: str, where: Any, place: Place) -> Callable[[np.ndarray], float]:
        """Gives the density at a point, or the highest in a window. Both this and what it returns are collective."""
        sites, weights = self.discrete.sites, self.probe(name, where, place)
        corners = np.atleast_1d(np.array(where, dtype=float))
        is_river = isinstance(sites, Space) and sites.coarse_mesh.channels is not None
        if is_river or len(corners) == (self.reduced.dimension if self.reduced else sites.dimension):
            return lambda density: total(sites.comm, weights @ density)
        window = np.sort(corners.reshape(2, -1), axis=0)
        if isinstance(sites, Cells):
            at_places = all_through(self.discrete.population(name), window)
        elif self.reduced and self.reduced.throughout:
            at_places = self.reduced.throughout(self.discrete, name, window).dot
        else:
            assert isinstance(sites, Space)
            at_places = throughout(sites, window).dot
        return lambda density: largest(sites.comm, at_places(density))

    def fields(
        self, key: str, quantity: str, values: Mapping[str, Any], frame_name: str | None = None, frames: Any = (0.0,)
    ) -> dict[str, Fields]:
        """Values at the sites as fields under a key; nothing on a network."""
        space = self.discrete.sites
        if isinstance(space, Cells):
            return {key: _cell_fields(space, quantity, values, frame_name, tuple(map(float, frames)))}
        if not isinstance(space, Space):
            return {}
        arrays = {name: np.atleast_2d(rows) for name, rows in values.items()}
        quantity += " (homogenized)" if self.reduced else ""
        return {key: fields_on(space, quantity, arrays, frame_name, tuple(map(float, frames)))}


def _cell_fields(
    cells: Cells, quantity: str, values: Mapping[str, Any], frame_name: str | None, frames: tuple[float, ...]
) -> Fields:
    from ecotone.results.cell_fields import CellFields, CellGrid

    cover = np.full(cells.land.mask.shape, OUTSIDE, cells.habitat.dtype)
    cover[cells.land.mask] = cells.habitat
    sheet = CellGrid(cells.ground, cells.split, cells.rows, cells.columns, cover, sum(cells.strip.counts))
    means = {name: rows if frame_name else [rows] for name, rows in values.items()}
    return CellFields(cells.comm, quantity, sheet, cells.habitats, means, frame_name, frames, cells.georeference)


def fields_on(
    space: Space,
    quantity: str,
    values: Mapping[str, np.ndarray],
    frame_name: str | None = None,
    frames: tuple[float, ...] = (0.0,),
) -> Fields:
    if channels := space.coarse_mesh.channels:
        points, cells, habitat, spread = ribbons(space)
        values = {name: (spread @ frames_of.T).T for name, frames_of in values.items()}
        return Fields(
            space.comm, quantity, points, cells, habitat, space.habitats, values, frame_name, frames,
            Georeference(*channels.systems[::-1]) if channels.surveyed else None,
            lambda drawn: space.function(drawn[: len(space.weights)]), None if channels.surveyed else channels.nodes,
        )  # fmt: skip
    return Fields(
        space.comm, quantity, space.points, space.pieces, space.habitat[space.pieces[:, 0]], space.habitats, values,
        frame_name, frames, space.georeference, space.function,
    )  # fmt: skip


@dataclass(frozen=True)
class Starts:
    """What earlier levels found, for later ones to start from. It spares work, and keeps them on the same state.

    communities: by full model, species and manner of start, the level that found a steady state, and that state.
    patterned: by full model and species, a longer wave that grows on their state, or None.
    courses: as `communities`, for those that never rest.
    timed: "steps" once a growth rate or a cycle has taken time steps, and "sampled" once one is a long-run average.
    eigenvectors, hard_stencils: as in `Settings`.
    """

    communities: dict[object, tuple[int, Any]] = field(default_factory=dict)
    patterned: dict[object, Any] = field(default_factory=dict)
    courses: dict[tuple[Model, tuple[str, ...], bool], tuple[int, Any]] = field(default_factory=dict)
    timed: set[str] = field(default_factory=set)
    eigenvectors: dict[object, np.ndarray] = field(default_factory=dict)
    hard_stencils: set[object] = field(default_factory=set)


@dataclass(frozen=True)
class Level:
    """One level of refinement, as a study's `measure` sees it.

    rate_scale: a rate that the mesh must resolve, whatever the reactions.
    earlier: the values of the coarser levels. handed: what the last of them gave to `Measurement.hand_on`.
    volumes: how it runs on a raster's own cells, if it does. adapted: its mesh, if that was refined locally.
    warnings, path_errors: what this level has to report. The latter are relative errors of steady states that depend on
        the way to them, which every number shares.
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
    volumes: Pass | None = None
    adapted: Adapted | None = None
    starts: Starts = field(default_factory=Starts)
    warnings: list[str] = field(default_factory=list, init=False)
    path_errors: list[float] = field(default_factory=list, init=False)

    @property
    def numerics(self) -> Numerics:
        return self.study.numerics

    @property
    def tolerance(self) -> float:
        return float(self.numerics.tolerance)

    @property
    def mesh_level(self) -> int:
        """A network of patches is defined by one mesh: its rates converge slowly, and are only a model in any case."""
        return 1 if by_patches(self.model, self.study) else self.number

    @property
    def step_tolerance(self) -> float:
        """The error allowed in one time step, which falls from level to level as the mesh's does."""
        first, number = 0.05, self.number
        if self.volumes is not None:
            # The steps' errors add up over the run, which lasts 4 / pace; a few e-foldings add up to about one.
            foldings = (
                self.discretiser.scales(self.comm, self.model).rate_scale * 4 / self.rate_scale
                if self.rate_scale
                else 0.0
            )
            first, number = 2 / min(max(foldings / 4, 1), 8), self.volumes.steps
        return max(min(self.tolerance, 1e-2) * first / STEP_GAIN**number, 2e-14)

    @property
    def step_density(self) -> float:
        """Steps of fourth order in a time of 1 / rate, whose error falls from level to level as the mesh's does."""
        if self.volumes is not None:
            return 0.5 * (1e-3 / self.tolerance) ** 0.25 * 2**self.volumes.steps
        return 1.5 * (1e-3 / min(self.tolerance, 1e-2) * STEP_GAIN**self.number) ** 0.25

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

        return Settings(
            self.numerics.solver,
            self.numerics.petsc,
            self.tolerance,
            iterated,
            self.starts.eigenvectors,
            self.starts.hard_stencils,
            stop_if_asked=partial(monitor.stop_if_asked, self.comm),
        )

    def remembered(
        self, inputs: object, work: Callable[[], Entry], sites: Sites | None = None, start: Sequence[np.ndarray] = ()
    ) -> Entry:
        """A costly step, which a resumed run looks up, with its failure and what it told this level. Collective.

        inputs, start: the plain data and the values at the `sites` that tell it from this level's other steps.
        """

        def recorded() -> Entry:
            warned, erred = len(self.warnings), len(self.path_errors)
            try:
                found, rows = work()
                outcome: Tree = {"found": found}
            except ComputationError as error:
                if type(error) is not ComputationError:  # whose kind means something to a caller
                    raise
                outcome, rows = {"failed": str(error)}, ()
            told = {"warnings": self.warnings[warned:], "path_errors": self.path_errors[erred:]}
            return Entry(outcome | told | {"timed": sorted(self.starts.timed)}, rows)

        asked = self.study.kind, self.study.reduction, self.tolerance, self.model.parameters, *self.head_factors.items()
        where = self.number, self.volumes and astuple(self.volumes)
        outcome, rows = self.monitor.remembered(self.comm, (asked, where, inputs), recorded, sites, start)
        for warning in outcome["warnings"]:
            self.warn(warning)
        self.path_errors.extend(error for error in outcome["path_errors"] if error not in self.path_errors)
        self.starts.timed.update(outcome["timed"])
        if "failed" in outcome:
            raise ComputationError(outcome["failed"])
        return Entry(outcome["found"], rows)

    def meshed_model(self, model: Model) -> Model:
        """The model whose landscape is meshed."""
        return repeating_unit(model) if self.study.reduction == "homogenized" else model

    @property
    def corner_order(self) -> float:
        """Collective."""
        raster = self.discretiser.survey(self.comm, self.model).raster
        if raster is None or not raster.crossings:
            return 2.0
        return corner_order(self.model, raster, self.discretiser.scales(self.comm, self.model))

    def discretise(self, model: Model, anchor: Model | None = None) -> Discrete:
        self.monitor.stop_if_asked(self.comm)
        if self.volumes is not None:
            return self.discretiser.volumes(self.comm, model, self.volumes, self.rate_scale, anchor)
        return self.discretiser.discrete(
            self.comm, model, self.numerics, self.mesh_level, self.rate_scale, anchor, self.adapted,
            whole=self.study.reduction is not None,
        )  # fmt: skip

    def reduce(
        self, model: Model, anchor: Model | None = None, like: Reduced | None = None
    ) -> tuple[Reduced, Discrete]:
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
        reduced = self.reduce(model, anchor)[0]
        discrete = self.discretise(reduced.model, anchor and self._reduced_anchor(anchor))
        discrete.stands_for = model
        return View(discrete, reduced)

    @cached_property
    def _reduced_anchor(self) -> Callable[[Model], Model]:
        return cache(lambda anchor: self.reduce(anchor, anchor)[0].model)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def pass_on(self, notices: Iterable[str]) -> None:
        for notice in notices:
            # Along a parameter's range the same notice comes with ever other numbers.
            if gist(notice) not in map(gist, self.warnings):
                self.warn(notice)


def units_on(comm: Comm, model: Model, discretiser: Discretiser) -> Tree:
    """Only its file tells a mesh's dimension. Collective."""
    dimension = model.landscape.dimension
    if dimension is None and model.units != Units():
        dimension = discretiser.survey(comm, model).dimension
    return units_of(model, dimension)


def gist(message: str) -> str:
    """What a message says apart from its numbers. Digits in a name, as in N2, are part of the name."""
    return re.sub(r"(?<![\w.])[+-]?\d+([.,]\d+)*(e[+-]?\d+)?(?!\w)", "", message)


def scales_of_amounts(amounts: Mapping[str, Any]) -> dict[str, Any]:
    """The scale of a mean or a total is the largest that the species has in the study."""

    def peak(tree: Any) -> float:
        return max(map(peak, tree.values()), default=0.0) if isinstance(tree, Mapping) else float(np.max(np.abs(tree)))

    return {key: {name: peak(tree) for name, tree in by_species.items()} for key, by_species in amounts.items()}
