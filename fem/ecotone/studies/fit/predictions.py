"""What a model predicts for each observation, and the derivatives of that by the unknowns, on one fixed mesh."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from itertools import product
from typing import Any

import numpy as np

from ecotone.analysis.attractors import resting_densities
from ecotone.analysis.communities import Community, community
from ecotone.analysis.level import Level, Starts, View
from ecotone.analysis.seasons import SeasonalStepper, year_of
from ecotone.discretize.derivatives import stepped
from ecotone.discretize.discrete import Discrete
from ecotone.discretize.scales.steps import briefest_spell, coefficients_of, comparisons
from ecotone.discretize.system import System
from ecotone.errors import ComputationError, InputError
from ecotone.model.records import expressions_in
from ecotone.model.scope import SPACE
from ecotone.model.tangents import STEP, slope_of
from ecotone.parallel import anywhere, largest, summed
from ecotone.solvers.matrix_free import shifted_solver
from ecotone.solvers.newton import newton
from ecotone.studies.fit.observations import STEADY, Observations
from ecotone.studies.fit.sampling import Observer, at_start, gauges, interpolated
from ecotone.studies.fit.variants import Densities, joined, variants

_NUDGE = 1e-3  # of an unknown's size, for central differences: far above the noise of adaptive steps and solves
_FOLDING = 0.8  # the first level's steps, over the time in which the fastest reaction changes a density e-fold
_STABLE = 2.5  # the same, beyond which explicit reactions near their limit of stability
_FIRST_STEPS = 3  # before the first observation, which damp what is rough in the initial densities
_FEWEST_STEPS, _MOST_STEPS = 8, 600  # on the first level; if more are needed the reactions are stiff
_STEP_SHARE = 1e-3  # of a level's usual error in an adaptive step, so that the likelihood is smooth enough


class Predictor:
    """The mesh and the time steps are those that suit the level's own model, and serve for all other values.

    starting: for each species that starts from the data, the number of its column.
    exact: whether derivatives still come from complex steps. Otherwise they are central differences.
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
        self.exact = not level.model.seasons and not any(map(self._moves_mesh, sizes))
        self._layout = self._laid_out(self.anchor)
        self._settled: dict[tuple[str, ...], Community] = {}
        self._releases: dict[object, tuple[np.ndarray, bool]] = {}
        self._tangents: dict[tuple[str, int], bool] = {}

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The predictions, and a column of their derivatives for each unknown. Collective."""
        discrete = self.discrete(values)
        with np.errstate(all="ignore"):
            if self.exact:
                with suppress(_NoTangent):
                    return self._with_tangents(discrete)
            nudges = np.diag(_NUDGE * np.maximum(abs(values), list(self.sizes.values())))
            found = self._plain(discrete)
            return found, np.transpose([self._difference(values, nudge, found) for nudge in nudges])

    def discrete(self, values: np.ndarray) -> Discrete:
        level, anchor = self.level, self.anchor
        level.monitor.stop_if_asked(level.comm)
        model = level.model.with_parameters(dict(zip(self.sizes, values.tolist(), strict=True)))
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
        with np.errstate(all="ignore"), suppress(_NoTangent):
            frames = self._stepped(discrete, list(self.sizes)[:1])[1] if self.exact else []
            if frames and not anywhere(discrete.comm, not all(np.isfinite(u).all() for u in frames[-1].values())):
                return zip(self.times, ({name: u.real for name, u in each.items()} for each in frames), strict=True)
        return ((time, found) for time, found, _ in self._adaptive(discrete, 0.1 * self.level.tolerance))

    def unresolved(self, discrete: Discrete) -> str | None:
        peaked = (name for name in discrete.model.species if len(self.ends) and not self._release(discrete, name)[1])
        return next((f"the mesh does not resolve the peak of {name}'s initial density" for name in peaked), None)

    def start(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The places and the values that a species' initial density is interpolated from."""
        return at_start(self.anchor, self.all, self.starting[name], self._layout[0][self.starting[name]])

    def _difference(self, values: np.ndarray, nudge: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """One-sided where the model has no meaning on the other side."""
        sides = []
        for sign in (1, -1):
            with suppress(InputError):
                sides.append(sign * (self._plain(self.discrete(values + sign * nudge)) - centre))
        if not sides:
            raise ComputationError("The model has no meaning on either side of these values.")
        return np.mean(sides, axis=0) / nudge.sum()

    def _plain(self, discrete: Discrete) -> np.ndarray:
        frames = self._adaptive(discrete, max(_STEP_SHARE * self.level.step_tolerance, 1e-12))
        return self._observed(discrete, [((then,), found) for _, found, then in frames])[0].real

    def _with_tangents(self, discrete: Discrete) -> tuple[np.ndarray, np.ndarray]:
        copies, frames = self._stepped(discrete, self.sizes)
        found = self._observed(discrete, [(copies, frame) for frame in frames])
        if not np.isfinite(found).all():
            raise _NoTangent
        return found[0].real, slope_of(found).T

    def _stepped(self, discrete: Discrete, unknowns: Iterable[str]) -> tuple[tuple[Discrete, ...], list[Densities]]:
        """A copy for each of the first unknowns, and their `joined` densities at each time of the data."""
        names = tuple(discrete.model.species)
        if len(self.ends) and self._system.responsive:  # the fixed steps are implicit only in movement that is linear
            raise _NoTangent
        try:
            copies = tuple(stepped(discrete, name) for name in unknowns)
            for copy, name in product(copies, names):
                copy.population(name)
        except InputError:  # a kink
            raise _NoTangent from None
        frames: list[Densities] = []
        if len(self.ends):
            initial = self._initial(discrete, copies)
            counts = self._counts(discrete, {name: u.real for name, u in initial[0].items()})
            split = variants(self._system, discrete, copies, self.level.settings)
            frames += split.course(initial, self.ends.tolist(), counts)
        if self.times[-1] == STEADY:
            frames.append(joined(self._steady(discrete, names, copies)))
        return copies, frames

    @cached_property
    def _system(self) -> System:
        """The anchor's, for what no value changes: its size, and what depends on what."""
        return self.anchor.system(self.anchor.model.species)

    def _counts(self, discrete: Discrete, initial: Densities) -> list[int]:
        """The steps up to each time. They change only where the reactions are far faster than the anchor's."""
        system, spans = self._system, self.ends - np.append(0, self.ends[:-1])
        if step := self.level.numerics.time_step:
            return np.ceil(spans / float(step) - 1e-9).clip(1).astype(int).tolist()
        slopes = (discrete.kinetics(system.couplings, densities) for densities in (initial, {}))
        fastest = largest(system.comm, max(system.rate_bounds(each)[0] for each in slopes))
        if (pace := max(self._usual_pace, fastest / _STABLE)) * self.ends[-1] > _MOST_STEPS:
            raise _NoTangent
        counts = [max(math.ceil(span * max(pace, self._forced_pace) - 1e-9), 1) for span in spans.tolist()]
        return [math.ceil(count * 2**self.level.number) for count in (max(counts[0], _FIRST_STEPS), *counts[1:])]

    @cached_property
    def _usual_pace(self) -> float:
        """Steps in a unit of time, for the anchor's reactions."""
        rate = max(float(rates.max()) for rates in self.anchor.scales.rate.values())
        return max(rate / _FOLDING, _FEWEST_STEPS / self.ends[-1])

    @cached_property
    def _forced_pace(self) -> float:
        """The same, for how they change in time."""
        model, habitats = self.anchor.model, self.anchor.sites.habitats
        if self._system.autonomous:
            return 0.0
        if comparisons(model, habitats, coefficients_of(model)):  # a switch needs steps that find it
            raise _NoTangent
        return 2 / briefest_spell(model, habitats, self.ends[-1])

    def _observed(self, discrete: Discrete, frames: list[tuple[tuple[Discrete, ...], Densities]]) -> np.ndarray:
        """By copy and observation, from the copies and their `joined` densities at each time."""
        rows, count, observer = self.rows, len(frames[0][0]), cache(Observer)
        found = np.zeros((count, len(rows.value)), complex)
        for column, (expression, gauge) in enumerate(zip(self.expressions, self._layout_of(discrete)[0], strict=True)):
            mine = rows.column == column
            at_sites = [observer(then, expression)(u, t) for t, (then, u) in zip(self.times, frames, strict=True)]
            gauged = gauge @ np.concatenate([each.reshape(-1, count) for each in at_sites], axis=1)
            found[:, mine] = gauged.reshape(-1, len(frames), count)[rows.place[mine], self.moment[mine]].T
        return summed(discrete.comm, found.view(float)).view(complex)

    def _initial(self, discrete: Discrete, copies: Sequence[Discrete]) -> list[Densities]:
        """For each copy."""
        species = discrete.model.species
        found = self._steady(discrete, tuple(name for name in species if species[name].starts_steady), copies)
        for number, (copy, densities) in enumerate(zip(copies, found, strict=True)):
            for name in sorted(species.keys() - densities.keys()):
                if name in self.starting:
                    densities[name] = self._from_data(discrete, copy, name)
                else:
                    densities[name] = self._release(discrete, name)[0]
                    if copy is not discrete and self._has_tangent(copy, name, number):
                        densities[name] = densities[name] + self._release_step(discrete, name, number)
        return found

    def _from_data(self, discrete: Discrete, copy: Discrete, name: str) -> np.ndarray:
        per_individual = Observer([copy], self.expressions[self.starting[name]])(
            {name: np.ones(len(copy.sites.weights))}, 0
        )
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

    def _has_tangent(self, copy: Discrete, name: str, number: int) -> bool:
        """Whether an initial density may depend on that unknown, which is the same at all values."""
        scope, written = copy.model.scope, copy.model.species[name].initial
        assert written is not None
        if (name, number) not in self._tangents:
            self._tangents[name, number] = any(
                scope.needs(symbol, habitat) & SPACE or np.iscomplexobj(scope.evaluate(symbol, habitat))
                for habitat in copy.sites.habitats
                for symbol in scope.expression(written, habitat).free_symbols
                if not symbol.name.startswith("<")
            )
        return self._tangents[name, number]

    def _release_step(self, discrete: Discrete, name: str, number: int) -> np.ndarray:
        """Its integrals over the cells are adaptive, and a rim may move, so this tangent is a central difference."""
        model, (unknown, size) = discrete.model, list(self.sizes.items())[number]
        nudge = _NUDGE * max(abs(model.scope.number(unknown)), size) / 10
        try:
            above, below = (
                Discrete(model.shifted(unknown, change), discrete.sites, discrete.scales).initial_density(name)[0]
                for change in (nudge, -nudge)
            )
        except InputError:
            raise _NoTangent from None
        return STEP * 1j * (above - below) / (2 * nudge)

    def _steady(self, discrete: Discrete, names: tuple[str, ...], copies: Sequence[Discrete]) -> list[Densities]:
        """For each copy. A tangent solves J dw = -d(rate), by the implicit function theorem."""
        if not names:
            return [{} for _ in copies]
        if discrete.model.seasons:
            return [resting_densities(replace(self.level, starts=Starts()), View(discrete), names)]
        found = self._community(discrete, names)
        system, state = discrete.system(names), found.state
        if copies[0] is discrete:
            return [system.densities(state)]
        if found.settled is not None and found.settled.neutral:  # a conserved total, which J cannot tell
            raise _NoTangent
        solver = shifted_solver(system.jacobian(state), self.level.settings, definite=False)
        solver.prepare(0.0)
        systems = [copy.system(names) for copy in copies]
        pushes = [slope_of(each.rate(state)) for each in systems]
        if anywhere(system.comm, not np.isfinite(pushes).all()):
            raise _NoTangent
        return [
            each.densities(state + STEP * 1j * solver.solve(push)) for each, push in zip(systems, pushes, strict=True)
        ]

    def _community(self, discrete: Discrete, names: tuple[str, ...]) -> Community:
        """A state near the last one, with everybody in it, needs only Newton's method."""
        last, system = self._settled.get(names), discrete.system(names)
        if last is not None and last.living == names and not (last.settled and last.settled.neutral):
            peaks = system.peaks(last.state)
            root = newton(system, last.state, peaks, self.level.settings, reach=0.3)
            if root is not None and (system.peaks(root - last.state) < 0.3 * peaks).all():
                return Community(system, root, last.settings, last.settled)
        start = {name: self._from_data(discrete, discrete, name) for name in names if name in self.starting}
        found = community(replace(self.level, starts=Starts()), discrete, names, start or None)
        if found.cycles or not found.stable:
            raise ComputationError(f"{' and '.join(names)} settle at no stable state.")
        self._settled[names] = found
        return found

    def _moves_mesh(self, unknown: str) -> bool:
        model = self.level.model.shifted(unknown, STEP * 1j)
        try:
            return any(model.scope.number(text).imag for text in expressions_in(type(model.landscape), model.landscape))
        except InputError:
            return True

    def _layout_of(self, discrete: Discrete) -> tuple[list[Any], Densities]:
        fixed = discrete.sites is self.anchor.sites or not discrete.sites.dimension
        return self._layout if fixed else self._laid_out(discrete)

    def _laid_out(self, discrete: Discrete) -> tuple[list[Any], Densities]:
        """Each column's gauges, and the interpolated data of each species that starts from them."""
        scope, habitat = discrete.model.scope, discrete.sites.habitats[0]
        # Within a raster's cell, a density's shape depends on how its species moves.
        seen = [
            next((name for name in discrete.model.species if discrete.kinetics.symbols[name] in used), "")
            for used in (scope.expression(text, habitat).free_symbols for text in self.expressions)
        ]
        first = next(iter(discrete.model.species))
        weights = [gauges(discrete, self.all, name or first) for name in seen]
        starts = {name: at_start(discrete, self.all, column, weights[column]) for name, column in self.starting.items()}
        return weights, {name: interpolated(discrete, *start) for name, start in starts.items()}


class _NoTangent(Exception):
    """Complex steps cannot give the derivatives here: at a kink, with stiff reactions, or of a conserved total."""
