"""What a table says was seen, when and where."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ecotone.errors import InputError, suggest
from ecotone.model.landscapes import Landscape
from ecotone.model.rivers import River
from ecotone.studies.fit.noise import NOISES
from ecotone.studies.fit.sheets import DATA, Row, Sheet, folded, is_missing, read_sheet

if TYPE_CHECKING:
    from ecotone.studies.fit import Fit

COLUMNS = ("time", "x", "y", "x0", "y0", "x1", "y1", "patch", "reach")
STEADY = math.inf
_MOST_LISTED = 6
_CALENDAR = 1800, 2100

# A point, a window's lowest and then its highest corner, or a patch's name. On a river, see `river_weights`.
type Where = tuple[float, ...] | str


@dataclass(frozen=True)
class Observations:
    """An entry for each observed number: its `row` in the file, its `time`, and which of the `places` and `columns`."""

    file: str
    columns: tuple[str, ...]
    places: tuple[Where, ...]
    row: np.ndarray
    time: np.ndarray
    place: np.ndarray
    column: np.ndarray
    value: np.ndarray
    effort: np.ndarray
    notes: tuple[str, ...]

    def only(self, kept: np.ndarray) -> "Observations":
        arrays = {name: value[kept] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **arrays)

    def refusal(self, place: int, cause: str) -> InputError:
        return InputError.at(DATA, f"{self.file}, row {self.row[self.place == place][0]}: {cause}")


def read_observations(study: "Fit", landscape: Landscape, dimension: int, starting: Collection[int]) -> Observations:
    """starting: the columns that initial densities come from. Raises InputError, with the row and the cause."""
    names = {key: study.columns.get(key, key) for key in COLUMNS}
    efforts = [study.effort] if study.effort else []
    sheet = read_sheet(study.data, [*study.observe, *study.columns.values(), *study.where, *efforts], study.sheet)
    index = {key: column for key, name in names.items() if (column := sheet.column(name)) is not None}
    forms = _forms_of_place(sheet, index, landscape, dimension)
    observed = [sheet.column(name) or 0 for name in study.observe]
    rows = [row for row in sheet.rows if all(_holds(sheet, row, *condition) for condition in study.where.items())]
    for name, wanted in study.where.items() if sheet.rows and not rows else ():
        if not any(_holds(sheet, row, name, wanted) for row in sheet.rows):
            held = [*dict.fromkeys(str(row[1][sheet.column(name) or 0]) for row in sheet.rows)]
            raise InputError.at(("where", name), f"keeps no row of {sheet.name}. {suggest(str(wanted), held)}")
    noise, entries, gaps = NOISES[study.noise], [], []
    places: dict[Where, int] = {}
    for row in rows:
        time, where = _time(sheet, row, index.get("time")), _place(sheet, row, forms, landscape, dimension)
        effort = _effort(sheet, row, study.effort)
        for number, column in enumerate(observed):
            if math.isnan(value := sheet.number(row, column)) or math.isnan(time + effort) or where is None:
                gaps.append(row[0])
            elif time > 0 and not noise.allows(value):
                raise sheet.refusal(row, column, f'but with noise = "{study.noise}" it must be {noise.wants}.')
            else:
                entries.append((row[0], time, places.setdefault(where, len(places)), number, value, effort))
    notes = list(_notes(sheet, len(sheet.rows) - len(rows), gaps))
    used = {*index.values(), *observed, *map(sheet.column, (*study.where, *efforts))}
    if "time" not in index and (others := [name for n, name in enumerate(sheet.header) if name and n not in used]):
        notes.append(
            f"{sheet.name} has no column 'time', so every row is of the steady state. If one of its others holds "
            f'times, name it, as in columns = {{ time = "{others[0]}" }}.'
        )
    if not any(entry[1] > 0 for entry in entries):
        raise InputError.at(DATA, " ".join([f"{sheet.name} leaves no observation after t = 0 to fit.", *notes]))
    row_numbers, times, place, which, values, effort_by_entry = map(np.array, zip(*entries, strict=True))
    if _CALENDAR[0] <= times.min() <= times.max() <= _CALENDAR[1]:
        notes.append(
            f"The times of {sheet.name} begin at {times.min():g}, and the model starts at time 0. If they are "
            "calendar years, count them from the year of the initial densities."
        )
    unused = [column for column in range(len(observed)) if column not in starting]
    if (idle := row_numbers[(times == 0) & np.isin(which, unused)]).size:
        notes.append(f"Left out of {sheet.name} for being at time 0: {len(idle)} ({_listed(idle.tolist())}).")
    return Observations(
        sheet.name,
        tuple(study.observe),
        tuple(places),
        row_numbers,
        times,
        place,
        which,
        values,
        effort_by_entry,
        tuple(notes),
    )


def _forms_of_place(sheet: Sheet, index: Mapping[str, int], landscape: Landscape, dimension: int) -> list[list[int]]:
    """The columns of each way in which the table gives places. A window goes before a point."""
    axes = ["x", "y"][:dimension]
    forms = [[axis + end for end in "01" for axis in axes], axes] if dimension else [["patch"]]
    if isinstance(landscape, River):
        forms = [["x", "y"]] if landscape.from_file else [["reach", "x0", "x1"], ["reach", "x"]]
        if not (found := [[index[key] for key in form] for form in forms if index.keys() >= {*form}]):
            raise InputError.at(
                DATA,
                f"{sheet.name} lacks the columns of a place on this river: {' or else '.join(map(', '.join, forms))}. "
                f'To use its own ({", ".join(sheet.header)}), write columns = {{ {forms[0][0]} = "..." }}.',
            )
        return found
    if len(landscape.patch_names) == 1 and "patch" not in index:
        return [[]]
    for form in forms:
        if (lacking := [key for key in form if key not in index]) and (len(lacking) < len(form) or form is forms[-1]):
            if form is forms[-1] and all(key in index for key in forms[0]):
                continue
            raise InputError.at(
                DATA,
                f"{sheet.name} has no column {lacking[0]!r}. A place is {' or else '.join(map(', '.join, forms))}. "
                f'To use one of its own ({", ".join(sheet.header)}), write columns = {{ {lacking[0]} = "..." }}.',
            )
    return [[index[key] for key in form] for form in forms if form[0] in index and form[-1] in index]


def _holds(sheet: Sheet, row: Row, name: str, wanted: float | str | Sequence[float | str]) -> bool:
    column, options = sheet.column(name) or 0, wanted if isinstance(wanted, tuple) else (wanted,)
    if folded(row[1][column]) in (folded(each if isinstance(each, str) else float(each)) for each in options):  # type: ignore[arg-type]
        return True
    with suppress(InputError):  # a column of labels may hold anything
        return sheet.number(row, column) in options
    return False


def _time(sheet: Sheet, row: Row, column: int | None) -> float:
    if column is None or folded(row[1][column]) == "steady":
        return STEADY
    if (time := sheet.number(row, column)) < 0:
        raise sheet.refusal(row, column, "but the model starts at time 0. Count the times from its start.")
    return time


def _effort(sheet: Sheet, row: Row, name: str | None) -> float:
    """NaN where there was none, since nothing was then observed."""
    if name is None:
        return 1.0
    if (effort := sheet.number(row, column := sheet.column(name) or 0)) < 0:
        raise sheet.refusal(row, column, "but an effort must be zero or more.")
    return effort or math.nan


def _place(sheet: Sheet, row: Row, forms: list[list[int]], landscape: Landscape, dimension: int) -> Where | None:
    if landscape.well_mixed:
        if not forms[0]:
            return landscape.patch_names[0]
        cell = row[1][forms[0][0]]
        patch = {folded(name): name for name in landscape.patch_names}.get(folded(cell))
        if patch is None and not is_missing(cell):
            raise sheet.refusal(row, forms[0][0], f"which is no patch. {suggest(str(cell), landscape.patch_names)}")
        return cell if cell in landscape.patch_names else patch  # type: ignore[return-value]
    for form in forms:
        numbers = [sheet.number(row, column) for column in form]
        if not any(map(math.isnan, numbers)):
            first = len(form) % 2 if isinstance(landscape, River) else 0  # past a stretch's reach
            ends = () if isinstance(landscape, River) and not first else numbers[first + dimension :]
            for low, high, column in zip(numbers[first:], ends, form[first + dimension :], strict=False):
                if high <= low:
                    raise sheet.refusal(row, column, f"but must be above {low:.12g}, where the window begins.")
            return tuple(numbers)
    return None


def _listed(rows: Sequence[int]) -> str:
    rows = list(dict.fromkeys(rows))
    more = ", ..." * (len(rows) > _MOST_LISTED)
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_MOST_LISTED]))}{more}"


def _notes(sheet: Sheet, filtered: int, gaps: list[int]) -> Iterator[str]:
    if filtered:
        yield f"`where` leaves out {filtered} of the {len(sheet.rows)} rows of {sheet.name}."
    if gaps:
        yield f"Left out of {sheet.name} for a missing value, time or place: {len(gaps)} ({_listed(gaps)})."
    if sheet.notes:
        yield f"Left out of {sheet.name} as remarks: {len(sheet.notes)} ({_listed(sheet.notes)})."
