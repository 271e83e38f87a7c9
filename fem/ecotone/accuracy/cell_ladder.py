"""Runs a study on a raster's own cells, with plain and with corrected fluxes.

The gap between them is the error estimate, so no finer copy of the map is needed unless that misses the tolerance. The
corrected scheme gives the answer where the cells resolve the model, and elsewhere the plain one, which stays positive.
"""

import math
from dataclasses import astuple, replace
from typing import Any

from ecotone.accuracy import estimate as estimates
from ecotone.accuracy.level import Level, Measurement
from ecotone.accuracy.mesh_ladder import measured
from ecotone.discretize.scales.corners import SLOW_ORDER
from ecotone.discretize.volumes.cells import in_strips
from ecotone.discretize.volumes.schemes import Pass, bytes_on_volumes, cell_count, least_split, resolves
from ecotone.errors import ComputationError, InputError, Unresolved
from ecotone.hosts import allowance_of
from ecotone.meshing.survey import Survey
from ecotone.model import limits
from ecotone.model.memory import gigabytes
from ecotone.model.questions.composite import Composite
from ecotone.parallel import hosts, on_root
from ecotone.results.result import Result, result_type

_MOST_ROUNDS = 6
# The corrected scheme's error over the gap: measured at up to 0.65 if all is smooth, and 0.1 to 0.4 if ragged.
_SHARE_OF_GAP = 0.4
# Errors fall as the square of the cell size, and more slowly at corners.
_ORDER = 1.6
# Finer than this, elements of a high degree cost less than cells cut ever smaller.
MOST_SPLIT = 12
# Refinement stops unasked at this many unknowns on a machine, which take a minute or so.
_UNKNOWNS_FOR_A_MACHINE = 40_000_000
_QUICK = 1_000_000  # cells, which take seconds
_PER_SOLUTION = 32  # bytes in a cell: by each scheme, and its flux
_TIME_GAIN = 0.4  # the error of the sharper time steps, as a share of their change from the rougher ones
_STEPS_ADD_UP = 1.5  # the least error of a run, over that allowed in one of its steps
_LEAST_IN_TIME = 0.5  # of the tolerance; logistic growth then errs by at most 2.2 estimates, and otherwise by 6.5
_LEAST_SHARE = 0.25  # of the largest relative error, that every number is given
_SOLVED = 1e-8  # of a scale: what the iterations leave open even where the schemes agree


class Outgrown(Exception):
    """The tolerance asks for much finer cells than the raster's."""


