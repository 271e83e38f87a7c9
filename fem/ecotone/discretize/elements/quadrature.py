"""The terms of the weak form that no compiled form holds, summed cell by cell with the nodes' own quadrature.

A flux J adds -integral(J . grad v) to the equation of the test function v. As the test functions of a cell add up to 1,
every such term conserves individuals. Complex steps pass through.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

_ROUNDING = 1e-11  # of the largest: smaller values of a basis function or a cell's map are zero


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Indices: c is a cell, q a point in it, m and n its nodes, a a reference axis and i a real one.

    nodes[c, n]: the sites. basis[q, n], slopes[a, q, n]: on the reference cell.
    inverse[c, q, a, i]: the derivative of the map onto it. measure[c, q]: the weights.
    tested[c, m]: whether the cell adds to that node's equation, if not all do. skewed: a tensor mixes the axes.
    """

    nodes: np.ndarray
    basis: np.ndarray
    slopes: np.ndarray
    inverse: np.ndarray
    measure: np.ndarray
    tested: np.ndarray | float = 1.0
    skewed: bool = False

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """[c, q] of values at the sites."""
        return values[self.nodes] @ self.basis.T

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """[c, q, i] of values at the sites."""
        local = values[self.nodes]
        along = np.tensordot(local - local[:, :1], self.slopes, (1, 2))
        return np.einsum("caq,cqai->cqi", along, self.inverse)

    def inflow(self, flux: np.ndarray) -> np.ndarray:
        """[c, m]: the integral of flux[c, q, i] . grad v."""
        return np.tensordot(self._weighed(flux), self.slopes, ((2, 1), (0, 1))) * self.tested

    def carrying(self, velocity: np.ndarray) -> np.ndarray:
        """The entries -integral(u velocity . grad v), for velocity[c, q, i]."""
        m, n = self._pairs
        reference = np.einsum("aqp,qp->qap", self.slopes[..., m], self.basis[:, n])
        return self._entries(-np.tensordot(self._weighed(velocity), reference, 2))

    def diffusing(self, coefficient: np.ndarray, tensor: np.ndarray | None = None) -> np.ndarray:
        """The entries integral(coefficient grad v . tensor grad u), for coefficient[c, q]."""
        (m, n), inverse = self._pairs, self.inverse
        metric = (inverse if tensor is None else inverse @ tensor) @ inverse.swapaxes(2, 3)
        reference = np.einsum("aqp,bqp->qabp", self.slopes[..., m], self.slopes[..., n])
        return self._entries(np.tensordot((self.measure * coefficient)[..., None, None] * metric, reference, 3))

    @cached_property
    def rows(self) -> np.ndarray:
        """The site of each entry's v."""
        return self.nodes[:, self._pairs[0]].ravel()

    @cached_property
    def columns(self) -> np.ndarray:
        """The site of each entry's u."""
        return self.nodes[:, self._pairs[1]].ravel()

    def repeated(self, copies: int, onward: np.ndarray) -> "Quadrature":
        """For `Population.repeated`, in which each site lies `onward` copies beyond that of its cell.

        Cells past the ends see the last copy again, and add only to what lies within.
        """
        beyond = int(abs(onward).max(initial=0))
        copy = np.arange(-beyond, copies + beyond)[:, None, None] + onward[self.nodes]
        inside = copy.clip(0, copies - 1)
        return replace(
            self,
            nodes=np.concatenate(self.nodes * copies + inside),
            inverse=np.concatenate([self.inverse] * len(copy)),
            measure=np.concatenate([self.measure] * len(copy)),
            tested=np.concatenate(copy == inside),
        )

    def _weighed(self, vectors: np.ndarray) -> np.ndarray:
        return np.einsum("cqai,cqi->cqa", self.inverse, vectors * self.measure[..., None])

    def _entries(self, by_cell: np.ndarray) -> np.ndarray:
        return (by_cell * self.tested[:, self._pairs[0]] if isinstance(self.tested, np.ndarray) else by_cell).ravel()

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        """The m and n of the entries. On rectangles, nodes that share no grid line have none."""
        slopes, basis = (abs(each) > _ROUNDING * abs(each).max() for each in (self.slopes, self.basis))
        size = abs(self.inverse)
        if self.skewed or ((size > _ROUNDING * size.max(axis=3, keepdims=True)).sum(axis=3) > 1).any():
            slopes = slopes.any(axis=0, keepdims=True)
        return np.nonzero(np.any([along.T @ (along | basis) for along in slopes], axis=0))
