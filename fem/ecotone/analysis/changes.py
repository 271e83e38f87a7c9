"""What a study finds, less what another of its kind does: `versus`."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

from ecotone.accuracy.estimate import combined, mapped, only_numbers
from ecotone.analysis.field_changes import changes_of_fields
from ecotone.analysis.renumbering import with_patches_matched
from ecotone.meshing.survey import Burnt
from ecotone.parallel import Comm
from ecotone.results.paths import entry, error_of, is_number
from ecotone.results.result import Key, Result, headline_paths
from ecotone.trees import Tree

_TELLING = 0.1  # of a change: a larger error calls for sharper runs
_SOLVES = 3e-3  # of the tolerance and a number's size: what iterations may leave, which no other level shows
_MOST_MISFIT = 0.25  # of the cells that overlays take: beyond it, three errors would hide the change
_SHARPER, _MOST_SHARPENINGS = 8, 2
# Of the two errors, what is taken not to cancel on the same sites, and on others.
_UNCANCELLED = {True: 0.01, False: 0.2}

type Run = Callable[[float], Result]  # at so many times the accuracy that was asked for


def versus(comm: Comm, after: Run, before: Run, name: str, tolerance: float) -> Result:
    """`after`, with its `change` since `before`. Both are sharpened until their errors leave that clear. Collective."""
    pair = after(1), before(1)
    own = pair[0].change_since(pair[1])
    for gain in () if own else (_SHARPER**count for count in range(1, _MOST_SHARPENINGS + 1)):
        result = _with_change(*pair, name, tolerance)
        if _is_clear(result, tolerance) or not result.converged:
            break
        sharper = after(gain), before(gain)
        if not all(each.converged for each in sharper):
            break
        pair, tolerance = sharper, tolerance / _SHARPER
    result = _joined(*pair, name, *own) if own else _with_change(*pair, name, tolerance)
    return replace(result, fields={**result.fields, **changes_of_fields(comm, pair[0].fields, pair[1].fields)})


def with_misfit(result: Result, overlays: Collection[Burnt]) -> Result:
    """Overlays take whole cells, which no refinement undoes. A change errs by the share by which their area does."""
    if not overlays or "change" not in result.values:
        return result
    misfit = sum(abs(each.taken - each.drawn) for each in overlays) / sum(each.taken for each in overlays)
    errors = mapped(lambda own, change: own + misfit * abs(change or 0), result.error["change"], result["change"])
    result = replace(result, error={**result.error, "change": errors})
    if misfit <= _MOST_MISFIT:
        return result
    warning = (
        f"Not converged: the raster's cells are too large for the overlays, whose area they miss by {misfit:.0%}. "
        "Draw them as the map's `shapes`, which a mesh follows exactly, or use a finer raster."
    )
    return replace(result, converged=False, warnings=(*result.warnings, warning))


def _with_change(after: Result, before: Result, name: str, tolerance: float) -> Result:
    """Two answers that were checked in the same way err alike, so the change errs by the change in their gaps."""
    after, before = with_patches_matched(after, before)
    numbers = {key: each for key, each in after.values.items() if key != "times" and _is_compared(after, key)}
    change = combined(numbers, before.values, lambda new, old: new - old)
    errors = combined(after.error, before.error, lambda new, old: new + old)
    if after.check and before.check and after.check.manner == before.check.manner:
        share = _UNCANCELLED[after.check.sites == before.check.sites]

        def paired(apart: float, value: Any, own: Any, new: Any, old: Any) -> float:
            if None in (value, own, new, old):
                return apart
            # What is lost or gained is known no better, relative to itself, than the whole is.
            relative = apart * min(abs(own / value), 1.0) if value else apart
            return min(apart, abs(new - old) + relative + share * apart + _SOLVES * tolerance * abs(value))

        errors = mapped(paired, errors, after.values, change, after.check.gaps, before.check.gaps)
    errors = only_numbers(mapped(lambda _value, error: error, change, errors)) or {}
    return _joined(after, before, name, {"change": change}, errors)


def _joined(after: Result, before: Result, name: str, added: Tree, errors: Tree) -> Result:
    warnings = (f"In {name}: {each}" for each in before.warnings if each.startswith("Not converged"))
    return replace(
        after,
        values={**after.values, "versus": name, **added},
        error={**after.error, "change": errors},
        converged=after.converged and before.converged,
        warnings=(*after.warnings, *warnings),
    )


def _is_compared(result: Result, key: str) -> bool:
    declared = result.declared().get(key, Key())
    return declared.compared and key not in ("full", "difference")


def _is_clear(result: Result, tolerance: float) -> bool:
    """Whether the largest change in a headline number, relative to that, stands well out of its error."""
    summary: Tree = result.summary()
    found = [(0.0, 0.0)]
    for path in headline_paths(summary):
        value, change, error = (
            entry(summary, path),
            entry(summary, f"change.{path}"),
            error_of(summary, f"change.{path}"),
        )
        if is_number(change) and is_number(error) and (size := max(abs(value), abs(value - change))):
            found.append((abs(change) / size, error / size))
    change, error = max(found)
    return error <= max(_TELLING * change, 10 * _SOLVES * tolerance)
