"""No study: what the questions about another study's results share."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from ecotone.errors import Mistake, Place
from ecotone.model.model import Model
from ecotone.model.questions.checks import expression_mistakes, study_mistakes
from ecotone.model.questions.composite import Composite
from ecotone.model.questions.study import Study
from ecotone.model.records import Record
from ecotone.results.result import Result, result_keys
from ecotone.studies.formula import Formula


class _KindsBut(Mapping[str, type]):
    """A live view, since studies are declared in any order."""

    def __init__(self, *left_out: str) -> None:
        self.left_out = left_out

    def __getitem__(self, kind: str) -> type:
        return Study.kinds[kind]

    def __iter__(self) -> Iterator[str]:
        return (kind for kind in Study.kinds if kind not in self.left_out)

    def __len__(self) -> int:
        return len(list(iter(self)))


if TYPE_CHECKING:
    type InThreshold = Study
    type InOptimize = Study
    type InDesign = Study
else:
    # No study holds its own kind, so nesting ends, and so does the schema.
    class InThreshold(Record):
        kinds = _KindsBut("threshold", "optimize")

    class InOptimize(Record):
        kinds = _KindsBut("optimize")

    class InDesign(Record):
        kinds = _KindsBut("design", "threshold", "optimize")


@dataclass(frozen=True, kw_only=True)
class Nesting[R: Result](Composite[R]):
    """of: the study whose results it asks about, written inline and without a sweep."""

    if TYPE_CHECKING:

        @property
        def of(self) -> Study | None: ...

    @property
    def conducts(self) -> bool:
        return self.of is not None

    @property
    def follows_events(self) -> bool:
        return self.of is not None and self.of.follows_events

    @property
    def takes_chance(self) -> bool:
        return self.of is not None  # which is asked in its turn

    @property
    def inner(self) -> Study:
        """`of`, with what it takes over from this study."""
        assert self.of is not None
        inner = self.of.changed(numerics=self.numerics.changed(**self.of.numerics.given()))
        if self.reduction is None:
            return inner
        return inner.changed(reduction=self.reduction, compartments=self.compartments, rates=self.rates)

    def evaluated(self, evaluate: Callable[[str], float], place: Place = ()) -> Self:
        """`of` keeps its expressions, which may use the parameters that are varied."""
        without = self.changed(of=self.of and Formula())
        return Record.evaluated(without, evaluate, place).changed(of=self.of)

    def absent(self, model: Model) -> tuple[str, ...]:
        return self.of.absent(model) if self.of else super().absent(model)

    def new_habitats(self) -> tuple[str, ...]:
        return self.of.new_habitats() if isinstance(self.of, Study) else ()

    def expressions(self) -> Iterator[str]:
        yield from self.asked.values()
        if isinstance(self.of, Study):
            yield from self.of.derived.values()
        if isinstance(self.of, Composite):
            yield from self.of.expressions()

    @property
    def asked(self) -> dict[str, str]:
        """The expression to make greatest or least, under its key, if it has such keys."""
        return {key: text for key in ("maximize", "minimize") if (text := getattr(self, key, None)) is not None}

    def inner_mistakes(self, model: Model, varied: Iterable[str], asked: Mapping[str, str]) -> Iterator[Mistake]:
        """`varied` are the parameters that this study chooses, and `asked` its expressions, by their keys."""
        assert self.of is not None
        inner, results = self.inner.changed(reduction=self.of.reduction), result_keys(self.of.kind)
        if inner.sweep:
            yield Mistake(("of", "sweep"), "is not allowed here. Move it to the study that has `of`.")
        if inner.versus:
            yield Mistake(("of", "versus"), "is not allowed here. Move it to the study that has `of`.")
        if inner.reduction and self.reduction:
            yield Mistake(("of", "reduction"), "is given twice; keep it here or in the study that has `of`.")
        chosen = {*inner.set, getattr(inner, "parameter", None), getattr(inner, "trait", None)}
        for name in (name for name in varied if name in chosen):
            yield Mistake(("of",), f"chooses {name} itself, so varying it would change nothing. Vary another.")
        for mistake in study_mistakes(model, inner, results, sound=not any(Model.mistakes(model))):
            # A formula needs nothing of its own here: the expression that is asked about is one.
            if inner.computes or mistake.place != ("derived",):
                yield mistake.within("of")
        for key, text in asked.items():
            yield from expression_mistakes(model, (key,), text, [*results, *inner.derived])