def bracket(first: Level, *, may_give_up: bool) -> Result:
    """Collective. With `may_give_up`, raises Outgrown where finite elements would do better."""
    if isinstance(first.study, Composite) and first.study.conducts:
        return first.study.answer(first)
    numerics, survey = first.numerics, first.discretiser.survey(first.comm, first.model)
    assert survey.raster is not None
    in_time = bool(first.study.output_times())
    passes = _Passes(first, survey, in_time)
    stepping, fixed = (
        numerics.time_step is None if in_time else bool(first.model.seasons),
        numerics.cell_size is not None,
    )
    obstacle: str | None
    split = on_root(first.comm, lambda: least_split(first.model, survey))
    if fixed:
        split = math.ceil(survey.raster.ground.nominal_side / float(numerics.cell_size or 0) * (1 - 1e-9))
    if obstacle := passes.obstacle(split, first=True):
        raise InputError.at(
            ("numerics", "cell_size") if fixed else ("landscape",), f"{obstacle}. {survey.raster.remedies}"
        )
    scales = first.discretiser.scales(first.comm, first.model)
    now, before = Pass(split, steps=int(stepping)), math.inf
    for _ in range(_MOST_ROUNDS):
        corrected = resolves(scales, survey, now.split, first.rate_scale)
        before = before if corrected == now.corrected else math.inf  # the other scheme's estimate shows no stall
        now = replace(now, corrected=corrected)
        error, in_space, in_steps, shortfall = passes.judged(now, stepping)
        if not (stepping or in_time) and on_root(first.comm, lambda: first.starts.timed):
            # The densities have turned out to cycle, so the time steps must be judged too.
            stepping, now = True, replace(now, steps=1)
            error, in_space, in_steps, shortfall = passes.judged(now, stepping)
        if shortfall is None:
            break
        if passes.beyond_refinement:
            obstacle = "finer cells would not help"
            break
        wanted = now
        if in_steps > first.tolerance / 3:
            wanted = replace(wanted, steps=now.steps + 1)
        if wanted == now or in_space > 2 * first.tolerance / 3:
            excess = in_space / (0.8 * first.tolerance) if math.isfinite(in_space) else 0.0
            split = math.ceil(now.split * (excess ** (1 / _ORDER) if excess > 0.8 else 2))
            if now.split == passes.first_split and split > 4 * now.split:
                split = 2 * now.split  # which shows whether the gap is to be believed
            elif may_give_up and split > MOST_SPLIT * passes.first_split:
                raise Outgrown
            split = next(
                (s for s in range(min(split, 4 * now.split), now.split, -1) if not passes.obstacle(s)), now.split + 1
            )
            wanted = replace(wanted, split=split)
            obstacle = "numerics.cell_size turned refinement off" if fixed else passes.obstacle(split)
            if not obstacle and in_space > 0.8 * before and excess > 0.8:
                obstacle = "refinement has stopped lowering the error"
            if not (obstacle or in_time) and cell_count(survey, now.split) > _QUICK and first.corner_order < SLOW_ORDER:
                # Errors then fall no faster than the cell size, and if that cannot be enough, minutes would be lost.
                obstacle = passes.obstacle(math.ceil(now.split * max(excess, 1.0)))
            before = in_space
        if obstacle:
            break
        first.monitor.refining(
            len(passes.values) // 2, cell_count(survey, wanted.split) * len(first.model.species), shortfall
        )
        now, last = wanted, now
    else:
        now, obstacle = last, f"{_MOST_ROUNDS} rounds of refinement were not enough"
    measurement, warnings = passes.answer(now)
    if in_time and not stepping:
        warnings.append("numerics.time_step is fixed, so the error estimates leave out the error that it causes.")
    if shortfall:
        warnings.append(f"Not converged: {shortfall}; {obstacle}.")
    values, error = measurement.values | measurement.extras, {**measurement.extras_error, **error}
    return result_type(first.study.kind)(
        first.study.kind, values, error, shortfall is None, tuple(warnings), measurement.fields()
    )


