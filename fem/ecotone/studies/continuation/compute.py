"""A branch of steady states along a parameter, with its folds, branch points and Hopf points."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecotone.accuracy.estimate import combined
from ecotone.accuracy.level import Level, Measurement, fields_on
from ecotone.discretize.elements.space import Space
from ecotone.results.fields import Fields
from ecotone.results.paths import columns
from ecotone.search.ranges import along_range, least_scale
from ecotone.solvers.nonlinear.arclength import MOST_UNSTABLE
from ecotone.studies.continuation import Continuation
from ecotone.studies.continuation.cycles import Loop, cycles_from, loop_again
from ecotone.studies.continuation.family import Family, Traced, Visited, particulars
from ecotone.trees import Tree

_MOST_PICTURES = 4
_SAME_HOPF = 0.06


@dataclass(frozen=True)
class _Diagram:
    """The main branch, those that leave it, and the cycles of each Hopf point."""

    main: Traced
    sides: list[list[Visited]]
    cycles: list[tuple[Visited, list[Loop]]]


def measure(level: Level, study: Continuation) -> Measurement:
    """The branches are traced on the coarsest level. Finer ones find their points again, or else trace them anew."""
    family = Family(level, study)
    coarse: _Diagram | None = level.handed
    again = family.sharpened(coarse.main.visited) if coarse else None
    errors: Tree = {}
    if coarse and again:
        diagram, errors["branches"] = _others_again(family, replace(coarse.main, visited=again), coarse)
        errors["branch"] = (
            _change(map(_numbers, again), map(_numbers, coarse.main.visited)) if study.stop == "end" else {}
        )
    else:
        diagram = _traced(family)
    traced, visited = diagram.main, diagram.main.visited
    rows, special, stable_until = _rows(family, visited)
    bifurcations = (each for each in visited if each.point.kind)
    slacks = [
        abs(along_range(family.between, each.point.place + each.point.slack) - each.value) for each in bifurcations
    ]
    others = {"branches": _branches(family, diagram)} if study.follow == "all" else {}
    if not rows[0]["stable"]:
        level.warn(f"The branch is already unstable where it starts, at {study.parameter} = {family.between[0]:g}.")
    least, last = least_scale(family.between), f"{study.parameter} = {visited[-1].value:.6g}"
    lost = f"the branch was lost at {last}" if traced.stalled else None
    if lost and len(visited) == 1 and traced.starts_neutral:
        lost += ", where steady states are not isolated. If the range starts on a bifurcation, start beside it"
    if traced.negative:
        level.warn(f"The branch ends after {last}, where the density of {traced.negative} turns negative.")
    if any(family.branch.unstable(each.point) > MOST_UNSTABLE for each in visited):
        level.warn(f"Where more than {MOST_UNSTABLE} modes are unstable, further bifurcations may be missing.")
    own_error: dict[str, Any] = {"points": [{"value": slack} for slack in slacks]}
    if stable_until is not None:
        own_error["stable_until"] = slacks[[p["value"] for p in special].index(stable_until)]
    return Measurement(
        family.at(visited[-1].point.place)[0].discrete,
        {"points": [{key: p[key] for key in p if key != "index"} for p in special], "stable_until": stable_until},
        {
            "points": [{"value": max(abs(p["value"]), least)} for p in special],
            "stable_until": max(abs(stable_until or 0), least),
        },
        {"parameter": study.parameter, "points": special, "branch": columns(rows), **others},
        extras_error={key: each for key, each in errors.items() if each},
        own_error=own_error,
        fields=lambda: _pictures(visited, study),
        unresolved=lost,
        beyond_refinement=lost is not None,
        hand_on=diagram,
    )


def _traced(family: Family) -> _Diagram:
    main = family.traced()
    if family.study.follow != "all":
        return _Diagram(main, [], [])
    sides = family.sides(main)
    cycles: list[tuple[Visited, list[Loop]]] = []
    for lost in (each.visited[-1] for each in sides if each.stalled):
        family.level.warn(f"A side branch was lost at {family.study.parameter} = {lost.value:.6g}.")
    waiting = [each for traced in (main, *sides) for each in traced.visited if each.point.kind == "hopf"]
    while waiting:
        cycles.append((hopf := waiting.pop(0), loops := list(cycles_from(family, hopf.point))))
        # They may have ended in another Hopf point, from which the same cycles would be found.
        for end in loops[-1:]:
            state = family.at(end.place)[1].state(end.densities)
            point = replace(hopf.point, state=state, place=end.place)
            waiting = [each for each in waiting if family.branch.distance(point, each.point, each.point) > _SAME_HOPF]
    return _Diagram(main, [each.visited for each in sides], [each for each in cycles if each[1]])


def _others_again(family: Family, main: Traced, coarse: _Diagram) -> tuple[_Diagram, list[Tree]]:
    """With the change of each branch since the coarser level. A point that is not found again is left out."""
    diagram, changes = _Diagram(main, [], []), []
    for side in coarse.sides:
        pairs = [(new, old) for old in side if (new := family.again(old) or (old if old.point.kind else None))]
        diagram.sides.append([new for new, _ in pairs])
        changes.append(_change(*(map(_numbers, part) for part in zip(*pairs, strict=True))))
    for old_hopf, loops in coarse.cycles:
        hopf = family.again(old_hopf) or old_hopf
        both = [(loop, old) for old in loops if (loop := loop_again(family, old))]
        diagram.cycles.append((hopf, [new for new, _ in both]))
        changes.append(_change(_cycle_rows(hopf, [n for n, _ in both]), _cycle_rows(old_hopf, [o for _, o in both])))
    return diagram, changes


def _rows(family: Family, visited: list[Visited]) -> tuple[list[Tree], list[Tree], float | None]:
    """A row for each point; the bifurcations; and where stability is first lost."""
    rows, special = [], []
    stable_until, stable = None, False
    for index, each in enumerate(visited):
        if each.point.kind:
            special.append({"kind": each.point.kind, "value": each.value, "index": index} | particulars(each))
            stable_until = each.value if stable and stable_until is None else stable_until
        else:
            stable = not (family.branch.unstable(each.point) or each.wave)
        leading = each.point.eigenvalues[0]
        eigenvalue = [float(leading.real), abs(float(leading.imag))]
        rows.append({"value": each.value, "stable": stable, "leading_eigenvalue": eigenvalue} | each.amounts)
    return rows, special, stable_until


def _cycle_rows(hopf: Visited, loops: list[Loop]) -> list[Tree]:
    """The first is the Hopf point itself, a cycle with no swing."""
    birth = {"value": hopf.value, "period": 2 * np.pi / particulars(hopf)["frequency"], "multiplier": 1.0}
    return [birth | hopf.amounts | dict.fromkeys(("min", "max"), hopf.amounts["mean"]), *(each.row for each in loops)]


def _branches(family: Family, diagram: _Diagram) -> list[Tree]:
    found = []
    for side in diagram.sides:
        rows, special, _ = _rows(family, side)
        rows[0]["stable"] = rows[min(1, len(rows) - 1)]["stable"]
        found.append({"kind": "steady", "from": side[0].value, **columns(rows), "points": special})
    for hopf, loops in diagram.cycles:
        stable = [each.row["multiplier"] < 1 for each in (*loops[:1], *loops)] or [False]
        found.append({"kind": "cycle", "from": hopf.value, "stable": stable, **columns(_cycle_rows(hopf, loops))})
    return found


def _numbers(visited: Visited) -> Tree:
    return {"value": visited.value} | visited.amounts


def _change(fine: Iterable[Tree], coarse: Iterable[Tree]) -> Tree:
    """Near a turn, a point also slides along the branch from level to level, which these estimates include."""
    return combined(columns(list(fine)), columns(list(coarse)), lambda first, second: abs(first - second), False)


def _pictures(visited: list[Visited], study: Continuation) -> dict[str, Fields]:
    """The first state, the bifurcations and the last. Each has fields of its own, since the landscape may change."""
    chosen = [visited[0], *[each for each in visited if each.point.kind][: _MOST_PICTURES - 2], visited[-1]]
    return {
        f"state-{number}": fields_on(
            each.sites,
            "steady density",
            {n: d[None] for n, d in each.densities.items()},
            study.parameter,
            (each.value,),
        )
        for number, each in enumerate(chosen, 1)
        if isinstance(each.sites, Space)
    }
