"""What a table says was seen, when and where."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress, pairwise
from typing import TYPE_CHECKING

import numpy as np

from ecotone.errors import InputError, Place, suggest
from ecotone.model.landscapes.landscape import Landscape
from ecotone.model.landscapes.rivers import River
from ecotone.model.model import Model
from ecotone.sheets.cells import DATA, Row, folded
from ecotone.sheets.reading import read_sheet
from ecotone.studies.fit.hold_out import Wanted
from ecotone.studies.fit.inference.noise import NOISES
from ecotone.studies.fit.tables.fills import is_fill_among_amounts, is_fill_among_coordinates
from ecotone.studies.fit.tables.places import Where, coordinates_of, forms_of_place, patches_of
from ecotone.studies.fit.tables.times import STEADY, Clock, TimeColumn
from ecotone.studies.fit.tables.totals import summary_rows

if TYPE_CHECKING:
    from ecotone.studies.fit import Fit

COLUMNS = ("time", "x", "y", "x0", "y0", "x1", "y1", "patch", "reach")
_MOST_LISTED = 6
_DITTOS = {'"', "''", "〃", "„", "”", "ditto"}


@dataclass(frozen=True)
class Observations:
    """An entry for each observed number: its `row` in the file, its `time`, and which of the `places` and `columns`.

    held: whether it is held out of the likelihood.
    """

    file: str
    columns: tuple[str, ...]
    places: tuple[Where, ...]
    row: np.ndarray
    time: np.ndarray
    place: np.ndarray
    column: np.ndarray
    value: np.ndarray
    effort: np.ndarray
    held: np.ndarray
    notes: tuple[str, ...]

    @property
    def counted(self) -> np.ndarray:
        """Which are in the likelihood."""
        return (self.time > 0) & ~self.held

    @property
    def end(self) -> float:
        """The last time of those."""
        return float(self.time[self.counted & (self.time < STEADY)].max(initial=0))

    def only(self, kept: np.ndarray) -> "Observations":
        arrays = {name: value[kept] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **arrays)

    def corners(self, dimension: int) -> np.ndarray:
        """The lowest and the highest of each place, which are the same for a point: (places, 2, dimension)."""
        doubled = [where * 2 if len(where) == dimension else where for where in self.places]
        return np.array(doubled, float).reshape(-1, 2, dimension)

    def refusal(self, place: int, cause: str) -> InputError:
        return InputError.at(DATA, f"{self.file}, row {self.row[self.place == place][0]}: {cause}")


def read_observations(study: "Fit", model: Model, dimension: int, starting: Collection[int]) -> Observations:
    """starting: the columns that initial densities come from. Raises InputError, with the row and the cause."""
    table = _Table(study, model.landscape, dimension)
    times = table.times(Clock(study.start_date, model.units.time, bool(starting)))
    places, efforts, values = table.places(), table.efforts(), table.values(times)
    placed = np.array([place is not None for place in places], bool)
    known = np.isfinite(values) & (placed & ~np.isnan(times + efforts))[:, None]
    numbers = np.array([number for number, _ in table.rows], int)
    gaps = [number for number in numbers[np.nonzero(~known)[0]].tolist() if number not in table.filled]
    row, column = np.nonzero(known)
    idle = (times[row] == 0) & ~np.isin(column, list(starting))
    notes = (*table.notes(gaps), *table.left_out("for being at time 0", numbers[row[idle]].tolist()))
    if not (times[row] > 0).any():
        raise InputError.at(DATA, " ".join([f"{table.sheet.name} leaves no observation after t = 0 to fit.", *notes]))
    distinct: dict[Where, int] = {}
    place = [distinct.setdefault(where, len(distinct)) for index in row if (where := places[index]) is not None]
    return Observations(
        table.sheet.name,
        tuple(study.observe),
        tuple(distinct),
        numbers[row],
        times[row],
        np.array(place),
        column,
        values[known],
        efforts[row],
        (table.held_out(times) & (times > 0))[row],
        notes,
    )


class _Table:
    """The `rows` of a study's table that are meant as observations, read column by column.

    filled: by row, the mark such as -9999 that was taken for a missing value.
    """

    def __init__(self, study: "Fit", landscape: Landscape, dimension: int) -> None:
        self.study, self.landscape, self.dimension = study, landscape, dimension
        effort = [study.effort] if study.effort else []
        held = study.hold_out.where if study.hold_out else {}
        needed = [*study.observe, *study.columns.values(), *study.where, *held, *effort]
        self.sheet = sheet = read_sheet(study.data, needed, study.sheet)
        self.named = {name: sheet.column(name) or 0 for name in needed}
        columns = {key: sheet.column(study.columns.get(key, key)) for key in COLUMNS}
        self.index = {key: column for key, column in columns.items() if column is not None}
        self.forms = forms_of_place(sheet, self.index, landscape, dimension)
        self.observed = [self.named[name] for name in study.observe]
        self.wanted = [*study.where, *held]
        options = (option for each in (*study.where.values(), *held.values()) for option in _options(each))
        labels = [label for label in options if isinstance(label, str)]
        labels += landscape.patch_names if "patch" in self.index else ()
        self.summaries = summary_rows(sheet, self.observed, set(map(folded, labels)))
        self.rows = [row for row in sheet.rows if row[0] not in self.summaries]
        self.filled: dict[int, float] = {}
        self.time_column: TimeColumn | None = None
        self._require_filled_down()
        self.rows = list(compress(self.rows, self._matching(study.where, ("where",))))

    def times(self, clock: Clock) -> np.ndarray:
        if "time" not in self.index:
            if clock.start is not None:
                cause = f'is given, but {self.sheet.name} has no times. Name them, as in columns = {{ time = "date" }}.'
                raise InputError.at(("start_date",), cause)
            return np.full(len(self.rows), STEADY)
        found = TimeColumn(self.sheet, self.rows, self.index["time"], clock)
        self._note_fills(self.rows, self.index["time"], found.filled)
        self.time_column = found
        return found.times

    def held_out(self, times: np.ndarray) -> np.ndarray:
        """For each row. One of the steady state is later than any time."""
        if (asked := self.study.hold_out) is None:
            return np.zeros(len(self.rows), bool)
        held = self._matching(asked.where, ("hold_out", "where"))
        if asked.from_ is None:
            return held
        if self.time_column is None:
            raise InputError.at(("hold_out", "from"), f"is given, but {self.sheet.name} has no times. Use `where`.")
        return held & (times >= self.time_column.time_of(asked.from_, ("hold_out", "from")))

    def places(self) -> list[Where | None]:
        if self.landscape.well_mixed:
            return patches_of(self.sheet, self.rows, self.forms[0], self.landscape.patch_names)

        def numbers(rows: Sequence[Row], column: int) -> np.ndarray:
            return self._numbers(rows, column, is_fill_among_coordinates)

        on_river = isinstance(self.landscape, River)
        return coordinates_of(self.sheet, self.rows, self.forms, self.dimension, on_river, numbers)

    def efforts(self) -> np.ndarray:
        """NaN where there was none, since nothing was then observed."""
        if self.study.effort is None:
            return np.ones(len(self.rows))
        column = self.named[self.study.effort]
        efforts = self._numbers(self.rows, column, is_fill_among_amounts)
        self.sheet.refuse_any(self.rows, efforts < 0, column, "but an effort must be zero or more.")
        return np.where(efforts > 0, efforts, np.nan)

    def values(self, times: np.ndarray) -> np.ndarray:
        """By row and observed column."""
        noise, found = NOISES[self.study.noise], []
        for column in self.observed:
            values = self._numbers(self.rows, column, is_fill_among_amounts)
            for index in np.flatnonzero(np.isfinite(values)):
                row = self.rows[index]
                if (row[0], column) in self.sheet.merged:
                    cause = "in a cell that is merged over several rows. Unmerge it, and give each row its own value."
                    raise self.sheet.refusal(row, column, cause)
                if times[index] > 0 and not noise.allows(values[index]):
                    cause = f'but with noise = "{self.study.noise}" it must be {noise.wants}.'
                    raise self.sheet.refusal(row, column, cause)
            found.append(values)
        return np.transpose(found)

    def notes(self, gaps: Sequence[int]) -> Iterator[str]:
        sheet = self.sheet
        count = len(sheet.rows) - len(self.summaries)
        if count > len(self.rows):
            yield f"`where` leaves out {count - len(self.rows)} of the {count} rows of {sheet.name}."
        yield from self.left_out("for a missing value, time or place", gaps)
        marks = " or ".join(f"{mark:g}" for mark in sorted(set(self.filled.values())))
        yield from self.left_out(f"for {marks}, taken as a mark of a missing value", sorted(self.filled))
        yield from self.left_out("as totals or means of other rows", sorted(self.summaries))
        yield from self.left_out("as remarks", sheet.remarks)
        if hidden := [number for number, _ in self.rows if number in sheet.hidden_rows]:
            yield f"Hidden in {sheet.name}, but fitted: {_counted(hidden)}. To leave rows out, use `where`."
        yield from self.time_column.notes if self.time_column else ()
        used = {*self.index.values(), *self.named.values()}
        others = [name for column, name in enumerate(sheet.header) if name and column not in used]
        if others and "time" not in self.index:
            yield (
                f"{sheet.name} has no column 'time', so every row is of the steady state. If one of its others holds "
                f'times, name it, as in columns = {{ time = "{others[0]}" }}.'
            )

    def left_out(self, why: str, rows: Sequence[int]) -> list[str]:
        return [f"Left out of {self.sheet.name} {why}: {_counted(rows)}."] if rows else []

    def _numbers(self, rows: Sequence[Row], column: int, is_fill: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        values = self.sheet.numbers(rows, column)
        self._note_fills(rows, column, filled := is_fill(values))
        return np.where(filled, np.nan, values)

    def _note_fills(self, rows: Sequence[Row], column: int, filled: np.ndarray) -> None:
        for number, cells in (rows[index] for index in np.flatnonzero(filled).tolist()):
            self.filled[number] = self.sheet.number(cells[column])

    def _require_filled_down(self) -> None:
        """A label or a time that heads its rows is meant for them all, but empty cells would lose them."""
        for column in {*self.index.values(), *(self.named[name] for name in self.wanted)}:
            given = [index for index, (_, cells) in enumerate(self.rows) if cells[column] not in ("", *_DITTOS)]
            heads_runs = all(
                below > above + 1 and self.rows[below][1][column] != self.rows[above][1][column]
                for above, below in pairwise(given)
            )
            # With both points and windows, each row leaves the columns of one of them empty.
            is_optional = len(self.forms) > 1 and any(column in form for form in self.forms)
            if len(given) > 1 and given[0] == 0 and heads_runs and 2 * len(given) <= len(self.rows) and not is_optional:
                raise self.sheet.refusal(
                    self.rows[1],
                    column,
                    "and each value in that column heads rows that have none, as when merged cells are saved as text. "
                    "Fill each value down its rows, or write NA in them.",
                )

    def _matching(self, wanted: Wanted, place: Place) -> np.ndarray:
        """For each row, whether it has one of the wanted values in each of those columns."""
        everything, found = self.rows, np.ones(len(self.rows), bool)
        for name, given in wanted.items():
            column, options = self.named[name], _options(given)
            held = dict.fromkeys(cells[column] for _, cells in everything)
            words = {folded(each if isinstance(each, str) else float(each)) for each in options}
            matching = {cell for cell in held if folded(cell) in words or self.sheet.number(cell) in options}
            doubtful = {cell for cell in held.keys() - matching if cell in _DITTOS or str(cell).startswith("=")}
            cause = "which stands for a value that the file does not hold. Write that value in its place."
            self.sheet.refuse_any(everything, [cells[column] in doubtful for _, cells in everything], column, cause)
            if held and not matching:
                verb, advice = "keeps" if place == ("where",) else "names", suggest(str(given), map(str, held))
                raise InputError.at((*place, name), f"{verb} no row of {self.sheet.name}. {advice}")
            found &= np.array([cells[column] in matching for _, cells in everything], bool)
        return found


def _options(given: float | str | Sequence[float | str]) -> tuple[float | str, ...]:
    return (given,) if isinstance(given, int | float | str) else tuple(given)


def _counted(rows: Sequence[int]) -> str:
    distinct = list(dict.fromkeys(rows))
    more = ", ..." * (len(distinct) > _MOST_LISTED)
    return f"{len(rows)} (row{'s' * (len(distinct) > 1)} {', '.join(map(str, distinct[:_MOST_LISTED]))}{more})"
