"""A raster's own cells, with plain and with corrected fluxes, cut finer only if they must be.

The gap between the two schemes is the error estimate, so no finer copy of the map is needed unless that misses the
tolerance. The corrected scheme gives the answer where the cells resolve the model, and elsewhere the plain one, which
stays positive.
"""

import gc
import math
from dataclasses import astuple, replace
from typing import Any

from ecotone.accuracy.converge import fixed_warning, good_enough
from ecotone.accuracy.estimate import (
    SAMPLING,
    Estimate,
    combined,
    disagreement,
    errors_of,
    estimated,
    mapped,
    unmet,
    values_of,
    with_change,
    worst,
)
from ecotone.accuracy.level import CellLevel, LevelLog
from ecotone.accuracy.measurement import Measurement, measured
from ecotone.discretize.scales.corners import SLOW_ORDER
from ecotone.discretize.volumes.schemes import Pass, bytes_on_volumes, cell_count, resolves
from ecotone.errors import ComputationError, InputError, Unresolved
from ecotone.hosts import allowance_of
from ecotone.model import limits
from ecotone.model.memory import gigabytes
from ecotone.parallel import hosts
from ecotone.results.result import Check, Result
from ecotone.trees import Tree

# The corrected scheme's error over the gap: measured at up to 0.65 if all is smooth, and 0.1 to 0.4 if ragged.
_SHARE_OF_GAP = 0.4
_ORDER = 1.6  # errors fall as the square of the cell size, and more slowly at corners
_MOST_SPLIT = 12  # finer than this, elements of a high degree cost less than cells cut ever smaller
_MOST_GAIN = 4  # in the split, from one rung to the next
_AIM = 0.8  # of the tolerance, for the next rung; and of the last error, above which refinement has stalled
_UNKNOWNS_FOR_A_MACHINE = 40_000_000  # at which refinement stops unasked; they take a minute or so
_QUICK = 1_000_000  # cells, which take seconds
_PER_SOLUTION = 32  # bytes in a cell: by each scheme, and its flux
_TIME_GAIN = 0.4  # the error of the sharper time steps, as a share of their change from the rougher ones
_STEPS_ADD_UP = 1.5  # the least error of a run, over that allowed in one of its steps
_LEAST_IN_TIME = 0.5  # of the tolerance; logistic growth then errs by at most 2.2 estimates, and otherwise by 6.5
_LEAST_SHARE = 0.25  # of the largest relative error, that every number is given
_WITHIN_CELLS = 0.01  # the relative error where cells are as long as the median jump: measured at 0.003 to 0.025
_NARROW_KERNEL = "a kernel is far narrower than the cells, so write it as diffusion"
_SOLVED = 1e-8  # of a scale: what the iterations leave open even where the schemes agree
_WORTH_COLLECTING = 600_000  # unknowns


class NeedsElements(Exception):
    """The tolerance asks for much finer cells than the raster's."""


