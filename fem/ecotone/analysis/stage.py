"""One study at one level of refinement: where its discrete models come from, and what it measures."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ecotone.analysis.monitor import Monitor
from ecotone.discretize.cell_sampling import cell_probe
from ecotone.discretize.cells import Cells
from ecotone.discretize.discrete import Discrete
from ecotone.discretize.resolution import Adapted
from ecotone.discretize.sampling import missed_peak, missed_pixels, probe_weights
from ecotone.discretize.schemes import Pass
from ecotone.discretize.sites import describe_point
from ecotone.discretize.space import Space
from ecotone.discretize.workshop import Workshop
from ecotone.errors import ComputationError, Place
from ecotone.meshing.drawing import OUTSIDE
from ecotone.model.model import Model
from ecotone.model.studies import Numerics, Study
from ecotone.parallel import Comm
from ecotone.reductions.aggregated import aggregate
from ecotone.reductions.compartments import by_patches, compartmentalise
from ecotone.reductions.homogenized import homogenize, repeating_unit
from ecotone.reductions.reduced import Reduced
from ecotone.results.fields import Fields
from ecotone.solvers.linear import Settings

# By this factor a level's steps are more accurate than the last's, which lowers the whole run's error about fivefold.
STEP_GAIN = 8


class Unresolved(ComputationError):
    """This level is too coarse to give any answer."""


@dataclass
class Measurement:
    """values: what is compared from level to level. Words and None must agree exactly.
    scales: what the tolerance is relative to, under the values' keys or any key above them. Otherwise, their size.
    extras: reported from the finest level, with no estimate but `extras_error`, which drives no refinement.
    own_error: errors that refinement cannot see, under the values' keys.
    doubt: why the answer cannot be trusted yet; `hopeless` if a finer level would not help.
    discrete: the model that the fields lie on, which refinement fills in.
    """

    values: dict[str, Any]
    scales: Mapping[str, Any] = field(default_factory=dict)
    extras: dict[str, Any] = field(default_factory=dict)
    extras_error: Mapping[str, Any] = field(default_factory=dict)
    own_error: Mapping[str, Any] = field(default_factory=dict)
    fields: Callable[[], dict[str, Fields]] = dict
    doubt: str | None = None
    hopeless: bool = False
    discrete: Discrete | None = None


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
    from ecotone.results.cell_fields import CellFields, Sheet

    cover = np.full(cells.land.mask.shape, OUTSIDE, cells.habitat.dtype)
    cover[cells.land.mask] = cells.habitat
    sheet = Sheet(cells.ground, cells.split, cells.rows, cells.columns, cover, sum(cells.strip.counts))
    means = {name: rows if frame_name else [rows] for name, rows in values.items()}
    return CellFields(cells.comm, quantity, sheet, cells.habitats, means, frame_name, frames, cells.georeference)


def fields_on(
    space: Space,
    quantity: str,
    values: Mapping[str, np.ndarray],
    frame_name: str | None = None,
    frames: tuple[float, ...] = (0.0,),
) -> Fields:
    return Fields(
        space.comm, quantity, space.points, space.pieces, space.habitat[space.pieces[:, 0]], space.habitats, values,
        frame_name, frames, space.georeference, space.function,
    )  # fmt: skip


@dataclass
class Stage:
    """pace: a rate that the mesh must resolve, whatever the reactions.
    earlier: the values of the coarser levels. memory: whatever a study leaves for its next level.
    path_error: the relative error of steady states that depend on the way to them, which every number shares.
    volumes: how it runs on a raster's own cells, if it does.
    latest: the last discrete model made. latest_asked: the full model that the last view was of.
    adapted: the level's mesh, if it was refined locally.
    """

    comm: Comm
    model: Model
    study: Study
    workshop: Workshop
    monitor: Monitor
    level: int = 0
    pace: float = 0.0
    earlier: list[Any] = field(default_factory=list)
    memory: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    latest: Discrete | None = None
    latest_asked: Model | None = None
    volumes: Pass | None = None
    path_error: float = 0.0
    adapted: Adapted | None = None

    @property
    def numerics(self) -> Numerics:
        return self.study.numerics

    @property
    def tolerance(self) -> float:
        return float(self.numerics.tolerance)

    @property
    def mesh_level(self) -> int:
        """A network of patches is defined by one mesh: its rates converge slowly, and are only a model in any case."""
        return 1 if by_patches(self.model, self.study) else self.level

    @property
    def step_tolerance(self) -> float:
        """The error allowed in one time step, which falls from level to level as the mesh's does."""
        first, level = 0.05, self.level
        if self.volumes is not None:
            # The steps' errors add up over the run, which lasts 4 / pace; a few e-foldings add up to about one.
            foldings = self.workshop.scales(self.comm, self.model).pace * 4 / self.pace if self.pace else 0.0
            first, level = 2 / min(max(foldings / 4, 1), 8), self.volumes.steps
        return max(min(self.tolerance, 1e-2) * first / STEP_GAIN**level, 2e-14)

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
            self.memory.setdefault("eigenvectors", {}),
        )

    def meshed_model(self, model: Model) -> Model:
        """The model whose landscape is meshed."""
        return repeating_unit(model) if self.study.reduction == "homogenized" else model

    def discretise(self, model: Model, anchor: Model | None = None) -> Discrete:
        self.monitor.stop_if_asked(self.comm)
        self.gather_notices()
        self.latest = None  # frees it before the next is made
        if self.volumes is None:
            self.latest = self.workshop.discrete(
                self.comm, model, self.numerics, self.mesh_level, self.pace, anchor, self.adapted,
                whole=self.study.reduction is not None,
            )  # fmt: skip
        else:
            self.latest = self.workshop.volumes(self.comm, model, self.volumes, self.pace, anchor)
        return self.latest

    def reduce(self, model: Model, anchor: Model | None = None) -> Reduced:
        full = self.discretise(self.meshed_model(model), anchor and self.meshed_model(anchor))
        if self.study.reduction == "homogenized":
            return homogenize(model, full, self.settings)
        return (
            aggregate(full)
            if self.study.reduction == "aggregated"
            else compartmentalise(full, self.study, self.settings)
        )

    def view(self, model: Model | None = None, anchor: Model | None = None) -> View:
        """The stage's model, or a variant of it, reduced as the study asks. Collective."""
        model = self.latest_asked = model or self.model
        if self.study.reduction is None:
            return View(self.discretise(model, anchor))
        reduced = self.reduce(model, anchor)
        if anchor is not None:
            key = f"reduced anchor {self.level} {hash(anchor)}"
            anchor = self.memory[key] = self.memory.get(key) or self.reduce(anchor, anchor).model
        return View(self.discretise(reduced.model, anchor), reduced)

    def doubt_about_peaks(self) -> str | None:
        """Levels that all miss a narrow peak in a coefficient agree with each other, and are all wrong. Collective."""
        if self.latest is None or not isinstance(sites := self.latest.sites, Space | Cells):
            return None
        if isinstance(sites, Space) and (name := missed_pixels(self.latest.model, sites, self.tolerance)):
            return f"the mesh's nodes miss pixels of the raster {name} that matter"
        peaks = self.latest.scales.peaks()
        peak = (
            missed_peak(sites, peaks)
            if isinstance(sites, Space)
            else next((p for p in peaks if p.width < sites.side), None)
        )
        if peak is None:
            return None
        return (
            f"the mesh does not resolve a coefficient's peak at {describe_point(np.array(peak.centre))}, "
            f"which is only {peak.width:.2g} wide (make it a habitat of its own)"
        )

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def gather_notices(self) -> None:
        for notice in self.latest.notices if self.latest else ():
            # Along a parameter's range the same notice comes with ever other numbers.
            if gist(notice) not in map(gist, self.warnings):
                self.warn(notice)

    def warn_of_steps(self) -> None:
        """Grids get a line at each step in a coefficient, but triangles do not."""
        sites = self.latest.sites if self.latest and self.latest.scales.stepped else None
        if isinstance(sites, Space) and sites.shape == "triangle":
            self.warn(
                "A coefficient steps at some x or y. Unless that is a habitat edge, the triangles do not follow it, "
                "and the error can be ten times its estimate. Make the two sides habitats of their own."
            )

    def warn_of_stretch(self) -> None:
        """A map is projected if the default tolerance needs it, and a study may ask for more."""
        if self.latest is not None and (georeference := self.latest.sites.georeference):
            from ecotone.meshing.maps.coordinates import MOST_STRETCH, stretch_of

            if self.tolerance / 2 < (stretch := stretch_of(georeference)) <= MOST_STRETCH:
                self.warn(
                    f"Lengths on the map are off by up to {100 * stretch:.2g}% from those on the ground. That is too "
                    "much for this tolerance, and the error estimates leave it out."
                )


def gist(message: str) -> str:
    """What a message says apart from its numbers. Digits in a name, as in N2, are part of the name."""
    return re.sub(r"(?<![\w.])[+-]?\d+([.,]\d+)*(e[+-]?\d+)?(?!\w)", "", message)


def scales_of_amounts(amounts: Mapping[str, Any]) -> dict[str, Any]:
    """The scale of a mean or a total is the largest that the species has in the study."""

    def peak(tree: Any) -> float:
        return max(map(peak, tree.values()), default=0.0) if isinstance(tree, Mapping) else float(np.max(np.abs(tree)))

    return {key: {name: peak(tree) for name, tree in by_species.items()} for key, by_species in amounts.items()}
