"""A study's numbers as CSV files."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ecotone.output.entries import Summary, entry, error_of, flattened, is_list, single_values
from ecotone.output.files import replacing
from ecotone.studies.results import built_in

type Row = dict[str, Any]


def write_tables(folder: Path, summary: Summary) -> None:
    """Write results.csv or sweep.csv, and a file for each series. A sweep's series are stacked, point after point."""
    tables: dict[str, list[tuple[Summary, Row]]] = {}
    if "sweep" in summary:
        tables["sweep"] = [(point, sweep_row(point)) for point in summary["sweep"]]
    else:
        tables["results"] = [(summary, row) for row in result_rows(summary)]
    for point in summary.get("sweep", [summary]):
        for name, rows in _series(point):
            tables.setdefault(name, []).extend((point, row) for row in rows)
    for name, table in tables.items():
        if table:
            names = column_names([row for _, row in table])
            swept = list(table[0][0].get("parameters", ()))
            write_csv(
                folder / f"{name}.csv",
                [*(f"parameters.{key}" if key in names else key for key in swept), *names],
                ([*(point["parameters"][key] for key in swept), *map(row.get, names)] for point, row in table),
            )


def column_names(rows: Sequence[Row]) -> list[str]:
    """The longest row goes first, so that a failed point does not decide the order."""
    return list(dict.fromkeys(key for row in (max(rows, key=len), *rows) for key in row))


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as file:
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)
        file.write(text.getvalue().encode(errors="replace"))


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


def _series(point: Summary) -> Iterator[tuple[str, list[Row]]]:
    if built_in(point, "times") is not None:
        columns = {"time": point["times"]}
        for prefix, summary in _models(point):
            columns |= _columns(summary, ("total", "mean", "probes", "patches"), prefix)
        differences = flattened(point.get("difference") or {}, "difference")
        yield "series", _rows(columns | {k: v for k, v in differences if is_list(v) and k != "difference.times"})
    for prefix, summary in _models(point):
        start = prefix.replace(".", "-")
        for key in ("branch", "scan", "track", "envelope"):
            if built_in(summary, key):
                columns = {name.replace(f"{key}.", "", 1): v for name, v in _columns(summary, (key,), "").items()}
                if key == "envelope":  # The outline has its own number of points.
                    yield f"{start}outline", _rows({axis: columns.pop(axis, []) for axis in "xy"})
                yield start + key, _rows(columns)
        if is_list(built_in(summary, "points")):
            found = enumerate(summary["points"])
            yield f"{start}points", [{**row, "error.value": error_of(summary, f"points.{i}.value")} for i, row in found]
    if isinstance(network := point.get("network"), Mapping):
        patches = [dict(patch) for patch in network["patches"]]
        for patch in patches:
            patch.update(zip("xy", patch.pop("position", None) or (), strict=False))
        yield "patches", patches
        yield "links", [dict(flattened(link)) for link in network["links"]]
    if isinstance(migration := point.get("migration"), Mapping):
        yield "migration", [{"species": name, **move} for name, moves in migration.items() for move in moves or ()]


def _columns(summary: Summary, keys: Sequence[str], prefix: str) -> dict[str, Any]:
    values, errors = {}, {}
    for key in keys:
        for path, series in flattened(summary.get(key, {}), key):
            if not is_list(series):
                continue
            for name in (f"{path}.re", f"{path}.im") if path.endswith("leading_eigenvalue") else (path,):
                values[prefix + name] = series if name == path else entry(summary, name)
                if (error := error_of(summary, name)) is not None:
                    errors[f"{prefix}error.{name}"] = error if is_list(error) else [error] * len(series)
    return values | errors


def _rows(columns: Mapping[str, Any]) -> list[Row]:
    count = max(map(len, columns.values()), default=0)
    return [{name: series[i] if i < len(series) else None for name, series in columns.items()} for i in range(count)]


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run such text as a formula.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in ("\t", "\r") else value
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    return "" if value is None or value != value else value