class CellLadder:
    """A `Ladder`. Each pass is run once, and a checkpoint carries what they gave, so a resumed run chooses alike.

    may_give_up: it raises NeedsElements where finite elements would do better.
    outcomes: by pass, its plain values, their scales, their own errors and any doubt.
    """

    rung, most = 0, 6

    def __init__(self, first: CellLevel, *, may_give_up: bool) -> None:
        self.first, self.survey, self.may_give_up, numerics = first, first.survey, may_give_up, first.numerics
        assert self.survey.raster is not None
        self.in_time, self.fixed = bool(first.study.output_times()), numerics.cell_size is not None
        self.stepping = numerics.time_step is None if self.in_time else bool(first.model.seasons or first.model.random)
        self.outcomes: dict[Pass, Any] = {Pass(*key): outcome for key, outcome in first.earlier}
        self.latest: tuple[Pass, Measurement, LevelLog] | None = None
        self.handed: object = None
        self.solutions, self.beyond_refinement, self.stepped = 1, False, False
        self.first_split = first.manner.split
        if numerics.cell_size is not None:
            self.first_split = math.ceil(
                self.survey.raster.ground.nominal_side / float(numerics.cell_size) * (1 - 1e-9)
            )
        if obstacle := self._too_large(self.first_split):
            place = ("numerics", "cell_size") if self.fixed else ("landscape",)
            raise InputError.at(place, f"{obstacle}. {self.survey.raster.remedies}")
        self.now, self.error_before = Pass(self.first_split, steps=int(self.stepping)), math.inf

    def shortfall(self) -> str | None:
        first = self.first
        corrected = resolves(
            first.discretiser.scales(first.comm, first.model), self.survey, self.now.split, first.rate_scale
        )
        if corrected != self.now.corrected:
            self.now, self.error_before = replace(self.now, corrected=corrected), math.inf  # of the other scheme
        shortfall = self._judge()
        if self.stepped and not (self.stepping or self.in_time):
            # The densities have turned out to cycle, so the time steps must be judged too.
            self.stepping, self.now = True, replace(self.now, steps=1)
            return self._judge()
        return shortfall

    def climb(self, shortfall: str) -> str | None:
        if self.beyond_refinement:
            return "finer cells would not help"
        tolerance, finer = self.first.tolerance, self.now
        if self.in_steps > tolerance / 3:
            finer = replace(finer, steps=finer.steps + 1)
        if finer == self.now or self.in_space > 2 * tolerance / 3:
            excess = self.in_space / (_AIM * tolerance) if math.isfinite(self.in_space) else 0.0
            finer = replace(finer, split=self._next_split(excess))
            if obstacle := self._against_splitting(finer.split, excess):
                return obstacle
            if self._suffices and cell_count(self.survey, finer.split) * self.solutions > _QUICK:
                return "finer cells would take long"
            self.error_before = self.in_space
        unknowns = cell_count(self.survey, finer.split) * len(self.first.model.species)
        self.first.monitor.refining(len(self.outcomes) // 2, unknowns, shortfall)
        self.now = finer
        return None

    def result(self, shortfall: str | None) -> Result:
        found, log = self._answer(self.now)
        remarks = [fixed_warning("time_step")] if self.in_time and not self.stepping else []
        if shortfall and self._suffices:
            shortfall, remarks = None, [*remarks, good_enough(worst(self.judged, in_time=self.in_time)[0])]
        return found.result(self.first.study.kind, self.judged, [*log.warnings, *remarks], shortfall, self._check())

    def _check(self) -> Check | None:
        """The whole gap to the rougher scheme, which has the steps' error too."""
        rough = replace(self.now, checking=True, corrected=not self.now.corrected)
        known = (self.outcomes.get(replace(rough, steps=rough.steps - fewer)) for fewer in (self.stepping, 0, 1))
        if (other := next(filter(None, known), None)) is None or self.survey.raster is None:
            return None
        gaps = combined(self.outcomes[self.now][0], other[0], lambda answer, check: answer - check)
        return Check(self.now, (self.survey.raster.ground.transform, self.survey.raster.shape), gaps)

    @property
    def _suffices(self) -> bool:
        if self.judged is None or self.outcomes[self.now][3]:
            return False
        return self.first.will_do(worst(self.judged, in_time=self.in_time)[0])

    @property
    def _drifts(self) -> bool:
        return any(each.drifts for each in self.first.model.opening.movement.values())

    def _next_split(self, excess: float) -> int:
        """For an error that is so many times too large."""
        now = self.now.split
        split = math.ceil(now * (excess ** (1 / _ORDER) if excess > _AIM else 2))
        if now == self.first_split and split > _MOST_GAIN * now:
            split = 2 * now  # which shows whether the gap is to be believed
        elif self.may_give_up and not self._suffices and split > _MOST_SPLIT * self.first_split:
            raise NeedsElements
        return next(
            (each for each in range(min(split, _MOST_GAIN * now), now, -1) if not self._too_large(each)), now + 1
        )

    def _against_splitting(self, split: int, excess: float) -> str | None:
        if obstacle := "numerics.cell_size turned refinement off" if self.fixed else self._too_large(split):
            return obstacle
        if self.in_space > _AIM * self.error_before and excess > _AIM:
            is_too_narrow = self.in_space == self._unseen_in_kernels()
            return _NARROW_KERNEL if is_too_narrow else "refinement has stopped lowering the error"
        is_slow = not self.in_time and cell_count(self.survey, self.now.split) > _QUICK
        if is_slow and self.first.corner_order() < SLOW_ORDER:
            # Errors then fall no faster than the cell size, and if that cannot be enough, minutes would be lost.
            return self._too_large(math.ceil(self.now.split * max(excess, 1.0)))
        return None

    def _too_large(self, split: int) -> str | None:
        """Why cells so fine cannot be had, found before the memory is taken."""
        level, cells, is_first = self.first, cell_count(self.survey, split), split == self.first_split
        unknowns, memory = cells * len(level.model.species) * self.solutions, allowance_of(level.comm)
        needs = "needs about" if is_first else "finer cells would need about"
        size = bytes_on_volumes(level.model, level.study, cells) + _PER_SOLUTION * cells * (self.solutions - 1)
        if size > memory.shared:
            return f"{needs} {gigabytes(size)} for {cells:,} cells, and this job may use {memory}"
        unasked = limits.MAX_UNKNOWNS if is_first else _UNKNOWNS_FOR_A_MACHINE * len(set(hosts(level.comm)))
        most = int(level.numerics.max_unknowns or unasked)
        return f"{needs} {unknowns:,} unknowns, over numerics.max_unknowns = {most:,}" if unknowns > most else None

    def _judge(self) -> str | None:
        """Set the errors, and the largest relative ones from the cells and from the steps. Returns what falls short."""
        now = self.now
        check = replace(now, checking=True, corrected=not now.corrected)
        # In time the answer goes last, so that a checkpoint has its fields. Else the plain scheme starts the other.
        if not (self.in_time or now.corrected):
            self._outcome(now)
        rough = self._outcome(replace(check, steps=now.steps - self.stepping))[0]
        values, scales, own_errors, unresolved = self._outcome(now)
        self.judged, self.in_space, self.in_steps = None, math.inf, 0.0
        try:
            gaps, least = self._gaps(estimated(values, scales), check, rough)
        except _Disagreement as where:
            return unresolved or f"{where} differs between two schemes on these cells"
        self.in_space, self.in_steps = (self._worst(gaps, source) for source in ("cells", "steps"))
        # The gap may vanish by chance in any one number, but hardly in all.
        least = max(least, self.in_space * _LEAST_SHARE, self._unseen_in_kernels())
        self.in_space = max(self.in_space, self._unseen_in_kernels())
        # Rough and sharp steps may err alike, as where growth passes its inflection.
        least_in_all = _LEAST_IN_TIME * self.first.tolerance if self.stepping else 0.0

        def with_floors(each: Estimate, own: float | None) -> Estimate:
            each = each.plus("cells", max(each.errors["cells"], least * each.size)).plus(
                SAMPLING if self.first.model.random else "own", own
            )
            return each.plus("unseen", max(least_in_all * each.size - each.error, 0.0))

        self.judged = mapped(with_floors, gaps, own_errors)
        return unresolved or unmet(self.judged, self.first.tolerance, in_time=self.in_time)

    def _unseen_in_kernels(self) -> float:
        """Both schemes take a cell's reaction at its mean, so their gap misses how what arrives varies within it."""
        first, raster = self.first, self.survey.raster
        if not (first.model.kernels and raster):
            return 0.0
        shortest = min(first.discretiser.scales(first.comm, first.model).kernels.values())
        return _WITHIN_CELLS * min(raster.ground.nominal_side / self.now.split / shortest, 1.0) ** 2

    def _gaps(self, answer: Tree, check: Pass, rough: Tree) -> tuple[Tree, float]:
        """The answer with its errors; and the least relative error that its time steps may have hidden.

        The check takes rougher time steps, so that one difference shows both errors. Only if that is too large does
        a third pass tell them apart.
        """
        now, tolerance, least = self.now, self.first.tolerance, 0.0
        share = _SHARE_OF_GAP if now.corrected else 1.0
        gaps = _with_gap(answer, rough, "cells", share)
        if self.stepping and self._worst(gaps, "cells") > tolerance:
            sharp = self._outcome(check)[0]
            of_steps = errors_of(_with_gap(mapped(_with_value, answer, sharp), rough, "steps", _TIME_GAIN))
            answer = mapped(lambda each, error: each.plus("steps", error), answer, of_steps)
            gaps = _with_gap(answer, sharp, "cells", share)
        elif self.stepping:
            least = _STEPS_ADD_UP * replace(self.first, manner=now).step_tolerance
        elif self._drifts and self._worst(gaps, "cells") <= tolerance:
            # The check's blur may cancel its scheme's gap, at every size of cell. So the blur is also measured alone.
            blurred = _with_gap(answer, self._outcome(replace(now, checking=True))[0], "cells", _SHARE_OF_GAP)
            gaps = mapped(_with_larger_gap, gaps, errors_of(blurred))
        coarser = [each for each in self.outcomes if each.corrected and not each.checking and each.split < now.split]
        if self._worst(gaps, "cells") > tolerance and now.corrected and coarser:
            # Where good cells meet at corners the plain scheme never converges, but the corrected one does.
            last = max(coarser, key=astuple)
            gain = (now.split / last.split) ** min(self.first.corner_order(), 1.0)
            changes = _with_gap(answer, self.outcomes[last][0], "cells", 1 / (gain - 1))
            gaps = min(gaps, changes, key=lambda each: self._worst(each, "cells"))
        return gaps, least

    def _worst(self, tree: Tree, source: str) -> float:
        return worst(tree, in_time=self.in_time, source=source)[0]

    def _outcome(self, which: Pass) -> Any:
        """A check that has failed has no values."""
        if which not in self.outcomes:
            try:
                found = self._run(which)[0] if which.checking else self._answer(which)[0]
            except ComputationError as error:
                # Corrected fluxes do not keep densities positive on cells that are much too large.
                if not (which.checking or isinstance(error, Unresolved)):
                    raise
                found = Measurement(None, {}, unresolved=str(error))
            scales = mapped(lambda each: each.size, found.values)
            self.outcomes[which] = [values_of(found.values), scales, errors_of(found.values), found.unresolved]
        return self.outcomes[which]

    def _answer(self, which: Pass) -> tuple[Measurement, LevelLog]:
        if self.latest is None or self.latest[0] != which:
            self.latest = None  # frees the coarser pass's fields
            self.latest = which, *self._run(which)
        return self.latest[1:]

    def _run(self, which: Pass) -> tuple[Measurement, LevelLog]:
        earlier = [[astuple(key), outcome] for key, outcome in self.outcomes.items()]
        level = replace(self.first, manner=which, number=len(earlier), earlier=earlier, handed=self.handed)
        found, log = measured(level, level.is_worth_sharing())
        self.handed, self.solutions, found.discrete = found.hand_on, found.solutions, None
        if cell_count(self.survey, which.split) * len(self.first.model.species) > _WORTH_COLLECTING:
            gc.collect()  # a run's steppers refer to each other, and Python counts objects, not their bytes
        self.beyond_refinement |= found.beyond_refinement
        self.stepped |= log.stepped
        return found, log


class _Disagreement(Exception):
    """The argument is the key at which two passes differ in more than a number."""


def _with_gap(answer: Tree, other: Tree, source: str, share: float) -> Tree:
    if where := disagreement(values_of(answer), other):
        raise _Disagreement(where)
    return with_change(answer, other, source, share, _SOLVED)


def _with_larger_gap(estimate: Estimate, gap: float | None) -> Estimate:
    return estimate.plus("cells", max(estimate.errors["cells"], gap or 0.0))


def _with_value(like: Estimate, value: float | None) -> Estimate | None:
    return None if value is None else Estimate(value, like.size)
