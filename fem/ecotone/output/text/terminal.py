"""A study's headline numbers as a few plain lines."""

import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence

from ecotone.output.text.log import printable
from ecotone.results.paths import Summary, at_most, entry, error_of, interval_words, is_number, rounded, shown
from ecotone.results.result import Result, headline_paths, type_of, words_of
from ecotone.results.sweeps import Sweep, setting
from ecotone.results.units import unit_of
from ecotone.results.wording import Wording, with_error

_WIDTH = 110


def describe(name: str, summary: Summary) -> str:
    """The study's name and kind, then its conclusion and its results, indented."""
    lines = list(_sweep_lines(summary) if "sweep" in summary else _study_lines(summary))
    found = textwrap.wrap(words_of(summary, "conclusion") or "", _WIDTH, break_on_hyphens=False)
    return printable("\n  ".join([f"{name} ({kind_of(summary)})", *found, *lines, *verdicts(summary)]))


def kind_of(summary: Summary) -> str:
    """The study's kind, and its reduction if it has one."""
    reductions = (point.get("reduction") for point in (summary, *summary.get("sweep", ())))
    return ", ".join(filter(None, (summary.get("kind"), next(filter(None, reductions), None))))


def verdicts(summary: Summary) -> Iterator[str]:
    """What the reader must not miss: failures, a missed tolerance, and a reduction that misleads."""
    if "sweep" in summary:
        points = summary["sweep"]
        failed = [point for point in points if "failed" in point]
        if failed:
            where = setting(list(failed[0]["parameters"]), list(failed[0]["parameters"].values()))
            yield f"{len(failed)} of {len(points)} points failed. The first, at {where}: {failed[0]['failed']}"
        if rough := sum(point.get("converged") is False for point in points) - len(failed):
            yield f"The tolerance was not met at {rough} of {len(points)} points."
        if differing := sum(point.get("agrees") is False for point in points):
            yield f"The reduction predicts another outcome than the full model at {differing} of {len(points)} points."
        return
    yield from type_of(summary).cautions(summary)
    if summary.get("converged") is False:
        yield "The tolerance was not met."
    if summary.get("agrees") is False:
        full = summary.get("full") or {}
        key = type_of(summary).category()
        key = key if key and summary.get(key) != full.get(key) else None
        words = {True: "stable", False: "unstable"}
        reduced, true = (words.get(model.get(key), model.get(key)) for model in (summary, full))  # type: ignore[arg-type]
        detail = f": {reduced}, where the full model gives {true}" if key else " than the full model"
        yield f"The reduction predicts another outcome{detail}."


def _result(summary: Summary, path: str) -> str:
    full = f" (full model: {with_error(summary, f'full.{path}')})" if summary.get("full") else ""
    ends = Wording(summary).interval(path)
    changes = "versus" in summary and is_number(entry(summary, f"change.{path}"))
    change = f" (change: {with_error(summary, f'change.{path}')})" if changes else ""
    return with_error(summary, path) + (f" ({interval_words(ends)})" if ends else "") + full + change


def _study_lines(summary: Summary) -> list[str]:
    kind = type_of(summary)
    headlines = {path: f"{kind.label(path, summary)}: {_result(summary, path)}" for path in headline_paths(summary)}
    return at_most(kind.most_lines, kind.lines(summary, headlines), "summary.json")


def _sweep_lines(summary: Summary) -> Iterator[str]:
    sweep = Sweep.of(summary)
    yield f"{len(sweep.points)} points over {', '.join(sweep.parameters)}"
    answered = sweep.answered.points
    lines = []
    for path in headline_paths(answered[0]) if answered else ():
        lines.append(f"{type_of(summary).label(path, answered[0])}: {_range(answered, path)}")
        if answered[0].get("full"):
            lines.append(f"  in the full model: {_range([point['full'] for point in answered], path)}")
            if differences := list(filter(is_number, (entry(point, f"difference.{path}") for point in answered))):
                lines[-1] += f"; they differ by up to {max(map(abs, differences)):.2g}"
    yield from at_most(Result.most_lines, lines, "sweep.csv")


def _range(points: Sequence[Summary], path: str) -> str:
    values = [entry(point, path) for point in points]
    if not (found := list(filter(is_number, values))):
        return ", ".join(f"{value} at {count}" for value, count in Counter(map(shown, values)).most_common())
    errors = list(filter(is_number, (error_of(point, path) for point in points)))
    ends = (end((p for p in points if is_number(entry(p, path))), key=lambda p: entry(p, path)) for end in (min, max))
    text = " to ".join(rounded(entry(point, path), error_of(point, path), 4) for point in ends)
    text = f"{text} {unit_of(points[0], path)}".rstrip() + (f", errors up to {max(errors):.1g}" if errors else "")
    return text + f" (none at {len(values) - len(found)})" * (len(found) < len(values))
