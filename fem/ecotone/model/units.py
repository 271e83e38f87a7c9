"""The names of a model's units. They label numbers, and convert only totals, into head counts."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ecotone.errors import Mistake
from ecotone.model.checks import unknown_name
from ecotone.model.records import EMPTY, Record, plain
from ecotone.trees import Tree

if TYPE_CHECKING:
    from ecotone.model.model import Model

_LONGEST = 40
_USERS = ("landscape", "species", "seasons")  # of parameters
# What a parameter measures if it is the whole value of one of these keys.
_MEASURES = {
    **dict.fromkeys(("length", "width", "rectangle", "disc", "polygon"), "length"),
    **dict.fromkeys(("drift", "shift", "permeability", "leak"), "length/time"),
    **dict.fromkeys(("area", "areas", "min_patch_area"), "length*length"),
    "diffusion": "length*length/time",
    "duration": "time",
    "rate": "/time",
}


@dataclass(frozen=True, kw_only=True)
class Units(Record):
    """Labels for numbers and axes. Nothing is converted, but a total counts individuals where the units allow.

    length, time: such as "km" and "year".
    density: such as "birds/km²", or a table of those by species.
    of: by name, the units of parameters and derived results. A plain length, diffusion or drift needs none.
    """

    length: str | None = None
    time: str | None = None
    density: str | Mapping[str, str] | None = None
    of: Mapping[str, str] = EMPTY

    def mistakes(self) -> Iterator[Mistake]:
        for key, given in plain(self).items():
            for name, label in given.items() if isinstance(given, Mapping) else [(None, given)]:
                if isinstance(label, str) and not (0 < len(label.strip()) <= _LONGEST and label.isprintable()):
                    place = (key,) if name is None else (key, name)
                    yield Mistake(place, f'must be one line of 1 to {_LONGEST} characters, such as "km".')

    def mistakes_for(self, species: Iterable[str]) -> Iterator[Mistake]:
        for name in self.density if isinstance(self.density, Mapping) else ():
            yield from unknown_name(("units", "density", name), name, list(species), "a species")


def units_of(model: "Model", dimension: int | None) -> Tree:
    """The `units` of a study's summary: those declared, and what is needed to combine them. Empty if none are."""
    if not (declared := plain(model.units)):
        return {}
    found: dict[str, set[str]] = {}
    for text, measure in _measured({key: value for key, value in plain(model).items() if key in _USERS}, ""):
        found.setdefault(text, set()).add(measure)
    measures = {name: min(each) for name, each in found.items() if name in model.parameters and len(each) == 1}
    dimension = 3 if model.landscape.kind == "river" else dimension  # whose density is per volume
    usual = {"length": "m"} if model.landscape.kind == "map" else {}
    return usual | declared | {"dimension": dimension, "measures": measures, "counted": True}


def _measured(value: Any, measure: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _measured(item, measure or _MEASURES.get(key, ""))
    elif isinstance(value, list):
        for item in value:
            yield from _measured(item, measure)
    elif isinstance(value, str) and measure:
        yield value.strip().partition(".")[0] if value.replace(".", "_").strip().isidentifier() else "", measure
