"""A branch of steady states along a parameter, with its folds, branch points and Hopf points."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ecotone.accuracy.estimate import Estimate, combined, estimated
from ecotone.accuracy.level import Level
from ecotone.accuracy.measurement import Measurement
from ecotone.discretize.transfer import transferred
from ecotone.dynamics.bifurcations.branch import MOST_UNSTABLE, Branch
from ecotone.results.fields import Fields
from ecotone.results.paths import columns
from ecotone.search.ranges import least_scale
from ecotone.studies.continuation import Continuation
from ecotone.studies.continuation.cycles import Loop, cycles_from, loop_again
from ecotone.studies.continuation.family import Family, SeasonalFamily, SteadyFamily
from ecotone.studies.continuation.tracing import Traced, Tracer, Visited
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
    family = (SeasonalFamily if level.model.seasons else SteadyFamily)(level, study)
    tracer, diagram, changes = (level.handed and _found_again(family, level.handed)) or _traced(family)
    visited = diagram.main.visited
    rows, points, first_loss = _rows(tracer.branch, visited)
    tables: Tree = {"branch": columns(rows)}
    if study.follow == "all":
        tables["branches"] = _branches(tracer.branch, diagram)

    def located(point: Tree) -> Estimate:
        value, at = point["value"], visited[point["index"]].point
        slack = abs(family.value(at.parameter + at.slack) - value)
        return Estimate(value, max(abs(value), least_scale(family.between)), {"root": slack})

    compared = [{key: each[key] for key in each if key != "index"} | {"value": located(each)} for each in points]
    if not rows[0]["stable"]:
        level.warn(f"The branch is already unstable where it starts, at {study.parameter} = {family.between[0]:g}.")
    lost = _why_lost(family, tracer.branch, diagram.main)
    return Measurement(
        family.view(visited[-1].point.parameter).discrete,
        {"points": compared, "stable_until": first_loss and located(first_loss)},
        {"parameter": study.parameter, "points": points, **estimated(tables, refinement=changes)},
        fields=lambda: _pictures(visited, study),
        unresolved=lost,
        beyond_refinement=lost is not None,
        hand_on=diagram,
    )


def _traced(family: Family) -> tuple[Tracer, _Diagram, Tree]:
    tracer = Tracer(family, family.start[1])
    main, branch = tracer.main(), tracer.branch
    if family.study.follow != "all":
        return tracer, _Diagram(main, [], []), {}
    sides = tracer.sides(main)
    for lost in (each.visited[-1] for each in sides if each.lost):
        family.level.warn(f"A side branch was lost at {family.study.parameter} = {lost.value:.6g}.")
    cycles: list[tuple[Visited, list[Loop]]] = []
    waiting = [each for traced in (main, *sides) for each in traced.visited if each.point.kind == "hopf"]
    while waiting:
        hopf = waiting.pop(0)
        if loops := list(cycles_from(family, branch, hopf.point)):
            cycles.append((hopf, loops))
            # They may have ended in another Hopf point, from which the same cycles would be found.
            last = loops[-1].visited.point
            end = replace(last, state=last.state[:-1])
            waiting = [each for each in waiting if branch.distance(end, each.point, each.point) > _SAME_HOPF]
    return tracer, _Diagram(main, [each.visited for each in sides], cycles), {}


def _found_again(family: Family, coarse: _Diagram) -> tuple[Tracer, _Diagram, Tree] | None:
    """With the change of each branch since the coarser level. A side's point that is not found again is left out."""
    old = coarse.main.visited
    if (first := transferred(old[0].densities, old[0].discrete.sites, family.system(0.0).sites)) is None:
        return None
    tracer = Tracer(family, first)
    if (visited := tracer.main_again(old)) is None:
        return None
    diagram, changes = _Diagram(replace(coarse.main, visited=visited), [], []), []
    for side in coarse.sides:
        pairs = [(new, each) for each in side if (new := tracer.again(each) or (each if each.point.kind else None))]
        diagram.sides.append([new for new, _ in pairs])
        changes.append(_change(*(map(_row, part) for part in zip(*pairs, strict=True))))
    for old_hopf, loops in coarse.cycles:
        hopf = tracer.again(old_hopf) or old_hopf
        found = [(loop, each) for each in loops if (loop := loop_again(family, each))]
        diagram.cycles.append((hopf, [new for new, _ in found]))
        changes.append(_change(_cycle_rows(*diagram.cycles[-1]), _cycle_rows(old_hopf, [each for _, each in found])))
    main = _change(map(_row, visited), map(_row, old)) if family.study.stop == "end" else None
    return tracer, diagram, {"branch": main, "branches": changes}


