"""From a table's columns to each row's place: a point, a window, a patch or a stretch of river."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ecotone.errors import InputError, suggest
from ecotone.model.landscapes.landscape import Landscape
from ecotone.model.landscapes.rivers import River
from ecotone.sheets.cells import DATA, Row, folded, is_missing
from ecotone.sheets.reading import Sheet

# A point, a window's lowest and then its highest corner, or a patch's name. On a river, see `river_weights`.
type Where = tuple[float, ...] | str
type Form = list[int]  # the columns of one way to give a place


def forms_of_place(sheet: Sheet, index: Mapping[str, int], landscape: Landscape, dimension: int) -> list[Form]:
    """Those that the table has. A window goes before a point."""
    axes = ["x", "y"][:dimension]
    forms = [[axis + end for end in "01" for axis in axes], axes] if dimension else [["patch"]]
    on_river = isinstance(landscape, River)
    if on_river:
        forms = [["x", "y"]] if landscape.from_file else [["reach", "x0", "x1"], ["reach", "x"]]
    elif len(landscape.patch_names) == 1 and "patch" not in index:
        return [[]]
    whole = [form for form in forms if index.keys() >= {*form}]
    begun = [form for form in forms[:-1] if index.keys() & {*form} and form not in whole and not on_river]
    if whole and not begun:
        return [[index[key] for key in form] for form in whole]
    lacking = next(key for key in (begun or forms[-1:])[0] if key not in index)
    raise InputError.at(
        DATA,
        f"{sheet.name} has no column {lacking!r}. A place is {' or else '.join(map(', '.join, forms))}. "
        f'To use one of its own ({", ".join(sheet.header)}), write columns = {{ {lacking} = "..." }}.',
    )


def patches_of(sheet: Sheet, rows: Sequence[Row], form: Form, names: Sequence[str]) -> list[Where | None]:
    if not form:
        return [names[0]] * len(rows)
    exact, by_spelling = set(names), {folded(name): name for name in names}
    found: list[Where | None] = []
    for row in rows:
        cell = row[1][form[0]]
        patch = str(cell) if cell in exact else by_spelling.get(folded(cell))
        if patch is None and not is_missing(cell):
            raise sheet.refusal(row, form[0], f"which is no patch. {suggest(str(cell), names)}")
        found.append(patch)
    return found


def coordinates_of(
    sheet: Sheet,
    rows: Sequence[Row],
    forms: Sequence[Form],
    dimension: int,
    on_river: bool,
    numbers: Callable[[Sequence[Row], int], np.ndarray],
) -> list[Where | None]:
    """In the first form that a row fills. `numbers` reads a column of some rows."""
    found: list[Where | None] = [None] * len(rows)
    for form in forms:
        left = [index for index, place in enumerate(found) if place is None]
        values = np.transpose([numbers([rows[index] for index in left], column) for column in form])
        whole = np.flatnonzero(np.isfinite(values).all(axis=1))
        is_window = len(form) == (3 if on_river else 2 * dimension)
        for end in range(len(form) - dimension, len(form)) if is_window else ():
            low, high = values[:, end - dimension], values[:, end]
            empty = whole[high[whole] <= low[whole]]
            if len(empty):
                cause = f"but must be above {low[empty[0]]:.12g}, where the window begins."
                raise sheet.refusal(rows[left[empty[0]]], form[end], cause)
        for index, place in zip(whole, values[whole].tolist(), strict=True):
            found[left[index]] = tuple(place)
    return found
