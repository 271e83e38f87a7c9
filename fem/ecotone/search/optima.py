"""The maxima of a costly function on the unit cube, whose values have errors and may be missing."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.stats import qmc

# From positions to their values, -inf where there is none, and the errors of those.
type Heights = Callable[[Iterable[np.ndarray]], tuple[np.ndarray, np.ndarray]]

_GRID = {1: 25, 2: 11, 3: 5}  # points along each axis, by the number of axes
_SOBOL_POINTS = 32  # for each axis, at least
_ROUGH, _PRECISION = 1e-3, 1e-5  # of the cube's side: where the trust region ends, and where the simplex does
_STEP = 1e-2  # of differences; a change of mesh shifts a value a little, which a shorter step would magnify
_NEWTON_STEPS = 3
_MOST_VALUES = 200  # for each axis, in one search
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Optimum:
    """error: of the height. spread: that of the position, by axis. settled: whether the search came to its end."""

    position: np.ndarray
    height: float
    error: float
    spread: np.ndarray
    settled: bool


def first_positions(axes: int) -> tuple[np.ndarray, float]:
    """A grid, or in many dimensions a Sobol sequence; and the distance between neighbours along an axis."""
    if axes in _GRID:
        return np.array(list(itertools.product(np.linspace(0, 1, _GRID[axes]), repeat=axes))), 1 / (_GRID[axes] - 1)
    positions = qmc.Sobol(axes, scramble=False).random_base2(math.ceil(math.log2(_SOBOL_POINTS * axes)))
    return positions, min(len(positions) ** (-1 / axes), 0.4)


def peaks(positions: np.ndarray, heights: np.ndarray, spacing: float) -> list[int]:
    """The highest position, and then those that no neighbour tops, highest first. A plateau has no peak."""
    near = KDTree(positions).query_ball_point(positions, 1.001 * spacing, p=np.inf)
    if positions.shape[1] == 1:  # in order, but unevenly spaced
        near = [list(range(max(index - 1, 0), min(index + 2, len(positions)))) for index in range(len(positions))]
    first, *order = np.argsort(-heights, kind="stable").tolist()
    level = _ROUNDING * abs(heights[np.isfinite(heights)]).max()

    def is_peak(index: int) -> bool:
        """Of two equal neighbours, as on both sides of a symmetric peak, the first."""
        rivals = [other for other in near[index] if other != index and heights[other] >= heights[index] - level]
        tied = len(rivals) == 1 and rivals[0] > index and heights[rivals[0]] <= heights[index] + level
        return not rivals or (tied and len(near[index]) > 2)

    return [first, *(index for index in order if np.isfinite(heights[index]) and is_peak(index))]


def local_optimum(heights: Heights, start: np.ndarray, spacing: float) -> Optimum:
    """COBYQA's trust region (Ragonneau 2022) comes close, and Newton's method on central differences ends it.

    Where a parabola does not describe the peak, as at a kink or where the values end, Nelder and Mead's simplex does.
    """
    seen: dict[tuple[float, ...], float] = {}
    (first,), _ = heights([start])

    def depth(position: np.ndarray) -> float:
        (height,), _ = heights([position := position.clip(0, 1)])
        seen[tuple(position)] = height
        # A missing value counts as worse than all others, but finite, for the sake of the quadratic model.
        lowest = min([first, *filter(np.isfinite, seen.values())])
        return first - (height if np.isfinite(height) else lowest - (first - lowest or abs(first) or 1))

    def searched(method: str, origin: np.ndarray, **options: object) -> tuple[np.ndarray, bool]:
        depth(origin)
        options["maxfev"] = _MOST_VALUES * len(start)
        found = minimize(depth, origin, method=method, bounds=[(0, 1)] * len(start), options=options)
        return _onto_bounds(heights, np.array(max(seen, key=lambda position: seen[position]))), bool(found.success)

    position, settled = searched("COBYQA", start, initial_tr_radius=spacing / 2, final_tr_radius=_ROUGH)
    for _ in range(_NEWTON_STEPS):
        optimum, step = _parabola(heights, position, settled)
        if step is None:
            break
        if abs(step).max() < _PRECISION:
            return optimum
        (height,), (error,) = heights([stepped := (position + step).clip(0, 1)])
        if height < optimum.height - error - optimum.error:
            break
        if abs(step).max() < _STEP / 10:  # so the differences still hold
            return Optimum(stepped, float(height), optimum.error, optimum.spread, settled)
        position = stepped
    simplex = np.vstack([position, position + _STEP * np.diag(np.where(position < 0.5, 1, -1))])
    position, settled = searched("Nelder-Mead", position, initial_simplex=simplex, xatol=_PRECISION, fatol=np.inf)
    return _parabola(heights, position, settled, smooth=False)[0]


def _onto_bounds(heights: Heights, position: np.ndarray) -> np.ndarray:
    snapped = np.where(abs(position - position.round()) < 2 * _ROUGH, position.round(), position) + 0.0
    here, there = heights([position, snapped])[0]
    return snapped if there >= here - _ROUNDING * abs(here) else position


def _parabola(
    heights: Heights, position: np.ndarray, settled: bool, smooth: bool = True
) -> tuple[Optimum, np.ndarray | None]:
    """The position with its errors, and Newton's step along the axes that are off their bounds, if there is one.

    Values that err by e give a gradient that errs by e / h, and so move the peak by |H^-1| e / h. A bound holds the
    position to within e over the slope there.
    """
    free, axes = (position > 0) & (position < 1), np.eye(len(position))
    steps = np.where(free, np.minimum(_STEP, np.minimum(position, 1 - position)), _STEP)
    pairs = list(itertools.combinations(np.flatnonzero(free), 2))
    offsets = np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)]) * steps
    values, errors = heights([position, *(position + offsets).clip(0, 1), *(position - offsets).clip(0, 1)])
    height, known = float(values[0]), np.isfinite(values)
    error = float(errors.max() + _ROUNDING * abs(height))
    ahead, behind = np.where(known, values - height, 0)[1:].reshape(2, -1)
    slopes = np.maximum(abs(ahead), abs(behind))[: len(position)] / steps
    bends, gradient = (ahead + behind)[: len(position)], (ahead - behind)[: len(position)] / (2 * steps)
    hessian = np.diag(bends)
    for (i, j), both in zip(pairs, (ahead + behind)[len(position) :], strict=True):
        hessian[i, j] = hessian[j, i] = (both - bends[i] - bends[j]) / 2
    hessian = (hessian / np.outer(steps, steps))[np.ix_(free, free)]
    spread, step = np.minimum(2 * error / np.maximum(slopes, 1e-300), 1), None
    rising = (np.maximum(ahead, behind)[: len(position)][~free] > 2 * error).any()
    if known.all() and not rising and (np.linalg.eigvalsh(hessian) < -_ROUNDING * abs(height) / _STEP**2).all():
        inverse, step = np.linalg.inv(hessian), np.zeros(len(position))
        step[free] = -inverse @ gradient[free]
        # No position is in doubt beyond where the parabola has fallen by twice the error.
        spread[free] = np.minimum(abs(inverse) @ (error / steps[free]), np.sqrt(-4 * error * inverse.diagonal()))
        # Central differences are themselves off, by about the square of their step.
        spread[free] += abs(step[free]) + 2 * _STEP**2
        error += float(gradient @ step) / 2 if smooth else 0.0
    if not smooth:
        spread, error = spread + _PRECISION * free, error + _PRECISION * float(slopes @ free)
    return Optimum(position, height, error, spread.clip(0, 1), settled), step
