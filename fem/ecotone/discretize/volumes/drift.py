"""Drift between a raster's cells, by exponential fitting (Scharfetter and Gummel 1969).

A flux J = (v / D) k w - k w' is taken to be constant from one cell's centre to the next. With the Péclet numbers
p = v h / (2 D) of the two halves, their resistances r, and E(p) = (exp(p) - 1) / p, that gives

    J (r_a E(p_a) + barrier + r_b E(-p_b)) = exp(p_a) w_a - exp(-p_b) w_b,

which keeps densities positive at any speed.
"""

import numpy as np

from ecotone.discretize.elements.movement import ALONG_A_SIDE, inflow_at_outflow
from ecotone.discretize.volumes.cells import Cells
from ecotone.model.expressions.tangents import by_parts, reciprocal
from ecotone.model.model import Model
from ecotone.parallel import largest, together

_SERIES_BELOW = 1e-3  # where expm1(p) / p would lose a complex step's tangent
_BLURS = 2.5  # since only 0.4 of a gap may count as the error
_CELLS_AT_ONCE = 30_000  # whose temporary arrays stay in the cache


def peclet_numbers(model: Model, name: str, cells: Cells, diffusion: np.ndarray) -> np.ndarray:
    """Framed arrays, of half a cell along a row and along a column. Collective."""
    pull = cells.drift(model, name).T / (2 * diffusion)
    steps = cells.ground.steps(cells.rows, cells.columns, cells.split)
    along = (pull[0] * cells.land.of(step.real) + pull[1] * cells.land.of(step.imag) for step in steps)
    return np.array([by_parts(cells.land.spread, each) for each in along])


def fit_exponentials(
    conductance: np.ndarray, half: np.ndarray, peclet: np.ndarray, step: int, outward: np.ndarray | None = None
) -> np.ndarray:
    """Turn framed conductances between cells `step` apart into those with drift, in place. Gives their tilt.

    outward: the Péclet number of a further pull from each centre towards both sides.
    """
    tilt = np.zeros_like(conductance, complex if np.iscomplexobj(conductance) else np.float32)
    for first in range(0, conductance.size - step, _CELLS_AT_ONCE):
        last = min(first + _CELLS_AT_ONCE, conductance.size - step)
        here, there = np.s_[first:last], np.s_[first + step : last + step]
        plain, ends = conductance.ravel()[here], (peclet.ravel()[here], -peclet.ravel()[there])
        if outward is not None:
            ends = ends[0] + outward.ravel()[here], ends[1] + outward.ravel()[there]
        # All terms are divided by the largest exponential, so that none overflows.
        top = np.maximum(np.maximum(ends[0].real, ends[1].real), 0)
        unit, halves = np.exp(-top), (half.ravel()[here], half.ravel()[there])
        barrier = 1 - plain * (halves[0] + halves[1])  # its share of the resistance
        resistance, weights = (barrier - barrier.real * (barrier.real < 1e-6)) * unit, []
        for end, part in zip(ends, halves, strict=True):
            weights.append(np.exp(end - top))
            small = abs(end) < _SERIES_BELOW
            mean = np.where(small, unit * (1 + end * (0.5 + end / 6)), (weights[-1] - unit) / np.where(small, 1, end))
            resistance += plain * part * mean
        both = weights[0] + weights[1] + 1e-300
        tilt.ravel()[here] = (weights[0] - weights[1]) / both
        plain *= both / (2 * resistance + 1e-300)
    return tilt


def blur_again(conductance: np.ndarray, tilt: np.ndarray) -> None:
    """Add more of the diffusion that the fitting adds, which is a share tilt² / 3, and keep the drift. In place.

    Plain and corrected fluxes share the fitting's error, which a check that is blurred so brings into their gap.
    """
    more = 1 + _BLURS * tilt**2 / 3
    conductance *= more
    tilt /= more


def open_outflows(
    model: Model, name: str, cells: Cells, conductances: tuple, halves: tuple, peclet: np.ndarray, tilt: np.ndarray
) -> None:
    """Where a side is an outflow, let the drift alone carry individuals over it. Collective."""
    sides, count, cover = (None, *cells.raster.sides), len(cells.habitats), cells.cover.ravel()
    outflow = np.append(np.zeros(count, bool), model.movement[name].outflows(sides))
    if not outflow.any():
        return
    slack, opening = ALONG_A_SIDE * largest(cells.comm, abs(peclet)), outflow[cover]
    with together(cells.comm):
        for axis, step in enumerate((1, cells.strip.stride)):
            for sign, inner, outer in ((1, np.s_[:-step], np.s_[step:]), (-1, np.s_[step:], np.s_[:-step])):
                face = np.flatnonzero((cover[inner] < count) & opening[outer])
                cell = face + step * (sign < 0)
                outward = sign * peclet[axis].ravel()[cell]
                for wrong in cell[outward.real < -slack][:1]:
                    raise inflow_at_outflow(name, sides[cover[wrong + sign * step] - count], "at the raster's rim")
                leaving = outward * (outward.real > 0) * reciprocal(halves[axis].ravel()[cell])
                conductances[axis].ravel()[face], tilt[axis].ravel()[face] = leaving / 2, sign
