"""Which habitat each of a map's values belongs to."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ecotone.errors import InputError, Mistake, suggest
from ecotone.meshing.maps.class_names import class_names
from ecotone.meshing.maps.fills import is_fill
from ecotone.meshing.maps.patches import format_area
from ecotone.meshing.shapes.drawing import OUTSIDE
from ecotone.model.landscapes.files import Map, ValueRange

type Classes = Sequence[float | str] | ValueRange | float | str


class Labels(NamedTuple):
    """A column of a raster's attribute table, and whether `attribute` chose it."""

    by_value: dict[float, str]
    chosen: bool


class Legend:
    """A map's distinct values. A code is the same whether it is written 41, 41.0 or "041".

    labels: the same values as a raster's attribute table names them. Only the labels count if a column is `chosen`.
    fill: which of them are the usual marks of missing data. By default they are found from the values themselves.
    """

    def __init__(self, values: np.ndarray, labels: Labels | None = None, fill: np.ndarray | None = None) -> None:
        self.values, self._chosen = values, labels is not None and labels.chosen
        self.labels = labels and Legend(np.array([labels.by_value.get(value, "") for value in values.tolist()], str))
        numeric = values.dtype.kind in "biuf"
        self.numbers = (
            values if values.dtype.kind == "f" else np.array(values if numeric else list(map(_number, values)), float)
        )
        self.texts = None if numeric else np.array([_text(value) for value in values], dtype=object)
        self.fill = fill if fill is not None else is_fill(values) if numeric else np.zeros(len(values), dtype=bool)

    def matches(self, wanted: float | str | ValueRange) -> np.ndarray:
        if self.labels and (self._chosen or _is_word(wanted)):
            return self.labels.matches(wanted)
        # Comparing in the map's own precision lets 0.1 match a 32-bit 0.1.
        rounded = self.numbers.dtype.type
        with np.errstate(over="ignore"):
            if isinstance(wanted, ValueRange):
                inside = (self.numbers >= rounded(wanted.from_)) & (self.numbers < rounded(wanted.to))
                # The open end of a range does not name a mark.
                return inside & ~(self.fill & np.where(self.numbers < 0, wanted.from_ == -np.inf, wanted.to == np.inf))
            found = self.numbers == rounded(_number(wanted))
        return found if self.texts is None else found | (self.texts == _text(wanted))

    def has(self, classes: Classes) -> bool:
        return any(self.matches(wanted).any() for wanted in listed(classes))

    def describe(self, chosen: np.ndarray | slice = slice(None)) -> str:
        values = self.values[chosen]
        if len(values) > 60 and self.texts is None:
            return f"{len(values):,} values from {values.min():.6g} to {values.max():.6g}"
        return _enumerate(values)


def listed(classes: Classes) -> tuple[float | str | ValueRange, ...]:
    return (classes,) if isinstance(classes, str | float | int | ValueRange) else tuple(classes)


def classify(legend: Legend, landscape: Map) -> tuple[np.ndarray, list[str]]:
    """The habitat of each of the legend's values, OUTSIDE if it has none, and notes on classes that are absent."""
    names = landscape.habitat_names
    where = "the window" if landscape.window else "the map"
    habitat = np.full(len(legend.values), OUTSIDE, dtype=np.int32)
    mistakes, notes, present = [], [], (legend.labels or legend).describe()
    # A window may well miss a habitat, as long as some land is left.
    lenient = landscape.window and (landscape.other or any(map(legend.has, landscape.habitats.values())))
    for index, (name, classes) in enumerate(landscape.habitats.items()):
        place = ("landscape", "habitats", name)
        found = [legend.matches(wanted) for wanted in listed(classes)]
        absent = [wanted for wanted, matches in zip(listed(classes), found, strict=True) if not matches.any()]
        if len(absent) == len(found):
            cause = f"none of its classes ({_enumerate(absent)}) is in {where}, which has {present}."
            if lenient and found:
                notes.append(f"Habitat {name!r}: {cause}")
            else:
                mistakes.append(Mistake(place, f"{cause} List some of those, or give a range {{ from, to }}."))
            continue
        if absent:
            notes.append(f"Habitat {name!r} lists {_enumerate(absent)}, which {where} does not have.")
        chosen = np.any(found, axis=0)
        if (twice := chosen & (habitat != OUTSIDE)).any():
            cause = f"shares {legend.describe(twice)} with {names[habitat[twice][0]]!r}."
            mistakes.append(Mistake(place, f"{cause} Give each class to one habitat."))
        habitat[chosen] = index
    if mistakes:
        raise InputError(mistakes)
    if (missing := legend.fill & (habitat == OUTSIDE)).any():
        notes.append(
            f"{legend.describe(missing)} was taken as nodata, though the file does not say so, and is outside the "
            "landscape. If it is a class, list it in `habitats`."
        )
    if landscape.other:
        habitat[(habitat == OUTSIDE) & ~missing] = names.index(landscape.other)
    return habitat, notes


def raster_labels(landscape: Map) -> Labels | None:
    """The column of a raster's attribute table that the habitats are given by, if they are."""
    words = [wanted for classes in landscape.habitats.values() for wanted in listed(classes) if _is_word(wanted)]
    if not words and landscape.attribute is None:
        return None
    columns = class_names(landscape.file, landscape.layer)
    if landscape.attribute in columns:
        return Labels(columns[landscape.attribute], chosen=True)
    if landscape.attribute is not None:
        advice = suggest(landscape.attribute, columns) if columns else "Remove it, and list the values in `habitats`."
        cause = f"has no column {landscape.attribute!r}" if columns else "has no attribute table"
        raise InputError.at(("landscape", "attribute"), f"the raster {cause}. {advice}")
    texts = {
        name: list(each.values()) for name, each in columns.items() if any(map(_is_word, filter(None, each.values())))
    }
    matched = {name: np.array([Legend(np.array(each)).matches(word) for word in words]) for name, each in texts.items()}
    fitting = [name for name in texts if matched[name].any()]
    if any(not np.array_equal(matched[name], matched[fitting[0]]) for name in fitting):
        raise InputError.at(
            ("landscape", "attribute"), f"is missing, and several columns have those names: {', '.join(fitting)}."
        )
    return next((Labels(columns[name], chosen=False) for name in fitting or texts), None)


def _is_word(value: object) -> bool:
    return isinstance(value, str) and bool(np.isnan(_number(value)))


def unlisted_note(classes: str, area: float) -> str:
    return (
        f"No habitat lists {classes}, so that land (area {format_area(area)}) is outside the landscape. "
        'To keep it, set other = "matrix".'
    )


def _number(value: object) -> float:
    try:
        return float(str(value))
    except ValueError:
        return np.nan


def _text(value: object) -> str:
    return unicodedata.normalize("NFC", str(value)).strip()


def _enumerate(values: Iterable[object]) -> str:
    words = []
    for value in values:
        if isinstance(value, ValueRange):
            words.append(f"from {value.from_:g} to {value.to:g}")
        else:
            words.append(repr(str(value)) if isinstance(value, str) else f"{_number(value):.10g}")
    return ", ".join(words[:60]) + (", ..." if len(words) > 60 else "")