class _Passes:
    """Each is run once. A checkpoint carries what the finished ones gave, so a resumed run makes the same choices."""

    def __init__(self, first: Level, survey: Survey, in_time: bool) -> None:
        self.first, self.survey, self.in_time = first, survey, in_time
        self.values: dict[Pass, Any] = {Pass(*key): outcome for key, outcome in first.earlier}
        self.latest: tuple[Pass, Measurement, list[str]] | None = None
        self.first_split = 0
        self.handed: object = None
        self.solutions, self.beyond_refinement = 1, False

    def judged(self, now: Pass, stepping: bool) -> tuple[Any, float, float, str | None]:
        """The estimates; the largest relative one from the cells, and from the time steps; and what falls short.

        The check takes rougher time steps, so that one difference shows both errors. Only if that is too large does
        a third pass tell them apart.
        """
        check = replace(now, checking=True, corrected=not now.corrected)
        self.first_split, share = self.first_split or now.split, _SHARE_OF_GAP if now.corrected else 1.0
        # In time the answer goes last, so that a checkpoint has its fields. Else the plain scheme starts the other.
        if not (self.in_time or now.corrected):
            self._outcome(now)
        rough = self._outcome(replace(check, steps=now.steps - stepping))
        values, sizes, own_error, unresolved = self._outcome(now)
        scales = estimates.over_the_run(sizes) if self.in_time else sizes
        tolerance, least = self.first.tolerance, 0.0
        try:
            error, of_steps = _gap(values, rough, sizes, share), None
            if stepping and estimates.relative(error, scales)[0] > tolerance:
                error = _gap(values, sharp := self._outcome(check), sizes, share)
                of_steps = _gap(sharp[0], rough, sizes, _TIME_GAIN)
            elif stepping:
                least = _STEPS_ADD_UP * replace(self.first, volumes=now).step_tolerance
            if estimates.relative(error, scales)[0] > tolerance and (coarser := self._coarser(now)):
                # Where good cells meet at corners the plain scheme never converges, but the corrected one does.
                gain = (now.split / coarser.split) ** min(self.first.corner_order, 1.0)
                change = _gap(values, self.values[coarser], sizes, 1 / (gain - 1))
                error = min(error, change, key=lambda each: estimates.relative(each, scales)[0])
            in_space, in_steps = (estimates.relative(part, scales)[0] for part in (error, of_steps))
            # The gap may vanish by chance in any one number, but hardly in all.
            least = max(least, in_space * _LEAST_SHARE)
            error = estimates.combined(error, sizes, lambda gap, size: max(gap, least * size), False) or {}
            error = estimates.added(estimates.added(error, of_steps), own_error)
            if stepping:
                # Rough and sharp steps may err alike, as where growth passes its inflection.
                floor = _LEAST_IN_TIME * tolerance
                error = estimates.combined(error, sizes, lambda gap, size: max(gap, floor * size), False) or {}
        except estimates.Disagreement as where:
            return {}, math.inf, 0.0, unresolved or f"{where} differs between two schemes on these cells"
        return error, in_space, in_steps, unresolved or estimates.unmet(error, scales, self.first.tolerance)

    def _coarser(self, now: Pass) -> Pass | None:
        """The last corrected answer on larger cells."""
        earlier = (each for each in self.values if each.corrected and not each.checking and each.split < now.split)
        return max(earlier, key=astuple, default=None) if now.corrected else None

    def answer(self, which: Pass) -> tuple[Measurement, list[str]]:
        if self.latest is None or self.latest[0] != which:
            self.latest = None  # frees the coarser pass's fields
            self.latest = which, *self._run(which)
        return self.latest[1:]

    def obstacle(self, split: int, *, first: bool = False) -> str | None:
        """Why cells so fine cannot be had, found before the memory is taken."""
        level, cells = self.first, cell_count(self.survey, split)
        comm, unknowns = level.comm, cells * len(level.model.species) * self.solutions
        machines, memory = len(set(hosts(comm))), allowance_of(comm)
        needs = f"{'needs' if first else 'finer cells would need'} about"
        size = bytes_on_volumes(level.model, level.study, cells) + _PER_SOLUTION * cells * (self.solutions - 1)
        if size > memory.shared:
            return f"{needs} {gigabytes(size)} for {cells:,} cells, and this job may use {memory}"
        most = int(
            level.numerics.max_unknowns or (limits.MAX_UNKNOWNS if first else _UNKNOWNS_FOR_A_MACHINE * machines)
        )
        return f"{needs} {unknowns:,} unknowns, over numerics.max_unknowns = {most:,}" if unknowns > most else None

    def _outcome(self, which: Pass) -> Any:
        """The values, their scales, their own errors and any doubt; for a check that failed, no values."""
        if which not in self.values:
            try:
                found = self._run(which)[0] if which.checking else self.answer(which)[0]
            except ComputationError as error:
                # Corrected fluxes do not keep densities positive on cells that are much too large.
                if not (which.checking or isinstance(error, Unresolved)):
                    raise
                found = Measurement(None, {}, unresolved=str(error))
            self.values[which] = [
                found.values,
                estimates.scale_tree(found.values, found.scales),
                found.own_error,
                found.unresolved,
            ]
        return self.values[which]

    def _run(self, which: Pass) -> tuple[Measurement, list[str]]:
        first = self.first
        earlier = [[astuple(key), outcome] for key, outcome in self.values.items()]
        level = replace(first, volumes=which, number=len(earlier), earlier=earlier, handed=self.handed)
        shared = in_strips(self.survey, which.split, first.comm.size, first.numerics.distribute)
        found, warnings = measured(level, shared)
        self.handed, self.solutions = found.hand_on, found.solutions
        self.beyond_refinement |= found.beyond_refinement
        return replace(found, discrete=None), warnings  # which frees its memory


def _gap(values: Any, other: Any, scales: Any, share: float) -> Any:
    change = estimates.combined(values, other[0], lambda a, b: abs(a - b), True)
    return estimates.combined(change, scales, lambda size, scale: share * size + _SOLVED * scale, False) or {}
