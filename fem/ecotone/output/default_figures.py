"""The figures that each kind of study gets without being asked, as `Figure` records on the study named ""."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args

from ecotone.model.figures import Colour, ColourMap, Curve, Figure, Panel, Strip
from ecotone.output.entries import Summary, derived_names, entry, flattened, is_number, single_values
from ecotone.output.gathering import spread
from ecotone.output.sweeps import Sweep, setting

_COLOURS = get_args(Colour.__value__)
_MAX_PANELS = 12
_FEW = 4  # values of a parameter, which are then curves and not an axis of a map
_ZERO = Curve(y=0.0, style="dotted")
_CATEGORY = {"outcome": "outcome", "front": "type", "steady": "stable"}


@dataclass(frozen=True)
class _Quantity:
    """Results that share an axis: their paths, by their labels in the legend."""

    label: str
    paths: Mapping[str, str]
    signed: bool = False


def default_figures(summary: Summary, title: str) -> Iterator[tuple[str, Figure]]:
    """Each figure with the stem of its files."""
    sweep = Sweep.of(summary)
    groups = _sweep_panels(sweep, summary["kind"]) if "sweep" in summary else _study_panels(sweep, summary)
    for stem, panels, columns in groups:
        if drawn := [panel for panel in panels if any(layer.study is not None for _, layer in panel.layers())]:
            note = f" (the first {_MAX_PANELS} of {len(drawn)} panels)" if len(drawn) > _MAX_PANELS else ""
            yield stem, Figure(panels=tuple(drawn[:_MAX_PANELS]), title=title + note, columns=columns)


def _curves(
    sweep: Sweep, x: str | None, paths: Mapping[str, str], *, full_style: Any = "dashed", **options: Any
) -> tuple[Curve, ...]:
    """A curve for each path, and in a comparison the full model's in the same colour."""
    curves = []
    compared = sweep.has("full")
    families = x is not None and len(set(sweep.free) - set(options.get("where", ()))) > 1
    for index, (label, path) in enumerate(list(paths.items())[: len(_COLOURS)]):
        for model, prefix in (("reduced", ""), ("full", "full.")) if compared else (("", ""),):
            if sweep.has(prefix + path):
                automatic = families or x is None or len(paths) == 1
                look: dict[str, Any] = {"colour": None if automatic else _COLOURS[index], **options}
                if path == "linear_speed":  # It equals a pulled front's, and would hide it.
                    look["style"] = "dashed"
                if prefix and not path.startswith("branch."):
                    look["style"] = full_style
                along = x if x is None or x.startswith("parameters.") else prefix + x
                name = ", ".join(filter(None, (label, model)))
                curves.append(Curve(study="", x=along, y=prefix + path, label=name, **look))
    return tuple(curves)


def _keys(summary: Summary, path: str) -> list[str]:
    """The keys of a table of results, in the reduced or the full model."""
    tables = (entry(summary, path), entry(summary, f"full.{path}"))
    return list(dict.fromkeys(key for table in tables if isinstance(table, Mapping) for key in table))


def _table(summary: Summary, path: str, suffix: str = "") -> dict[str, str]:
    return {key: f"{path}.{key}{suffix}" for key in _keys(summary, path)}


