"""A study's headline numbers as a few plain lines."""

from collections import Counter
from collections.abc import Iterator, Sequence
from math import inf

from ecotone.output.entries import Summary, derived_names, entry, error_of, is_number, shown, single_values
from ecotone.output.log import printable
from ecotone.output.sweeps import Sweep, setting
from ecotone.studies.results import built_in

_MAX_LINES = 16
_MAX_EQUATION_LINES = 40
_HEADLINES = {
    "simulate": ("total", "arrival_times"),
    "steady": ("stable", "total"),
    "invasion": ("growth_rate", "speed"),
    "outcome": ("outcome", "growth_rates"),
    "threshold": ("value",),
    "front": ("type", "speed", "linear_speed"),
    "continuation": ("stable_until",),
    "modes": ("decay_rates",),
    "sensitivity": ("growth_rate", "derivatives"),
    "reduce": ("diffusion",),
}


def describe(name: str, summary: Summary) -> str:
    """The study's name and kind, then its results, indented."""
    lines = list(_sweep_lines(summary) if "sweep" in summary else _study_lines(summary))
    return printable("\n  ".join([f"{name} ({kind_of(summary)})", *lines, *verdicts(summary)]))


def kind_of(summary: Summary) -> str:
    """The study's kind, and its reduction if it has one."""
    reductions = (point.get("reduction") for point in (summary, *summary.get("sweep", ())))
    return ", ".join(filter(None, (summary.get("kind"), next(filter(None, reductions), None))))


def headline_paths(summary: Summary) -> list[str]:
    """The paths of the single results that answer the study's question."""
    paths = [path for path, _, _ in single_values(summary)]
    keys = (*_HEADLINES.get(summary.get("kind", ""), ()), *derived_names(summary))
    return [path for key in keys for path in paths if path == key or path.startswith(f"{key}.")]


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
    if built_in(summary, "cycles"):
        yield "The densities cycle: they do not settle at this steady state."
    if summary.get("converged") is False:
        yield "The tolerance was not met."
    if summary.get("agrees") is False:
        full = summary.get("full") or {}
        key = next((key for key in ("outcome", "type", "stable") if built_in(summary, key) != full.get(key)), None)
        words = {True: "stable", False: "unstable"}
        reduced, true = (words.get(model.get(key), model.get(key)) for model in (summary, full))  # type: ignore[arg-type]
        detail = f": {reduced}, where the full model gives {true}" if key else " than the full model"
        yield f"The reduction predicts another outcome{detail}."


def _label(path: str, summary: Summary) -> str:
    key, _, rest = path.partition(".")
    if key == "total":
        when = f" at time {shown(entry(summary, 'times.last'))}" if summary.get("kind") == "simulate" else ""
        return f"total of {rest.removesuffix('.last')}{when}"
    probe, _, species = rest.rpartition(".")
    labels = {
        "arrival_times": f"arrival of {species} at {probe}",
        "value": f"critical {summary.get('parameter')}",
        "stable_until": f"stable until {summary.get('parameter')}",
        "growth_rates": f"growth rate of {rest} when rare",
        "decay_rates": f"decay rate {rest}",
        "derivatives": f"derivative in {rest}",
        "diffusion": f"diffusion of {rest}",
    }
    return labels.get(key, key.replace("_", " ")) if key in _HEADLINES.get(summary.get("kind", ""), ()) else path


def _with_error(summary: Summary, path: str) -> str:
    return shown(entry(summary, path), error_of(summary, path))


def _result(summary: Summary, path: str) -> str:
    full = f" (full model: {_with_error(summary['full'], path)})" if summary.get("full") else ""
    return _with_error(summary, path) + full


def _most_telling_first(summary: Summary) -> list[str]:
    """The headlines, with derivatives by their effect, and without the arrival of what was there at the start."""
    effects = {
        f"derivatives.{name}": abs(each) for name, each in (built_in(summary, "scaled_derivatives") or {}).items()
    }
    paths = [p for p in headline_paths(summary) if not (p.startswith("arrival_times.") and entry(summary, p) == 0)]
    return sorted(paths, key=lambda path: -effects.get(path, 0) if path.startswith("derivatives.") else -inf)


def _study_lines(summary: Summary) -> Iterator[str]:
    if equations := built_in(summary, "equations"):
        lines = equations.splitlines()
        yield from _at_most(_MAX_EQUATION_LINES, lines, "reduced.toml")
        yield from (f"{name}: {_result(summary, name)}" for name in derived_names(summary))
        return
    lines = [f"{_label(path, summary)}: {_result(summary, path)}" for path in _most_telling_first(summary)]
    if summary.get("kind") in ("simulate", "steady"):
        last = ".last" * (summary["kind"] == "simulate")
        for species, habitats in (summary.get("mean") or {}).items():
            if 1 < len(habitats) <= 6:
                paths = {name: f"mean.{species}.{name}{last}" for name in habitats}
                means = (f"{name} {_with_error(summary, path)}" for name, path in paths.items())
                lines.append(f"mean density of {species}: {', '.join(means)}")
        for probe, species in (built_in(summary, "probes") or {}).items():
            densities = (f"{name} {_with_error(summary, f'probes.{probe}.{name}.last')}" for name in species)
            lines.append(f"density at {probe}: {', '.join(densities)}")
    if summary.get("kind") == "threshold" and len(summary.get("values") or ()) > 1:
        lines.append(f"all thresholds: {shown(summary['values'])}")
    for index, point in enumerate(summary.get("points") or () if summary.get("kind") == "continuation" else ()):
        value = shown(point["value"], error_of(summary, f"points.{index}.value"))
        lines.append(f"{point['kind'].replace('hopf', 'Hopf')} point at {summary.get('parameter')} = {value}")
    yield from _at_most(_MAX_LINES, lines, "summary.json")


def _sweep_lines(summary: Summary) -> Iterator[str]:
    sweep = Sweep.of(summary)
    yield f"{len(sweep.points)} points over {', '.join(sweep.parameters)}"
    answered = [{**point, "kind": summary["kind"]} for point in sweep.points if "failed" not in point]
    lines = []
    for path in headline_paths(answered[0]) if answered else ():
        lines.append(f"{_label(path, answered[0])}: {_range(answered, path)}")
        if answered[0].get("full"):
            lines.append(f"  in the full model: {_range([point['full'] for point in answered], path)}")
            if differences := list(filter(is_number, (entry(point, f"difference.{path}") for point in answered))):
                lines[-1] += f"; they differ by up to {max(map(abs, differences)):.2g}"
    yield from _at_most(_MAX_LINES, lines, "sweep.csv")


def _range(points: Sequence[Summary], path: str) -> str:
    values = [entry(point, path) for point in points]
    if not (found := list(filter(is_number, values))):
        return ", ".join(f"{value} at {count}" for value, count in Counter(map(shown, values)).most_common())
    errors = list(filter(is_number, (error_of(point, path) for point in points)))
    text = f"{min(found):.4g} to {max(found):.4g}" + (f", errors up to {max(errors):.1g}" if errors else "")
    return text + f" (none at {len(values) - len(found)})" * (len(found) < len(values))


def _at_most(count: int, lines: list[str], file: str) -> list[str]:
    return lines if len(lines) <= count else [*lines[: count - 1], f"... and {len(lines) - count + 1} more in {file}"]
