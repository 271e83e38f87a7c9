"""What a study returns, and what its result type declares about each of its keys."""

import functools
import importlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self, overload

from ecotone.model.displays import Displayed
from ecotone.model.questions.figures import Panel
from ecotone.model.records import EMPTY
from ecotone.results.fields import Fields
from ecotone.results.panels import Plot, Quantity
from ecotone.results.paths import Row, Summary, error_of, flattened, is_list, is_number, lookup, rows_of, series
from ecotone.trees import Tree

if TYPE_CHECKING:
    import xarray

# What any study's summary may hold beside its own keys.
NOTES = ("kind", "converged", "error", "warnings", "reduction", "parameters", "failed", "full", "difference", "sweep")
WORDS = ("conclusion", "units")
COMMON = (*NOTES, *WORDS, "agrees", "note")


@dataclass
class Key[T]:
    """One entry of a result, as a typed attribute.

    headline: its words in the terminal, if it answers the study's question. `{}` stands for the rest of its path, and
        `{parameter}` for the parameter that the study varies.
    dimensions: in xarray, outermost first and leaving out time; None if it has no place there.
    bulky: it is a long text, list or table, and no row of results.csv. table: its columns are a file of their own.
    swept, compared: whether the points of a sweep keep it, and whether it has a `difference`.
    category: it is a word or a flag, which a sweep draws as a strip or a map of regions.
    name: its key, if that is not the attribute's name.
    """

    headline: str | None = None
    dimensions: tuple[str, ...] | None = ()
    bulky: bool = False
    table: bool = False
    swept: bool = True
    compared: bool = True
    category: bool = False
    name: str = ""

    def __set_name__(self, _owner: type, name: str) -> None:
        self.name = self.name or name

    @overload
    def __get__(self, result: None, owner: type) -> Self: ...
    @overload
    def __get__(self, result: "Result", owner: type) -> T: ...
    def __get__(self, result: "Result | None", owner: type) -> Any:
        return self if result is None else result._entry(self.name)


def table(*, swept: bool = True) -> Key[Tree]:
    """The key of a table of columns."""
    return Key(dimensions=None, bulky=True, table=True, swept=swept, compared=False)


@dataclass(frozen=True)
class FieldKey:
    """How one of a result's fields is drawn.

    title: if the study has none of its own, and the result's `figure_title` would not fit.
    scale: "signed" is centred on zero, as any field is that has both signs.
        "chance" is linear from 0 to its peak.
    blank: what NaN means.
    """

    title: str = ""
    scale: Literal["auto", "signed", "chance"] = "auto"
    blank: str = "no value"


class Check(NamedTuple):
    """How an answer's error was found, so that the change between two answers can have its own.

    manner: equal for answers that were checked alike. sites: equal if they also lie on the same sites.
    gaps: the signed parts of the errors, by key.
    """

    manner: object
    sites: object
    gaps: Tree


class Layer(NamedTuple):
    """Shapes in a map's own coordinates, for a GIS: one for each row of the result's table of the same name."""

    shapes: Sequence[Any]
    crs: str | None


