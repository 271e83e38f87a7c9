"""Finer and finer meshes and time steps. A level's error is told by its change since the one before."""

import math
from dataclasses import replace
from typing import Any

from ecotone.accuracy.converge import fixed_warning, good_enough
from ecotone.accuracy.estimate import combined, disagreement, estimated, mapped, unmet, values_of, with_change, worst
from ecotone.accuracy.level import Level, LevelLog
from ecotone.accuracy.measurement import Measurement, measured
from ecotone.discretize.elements.adaptation import Evidence
from ecotone.discretize.elements.resolution import Adapted
from ecotone.errors import ComputationError, InputError, Unresolved
from ecotone.results.result import Check, Result
from ecotone.trees import Tree

# Below this many nodes, messages cost more than they save, so every rank solves the whole problem.
SHARED_FROM = 20_000
_ROUNDING = 1e-10  # of a number's scale: linear algebra in double precision cannot be trusted further
_QUICK = 30_000  # nodes, from which the next level takes many seconds
_LAST_UNRESOLVED = 5  # the finest level that may be too coarse for any answer
_STALLED = 0.8  # of the least error before: two levels that both leave more have gained nothing
# By these factors errors usually fall from level to level. A file's corners are not graded, and slow that down.
_USUAL_GAIN, _GAIN_ON_FILES, _LEAST_GAIN = 3.0, 2.0, 1.3


