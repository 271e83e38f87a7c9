"""Frozen records that are checked against their type hints, alike from Python and from a scenario file.

One walk over the hints converts plain data, evaluates expressions and collects every mistake with its place.
"""

import dataclasses
import functools
import math
import numbers
import os
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal, Self, TypeAliasType

from ecotone.errors import REFUSED, InputError, Mistake, Place, about, nearest, suggest

# Wherever one of these stands, so may an expression over the parameters.
type Number = float | str
type Positive = float | str
type NonNegative = float | str
type Probability = float | str
type Count = int | str
type Extent = float | str  # a length that may be inf
# A list will do for any of these, and is kept as a tuple.
type Pair[T] = Sequence[T]
type Four[T] = Sequence[T]
type File = Path | Any  # text will do, and is kept as a path
_SEQUENCES: dict[Any, int | None] = {Sequence: None, Pair: 2, Four: 4}

BOUNDS: dict[Any, tuple[Callable[[float], bool], str]] = {
    Number: (lambda value: True, "a finite number"),
    Positive: (lambda value: value > 0, "positive"),
    Extent: (lambda value: value > 0, "positive"),
    NonNegative: (lambda value: value >= 0, "zero or more"),
    Probability: (lambda value: 0 < value < 1, "strictly between 0 and 1"),
    Count: (lambda value: value >= 1 and value == int(value), "a whole number, 1 or more"),
}
INVALID: Any = object()


class Table[V](Mapping[str, V]):
    """A mapping that cannot change, so that records can be hashed and shared."""

    def __init__(self, entries: Mapping[str, V] | Iterable[tuple[str, V]] = ()) -> None:
        self._entries = dict(entries)

    def __getitem__(self, key: str) -> V:
        return self._entries[key]

    def __contains__(self, key: object) -> bool:
        return key in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __hash__(self) -> int:
        return hash(frozenset(self._entries.items()))

    def __repr__(self) -> str:
        return repr(self._entries)


EMPTY: Table[Any] = Table()


class Record:
    """Base of the frozen dataclasses. Construction converts lists and dictionaries, and raises InputError."""

    kind: ClassVar[str] = ""
    stands_for: ClassVar[tuple[type, ...]] = ()  # other records that will do in its place

    def __post_init__(self) -> None:
        reader = Reader()
        reader.fill(self, vars(self).copy(), ())
        with about(type(self).__name__):
            reader.finish()

    def mistakes(self) -> Iterable[Mistake]:
        """What is wrong beyond the types. Numbers may still be expressions here."""
        return ()

    def evaluated(self, evaluate: Callable[[str], float], place: Place = ()) -> Self:
        """Return a copy in which every expression that stands for a number is that number."""
        reader = Reader(evaluate=evaluate)
        result = reader.read(type(self), self, place)
        reader.finish()
        return result

    def changed(self, **fields: Any) -> Self:
        """Return a copy with other fields, unchecked: for values that are known to be sound."""
        result = object.__new__(type(self))
        vars(result).update({name: fields.get(name, getattr(self, name)) for name in hints(type(self))})
        return result


def numeric(*values: object) -> bool:
    """Whether none of the values is still an expression, or absent."""
    return all(isinstance(value, int | float) for value in values)


def _once_for_each_class[T](function: Callable[[type], T]) -> Callable[[type], T]:
    return functools.cache(function)


@_once_for_each_class
def hints(record: type) -> dict[str, Any]:
    """The type of each field, by its name in Python."""
    found = typing.get_type_hints(record)
    return {field.name: found[field.name] for field in dataclasses.fields(record)}


@_once_for_each_class
def defaults(record: type) -> dict[str, object]:
    return {f.name: f.default for f in dataclasses.fields(record) if f.default is not dataclasses.MISSING}


def alternatives(hint: Any) -> tuple[Any, ...]:
    """The members of a union, with aliases opened and sequences as tuples; or the `kinds` of a family of records."""
    return tuple(hint.kinds.values()) if is_record(hint) and "kinds" in vars(hint) else _alternatives(hint)


@functools.cache
def _alternatives(hint: Any) -> tuple[Any, ...]:
    if hint is File:
        return (Path,)
    if (origin := typing.get_origin(hint)) in _SEQUENCES:
        (item,), length = typing.get_args(hint), _SEQUENCES[origin]
        return (types.GenericAlias(tuple, (item,) * length if length else (item, ...)),)
    if isinstance(hint, TypeAliasType) and hint not in BOUNDS:
        return alternatives(hint.__value__)
    if typing.get_origin(hint) in (types.UnionType, typing.Union):
        return tuple(member for part in typing.get_args(hint) for member in alternatives(part))
    return (hint,)


