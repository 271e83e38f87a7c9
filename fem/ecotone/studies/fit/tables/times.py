"""From a table's column of times or dates to the time since the model's start."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from ecotone.errors import InputError, Place
from ecotone.sheets.cells import Cell, Row, folded, is_missing, is_number
from ecotone.sheets.reading import Sheet
from ecotone.studies.fit.tables import dates
from ecotone.studies.fit.tables.fills import is_fill_among_coordinates

STEADY = math.inf
START_DATE = ("start_date",)
_WITH_UNITS = (dates.YEARS, dates.DAY_NUMBERS)  # whose differences are times as they stand
# In these units such numbers are ordinary times, and no one would count them by that calendar.
_TOO_SHORT: dict[str | None, tuple[str, ...]] = {
    dates.YEARS: ("second", "minute", "hour"),
    dates.DAY_NUMBERS: ("second", "minute"),
}
_GIVE_START = 'Give the date of the initial densities, as in start_date = "2023-05-14"'


@dataclass(frozen=True)
class Clock:
    """start: the study's `start_date`. unit: the model's label for time.
    from_data: whether the initial densities are in the table, so that its earliest date is the start.
    """

    start: float | str | None
    unit: str | None
    from_data: bool


def start_of(start: float | str, place: Place = START_DATE) -> datetime:
    """Raises InputError."""
    if is_number(written := start if isinstance(start, str) else float(start)):
        number = float(str(written).replace(",", "."))
        calendar = dates.calendar_of(np.array([number]))
        found = {dates.date_from(number, calendar)} if calendar else set()
    else:
        found = {dates.date_in(str(start).strip(), day_first=order) for order in (True, False)}
    readings = [each for each in found if each]
    if len(readings) != 1:
        cause = "can be read with the day or the month first" if readings else "is no date"
        raise InputError.at(place, f'{start!r} {cause}. Write it as in "2023-05-14".')
    return readings[0]


class TimeColumn:
    """times: of each row; NaN where it is missing. filled: where that is by a mark such as -9999.
    notes: what the user should know of how they were counted.
    """

    def __init__(self, sheet: Sheet, rows: Sequence[Row], column: int, clock: Clock) -> None:
        self.sheet, self.column, self.clock = sheet, column, clock
        self.notes: list[str] = []
        self._zero = 0.0
        self._calendar: tuple[datetime, str] | None = None  # the start and the unit, if the times are dates
        cells = [row[1][column] for row in rows]
        steady = np.array([isinstance(cell, str) and cell.casefold() == "steady" for cell in cells], bool)
        numbers = np.array([sheet.number(cell) for cell in cells], float)
        self.filled = is_fill_among_coordinates(numbers)
        missing = self.filled.copy()
        for index in np.flatnonzero(np.isnan(numbers)):
            missing[index] = is_missing(cells[index])
        self.times = np.where(steady, STEADY, math.nan)
        timed = np.flatnonzero(~steady & ~missing).tolist()
        self.rows = [rows[index] for index in timed]
        if timed:
            self.times[timed] = self._elapsed(numbers[timed])
        start = "at time 0. Count the times from its start" if clock.start is None else "later, at `start_date`"
        sheet.refuse_any(rows, self.times < 0, column, f"but the model starts {start}.")

    def time_of(self, written: float | str, place: Place) -> float:
        """Since the model's start, of a time that is written as the column's are. Raises InputError."""
        if self._calendar:
            start, unit = self._calendar
            return dates.elapsed(start, start_of(written, place), unit)
        if isinstance(written, str):
            raise InputError.at(place, f"is {written!r}, but the times of {self.sheet.name} are numbers. Give one.")
        return written - self._zero

    def _elapsed(self, numbers: np.ndarray) -> np.ndarray:
        words = {self.rows[index][1][self.column] for index in np.flatnonzero(np.isnan(numbers))}
        if any(dates.date_in(str(word), day_first=order) for word in words for order in (True, False)):
            return self._since_start(self._written_dates(), "dates")
        return self._of_numbers(self.sheet.numbers(self.rows, self.column))

    def _of_numbers(self, numbers: np.ndarray) -> np.ndarray:
        start, unit = self.clock.start, dates.unit_named(self.clock.unit)
        calendar = dates.calendar_of(numbers)
        if unit in _TOO_SHORT.get(calendar, ()) and not isinstance(start, str):
            calendar = None
        if start == 0 or (start is None and calendar is None):
            return numbers
        if start is None and not self.clock.from_data:
            raise self._refusal(
                f"and the column looks like {calendar}, but times count from the model's start. {_GIVE_START}; or "
                "start_date = 0 if they do count from there."
            )
        # Numbers on a scale of the user's own, such as days of the year, need only another zero.
        if isinstance(start, int | float) and (calendar is None or (unit is None and calendar in _WITH_UNITS)):
            if calendar not in (None, dates.calendar_of(np.array([start]))):
                raise self._refusal(f"and the column looks like {calendar}, but start_date = {start:.12g} does not.")
            self._zero = start
            return numbers - start
        if calendar is None:
            raise self._refusal("which is no date. Remove `start_date`, or give it as a number on this same scale.")
        distinct, which = np.unique(numbers, return_inverse=True)
        found = [dates.date_from(number, calendar) for number in distinct]
        return self._since_start([date for index in which if (date := found[index])], calendar)

    def _written_dates(self) -> list[datetime]:
        """The order of day and month is that in which all of them are dates."""
        cells = [row[1][self.column] for row in self.rows]
        one, other = ({cell: self._date(cell, order) for cell in set(cells)} for order in (True, False))
        whole = [reading for reading in (one, other) if all(reading.values())]
        cause = "which is no date, as others in its column are. Write it as 2023-05-14, or NA if it is missing."
        self.sheet.refuse_any(self.rows, [not (one[cell] or other[cell]) for cell in cells], self.column, cause)
        if len(whole) != 1:
            doubt = "may have the day or the month first" if whole else "differs from others in its order"
            cause = f"which {doubt}. Write the dates as 2023-05-14."
            self.sheet.refuse_any(self.rows, [one[cell] != other[cell] for cell in cells], self.column, cause)
        return [date for cell in cells if (date := whole[0][cell])]

    def _date(self, cell: Cell, day_first: bool) -> datetime | None:
        """A cell among dates that has lost its format shows its day number."""
        if math.isnan(number := self.sheet.number(cell)):
            return dates.date_in(str(cell) if str(cell).isascii() else folded(cell), day_first=day_first)
        calendar = dates.calendar_of(np.array([number]))
        return dates.date_from(number, calendar) if calendar not in (None, dates.YEARS) and calendar else None

    def _since_start(self, found: list[datetime], calendar: str) -> np.ndarray:
        clock = self.clock
        unit = dates.unit_named(clock.unit) or ("year" if calendar == dates.YEARS and clock.unit is None else None)
        wants = [f"{_GIVE_START}."] if clock.start is None and not clock.from_data else []
        if unit is None:
            wants.append(f"Set `time` under [units] to the model's unit of time: {', '.join(dates.UNITS)}.")
        if wants or unit is None:
            raise self._refusal(f"so the column holds {calendar}. {' '.join(wants)}")
        if clock.start is None:
            start = min(found, key=lambda date: date.replace(tzinfo=None))
            self.notes.append(
                f"The times of {self.sheet.name} are {calendar}. They are counted in {unit}s from the earliest, "
                f"{start.isoformat(' ').removesuffix(' 00:00:00')}."
            )
        else:
            start = start_of(clock.start)
        self._calendar = start, unit
        times = {date: dates.elapsed(start, date, unit) for date in set(found)}
        return np.array([times[date] for date in found])

    def _refusal(self, cause: str) -> InputError:
        return self.sheet.refusal(self.rows[0], self.column, cause)