@dataclass(frozen=True, eq=False)
class Result(Displayed):
    """A study's answer. Each entry of `values` is also an attribute, as in `result.growth_rate`.

    Each study has a subclass, which declares its keys and how they are shown.

    error: absolute estimates, under the same keys as the values.
    converged: whether every estimate met the tolerance. If not, `warnings` says why.
    conclusion: what it found, in a sentence or two.
    units: the model's, from which `results/units.py` labels each number.
    """

    kind: str
    values: Mapping[str, Any]
    error: Mapping[str, Any] = field(default_factory=dict)
    converged: bool = True
    warnings: tuple[str, ...] = ()
    fields: Mapping[str, Fields] = field(default_factory=dict, repr=False)
    conclusion: str = ""
    units: Mapping[str, Any] = field(default=EMPTY, repr=False)
    layers: Mapping[str, Layer] = field(default=EMPTY, repr=False)
    check: Check | None = field(default=None, repr=False)
    asked: Any = field(default=None, repr=False)  # the model, the study and any fit, for a study that is `versus` it

    _types: ClassVar[dict[str, type["Result"]]] = {}
    # Whether its lists run over time; whether its sweeps are best read from a map of its category; and labels by
    # path, in which `{}` stands for a name and `#` for an index.
    over_time: ClassVar[bool] = False
    regional: ClassVar[bool] = False
    words: ClassVar[Mapping[str, str]] = {}
    # By the start of a path, what it measures, in the words of `results/units.py`. Those of its bases hold too.
    measures: ClassVar[Mapping[str, str]] = {}

    figure_title: ClassVar[str] = ""  # for a study that has no title of its own
    field_keys: ClassVar[Mapping[str, FieldKey]] = {}  # by the key of its `fields`
    most_lines: ClassVar[int] = 16  # in the terminal

    def __init_subclass__(cls, kind: str = "") -> None:
        super().__init_subclass__()
        dataclass(frozen=True, eq=False)(cls)
        if kind:
            Result._types[kind] = cls

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"asked": None, "check": None}

    def __getitem__(self, name: str) -> Any:
        return self.summary()[name]

    def _entry(self, name: str) -> Any:
        values = vars(self).get("values", {})
        if name not in values:
            raise AttributeError(f"This result has no {name!r}; it has {', '.join(values)}.")
        return values[name]

    if not TYPE_CHECKING:  # for derived results; a type checker should know only the declared keys
        __getattr__ = _entry

    def summary(self) -> Tree:
        """The study's entry in summary.json."""
        notes = {"converged": self.converged, "error": dict(self.error), "warnings": list(self.warnings)}
        words = {"conclusion": self.conclusion, "units": dict(self.units)}
        return {"kind": self.kind, **{key: each for key, each in words.items() if each}, **self.values, **notes}

    def censored(self) -> Self:
        """With the end of its run as the time of whatever had not happened by then."""
        return self

    def to_xarray(self) -> "xarray.Dataset":
        """The numbers and their errors, labelled by species, habitat, time and swept parameter."""
        from ecotone.results.labelled import as_dataset

        keys = result_type(self.kind).declared()
        return as_dataset(self.summary(), {name: key.dimensions for name, key in keys.items()})

    def change_since(self, other: "Result") -> tuple[Tree, Tree] | None:
        """If it has its own way to be `versus` another: the results that it adds, and the errors of its `change`."""
        return None

    # How a summary of this type is shown. A study overrides what it needs.

    @classmethod
    @functools.cache
    def declared(cls) -> Mapping[str, Key[Any]]:
        found = (item for base in cls.__mro__ for item in vars(base).values() if isinstance(item, Key))
        return {key.name: key for key in found}

    @classmethod
    def all_measures(cls) -> dict[str, str]:
        return {path: each for base in reversed(cls.__mro__) for path, each in vars(base).get("measures", {}).items()}

    @classmethod
    def category(cls) -> str | None:
        return next((name for name, key in cls.declared().items() if key.category), None)

    @classmethod
    def label(cls, path: str, summary: Summary) -> str:
        name, _, rest = path.partition(".")
        words = cls.declared()[name].headline if name in cls.declared() else None
        return words.format(rest, parameter=summary.get("parameter")) if words else path

    @classmethod
    def lines(cls, summary: Summary, headlines: Mapping[str, str]) -> list[str]:
        """What the terminal prints, given the line of each headline by its path."""
        return list(headlines.values())

    @classmethod
    def worded(cls, summary: Summary) -> Mapping[str, str | None]:
        """For the report's table: by path, words in place of a value and its error. None leaves a path or a key out."""
        return {}

    @classmethod
    def change_in_words(cls, summary: Summary) -> list[str]:
        """The sentences on its `change_since` another. By default, those on the headline numbers."""
        return []

    @classmethod
    def cautions(cls, summary: Summary) -> Iterable[str]:
        """What a reader must not miss."""
        return ()

    @classmethod
    def conclusions(cls, summary: Summary) -> dict[str, str]:
        """What it says in words, by topic. A reduction agrees with the full model if these do."""
        return {}

    @classmethod
    def tables(cls, summary: Summary) -> Iterator[tuple[str, list[Row]]]:
        """The CSV files beside results.csv, each by its stem."""
        for start, each in (("", summary), ("full-", summary.get("full") or {})):
            for name, key in cls.declared().items():
                if key.table and each.get(name):
                    columns = {path.replace(f"{name}.", "", 1): column for path, column in series(each, [name]).items()}
                    yield start + name, rows_of(columns)

    @classmethod
    def texts(cls, summary: Summary) -> Mapping[str, str]:
        """Files of text, by name."""
        return {}

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        """The stem and the panels of the default figure."""
        return "results", []

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        """What a sweep draws against its parameters, given one of its points. By default, each headline number."""
        numbers = (name for name, key in cls.declared().items() if key.headline and not key.category)
        return [Quantity(cls.label(name, point), {"": name}) for name in numbers]


def result_type(kind: str | None) -> type[Result]:
    """That of a kind of study, or the plain `Result` if there is none."""
    importlib.import_module("ecotone.studies")  # whose modules declare them
    return Result._types.get(kind or "", Result)


def result_keys(kind: str) -> list[str]:
    """All that a study of that kind may report by itself."""
    return [*result_type(kind).declared(), *COMMON]


def type_of(summary: Summary) -> type[Result]:
    return result_type(summary.get("kind"))


def own(summary: Summary, name: str) -> Any:
    """An entry, if the study declares it. A derived result may have the name of another study's."""
    return summary.get(name) if name in type_of(summary).declared() else None


def words_of(summary: Summary, name: str) -> Any:
    """The `conclusion` or the `units`; None if there are none, or if a derived result has that name."""
    return found if isinstance(found := summary.get(name), str | Mapping) else None


def derived_names(summary: Summary) -> list[str]:
    """The numbers that the scenario's `derived` table added."""
    return [name for name, value in summary.items() if is_number(value) and name not in type_of(summary).declared()]


def headline_paths(summary: Summary) -> list[str]:
    """The paths of the single results that answer the study's question."""
    paths = [path for path, _, _ in single_values(summary)]
    keys = (*(name for name, key in type_of(summary).declared().items() if key.headline), *derived_names(summary))
    return [path for key in keys for path in paths if path == key or path.startswith(f"{key}.")]


def single_values(summary: Summary) -> Iterator[tuple[str, Any, Any]]:
    """The path, value and error of each single result. A time series is represented by its last value."""
    kind = type_of(summary)
    for name, tree in summary.items():
        key = kind.declared().get(name, Key())
        if not key.bulky and name not in NOTES and not (name in WORDS and words_of(summary, name)):
            for path, value in _items(name, tree, kind.over_time, key.dimensions == ("part",)):
                yield path, value, error_of(summary, path)


def _items(path: str, value: Any, over_time: bool = False, parts: bool = False) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        for name, item in flattened(value, path):
            yield from _items(name, item, over_time, parts)
    elif not is_list(value):
        yield path, value
    elif over_time:
        yield f"{path}.last", lookup(value, "last")
    else:
        for index, item in zip(("re", "im") if parts else range(len(value)), value, strict=False):
            yield from _items(f"{path}.{index}", item)
