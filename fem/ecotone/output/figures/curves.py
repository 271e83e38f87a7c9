"""The curves of a panel: results against parameters, time or each other, branches, and profiles."""

import csv
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from ecotone.errors import InputError, suggest
from ecotone.model.questions.figures import Curve, Profile
from ecotone.output.data.labels import drawn_unit
from ecotone.output.figures import style
from ecotone.output.figures.canvas import Canvas, numbers
from ecotone.output.figures.profiles import broken
from ecotone.output.storage.files import safe_name
from ecotone.results.paths import Summary, entry, flattened, is_list
from ecotone.results.sweeps import Sweep, nearest_value, setting
from ecotone.results.wording import Wording

_BIFURCATIONS = {"fold": ("o", "fold"), "branch": ("s", "branch point"), "hopf": ("^", "Hopf point")}
_MAX_LABELLED = 12
_MAX_WRITTEN = 8  # values in a panel of a default figure


@dataclass(frozen=True)
class _Trace:
    """One line. `point` is the summary that holds it whole, if it does not run across a sweep.

    ends: of each y's 95% interval from a fit.
    """

    x: np.ndarray
    y: np.ndarray
    shade_to: np.ndarray | None
    setting: str
    point: Summary | None = None
    ends: Any = None


def draw_curve(canvas: Canvas, curve: Curve, study: Sweep) -> None:
    sweep = study.where(curve.where)
    if curve.x is None and sweep.free and isinstance(curve.y, str):
        curve = replace(curve, x=f"parameters.{sweep.free[0]}")
    if curve.x is None or curve.y is None:
        _draw_values(canvas, curve, sweep)
        return
    canvas.suggest("x", curve.x, sweep)
    canvas.suggest("y", curve.y, sweep)
    traces = list(_traces(canvas, curve, sweep))
    for index, trace in enumerate(traces):
        # Colours start again in each family, so that two families pair up.
        colour = style.colour(index, len(traces)) if len(traces) > 1 else style.colour(canvas.curves)
        look = _look(curve.style, style.COLOURS[curve.colour] if curve.colour else colour)
        if curve.colour and len(traces) > 1:
            look["alpha"] = 0.3 + 0.7 * index / (len(traces) - 1)
        if np.isfinite(trace.y).sum() == 1:
            look["marker"] = "o"
        if trace.shade_to is not None:
            handle: Any = canvas.axes.fill_between(
                trace.x, trace.y, trace.shade_to, color=look["color"], alpha=0.3, lw=0
            )
        elif trace.point and (stable := _branch_entry(curve, trace.point, "stable")) is not None:
            handle = _draw_branch(canvas, curve, trace, np.array(stable, dtype=bool), look)
        else:
            (handle,) = canvas.axes.plot(trace.x, trace.y, **look)
        if (ends := np.array(trace.ends or (), float)).shape == (len(trace.x), 2) and np.isfinite(ends).any():
            band = canvas.axes.fill_between(trace.x, *ends.T, color=look["color"], alpha=0.2, lw=0)
            canvas.legend.setdefault("95% interval", band)
        label = ", ".join(part for part in (curve.label, trace.setting) if part)
        if label and (index % -(-len(traces) // _MAX_LABELLED) == 0 or index == len(traces) - 1):
            canvas.legend.setdefault(label, handle)
    canvas.curves += 1


def _look(stroke: str, colour: Any) -> dict[str, Any]:
    if stroke == "points":
        return {"color": colour, "linestyle": "", "marker": "o", "zorder": 3}
    if stroke == "line-points":
        return {"color": colour, "marker": "o", "markersize": 3}
    return {"color": colour, "linestyle": style.STROKES[stroke]}


def _traces(canvas: Canvas, curve: Curve, sweep: Sweep) -> Iterator[_Trace]:
    assert curve.x is not None and curve.y is not None
    across, up = sweep.parameter(curve.x), sweep.parameter(curve.y)
    paths = {"x": f"parameters.{across}" if across else curve.x, "y": curve.y}
    if curve.shade_to is not None:
        paths["shade_to"] = curve.shade_to
    columns = {key: sweep.column(path, key) for key, path in paths.items()}
    along = across or up
    if not along and any(is_list(value) for column in columns.values() for value in column):
        for index, point in enumerate(sweep.points):
            if "failed" not in point:
                x, y, *rest = _aligned({key: column[index] for key, column in columns.items()})
                label = setting(sweep.free, [point["parameters"][name] for name in sweep.free])
                yield _Trace(x, y, rest[0] if rest else None, label, point, Wording(point).interval(str(curve.y)))
        return
    along = along or next(reversed(sweep.free), None)
    others = [name for name in sweep.free if name != along]
    for values, group in sweep.groups(others).items():
        if along:
            group = Sweep(sorted(group.points, key=lambda point: point["parameters"][along]), group.whole)
        columns = {key: group.column(path, key) for key, path in paths.items()}
        label = setting(others, values)
        if any(is_list(value) for column in columns.values() for value in column):
            if curve.style != "points":
                raise InputError.at(
                    ("y",), 'is a list at each point. Add .last, .max or an index, or use style = "points".'
                )
            parts = [_aligned(dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]
            yield _Trace(np.hstack([part[0] for part in parts]), np.hstack([part[1] for part in parts]), None, label)
            continue
        x, y, *rest = _aligned(columns)
        failed = np.array(["failed" in point for point in group.points])
        rough = np.array([point.get("converged") is False for point in group.points]) & ~failed
        if across:
            canvas.mark_failures(x[failed].tolist())
        canvas.mark_unconverged(x[rough].tolist(), y[rough].tolist())
        ends = [Wording(point).interval(str(curve.y)) or (None, None) for point in group.points]
        yield _Trace(x, y, rest[0] if rest else None, label, ends=ends)


def _aligned(columns: Mapping[str, Any]) -> list[np.ndarray]:
    arrays = [np.atleast_1d(numbers(column, key)) for key, column in columns.items()]
    try:
        return list(np.broadcast_arrays(*arrays))
    except ValueError:
        lengths = " and ".join(f"`{key}` has {len(array)}" for key, array in zip(columns, arrays, strict=True))
        raise InputError(f"the results must have equally many values, but {lengths}.") from None


def _branch_entry(curve: Curve, point: Summary, path: str) -> Any:
    """An entry beside the branch that the curve draws; None if it draws none."""
    if not (found := re.match(r"(full\.)?(branch|branches\.\d+)\.", str(curve.y))):
        return None
    return entry(point, (found[1] or "") + path if (found[2], path) == ("branch", "points") else found[0] + path)


def _draw_branch(canvas: Canvas, curve: Curve, trace: _Trace, stable: np.ndarray, look: dict[str, Any]) -> Line2D:
    """Stable parts solid, unstable parts dashed, and bifurcations marked."""
    axes, x, y = canvas.axes, trace.x, trace.y
    points = _branch_entry(curve, trace.point or {}, "points") or ()
    # A step has the stability of its end that is no bifurcation.
    special = np.isin(np.arange(len(x)), [point.get("index") for point in points])
    steps = np.where(special[:-1], stable[1:], np.where(special[1:], stable[:-1], stable[:-1] & stable[1:]))
    for run in np.split(np.arange(len(steps)), np.flatnonzero(np.diff(steps)) + 1) if len(steps) else ():
        part = slice(run[0], run[-1] + 2)
        axes.plot(x[part], y[part], **look | {"linestyle": style.STROKES["line" if steps[run[0]] else "dashed"]})
    if not stable.all():
        canvas.legend["stable"] = Line2D([], [], color="#444444")
        canvas.legend["unstable"] = Line2D([], [], color="#444444", linestyle=style.STROKES["dashed"])
    for point in points:
        marker, name = _BIFURCATIONS.get(point["kind"], ("D", point["kind"]))
        if point.get("index") is not None and point["index"] < len(x):
            place = point["value"] if str(curve.x).endswith(".value") else x[point["index"]]
            mark: dict[str, Any] = {"marker": marker, "markersize": 6, "markerfacecolor": "white", "linestyle": ""}
            axes.plot([place], [y[point["index"]]], color=look["color"], zorder=4, **mark)
            canvas.legend[name] = Line2D([], [], color="#444444", **mark)
            if curve.study == "" and place not in canvas.marked and len(points) <= _MAX_WRITTEN:
                canvas.marked.add(place)
                style.write_at(axes, f"{place:.3g}", place, y[point["index"]])
    return Line2D([], [], **look)


def _draw_values(canvas: Canvas, curve: Curve, sweep: Sweep) -> None:
    """A result without a partner: straight lines at its values, or as points, one beside the other."""
    key, path = ("y", curve.y) if curve.y is not None else ("x", curve.x)
    assert path is not None
    found = sweep.column(path, key)
    value = found[0] if len(found) == 1 else found
    if curve.style == "points" and key == "y":
        handles = _draw_named_points(canvas, curve, value)
        canvas.suggest("y", path, sweep)
    else:
        handles = _draw_levels(canvas, curve, sweep, key, value)
    if curve.label and handles:
        canvas.legend.setdefault(curve.label, handles[0])


def _draw_named_points(canvas: Canvas, curve: Curve, value: Any) -> list[Any]:
    """Each entry of a list or a table above its name. Later curves are rings, so that earlier ones show through."""
    named = dict(enumerate(value)) if is_list(value) else value
    entries = dict(flattened(named)) if isinstance(named, Mapping) else {str(curve.y).removeprefix("full."): value}
    canvas.names_along_x += [name for name in entries if name not in canvas.names_along_x]
    x, y = [canvas.names_along_x.index(name) for name in entries], numbers(list(entries.values()), "y")
    look = _look("points", style.COLOURS[curve.colour] if curve.colour else style.colour(canvas.curves))
    look["marker"] = "osD^v"[canvas.curves % 5]
    look |= {"markersize": 8, "fillstyle": "none"} if canvas.curves else {"markersize": 6}
    if curve.study == "" and not canvas.curves:
        canvas.axes.vlines(x, 0, y, color=look["color"], linewidth=1)
        canvas.axes.margins(y=0.1)
        for place, height in zip(x, y, strict=True) if len(x) <= _MAX_WRITTEN else ():
            if abs(height) > 0.05 * np.nanmax(abs(y)):
                style.write_at(canvas.axes, f"{height:.3g}".replace("-", "−"), place, height)
    canvas.curves += 1
    return canvas.axes.plot(x, y, **look)


def _draw_levels(canvas: Canvas, curve: Curve, sweep: Sweep, key: str, value: Any) -> list[Any]:
    """Lines across the panel at values on the axis `key`, or bands from them to `shade_to`."""
    axes, colour = canvas.axes, style.COLOURS[curve.colour or "grey"]
    levels = [level for level in np.atleast_1d(numbers(value, key)) if np.isfinite(level)]
    if curve.shade_to is None:
        line = axes.axhline if key == "y" else axes.axvline
        look: dict[str, Any] = _look(curve.style, colour) | {"linewidth": 0.9, "zorder": 1.5, "marker": ""}
        return [line(level, **look) for level in levels]
    band = axes.axhspan if key == "y" else axes.axvspan
    other = numbers(sweep.column(curve.shade_to, "shade_to"), "shade_to")[0]
    return [band(level, other, color=colour, alpha=0.25, lw=0) for level in levels if np.isfinite(other)]


def draw_profile(canvas: Canvas, profile: Profile, study: Sweep, results: Path) -> None:
    """Draw from the study's CSV of profiles, which is there after a resumed run too."""
    path = results / safe_name(profile.study) / f"{safe_name(profile.field)}-profiles.csv"
    if not path.is_file():
        stored = [file.name.removesuffix("-profiles.csv") for file in sorted(path.parent.glob("*-profiles.csv"))]
        advice = suggest(profile.field, stored) if stored else "Only unswept studies on a line have any."
        raise InputError.at(("field",), f"that study has no profiles of {profile.field!r}. {advice}")
    with path.open(encoding="utf-8", newline="") as file:
        (frame_name, _, _, *names), *rows = csv.reader(file)
    if profile.species not in names:
        raise InputError.at(("species",), f"{profile.species!r} is not known. {suggest(profile.species, names)}")
    column = 3 + names.index(profile.species)
    frames, x, y = np.array([(row[0], row[1], row[column] or "nan") for row in rows], dtype=float).T
    habitat = np.array([row[2] for row in rows])
    stored_times = np.unique(frames).tolist()
    times = [nearest_value(stored_times, float(time), ("times",)) for time in profile.times] or [frames[-1]]
    look = _look(profile.style, style.COLOURS[profile.colour] if profile.colour else style.colour(canvas.curves))
    for index, time in enumerate(times):
        chosen = frames == time
        fading = 0.35 + 0.65 * (index + 1) / len(times) if len(times) > 1 else 1
        (line,) = canvas.axes.plot(*broken(x[chosen], y[chosen], habitat[chosen]), alpha=fading, **look)
        if (habitat != habitat[0]).any():  # Hairlines at the jumps lead the eye from patch to patch.
            canvas.axes.plot(x[chosen], y[chosen], alpha=0.6 * fading, color=look["color"], linewidth=0.4)
        label = profile.species if profile.label is None else profile.label
        if label:
            canvas.legend.setdefault(f"{label}, {frame_name} = {time:.4g}" if len(times) > 1 else label, line)
    canvas.suggest("x", "x", study)
    canvas.units["y"].append(drawn_unit(study.first, f"fields.{profile.field}.{profile.species}"))
    canvas.labels["y"].append(profile.field.removeprefix("full-"))
    canvas.curves += 1
