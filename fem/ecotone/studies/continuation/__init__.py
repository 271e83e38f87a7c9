"""A branch of steady states along a parameter, with its folds, branch points and Hopf points."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import ClassVar, Literal

from ecotone.errors import InputError, Mistake
from ecotone.model.expressions.parsing import canonical
from ecotone.model.model import Model
from ecotone.model.questions.checks import parameter_mistakes
from ecotone.model.questions.figures import Curve, Panel
from ecotone.model.questions.usage import used_parameters
from ecotone.model.records import EMPTY, Number, Pair
from ecotone.results.panels import MOST_PANELS, ZERO, Plot, Quantity, paths_in
from ecotone.results.paths import Row, Summary, Tree, entry, error_of, rows_of, series
from ecotone.results.result import FieldKey, Key, Result, table
from ecotone.results.wording import Wording, with_error
from ecotone.studies.common import AlongParameter, study_function
from ecotone.studies.continuation.plane import curves_in, in_words, plane_of


class ContinuationResult(Result, kind="continuation"):
    """stable_until: the value of the `parameter` at which stability is first lost; None if it never is.
    points: the bifurcations, each with its `kind` ("fold", "branch", "hopf", "pattern", "flip" or "torus") and `value`.
    branch: each step's `value`, `stable`, `leading_eigenvalue`, `total` and `mean`. With seasons those are a Floquet
    exponent and means over time, beside which are `min` and `max`.
    branches: with follow = "all", the others. Each has its `kind`, the value that it leaves `from`, and columns as in
    `branch`. A "steady" one has its own `points`; a "cycle" has `period`, `multiplier`, `min` and `max`.
    curves: with `along`, which names the second parameter, each bifurcation's `kind`, its `value` and `along` in order,
    and its `points` of the kind "cusp". regimes: the `name` of what was found at a `value` and an `along`.
    """

    figure_title = "Steady states and their stability"
    field_keys: ClassVar = dict.fromkeys(
        ("critical-mode-1", "critical-mode-2"), FieldKey("How the state gives way", "signed")
    )
    stable_until = Key[float | None]("stable until {parameter}")
    points = Key[Sequence[Tree]](dimensions=None, compared=False)
    parameter = Key[str](dimensions=None)
    branch = table()
    branches = Key[Sequence[Tree]](dimensions=None, bulky=True, swept=False, compared=False)
    along = Key[str](dimensions=None, compared=False)
    curves = Key[Sequence[Tree]](dimensions=None, bulky=True, swept=False, compared=False)
    regimes = Key[Sequence[Tree]](dimensions=None, bulky=True, swept=False, compared=False)

    words: ClassVar = {
        "stable_until": "first loss of stability",
        "points.#.kind": "bifurcation {}",
        "points.#.value": "value at bifurcation {}",
        "points.#.index": "step of the branch at bifurcation {}",
        "points.#.frequency": "frequency at bifurcation {}",
    }
    measures: ClassVar = {
        "stable_until": "parameter",
        "points.value": "parameter",
        "branch.value": "parameter",
        "branch.leading_eigenvalue": "/time",
        **dict.fromkeys(("branch.mean", "branch.min", "branch.max"), "density"),
        "branch.patches": "density",
        "branches.value": "parameter",
        "branches.period": "time",
        "branches.total": "density*extent",
        **dict.fromkeys(("branches.mean", "branches.min", "branches.max"), "density"),
        **dict.fromkeys(("curves.value", "curves.points.value"), "parameter"),
        **dict.fromkeys(("curves.along", "curves.points.along"), "along"),
        **dict.fromkeys(("fields.critical-mode-1", "fields.critical-mode-2"), ""),
        "fields": "density",
        "branch.total": "density*extent",
    }

    @classmethod
    def lines(cls, summary: Summary, headlines: Mapping[str, str]) -> list[str]:
        sides = {f"branches.{n}.points": f" on branch {n}" for n in range(len(_other_branches(summary)))}
        return list(headlines.values()) + [
            f"{point['kind'].replace('hopf', 'Hopf')} point{where} at {summary.get('parameter')} = "
            + with_error(summary, f"{path}.{i}.value")
            for path, where in ({"points": ""} | sides).items()
            for i, point in enumerate(entry(summary, path) or ())
            if not where or point["index"]  # a side branch begins with the point that it leaves
        ]

    @classmethod
    def conclusions(cls, summary: Summary) -> dict[str, str]:
        return {"branch": "no loss of stability" if summary["stable_until"] is None else "a loss of stability"}

    @classmethod
    def tables(cls, summary: Summary) -> Iterator[tuple[str, list[Row]]]:
        yield from super().tables(summary)
        for number, other in enumerate(_other_branches(summary)):
            part = other | {"error": entry(summary, f"error.branches.{number}")}
            yield f"branch-{number}-{other['kind']}", rows_of(series(part, [key for key in other if key != "points"]))
        for prefix in ("", "full."):
            for number, curve in enumerate(curves_in(summary, prefix)):
                part = curve | {"error": entry(summary, f"{prefix}error.curves.{number}")}
                yield (
                    f"{prefix.replace('.', '-')}curve-{number}-{curve['kind']}",
                    rows_of(series(part, ["along", "value"])),
                )
        for stem, each in (("points", summary), ("full-points", summary.get("full") or {})):
            points = enumerate(each.get("points") or ())
            yield stem, [{**point, "error.value": error_of(each, f"points.{i}.value")} for i, point in points]

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        if curves_in(plot.summary) or curves_in(plot.summary, "full."):
            return "regimes", [plane_of(plot.summary)]
        panels = []
        for species, means in paths_in(plot.summary, "branch.mean").items():
            places = paths_in(plot.summary, means)
            if plot.compared:  # Dashes mean "unstable" here, so colours must tell the models apart.
                panels += [plot.lines("branch.value", path) for path in places.values()]
            else:
                shown = places if len(places) > 1 else next(iter(places.values()))
                main = plot.lines("branch.value", shown, y_label=f"mean density of {species}")
                panels.append(main.changed(curves=(*main.curves, *_others(plot.summary, main.curves))))
        label = "real part of the leading eigenvalue"
        black = {} if plot.compared else {"colour": "black"}  # since the other colours stand for habitats
        rates = plot.curves("branch.value", {"": "branch.leading_eigenvalue.re"}, **black)  # type: ignore[arg-type]
        panels = [*panels[: MOST_PANELS - 1], Panel(curves=(*rates, ZERO), y_label=label)]
        limit = plot.interval("stable_until", "95% interval of the loss of stability")
        return "branch", [panel.changed(curves=(*panel.curves, *limit)) for panel in panels]

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        return [Quantity(f"{point.get('parameter', 'value')} at loss of stability", {"": "stable_until"})]


def _other_branches(summary: Summary) -> Sequence[Tree]:
    return found if isinstance(found := summary.get("branches"), Sequence) else ()


def _others(summary: Summary, main: Sequence[Curve]) -> Iterator[Curve]:
    """The side branches in the colours of the main one, and each cycle's range as a band."""
    for (number, other), curve in product(enumerate(_other_branches(summary)), main):
        start, place = f"branches.{number}.", str(curve.y).removeprefix("branch.mean.")
        like = curve.changed(x=start + "value", label=None, colour=curve.colour or "blue")
        if other["kind"] == "steady":
            yield like.changed(y=f"{start}mean.{place}")
        else:
            yield like.changed(y=f"{start}max.{place}", shade_to=f"{start}min.{place}", label="range of a cycle")
            yield from (like.changed(y=f"{start}{end}.{place}") for end in ("min", "max"))


