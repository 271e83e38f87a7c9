"""The unit of each entry of a study's summary, from the model's `units` and the result type's `measures`.

A measure is a product over a product, as in "length*length/time" or "/time", of these words:

length, time, density: as declared. extent: a length, an area or a volume, as the landscape has it.
parameter: the one that the study varies. name: the parameter that the rest of the path names.
"""

import re
from collections import Counter
from collections.abc import Mapping

from ecotone.results.paths import Summary
from ecotone.results.result import own, type_of, words_of

_COUNTED_TIMES = ("second", "minute", "hour", "day", "week", "month", "season", "year", "decade", "generation")
_METRES = {"µm": 1e-6, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3, "mile": 1609.344, "ft": 0.3048}
_METRES |= {
    f"{kilo}{metre}{s}": size
    for kilo, size in (("", 1.0), ("kilo", 1e3))
    for metre in ("metre", "meter")
    for s in ("", "s")
}
_METRES |= {"mi": _METRES["mile"], "miles": _METRES["mile"], "feet": _METRES["ft"]}
_EXTENTS = {"ha": (1e4, 2), "hectare": (1e4, 2), "l": (1e-3, 3), "L": (1e-3, 3), "litre": (1e-3, 3)}
_EXTENTS |= {"acre": (4046.8564224, 2), "liter": (1e-3, 3), "ml": (1e-6, 3), "mL": (1e-6, 3)}
_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_OF_ANOTHER = re.compile(r"(?:(?:full|difference|change|error)\.)*")
_IN_A_LIST = re.compile(r"\.(?:-?\d+(?:[:,]\d+)*|first|last|min|max|re|im)(?=\.|$)")


def unit_of(summary: Summary, path: str) -> str:
    """Such as "km/year" or "per year"; empty for a pure number, and if a unit that it needs was not declared.

    The path is a result's, a parameter's as `parameters.NAME`, a field's as `fields.KEY.SPECIES`, or `x` or `time`.
    """
    units, kind = words_of(summary, "units") or {}, type_of(summary)
    path = _OF_ANOTHER.sub("", re.sub(r"^fields\.(?:full|change)-", "fields.", path), 1)
    if "interval" not in kind.declared():
        path = path.removeprefix("interval.")
    at_best = own(summary, "at_best")
    if path.startswith("at_best.") and at_best:
        return unit_of({**at_best, "units": units}, path.removeprefix("at_best."))
    if path in ("objective", "objective_before", "frontier.objective") and at_best:
        return unit_of(summary, f"at_best.{summary.get('expression')}")
    plain = _IN_A_LIST.sub("", path)
    measures = {"x": "length", "y": "length", "time": "time", "parameters": "name"}
    measures |= kind.all_measures()
    if plain in units.get("of", ()) and plain not in kind.declared():
        return units["of"][plain]
    if not units or not (start := max((s for s in measures if f"{plain}.".startswith(f"{s}.")), key=len, default="")):
        return _of_parameter(units, path) if plain not in kind.declared() else ""
    varied = summary.get("along") if measures[start] == "along" else None
    varied = varied or summary.get("parameter") or summary.get("trait") or ""
    only = summary.get("species") if "species" in kind.declared() else None
    return _label(units, measures[start], only if isinstance(only, str) else plain[len(start) + 1 :], varied)


def is_amount(summary: Summary, path: str) -> bool:
    """Whether it is a density or a total, and no difference of such, whatever units were declared."""
    plain, measures = _IN_A_LIST.sub("", path.removeprefix("full.")), type_of(summary).all_measures()
    start = max((each for each in measures if f"{plain}.".startswith(f"{each}.")), key=len, default="")
    return measures.get(start) in ("density", "density*extent")


def metres_in(length: str) -> float | None:
    return _METRES.get(length.strip())


def with_unit(label: str, unit: str) -> str:
    """For an axis or a column: "speed (km/year)"."""
    return f"{label} ({unit})" if unit else label


