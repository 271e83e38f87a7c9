"""The words and units that go with a study's numbers in files and figures."""

import re
from collections.abc import Iterable

from ecotone.output.data.gathering import Pixels
from ecotone.results.fields import Fields, FieldUnits
from ecotone.results.paths import Summary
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


def frame_title(fields: Fields | Pixels, frame: int) -> str:
    """Such as "time = 5 years" or "mode 2"."""
    value, unit = f"{fields.frames[frame]:.5g}", fields.units.frame
    if fields.frame_name == "mode":
        return f"mode {value}"
    return (
        f"{fields.frame_name} = {value} {unit.removesuffix('s') if value == '1' and len(unit) > 3 else unit}".rstrip()
    )
