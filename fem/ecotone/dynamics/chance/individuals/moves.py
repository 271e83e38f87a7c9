"""Where one individual is after a step of time: the rows of exp(step L), for the generator L of its movement."""

from math import ceil
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack

from ecotone.stencil.compiled import call

SLOT = np.dtype([("threshold", "u4"), ("to", "i4", 2)])
_FIRST_SQUARED, _TERMS = 0.5, 7  # the highest rate times the step from which it is squared, and the terms for that
_NEGLIGIBLE = 1e-7
_FOLDINGS, _MOST_SORTINGS = 4, 400
_AT_EDGES = 1.4  # the factor by which the splitting errs more where rates jump than where they are smooth
_MOST_ENTRIES = 8_000_000  # before another squaring, which about doubles them
_MOST_PRODUCTS = 2.5e9  # in one squaring, which then takes seconds


class Walker:
    """One species' movement on one rank. added: the share of its flows that had to be added."""

    def __init__(self, population: Any) -> None:
        entries, size, sites = population.operator().assembled(), population.size, len(population.sites.weights)
        flows = csr_array((entries.values, (entries.rows, entries.columns)), (size, size))
        # A rate cannot be negative, as it may be across an obtuse angle. The least diffusion that mends that is added.
        wrong = -(flows - diags_array(flows.diagonal())).minimum(0)
        added = wrong.maximum(wrong.T)
        self.added = float(added.sum() / (abs(flows.diagonal()).sum() or 1.0))
        self.generator = csr_array((flows + added - diags_array(added.sum(axis=0))).T / population.mass[:, None])
        unknown = np.rint(population.density(np.arange(1.0, size + 1)) / population.factor).astype(int) - 1
        live = np.flatnonzero(unknown >= 0)
        self._from_sites = csr_array((np.ones(len(live)), (live, unknown[live])), (sites, size))
        shares = (population.sites.weights * population.factor)[live] / population.mass[unknown[live]]
        self._to_sites = csr_array((shares, (unknown[live], live)), (size, sites))
        self._weights = population.sites.weights
        self.fastest = float(-self.generator.diagonal().min(initial=0))

    def chances(self, step: float) -> tuple[csr_array, float]:
        """From site to site, by uniformisation and squaring; and their step, which is shorter if they would not fit."""
        halvings = max(int(np.ceil(np.log2(max(self.fastest * step, 1e-9) / _FIRST_SQUARED))), 0)
        short, found = step / 2**halvings, (one := eye_array(self.generator.shape[0], format="csr"))
        jumps = csr_array(short * (self.generator + self.fastest * one))
        for order in range(_TERMS, 0, -1):
            found = _thinned(one + jumps @ found / order)
        found = found / sum((short * self.fastest) ** n / np.prod(range(1, n + 1)) for n in range(_TERMS + 1))
        while short < 0.99 * step and found.nnz < _MOST_ENTRIES and _products(found) < _MOST_PRODUCTS:
            found, short = _thinned(found @ found), 2 * short
        return csr_array(self._from_sites @ found @ self._to_sites), short

    def splitting_error(self, growth: np.ndarray, step: float) -> float:
        """What alternating the moves P with local rates r adds to a growth rate: step / 12 times the mean over the
        moves of (r_from - r_to)². Lineages count as they do once a few e-foldings have told the best places.
        """
        if not (self.fastest and np.ptp(growth)):
            return 0.0
        chances, short = self.chances(step)
        gain, numbers, worth = np.exp(short * (growth - growth.max())), self._weights, np.ones(len(growth))
        for _ in range(min(ceil(_FOLDINGS / (short * np.ptp(growth))), _MOST_SORTINGS)):
            numbers, worth = (gain * numbers) @ chances, chances @ (gain * worth)
        onward = chances @ (worth[:, None] * growth[:, None] ** [0, 1, 2])
        squares = growth**2 * onward[:, 0] - 2 * growth * onward[:, 1] + onward[:, 2]
        return float(_AT_EDGES * step / 12 * (step / short) * (numbers @ squares) / (numbers @ onward[:, 0]))


def _products(matrix: csr_array) -> float:
    return float(matrix.nnz) ** 2 / matrix.shape[0]


def _thinned(matrix: Any) -> csr_array:
    """What is negligible stays where it is."""
    matrix = csr_array(matrix)
    whole = matrix.sum(axis=1)
    matrix.data[matrix.data < _NEGLIGIBLE] = 0
    matrix.eliminate_zeros()
    return csr_array(matrix + diags_array(whole - matrix.sum(axis=1)))


def alias_table(chances: csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Where each row's slots begin, and the slots. What a row lacks of 1 is lost, which is the cell -1."""
    lost = 1 - chances.sum(axis=1)
    whole = hstack([csr_array(np.where(lost > 1e-12, lost, 0)[:, None]), chances], format="csr")
    rows, slots = whole.indptr.astype(np.int64), np.empty(whole.nnz, SLOT)
    call("alias_tables", len(lost), rows, whole.indices.astype(np.int32) - 1, whole.data, slots)
    return rows, slots