def individuals(summary: Summary, species: str) -> tuple[float, str] | None:
    """What turns a summary's total into a head count, and that count's name.

    The factor is 1 if its totals are `counted`. In a stored summary of 0.1.0 it may be 1e-4, for squirrels/ha × m².
    """
    units = words_of(summary, "units") or {}
    what, per = _split(_density(units, species))
    length, dimension = units.get("length", "").strip(), units.get("dimension")
    if not per:
        return None
    if not dimension or not length:  # the extents can only be in the density's own measure
        return 1.0, what
    many, per = _multiple(per)
    base, power = _power(per)
    if (base, power) == (length, dimension):
        return 1.0 if units.get("counted") else 1 / many, what
    size, power = _EXTENTS.get(per) or (_METRES.get(base, 0.0) ** power, power)
    if not (size and power == dimension and length in _METRES):
        return None
    return 1.0 if units.get("counted") else _METRES[length] ** dimension / size / many, what


def is_count(summary: Summary, unit: str) -> bool:
    """Whether it is the user's word for what a density counts, as "birds" is in birds/ha."""
    density = (words_of(summary, "units") or {}).get("density", "")
    densities = density.values() if isinstance(density, Mapping) else [density]
    return bool(unit) and any(unit == _split(each)[0] for each in densities)


def _label(units: Summary, measure: str, rest: str = "", varied: str = "") -> str:
    count = individuals({"units": units}, rest) if measure.startswith("density*extent") else None
    if count and count[0] == 1:
        measure = measure.replace("density*extent", "count")
    words = {
        "count": count[1] if count else "",
        "length": units.get("length", ""),
        "time": singular(units.get("time", "")),
        "density": _density(units, rest),
    }
    powers: Counter[str] = Counter()
    for sign, side in zip((1, -1), measure.split("/"), strict=False):
        for word in filter(None, side.split("*")):
            if word == "extent":
                powers[words["length"] if units.get("dimension") else ""] += sign * (units.get("dimension") or 1)
            else:
                label = words[word] if word in words else _of_parameter(units, rest if word == "name" else varied)
                powers[singular(label)] += sign
    if any(not label and power for label, power in powers.items()):
        return ""
    above = [_raised(label, power) for label, power in powers.items() if power > 0]
    below = [_raised(label, -power, divides=True) for label, power in powers.items() if power < 0]
    if measure == "count":
        return words["count"]
    if not below:
        return " × ".join(above) + "s" * (len(above) == 1 and above[0] in _COUNTED_TIMES)
    return "/".join([" × ".join(above), *below]) if above else "per " + " per ".join(below)


def _of_parameter(units: Summary, name: str) -> str:
    base = name.partition(".")[0]
    given = units.get("of", {})
    return given.get(name) or given.get(base) or _label(units, units.get("measures", {}).get(base, ""))


def _density(units: Summary, path: str) -> str:
    """Of the species that the path names."""
    density = units.get("density", "")
    if not isinstance(density, Mapping):
        return density
    named = [density[step] for step in path.split(".") if step in density]
    return named[0] if named else ""


def _raised(label: str, power: int, divides: bool = False) -> str:
    label = f"({label})" if (divides or power > 1) and re.search(r"[/ ]", label) else label
    return label + str(power).translate(_RAISED) * (power > 1)


def singular(label: str) -> str:
    return label[:-1] if label.endswith("s") and label[:-1] in _COUNTED_TIMES else label


def _split(density: str) -> tuple[str, str]:
    """What is counted, and in what extent."""
    found = re.fullmatch(r"(.+?)\s*(?:/| per )\s*(.+)", density)
    return (found[1], found[2]) if found else (density, "")


def _power(extent: str) -> tuple[str, int]:
    found = re.fullmatch(r"(.+?)\^?([23²³])", re.sub(r"^(?:square|sq\.?) (.+)", r"\g<1>2", extent))
    return (found[1], 2 if found[2] in "2²" else 3) if found else (extent, 1)


def _multiple(extent: str) -> tuple[float, str]:
    """As in "per 100 m²"."""
    found = re.fullmatch(r"([1-9]\d*)\s*(\D.*)", extent)
    return (float(found[1]), found[2]) if found else (1.0, extent)
