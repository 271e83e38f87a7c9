"""Coefficients that step across cells, as `where(hypot(x, y) < 3, ...)` does, as the nodes should see them.

Values at the nodes would count each cut cell as the nodes happen to fall, and converge erratically. So there a node
takes the mean over its own share of the cell. That keeps the cell's integral and the coefficient's range, and errors
fall steadily, as the square of the nodes' spacing.
"""

import functools
from dataclasses import dataclass

import numpy as np
import sympy

from ecotone.discretize.elements.basis import basis_at, nodal_rule, reference_nodes
from ecotone.discretize.elements.sampling import batches, composite_rule, quadrature
from ecotone.discretize.elements.space import Space
from ecotone.discretize.scales.steps import comparisons, steps_in
from ecotone.meshing.core.distribute import in_parent
from ecotone.model.expressions.algebra import X, Y, compiled, symbols_in
from ecotone.model.expressions.intervals import enclosure
from ecotone.model.expressions.scope import Positions, Scope
from ecotone.model.model import Model
from ecotone.parallel import anywhere

_PARTS = 16  # along a cut cell's side
_SAMPLES = 8  # along a cut part's side, for each degree: so the change from level to level shows their error too
_SHARPNESS, _BALANCINGS = 4, 400  # a part is shared only within a quarter of the nodes' spacing
_INSET = 1e-8  # of a cell: a step along its very side does not cut it


def averaged(space: Space, scope: Scope, expression: sympy.Expr, habitats: set[str]) -> np.ndarray:
    """At the sites of those habitats, an expression in position alone. Not collective."""
    values = space.evaluate(scope, expression, habitats)
    for name in habitats:
        formula = _Formula(space, scope, expression, name)
        cells = np.flatnonzero(space.habitat[space.cell_nodes[:, 0]] == space.habitats.index(name))
        cut = cells[formula.steps_within(space.cell_geometry(cells))]
        nodal = values[space.cell_nodes]
        for batch in filter(len, batches(cut, _PARTS * (_SAMPLES * space.degree) ** 2)):
            nodes = space.cell_nodes[batch]
            change = _projected(space, formula, batch) - nodal[batch]
            np.add.at(values, nodes, change * space.cell_weights[batch] / space.weights[nodes])
    return values


@dataclass(frozen=True)
class _Formula:
    """An expression in one habitat. Points are the mesh's, in arrays of any shape."""

    space: Space
    scope: Scope
    expression: sympy.Expr
    habitat: str

    def at(self, points: np.ndarray) -> np.ndarray:
        places = Positions(points.reshape(-1, self.space.dimension), self.space.read_raster, self.space.in_expressions)
        values = self.scope.evaluate(self.expression, self.habitat, places)
        return np.broadcast_to(values, len(places.points)).reshape(points.shape[:-1]).copy()

    def steps_within(self, corners: np.ndarray) -> np.ndarray:
        """Whether it may step in the box round each set of corners."""
        written = self.space.in_expressions(corners.reshape(-1, self.space.dimension)).reshape(corners.shape)
        low, high = written.min(axis=-2), written.max(axis=-2)
        low, high = low + _INSET * (high - low), high - _INSET * (high - low)
        boxes = {
            symbol: (low[..., axis], high[..., axis]) for axis, symbol in enumerate((X, Y)[: self.space.dimension])
        }
        cut = np.zeros(corners.shape[:-2], bool)
        for gap in steps_in(self.scope, self.expression, self.habitat):
            least, most = enclosure(gap, boxes)
            cut |= (least < 0) & (most > 0)
        return cut


def _means_of_parts(space: Space, formula: _Formula, cells: np.ndarray, middles: np.ndarray) -> np.ndarray:
    """By the midpoint rule, which is refined in the parts that a step cuts."""
    values = formula.at(middles)
    outlines = in_parent(space.shape, _PARTS, reference_nodes(space.shape, 1))
    corners = space.mapped(outlines.reshape(-1, space.dimension), cells).reshape(len(cells), *outlines.shape)
    cut = formula.steps_within(corners)
    along = (_SAMPLES * space.degree) ** (2 // space.dimension)  # a line can afford as many as a square
    finer = _basis_at_middles(space.shape, 1, along) @ corners[cut]
    values[cut] = formula.at(finer).mean(axis=1)
    return values


def _projected(space: Space, formula: _Formula, cells: np.ndarray) -> np.ndarray:
    """By cell and node."""
    middles, weights = quadrature(space, cells, _PARTS, 1)
    values = _means_of_parts(space, formula, cells, middles)
    shares = space.cell_weights[cells]
    mean = ((values * weights).sum(axis=1) / weights.sum(axis=1))[:, None]
    return mean + ((values - mean) * weights) @ _nearest_shares(space.shape, space.degree) / shares


@functools.cache
def _nearest_shares(shape: str, degree: int) -> np.ndarray:
    """By part and node, the share of the part that goes to the node, so that each gets its weight from nearby.

    This is optimal transport, by Sinkhorn's iteration.
    """
    middles, areas = composite_rule(shape, _PARTS, 1)
    points, weights = nodal_rule(shape, degree)
    wanted = weights @ basis_at(shape, degree, points)
    squares = ((middles[:, None] - reference_nodes(shape, degree)) ** 2).sum(axis=2)
    shares = np.exp(-squares * (_SHARPNESS * degree) ** 2)
    for _ in range(_BALANCINGS):
        shares *= wanted / (areas @ shares)
        shares /= shares.sum(axis=1, keepdims=True)
    return shares


@functools.cache
def _basis_at_middles(shape: str, degree: int, split: int) -> np.ndarray:
    return basis_at(shape, degree, composite_rule(shape, split, 1)[0])


def movement_steps_across_cells(model: Model, space: Space) -> bool:
    """A step along a habitat's edge, or along a line of the grid, leaves each cell's inside on one side."""
    cut = False
    values = [value for movement in model.movement.values() for value in movement.values]
    gaps = [gap for gap in comparisons(model, space.habitats, values) if symbols_in(gap) <= {X, Y}]
    if gaps:
        inside = quadrature(space, np.arange(len(space.cell_nodes)), 1, 5)[0].real
        written = dict(zip((X, Y), space.in_expressions(inside.reshape(-1, 2)).T, strict=True))
        symbols, evaluate = compiled(tuple(gaps))
        for gap in evaluate(*map(written.get, symbols)):
            sides = gap.reshape(inside.shape[:2]) > 0
            cut |= bool((sides.any(axis=1) & ~sides.all(axis=1)).any())
    return anywhere(space.comm, cut)
