"""Studies that run other studies, each to its own tolerance, in place of measuring on one level after another."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ecotone.model.questions.study import Study


@dataclass(frozen=True, kw_only=True)
class Composite[R](Study[R]):
    """The studies that it runs take its numerics and its reduction."""

    follows_time = True  # as far as the studies that it runs do

    @property
    def conducts(self) -> bool:
        """Whether `answer` stands in for `measure`."""
        return True

    def answer(self, level: Any) -> Any:
        """The finished `Result`, given the first `Level`. Collective."""
        return self.computation().answer(level, self)

    def expressions(self) -> Iterator[str]:
        """Those over results, which may use parameters too."""
        return iter(())