def is_record(hint: Any) -> bool:
    return isinstance(hint, type) and issubclass(hint, Record)


def non_default(record: Record) -> dict[str, Any]:
    """The fields that differ from their defaults, by their names in Python."""
    usual = defaults(type(record))
    return {name: item for name in hints(type(record)) if (item := getattr(record, name)) != usual.get(name, INVALID)}


def plain(value: Any) -> Any:
    """Return a record as the dictionaries and lists of a scenario file in any folder, leaving out defaults."""
    if isinstance(value, Record):
        entries = {name.rstrip("_"): plain(item) for name, item in non_default(value).items()}
        return {"kind": value.kind, **entries} if value.kind else entries
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if callable(value):
        return getattr(value, "__qualname__", repr(value))
    return str(value.absolute()) if isinstance(value, Path) else value


def expressions_in(hint: Any, value: Any) -> list[str]:
    """Each text that stands for a number in a value of the hinted type."""
    found: list[str] = []

    def note(text: str) -> float:
        found.append(text)
        raise InputError(())

    Reader(evaluate=note).read(hint, value, ())
    return found


class Reader:
    """Converts plain data to records, and goes on after a mistake so that all are reported at once."""

    def __init__(self, *, folder: Path | None = None, evaluate: Callable[[str], float] | None = None) -> None:
        self.folder = folder
        self.evaluate = evaluate
        self.mistakes: list[Mistake] = []

    def finish(self) -> None:
        if self.mistakes:
            raise InputError(self.mistakes)

    def add(self, mistakes: Iterable[Mistake], place: Place = ()) -> None:
        """Note further mistakes, except those that only follow from a value already refused."""
        found = [mistake.within(*place) for mistake in mistakes]
        refused = {mistake.place for mistake in self.mistakes} if found else set()
        self.mistakes += [m for m in found if m.place not in refused and not (refused and REFUSED in m.message)]

    def read(self, hint: Any, value: Any, place: Place) -> Any:
        """Return the value as the hinted type, or INVALID."""
        if hasattr(value, "tolist"):
            value = value.tolist()
        options = alternatives(hint)
        if isinstance(value, Record) and any(
            type(value) in option.stands_for for option in options if is_record(option)
        ):
            value = plain(value)
        if isinstance(value, Record):
            if type(value) in options:
                if self.evaluate is None:
                    return value
                fields = {name: getattr(value, name) for name in hints(type(value))}
                return self.fill(object.__new__(type(value)), fields, place)
        elif isinstance(value, Mapping):
            if any(is_record(option) or typing.get_origin(option) is Mapping for option in options):
                return self._table(options, value, place)
        elif isinstance(value, list | tuple | range):
            if lists := [option for option in options if typing.get_origin(option) is tuple]:
                return self._list(lists, value, place)
        else:
            for option in options:
                if _fits(option, value):
                    return self._scalar(option, value, place)
            choices = [word for o in options if typing.get_origin(o) is Literal for word in typing.get_args(o)]
            if choices and isinstance(value, str):
                return self._refuse(place, f"{value!r} is not known. {suggest(value, choices)}")
        written = [Callable] if Callable in options else [each for each in options if each is not type(None)]
        wanted = " or ".join(dict.fromkeys(map(_describe, written)))
        return self._refuse(place, f"is {_shorten(value)}, but must be {wanted}.")

    def fill(self, record: Record, entries: Mapping[str, Any], place: Place) -> Any:
        """Set the fields of a blank record from the entries."""
        fields, usual = hints(type(record)), defaults(type(record))
        given = self._known_keys(type(record), entries, place)
        complete = True
        for name, hint in fields.items():
            where = (*place, name.rstrip("_"))
            if name in given and not _is_default(given[name], usual.get(name, INVALID)):
                value = self.read(hint, given[name], where)
            else:
                value = usual[name] if name in usual else self._refuse(where, "is missing; add it.")
            if value is INVALID and (value := _stand_in(hint)) is INVALID:
                value = usual.get(name, INVALID)
            complete &= value is not INVALID
            object.__setattr__(record, name, value)
        if not complete:
            return INVALID
        self.add(record.mistakes(), place)
        return record

    def _known_keys(self, record: type[Record], entries: Mapping[str, Any], place: Place) -> dict[str, object]:
        fields = hints(record)
        given = {}
        for key, value in entries.items():
            if key in fields or f"{key}_" in fields:
                given[key if key in fields else f"{key}_"] = value
            elif not (key == "kind" and record.kind):
                names = {name.rstrip("_"): name for name in fields}
                self._refuse((*place, key), f"is not a known key (set to {_shorten(value)}). {suggest(key, names)}")
                if (meant := nearest(key, names)) and meant not in entries:
                    given[names[meant]] = value
        return given

    def _table(self, options: tuple[Any, ...], value: Mapping[str, Any], place: Place) -> Any:
        if not all(isinstance(key, str) for key in value):
            return self._refuse(place, "has a key that is not text.")
        records = [option for option in options if is_record(option)]
        mapping = next((option for option in options if typing.get_origin(option) is Mapping), None)
        if kinds := {record.kind: record for record in records if record.kind}:
            kind = value.get("kind")
            if not isinstance(kind, str) or kind not in kinds:
                cause = "is missing." if kind is None else f"{kind!r} is not known."
                return self._refuse((*place, "kind"), f"{cause} {suggest(str(kind or ''), kinds)}")
            return self.fill(object.__new__(kinds[kind]), value, place)
        for record in records:
            if mapping is None or any(name.rstrip("_") in value for name in hints(record)):
                return self.fill(object.__new__(record), value, place)
        entry = typing.get_args(mapping)[1]
        entries = {key: self.read(entry, item, (*place, key)) for key, item in value.items()}
        # The name of a refused entry stays, or every use of it would be reported too.
        return Table({key: _stand_in(entry) if item is INVALID else item for key, item in entries.items()})

    def _list(self, options: list[Any], value: Any, place: Place) -> Any:
        for option in options:
            parts = typing.get_args(option)
            if parts[-1] is ... or len(parts) == len(value):
                items = []
                for index, item in enumerate(value):
                    part = parts[0 if parts[-1] is ... else index]
                    found = self.read(part, item, (*place, index))
                    items.append(_stand_in(part) if found is INVALID else found)
                return INVALID if any(item is INVALID for item in items) else tuple(items)
        return self._refuse(place, f"has {len(value)} entries, but must be {_describe(options[0])}.")

    def _scalar(self, hint: Any, value: Any, place: Place) -> Any:
        if hint is Path:
            if self.folder is None:
                return Path(value)
            written = value if os.path.exists(self.folder / value) else str(value).replace("\\", "/")
            return Path(os.path.normpath(self.folder / os.path.expanduser(written)))
        if hint not in BOUNDS:
            return value
        written = _shorten(value)
        if isinstance(value, str):
            if self.evaluate is None:
                return value
            try:
                value = self.evaluate(value)
            except InputError as error:
                self.mistakes += error.located(place)
                return INVALID
            written = f"{written} = {value:g}"
        holds, wanted = BOUNDS[hint]
        if not ((abs(value) < 1e300 or (hint is Extent and value == math.inf)) and holds(value)):
            return self._refuse(place, f"is {written}, but must be {wanted}.")
        return int(value) if hint is Count else float(value)

    def _refuse(self, place: Place, message: str) -> Any:
        self.mistakes.append(Mistake(place, message))
        return INVALID


