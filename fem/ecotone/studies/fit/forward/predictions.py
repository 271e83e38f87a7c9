"""What a model predicts for each observation, and the derivatives of that by the unknowns, on one fixed mesh."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property, lru_cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.monitor import Entry
from ecotone.accuracy.view import View
from ecotone.discretize.carrying import carried
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.functional import Functional
from ecotone.dynamics.history import Eras, History, later_view
from ecotone.errors import ComputationError, InputError
from ecotone.model.events import after_the_last
from ecotone.model.expressions.parsing import canonical
from ecotone.model.expressions.scope import SPACE
from ecotone.model.expressions.tangents import STEP, slope_of
from ecotone.model.model import Model
from ecotone.model.questions.usage import used_parameters
from ecotone.parallel import anywhere, summed
from ecotone.solvers.differences import difference
from ecotone.studies.fit.forward.cuts import Cuts
from ecotone.studies.fit.forward.dated_steps import DatedSteps
from ecotone.studies.fit.forward.fixed_steps import Copies, Frame, Paces
from ecotone.studies.fit.forward.long_run import LongRun
from ecotone.studies.fit.forward.releases import Releases, step_by_difference
from ecotone.studies.fit.forward.sampling import Observer, at_start, functional_of, interpolated
from ecotone.studies.fit.forward.tangents import Densities, NoTangent, joined
from ecotone.studies.fit.observations import STEADY, Observations

type _Predict = Callable[[View], np.ndarray]

_NUDGE = 1e-3  # of an unknown's size, for central differences: far above the noise of adaptive steps and solves
_STEP_SHARE = 1e-3  # of a level's usual error in an adaptive step, so that the likelihood is smooth enough


class Prediction(NamedTuple):
    """slopes: a column of derivatives for each unknown. paces: of the fixed steps, if there were any."""

    values: np.ndarray
    slopes: np.ndarray
    paces: Paces


class Predictor:
    """The mesh and the time steps are those that suit the level's own model, and serve for all other values.

    starting: for each species that starts from the data, the number of its column.
    """

    def __init__(
        self,
        level: Level,
        observations: Observations,
        expressions: Sequence[str],
        starting: Mapping[str, int],
        sizes: Mapping[str, float],
    ) -> None:
        self.level, self.all, self.expressions, self.starting, self.sizes = (
            level, observations, expressions, starting, sizes,
        )  # fmt: skip
        self.rows = observations.only(observations.counted)
        # In the journal, the first row tells the held-out rows' predictions from the fit's.
        self._label = self.rows.row[:1].tolist() if observations.held.any() else []
        self.times, self.moment = np.unique(self.rows.time, return_inverse=True)
        self.ends = self.times[self.times < STEADY]
        view = level.view(level.model, level.model if level.study.reduction else None)
        self.anchor, self.dimension = view.discrete, level.survey.dimension
        # No complex step passes through a reduction.
        self._cuts = None if view.reduced else Cuts(self.anchor, sizes)
        self._movable = bool(self._cuts and self._cuts.moving)
        self._long_run = cache(partial(LongRun, level, self.anchor, movable=self._movable))
        self._last_run = cache(partial(LongRun, level, self.anchor, movable=self._movable))
        remaps = [era.start for era in level.model.eras if era.model.geometry != level.model.geometry]
        self._on_first_land = observations.time <= remaps[0] if remaps else None
        self._functional = functional_of(view, observations, self._on_first_land)
        self._heads = np.array([self._head_factors(expression) for expression in expressions])
        self._laid_out = lru_cache(maxsize=2)(self._layout)
        self._releases: dict[object, tuple[np.ndarray, bool]] = {}
        self._released = Releases(level.model, sizes)
        self._tangents: dict[tuple[str, str], bool] = {}
        self._takes_adaptive_steps = (
            not self._cuts or self._cuts.moves_dates or min(remaps, default=STEADY) < self.times[-1]
        )
        self._idle = set() if starting else _only_observed(level.model, sizes)

    def __call__(self, values: np.ndarray, kept: Paces = ()) -> Prediction:
        """Collective."""

        def entry() -> Entry:
            found = self._predicted(values, kept)
            return Entry({"paces": found.paces}, [found.values, *found.slopes.T])

        numbers, rows = self.level.remembered((values, kept, *self._label), entry)
        return Prediction(rows[0], np.transpose(rows[1:]), tuple(numbers["paces"]))

    def values_only(self, values: np.ndarray, kept: Paces = ()) -> np.ndarray:
        """The predictions without their derivatives, for the work of one unknown or less. Collective."""

        def entry() -> Entry:
            view = self.view(values)
            with np.errstate(all="ignore"):
                with suppress(NoTangent):
                    return Entry({}, [self._fixed(kept, view)])
                return Entry({}, [self._plain(view)])

        return self.level.remembered((values, kept, "values only", *self._label), entry).rows[0]

    def _predicted(self, values: np.ndarray, kept: Paces) -> Prediction:
        """Derivatives come from complex steps wherever they can, and else from central differences."""
        view = self.view(values)
        with np.errstate(all="ignore"):
            with suppress(NoTangent):
                stepped_in = [name for name in self.sizes if name not in (self._cuts.moving if self._cuts else ())]
                stepped_in.sort(key=self._idle.__contains__)
                (found, *slopes), paces = self._with_tangents(view, stepped_in, kept)
                known = dict(zip(stepped_in, slopes, strict=True))
                return Prediction(found, self._slopes(values, found, known, partial(self._fixed, paces)), paces)
            return Prediction(found := self._plain(view), self._slopes(values, found, {}, self._plain), ())

    def view(self, values: np.ndarray) -> View:
        level = self.level
        level.monitor.stop_if_asked(level.comm)
        model = level.model.with_parameters(dict(zip(self.sizes, values.tolist(), strict=True)))
        if self._cuts and self._cuts.remeshed:
            return level.view(model)
        if self._cuts is None or model.landscape.well_mixed or model.geometry != level.model.geometry:
            return level.view(model, level.model)
        return View(self.anchor.of(model))

    def _adaptive(self, view: View, tolerance: float) -> Iterator[tuple[float, Densities, View, Model]]:
        """The densities at each time of the data, by `simulate`'s steps, with the season's view and model."""
        discrete, names = view.discrete, tuple(self.level.model.species)
        if len(self.ends):
            end = self.ends[-1]
            first = View(discrete.of(discrete.stands_for.eras[0].model)) if discrete.stands_for.events else view
            flow = History(
                Eras(self.level, discrete.stands_for, first, end),
                names,
                self.level.settings,
                tolerance=tolerance,
                until=None,
            )
            flow.start(self._initial(view, [discrete])[0])
            for time in self.ends:
                while flow.time < time:
                    flow.step(end)
                yield time, flow.densities(time), flow.view(time), flow.season_model
        if self.times[-1] == STEADY:
            last, (densities,), _ = self._in_the_end(view, [discrete])
            yield STEADY, densities, last, last.discrete.stands_for

    def _in_the_end(self, view: View, copies: Sequence[Discretisation]) -> tuple[View, list[Densities], Copies]:
        """The world after the last event, each copy's steady state in it, and those copies."""
        discrete, names = view.discrete, tuple(self.level.model.species)
        if discrete.stands_for.events:
            view = later_view(self.level, discrete, after_the_last(discrete.stands_for, keeps_releases=True))
            worlds = (after_the_last(copy.stands_for, keeps_releases=True) for copy in copies)
            copies = [view.discrete] if copies[0] is discrete else list(map(view.discrete.of, worlds))
            return view, self._last_run(names)(view, copies, {}), tuple(copies)
        return view, self._steady(view, names, copies), tuple(copies)

    def frames(self, view: View) -> Iterable[tuple[float, Densities]]:
        """For a picture: the densities at each time of the data."""
        with np.errstate(all="ignore"), suppress(NoTangent):
            frames = [u for _, u in self._stepped(view, [], ())[0]]
            if not anywhere(view.discrete.comm, not all(np.isfinite(u).all() for u in frames[-1].values())):
                return zip(self.times, ({name: u.real for name, u in each.items()} for each in frames), strict=True)
        return (
            (time, dict(zip(found, carried(then.discrete, view.discrete, np.array([*found.values()])), strict=True)))
            if self._on_first_land is not None
            else (time, found)
            for time, found, then, _ in self._adaptive(view, 0.1 * self.level.tolerance)
        )

    def unresolved(self, discrete: Discretisation) -> str | None:
        peaked = (name for name in discrete.model.species if len(self.ends) and not self._release(discrete, name)[1])
        return next((f"the mesh does not resolve the peak of {name}'s initial density" for name in peaked), None)

    def start(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The places and the values that a species' initial density is interpolated from."""
        column = self.starting[name]
        return at_start(self.anchor, self.all, column, self._heads[column] * self._functional.sizes)

    def _head_factors(self, expression: str) -> np.ndarray:
        """For each place. A window's integral is counted in individuals, as every total is."""
        known = self.level.head_factors
        point = 2 if self.level.model.landscape.meshed_as == "river" else self.dimension
        windows = np.array(
            [not isinstance(where, str) and len(where) > point for where in self.all.places] if known else []
        )
        if not windows.any():
            return np.ones(len(self.all.places))
        species = (
            Observer([self.anchor], expression, self._functional, [self.level.model.opening]).used
            & self.level.model.species.keys()
        )
        factors = {known.get(name, 1.0) for name in species or self.level.model.species}
        if len(factors) > 1:
            raise InputError.at(
                ("observe",), f"{expression!r} mixes densities per different areas. Give its species one unit of area."
            )
        return np.where(windows, factors.pop(), 1.0)

    def _slopes(
        self, values: np.ndarray, centre: np.ndarray, known: Mapping[str, np.ndarray], predict: _Predict
    ) -> np.ndarray:
        """Differences for those that are not `known`: one-sided where the model has no meaning on the other side."""

        def slope(index: int, name: str) -> np.ndarray:
            along, nudge = np.arange(len(values)) == index, _NUDGE * max(abs(values[index]), self.sizes[name])
            try:
                return difference(lambda change: predict(self.view(values + change * along)), nudge, centre).slope
            except InputError:
                raise ComputationError("The model has no meaning on either side of these values.") from None

        return np.transpose([known[name] if name in known else slope(n, name) for n, name in enumerate(self.sizes)])

    def _plain(self, view: View) -> np.ndarray:
        rows, found = self.rows, np.zeros((len(self.times), len(self.expressions), len(self.all.places)))

        @cache
        def functional(then: View, time: float | None) -> Functional:
            if time is not None:
                return functional_of(then, self.all, self.all.time == time)
            return functional_of(then, self.all) if then.reduced else self._layout_of(then.discrete)[0]

        @cache
        def observer(then: View, when: float | None, model: Model, text: str) -> Observer:
            return Observer([then.discrete], text, functional(then, when), [model])

        frames = self._adaptive(view, max(_STEP_SHARE * self.level.step_tolerance, 1e-12))
        for seen, (time, densities, then, model) in zip(found, frames, strict=True):
            when = None if self._on_first_land is None else time  # where land comes and goes, a place has its time
            at_samples = np.hstack([observer(then, when, model, text)(densities, time) for text in self.expressions])
            seen[:] = summed((at := functional(then, when)).samples.comm, (at.weights @ at_samples).T.copy())
        return found[self.moment, rows.column, rows.place] * rows.effort * self._heads[rows.column, rows.place]

    def _fixed(self, kept: Paces, view: View) -> np.ndarray:
        return self._with_tangents(view, [], kept)[0][0]

    def _with_tangents(self, view: View, unknowns: Sequence[str], kept: Paces) -> tuple[np.ndarray, Paces]:
        """Rows of the predictions, and of their derivatives by each of these unknowns."""
        frames, paces = self._stepped(view, unknowns, kept)
        if not np.isfinite(found := self._observed(view.discrete, frames)).all():
            raise NoTangent
        return np.vstack([found[0].real, slope_of(found[: len(unknowns)])]), paces

    def _stepped(self, view: View, unknowns: Sequence[str], kept: Paces) -> tuple[list[Frame], Paces]:
        """With a copy for each of the unknowns; or, for none, with one whose complex step is zero."""
        if self._takes_adaptive_steps:
            raise NoTangent
        discrete = view.discrete
        model, names = discrete.stands_for, tuple(discrete.model.species)
        try:
            models = [model.shifted(name, STEP * 1j) for name in unknowns] or [model.shifted(min(self.sizes), 0j)]
            copies = tuple(map(discrete.of, models))
            for copy, name in product(() if model.seasons else copies, names):
                copy.population(name)
        except InputError:  # a kink
            raise NoTangent from None
        frames: list[Frame] = []
        if len(self.ends):
            releases = partial(self._released.at, discrete, unknowns)
            carry = self._steps.carrier(discrete, copies, releases, idle=len(self._idle.intersection(unknowns)))
            frames, kept = carry(self._initial(view, copies, unknowns), kept)
        if self.times[-1] == STEADY:
            _, densities, last = self._in_the_end(view, copies)
            frames.append((last, joined(densities)))
        return frames, kept

    @cached_property
    def _steps(self) -> DatedSteps:
        return DatedSteps(self.level, self.anchor, self.ends, tuple(self.level.model.species), movable=self._movable)

    def _observed(self, discrete: Discretisation, frames: list[Frame]) -> np.ndarray:
        """By copy and observation, from the copies and their `joined` densities at each time."""
        rows, count, functional = self.rows, len(frames[0][0]), self._layout_of(discrete)[0]
        found, observer = np.zeros((count, len(rows.value)), complex), cache(partial(Observer, at=functional))
        for column, expression in enumerate(self.expressions):
            mine = rows.column == column
            at_sites = [observer(then, expression)(u, t) for t, (then, u) in zip(self.times, frames, strict=True)]
            seen = functional.weights @ np.concatenate(at_sites, axis=1)
            found[:, mine] = seen.reshape(-1, len(frames), count)[rows.place[mine], self.moment[mine]].T
        return (
            summed(discrete.comm, found.view(float)).view(complex) * rows.effort * self._heads[rows.column, rows.place]
        )

    def _initial(self, view: View, copies: Sequence[Discretisation], unknowns: Sequence[str] = ()) -> list[Densities]:
        """For each copy, of which the first have their complex steps in these unknowns."""
        discrete = view.discrete
        species = discrete.model.species
        found = self._steady(view, tuple(name for name in species if species[name].starts_steady), copies)
        for copy, densities, unknown in zip(copies, found, [*unknowns, None], strict=False):
            for name in sorted(species.keys() - densities.keys()):
                if name in self.starting:
                    densities[name] = self._from_data(discrete, copy, name)
                else:
                    densities[name] = self._release(discrete, name)[0]
                    if unknown and self._has_tangent(copy, name, unknown):
                        densities[name] = densities[name] + self._initial_step(discrete, name, unknown)
        for densities, added in zip(found, self._released.at(discrete, unknowns, 0.0), strict=False):
            densities |= {name: densities[name] + more for name, more in added.items()}
        return found

    def _from_data(self, discrete: Discretisation, copy: Discretisation, name: str) -> np.ndarray:
        per_individual = Observer([copy], self.expressions[self.starting[name]])(
            {name: np.ones(len(copy.sites.weights))}, 0
        )[:, 0]
        seen = self._layout_of(discrete)[1][name]
        return np.where(per_individual.real > 0, seen / per_individual, 0.0)

    def _release(self, discrete: Discretisation, name: str) -> tuple[np.ndarray, bool]:
        """A written initial density, and whether its peak is resolved. Most do not depend on the unknowns."""
        written, scope = discrete.model.species[name].initial, discrete.model.scope
        if written is None or written == "steady":
            return np.zeros(len(discrete.sites.weights)), True
        if discrete.sites is not self.anchor.sites:
            return discrete.initial_density(name)
        with suppress(InputError):  # a raster cannot be written out
            key = name, *(scope.written_out(scope.expression(written, each), each) for each in discrete.sites.habitats)
            if key not in self._releases:
                self._releases = dict(list(self._releases.items())[-8:]) | {key: discrete.initial_density(name)}
            return self._releases[key]
        return discrete.initial_density(name)

    def _has_tangent(self, copy: Discretisation, name: str, unknown: str) -> bool:
        """Whether an initial density may depend on that unknown, which is the same at all values."""
        scope, written = copy.model.scope, copy.model.species[name].initial
        if written is None:
            return False
        if (name, unknown) not in self._tangents:
            self._tangents[name, unknown] = any(
                scope.needs(symbol, habitat) & SPACE or np.iscomplexobj(scope.evaluate(symbol, habitat))
                for habitat in copy.sites.habitats
                for symbol in scope.expression(written, habitat).free_symbols
                if not symbol.name.startswith("<")
            )
        return self._tangents[name, unknown]

    def _initial_step(self, discrete: Discretisation, name: str, unknown: str) -> np.ndarray:
        centre = self._release(discrete, name)[0]
        return step_by_difference(
            discrete, unknown, self.sizes[unknown], lambda other: other.initial_density(name)[0], centre
        )

    def _steady(self, view: View, names: tuple[str, ...], copies: Sequence[Discretisation]) -> list[Densities]:
        """For each copy."""
        if not names:
            return [{} for _ in copies]
        start = {name: self._from_data(view.discrete, view.discrete, name) for name in names if name in self.starting}
        return self._long_run(names)(view, copies, start)

    def _layout_of(self, discrete: Discretisation) -> tuple[Functional, Densities]:
        is_fixed = discrete.sites is self.anchor.sites or not discrete.sites.dimension
        return self._laid_out(self.anchor if is_fixed else discrete)

    def _layout(self, discrete: Discretisation) -> tuple[Functional, Densities]:
        """What is observed, and the interpolated data of each species that starts from them."""
        functional = (
            self._functional
            if discrete is self.anchor
            else functional_of(View(discrete), self.all, self._on_first_land)
        )
        starts = {
            name: at_start(discrete, self.all, column, self._heads[column] * functional.sizes)
            for name, column in self.starting.items()
        }
        return functional, {name: interpolated(discrete, *start) for name, start in starts.items()}


def _only_observed(model: Model, unknowns: Iterable[str]) -> set[str]:
    """Those that no density depends on, such as a rate of detection."""
    if any(species.terms for species in model.species.values()):
        return set()
    used = used_parameters(model)
    return {name for name in unknowns if canonical(name.partition(".")[0]) not in used}
