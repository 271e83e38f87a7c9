"""Runs a study on finer and finer levels, until its error estimates meet the tolerance."""

import math
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from ecotone.accuracy import estimate as estimates
from ecotone.accuracy.adaptation import hidden_error, next_mesh
from ecotone.accuracy.blind_spots import lasting_errors, missed_feature, sampling_error, stretch_error
from ecotone.accuracy.level import Level, Measurement
from ecotone.errors import ComputationError, InputError, Unresolved
from ecotone.hosts import allowance_of
from ecotone.model import limits
from ecotone.model.questions.composite import Composite
from ecotone.parallel import hosts, on_root, together
from ecotone.reductions.compartments import by_patches
from ecotone.results.paths import leaves
from ecotone.results.result import Result, result_type

MOST_LEVELS = 9
# Below this many nodes, messages cost more than they save, so every rank solves the whole problem.
SHARED_FROM = 20_000
UNKNOWNS_FOR_ONE_RANK = 6_000_000


def refine(first: Level) -> Result:
    """Collective."""
    if isinstance(first.study, Composite) and first.study.conducts:
        return first.study.answer(first)
    in_time = bool(first.study.output_times())
    numerics, levels = first.numerics, list(first.earlier)
    is_network = first.model.landscape.well_mixed or by_patches(first.model, first.study)
    space = not is_network and numerics.cell_size is None
    time = in_time and numerics.time_step is None
    fixed = [
        key for key, used in (("cell_size", not is_network), ("time_step", in_time)) if used and getattr(numerics, key)
    ]
    measurement: Measurement | None = None
    error: dict[str, Any] = {}
    excesses: list[float] = []
    warnings: list[str] = []
    shortfall: str | None = "no finer level could be tried"
    obstacle = f"{MOST_LEVELS} levels of refinement were not enough"
    level = first
    for number in range(len(levels), MOST_LEVELS):
        adapted = next_mesh(level, measurement) if space else None
        handed = measurement.hand_on if measurement else level.handed
        level = replace(first, number=number, earlier=list(levels), handed=handed, adapted=adapted)
        try:
            nodes = affordable_nodes(level)
        except InputError as refusal:
            if measurement is None:
                raise
            obstacle = f"the next level {refusal.mistakes[0].message.rstrip('.')}"
            break
        if measurement is not None and shortfall:
            level.monitor.refining(number, nodes * len(level.model.species), shortfall)
        measurement = None  # frees the coarser level's fields
        try:
            measurement, warnings = measured(
                level, nodes >= SHARED_FROM if numerics.distribute is None else numerics.distribute
            )
        except Unresolved as unresolved:
            if "cell_size" in fixed:
                raise InputError.at(
                    ("numerics", "cell_size"), f"is too large: {unresolved}. Lower or remove it."
                ) from None
            if not space or number > 5:
                raise
            levels.append(None)
            shortfall = str(unresolved)
            continue
        levels.append(measurement.values)
        timed = on_root(first.comm, lambda: first.starts.timed)
        time = time or bool(timed)
        scales, shortfall = estimates.scale_tree(measurement.values, measurement.scales), measurement.unresolved
        if not (space or time):
            error, _, unmet = ({}, 0.0, None) if fixed else _judged(level, levels[-1:], scales, measurement)
            shortfall = shortfall or unmet
            obstacle = (
                f"numerics.{' and numerics.'.join(fixed)} turned refinement off" if fixed else "nothing can be refined"
            )
            break
        if number == 0 or levels[-2] is None:
            error, shortfall = {}, shortfall or "one level alone gives no error estimate"
        else:
            error, excess, unmet = _judged(level, levels, scales, measurement)
            shortfall = shortfall or unmet
            excesses.append(excess)
        if shortfall is None:
            break
        if "sampled" in timed and number > 0:
            obstacle = "the densities never repeat, and this is the error of sampling their long run"
            break
        if measurement.beyond_refinement and number > 0:
            obstacle = "a finer level would not help"
            break
        stalled = len(excesses) > 3 and min(excesses[-2:]) > 0.8 * min(excesses[:-2])
        at_rounding = bool(excesses) and 0 < excesses[-1] < 3 * estimates.ROUNDING
        if stalled or (at_rounding and not measurement.unresolved):
            obstacle = "refinement has stopped lowering the error" + "".join(f" (try a smaller {key})" for key in fixed)
            break
    if measurement is None:
        raise ComputationError(f"{shortfall}; {obstacle}.")
    if fixed and error:
        warnings.append(f"numerics.{fixed[0]} is fixed, so the error estimates leave out the error that it causes.")
    if shortfall:
        warnings.append(f"Not converged: {shortfall}; {obstacle}.")
    values = measurement.values | measurement.extras
    return result_type(first.study.kind)(
        first.study.kind,
        values,
        {**measurement.extras_error, **error},
        shortfall is None,
        tuple(warnings),
        measurement.fields(),
    )


