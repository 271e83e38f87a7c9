"""Narrow peaks and troughs in a model's expressions, which every level of refinement might step over."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import sympy

from ecotone.discretize.scales.hidden import hidden_peaks
from ecotone.model.expressions.algebra import compiled, symbols_in

_SAMPLES = {1: 2**16 + 1, 2: 2**9 + 1}
_NARROW = 1 / 16  # of the extent: the first meshes have a node in anything wider
_HEIGHT = 0.05  # of the expression's range
_MOST_PEAKS = {1: 200, 2: 12}  # among more, nodes are bound to meet some

type Function = Callable[[list[np.ndarray]], np.ndarray]


@dataclass(frozen=True)
class Peak:
    """`breadth` is along `axis`, at half height. `width` is the part of that which stands out clearly.

    Grids follow the width, and stored checkpoints depend on those grids.
    hidden: whether it lies between the samples, where only bounds on its formula found it.
    """

    centre: tuple[float, ...]
    axis: int
    width: float
    breadth: float
    hidden: bool = False

    def lines(self, cell_size: float) -> list[float]:
        """Along its axis, grid lines that grade from the peak up to cells of that size."""
        middle, offset, lines = self.centre[self.axis], self.width / 2, []
        while offset < cell_size / 2:
            lines += [middle - offset, middle + offset]
            offset *= 2
        return [middle, *lines] if lines else []


def peaks_in(expression: sympy.Expr, axes: tuple[sympy.Symbol, ...], bounds: np.ndarray) -> list[Peak]:
    """Those of each part that uses the axes and nothing else. Any at the very bounds meet a node, and are left out."""
    if not symbols_in(expression) & set(axes):
        return []
    if symbols_in(expression) <= set(axes):
        return list(_peaks(expression, axes, tuple(bounds.ravel())))
    return [peak for part in expression.args for peak in peaks_in(part, axes, bounds)]


@functools.lru_cache(maxsize=256)
def _peaks(expression: sympy.Expr, axes: tuple[sympy.Symbol, ...], bounds: tuple[float, ...]) -> tuple[Peak, ...]:
    symbols, evaluate = compiled((expression,))

    def function(lines: list[np.ndarray], sign: int = 1) -> np.ndarray:
        grid = dict(zip(axes, np.ix_(*lines), strict=True))
        with np.errstate(all="ignore"):
            return sign * evaluate(*(grid[symbol] for symbol in symbols))[0]

    lines = [np.linspace(low, high, _SAMPLES[len(symbols)]) for low, high in np.reshape(bounds, (2, -1)).T]
    values = function(lines)
    if not np.isfinite(values).all():
        return ()
    found = []
    for sign in (1, -1):
        for axis in map(axes.index, symbols):
            runs = list(_runs(sign * values, axis))
            if len(runs) <= _MOST_PEAKS[len(axes)]:
                found += [_measured(functools.partial(function, sign=sign), lines, axis, *run) for run in runs]
    if np.prod([np.ptp(line) for line in lines]) > 0:
        for sign in (1, -1):
            found += _between_samples(sign * expression, axes, functools.partial(function, sign=sign), lines)
    return tuple(found)


def _between_samples(
    expression: sympy.Expr, axes: tuple[sympy.Symbol, ...], function: Function, lines: list[np.ndarray]
) -> list[Peak]:
    most, used = _MOST_PEAKS[len(axes)], [axis for axis, symbol in enumerate(axes) if symbol in symbols_in(expression)]
    found = []
    for centre, size, base in islice(hidden_peaks(expression, axes, lines, function(lines), _HEIGHT), most):
        near = [place + side * np.arange(-1, 2) for place, side in zip(centre, size, strict=True)]
        samples = round((lines[0][1] - lines[0][0]) / size[0])
        found += [
            replace(_measured(function, near, axis, [1] * len(axes), samples, base), hidden=True) for axis in used
        ]
    return found


def _runs(values: np.ndarray, axis: int) -> Iterator[tuple[list[int], int, float]]:
    """Of each narrow peak in the skyline along the axis: its top's indices, its length in samples, and its base."""
    skyline = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
    profile, reach = skyline.max(axis=1), int(_NARROW * len(skyline)) | 1
    base = -_sliding_least(-_sliding_least(profile, reach), reach)  # the morphological opening
    ends = np.flatnonzero(np.diff(profile - base > _HEIGHT * np.ptp(values), prepend=False, append=False)).tolist()
    for run in map(slice, ends[::2], ends[1::2]):
        top = run.start + _middle_of_highest(profile[run])
        indices = [_middle_of_highest(skyline[top])] * values.ndim
        indices[axis] = top
        yield indices, run.stop - run.start, float(base[top])


def _sliding_least(values: np.ndarray, width: int) -> np.ndarray:
    """The least of the odd number of values round each. Importing SciPy's filter takes longer than a small study."""
    least, covered = np.pad(values, width // 2, mode="edge"), 1
    spare = np.empty_like(least)
    while step := min(covered, width - covered):
        least, spare = np.minimum(least[:-step], least[step:], out=spare[: len(least) - step]), least
        covered += step
    return least


def _middle_of_highest(values: np.ndarray) -> int:
    highest = np.flatnonzero(values == values.max())
    return int(highest[len(highest) // 2])


def _measured(
    function: Function, lines: list[np.ndarray], axis: int, indices: list[int], samples: int, base: float
) -> Peak:
    """Look more closely, since the samples may have caught no more than the peak's foot."""
    shape = function([line[:2] for line in lines]).shape
    # Along an axis that the expression does not use, any place will do.
    centre = np.array([line[i if n > 1 else len(line) // 2] for line, i, n in zip(lines, indices, shape, strict=True)])
    spacing = np.array([line[1] - line[0] for line in lines])
    for zoom in (1, 1 / 8, 1 / 64):
        close = list(centre[:, None] + zoom * spacing[:, None] * np.linspace(-1, 1, 17))
        values = np.broadcast_to(function(close), (17,) * len(lines))
        top = np.unravel_index(_middle_of_highest(np.nan_to_num(values.ravel(), nan=base)), values.shape)
        centre, height = np.array([line[index] for line, index in zip(close, top, strict=True)]), values[top]

    def flanks(furthest: float) -> Iterator[float]:
        offsets = spacing[axis] * np.geomspace(1e-3, furthest, 2000)
        for direction in (-1, 1):
            outwards = [place + (direction * offsets if n == axis else np.zeros(1)) for n, place in enumerate(centre)]
            below = np.append(function(outwards).ravel()[:-1] < (height + base) / 2, True)
            yield outwards[axis][below.argmax()]

    # A slope at the bounds goes on rising beyond them, so its breadth shows that it is no peak.
    ends, breadth = list(flanks(samples + 2)), np.ptp(list(flanks(samples + 2 + _NARROW * len(lines[axis]))))
    centre[axis] = np.mean(ends)
    return Peak(tuple(centre.tolist()), axis, float(ends[1] - ends[0]), float(breadth))
