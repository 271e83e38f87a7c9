"""A closed form to sweep, and to draw beside computed results."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ecotone.errors import Mistake
from ecotone.model.model import Model
from ecotone.model.questions.study import Study
from ecotone.results.result import Result
from ecotone.studies.common import study_function

if TYPE_CHECKING:
    pass


class FormulaResult(Result, kind="formula"):
    """Only the derived quantities, as in `result["speed"]`."""

    figure_title = "Closed forms"


@dataclass(frozen=True, kw_only=True)
class Formula(Study[FormulaResult]):
    """Only the `derived` quantities, from the parameters."""

    kind = "formula"

    computes = False

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        if not self.derived:
            yield Mistake(("derived",), 'is missing; write a formula, as in derived = { speed = "2 * sqrt(D * r)" }.')


formula = study_function(Formula)
