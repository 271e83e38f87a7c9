"""Dates as people and spreadsheets write them, and the time between two in a model's unit."""

import re
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_MONTHS = {"month": 1, "year": 12, "decade": 120}
_SHORT_UNITS = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day", "wk": "week"}
_SHORT_UNITS |= {"mo": "month", "y": "year", "yr": "year", "a": "year"}
UNITS = (*_SECONDS, *_MONTHS)

_YEAR_LAST = re.compile(r"(\d\d?)([./-])(\d\d?)\2(\d{4}|(?<!-)\d\d)\b(.*)")
_HAS_YEAR_OR_MONTH = re.compile(r"^\d{4}[./-]\d\d?\b|^\d\d?[/-]\d{4}$|[a-z]{3}", re.IGNORECASE)
_SPREADSHEET_EPOCH, _UNIX_EPOCH = datetime(1899, 12, 30), datetime(1970, 1, 1)

YEARS, DAY_NUMBERS = "calendar years", "a spreadsheet's day numbers"
_PACKED = {"dates written as 20230514": ("%Y%m%d", 8), "months written as 202305": ("%Y%m", 6)}
_PACKED |= {"days written as 2023134": ("%Y%j", 7), "dates written as 202305141030": ("%Y%m%d%H%M", 12)}
_UNIX = "seconds since 1970"
_RANGES = {YEARS: (1800, 2100), DAY_NUMBERS: (15_000, 75_000), _UNIX: (5e8, 4e9)}


def unit_named(label: str | None) -> str | None:
    """The one of UNITS that a model's label for time stands for."""
    word = (label or "").strip().lower().rstrip(".")
    word = word if word == "s" else word.removesuffix("s")
    word = _SHORT_UNITS.get(word, word)
    return word if word in UNITS else None


def date_in(text: str, *, day_first: bool) -> datetime | None:
    """None if it is no date, or none with its day and month in that order. With points the day is always first."""
    from dateutil import parser

    if parts := _YEAR_LAST.fullmatch(text):
        day, month = parts.group(1, 3) if day_first or parts[2] == "." else parts.group(3, 1)
        if int(month) > 12:
            return None
        text = f"{month}/{day}/{parts[4]}{parts[5]}"
    elif not _HAS_YEAR_OR_MONTH.search(text):
        return None
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    with suppress(ValueError, OverflowError):
        # What the text leaves out comes from the default, so a date without a year or a month differs between two.
        one, other = (parser.parse(text, default=datetime(2000 + 4 * n, 1 + 2 * n, 1), tzinfos={}) for n in (0, 1))
        return one if one == other else None
    return None


def calendar_of(numbers: np.ndarray) -> str | None:
    """The way of writing dates that all these numbers follow, in words."""
    for name, (_, digits) in _PACKED.items():
        years = numbers // 10 ** (digits - 4)
        if _within(years, YEARS) and all(date_from(number, name) for number in np.unique(numbers)):
            return name
    return next((name for name in _RANGES if _within(numbers, name)), None)


def date_from(number: float, calendar: str) -> datetime | None:
    if calendar == DAY_NUMBERS:
        return _SPREADSHEET_EPOCH + timedelta(days=number)
    if calendar == _UNIX:
        return _UNIX_EPOCH + timedelta(seconds=number)
    if calendar == YEARS:
        first, following = datetime(int(number), 1, 1), datetime(int(number) + 1, 1, 1)
        return first + (following - first) * (number % 1)
    with suppress(ValueError):
        return datetime.strptime(f"{number:.15g}", _PACKED[calendar][0])
    return None


def elapsed(start: datetime, date: datetime, unit: str) -> float:
    """Months and years are the calendar's, so that each anniversary is a whole number and seasons do not drift."""
    from dateutil.relativedelta import relativedelta

    if (start.tzinfo is None) != (date.tzinfo is None):
        start, date = start.replace(tzinfo=None), date.replace(tzinfo=None)
    if unit in _SECONDS:
        return (date - start).total_seconds() / _SECONDS[unit]
    months = min(_MONTHS[unit], 12)
    apart = relativedelta(date, start)
    whole = (12 * apart.years + apart.months) // months
    last, following = (start + relativedelta(months=months * count) for count in (whole, whole + 1))
    return (whole + (date - last) / (following - last)) * months / _MONTHS[unit]


def _within(numbers: np.ndarray, calendar: str) -> bool:
    low, high = _RANGES[calendar]
    return bool(low <= numbers.min() and numbers.max() <= high)
