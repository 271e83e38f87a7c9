"""The rows that a fit is not given, and is then checked on."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ecotone.errors import Mistake
from ecotone.model.records import EMPTY, Record

type Wanted = Mapping[str, float | str | Sequence[float | str]]  # by column, the value or values that a row must have


@dataclass(frozen=True, kw_only=True)
class HoldOut(Record):
    """The rows to leave out of the fit and to check it on. With both keys, those that meet both.

    from_: their first time, as the table writes its times.
    where: by column, their value or values.
    """

    from_: float | str | None = None
    where: Wanted = EMPTY

    def mistakes(self) -> Iterator[Mistake]:
        if self.from_ is None and not self.where:
            yield Mistake((), 'names no rows; write it as in { from = 2019 } or { where = { site = "b" } }.')
