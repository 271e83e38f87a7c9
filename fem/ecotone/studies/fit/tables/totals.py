"""Rows that sum up other rows, and so are no observations."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from ecotone.sheets.cells import Cell, Row, folded
from ecotone.sheets.reading import Sheet

_TOTAL = r"(?:grand |sub-? ?|sous-|zwischen|gesamt)?(?:total(?:s|es?|t)?|totaal|totaux|sums?|summe|somm[ae]|suma|σ|∑)"
_TOTAL += r"|(?:ins)?gesamt|(?:gesamt)?ergebnis|overall"
_MEAN = r"means?|averages?|avg|mittel(?:wert)?|moyenne|promedio"
_SUMMARY = re.compile(rf"(?:{_TOTAL}|{_MEAN})[:.]?")
_WITHIN_LABEL = re.compile(rf"(?<!\w)(?:{_TOTAL}|{_MEAN}|all)(?!\w)")
# These are also people's names and initials, so they count only below a total or a mean.
_STATISTIC = re.compile(r"(?:min|max|minimum|maximum|median|n|count|s\.?[de]m?|std|st\.? ?dev|variance|cv)[:.]?")
_FOOT = 10  # rows
_NO_CHANCE = 8  # numbers other than zero: sums of so many do not match by chance
_ROUNDING = 5e-3  # of a sum or a mean, as a spreadsheet shows it


def summary_rows(sheet: Sheet, observed: Sequence[int], names: Collection[str]) -> set[int]:
    """Their numbers. `names`, folded, are labels that the study asks for, such as a patch called Total."""
    texts = {cell for _, cells in sheet.rows for cell in cells if isinstance(cell, str) and not cell[:1].isdigit()}
    labels = {text for text in texts if _WITHIN_LABEL.search(folded(text)) and folded(text) not in names}
    found = _foot(sheet.rows, labels) if labels else set()
    found |= _labelled_sums(sheet, observed, labels) if labels else set()
    return found | _unlabelled_sum(sheet, observed, [row for row in sheet.rows if row[0] not in found], names)


def _foot(rows: Sequence[Row], labels: Collection[Cell]) -> set[int]:
    """The last rows, if they are labelled as no row above them is. Their sums may be out of date."""

    def summaries(row: Row) -> set[Cell]:
        return {cell for cell in row[1] if cell in labels and _SUMMARY.fullmatch(folded(cell))}

    def is_statistic(row: Row) -> bool:
        return any(_STATISTIC.fullmatch(folded(cell)) for cell in row[1])

    first = len(rows)
    for index in range(len(rows) - 1, max(len(rows) - _FOOT, 1) - 1, -1):
        if summaries(rows[index]):
            first = index
        elif not is_statistic(rows[index]):
            break
    foot = [label for row in rows[first:] for label in summaries(row)]
    # A label that repeats is a category, such as the total of all stages.
    if len(foot) > len(set(foot)) or any(summaries(row) & set(foot) for row in rows[:first]):
        return set()
    return {number for number, _ in rows[first:]}


def _labelled_sums(sheet: Sheet, observed: Sequence[int], labels: Collection[Cell]) -> set[int]:
    """Anywhere in the table, those that hold the sum or the mean of the rows since the last such, or of all."""
    labelled = np.array([any(cell in labels for cell in cells) for _, cells in sheet.rows])
    values = np.array([[sheet.number(cells[column]) for column in observed] for _, cells in sheet.rows])
    everything = values[~labelled]
    found, first, block = set(), 0, values[:0]
    for index in np.flatnonzero(labelled).tolist():
        block = values[first:index] if index > first else block
        number, cells = sheet.rows[index]
        words = [folded(cell) for cell in cells if cell in labels]
        is_mean = any(re.search(_MEAN, word) for word in words)
        # Beside a remark such as "total failure" or "mean weather", a zero or a mean may well stand by chance.
        is_plain = any(map(_SUMMARY.fullmatch, words))
        may_be_chance = not np.nan_to_num(values[index]).any() or (is_mean and cells[0] not in labels)
        matches = any(_sums_up(values[index], part, mean=is_mean) for part in (block, everything))
        if matches and (is_plain or not may_be_chance):
            found.add(number)
        first = index + 1
    return found


def _unlabelled_sum(sheet: Sheet, observed: Sequence[int], rows: Sequence[Row], names: Collection[str]) -> set[int]:
    """A last row, whatever it is called, in which every number is the sum of its column."""
    if not rows or any(folded(cell) in names for cell in rows[-1][1]):
        return set()
    last = np.array([sheet.number(cell) for cell in rows[-1][1]])
    columns = np.flatnonzero(np.isfinite(last)).tolist()
    if not set(columns) & set(observed):
        return set()
    addends = 0
    for column in columns:
        above = np.array([sheet.number(cells[column]) for _, cells in rows[:-1]])
        if not np.isclose(np.nansum(above), last[column], rtol=1e-9, atol=0):
            return set()
        addends += int(np.count_nonzero(np.nan_to_num(above)))
    return {rows[-1][0]} if addends >= _NO_CHANCE else set()


def _sums_up(row: np.ndarray, parts: np.ndarray, *, mean: bool) -> bool:
    given = np.isfinite(row)
    if len(parts) < 2 or not given.any():
        return False
    wanted = np.nansum(parts, axis=0) / (np.isfinite(parts).sum(axis=0).clip(1) if mean else 1)
    return np.allclose(row[given], wanted[given], rtol=_ROUNDING, atol=0.05 * mean)
