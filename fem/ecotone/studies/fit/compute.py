"""Finds the likeliest values from several starts, refines until the mesh no longer matters, and takes the profiles."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ecotone.accuracy.converge import converge, not_converged
from ecotone.accuracy.level import Level
from ecotone.analysis.confidence import Z95
from ecotone.errors import ComputationError, InputError
from ecotone.model.questions.observed import with_initial
from ecotone.parallel import on_root
from ecotone.studies.fit import Fit, FitResult
from ecotone.studies.fit.checking.checks import checked
from ecotone.studies.fit.findings import Findings, Rival
from ecotone.studies.fit.inference.corrected import corrected, disagreement
from ecotone.studies.fit.inference.likelihood import NULL, Trial
from ecotone.studies.fit.inference.peaks import height
from ecotone.studies.fit.inference.region import region_of
from ecotone.studies.fit.inference.uncertainty import BETTER, Information, Side, information, profile
from ecotone.studies.fit.levels import Coarse, Refining, Stage, Stages, polished
from ecotone.studies.fit.search import peaks_of

_MOST_RESTARTS = 4
_ROUGH_HEIGHT = 1.0  # how much higher than on the first level, in log L, another peak may prove to be
_FAR = 0.7  # in the box; an interval's end that is further from the estimate may need another mesh
_MOST_FALL_CHANGE = 0.2  # of 1.92, which would move an end by 5% of its distance
_STAND_IN_FALL = 0.04  # which would move an end by 1% of its distance
_SLOPES_PER_TOLERANCE = 30  # by default, a level whose slopes are within 3% may stand in for the intervals


def answer(first: Level, study: Fit) -> FitResult:
    """Collective."""
    return _Fitting(first, study).result()


class _Fitting:
    """Each rank has the whole model and takes some of the starts and profiles, unless the ranks share a large map."""

    def __init__(self, first: Level, study: Fit) -> None:
        self.study, dimension = study, first.survey.dimension
        observations = on_root(first.comm, lambda: study.observations(first.model, dimension))
        starting = study.starting(first.model)
        first = replace(first.until(observations.end), model=with_initial(first.model))
        self.stages = Stages(first, study, observations, starting)
        self.box, self.progress, self.all = self.stages.box, self.stages.progress, self.stages.team.all

    def result(self) -> FitResult:
        start = self.stages.start
        stage = self.all(lambda: self.stages.at(0, start))
        coarse = self.stages.coarse(stage)
        peaks = peaks_of(self.stages, stage, coarse)
        best = peaks.best
        for _ in range(_MOST_RESTARTS):
            with self._ending_at(best):
                refining = Refining(self.stages, stage, best)
                shortfall = self.all(partial(converge, refining)) or self.all(refining.lasting_doubt)
                stage, best, shift = refining.stage, refining.best, refining.shift
                self.progress.begin("standard errors", 0.6)
                near = self._stand_in(refining, coarse) or stage
                known = near.team.all(partial(information, near.likelihood, best))
            sides = self._profiles(near, best, known)
            if near is not stage and not self.all(partial(_holds_at_far_ends, stage, best, sides)):
                near, sides = stage, self._profiles(stage, best, known)
            rivals = self._rivals(stage, best, peaks.climbed, sides)
            others = [side.last for side in sides.values()] + [tip for rival in rivals for tip in rival.trials]
            highest = max(others, key=height, default=best)
            if highest.log_likelihood <= best.log_likelihood + BETTER:
                break
            peaks, best = peaks._replace(climbed=[*peaks.climbed, best]), highest
            if near is not stage:
                best = self.all(partial(stage.likelihood.at, best.place, best))
        else:
            raise ComputationError(
                "Each profile finds a likelier place than the last. Narrow the bounds in `unknowns`."
            )
        if not all(side.found for each in (sides, *(rival.sides for rival in rivals)) for side in each.values()):
            shortfall = shortfall or "the end of an interval could not be found"
        findings = Findings(self.study, stage.predictor, stage.likelihood, best, known, sides, shift, rivals)
        shortfall = shortfall or peaks.doubt or findings.doubt()
        if near is stage:
            shortfall = shortfall or self.all(lambda: self._far_ends(refining, sides))
        warnings = [*stage.predictor.all.notes, *peaks.warnings, *self.all(refining.notices), *findings.warnings()]
        warnings += not_converged(shortfall)
        self.progress.begin("confidence region", 0.9)
        sizes = np.array(list(self.stages.sizes.values()))
        region = region_of(near.likelihood, best, known, sides, sizes, near.team.each)
        if rivals:
            region["peaks"] = [self.box.values(trial.place).tolist() for rival in rivals for trial in rival.trials]
        values = self.all(lambda: findings.values(region)) | {"peaks": peaks.distinct}
        fields = self.all(findings.fields)
        result = FitResult("fit", values, findings.error(), shortfall is None, tuple(warnings), fields)
        return self.all(partial(checked, result, self.stages, findings.residuals, stage.predictor.level.number))

    @contextmanager
    def _ending_at(self, trial: Trial) -> Iterator[None]:
        try:
            yield
        except ComputationError as error:
            raise ComputationError(
                f"The search ended at {self.box.described(trial.place)}, but close by: {error} The data may ask for "
                "values at which the model has no such answer. Check the model, or narrow the bounds in `unknowns`."
            ) from None

    def _stand_in(self, refining: Refining, coarse: Coarse | None) -> Stage | None:
        """A cheaper stage, corrected at the estimates, if its slopes there are nearly the true ones."""
        best, allowed = refining.best, _SLOPES_PER_TOLERANCE * min(self.stages.first.tolerance, 3e-3)
        for stage in filter(None, (coarse.stage if coarse and coarse.rows.all() else None, refining.coarser)):
            with suppress(ComputationError, InputError):
                rough = stage.team.all(partial(stage.likelihood.at, best.place, best))
                if disagreement(rough, best) < allowed:
                    return stage._replace(likelihood=corrected(stage.likelihood, rough, best))
        return None

    def _profiles(self, stage: Stage, best: Trial, known: Information) -> dict[tuple[int, int], Side]:
        """An unknown without effect at the estimates may only be on a plateau, so its profile is kept if it ends."""
        idle = np.linalg.norm(best.jacobian, axis=0) < NULL * best.lengths
        errors = np.where(idle | (known.bound != 0), 1 / best.lengths, np.sqrt(known.covariance.diagonal()))
        jobs = [(index, sign) for index in np.flatnonzero(idle | ~known.confounded).tolist() for sign in (-1, 1)]

        def side(job: tuple[int, int]) -> Side:
            self.progress.begin(f"profile of {self.box.names[job[0]]}", 0.65 + 0.25 * jobs.index(job) / len(jobs))
            return profile(stage.likelihood, best, *job, errors[job[0]], known.bends)

        sides = dict(zip(jobs, stage.team.each(jobs, side), strict=True))
        ended = {index for (index, _), each in sides.items() if each.end is not None}
        return {job: each for job, each in sides.items() if job[0] in ended or not idle[job[0]]}

    def _far_ends(self, refining: Refining, sides: dict[tuple[int, int], Side]) -> str | None:
        """The mesh was chosen for the estimates, so the next level checks the fall at any end that is far from them."""
        finer, shift = refining.finer, refining.shift
        for (index, _), side in sides.items():
            if finer and shift and side.end is not None and _is_far(side, refining.best):
                change = height(finer.without_slopes(side.last)) - height(side.last)
                if abs(change - shift.log_likelihood) > _MOST_FALL_CHANGE:
                    name = self.box.names[index]
                    return f"an end of the interval of {name} depends on the mesh. Lower numerics.tolerance"
        return None

    def _rivals(self, stage: Stage, best: Trial, peaks: list[Trial], sides: dict[tuple[int, int], Side]) -> list[Rival]:
        """The other peaks that the data do not rule out and that lie outside the intervals, with their own profiles."""
        rivals: list[Rival] = []
        likelihood = stage.likelihood

        def is_rival(peak: Trial, margin: float) -> bool:
            taken = [sides, *(rival.sides for rival in rivals)]
            is_near = height(best) - height(peak) < Z95**2 / 2 + margin
            return is_near and all(_lies_outside(peak, each) for each in taken)

        for rough in sorted(peaks, key=height, reverse=True):
            if not is_rival(rough, _ROUGH_HEIGHT):
                continue
            with suppress(ComputationError, InputError):  # it was found on the first level
                peak = self.all(partial(likelihood.at, rough.place))
                peak = self.all(partial(polished, likelihood, peak))[0]
                if is_rival(peak, 0.0):
                    # Its profiles end where they have fallen by 1.92 from the highest peak.
                    raised = replace(peak, log_likelihood=max(height(best), height(peak)))
                    known = self.all(partial(information, likelihood, peak))
                    rivals.append(Rival(peak, self._profiles(stage, raised, known)))
        return rivals


def _is_far(side: Side, best: Trial) -> bool:
    return bool(abs(side.last.place - best.place).max() > _FAR)


def _holds_at_far_ends(stage: Stage, best: Trial, sides: Mapping[tuple[int, int], Side]) -> bool:
    """Whether the true likelihood has fallen as its stand-in has, wherever a profile ends far from the correction."""
    far = (side.last for side in sides.values() if _is_far(side, best))
    try:
        return all(abs(height(stage.without_slopes(tip)) - height(tip)) < _STAND_IN_FALL for tip in far)
    except (ComputationError, InputError):
        return False


def _lies_outside(peak: Trial, sides: Mapping[tuple[int, int], Side]) -> bool:
    return any(
        side.end is not None and sign * (peak.place[index] - side.end) > 0 for (index, sign), side in sides.items()
    )
