"""What a study builds its default figure from: panels of `Figure` records on the study named ""."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args

from ecotone.model.questions.figures import Colour, Curve, Panel
from ecotone.results.paths import Summary, entry, is_list, is_number
from ecotone.results.sweeps import Sweep

MOST_PANELS = 12
ZERO = Curve(y=0.0, style="dotted")
_COLOURS = get_args(Colour.__value__)


@dataclass(frozen=True)
class Quantity:
    """Results that share an axis: their paths, by their labels in the legend.

    signed: zero is marked. dashed: the paths to draw so, since they may coincide with another and would hide it.
    """

    label: str
    paths: Mapping[str, str]
    signed: bool = False
    dashed: tuple[str, ...] = ()


class Plot:
    """Panels of one study's results. In a comparison, each has the full model beside the reduced one."""

    def __init__(self, summary: Summary) -> None:
        self.summary, self.sweep, self.compared = summary, Sweep.of(summary), bool(summary.get("full"))

    def lines(self, x: str, paths: str | Mapping[str, str], *more: Curve, **labels: Any) -> Panel:
        return Panel(curves=(*self.curves(x, {"": paths} if isinstance(paths, str) else paths), *more), **labels)

    def dots(self, path: str, y_label: str, **labels: Any) -> Panel:
        curves = self.curves(None, {"": path}, style="points", full_style="points")
        return Panel(curves=(*curves, ZERO), y_label=y_label, **labels)

    def interval(self, path: str, label: str) -> tuple[Curve, ...]:
        """A band over the 95% interval of a result on the x axis, if a fit gave it one with two ends."""
        ends = entry(self.summary, f"interval.{path}")
        if not (is_list(ends) and all(map(is_number, ends))):
            return ()
        return (Curve(study="", x=f"interval.{path}.0", shade_to=f"interval.{path}.1", label=label),)

    def changes(self, panel: Panel) -> list[Panel]:
        """The same panel of the changes, if the study is `versus` another and they have the results' shape."""

        def has_change(curve: Curve) -> bool:
            change, own = (entry(self.summary, f"{start}{curve.y}") for start in ("change.", ""))
            is_alike = change is not None and (not is_list(own) or len(change) == len(own))
            return is_alike and curve.x in (None, "times") and curve.shade_to is None

        other = self.summary.get("versus")
        curves = [each.changed(y=f"change.{each.y}") for each in panel.curves if other and has_change(each)]
        label = panel.y_label and f"change in {panel.y_label}"
        return [panel.changed(curves=(*curves, ZERO), y_label=label, title=f"Against {other}")] if curves else []

    def verdict(self, key: str) -> str:
        if self.compared:
            return f"reduced: {self.summary.get(key)}; full: {self.summary['full'].get(key)}"
        return str(self.summary.get(key) or "")

    def curves(
        self,
        x: str | None,
        paths: Mapping[str, str],
        *,
        full_style: Any = "dashed",
        dashed: tuple[str, ...] = (),
        **options: Any,
    ) -> tuple[Curve, ...]:
        """A curve for each path, and in a comparison the full model's in the same colour."""
        curves, sweep = [], self.sweep
        families = x is not None and len(set(sweep.free) - set(options.get("where", ()))) > 1
        in_both = any(sweep.has(f"full.{path}") for path in paths.values())  # unlike a derived result
        for index, (label, path) in enumerate(list(paths.items())[: len(_COLOURS)]):
            for model, prefix in sweep.models:
                if sweep.has(prefix + path):
                    automatic = families or x is None or len(paths) == 1
                    look: dict[str, Any] = {"colour": None if automatic else _COLOURS[index], **options}
                    if path in dashed:
                        look["style"] = "dashed"
                    if prefix and not path.startswith("branch."):  # where dashes mean "unstable"
                        look["style"] = full_style
                    along = x if x is None or x.startswith("parameters.") else prefix + x
                    name = ", ".join(filter(None, (label, model * in_both)))
                    curves.append(Curve(study="", x=along, y=prefix + path, label=name, **look))
        return tuple(curves)


def paths_in(summary: Summary, path: str, suffix: str = "") -> dict[str, str]:
    """The path of each entry of a table of results, in the reduced or the full model, by its key."""
    tables = (entry(summary, path), entry(summary, f"full.{path}"))
    return {key: f"{path}.{key}{suffix}" for table in tables if isinstance(table, Mapping) for key in table}


def follows(formula: Sequence[Any], computed: Sequence[Any]) -> bool:
    """Whether the two are within a tenth of each other at most points, as a result and its closed form are."""
    pairs = [(a, b) for a, b in zip(formula, computed, strict=True) if is_number(a) and is_number(b)]
    return 2 * sum(abs(a - b) < 0.1 * abs(b) for a, b in pairs) > len(pairs)
