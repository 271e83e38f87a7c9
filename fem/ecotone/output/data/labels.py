"""The words and units that go with a study's numbers in files and figures."""

import re
from collections.abc import Iterable, Mapping

from ecotone.output.data.gathering import Pixels
from ecotone.results.fields import Fields, FieldUnits
from ecotone.results.paths import Summary
from ecotone.results.result import type_of
from ecotone.results.units import individuals, unit_of

_TOTAL = re.compile(r"(?:^|\.)total\.([^.]+)")


def field_units(summary: Summary, key: str, names: Iterable[str], frame_name: str | None) -> FieldUnits:
    frame = (
        "" if frame_name is None else unit_of(summary, "time" if frame_name == "time" else f"parameters.{frame_name}")
    )
    return FieldUnits(unit_of(summary, "x"), frame, {name: unit_of(summary, f"fields.{key}.{name}") for name in names})


def drawn_unit(summary: Summary, path: str) -> tuple[float, str]:
    """The factor with which a result is drawn, and its unit then. A total is drawn as a head count."""
    total = _TOTAL.search(path)
    return (total and individuals(summary, total[1])) or (1.0, unit_of(summary, path))


def common_unit(units: Iterable[tuple[float, str]]) -> tuple[float, str]:
    """The factor and the unit of an axis that several results share; no unit if they disagree."""
    known = {unit: factor for factor, unit in units if unit}
    if len(known) > 2 or len(set(known.values())) != 1:
        return 1.0, ""
    return next(iter(known.values())), " or ".join(known)


def in_words(path: str, summary: Summary) -> str:
    """An axis label for a result."""
    path = re.sub(r"^branches\.\d+\.", "branch.", path)
    if on_curve := re.fullmatch(r"curves\.\d+\.(?:points\.\d+\.)?(value|along)", path):
        return name_in_words(str(summary.get("along" if on_curve[1] == "along" else "parameter")))
    if path in ("branch.value", "scan.value", "value") and isinstance(summary.get("parameter"), str):
        return "critical " * (path == "value") + name_in_words(summary["parameter"])
    kind = type_of(summary)
    if words := _from_pattern(path, kind.words):
        return words
    if path.startswith("change.") and path not in kind.words and "versus" in summary:
        return f"change in {in_words(path.removeprefix('change.'), summary)}"
    match path.removeprefix("branch.").removeprefix("scan.").split("."):
        case ["mean" | "resident_mean" | "patches", species, place, *end] if end in ([], ["last"]):
            return f"{'final ' * len(end)}mean density of {species} in {place}"
        case ["total", species, *end] if end in ([], ["last"]):
            return f"{'final ' * len(end)}total of {species}"
        case ["probes", probe, species, *end] if end in ([], ["last"]):
            return f"{'final ' * len(end)}density of {species} at {probe}"
        case ["arrival_times", probe, species]:
            return f"arrival of {species} at {probe}"
        case [name, *rest] if path not in kind.words and name in {*kind.declared(), "growth_rate"}:
            label = kind.label(path, summary)
            return label if label != path else ", ".join([name.replace("_", " "), *rest])
    return kind.words.get(path, path)


def _from_pattern(path: str, words: Mapping[str, str]) -> str | None:
    """In a key of `words`, `{}` stands for a name and `#` for an index, which a reader counts from 1."""
    for key, text in words.items():
        pattern = re.escape(key).replace(r"\{\}", "(.+?)").replace(r"\#", r"(\d+)")
        if (slots := re.findall(r"\{\}|#", key)) and (found := re.fullmatch(pattern, path)):
            steps = zip(slots, found.groups(), strict=True)
            return text.format(*(int(step) + 1 if slot == "#" else name_in_words(step) for slot, step in steps))
    return None


def name_in_words(parameter: str) -> str:
    """As "death rate in wood" for `death_rate.wood`. In `r_max` the underscore is a subscript, and stays."""
    name, dot, habitat = parameter.partition(".")
    name = name.replace("_", " ") if re.fullmatch(r"[a-z]{4,}(_[a-z]{2,})+", name) else name
    return name if not dot else f"{name} elsewhere" if habitat == "default" else f"{name} in {habitat}"


def frame_title(fields: Fields | Pixels, frame: int) -> str:
    """Such as "time = 5 years" or "mode 2"."""
    digits = next(
        (n for n in range(3, 6) if len({f"{each:.{n}g}" for each in fields.frames}) == len(fields.frames) > 1), 5
    )
    value, unit = f"{float(f'{fields.frames[frame]:.{digits}g}'):g}", fields.units.frame
    if fields.frame_name == "mode":
        return f"mode {value}"
    return (
        f"{fields.frame_name} = {value} {unit.removesuffix('s') if value == '1' and len(unit) > 3 else unit}".rstrip()
    )
