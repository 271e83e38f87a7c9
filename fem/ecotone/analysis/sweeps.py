"""Runs a study at every point of a grid of parameters, shared out among the ranks."""

import itertools
import traceback
from collections import Counter
from collections.abc import Callable, Mapping

from mpi4py import MPI

from ecotone.accuracy.level import gist
from ecotone.accuracy.monitor import Monitor
from ecotone.errors import EcotoneError, InputError, Interrupted, OutputError
from ecotone.model.questions.study import Range, Study
from ecotone.parallel import Comm, abort, together
from ecotone.results.result import Result, result_type
from ecotone.trees import Tree

_COUNTED = "head factors"  # which no result can be called


def sweep(
    comm: Comm,
    study: Study,
    monitor: Monitor,
    head_factors: Mapping[str, float],
    run_point: Callable[[Comm, dict[str, float]], Result],
) -> Result:
    """Collective. Ranks work on separate points, and together on one only if there are ranks to spare.

    head_factors: by which its totals are counted. A point that an earlier run counted otherwise is run again.
    """
    axes = {name: values.values() if isinstance(values, Range) else values for name, values in study.sweep.items()}
    grid = [dict(zip(axes, map(float, point), strict=True)) for point in itertools.product(*axes.values())]
    done = {
        index: point for index, point in monitor.finished_points().items() if point.pop(_COUNTED, {}) == head_factors
    }
    waiting = [index for index in range(len(grid)) if index not in done]
    teams = 1 if study.numerics.distribute else max(1, min(comm.size, len(waiting)))
    number = comm.rank % teams
    team = comm if teams == 1 else MPI.COMM_SELF if teams == comm.size else MPI.Intracomm(comm.Split(number))
    mine, refusals = {}, []
    with together(comm):
        # A team's errors are raised on all of its ranks, so no rank is left waiting in here.
        for count, index in enumerate(share := waiting[number::teams]):
            monitor.stop_if_asked(team)
            monitor.progress(f"{len(grid)} points", count / len(share))
            try:
                entry = _shortened(run_point(team, grid[index]).summary(), study)
            except (Interrupted, OutputError):
                raise
            except EcotoneError as error:
                refusals += [error] if isinstance(error, InputError) else []
                entry = {"converged": False, "failed": str(error)}
            except Exception:
                # A bug of ours says nothing about the point, and the other ranks may be waiting for this one.
                if comm.size > 1:
                    abort(traceback.format_exc())
                raise
            with together(team):
                if team.rank == 0:
                    mine[index] = {"parameters": grid[index], **entry}
                    monitor.keep_point(index, mine[index] | {_COUNTED: head_factors})
    if team not in (comm, MPI.COMM_SELF):
        team.Free()
    shares = comm.allgather((mine, refusals if mine else []))
    refusals = [error for _, errors in shares for error in errors]
    if len(refusals) == len(grid):
        raise refusals[0]
    done |= {index: entry for entries, _ in shares for index, entry in entries.items()}
    points = [done[index] for index in range(len(grid))]
    return result_type(study.kind)(
        study.kind, {"sweep": points}, {}, all(point["converged"] for point in points), _warnings(points)
    )


def _shortened(summary: Tree, study: Study) -> Tree:
    left_out = ("kind", "note", *(name for name, key in result_type(study.kind).declared().items() if not key.swept))
    kept = {name: value for name, value in summary.items() if name not in left_out}
    return kept | ({"full": _shortened(kept["full"], study)} if "full" in kept else {})


def _warnings(points: list[Tree]) -> tuple[str, ...]:
    """The commonest of the points' warnings, each with the first point that it is about.

    One that all points give word for word stays as it is, so that a run can tell that it was said before.
    """
    shared = [each for each in points[0].get("warnings", ()) if all(each in p.get("warnings", ()) for p in points)]
    counts: Counter[str] = Counter()
    first: dict[str, str] = {}
    for point in points:
        where = ", ".join(f"{name} = {value:.6g}" for name, value in point["parameters"].items())
        for warning in [f"Failed: {point['failed']}"] if "failed" in point else point["warnings"]:
            if warning in shared:
                continue
            counts[gist(warning)] += 1
            first.setdefault(gist(warning), f"the first at {where}: {warning}")
    return *shared, *(f"{count} of {len(points)} points, {first[said]}" for said, count in counts.most_common(8))
