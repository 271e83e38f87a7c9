"""A branch of steady states along a parameter, with its folds, branch points and Hopf points."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ecotone.accuracy.estimate import Estimate, combined, estimated
from ecotone.accuracy.level import Level
from ecotone.accuracy.measurement import Measurement
from ecotone.dynamics.bifurcations.branch import MOST_UNSTABLE, Branch
from ecotone.results.paths import columns
from ecotone.search.ranges import least_scale
from ecotone.studies.continuation import Continuation
from ecotone.studies.continuation.charts import Atlas, Position, Start
from ecotone.studies.continuation.curves import BifurcationCurve, curve_again, curves_through
from ecotone.studies.continuation.cycles import Loop, cycles_from, loop_again
from ecotone.studies.continuation.following import Visited
from ecotone.studies.continuation.pictures import pictures
from ecotone.studies.continuation.regimes import regimes
from ecotone.studies.continuation.tracing import Traced, Tracer
from ecotone.trees import Tree

_SAME_HOPF = 0.06
_CORRECTOR = 1e-2  # of the tolerance: what it may leave of the error of a curve's point


@dataclass
class _Diagram:
    """The main branch, those that leave it, the cycles of each Hopf point, and the curves of its bifurcations.

    as_traced: the main branch on the level that traced it. remarks: that level's warnings about them all.
    """

    start: Start
    main: Traced
    as_traced: list[Visited]
    sides: list[list[Visited]] = field(default_factory=list)
    cycles: list[tuple[Visited, list[Loop]]] = field(default_factory=list)
    curves: list[BifurcationCurve] = field(default_factory=list)
    regimes: list[Tree] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def measure(level: Level, study: Continuation) -> Measurement:
    """The branches are traced on the coarsest level. Finer ones find their points again, or else trace them anew."""
    tracer, diagram, changes = (level.handed and _found_again(level, study, level.handed)) or _traced(level, study)
    atlas, branch, visited = tracer.atlas, tracer.curve, diagram.main.visited
    rows, points, first_loss = _rows(branch, visited)
    tables: Tree = {"branch": columns(rows)}
    if study.follow == "all":
        tables["branches"] = _branches(branch, diagram)

    def located(point: Tree) -> Estimate:
        value, at = point["value"], visited[point["index"]].point
        slack = abs(atlas.values(Position(at.parameter + at.slack))[study.parameter] - value)
        return Estimate(value, max(abs(value), least_scale(atlas.between)), {"root": slack})

    compared = [{key: each[key] for key in each if key != "index"} | {"value": located(each)} for each in points]
    values: Tree = {"points": compared, "stable_until": first_loss and located(first_loss)}
    extras = {"parameter": study.parameter, "points": points, **estimated(tables, refinement=changes)}
    if study.along:
        values["curves"] = [_curve(atlas, each) for each in diagram.curves]
        extras |= {"along": atlas.second, "regimes": diagram.regimes}
    if not rows[0]["stable"]:
        level.warn(f"The branch is already unstable where it starts, at {study.parameter} = {atlas.between[0]:g}.")
    level.pass_on(diagram.remarks)
    lost = _why_lost(atlas, branch, diagram.main)
    return Measurement(
        tracer.chart.view(tracer.chart.anchor).discrete,
        values,
        extras,
        fields=lambda: pictures(study.parameter, visited, diagram.as_traced, rows),
        unresolved=lost,
        beyond_refinement=lost is not None,
        hand_on=diagram,
    )


def _traced(level: Level, study: Continuation) -> tuple[Tracer, _Diagram, Tree]:
    tracer = Tracer(atlas := Atlas(level, study))
    main = tracer.main()
    diagram, said = _Diagram(atlas.start, main, main.visited), len(level.log.warnings)
    if study.follow == "all":
        _add_others(tracer, diagram)
    if study.along:
        _add_curves(tracer, diagram)
    diagram.remarks = level.log.warnings[said:]
    return tracer, diagram, {}


def _add_others(tracer: Tracer, diagram: _Diagram) -> None:
    atlas, sides = tracer.atlas, tracer.sides(diagram.main)
    for lost in (each for each in sides if each.lost is not None):
        atlas.level.warn(f"A side branch was lost at {_where_lost(atlas, lost)}.")
    diagram.sides = [each.visited for each in sides]
    waiting = [each for traced in (diagram.main, *sides) for each in traced.visited if each.point.kind == "hopf"]
    while waiting:
        hopf = waiting.pop(0)
        if loops := list(cycles_from(tracer, hopf)):
            diagram.cycles.append((hopf, loops))
            # They may have ended in another Hopf point, from which the same cycles would be found.
            last = loops[-1].visited
            tracer.move_to(atlas.chart(last.anchor))
            end = replace(last.point, state=last.point.state[:-1])
            others = zip(waiting, map(tracer.here, waiting), strict=True)
            waiting = [each for each, at in others if at is None or tracer.curve.distance(end, at, at) > _SAME_HOPF]


def _add_curves(tracer: Tracer, diagram: _Diagram) -> None:
    atlas, branches = tracer.atlas, [diagram.main.visited, *diagram.sides]
    special = [each for visited in branches for each in visited[1:] if each.point.kind]
    diagram.curves = curves_through(atlas, special)
    if not special:
        atlas.level.warn(f"There is no bifurcation to follow along {atlas.second}. Widen `between`.")
    elif diagram.curves and all(np.ptp([at.position.first for at in each.visited]) < 1e-7 for each in diagram.curves):
        atlas.level.warn(f"{atlas.second} moves none of the bifurcations. Check that it is the one that you mean.")
    tables = [
        [
            row | {"special": bool(each.point.kind)}
            for row, each in zip(_rows(tracer.curve, visited)[0], visited, strict=True)
        ]
        for visited in branches
    ]
    own = atlas.level.model.scope.number(atlas.second)
    diagram.regimes = [each | {"along": own} for each in regimes(atlas, tables, [each.value for each in special])]


def _found_again(level: Level, study: Continuation, coarse: _Diagram) -> tuple[Tracer, _Diagram, Tree] | None:
    """With the change of each branch since the coarser level. A side's point that is not found again is left out."""
    tracer, old = Tracer(atlas := Atlas(level, study, coarse.start)), coarse.main.visited
    if (visited := tracer.main_again(old)) is None:
        return None
    diagram, changes = replace(coarse, main=replace(coarse.main, visited=visited), sides=[], cycles=[], curves=[]), []
    for curve in coarse.curves:
        if (finer := curve_again(atlas, curve)) is None:
            return None
        diagram.curves.append(finer)
    for side in coarse.sides:
        pairs = [(new, each) for each in side if (new := tracer.again(each) or (each if each.point.kind else None))]
        diagram.sides.append([new for new, _ in pairs])
        changes.append(_change(*(map(_row, part) for part in zip(*pairs, strict=True))))
    for old_hopf, loops in coarse.cycles:
        hopf = tracer.again(old_hopf) or old_hopf
        found = [(loop, each) for each in loops if (loop := loop_again(atlas, each))]
        diagram.cycles.append((hopf, [new for new, _ in found]))
        changes.append(_change(_cycle_rows(*diagram.cycles[-1]), _cycle_rows(old_hopf, [each for _, each in found])))
    main = _change(map(_row, visited), map(_row, old)) if study.stop == "end" else None
    return tracer, diagram, {"branch": main, "branches": changes}


