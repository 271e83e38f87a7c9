"""The test of whether a model describes its rows: a scan of groups of them, at several scales."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from ecotone.studies.fit.checking.partitions import crossed, regions, runs
from ecotone.studies.fit.checking.residuals import Residuals
from ecotone.studies.fit.observations import STEADY
from ecotone.trees import Tree

_MOST_REGIONS, _MOST_PERIODS, _MOST_SIZES = 32, 8, 16
_FEWEST_ROWS = 3  # in the mean group of a partition


class _Partition(NamedTuple):
    """Of some rows of one column. by: the axes that tell its groups apart."""

    rows: np.ndarray
    group: np.ndarray
    by: tuple[str, ...]


def lack_of_fit(residuals: Residuals, tolerance: float) -> Tree:
    """The `p_value` of the model, and the `worst_group` of rows.

    A group with the residual z, in a partition of k groups, gives the p-value 2 Φ(-|z|) k m, where m is the number of
    partitions. By Bonferroni's inequality the least of these is a p-value too, however the groups overlap.
    """
    partitions = [each for rows in residuals.likelihood.columns for each in _partitions(residuals, rows)]
    found = []
    for each in partitions:
        sizes = abs(residuals.of_groups(each.rows, each.group)) * _has_noise(residuals, each.rows, tolerance)
        worst = int(sizes.argmax())
        found.append((2 * ndtr(-sizes[worst]) * len(sizes) * len(partitions), -sizes[worst], worst, each))
    p_value, _, worst, partition = min(found, key=lambda each: each[:2])
    return {"p_value": min(float(p_value), 1.0), "worst_group": _described(residuals, partition, worst)}


def _has_noise(residuals: Residuals, rows: np.ndarray, tolerance: float) -> bool:
    """Data that are matched to within the tolerance leave only the pattern of the discretisation's error."""
    observed, expected = residuals.rows.value[rows], residuals.expected[rows]
    return bool(abs(observed - expected).max() > tolerance * abs(expected).max())


def _partitions(residuals: Residuals, rows: np.ndarray) -> Iterator[_Partition]:
    at, most = {axis: values[rows] for axis, values in residuals.at.items()}, max(len(rows) // _FEWEST_ROWS, 1)
    periods = list(runs(residuals.rows.time[rows], _MOST_PERIODS))
    for places in regions(at, _MOST_REGIONS):
        for times in periods:
            if (group := crossed(places, times)).max() < most:
                yield _Partition(rows, group, ("time",) * bool(times.any()) + tuple(at) * bool(places.any()))
    for sizes in runs(residuals.sizes[rows], min(_MOST_SIZES, most)):
        if sizes.any():
            yield _Partition(rows, sizes, ("predicted",))


def _described(residuals: Residuals, partition: _Partition, number: int) -> Tree:
    rows, table, mean = partition.rows[partition.group == number], residuals.rows, residuals.likelihood.noise.mean
    axes = {"time": table.time, **residuals.at, "predicted": residuals.expected}

    def span(axis: str) -> list[Any]:
        values = np.sort(axes[axis][rows])
        return [None if end == STEADY else end for end in values[[0, -1]].tolist()]

    return {
        "column": table.columns[table.column[rows[0]]],
        "rows": len(rows),
        "observed": float(mean(table.value[rows], 0 * rows)[0]),
        "predicted": float(mean(residuals.expected[rows], 0 * rows)[0]),
        "where": {axis: span(axis) for axis in partition.by},
    }
