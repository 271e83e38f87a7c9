"""What a threshold is a zero of: the growth rate on one level, or an expression over another study's results."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ecotone.accuracy.converge import converge
from ecotone.accuracy.estimate import SAMPLING, Estimate
from ecotone.accuracy.level import Level
from ecotone.analysis.inquiry import Inquiry
from ecotone.discretize.discretisation import Discretisation
from ecotone.dynamics.attractors.attractor import BEHAVIOURS
from ecotone.dynamics.invasion.invaders import conditions_of, rare_among_residents, undershoot_of
from ecotone.errors import ComputationError
from ecotone.search.ranges import along_range, least_scale
from ecotone.search.scanning import SCAN_POINTS, Bracket
from ecotone.studies.threshold import Threshold
from ecotone.trees import Tree

_PRECISION = 1e-2  # of the tolerance, to which the zero of a result is sought
_BELOW_ZERO = -1e-150  # stands for an exact zero, so that the root is where a stretch of zeros ends
_JUMP = 0.5  # of the rise across a root's surroundings, in a tenth of their width


class Scanned(NamedTuple):
    """What a level hands on. complete: whether no root can hide between the fractions of the scan."""

    scan: dict[float, float]
    complete: bool
    sizes: dict[float, float]
    remarks: Tree


class Curve:
    """A function of the fraction of the range; NaN where it has no value. Collective.

    key, name: what it is called in the results and in sentences. sizes: its scale at each fraction so far.
    at_roots: what to add to the scan's table. unresolved: why a root cannot be trusted yet.
    """

    key: str
    name: str
    discrete: Discretisation | None = None
    unresolved: str | None = None

    def __init__(self, level: Level, study: Threshold) -> None:
        self.level, self.study, self.between = level, study, (float(study.between[0]), float(study.between[1]))
        self.sizes: dict[float, float] = dict(level.handed.sizes if level.handed else {})
        self.at_roots: dict[float, float] = {}

    def __call__(self, fraction: float) -> float:
        raise NotImplementedError

    def root(self, bracket: Bracket) -> Estimate:
        """The parameter's value."""
        raise NotImplementedError

    def without_roots(self, scan: dict[float, float]) -> str:
        raise NotImplementedError

    def remarks(self) -> Tree:
        raise NotImplementedError


class _Sample(NamedTuple):
    rate: float
    error: float
    behaviour: str
    unresolved: str | None


class GrowthRate(Curve):
    key, name = "growth_rate", "the growth rate"

    def __init__(self, level: Level, study: Threshold) -> None:
        super().__init__(level, study)
        self._samples: dict[float, _Sample] = {}
        self._remarks = dict(level.handed.remarks if level.handed else {"resident_state": None})

    def __call__(self, fraction: float) -> float:
        if fraction not in self._samples:
            level, study = self.level, self.study
            level.monitor.progress(f"level {level.number}", min(len(self._samples) / (SCAN_POINTS + 8), 1))
            view = level.view(level.model.with_parameters({study.parameter: along_range(self.between, fraction)}))
            found, rare = rare_among_residents(level, view, study.invader_in(level.model), study.residents)
            self._samples[fraction] = _Sample(
                rare.rate, rare.error + rare.sampling, found.behaviour, undershoot_of(level, found, rare)
            )
            self._remarks |= conditions_of(rare, with_rate=False)
            self.discrete, self.sizes[fraction] = view.discrete, rare.scale
        return self._samples[fraction].rate

    def root(self, bracket: Bracket) -> Estimate:
        level, (low, high) = self.level, bracket
        # Rates from time steps are not smooth to many digits, and sampled ones to hardly any.
        precision = max((1e-3 if level.log.stepped else 1e-6) * level.tolerance, 1e-13)
        if any(each.error for each in self._samples.values()):
            precision = 1e-3 if level.model.random else 1e-2
        fraction = brentq(self, low, high, xtol=precision * 1e-2, rtol=precision)
        self.at_roots[fraction] = self(fraction)
        if abs(self(fraction)) > 0.01 * max(self.sizes[fraction], abs(self(low)), abs(self(high))):
            level.warn(
                "The growth rate jumps across zero at a threshold: "
                "the residents probably switch to another state there."
            )
        there, slope = self._samples[fraction], abs(self(high) - self(low)) / (high - low)
        self.unresolved = self.unresolved or there.unresolved
        reach = max(precision * (fraction + 1e-2), there.error / slope)
        value, beside = (along_range(self.between, at) for at in (fraction, fraction + reach))
        return Estimate(
            value,
            max(abs(value), least_scale(self.between)),
            {SAMPLING if level.model.random else "root": abs(beside - value)},
        )

    def without_roots(self, scan: dict[float, float]) -> str:
        return f"The growth rate is {'positive' if scan[0.0] > 0 else 'negative or zero'}"

    def remarks(self) -> Tree:
        behaviours = [self._samples[fraction].behaviour for fraction in self.at_roots or self._samples]
        return self._remarks | ({"resident_state": max(behaviours, key=BEHAVIOURS.index)} if behaviours else {})