def _judged(level: Level, levels: list[Any], scales: Any, measurement: Measurement) -> tuple[Any, float, str | None]:
    """The estimates, the largest relative to its scale, and how they miss the tolerance if they do."""
    sizes, scales = scales, estimates.over_the_run(scales) if level.study.output_times() else scales
    try:
        # Meshes from files have corners that are not graded, where errors fall more slowly.
        error = estimates.estimate(levels, scales, sizes, 2.0 if level.model.landscape.from_file else 3.0)
    except estimates.Disagreement as where:
        partial = estimates.combined(levels[-1], levels[-2], lambda new, old: abs(new - old), False)
        return partial or {}, math.inf, f"{where} still changes from one level to the next"
    error = estimates.added(error, measurement.own_error)
    return error, estimates.relative(error, scales)[0], estimates.unmet(error, scales, level.tolerance)


def affordable_nodes(level: Level) -> int:
    """The size of this level. Raises InputError if it is past a limit, before the memory is taken."""
    numerics, comm = level.numerics, level.comm
    nodes = level.discretiser.nodes(
        comm, level.meshed_model(level.model), numerics, level.mesh_level, level.rate_scale, level.adapted
    )
    unknowns = nodes * len(level.model.species)
    if unknowns < 100_000 and numerics.max_unknowns is None:
        return nodes
    machines = len(set(hosts(comm)))
    room = min(limits.MAX_UNKNOWNS, allowance_of(comm).shared // limits.BYTES_PER_UNKNOWN)
    if unknowns > room:
        key = "cell_size" if numerics.cell_size else "tolerance"
        raise InputError.at(
            ("numerics", key) if level.number or numerics.cell_size else ("landscape",),
            f"needs about {unknowns:,} unknowns, and there is memory for {room:,}. "
            "Use larger cells, a smaller landscape or more machines.",
        )
    allowed = numerics.max_unknowns or (UNKNOWNS_FOR_ONE_RANK * machines if level.mesh_level > 1 else room)
    if unknowns > int(allowed):
        raise InputError.at(
            ("numerics", "max_unknowns"),
            f"needs about {unknowns:,} unknowns, over numerics.max_unknowns = {allowed:,}.",
        )
    return nodes


def measured(level: Level, shared: bool) -> tuple[Measurement, list[str]]:
    """With the warnings. Unless it is `shared`, every rank solves the whole problem. Collective."""
    comm = level.comm
    if comm.size > 1 and shared:
        measurement = level.study.measure(level)
    else:
        level = replace(level, comm=MPI.COMM_SELF)
        with together(comm), level.monitor.alike(comm):
            measurement = level.study.measure(level)
    if (discrete := measurement.discrete) is not None:
        measurement.unresolved = measurement.unresolved or missed_feature(discrete, level.tolerance)
        level.pass_on(discrete.notices)
        level.path_errors.append(sampling_error(level, discrete))
        doubts = list(lasting_errors(level, discrete))
        if stretch := stretch_error(level, discrete):
            level.path_errors.append(stretch)
            doubts.append(f"lengths on the map are off by up to {50 * stretch:.2g}% from those on the ground")
        if doubts:
            measurement.unresolved, measurement.beyond_refinement = doubts[0], True
    measurement.own_error = {**hidden_error(level, measurement), **measurement.own_error}
    if share := max([*level.path_errors, *level.settings.loosened], default=0.0):
        scales = estimates.scale_tree(measurement.values, measurement.scales)
        astray = estimates.combined(scales, scales, lambda scale, _: share * scale, False)
        measurement.own_error = estimates.added(astray, measurement.own_error) or {}
    if level.settings.unused:
        level.warn(
            f"PETSc made no use of {', '.join(sorted(level.settings.unused))} in numerics.petsc. Check the spelling."
        )
    # One rank's word is final, so that rounding cannot send the ranks different ways.
    agreed = on_root(
        comm, lambda: (replace(measurement, discrete=None, fields=dict, hand_on=None, cut=()), level.warnings)
    )
    for path, value in leaves(agreed[0].values):
        if not np.isfinite(
            estimates.worst(estimates.combined(value, value, lambda a, _: abs(a) if a == a else np.inf, False))[0]
        ):
            raise ComputationError(
                f"{'.'.join(path)} came out as NaN or infinite. Check the reactions for a division by zero."
            )
    own = {key: getattr(measurement, key) for key in ("discrete", "fields", "hand_on", "cut")}
    return replace(agreed[0], **own), agreed[1]