def _study_panels(sweep: Sweep, summary: Summary) -> Iterator[tuple[str, list[Panel], int | None]]:
    def lines(x: str, paths: Mapping[str, str], *more: Curve, **labels: Any) -> Panel:
        return Panel(curves=(*_curves(sweep, x, paths), *more), **labels)

    def dots(path: str, y_label: str, **labels: Any) -> Panel:
        curves = _curves(sweep, None, {"": path}, style="points", full_style="points")
        return Panel(curves=(*curves, _ZERO), y_label=y_label, **labels)

    kind, compared, panels = summary["kind"], bool(summary.get("full")), []
    if kind == "simulate" and len(summary["times"]) > 1:
        panels = [lines("times", _table(summary, "total"), y_label="total population")]
        for species in _keys(summary, "mean"):
            by_patch = len(_keys(summary, f"mean.{species}")) < len(_keys(summary, f"patches.{species}")) <= 8
            places = _table(summary, f"{'patches' if by_patch else 'mean'}.{species}")
            if len(places) > 1:
                panels.append(lines("times", places, y_label=f"mean density of {species}"))
        for probe in _keys(summary, "probes"):
            panels.append(lines("times", _table(summary, f"probes.{probe}"), y_label=f"density at {probe}"))
        yield "series", panels, None
        return
    if kind == "continuation":
        for species in _keys(summary, "branch.mean"):
            places = _table(summary, f"branch.mean.{species}")
            if compared:  # Dashes mean "unstable" here, so colours must tell the models apart.
                panels += [lines("branch.value", {"": path}) for path in places.values()]
            else:
                panels.append(lines("branch.value", places, y_label=f"mean density of {species}"))
        growth = {"": "branch.leading_eigenvalue.re"}
        stability = lines("branch.value", growth, _ZERO, y_label="leading eigenvalue (real part)")
        yield "branch", [*panels[: _MAX_PANELS - 1], stability], None
        return
    if kind == "threshold":
        roots = (
            [Curve(study="", x="values", style="dotted", colour="black", label="threshold")]
            if summary.get("values")
            else []
        )
        panels = [lines("scan.value", {"": "scan.growth_rate"}, _ZERO, *roots)]
    elif kind == "front":
        panels = [lines("track.times", {"": "track.positions"}, title=_verdict(summary, "type"))]
        panels += [dots("speed", "speed")] * compared
    elif kind == "invasion":
        release = Curve(x=0.0, y=0.0, style="points", colour="black", label="release")
        labels = {"x_label": "x per unit time", "y_label": "y per unit time", "title": "Spread from a point"}
        panels = [lines("envelope.x", {"": "envelope.y"}, release, equal_scales=True, **labels)]
        labels = {"x_label": "direction (degrees)", "y_label": "speed", "title": "Plane fronts"}
        panels += [lines("envelope.directions", {"": "envelope.speeds"}, _ZERO, **labels)]
        panels += [dots("growth_rate", "growth rate"), dots("speed", "speed")] * compared
    elif kind == "steady":
        panels = [
            dots(path, f"mean density of {name}", x_label="habitat") for name, path in _table(summary, "mean").items()
        ]
    elif kind == "outcome":
        panels = [dots("growth_rates", "growth rate when rare", x_label="invader", title=_verdict(summary, "outcome"))]
    elif kind == "modes":
        panels = [dots("decay_rates", "decay rate", x_label="mode")]
    elif kind == "sensitivity" and _keys(summary, "derivatives"):
        # Parameters have different units, so only the scaled derivatives can be compared.
        panels = [dots("scaled_derivatives", "parameter × derivative", x_label="parameter")]
        panels += [dots("derivatives", "derivative of the growth rate", x_label="parameter")]
    elif kind == "simulate":
        paths = [f"total.{species}.last" for species in _keys(summary, "total")]
        panels = [dots(path, "total population") for path in paths] * compared
    if compared:
        panels += [dots(name, name) for name in derived_names(summary)]
    yield "results", panels, None


def _verdict(summary: Summary, key: str) -> str:
    if summary.get("full"):
        return f"reduced: {summary.get(key)}; full: {summary['full'].get(key)}"
    return str(summary.get(key) or "")


def _quantities(sweep: Sweep, kind: str) -> list[_Quantity]:
    """What is worth drawing against the swept parameters."""
    answered = [point for point in sweep.points if "failed" not in point]
    first = answered[0] if answered else {}
    growth = _Quantity("growth rate", {"": "growth_rate"}, signed=True)
    modes = [name for name, _, _ in single_values(first) if name.startswith("decay_rates.")]
    diffusion = {name: f"diffusion.{name}" for name, value in flattened(first.get("diffusion", {})) if is_number(value)}
    usual = {
        "simulate": [
            _Quantity("final total population", _table(first, "total", ".last")),
            *(
                _Quantity(f"arrival time at {probe}", _table(first, f"arrival_times.{probe}"))
                for probe in _keys(first, "arrival_times")
            ),
        ],
        "steady": [_Quantity("total population", _table(first, "total"))],
        "invasion": [growth, _Quantity("speed", {"": "speed"})],
        "outcome": [_Quantity("growth rate when rare", _table(first, "growth_rates"), signed=True)],
        "threshold": [_Quantity(f"critical {first.get('parameter', 'value')}", {"": "value"})],
        "front": [_Quantity("speed", {"front": "speed", "linear": "linear_speed"})],
        "continuation": [_Quantity(f"{first.get('parameter', 'value')} at loss of stability", {"": "stable_until"})],
        "modes": [_Quantity("decay rate", {f"mode {name.partition('.')[2]}": name for name in modes})],
        "sensitivity": [growth, _Quantity("derivative", _table(first, "derivatives"), signed=True)],
        "reduce": [_Quantity("diffusion", diffusion)],
    }.get(kind, [])
    derived = dict.fromkeys(name for point in answered for name in derived_names({**point, "kind": kind}))
    found = [*usual, *(_Quantity(name, {"": name}) for name in derived)]
    return [q for q in found if any(sweep.has(path) or sweep.has(f"full.{path}") for path in q.paths.values())]