class MeshLadder:
    """A `Ladder`. levels: the plain values of each, or None if it gave none. shares: their worst relative errors."""

    most = 9

    def __init__(self, first: Level) -> None:
        numerics, self.levels = first.numerics, list(first.earlier)
        self.rung, self.in_time = len(self.levels), bool(first.study.output_times())
        self.in_space = not first.has_one_mesh and numerics.cell_size is None
        self.in_steps = self.in_time and numerics.time_step is None
        used = {"cell_size": not first.has_one_mesh, "time_step": self.in_time}
        self.fixed = [key for key, applies in used.items() if applies and getattr(numerics, key)]
        self.level = replace(first, number=self.rung)
        self.nodes = self.level.nodes()
        self.level.require_room(self.nodes)
        self.found: Measurement | None = None
        self.judged: Tree | None = None
        self.log, self.shares = LevelLog(), list[float]()

    def shortfall(self) -> str | None:
        level, distribute = self.level, self.level.numerics.distribute
        self.found = self.judged = None  # frees the coarser level's fields
        try:
            self.found, self.log = measured(level, self.nodes >= SHARED_FROM if distribute is None else distribute)
        except Unresolved as unresolved:
            if "cell_size" in self.fixed:
                message = f"is too large: {unresolved}. Lower or remove it."
                raise InputError.at(("numerics", "cell_size"), message) from None
            if not self.in_space or self.rung > _LAST_UNRESOLVED:
                raise
            self.levels.append(None)
            return str(unresolved)
        self.levels.append(values_of(self.found.values))
        self.in_steps |= self.log.stepped
        missed = self._judge(self.found.values)
        return self.found.unresolved or missed

    def climb(self, shortfall: str) -> str | None:
        found, level = self.found, self.level
        if found is not None and (obstacle := self._no_use(found)):
            return obstacle
        handed, adapted = found.hand_on if found else level.handed, self._next_mesh() if self.in_space else None
        finer = replace(level, number=self.rung + 1, earlier=list(self.levels), handed=handed, adapted=adapted)
        try:
            self.nodes = finer.nodes()
            finer.require_room(self.nodes)
        except InputError as refusal:
            if found is None:
                raise
            return f"the next level {refusal.mistakes[0].message.rstrip('.')}"
        if found is not None:
            level.monitor.refining(finer.number, self.nodes * len(level.model.species), shortfall)
        self.level = finer
        return None

    def result(self, shortfall: str | None) -> Result:
        if self.found is None:
            raise ComputationError(f"{shortfall}.")
        remarks = [fixed_warning(self.fixed[0])] if self.fixed and self.judged else []
        if shortfall and self._suffices:
            shortfall, remarks = None, [*remarks, good_enough(self.shares[-1])]
        return self.found.result(
            self.level.study.kind, self.judged, [*self.log.warnings, *remarks], shortfall, self._check()
        )

    def _check(self) -> Check | None:
        if len(self.levels) < 2 or self.levels[-2] is None:
            return None
        level, raster = self.level, self.level.survey.raster
        sites = (
            (raster.ground.transform, raster.shape) if raster else object() if level.adapted else level.model.geometry
        )
        gaps = combined(self.levels[-1], self.levels[-2], lambda new, old: new - old)
        return Check((self.rung, level.numerics), (sites, self.nodes), gaps)

    @property
    def _suffices(self) -> bool:
        is_sound = self.found is not None and not self.found.unresolved and self.judged is not None
        return is_sound and self.level.will_do(self.shares[-1])

    def _judge(self, values: Tree) -> str | None:
        """Set the errors. Returns how they miss the tolerance, if they do."""
        new, old = self.levels[-1], self.levels[-2] if len(self.levels) > 1 else None
        if not (self.in_space or self.in_steps):
            if self.fixed:
                return None
            old = new  # there is nothing but rounding, and the study's own errors
        elif old is None:
            return "one level alone gives no error estimate"
        if where := disagreement(new, old):
            self.judged = with_change(estimated(new), old, "refinement")
            self.shares.append(math.inf)
            return f"{where} still changes from one level to the next"
        self.judged = with_change(values, old, "refinement", self._share_of_change(values), _ROUNDING)
        self.shares.append(worst(self.judged, in_time=self.in_time)[0])
        return unmet(self.judged, self.level.tolerance, in_time=self.in_time)

    def _share_of_change(self, values: Tree) -> float:
        """An error that falls by the gain g from level to level is the last change over g - 1.

        Three levels show g: slow convergence widens the estimate, and fast convergence narrows it, with a margin.
        """

        def change(new: Any, old: Any) -> float:
            changes = mapped(lambda each, a, b: each.plus("", None if None in (a, b) else abs(a - b)), values, new, old)
            return worst(changes, in_time=self.in_time, source="")[0]

        # A kernel's lattice gains about twofold, however fast the rest converges.
        least = 1.0 if self.level.model.kernels else 0.0
        if len(self.levels) > 2 and self.levels[-3] is not None:
            before, now = change(*self.levels[-3:-1]), change(*self.levels[-2:])
            if now > 100 * _ROUNDING and 0 < before < math.inf:
                gain = before / now
                return 1 / (max(gain, _LEAST_GAIN) - 1) if gain < 2 else min(1.0, max(3 / (gain - 1), 0.4, least))
        return max(1 / ((_GAIN_ON_FILES if self.level.model.landscape.from_file else _USUAL_GAIN) - 1), least)

    def _no_use(self, found: Measurement) -> str | None:
        """Why a finer level would gain nothing."""
        shares = self.shares
        if not (self.in_space or self.in_steps):
            keys = " and numerics.".join(self.fixed)
            return f"numerics.{keys} turned refinement off" if self.fixed else "nothing can be refined"
        if self.rung and self.log.sampled:
            return "the densities never repeat, and this is the error of sampling their long run"
        if self.rung and found.beyond_refinement:
            return "a finer level would not help"
        if self.nodes > _QUICK and self._suffices:
            return "a finer level would take long"
        stalled = len(shares) > 3 and min(shares[-2:]) > _STALLED * min(shares[:-2])
        at_rounding = bool(shares) and 0 < shares[-1] < 3 * _ROUNDING and not found.unresolved
        if stalled or at_rounding:
            return "refinement has stopped lowering the error" + "".join(
                f" (try a smaller {key})" for key in self.fixed
            )
        return None

    def _next_mesh(self) -> Adapted | None:
        """None for the next of the usual meshes."""
        level, found, study = self.level, self.found, self.level.study
        degree_is_free = level.numerics.degree is None
        if found is not None and found.discrete is not None:
            # The two sides of a periodic tile must match, and a reduced model's fields lie on another mesh.
            suits = study.refines_locally and not (study.reduction or level.model.landscape.endless or found.unresolved)
            rate = self.levels[-1].get("growth_rate")
            evidence = Evidence(
                level.comm, self.rung, level.tolerance, degree_is_free, found.fields, suits, found.cut, rate
            )
            if local := found.discrete.adapted(evidence):
                return local
        return level.adapted and level.adapted.finer(degree_is_free)