def _why_lost(family: Family, branch: Branch, main: Traced) -> str | None:
    """It warns of the other ways in which a branch falls short."""
    level, last = family.level, f"{family.study.parameter} = {main.visited[-1].value:.6g}"
    if main.negative:
        level.warn(f"The branch ends after {last}, where the density of {main.negative} turns negative.")
    if any(branch.unstable(each.point) > MOST_UNSTABLE for each in main.visited):
        level.warn(f"Where more than {MOST_UNSTABLE} modes are unstable, further bifurcations may be missing.")
    if not main.lost:
        return None
    if len(main.visited) == 1 and family.start[0]["neutral"]:
        last += ", where steady states are not isolated. If the range starts on a bifurcation, start beside it"
    return f"the branch was lost at {last}"


def _row(visited: Visited) -> Tree:
    return {"value": visited.value} | visited.amounts


def _rows(branch: Branch, visited: list[Visited]) -> tuple[list[Tree], list[Tree], Tree | None]:
    """A row for each point; the bifurcations; and that at which stability is first lost."""
    rows, points = [], []
    first_loss, stable = None, False
    for index, each in enumerate(visited):
        if each.point.kind:
            points.append({"kind": each.point.kind, "value": each.value, "index": index} | each.particulars)
            first_loss = first_loss or (points[-1] if stable else None)
        else:
            stable = not (branch.unstable(each.point) or each.wave)
        leading = each.point.eigenvalues[0]
        eigenvalue = [float(leading.real), abs(float(leading.imag))]
        rows.append({"value": each.value, "stable": stable, "leading_eigenvalue": eigenvalue} | each.amounts)
    return rows, points, first_loss


def _cycle_rows(hopf: Visited, loops: list[Loop]) -> list[Tree]:
    """The first is the Hopf point itself, a cycle with no swing."""
    birth: Tree = {"value": hopf.value, "period": 2 * np.pi / hopf.particulars["frequency"], "multiplier": 1.0}
    birth |= hopf.amounts | dict.fromkeys(("min", "max"), hopf.amounts["mean"])
    return [birth, *(_row(each.visited) for each in loops)]


def _branches(branch: Branch, diagram: _Diagram) -> list[Tree]:
    found = []
    for side in diagram.sides:
        rows, points, _ = _rows(branch, side)
        rows[0]["stable"] = rows[min(1, len(rows) - 1)]["stable"]
        found.append({"kind": "steady", "from": side[0].value, **columns(rows), "points": points})
    for hopf, loops in diagram.cycles:
        stable = [each.visited.amounts["multiplier"] < 1 for each in (*loops[:1], *loops)] or [False]
        found.append({"kind": "cycle", "from": hopf.value, "stable": stable, **columns(_cycle_rows(hopf, loops))})
    return found


def _change(fine: Iterable[Tree], coarse: Iterable[Tree]) -> Tree:
    """Near a turn, a point also slides along the branch from level to level, which these estimates include."""
    return combined(columns(list(fine)), columns(list(coarse)), lambda first, second: abs(first - second))


def _pictures(visited: list[Visited], study: Continuation) -> dict[str, Fields]:
    """The first state, the bifurcations and the last. Each has fields of its own, since the landscape may change."""
    chosen = [visited[0], *[each for each in visited if each.point.kind][: _MOST_PICTURES - 2], visited[-1]]
    quantity = "density as a year ends" if "max" in visited[0].amounts else "steady density"
    pictures = {}
    for number, each in enumerate(chosen, 1):
        frames = {name: [density] for name, density in each.densities.items()}
        if fields := each.discrete.fields(quantity, frames, study.parameter, [each.value]):
            pictures[f"state-{number}"] = fields
    return pictures
