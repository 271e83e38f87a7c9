"""What a model predicts for each observation, and the derivatives of that by the unknowns, on one fixed mesh."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ecotone.accuracy.level import Level, View
from ecotone.accuracy.monitor import Entry
from ecotone.discretize.discrete import Discrete
from ecotone.discretize.scales.steps import briefest_spell
from ecotone.dynamics.calendar import SeasonalStepper, year_of
from ecotone.errors import ComputationError, InputError
from ecotone.model.expressions.scope import SPACE
from ecotone.model.expressions.tangents import STEP, slope_of
from ecotone.parallel import anywhere, summed
from ecotone.studies.fit.forward.cuts import Cuts
from ecotone.studies.fit.forward.fixed_steps import FixedSteps, Frame, Paces
from ecotone.studies.fit.forward.long_run import LongRun
from ecotone.studies.fit.forward.sampling import Gauges, Observer, are_windows, at_start, gauges, interpolated
from ecotone.studies.fit.forward.tangents import Densities, NoTangent, joined
from ecotone.studies.fit.observations import STEADY, Observations

type _Predict = Callable[[Discrete], np.ndarray]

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
        self.rows = observations.only(observations.time > 0)
        self.times, self.moment = np.unique(self.rows.time, return_inverse=True)
        self.ends = self.times[self.times < STEADY]
        self.anchor = level.discretise(level.model)
        self._cuts = Cuts(self.anchor, sizes)
        self._stepped_in, movable = [name for name in sizes if name not in self._cuts.moving], bool(self._cuts.moving)
        self._steps = FixedSteps(level, self.anchor, self.ends, tuple(level.model.species), movable=movable)
        self._long_run = cache(partial(LongRun, level, self.anchor, movable=movable))
        self._heads = np.array([self._head_factors(expression) for expression in expressions])
        self._layout = self._laid_out(self.anchor)
        self._releases: dict[object, tuple[np.ndarray, bool]] = {}
        self._tangents: dict[tuple[str, str], bool] = {}

    def __call__(self, values: np.ndarray, kept: Paces = ()) -> Prediction:
        """Collective."""

        def entry() -> Entry:
            found = self._predicted(values, kept)
            return Entry({"paces": found.paces}, [found.values, *found.slopes.T])

        numbers, rows = self.level.remembered((values, kept), entry)
        return Prediction(rows[0], np.transpose(rows[1:]), tuple(numbers["paces"]))

    def _predicted(self, values: np.ndarray, kept: Paces) -> Prediction:
        """Derivatives come from complex steps wherever they can, and else from central differences."""
        discrete = self.discrete(values)
        with np.errstate(all="ignore"):
            try:
                (found, *slopes), paces = self._with_tangents(discrete, self._stepped_in, kept)
                known = dict(zip(self._stepped_in, slopes, strict=True))
                return Prediction(found, self._slopes(values, found, known, partial(self._fixed, paces)), paces)
            except NoTangent:
                return Prediction(found := self._plain(discrete), self._slopes(values, found, {}, self._plain), ())

    def discrete(self, values: np.ndarray) -> Discrete:
        level, anchor = self.level, self.anchor
        level.monitor.stop_if_asked(level.comm)
        model = level.model.with_parameters(dict(zip(self.sizes, values.tolist(), strict=True)))
        if self._cuts.remeshed:
            return level.discretise(model)
        if model.landscape.well_mixed or model.geometry != level.model.geometry:
            return level.discretise(model, level.model)
        return Discrete(model, anchor.sites, anchor.scales, anchor.rate_scale)

    def _adaptive(self, discrete: Discrete, tolerance: float) -> Iterator[tuple[float, Densities, Discrete]]:
        """The densities at each time of the data, with the model of its season, by the steps that `simulate` takes."""
        if len(self.ends):
            year, end = year_of(self.level, View(discrete)), self.ends[-1]
            stepper = SeasonalStepper(
                year, tuple(discrete.model.species), self.level.settings, tolerance=tolerance, span=end,
                longest=briefest_spell(discrete.model, discrete.sites.habitats, end) / 2,
            )  # fmt: skip
            stepper.start(self._initial(discrete, [discrete])[0])
            for time in self.ends:
                while stepper.time < time:
                    stepper.step(end)
                yield time, stepper.densities(time), stepper.view(time).discrete
        if self.times[-1] == STEADY:
            yield STEADY, self._steady(discrete, tuple(discrete.model.species), [discrete])[0], discrete

    def frames(self, discrete: Discrete) -> Iterable[tuple[float, Densities]]:
        """For a picture: the densities at each time of the data."""
        with np.errstate(all="ignore"), suppress(NoTangent):
            frames = [u for _, u in self._stepped(discrete, [], ())[0]]
            if not anywhere(discrete.comm, not all(np.isfinite(u).all() for u in frames[-1].values())):
                return zip(self.times, ({name: u.real for name, u in each.items()} for each in frames), strict=True)
        return ((time, found) for time, found, _ in self._adaptive(discrete, 0.1 * self.level.tolerance))

    def unresolved(self, discrete: Discrete) -> str | None:
        peaked = (name for name in discrete.model.species if len(self.ends) and not self._release(discrete, name)[1])
        return next((f"the mesh does not resolve the peak of {name}'s initial density" for name in peaked), None)

    def start(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The places and the values that a species' initial density is interpolated from."""
        column = self.starting[name]
        return at_start(self.anchor, self.all, column, self._layout[0], self._heads[column])

    def _head_factors(self, expression: str) -> np.ndarray:
        """For each place. A window's integral is counted in individuals, as every total is."""
        known = self.level.head_factors
        if not known or not (windows := are_windows(self.anchor.sites, self.all)).any():
            return np.ones(len(self.all.places))
        species = Observer([self.anchor], expression).used & self.level.model.species.keys()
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

        def difference(index: int, name: str) -> np.ndarray:
            nudge, sides = _NUDGE * max(abs(values[index]), self.sizes[name]), []
            for step in (nudge, -nudge):
                with suppress(InputError):
                    nudged = self.discrete(values + step * (np.arange(len(values)) == index))
                    sides.append((predict(nudged) - centre) / step)
            if not sides:
                raise ComputationError("The model has no meaning on either side of these values.")
            return np.mean(sides, axis=0)

        return np.transpose(
            [known[name] if name in known else difference(n, name) for n, name in enumerate(self.sizes)]
        )

    def _plain(self, discrete: Discrete) -> np.ndarray:
        frames = self._adaptive(discrete, max(_STEP_SHARE * self.level.step_tolerance, 1e-12))
        return self._observed(discrete, [((then,), found) for _, found, then in frames])[0].real

    def _fixed(self, kept: Paces, discrete: Discrete) -> np.ndarray:
        return self._with_tangents(discrete, [], kept)[0][0]

    def _with_tangents(self, discrete: Discrete, unknowns: Sequence[str], kept: Paces) -> tuple[np.ndarray, Paces]:
        """Rows of the predictions, and of their derivatives by each of these unknowns."""
        frames, paces = self._stepped(discrete, unknowns, kept)
        if not np.isfinite(found := self._observed(discrete, frames)).all():
            raise NoTangent
        return np.vstack([found[0].real, slope_of(found[: len(unknowns)])]), paces

    def _stepped(self, discrete: Discrete, unknowns: Sequence[str], kept: Paces) -> tuple[list[Frame], Paces]:
        """With a copy for each of the unknowns; or, for none, with one whose complex step is zero."""
        model, names = discrete.stands_for, tuple(discrete.model.species)
        try:
            models = [model.shifted(name, STEP * 1j) for name in unknowns] or [model.shifted(min(self.sizes), 0j)]
            copies = tuple(Discrete(each, discrete.sites, discrete.scales, discrete.rate_scale) for each in models)
            for copy, name in product(() if model.seasons else copies, names):
                copy.population(name)
        except InputError:  # a kink
            raise NoTangent from None
        frames: list[Frame] = []
        if len(self.ends):
            frames, kept = self._steps.carrier(discrete, copies)(self._initial(discrete, copies, unknowns), kept)
        if self.times[-1] == STEADY:
            frames.append((copies, joined(self._steady(discrete, names, copies))))
        return frames, kept

    def _observed(self, discrete: Discrete, frames: list[Frame]) -> np.ndarray:
        """By copy and observation, from the copies and their `joined` densities at each time."""
        rows, count, gauge = self.rows, len(frames[0][0]), self._layout_of(discrete)[0]
        found, observer = np.zeros((count, len(rows.value)), complex), cache(partial(Observer, at=gauge))
        for column, expression in enumerate(self.expressions):
            mine = rows.column == column
            at_sites = [observer(then, expression)(u, t) for t, (then, u) in zip(self.times, frames, strict=True)]
            gauged = gauge.places @ np.concatenate(at_sites, axis=1)
            found[:, mine] = gauged.reshape(-1, len(frames), count)[rows.place[mine], self.moment[mine]].T
        return (
            summed(discrete.comm, found.view(float)).view(complex) * rows.effort * self._heads[rows.column, rows.place]
        )

    def _initial(self, discrete: Discrete, copies: Sequence[Discrete], unknowns: Sequence[str] = ()) -> list[Densities]:
        """For each copy, of which the first have their complex steps in these unknowns."""
        species = discrete.model.species
        found = self._steady(discrete, tuple(name for name in species if species[name].starts_steady), copies)
        for copy, densities, unknown in zip(copies, found, [*unknowns, None], strict=False):
            for name in sorted(species.keys() - densities.keys()):
                if name in self.starting:
                    densities[name] = self._from_data(discrete, copy, name)
                else:
                    densities[name] = self._release(discrete, name)[0]
                    if unknown and self._has_tangent(copy, name, unknown):
                        densities[name] = densities[name] + self._release_step(discrete, name, unknown)
        return found

    def _from_data(self, discrete: Discrete, copy: Discrete, name: str) -> np.ndarray:
        per_individual = Observer([copy], self.expressions[self.starting[name]])(
            {name: np.ones(len(copy.sites.weights))}, 0
        )[:, 0]
        seen = self._layout_of(discrete)[1][name]
        return np.where(per_individual.real > 0, seen / per_individual, 0.0)

    def _release(self, discrete: Discrete, name: str) -> tuple[np.ndarray, bool]:
        """A written initial density, and whether its peak is resolved. Most do not depend on the unknowns."""
        written, scope = discrete.model.species[name].initial, discrete.model.scope
        if written is None or written == "steady":
            return np.zeros(0), True
        if discrete.sites is not self.anchor.sites:
            return discrete.initial_density(name)
        with suppress(InputError):  # a raster cannot be written out
            key = name, *(scope.written_out(scope.expression(written, each), each) for each in discrete.sites.habitats)
            if key not in self._releases:
                self._releases = dict(list(self._releases.items())[-8:]) | {key: discrete.initial_density(name)}
            return self._releases[key]
        return discrete.initial_density(name)

    def _has_tangent(self, copy: Discrete, name: str, unknown: str) -> bool:
        """Whether an initial density may depend on that unknown, which is the same at all values."""
        scope, written = copy.model.scope, copy.model.species[name].initial
        assert written is not None
        if (name, unknown) not in self._tangents:
            self._tangents[name, unknown] = any(
                scope.needs(symbol, habitat) & SPACE or np.iscomplexobj(scope.evaluate(symbol, habitat))
                for habitat in copy.sites.habitats
                for symbol in scope.expression(written, habitat).free_symbols
                if not symbol.name.startswith("<")
            )
        return self._tangents[name, unknown]

    def _release_step(self, discrete: Discrete, name: str, unknown: str) -> np.ndarray:
        """Its integrals over the cells are adaptive, and a rim may move, so this tangent is a central difference."""
        model, size = discrete.stands_for, self.sizes[unknown]
        nudge = _NUDGE * max(abs(model.scope.number(unknown)), size) / 10
        try:
            above, below = (
                Discrete(model.shifted(unknown, change), discrete.sites, discrete.scales).initial_density(name)[0]
                for change in (nudge, -nudge)
            )
        except InputError:
            raise NoTangent from None
        return STEP * 1j * (above - below) / (2 * nudge)

    def _steady(self, discrete: Discrete, names: tuple[str, ...], copies: Sequence[Discrete]) -> list[Densities]:
        """For each copy."""
        if not names:
            return [{} for _ in copies]
        start = {name: self._from_data(discrete, discrete, name) for name in names if name in self.starting}
        return self._long_run(names)(discrete, copies, start)

    def _layout_of(self, discrete: Discrete) -> tuple[Gauges, Densities]:
        fixed = discrete.sites is self.anchor.sites or not discrete.sites.dimension
        return self._layout if fixed else self._laid_out(discrete)

    def _laid_out(self, discrete: Discrete) -> tuple[Gauges, Densities]:
        """The gauges, and the interpolated data of each species that starts from them."""
        gauge = gauges(discrete, self.all)
        starts = {
            name: at_start(discrete, self.all, column, gauge, self._heads[column])
            for name, column in self.starting.items()
        }
        return gauge, {name: interpolated(discrete, *start) for name, start in starts.items()}