def _sweep_panels(sweep: Sweep, kind: str) -> Iterator[tuple[str, list[Panel], int | None]]:
    names = sweep.free or list(sweep.parameters)[:1]
    if not names:
        return
    by_count = sorted(names, key=lambda name: -len(sweep.parameters[name]))
    category = _CATEGORY.get(kind)
    if category and (not sweep.has(category) or (kind == "steady" and all(p.get("stable") for p in sweep.points))):
        category = None
    as_map = len(names) > 1 and (kind == "outcome" or len(sweep.parameters[by_count[1]]) > _FEW)
    axes, rest = [name for name in names if name in by_count[:2]] if as_map else by_count[:2], by_count[2:]
    quantities = _quantities(sweep, kind)
    if as_map and kind == "outcome" and category:  # The outcome map says what the growth rates would.
        quantities = [quantity for quantity in quantities if "" in quantity.paths]
    if not quantities and not category:  # Every point failed: the crosses still show where.
        quantities = [_Quantity("no results", {})]
    settings = list(itertools.product(*(sweep.parameters[name] for name in rest)))
    rows = []
    for values in (settings[index] for index in spread(len(settings), _MAX_PANELS)):
        where, title = dict(zip(rest, values, strict=True)), setting(rest, values)
        if as_map:
            rows.append(list(_maps(sweep, quantities, category, axes, where, title)))
        else:
            rows.append([_against(sweep, quantity, category, axes, where, title) for quantity in quantities])
    width = max(len(rows[0]), 1)
    per_figure = max(_MAX_PANELS // width, 1)
    for page, start in enumerate(range(0, len(rows), per_figure)):
        panels = [panel for row in rows[start : start + per_figure] for panel in row]
        columns = 2 if as_map and sweep.has("full") else width if rest and 1 < width <= 4 else None
        yield f"sweep-{page + 1}" if page else "sweep", panels, columns
    if kind == "simulate" and len(sweep.points) <= 2 * _FEW:
        first = next((point for point in sweep.points if "failed" not in point), {})
        totals = _table(first, "total").values()
        yield "series", [Panel(curves=_curves(sweep, "times", {"": path})) for path in totals], None


def _against(
    sweep: Sweep, quantity: _Quantity, category: str | None, axes: Sequence[str], where: dict[str, float], title: str
) -> Panel:
    x, *family = axes
    style = "line-points" if len(sweep.parameters[x]) <= 25 and not sweep.has("full") else "line"
    curves: list[Curve] = []
    if family:  # Colours tell the second parameter's values apart, so strokes must tell the results apart.
        for (label, path), stroke in zip(quantity.paths.items(), (style, "dashed", "dotted"), strict=False):
            curves += _curves(sweep, f"parameters.{x}", {label: path}, where=where, style=stroke, full_style="points")
    else:
        curves += _curves(sweep, f"parameters.{x}", quantity.paths, where=where, style=style, full_style="points")
    if not curves:
        curves.append(Curve(study="", x=f"parameters.{x}", y=float("nan"), where=where))
    strips = []
    for value in sweep.parameters[family[0]][:_FEW] if family else [None]:
        fixed = dict.fromkeys(family, value or 0.0)
        for model, prefix in _models(sweep) if category else ():
            label = ", ".join(filter(None, (setting(family, list(fixed.values())), model)))
            strips.append(
                Strip(
                    study="",
                    value=f"{prefix}{category}",
                    x=x,
                    where=where | fixed,
                    label=label,
                    categories=_names(category),
                )
            )
    return Panel(
        title=title, curves=(*curves, *[_ZERO] * quantity.signed), strips=tuple(strips), y_label=quantity.label
    )


def _models(sweep: Sweep) -> list[tuple[str, str]]:
    return [("reduced", ""), ("full", "full.")] if sweep.has("full") else [("", "")]


def _names(category: str | None) -> dict[str, str]:
    return {"true": "stable", "false": "unstable"} if category == "stable" else {}


def _maps(
    sweep: Sweep,
    quantities: Sequence[_Quantity],
    category: str | None,
    axes: Sequence[str],
    where: dict[str, float],
    title: str,
) -> Iterator[Panel]:
    shown = {category: ""} if category else {}
    for quantity in quantities:
        shown |= {
            path: ", ".join(filter(None, (quantity.label, label))) for label, path in list(quantity.paths.items())[:4]
        }
    for path, label in (shown or {"converged": ""}).items():
        paths = {model: prefix + path for model, prefix in _models(sweep) if sweep.has(prefix + path)}
        # One colour scale for both models, and for every value of the other parameters.
        values = [
            value
            for found in paths.values()
            for value in sweep.column(found, "value")
            if is_number(value) and abs(value) < 1e300
        ]
        limits = (min(values), max(values)) if values and min(values) < max(values) else None
        for model, found in paths.items():
            layer = ColourMap(
                study="",
                value=found,
                x=axes[0],
                y=axes[1],
                where=where,
                label=label,
                limits=limits,
                categories=_names(path),
            )
            yield Panel(title=", ".join(filter(None, (title, model and f"{model} model"))), map=layer)
