"""The ladder of ever finer discretisations that error estimates climb."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ecotone.discretize.open_ends import tails
from ecotone.discretize.scales.typical import Scales
from ecotone.meshing.core.coarse_mesh import CoarseMesh, Fineness
from ecotone.meshing.survey import Survey
from ecotone.model.landscapes.landscape import Landscape
from ecotone.model.model import Model
from ecotone.model.questions.study import Numerics

# Raising the degree gains most for least, so it comes first; after these, or `Landscape.degrees`, cells are halved.
_DEGREES_ON_LINES = (4, 6)
HIGHEST_ON_TRIANGLES = 3
_MOST_FIRST_CELLS = {1: 4000, 2: 20_000}
_SLAVED_CELLS = {1: 200, 2: 100}


@dataclass(frozen=True)
class Resolution:
    fineness: Fineness
    degree: int


@dataclass(frozen=True, eq=False)
class Adapted:
    """A landscape's mesh that has left the ladder, by being refined only where the error was.

    Of ranks that share a mesh, only the first has the coarse mesh.
    """

    landscape: Landscape
    coarse_mesh: CoarseMesh | None
    degree: int

    def finer(self, degree_is_free: bool) -> "Adapted":
        """Everywhere."""
        if degree_is_free and self.degree < HIGHEST_ON_TRIANGLES:
            return replace(self, degree=self.degree + 1)
        return replace(
            self, coarse_mesh=self.coarse_mesh and replace(self.coarse_mesh, split=2 * self.coarse_mesh.split)
        )


def resolution(
    model: Model, survey: Survey, scales: Scales, numerics: Numerics, level: int, rate_scale: float
) -> Resolution:
    """Level 0 has a few nodes in the distances 2 D / v and sqrt(D / rate), for a rate of at least `rate_scale`."""
    landscape, dimension, ends = model.geometry, survey.dimension, tuple[float, ...]()
    if landscape.open_ends:
        ends = tails(landscape, survey.habitats, scales, level if numerics.cell_size is None else 2, rate_scale)
    if numerics.cell_size is not None:
        fixed = Fineness((float(numerics.cell_size),) * len(survey.habitats), uniform=True, tails=ends)
        return Resolution(fixed, int(numerics.degree or 2))
    ladder = _DEGREES_ON_LINES if dimension == 1 else landscape.degrees
    # Polynomials ring at a sharp front, and seed the land ahead of it. Linear elements keep their order there.
    ladder, finer = ((1,), 3) if scales.sharp else (ladder, 1)
    degrees = ladder if numerics.degree is None else (int(numerics.degree),)
    rung = min(level, len(degrees) - 1)

    extent = survey.bounds[1] - survey.bounds[0]
    slowest = 1e-12 * min(float(values.min()) for values in scales.diffusion.values()) / extent.max() ** 2
    slow = max(rate_scale, slowest if np.isfinite(slowest) else scales.rate_scale)
    lengths = np.min([(scales.reach(name, slow), scales.layer(name, slow)) for name in model.species], axis=(0, 1))
    # What a kernel carries over an edge thins out within a jump or two. Beside diffusion, that layer is smoothed.
    still = np.any([np.isinf(each) for each in scales.diffusion.values()], axis=0)
    lengths = np.minimum(lengths, min(scales.kernels.values(), default=np.inf) * np.where(still, 1.5, 4.0))
    wanted = np.minimum(
        (0.5 if dimension == 1 else 0.75) * degrees[0] * lengths / finer, extent.max() / _fewest(model, degrees[0])
    )
    # If reactions are so fast that any front crosses the landscape at once, their thin layers matter little.
    moving = {name: np.where(np.isinf(values), 0.0, values) for name, values in scales.diffusion.items()}
    speed = max(float(np.sqrt(moving[name] * scales.rate[name]).max()) for name in model.species)
    slaved = rate_scale > 0 and scales.rate_scale > 250 * rate_scale and speed > 3 * rate_scale * extent.max()
    least = float((np.prod(extent) + sum(ends)) / (_SLAVED_CELLS if slaved else _MOST_FIRST_CELLS)[dimension]) ** (
        1 / dimension
    )
    # Rounded sizes let the points of a sweep share meshes.
    sizes = extent.max() * 2.0 ** (np.round(2 * np.log2(np.maximum(wanted, least) / extent.max())) / 2)
    if dimension == 1:
        layers = min(math.ceil(math.log(least / wanted.min(), 4)), 8) if least > wanted.min() else 0
    else:
        layers = _corner_layers(model, survey, scales, level)
    lines = _grid_lines(scales, float(sizes.max())) if landscape.meshed_as in ("grid", "river") else ()
    fineness = Fineness(
        tuple(sizes.tolist()), 2 ** (level - rung), layers, steps=lines, in_time=rate_scale > 0, tails=ends
    )
    return Resolution(fineness, degrees[rung])


def _grid_lines(scales: Scales, cell_size: float) -> tuple[tuple[float, ...], ...]:
    """At each step, and round each peak that has no steps of its own."""
    lines = [list(steps) for steps in scales.steps]
    for peak in (*scales.peaks(), *scales.releases()):
        if not any(abs(line - peak.centre[peak.axis]) < peak.width for line in scales.steps[peak.axis]):
            lines[peak.axis] += peak.lines(cell_size)
    return tuple(map(tuple, lines))


def _fewest(model: Model, degree: int) -> float:
    """Cells across the landscape, however smooth the solution."""
    return max(1.0, (4 if model.landscape.endless else 16) / degree)


def _corner_layers(model: Model, survey: Survey, scales: Scales, level: int) -> int:
    """Corners are singular where the boundary turns inwards, or where diffusion times affinity differs much."""
    if model.landscape.outline == "necked":
        return 2 + (2 * level + 1) // 3
    # The end of a barrier is as singular as an edge with a permeability.
    contrast, count = 8.0 if any(each.barriers for each in model.movement.values()) else 1.0, len(survey.habitats)
    for name, movement in model.movement.items():
        rules = movement.edges(survey.habitats, [(a, b) for b in range(count) for a in range(b)])
        for (a, b), crossing in rules.crossings.items():
            if np.isinf(pair := scales.diffusion[name][[a, b]]).any():
                continue
            ratio = crossing.jump * pair[0] / pair[1]
            contrast = max(contrast, ratio if np.isinf(crossing.permeability) else 8.0)
    if contrast <= 2 and model.landscape.outline == "box":
        return max(0, level - 2)
    return min(level + 1 if contrast <= 8 else 2 * level + 1, 12)
