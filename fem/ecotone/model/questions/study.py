"""What every question to a model has in common. The questions themselves are in `ecotone.studies`."""

import importlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import InitVar, dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np

from ecotone.errors import Mistake
from ecotone.model.events import after_the_last
from ecotone.model.landscapes.changes import LandscapeKeys, with_keys
from ecotone.model.landscapes.regions import Regions
from ecotone.model.limits import MAX_COUNT, MAX_SWEEP_POINTS
from ecotone.model.model import Model
from ecotone.model.records import EMPTY, Count, Number, Positive, Record, Table, hints, numeric
from ecotone.model.species.keys import ByHabitat

if TYPE_CHECKING:
    from ecotone.results.wording import Wording

MAX_DEGREE = 8

_SOLVERS = {"snes": "snes", "ts": "ts", "eps": "eps", "bv": "eps", "ds": "eps"}


class _UnsetNumber(float):
    """A default that can be told from the same value written out."""


class _UnsetWord(str):
    pass


class _UnsetTable(Table[Any]):
    pass


_TOLERANCE, _AUTO, _NO_OPTIONS = _UnsetNumber(1e-3), _UnsetWord("auto"), _UnsetTable()


@dataclass(frozen=True, kw_only=True)
class Numerics(Record):
    """How accurately to solve. Fixing `cell_size` or `time_step` turns that refinement off."""

    tolerance: Positive = _TOLERANCE
    degree: Count | None = None
    cell_size: Positive | None = None
    time_step: Positive | None = None
    max_unknowns: Count | None = None
    solver: Literal["auto", "direct", "iterative"] = _AUTO  # type: ignore[assignment]
    scheme: Literal["auto", "volumes", "elements"] = _AUTO  # type: ignore[assignment]
    distribute: bool | None = None
    petsc: Mapping[str, bool | int | float | str] = _NO_OPTIONS

    def given(self) -> dict[str, Any]:
        """The keys that were set, if only to their defaults."""
        unset = (type(None), _UnsetNumber, _UnsetWord, _UnsetTable)
        return {name: value for name in hints(Numerics) if not isinstance(value := getattr(self, name), unset)}

    def mistakes(self) -> Iterator[Mistake]:
        if numeric(self.tolerance) and float(self.tolerance) >= 1:
            yield Mistake(("tolerance",), f"is {self.tolerance:g}, but is relative and must be below 1, such as 1e-3.")
        if isinstance(self.degree, int) and self.degree > MAX_DEGREE:
            yield Mistake(("degree",), f"is {self.degree}; the limit is {MAX_DEGREE}.")


def petsc_options(options: Mapping[str, Any], solver: str) -> dict[str, Any]:
    """Those for "ksp", "snes", "ts" or "eps", by their first word. KSP gets all that are for none of the others."""
    bare = {name.lstrip("-"): value for name, value in options.items()}
    return {name: value for name, value in bare.items() if _SOLVERS.get(name.partition("_")[0], "ksp") == solver}


@dataclass(frozen=True, kw_only=True)
class Range(Record):
    """Evenly spaced values for a sweep, ends included; with `log`, evenly spaced in their logarithm."""

    from_: Number
    to: Number
    points: Count = 11
    log: bool = False

    def values(self) -> tuple[float, ...]:
        spaced = (np.geomspace if self.log else np.linspace)(float(self.from_), float(self.to), int(self.points))
        return tuple(float(f"{value:.14g}") for value in spaced)

    def mistakes(self) -> Iterator[Mistake]:
        if self.log and numeric(self.from_, self.to) and float(self.from_) * float(self.to) <= 0:
            yield Mistake(("log",), "needs `from` and `to` of one sign, and neither zero.")


