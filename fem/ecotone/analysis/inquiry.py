"""An expression over a study's results, as a function of some parameters. Each value is a whole run, with its error."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, replace

from mpi4py import MPI

from ecotone.accuracy.level import Level
from ecotone.accuracy.monitor import Entry, WithinSweep
from ecotone.analysis.derived import value_of
from ecotone.analysis.run import run_study
from ecotone.discretize.discretiser import Discretiser
from ecotone.discretize.volumes.schemes import on_volumes
from ecotone.errors import ComputationError, InputError, Mistake, Place
from ecotone.model.expressions.algebra import symbols_in
from ecotone.model.expressions.parsing import parse
from ecotone.model.model import Model
from ecotone.model.questions.study import Study
from ecotone.parallel import on_root, shared_out
from ecotone.results.result import Result
from ecotone.trees import Tree

type Point = tuple[float, ...]


@dataclass(frozen=True)
class Answer:
    """The value is NaN if the expression is undefined there, or the study met a `failure`."""

    value: float
    error: float = 0.0
    converged: bool = True
    warnings: tuple[str, ...] = ()
    failure: ComputationError | InputError | None = None


def run_within(level: Level, model: Model, study: Study) -> Result:
    """A study run for another's sake, without the notes on the landscape that the other will give. Collective."""
    result = run_study(model, study, level.comm, WithinSweep(level.monitor), level.discretiser)
    survey = level.survey
    said = {*survey.notes, on_root(level.comm, lambda: on_volumes(level.model, level.study, survey)[1])}
    return replace(result, warnings=tuple(warning for warning in result.warnings if warning not in said))


class Inquiry:
    """Collective. `place` is where the user wrote the expression, and a point holds the values of the `names`."""

    def __init__(self, level: Level, study: Study, names: Sequence[str], expression: str, place: Place) -> None:
        self.level, self.study, self.names, self.expression, self.place = level, study, names, expression, place
        self.answers: dict[Point, Answer] = {}
        # Ranks that work alone keep other meshes than they do together.
        self._alone = replace(level, comm=MPI.COMM_SELF, discretiser=Discretiser())

    def sharper(self, gain: float) -> "Inquiry":
        """The same, with a tolerance that is so many times smaller."""
        numerics = self.study.numerics.changed(tolerance=self.tolerance / gain)
        return Inquiry(self.level, self.study.changed(numerics=numerics), self.names, self.expression, self.place)

    @property
    def tolerance(self) -> float:
        return self.level.model.scope.number(self.study.numerics.tolerance)

    def __call__(self, *point: float) -> Answer:
        if point not in self.answers:
            self.answers[point] = self._answer(self.level, point)
        return self.answers[point]

    def at_all(self, points: Iterable[Point]) -> list[Answer]:
        """The ranks take separate points, unless the numerics ask them to share each mesh."""
        points, comm = list(points), self.level.comm
        new = [point for point in dict.fromkeys(points) if point not in self.answers]
        if comm.size > 1 and len(new) > 1 and not self.study.numerics.distribute:
            self.answers |= zip(new, shared_out(comm, new, lambda point: self._answer(self._alone, point)), strict=True)
        return [self(*point) for point in points]

    def result(self, point: Point) -> Result:
        return run_within(self.level, self._model(point), self._runnable)

    def where(self, point: Point) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names, point, strict=True))

    def gaps(self) -> list[str]:
        """A warning if some of the points had no value. Raises if none had."""
        missing = {point: answer for point, answer in self.answers.items() if math.isnan(answer.value)}
        if not missing:
            return []
        point, answer = max(missing.items(), key=lambda item: item[1].failure is not None)
        why = f"at {self.where(point)}, " + (str(answer.failure).rstrip(".") if answer.failure else "it is undefined")
        if len(missing) < len(self.answers):
            return [f"{self.expression} has no value at {len(missing)} of the {len(self.answers)} points tried: {why}."]
        if isinstance(answer.failure, InputError):
            raise answer.failure
        raise ComputationError(f"{self.expression} has no value at any of the points tried: {why}.")

    @property
    def _runnable(self) -> Study:
        """A formula is refused if it derives nothing."""
        study = self.study
        return study if study.computes or study.derived else study.changed(derived={"formula": self.expression})

    def _model(self, point: Point) -> Model:
        return self.level.model.with_parameters(dict(zip(self.names, point, strict=True)))

    def _as_read(self, result: Result) -> Result:
        return result

    def _answer(self, level: Level, point: Point) -> Answer:
        level.monitor.stop_if_asked(level.comm)
        level.monitor.progress(self.where(point), 1 - 1 / (1 + len(self.answers) / 20))
        inputs = self.expression, self.study.numerics.tolerance, point
        try:
            found = level.remembered(inputs, lambda: Entry(self._evaluated(level, point))).numbers
        except ComputationError as failure:
            return Answer(math.nan, failure=failure.with_traceback(None))
        if "mistakes" in found:
            mistakes = (Mistake(tuple(place), message) for place, message in found["mistakes"])
            return Answer(math.nan, failure=InputError(mistakes))
        value = math.nan if found["value"] is None else found["value"]
        return Answer(value, found["error"] or 0.0, found["converged"], tuple(found["warnings"]))

    def _evaluated(self, level: Level, point: Point) -> Tree:
        try:
            model = self._model(point)
            texts = (self.expression, *self._runnable.derived.values())
            used = {symbol.name.partition(".")[0] for text in texts for symbol in symbols_in(parse(text))}
            result = run_within(level, model, self._runnable.enough_for(used))
        except InputError as refusal:
            return {"mistakes": [astuple(mistake) for mistake in refusal.mistakes]}
        value, error = value_of(
            self._as_read(result), model.with_parameters(self.study.set), self.expression, self.place
        )
        if isinstance(value, list):
            raise InputError.at(self.place, "is a list, where one number is needed. Add .last or an index, such as .0.")
        return {"value": value, "error": error, "converged": result.converged, "warnings": result.warnings}
