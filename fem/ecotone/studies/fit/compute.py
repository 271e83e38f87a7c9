"""Finds the likeliest values from several starts, refines until the mesh no longer matters, and takes the profiles."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

from mpi4py import MPI

import numpy as np

from ecotone.accuracy.blind_spots import lasting_errors, missed_feature
from ecotone.accuracy.level import Level
from ecotone.accuracy.mesh_ladder import affordable_nodes
from ecotone.analysis.confidence import Z95
from ecotone.discretize.discretiser import Discretiser
from ecotone.discretize.volumes.cells import in_strips
from ecotone.discretize.volumes.schemes import Pass, cell_count, least_split, on_volumes, resolves
from ecotone.errors import ComputationError, InputError
from ecotone.model.questions.observed import with_initial
from ecotone.parallel import on_root, shared_out, together
from ecotone.studies.fit import Fit, FitResult
from ecotone.studies.fit.findings import Findings, Rival, Shift
from ecotone.studies.fit.forward.predictions import Predictor
from ecotone.studies.fit.inference.likelihood import NULL, Box, Likelihood, Trial
from ecotone.studies.fit.inference.noise import NOISES
from ecotone.studies.fit.inference.peaks import Multistart, Peaks, height
from ecotone.studies.fit.inference.region import region_of
from ecotone.studies.fit.inference.uncertainty import BETTER, Information, Side, information, profile
from ecotone.studies.fit.observations import STEADY, Observations
from ecotone.studies.fit.projection import may_be_foreign, on_the_map

_SHARP = 1e-5  # the gain in log L that ends the last climb, which leaves 0.005 standard errors
_MOST_LEVELS, _MOST_RESTARTS = 6, 4
_MOST_UNKNOWNS = {False: 500_000, True: 4_000_000}  # of a finer level, by whether it is on a raster's cells
_ROUGH_HEIGHT = 1.0  # how much higher than on the first level, in log L, another peak may prove to be
_FAR = 0.7  # in the box; an interval's end that is further from the estimate may need another mesh
_MOST_FALL_CHANGE = 0.2  # of 1.92, which would move an end by 5% of its distance


@dataclass(frozen=True)
class _Stage:
    """The likelihood on one level."""

    predictor: Predictor
    likelihood: Likelihood


def answer(first: Level, study: Fit) -> FitResult:
    """Collective."""
    return _Fitting(first, study).result()


class _Fitting:
    """Each rank has the whole model and takes some of the starts and profiles, unless the ranks share a large map."""

    def __init__(self, first: Level, study: Fit) -> None:
        self.study, self.comm, self.noise = study, first.comm, NOISES[study.noise]
        self.survey = first.discretiser.survey(first.comm, first.model)
        self.observations = on_root(first.comm, lambda: study.observations(first.model, self.survey.dimension))
        self.starting = study.starting(first.model)
        self.box = Box(study.bounds(first.model))
        self.start = np.array([first.model.scope.number(name) for name in self.box.names])
        sizes = np.where(self.start == 0, 1e-2 * self.box.unit, 0.1 * abs(self.start)) * ~self.box.logarithmic
        self.sizes = dict(zip(self.box.names, sizes.tolist(), strict=True))
        times = self.observations.time
        end = times[times < STEADY].max(initial=0)
        self.first = replace(first, model=with_initial(first.model), rate_scale=4 / end if end else 0.0)
        self.volumes = on_root(first.comm, lambda: on_volumes(self.first.model, study, self.survey)[0])
        shared = study.numerics.distribute
        if self.volumes:
            shared = in_strips(self.survey, least_split(self.first.model, self.survey), first.comm.size, shared)
        self.apart = first.comm.size > 1 and not shared
        if self.apart:
            self.first = replace(self.first, comm=MPI.COMM_SELF, discretiser=Discretiser())
        self.everything = np.ones(len(self.start), bool)
        self.warnings: list[str] = []

    def result(self) -> FitResult:
        stage = self.all(lambda: self._stage(0, self.start))
        peaks = self._from_starts(stage)
        self.warnings += peaks.warnings
        best = peaks.best
        for _ in range(_MOST_RESTARTS):
            with self._ending_at(best):
                stage, finer, best, shift, shortfall = self.all(partial(self._refined, stage, best))
                likelihood = stage.likelihood
                known = self.all(partial(information, likelihood, best))
            sides = self._profiles(likelihood, best, known)
            rivals = self._rivals(likelihood, best, peaks.climbed, sides)
            others = [side.last for side in sides.values()] + [tip for rival in rivals for tip in rival.trials]
            highest = max(others, key=height, default=best)
            if highest.log_likelihood <= best.log_likelihood + BETTER:
                break
            peaks, best = peaks._replace(climbed=[*peaks.climbed, best]), highest
        else:
            raise ComputationError(
                "Each profile finds a likelier place than the last. Narrow the bounds in `unknowns`."
            )
        if not all(side.found for each in (sides, *(rival.sides for rival in rivals)) for side in each.values()):
            shortfall = shortfall or "the end of an interval could not be found"
        findings = Findings(self.study, stage.predictor, likelihood, best, known, sides, shift, rivals)
        shortfall = shortfall or peaks.doubt or findings.doubt()
        shortfall = shortfall or self.all(lambda: self._far_ends(finer, best, shift, sides))
        warnings = [*stage.predictor.all.notes, *self.warnings, *findings.warnings()]
        warnings += [f"Not converged: {shortfall}."] * bool(shortfall)
        region = region_of(likelihood, best, known, sides, np.array(list(self.sizes.values())), self.each)
        if rivals:
            region["peaks"] = [self.box.values(trial.place).tolist() for rival in rivals for trial in rival.trials]
        values = self.all(lambda: findings.values(region)) | {"peaks": peaks.distinct}
        return FitResult("fit", values, findings.error(), shortfall is None, tuple(warnings), self.all(findings.fields))

    @contextmanager
    def _ending_at(self, trial: Trial) -> Iterator[None]:
        try:
            yield
        except ComputationError as error:
            raise ComputationError(
                f"The search ended at {self.box.described(trial.place)}, but close by: {error} The data may ask for "
                "values at which the model has no such answer. Check the model, or narrow the bounds in `unknowns`."
            ) from None

    def all[T](self, work: Callable[[], T]) -> T:
        """Work that every rank does alike."""
        if not self.apart:
            return work()
        with together(self.comm), self.first.monitor.alike(self.comm):
            found = work()
        return found

    def each[T, R](self, items: Sequence[T], work: Callable[[T], R]) -> list[R]:
        return shared_out(self.comm, items, work) if self.apart else list(map(work, items))

    def _stage(self, number: int, values: np.ndarray) -> _Stage:
        """With the mesh and the steps that suit these values. Raises _TooLarge."""
        model = self.first.model.with_parameters(dict(zip(self.box.names, values.tolist(), strict=True)))
        level = replace(self.first, model=model, number=number)
        if self.volumes:
            split = least_split(model, self.survey) * 2**number
            corrected = resolves(level.discretiser.scales(level.comm, model), self.survey, split, level.rate_scale)
            level, nodes = replace(level, volumes=Pass(split, corrected, steps=number)), cell_count(self.survey, split)
        elif number:
            nodes = level.discretiser.nodes(level.comm, model, level.numerics, number, level.rate_scale)
        else:
            nodes = affordable_nodes(level)
        most = int(level.numerics.max_unknowns or _MOST_UNKNOWNS[self.volumes])
        if number and (unknowns := nodes * len(model.species)) > most:
            raise _TooLarge(f"a finer level needs {unknowns:,} unknowns, over numerics.max_unknowns = {most:,}")
        predictor = Predictor(level, self._placed(level), list(self.study.observe.values()), self.starting, self.sizes)
        return _Stage(predictor, Likelihood(predictor, predictor.rows, self.noise, self.box))

    def _placed(self, level: Level) -> Observations:
        """The observations in the map's own coordinates, which only its mesh or its cells can tell."""
        landscape, crs = level.model.landscape, self.study.crs
        in_plane = self.survey.dimension == 2 or landscape.meshed_as == "river"
        if not (landscape.from_file and (may_be_foreign(self.observations, crs) if in_plane else crs)):
            return self.observations
        return on_the_map(self.observations, crs, level.discretise(level.model).sites, self.survey.bounds)

    def _from_starts(self, stage: _Stage) -> Peaks:
        return Multistart(stage.likelihood, self, self.first.monitor).peaks(self.start, int(self.study.starts))

    def _refined(self, stage: _Stage, best: Trial) -> tuple[_Stage, _Stage | None, Trial, Shift | None, str | None]:
        """The first level whose estimates the next would hardly move; that next one; and what falls short."""
        tolerance, fixed = self.first.tolerance, self.study.numerics.cell_size is not None
        shift: Shift | None = None
        for number in count(stage.predictor.level.number + 1):
            best, ended = self._polished(stage.likelihood, best)
            discrete = stage.predictor.discrete(values := self.box.values(best.place))
            doubt = stage.predictor.unresolved(discrete) or missed_feature(discrete, tolerance)
            try:
                finer = self._stage(number, values)
            except _TooLarge as obstacle:
                return stage, None, best, shift, f"the error of the mesh cannot be told, since {obstacle}"
            shift = Shift(best, check := finer.likelihood.at(best.place, best))
            shortfall = doubt or shift.unmet(tolerance)
            if shortfall is None or number >= _MOST_LEVELS:
                break
            self.first.monitor.refining(number, finer.predictor.anchor.system(discrete.model.species).size, shortfall)
            stage, best = finer, check
        finer.predictor.anchor.system(discrete.model.species)  # for its notices, even if no prediction had to be solved
        notices = [*finer.predictor.anchor.notices]
        shortfall = shortfall or next(lasting_errors(finer.predictor.level, discrete), None)
        for key, given in (("cell_size", fixed), ("time_step", self.study.numerics.time_step)):
            notices += [f"numerics.{key} is fixed, so the error estimates leave out the error that it causes."] * bool(
                given
            )
        self.warnings += [notice for notice in notices if notice not in self.warnings]
        return stage, finer, best, shift, shortfall or (None if ended else "the search did not come to rest")

    def _polished(self, likelihood: Likelihood, trial: Trial) -> tuple[Trial, bool]:
        """The optimiser only approaches a bound, so a last step puts an unknown on it."""
        trial, ended = likelihood.maximised(trial, self.everything, _SHARP)
        box, place = self.box, trial.place + trial.step(self.everything)
        snapped = np.select([place < box.low + 1e-9, place > box.high - 1e-9], [box.low, box.high], place)
        if (inner := (box.low < snapped) & (snapped < box.high)).all():
            return trial, ended
        try:
            held = likelihood.maximised(likelihood.at(snapped, trial), inner, _SHARP)
        except (ComputationError, InputError):
            return trial, ended
        return held if held[0].log_likelihood > trial.log_likelihood - _SHARP else (trial, ended)

    def _profiles(self, likelihood: Likelihood, best: Trial, known: Information) -> dict[tuple[int, int], Side]:
        """An unknown without effect at the estimates may only be on a plateau, so its profile is kept if it ends."""
        idle = np.linalg.norm(best.jacobian, axis=0) < NULL * best.lengths
        errors = np.where(idle | (known.bound != 0), 1 / best.lengths, np.sqrt(known.covariance.diagonal()))
        jobs = [(index, sign) for index in np.flatnonzero(idle | ~known.confounded).tolist() for sign in (-1, 1)]

        def side(job: tuple[int, int]) -> Side:
            self.first.monitor.progress(f"profile of {self.box.names[job[0]]}", 0.5 + jobs.index(job) / len(jobs) / 2)
            return profile(likelihood, best, *job, errors[job[0]], known.bends)

        sides = dict(zip(jobs, self.each(jobs, side), strict=True))
        ended = {index for (index, _), each in sides.items() if each.end is not None}
        return {job: each for job, each in sides.items() if job[0] in ended or not idle[job[0]]}

    def _far_ends(
        self, finer: _Stage | None, best: Trial, shift: Shift | None, sides: dict[tuple[int, int], Side]
    ) -> str | None:
        """The mesh was chosen for the estimates, so the next level checks the fall at any end that is far from them."""
        for (index, _), side in sides.items():
            if finer and shift and side.end is not None and abs(side.last.place - best.place).max() > _FAR:
                change = height(finer.likelihood.at(side.last.place, side.last)) - height(side.last)
                if abs(change - shift.log_likelihood) > _MOST_FALL_CHANGE:
                    name = self.box.names[index]
                    return f"an end of the interval of {name} depends on the mesh. Lower numerics.tolerance"
        return None

    def _rivals(
        self, likelihood: Likelihood, best: Trial, peaks: list[Trial], sides: dict[tuple[int, int], Side]
    ) -> list[Rival]:
        """The other peaks that the data do not rule out and that lie outside the intervals, with their own profiles."""
        rivals: list[Rival] = []

        def is_rival(peak: Trial, margin: float) -> bool:
            taken = [sides, *(rival.sides for rival in rivals)]
            is_near = height(best) - height(peak) < Z95**2 / 2 + margin
            return is_near and all(_lies_outside(peak, each) for each in taken)

        for rough in sorted(peaks, key=height, reverse=True):
            if not is_rival(rough, _ROUGH_HEIGHT):
                continue
            with suppress(ComputationError, InputError):  # it was found on the first level
                peak = self.all(partial(likelihood.at, rough.place))
                peak = self.all(partial(self._polished, likelihood, peak))[0]
                if is_rival(peak, 0.0):
                    # Its profiles end where they have fallen by 1.92 from the highest peak.
                    raised = replace(peak, log_likelihood=max(height(best), height(peak)))
                    known = self.all(partial(information, likelihood, peak))
                    rivals.append(Rival(peak, self._profiles(likelihood, raised, known)))
        return rivals


def _lies_outside(peak: Trial, sides: Mapping[tuple[int, int], Side]) -> bool:
    return any(
        side.end is not None and sign * (peak.place[index] - side.end) > 0 for (index, sign), side in sides.items()
    )


class _TooLarge(Exception):
    """The argument says by how much."""
