"""The curves of a panel: results against parameters, time or each other, and branches."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecotone.errors import InputError
from ecotone.model.questions.figures import Curve
from ecotone.output.charts.canvas import Canvas, numbers
from ecotone.output.charts.chart import Label, Look, Marker, Rules, fill, joined
from ecotone.output.charts.colours import COLOURS, NEUTRAL, curve_colour
from ecotone.output.data.gathering import finite_range
from ecotone.results.paths import Summary, entry, error_of, flattened, is_list, is_number
from ecotone.results.sweeps import Sweep, setting
from ecotone.results.wording import Wording

_BIFURCATIONS: dict[str, tuple[Marker, str]] = {
    "fold": ("circle", "fold"),
    "branch": ("square", "branch point"),
    "hopf": ("triangle-up", "Hopf point"),
}
_MARKERS: tuple[Marker, ...] = ("circle", "square", "diamond", "triangle-up", "triangle-down")
_MAX_LABELLED = 12
_MAX_WRITTEN = 8  # values in a panel of a default figure
_BAR_WIDTH = 0.6  # of the step between names
_SHADE = 0.3  # the opacity of a band
_VISIBLE = 0.02  # of the largest value: a smaller error is hardly wider than the line


@dataclass(frozen=True)
class _Series:
    """One line. `point` is the summary that holds it whole, if it does not run across a sweep.

    ends: of each y's 95% interval from a fit. errors: each y's own, across a sweep.
    """

    x: np.ndarray
    y: np.ndarray
    shade_to: np.ndarray | None
    setting: str
    point: Summary | None = None
    ends: Any = None
    errors: np.ndarray | None = None


def add_curve(canvas: Canvas, curve: Curve, study: Sweep) -> None:
    sweep = study.where(curve.where) if curve.where else study
    if curve.x is None and sweep.free and isinstance(curve.y, str):
        curve = replace(curve, x=f"parameters.{sweep.free[0]}")
    if curve.x is None or curve.y is None:
        _add_values(canvas, curve, sweep)
        return
    canvas.suggest("x", curve.x, sweep)
    canvas.suggest("y", curve.y, sweep)
    family = list(_series_of(canvas, curve, sweep))
    for index, series in enumerate(family):
        # Colours start again in each family, so that two families pair up.
        is_by_setting = len(family) > 1 and not curve.colour
        look = look_of(curve.style, curve_colour(index, len(family)) if is_by_setting else _colour_of(canvas, curve))
        if curve.colour and len(family) > 1:
            look = replace(look, opacity=0.3 + 0.7 * index / (len(family) - 1))
        if np.isfinite(series.y).sum() == 1:
            look = replace(look, marker="circle")
        label = ", ".join(part for part in (curve.label, series.setting) if part)
        look = _add_series(canvas, curve, series, look, label)
        if index % -(-len(family) // _MAX_LABELLED) == 0 or index == len(family) - 1:
            canvas.explain(label, look)
    canvas.curves += 1


def _colour_of(canvas: Canvas, curve: Curve) -> str:
    return canvas.colours.get(str(curve.y)) or (COLOURS[curve.colour] if curve.colour else curve_colour(canvas.curves))


def _add_series(canvas: Canvas, curve: Curve, series: _Series, look: Look, label: str) -> Look:
    """Returns its look in the legend."""
    ends = np.array(series.ends or (), float)
    if ends.shape == (len(series.x), 2) and np.isfinite(ends).any():
        _add_band(canvas, series.x, ends[:, 0], ends[:, 1], fill(look.colour, 0.2), "95% interval")
        canvas.common_legend["95% interval"] = fill(NEUTRAL, 0.2)
    elif series.errors is not None and series.shade_to is None:
        _add_errors(canvas, series.x, series.y, series.errors, look.colour)
    if series.shade_to is not None:
        return _add_nested_band(canvas, series, look.colour, label)
    if series.point and (stable := _branch_entry(curve, series.point, "stable")) is not None:
        _add_branch(canvas, curve, series, np.array(stable, dtype=bool), look, label)
    else:
        canvas.trace(series.x, series.y, look, label)
    return look


def _add_errors(canvas: Canvas, x: np.ndarray, y: np.ndarray, errors: np.ndarray, colour: str) -> None:
    """As a band, if they are large enough to be seen, as those of sampling are."""
    known = np.isfinite(y + errors)
    if known.sum() > 1 and np.median(errors[known]) > _VISIBLE * abs(y[known]).max():
        _add_band(canvas, x, y - errors, y + errors, fill(colour, 0.2), "error")
        canvas.common_legend["error"] = fill(NEUTRAL, 0.2)


def _add_nested_band(canvas: Canvas, series: _Series, colour: str, label: str) -> Look:
    """A later band of one colour, as in a fan of quantiles, is darker, so that the legend tells them apart."""
    assert series.shade_to is not None
    earlier = [name for name, look in canvas.legend.items() if look.filled and look.colour == colour]
    depth = earlier.index(label) if label in earlier else len(earlier) * bool(label)
    _add_band(canvas, series.x, series.y, series.shade_to, fill(colour, _SHADE), label)
    return fill(colour, 1 - (1 - _SHADE) ** (depth + 1))


def _add_band(canvas: Canvas, x: np.ndarray, one: np.ndarray, other: np.ndarray, look: Look, name: str) -> None:
    known = np.flatnonzero(np.isfinite(x + one + other))
    runs = np.split(known, np.flatnonzero(np.diff(known) > 1) + 1)
    rings = [np.c_[np.r_[x[run], x[run][::-1]], np.r_[one[run], other[run][::-1]]] for run in runs if len(run)]
    canvas.trace(*joined(rings), look, name)


def look_of(style: str, colour: str) -> Look:
    if style == "points":
        return Look(colour, "none", marker="circle")
    if style == "line-points":
        return Look(colour, marker="circle", size=3)
    return Look(colour, style)  # type: ignore[arg-type]


def _series_of(canvas: Canvas, curve: Curve, sweep: Sweep) -> Iterator[_Series]:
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
                yield _Series(x, y, rest[0] if rest else None, label, point, Wording(point).interval(str(curve.y)))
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
            yield _Series(np.hstack([part[0] for part in parts]), np.hstack([part[1] for part in parts]), None, label)
            continue
        x, y, *rest = _aligned(columns)
        failed = np.array(["failed" in point for point in group.points])
        rough = np.array([point.get("converged") is False for point in group.points]) & ~failed
        if across:
            canvas.failures.update(x[failed].tolist())
        canvas.mark_unconverged(x[rough].tolist(), y[rough].tolist())
        ends = [Wording(point).interval(str(curve.y)) or (None, None) for point in group.points]
        errors = [error_of(point, str(curve.y)) for point in group.points]
        errors = [each if is_number(each) else np.nan for each in errors]
        yield _Series(x, y, rest[0] if rest else None, label, ends=ends, errors=np.array(errors, float))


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


def _add_branch(canvas: Canvas, curve: Curve, series: _Series, stable: np.ndarray, look: Look, label: str) -> None:
    """Stable parts solid, unstable parts dashed, and bifurcations marked."""
    x, y = series.x, series.y
    points = _branch_entry(curve, series.point or {}, "points") or ()
    # A step has the stability of its end that is no bifurcation.
    special = np.isin(np.arange(len(x)), [point.get("index") for point in points])
    steps = np.where(special[:-1], stable[1:], np.where(special[1:], stable[:-1], stable[:-1] & stable[1:]))
    for run in np.split(np.arange(len(steps)), np.flatnonzero(np.diff(steps)) + 1) if len(steps) else ():
        part, is_stable = slice(run[0], run[-1] + 2), steps[run[0]]
        name = label if is_stable else ", ".join(filter(None, (label, "unstable")))
        canvas.trace(x[part], y[part], replace(look, stroke="line" if is_stable else "dashed"), name)
    if not stable.all():
        canvas.common_legend |= {"stable": Look(NEUTRAL), "unstable": Look(NEUTRAL, "dashed")}
    for point in (each for each in points if each.get("index") is not None and each["index"] < len(x)):
        other: tuple[Marker, str] = "diamond", point["kind"]
        marker, name = _BIFURCATIONS.get(point["kind"], other)
        place, height = point["value"] if str(curve.x).endswith(".value") else x[point["index"]], y[point["index"]]
        mark = Look(NEUTRAL, "none", marker=marker, size=6, face="white", width=1)
        canvas.trace([place], [height], replace(mark, colour=look.colour), name)
        canvas.common_legend[name] = mark
        if curve.study == "" and place not in canvas.written and len(points) <= _MAX_WRITTEN:
            canvas.written.add(place)
            canvas.marks.append(Label(f"{place:.3g}", place, height))


def _add_values(canvas: Canvas, curve: Curve, sweep: Sweep) -> None:
    """A result without a partner: straight lines at its values, or as points, one beside the other."""
    key, path = ("y", curve.y) if curve.y is not None else ("x", curve.x)
    assert path is not None
    found = sweep.column(path, key)
    value = found[0] if len(found) == 1 else found
    if curve.style == "points" and key == "y":
        _add_named_points(canvas, curve, value)
        canvas.suggest("y", path, sweep)
    else:
        _add_levels(canvas, curve, sweep, key, value)


def _add_named_points(canvas: Canvas, curve: Curve, value: Any) -> None:
    """Each entry of a list or a table above its name. Later curves are rings, so that earlier ones show through."""
    named = dict(enumerate(value)) if is_list(value) else value
    entries = dict(flattened(named)) if isinstance(named, Mapping) else {str(curve.y).removeprefix("full."): value}
    names = canvas.hints["x"].names
    names += [name for name in entries if name not in names]
    x, y = [names.index(name) for name in entries], numbers(list(entries.values()), "y")
    colour = _colour_of(canvas, curve)
    look = Look(colour, "none", marker=_MARKERS[canvas.curves % len(_MARKERS)], size=6, width=1)
    if canvas.curves:
        look = replace(look, size=8, face="open")
    elif curve.study == "":
        colours = [canvas.colours.get(name, colour) for name in entries]
        _add_bars(canvas, np.array(x), y, colours)
        look = replace(look, colour=colour if set(colours) == {colour} else NEUTRAL, size=4)
    if curve.study == "" and len(x) * (canvas.curves + 1) <= _MAX_WRITTEN:
        least = 0.05 * finite_range(abs(y))[1]
        known = ((place, height) for place, height in zip(x, y, strict=True) if abs(height) > max(least, 0))
        canvas.marks += [
            Label(_written(height), place, height, (0, 1 if height > 0 else -1)) for place, height in known
        ]
    canvas.curves += 1
    canvas.trace(x, y, look, curve.label or "")
    canvas.explain(curve.label, look)


def _add_bars(canvas: Canvas, x: np.ndarray, y: np.ndarray, colours: list[str]) -> None:
    half = min(_BAR_WIDTH, 0.2 * len(x)) / 2  # A lone bar would fill its panel.
    for colour in dict.fromkeys(colours):
        own = (np.array(colours) == colour) & np.isfinite(y)
        bars = [
            np.c_[at + half * np.array([-1, -1, 1, 1, -1]), [0, top, top, 0, 0]]
            for at, top in zip(x[own], y[own], strict=True)
        ]
        canvas.trace(*joined(bars), fill(colour, 0.55), is_quiet=True)


def _written(value: float) -> str:
    rough = float(f"{value:.3g}")
    return (f"{rough:,.0f}" if 1e3 <= abs(rough) < 1e9 else f"{rough:g}").replace("-", "−")


def _add_levels(canvas: Canvas, curve: Curve, sweep: Sweep, key: str, value: Any) -> None:
    """Lines across the panel at values on the axis `key`, or bands from them to `shade_to`."""
    levels, colour = np.atleast_1d(numbers(value, key)), COLOURS[curve.colour or "grey"]
    levels, ends = levels[np.isfinite(levels)], None
    look = replace(look_of(curve.style, colour), width=0.9, marker="")
    if curve.shade_to is not None:
        other = numbers(sweep.column(curve.shade_to, "shade_to"), "shade_to")[0]
        levels, look = levels if np.isfinite(other) else levels[:0], fill(colour, 0.25)
        ends = np.full(len(levels), other)
    if len(levels):
        canvas.marks.append(Rules(key, levels, look, curve.label or "", ends))
        canvas.explain(curve.label, look)