def _is_default(value: Any, default: Any) -> bool:
    """A default is another object once it has been sent to another rank."""
    return value is default or (
        type(value) is type(default) and isinstance(value, float | str | Table) and value == default
    )


def _stand_in(hint: Any) -> Any:
    """A value of the right shape in place of one that was refused, or INVALID if there is none."""
    for option in alternatives(hint):
        if option in BOUNDS or option is str:
            return REFUSED
        if typing.get_origin(option) is tuple:
            items = tuple(_stand_in(part) for part in typing.get_args(option) if part is not ...)
            return INVALID if INVALID in items else items
    return INVALID


def _fits(hint: Any, value: Any) -> bool:
    if isinstance(value, bool):
        return hint is bool
    if hint in BOUNDS:
        return isinstance(value, numbers.Real | str)
    if typing.get_origin(hint) is Literal:
        return value in typing.get_args(hint)
    if hint is Path:
        return isinstance(value, str | Path) and "\0" not in str(value)
    if hint is float:
        return isinstance(value, numbers.Real)
    return isinstance(hint, type) and isinstance(value, hint)


def _describe(hint: Any) -> str:
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if hint in BOUNDS:
        return "a number or an expression in quotes"
    if hint is Callable:
        return "a function, which only Python can give"
    if origin is Literal:
        return " or ".join(f'"{word}"' for word in parts)
    if origin is tuple:
        return "a list [...]" if parts[-1] is ... else f"a list of {len(parts)}"
    words = {str: "text in quotes", Path: "a file name in quotes", bool: "true or false", int: "a whole number"}
    return "a number" if hint is float else words.get(hint, "a table {...}")


def _shorten(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
