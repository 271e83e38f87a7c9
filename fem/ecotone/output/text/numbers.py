"""A study's numbers as a table for a reader. A result's interval and its change stand in its own row."""

import re
from collections.abc import Iterator, Mapping

from ecotone.output.data.labels import in_words
from ecotone.output.data.tables import result_rows
from ecotone.results.paths import Summary, entry, error_of, interval_words, is_number, shown
from ecotone.results.result import headline_paths, own, type_of
from ecotone.results.sweeps import Sweep
from ecotone.results.units import unit_of, with_unit
from ecotone.results.wording import Wording

COUNTERS = "work"
_MOST_COLUMNS = 8  # results, in the table of a sweep


def table_of(summary: Summary) -> Iterator[list[str]]:
    """A study's header, and then its rows."""
    return _sweep_table(summary) if "sweep" in summary else _result_table(summary)


def in_full(amount: float) -> str:
    """As 8,270,000, where `shown` has a power of ten."""
    return f"{float(shown(amount)):,.0f}" if 1e4 <= amount < 1e12 else shown(amount)


def _result_table(summary: Summary) -> Iterator[list[str]]:
    full, worded, change = summary.get("full"), type_of(summary).worded(summary), _change_heading(summary)
    worded_in_full = type_of(summary).worded(full) if full else {}
    values = ["Reduced model", "Full model", "Difference"] if full else ["Value ± estimated error"]
    yield ["Result", *values, *change, "Key"]
    elsewhere = _keys_without_rows(summary)
    for row in result_rows(summary):
        path = str(row["quantity"])
        key = path.partition(".")[0]
        if key in elsewhere or None in (worded.get(path, ""), worded.get(key, "")):
            continue
        cells = [worded.get(path) or shown(row["value"], row["error"]) + _interval(summary, path)]
        if full:
            in_full_model = shown(row["full"], row["full.error"]) + _interval(full, path) if "full" in row else ""
            cells.append(worded_in_full.get(path) or in_full_model)
            cells.append("" if row.get("difference") is None else shown(row["difference"]))
        if change:
            cells.append(_change(summary, worded, path))
        yield [with_unit(in_words(path, summary), unit_of(summary, path)), *cells, path]


def _keys_without_rows(summary: Summary) -> set[str]:
    """Those that the heading, other rows or the end of the report hold."""
    keys = {COUNTERS} if own(summary, COUNTERS) else set()
    if isinstance(summary.get("interval"), Mapping) and not own(summary, "interval"):
        keys.add("interval")
    return keys | {"change", "versus"} if _change_heading(summary) else keys


def _sweep_table(summary: Summary) -> Iterator[list[str]]:
    sweep, kind = Sweep.of(summary), type_of(summary)
    models = ("", "full") if sweep.has("full") else ("",)
    paths = headline_paths(sweep.first)[:_MOST_COLUMNS]
    columns = [(model, path) for path in paths for model in models]
    changes = [f"change.{path}" for path in paths if _change_heading(sweep.first) and sweep.has(f"change.{path}")]
    columns += [("", path) for path in changes]
    yield [
        *(with_unit(name, unit_of(summary, f"parameters.{name}")) for name in sweep.parameters),
        *(
            with_unit(in_words(path, sweep.first), unit_of(sweep.first, path)) + ", full model" * bool(model)
            for model, path in columns
        ),
        "Note",
    ]
    for point in sweep.points:
        sources = {model: entry(point, model) or {} for model in models}
        results = [kind.worded(sources[model]).get(path) or _value(sources[model], path) for model, path in columns]
        note = "" if point.get("converged") else "tolerance not met"
        if "failed" in point:
            results, note = [""] * len(columns), f"failed: {point['failed']}"
        yield [*map(shown, point["parameters"].values()), *results, note]


def _change_heading(summary: Summary) -> list[str]:
    """Empty unless the study is `versus` another."""
    return [f"Change against {other}"] if isinstance(other := summary.get("versus"), str) else []


def _change(summary: Summary, worded: Mapping[str, str | None], path: str) -> str:
    path = f"change.{path}"
    return worded.get(path) or (_value(summary, path) if is_number(entry(summary, path)) else "")


def _value(summary: Summary, path: str) -> str:
    return shown(entry(summary, path), error_of(summary, path)) + _interval(summary, path)


def _interval(summary: Summary, path: str) -> str:
    """That which `using` adds, in brackets. An eigenvalue has one for each of its parts."""
    ends = Wording(summary).interval(re.sub(r"\.re$", ".0", re.sub(r"\.im$", ".1", path)))
    return f" ({interval_words(ends)})" if ends and (ends[0] is None or ends[0] != ends[1]) else ""