@dataclass(frozen=True, kw_only=True)
class Continuation(AlongParameter[ContinuationResult]):
    """Follow a steady state as a parameter changes; with seasons, the cycle that repeats from year to year.

    species: those that are present; by default all.
    stop: with "unstable", only until the state loses stability.
    follow: with "all", also the branches that leave it, and the cycles that are born at Hopf points.
    along: one more parameter with its range, over which each bifurcation is then followed from the model's value.
    """

    kind = "continuation"
    species: Sequence[str] | None = None
    stop: Literal["end", "unstable"] = "end"
    follow: Literal["first", "all"] = "first"
    along: Mapping[str, Pair[Number]] = EMPTY

    species_keys = ("species",)

    def mistakes(self) -> Iterator[Mistake]:
        yield from super().mistakes()
        if self.follow == "all" and self.stop == "unstable":
            yield Mistake(
                ("stop",), 'would end before the other branches begin, which follow = "all" asks for. Remove one.'
            )
        if len(self.along) > 1:
            yield Mistake(("along",), f"names {len(self.along)} parameters; give one, and sweep any others.")

    def expressions(self) -> Iterator[str]:
        return iter(self.along)

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        yield from super().mistakes_in(model)
        for name in self.along:
            if mistakes := list(parameter_mistakes(model, ("along", name), name)):
                yield from mistakes
            elif name == self.parameter or name in self.sweep:
                yield Mistake(("along", name), "is varied by this study already; choose another parameter.")
            elif canonical(name).partition(".")[0] not in used_parameters(model):
                yield Mistake(("along", name), "changes nothing, since the model does not use it. Choose another.")

    def mistakes_in_numbers(self, model: Model) -> Iterator[Mistake]:
        yield from super().mistakes_in_numbers(model)
        for name, ends in self.along.items() if not (self.sweep or any(self.mistakes_in(model))) else ():
            place, (low, high) = ("along", name), sorted(map(float, ends))
            try:
                own = model.scope.number(name)
                if low == high or not low <= own <= high:
                    raise InputError(
                        f"is [{low:g}, {high:g}], but must be a range that holds the model's {name} = {own:g}."
                    )
            except InputError as error:
                yield from error.located(place)
                continue
            for value in (low, high):
                try:
                    model.with_parameters({name: value})
                except InputError as error:
                    yield Mistake(place, f"reaches {name} = {value:g}, where {error.mistakes[0]}")

    def conclude(self, model: Model, say: Wording) -> str:
        state = "seasonal cycle" if model.seasons else "steady state"
        words = [self._of_first_branch(say, state)]
        for branch in say["branches"] if self.follow == "all" else ():
            if stable := [value for value, holds in zip(branch["value"], branch["stable"], strict=True) if holds]:
                # Stability ends at a bifurcation, and otherwise at the last point that has it.
                stable += [each["value"] for each in branch.get("points", ()) if branch["stable"][each["index"] - 1]]
                kind = "A cycle is stable" if branch["kind"] == "cycle" else f"Another {state} is stable"
                words.append(f"{kind} between {self.parameter} = {min(stable):.3g} and {max(stable):.3g}.")
        return " ".join([*dict.fromkeys(words[:4]), *in_words(say)])

    def _of_first_branch(self, say: Wording, state: str) -> str:
        steps = zip(say["branch.value"], say["branch.stable"], strict=True)
        if not (stable := [float(f"{value:.3g}") for value, is_stable in steps if is_stable]):
            return f"The {state} is unstable all along its branch. `simulate` shows what happens instead."
        start, points = f"from {self.parameter} = {stable[0]:g}", say["points"]
        if say["stable_until"] is None:
            return f"The {state} stays stable {start} to {say.given(stable[-1], 'stable_until')}."
        then = {
            "fold": "it ends in a fold, and the densities jump to another state",
            "branch": "it meets another state, as when a species dies out or comes in",
            "hopf": "the densities start to cycle",
            "flip": "its period doubles",
            "torus": "the densities start to swing with a second period",
            "pattern": "it breaks up into patterns",
        }
        kind = next(point["kind"] for point in points if point["value"] == say["stable_until"])
        return f"The {state} is stable {start} to {say('stable_until')}, where {then[kind]}."


continuation = study_function(Continuation)
