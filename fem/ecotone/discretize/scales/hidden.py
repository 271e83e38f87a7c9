"""Features of a formula that lie wholly between its samples, found by branch and bound with interval arithmetic."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import sympy

from ecotone.model.expressions.algebra import compiled
from ecotone.model.expressions.intervals import enclosure

_BLOCK = 8  # samples along the side of a box that the search starts from
_MOST_HALVINGS = 24
_MOST_BOXES = 20_000  # beyond so many, the bounds are loose and hide nothing; those that promise most are kept
_ROUNDING = 1e-9


def hidden_peaks(
    expression: sympy.Expr, axes: tuple[sympy.Symbol, ...], lines: list[np.ndarray], values: np.ndarray, share: float
) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Of each peak that tops the samples round it by that share of their range: a place, a box's size, and its base.

    `values` are the samples on the grid of the `lines`. A box is halved for as long as its bound leaves room for one.
    """
    symbols, evaluate = compiled((expression,))
    used = [axes.index(symbol) for symbol in symbols]
    margin = share * np.ptp(values) + _ROUNDING * abs(values).max()
    spacing = np.array([line[1] - line[0] for line in lines])
    origin = np.array([line[0] for line in lines])
    halves = np.array(list(product(*((0, 1) if axis in used else (0,) for axis in range(len(axes))))))
    starts = [np.arange(0, max(count - 1, 1), _BLOCK) for count in values.shape]
    corners = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, len(axes)).astype(float)
    highest, lowest = _around(values, np.maximum), _around(values, np.minimum)
    size = float(_BLOCK)
    for _ in range(_MOST_HALVINGS):
        low = origin + corners * spacing
        bound = enclosure(expression, {axes[n]: (low[:, n], low[:, n] + size * spacing[n]) for n in used})[1]
        nearest = tuple(np.minimum(np.rint(corners).astype(int), np.array(values.shape) - 1).T)
        # In a box of several samples, the highest may lie far from the peak.
        base = highest[nearest] if size <= 1 else lowest[nearest]
        excess = np.broadcast_to(bound, base.shape) - base - margin
        if size <= 1:
            centres = low + size * spacing / 2
            with np.errstate(all="ignore"):
                found = evaluate(*centres.T[used])[0] > base + margin
            # One for each place: a peak is met in many boxes, and some of them belong to neighbouring samples.
            for box in np.flatnonzero(found):
                if excess[box] > 0:
                    yield centres[box], size * spacing, float(base[box])
                    excess[(abs(corners - corners[box]) <= 2).all(axis=1)] = 0
        order = np.flatnonzero(excess > 0)
        if not len(order):
            return
        if size <= 1:
            order = order[np.argsort(-excess[order], kind="stable")[:_MOST_BOXES]]
        size /= 2
        corners = (corners[order, None] + size * halves).reshape(-1, len(axes))


def _around(values: np.ndarray, extreme: np.ufunc) -> np.ndarray:
    """The extreme of the samples within two places of each."""
    result, known = values.copy(), np.empty_like(values)
    for axis in range(values.ndim):
        np.copyto(known, result)
        source, target = np.moveaxis(known, axis, 0), np.moveaxis(result, axis, 0)
        for step in (1, 2):
            extreme(target[step:], source[:-step], out=target[step:])
            extreme(target[:-step], source[step:], out=target[:-step])
    return result
