"""A study's numbers as CSV files."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ecotone.output.storage.files import replacing
from ecotone.results.paths import Row, Summary, entry
from ecotone.results.result import single_values, type_of
from ecotone.results.sweeps import Sweep


def write_tables(folder: Path, summary: Summary) -> None:
    for name, (header, rows) in tables_of(summary).items():
        write_csv(folder / f"{name}.csv", header, rows)


def tables_of(summary: Summary) -> dict[str, tuple[list[str], list[list[Any]]]]:
    """The header and rows of the results or the sweep, and of each series. A sweep's series are stacked."""
    tables: dict[str, list[tuple[Summary, Row]]] = {}
    points = Sweep.of(summary).points
    if "sweep" in summary:
        tables["sweep"] = [(point, sweep_row(point)) for point in points]
    else:
        tables["results"] = [(summary, row) for row in result_rows(summary)]
    for point in points:
        for name, rows in () if "failed" in point else type_of(summary).tables(point):
            tables.setdefault(name, []).extend((point, row) for row in rows)
    found = {}
    for name, table in tables.items():
        if table:
            names = column_names([row for _, row in table])
            swept = list(table[0][0].get("parameters", ()))
            found[name] = (
                [*(f"parameters.{key}" if key in names else key for key in swept), *names],
                [[*(point["parameters"][key] for key in swept), *map(row.get, names)] for point, row in table],
            )
    return found


def column_names(rows: Sequence[Row]) -> list[str]:
    """The longest row goes first, so that a failed point does not decide the order."""
    return list(dict.fromkeys(key for row in (max(rows, key=len), *rows) for key in row))


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as file:
        file.write(as_csv(header, rows))


def as_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode(errors="replace")


def result_rows(summary: Summary) -> list[Row]:
    """One row for each single result, with the full model's beside it in a comparison."""
    rows = {name: {"quantity": name, "value": value, "error": error} for name, value, error in single_values(summary)}
    if full := summary.get("full"):
        for name, value, error in single_values(full):
            row = rows.setdefault(name, {"quantity": name, "value": None, "error": None})
            row |= {"full": value, "full.error": error, "difference": entry(summary.get("difference"), name)}
    return list(rows.values())


def sweep_row(point: Summary) -> Row:
    values: Row = {}
    errors: Row = {}
    for prefix, summary in _models(point):
        for name, value, error in single_values(summary):
            values[prefix + name] = value
            if error is not None:
                errors[f"{prefix}error.{name}"] = error
            if prefix and (difference := entry(point.get("difference"), name)) is not None:
                errors[f"difference.{name}"] = difference
    return values | errors | {"converged": point.get("converged"), "failed": point.get("failed")}


def _models(summary: Summary) -> list[tuple[str, Summary]]:
    return [("", summary), *([("full.", summary["full"])] if summary.get("full") else [])]


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run such text as a formula.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in ("\t", "\r") else value
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    return "" if value is None or value != value else value
