"""A study's numbers as they stand in a sentence: with their units, and no more digits than their errors support."""

from collections.abc import Iterable
from typing import Any

from ecotone.results.paths import Summary, entry, error_of, interval_words, is_list, is_number, rounded, shown
from ecotone.results.result import own
from ecotone.results.units import individuals, is_count, singular, unit_of

_DIGITS = 3  # the most in a sentence
_SURE = 3  # estimates, within which the true error nearly always lies
_MOST_LISTED = 4


def with_error(summary: Summary, path: str) -> str:
    """Such as "0.482 ± 0.001 per year". The full model's paths start with `full.`."""
    value, inner = entry(summary, path), path.removeprefix("full.")
    text = shown(value, error_of(summary, path) if inner == path else error_of(summary["full"], inner))
    return f"{text} {unit_of(summary, path)}".rstrip() if is_number(value) else text


def listed(items: Iterable[object], last: str = "and") -> str:
    """Such as "a, b and c", or the first few of many."""
    words = list(map(str, items))
    if len(words) > _MOST_LISTED + 1:
        words[_MOST_LISTED:] = [f"{len(words) - _MOST_LISTED} more"]
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)


class Wording:
    """Of one result. `say[path]` is the entry there or None, and `say(path)` its words."""

    def __init__(self, summary: Summary) -> None:
        self.summary = summary

    def __getitem__(self, path: str) -> Any:
        return entry(self.summary, path)

    def __call__(self, path: str, *, size: bool = False, times: float = 1.0, unit: str | None = None) -> str:
        """With its 95% interval, if a fit gave it one. `size` leaves out the sign; `times` changes the unit."""
        value, error = self[path], error_of(self.summary, path)
        if (ends := self.interval(path)) and ends[0] is not None and ends[1] is not None:
            error = max(error or 0.0, min((ends[1] - ends[0]) / 10, abs(value) / 2))
        times *= -1 if size and value < 0 else 1
        unit = unit_of(self.summary, path) if unit is None else unit
        if is_number(error) and error > 0 and abs(value) < error:
            text = f"less than {rounded((abs(value) + error) * abs(times), None, 1)}" if size else "about 0"
        else:
            text = rounded(value * times, error and error * abs(times), _DIGITS)
            text = f"{float(text):,.0f}" if 1e3 <= abs(float(text)) < 1e9 else text
        text = f"{text}%" if unit == "%" else self.amount(text, unit)
        if ends and (ends[0] is None or ends[0] != ends[1]):
            ends = [None if end is None else end * times for end in ends[:: 1 if times > 0 else -1]]
            text += f" ({interval_words(ends)})"
        return text

    def amount(self, number: str, unit: str) -> str:
        """The user's word for what is counted may be a plural in any language, so a single one goes without it."""
        if number == "1":
            unit = "" if is_count(self.summary, unit) else singular(unit)
        return f"{number} {unit}".rstrip()

    def given(self, value: float, path: str) -> str:
        """A number of the user's own, in the unit of that path."""
        return self.amount(f"{value:.6g}", unit_of(self.summary, path))

    def total(self, path: str, species: str) -> str:
        """As a head count, if the units tell one."""
        times, unit = individuals(self.summary, species) or (1.0, None)
        return self(path, times=times, unit=unit)

    def interval(self, path: str) -> list[float | None] | None:
        """That which `using` adds."""
        ends = None if own(self.summary, "interval") else self[f"interval.{path}"]
        return ends if ends and is_list(ends) else None

    def is_zero(self, path: str) -> bool:
        """To within its numerical error."""
        error = error_of(self.summary, path)
        return bool(abs(self[path]) <= _SURE * (error if is_number(error) else 0.0))

    def doubt(self, path: str) -> str:
        """Why its sign cannot be told, as a clause; empty if it can."""
        ends = self.interval(path)
        if self.is_zero(path):
            return "is zero to within its error"
        if ends and (ends[0] is None or ends[0] <= 0) and (ends[1] is None or ends[1] >= 0):
            return f"is {self(path)}, and the data leave its sign open"
        return ""


def place_words(place: Summary) -> str:
    near = ", ".join(f"{axis} = {place[axis]:.10g}" for axis in "xy" if axis in place)
    return f"in {place['habitat']}{f', near {near}' * bool(near)}"
