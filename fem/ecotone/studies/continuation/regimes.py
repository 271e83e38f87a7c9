"""Names what the populations do on either side of each bifurcation."""

from contextlib import suppress
from itertools import pairwise

from ecotone.accuracy.monitor import Entry
from ecotone.dynamics.attractors.search import attractor
from ecotone.errors import ComputationError, InputError
from ecotone.results.wording import listed
from ecotone.search.ranges import fraction_of
from ecotone.studies.continuation.charts import Atlas, Position
from ecotone.trees import Tree

_PRESENT = 1e-6  # of a species' largest total on the branches
_OUTSIDE = 0.4  # of a bifurcation's value: how far beyond the outermost ones the regime is looked at


def regimes(atlas: Atlas, branches: list[list[Tree]], borders: list[float]) -> list[Tree]:
    """Each with its `name`, and the `value` that it was found at. The branches' rows tell what is stable."""
    low, high = sorted(atlas.between)
    borders = sorted({float(f"{each:.3g}") for each in borders})
    if not borders:
        return []
    first, last = borders[0], borders[-1]
    below = max(first - _OUTSIDE * (abs(first) or high - low), (2 * low + first) / 3)
    above = min(last + _OUTSIDE * (abs(last) or high - low), (2 * high + last) / 3)
    values = [below, *((a + b) / 2 for a, b in pairwise(borders)), above]
    return [{"name": _named(atlas, branches, value), "value": value} for value in values]


def _named(atlas: Atlas, branches: list[list[Tree]], value: float) -> str:
    largest = {name: max(row["total"][name] for rows in branches for row in rows) for name in atlas.names}
    states = [
        {name: max(a["total"][name], b["total"][name]) for name in atlas.names}
        for rows in branches
        for a, b in pairwise(rows)
        if (a["value"] < value) != (b["value"] < value) and (a if b["special"] else b)["stable"]
    ]
    if len(states) > 1:
        return f"{len(states)} stable states"
    if states:
        living = [name for name, total in states[0].items() if total > _PRESENT * largest[name]]
        return _survivors(living, len(atlas.names))
    return _settled(atlas, value)


def _settled(atlas: Atlas, value: float) -> str:
    """Where no traced state is stable: what the initial densities lead to."""
    level, position = atlas.level.afresh(), Position(fraction_of(atlas.between, value))

    def found() -> Entry:
        with suppress(ComputationError, InputError):
            reached = attractor(level, level.view(atlas.model(position)), atlas.names)
            how = {"cycle": ", in cycles", "irregular": ", irregularly"}.get(reached.behaviour, "")
            return Entry({"name": _survivors(list(reached.living), len(atlas.names)) + how})
        return Entry({"name": "another state"})

    return level.remembered(("regime", position), found).numbers["name"]


def _survivors(living: list[str], count: int) -> str:
    if len(living) > 1:
        return f"{listed(living)} coexist"
    return f"{living[0]} {'alone' if count > 1 else 'persists'}" if living else "none persists"