@dataclass(frozen=True, kw_only=True)
class Study[R](Record):
    """title: for figures and the report.
    set: other values of parameters, for this study alone.
    landscape: the landscape's keys that differ, for this study alone.
    versus: another study of its kind, from which it adds the `change`. In Python, its result.
    sweep: by parameter, the values to run it at; several make a grid.
    using: a fit, at whose estimates it runs; it then adds a 95% `interval` for each result. In Python, its result.
    reduction, compartments, rates: the reduced model to run it on. compare: whether to run the full model too.
    derived: by name, expressions over its results and the parameters.
    numerics: how accurately to solve.
    comm: in Python, the ranks that share the work; all of them by default. Every rank gets the same numbers and errors.
    """

    title: str | None = None
    set: Mapping[str, ByHabitat] = EMPTY
    sweep: Mapping[str, Sequence[Number] | Range] = EMPTY
    using: str | None = None
    landscape: LandscapeKeys | None = None
    versus: str | None = None
    reduction: Literal["homogenized", "aggregated", "compartments"] | None = None
    compartments: Count | None = None
    rates: Literal["computed", "wakano"] = "computed"
    compare: bool = False
    derived: Mapping[str, str] = EMPTY
    numerics: Numerics = Numerics()
    comm: InitVar[object] = None

    # Each subclass with a `kind` is a study, whose result is an R. It overrides `measure`, and whatever else it needs.
    kinds: ClassVar[dict[str, type]] = {}
    species_keys: ClassVar[tuple[str, ...]] = ()  # those of its keys that name species
    computes: ClassVar[bool] = True
    reads_data: ClassVar[bool] = False  # whether it is a fit, which gives the initial densities that are "data"
    not_seasonal: ClassVar[str] = ""  # why it cannot take seasons, and what can
    no_kernels: ClassVar[str] = ""  # likewise
    follows_time: ClassVar[bool] = False  # whether it starts at t = 0, so that movement may change without repeating
    on_volumes: ClassVar[bool] = True  # whether it can do without a mesh and a matrix
    enough_on_rasters: ClassVar[float] = 0.0  # the error that will do there by default, if 1e-3 is not to be had soon
    refines_locally: ClassVar[bool] = False  # whether its numbers come from the fields that it returns

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            Study.kinds[cls.kind] = cls

    def __post_init__(self, comm: object) -> None:  # type: ignore[override]
        super().__post_init__()

    def measure(self, level: Any) -> Any:
        """The study's `Measurement` on one `Level` of refinement. Collective."""
        return self.computation().measure(level, self)

    def computation(self) -> Any:
        """`compute.py` in the study's package, which loads the solvers; None if there is no such module."""
        home = type(self).__module__
        has_one = hasattr(importlib.import_module(home), "__path__") and find_spec(f"{home}.compute")
        return importlib.import_module(f"{home}.compute") if has_one else None

    def conclude(self, model: Model, say: "Wording") -> str:
        """Its result in a sentence or two, in the ecologist's words. If empty, the headline numbers are listed."""
        return ""

    def absent(self, model: Model) -> tuple[str, ...]:
        """The species that it leaves out, and that its answer therefore does not speak of."""
        named = [getattr(self, key) for key in self.species_keys]
        if not named or any(each is None for each in named):
            return ()
        present = {name for each in named for name in ([each] if isinstance(each, str) else each)}
        return tuple(name for name in model.species if name not in present)

    def enough_for(self, results: Collection[str]) -> Self:
        """The same study without the work that these of its results do not need."""
        return self

    @property
    def follows_events(self) -> bool:
        return self.follows_time or not self.computes

    @property
    def takes_chance(self) -> bool:
        """Whether it has a meaning with random parameters."""
        return False

    @property
    def stopping_regions(self) -> Regions | None:
        """If it follows an individual until that meets one of some regions, those."""
        return None

    def world(self, model: Model) -> Model:
        """The model with this study's landscape; and as it is after the last event, if that is what it asks about.

        Raises InputError.
        """
        if not self.follows_events:
            model = after_the_last(model, keeps_releases=self.reduction is None)
        return model if self.landscape is None else model.on(with_keys(model.landscape, self.landscape))

    def posed(self, model: Model) -> Model:
        """The model that is meshed and solved, if it asks about a part of the user's."""
        return model

    def expressions(self) -> Iterator[str]:
        """Those of its keys that are no plain numbers, but may use parameters."""
        return iter(())

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        """What is wrong with asking this of the model. Its numbers may still be expressions."""
        return iter(())

    def mistakes_in_numbers(self, model: Model) -> Iterator[Mistake]:
        """What is wrong once they are numbers."""
        return iter(())

    def mistakes_against(self, other: "Study") -> Iterator[Mistake]:
        """What is wrong with comparing it with the study of its kind that it is `versus`."""
        return iter(())

    def places(self) -> Iterator[tuple[str, str, object]]:
        """The points and regions to draw on its maps: each one's role in a word, its name, and where it is."""
        return iter(())

    def new_habitats(self) -> tuple[str, ...]:
        """Those that it may add to the landscape."""
        return ()

    def output_times(self) -> list[float]:
        """If it takes time steps, when it reports."""
        return []

    def settled_species(self, model: Model) -> int:
        """How many species it brings to a steady state together, which decides its memory."""
        return 0

    def mistakes(self) -> Iterator[Mistake]:
        if self.compare and self.reduction is None:
            yield Mistake(("reduction",), "is missing, so there is nothing to compare the full model with.")
        if self.reduction != "compartments" and (self.compartments is not None or self.rates != "computed"):
            yield Mistake(("reduction",), 'must be "compartments" for the keys `compartments` and `rates` to apply.')
        if self.rates == "wakano" and numeric(self.compartments) and self.compartments != 2:
            yield Mistake(("compartments",), f'is {self.compartments}, but rates = "wakano" are for 2.')
        yield from count_mistakes("compartments", self.compartments)
        points = 1
        for name, values in self.sweep.items():
            if isinstance(values, Range):
                points *= int(values.points) if numeric(values.points) else 1
            elif isinstance(values, tuple):
                points *= len(values)
                if not values:
                    yield Mistake(("sweep", name), "is empty; list at least one value.")
        if points > MAX_SWEEP_POINTS:
            yield Mistake(("sweep",), f"has {points:,} points; the limit is {MAX_SWEEP_POINTS:,}. Use a coarser grid.")


def count_mistakes(key: str, count: object, most: int = MAX_COUNT) -> Iterator[Mistake]:
    if isinstance(count, int) and count > most:
        yield Mistake((key,), f"is {count:,}; the limit is {most:,}.")