def _where_lost(atlas: Atlas, traced: Traced) -> str:
    why = traced.lost or "Newton's method found no state a step further on"
    return f"{atlas.where(traced.visited[-1].position)}, where {why}"


def _why_lost(atlas: Atlas, branch: Branch, main: Traced) -> str | None:
    """It warns of the other ways in which a branch falls short."""
    if main.negative:
        last = atlas.where(main.visited[-1].position)
        atlas.level.warn(f"The branch ends after {last}, where the density of {main.negative} turns negative.")
    if any(branch.unstable(each.point) > MOST_UNSTABLE for each in main.visited):
        atlas.level.warn(f"Where more than {MOST_UNSTABLE} modes are unstable, further bifurcations may be missing.")
    if main.lost is None:
        return None
    if len(main.visited) == 1 and atlas.start.neutral:
        main = replace(
            main, lost="steady states are not isolated. If the range starts on a bifurcation, start beside it"
        )
    return f"the branch was lost at {_where_lost(atlas, main)}"


def _curve(atlas: Atlas, curve: BifurcationCurve) -> Tree:
    def placed(visited: Visited) -> Tree:
        pairs = zip(atlas.values(visited.position).values(), (atlas.between, atlas.along), strict=True)
        found = [Estimate(each, max(abs(each), least_scale(ends))) for each, ends in pairs]
        value, along = (each.plus("root", _CORRECTOR * atlas.level.tolerance * each.size) for each in found)
        return {"value": value, "along": along}

    cusps = [{"kind": "cusp", **placed(each)} for each in curve.visited if each.point.kind == "cusp"]
    rows = list(map(placed, curve.visited))
    return {"kind": curve.kind, **{key: [row[key] for row in rows] for key in ("value", "along")}, "points": cusps}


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
