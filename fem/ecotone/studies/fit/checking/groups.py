"""The table that shows where a model misses: data, predictions and residuals of groups of rows."""

from collections.abc import Iterator, Sequence

import numpy as np

from ecotone.results.paths import Row, columns
from ecotone.studies.fit.checking.partitions import regions, runs
from ecotone.studies.fit.checking.residuals import Residuals
from ecotone.studies.fit.observations import STEADY
from ecotone.trees import Tree

_MOST_ALONG, _MOST_REGIONS, _MOST_NAMED = 32, 128, 12
_ROWS_IN_GROUP = 5  # the fewest in the mean group, where places or predictions are joined


def groups_table(sets: Sequence[Residuals]) -> Tree:
    """Sorted by column, then fitted before held out, and then by what the groups are `by`."""
    found = [row for each in sets for rows in each.likelihood.columns for row in _groups(each, rows)]
    return columns(sorted(found, key=lambda row: sets[0].rows.columns.index(str(row["column"]))))


def by_patch(groups: Tree) -> Tree:
    """By column and by name, the patches with the largest residuals, in the form that figures label."""
    found: Tree = {}
    kinds = list(zip(groups["column"], groups["by"], strict=True))
    names = [
        f"{name}, held out" if held else name for name, held in zip(groups["patch"], groups["held_out"], strict=True)
    ]
    for column in dict.fromkeys(groups["column"]):
        rows = [number for number, kind in enumerate(kinds) if kind == (column, "patch")]
        rows = sorted(sorted(rows, key=lambda row: -abs(groups["residual"][row]))[:_MOST_NAMED])
        found[column] = {
            key: {names[row]: groups[key][row] for row in rows} for key in ("observed", "predicted", "residual")
        }
    return found


def _groups(residuals: Residuals, rows: np.ndarray) -> Iterator[Row]:
    table, mean = residuals.rows, residuals.likelihood.noise.mean
    axes = {"time": table.time, **residuals.at}
    for by, kept, group in _partitions(residuals, rows):
        counts, first = np.bincount(group), kept[np.unique(group, return_index=True)[1]]
        found: Tree = {axis: [None] * len(counts) for axis in axes}
        for axis in residuals.at if by == "place" else axes.keys() & {by}:
            values = axes[axis][first] if axis == "patch" else np.bincount(group, axes[axis][kept]) / counts
            found[axis] = values.tolist()
        found |= {
            "rows": counts.tolist(),
            "observed": mean(table.value[kept], group).tolist(),
            "predicted": mean(residuals.expected[kept], group).tolist(),
            "residual": residuals.of_groups(kept, group).tolist(),
        }
        kind = {"column": table.columns[table.column[rows[0]]], "held_out": residuals.fitted is not None, "by": by}
        listed = [kind | dict(zip(found, each, strict=True)) for each in zip(*found.values(), strict=True)]
        # A map colours runs of rows.
        yield from sorted(listed, key=lambda row: row["residual"]) if by == "place" else listed  # type: ignore[arg-type,return-value]


def _partitions(residuals: Residuals, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """What each is by, its rows and their groups."""
    at = {axis: values[rows] for axis, values in residuals.at.items()}
    most = max(len(rows) // _ROWS_IN_GROUP, 2)
    if len(timed := rows[residuals.rows.time[rows] < STEADY]):
        yield "time", timed, _along(residuals.rows.time[timed], most)
    for axis, values in at.items():
        is_name = axis in ("patch", "reach")
        yield axis, rows, np.unique(values, return_inverse=True)[1] if is_name else _along(values, most)
    if "y" in at:
        yield "place", rows, [*regions(at, min(_MOST_REGIONS, most))][-1]
    yield "predicted", rows, [*runs(residuals.sizes[rows], min(_MOST_ALONG // 2, max(most // 2, 2)))][-1]


def _along(values: np.ndarray, most: int) -> np.ndarray:
    """A group for each value, if they are few."""
    distinct, group = np.unique(values, return_inverse=True)
    return group if len(distinct) <= _MOST_ALONG else [*runs(values, min(_MOST_ALONG, most))][-1]