class InnerResult(Curve):
    """converged: whether the runs that its answer rests on are."""

    key = "result"

    def __init__(self, level: Level, study: Threshold) -> None:
        super().__init__(level, study)
        self.name, self.converged = str(study.result), True
        self.inquiry = Inquiry(level, study.inner, [study.parameter], self.name, ("result",))
        fractions = np.linspace(0, 1, SCAN_POINTS).tolist()
        first = self.inquiry.at_all((along_range(self.between, fraction),) for fraction in fractions)
        self.inquiry.gaps()
        self.sizes = {
            at: abs(each.value) for at, each in zip(fractions, first, strict=True) if not math.isnan(each.value)
        }

    def __call__(self, fraction: float) -> float:
        return self.inquiry(along_range(self.between, fraction)).value

    def root(self, bracket: Bracket) -> Estimate:
        start, end = sorted(along_range(self.between, fraction) for fraction in bracket)
        zero = _Sharpening(self.inquiry, (start, end), self.between, self.level.tolerance)
        shortfall = converge(zero)
        self.unresolved = self.unresolved or shortfall
        for each in zero.beside:
            self._rest_on(each.converged, each.warnings)
        if zero.jumps():
            self.level.warn(f"{self.name} jumps across zero at {self.inquiry.where((zero.found.value,))}.")
        return zero.found

    def without_roots(self, scan: dict[float, float]) -> str:
        nearest = min((fraction for fraction in scan if math.isfinite(scan[fraction])), key=lambda at: abs(scan[at]))
        answer = self.inquiry(along_range(self.between, nearest))
        self._rest_on(answer.converged, answer.warnings)
        return f"{self.name} does not change sign"

    def remarks(self) -> Tree:
        self._rest_on(True, tuple(self.inquiry.gaps()))
        return {"expression": self.name}

    def _rest_on(self, converged: bool, warnings: tuple[str, ...]) -> None:
        self.converged &= converged
        for warning in warnings:
            self.level.warn(warning)


@dataclass
class _Sharpening:
    """A `Ladder` of ever finer runs. A zero's error is the result's over its slope."""

    inquiry: Inquiry
    bracket: Bracket
    between: tuple[float, float]
    tolerance: float
    rung: int = 0
    most: int = 3

    def shortfall(self) -> str | None:
        inquiry, least, precision = self.inquiry, least_scale(self.between), _PRECISION * self.tolerance
        self.bracket = self._bracketing()
        value = float(brentq(self._signed, *self.bracket, xtol=precision * least, rtol=max(precision, 1e-15)))
        self.allowed = self.tolerance * max(abs(value), least)
        low, high = self._within(value - self.allowed), self._within(value + self.allowed)
        self.beside = before, after = inquiry.at_all([(low,), (high,)])
        if not (rise := abs(after.value - before.value)) > 0:
            raise ComputationError(f"{inquiry.expression} has no slope beside its zero at {inquiry.where((value,))}.")
        errors = {"result": max(before.error, after.error) * (high - low) / rise, "root": _PRECISION * self.allowed}
        self.found = Estimate(value, errors=errors)
        words = (
            f"the threshold at {inquiry.where((value,))} is known only to {self.found.error:.1e}, "
            f"because {inquiry.expression} changes so little there beside its own error"
        )
        return words if self.found.error > self.allowed else None

    def climb(self, shortfall: str) -> str | None:
        if not all(each.converged for each in self.beside):
            return "the study itself has not converged"
        self.inquiry = self.inquiry.sharper(min(3 * self.found.error / self.allowed, 100))
        return None

    def jumps(self) -> bool:
        (before, after), value, near = self.beside, self.found.value, self.allowed / 10
        left, right = (self.inquiry(self._within(at)).value for at in (value - near, value + near))
        return abs(right - left) > _JUMP * abs(after.value - before.value) + 2 * max(before.error, after.error)

    def _within(self, value: float) -> float:
        return min(max(value, min(self.between)), max(self.between))

    def _signed(self, value: float) -> float:
        inquiry = self.inquiry
        if math.isnan((answer := inquiry(value)).value):
            why = f": {answer.failure}" if answer.failure else "."
            raise ComputationError(
                f"{inquiry.expression} has no value at {inquiry.where((value,))}, beside a zero{why}"
            )
        return answer.value or _BELOW_ZERO

    def _bracketing(self) -> Bracket:
        """The bracket, or a wider one if a finer run has moved the root just out of it."""
        start, end = self.bracket
        for more in ((end - start) * share for share in (0, 0.01, 0.1, 1)):
            wider = self._within(start - more), self._within(end + more)
            if (self._signed(wider[0]) > 0) != (self._signed(wider[1]) > 0):
                return wider
        raise ComputationError(
            f"{self.inquiry.expression} is too close to zero near {self.inquiry.where((start,))} for its sign to be "
            "known. Lower numerics.tolerance."
        )
