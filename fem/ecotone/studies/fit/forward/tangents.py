"""Copies of one system, each with a complex step in another parameter, that are stepped through time together."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy.linalg.blas import dgemm, dgemv
from scipy.linalg.lapack import dgesv

from ecotone.discretize.changing import Changing
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.kinetics import Kinetics
from ecotone.discretize.population import Population
from ecotone.discretize.sites import Sites
from ecotone.discretize.system import System
from ecotone.dynamics.calendar import DiscreteSeason
from ecotone.model.expressions.tangents import STEP, are_rational, slope_of
from ecotone.model.model import Model
from ecotone.parallel import anywhere
from ecotone.solvers.nonlinear import snes
from ecotone.solvers.nonlinear.newton import Balance
from ecotone.solvers.settings import Settings
from ecotone.solvers.time.additive import march
from ecotone.studies.fit.forward.step_solvers import StepSolvers
from ecotone.studies.fit.forward.tape import Tape

type Densities = dict[str, np.ndarray]
type Stepped = Tangents | DenseTangents

_DENSE_BELOW = 260  # unknowns of a species; up to here, inverses cost less than the calls to a sparse solver
_INSET = 1e-7  # of a step: beyond the rounding of a switch's time
_MOST_ITERATIONS, _LAST_CHANGE = 40, 1e-5  # of Newton's method, which moves a sharp front by a node at a time


class NoTangent(Exception):
    """Complex steps cannot give the derivatives here: at a kink, with stiff reactions, or of a conserved total."""


def tangents_of(like: System, plain: DiscreteSeason, copies: Sequence[DiscreteSeason], solvers: StepSolvers) -> Stepped:
    """like: a system of the same size. plain: the model without a complex step."""
    if like.quasilinear:
        return NonlinearTangents(plain, like.names, copies, solvers.settings)
    small = max(population.size for population in like.populations) < _DENSE_BELOW
    if small and like.comm.size == 1 and like.solves_exactly and not like.kinetics.convolutions:
        return DenseTangents(like.names, [each.view(each.start).discrete for each in copies])
    return LinearTangents(plain.system(like.names), copies, solvers)


def joined(densities: Sequence[Densities]) -> Densities:
    """At each site, one copy after another."""
    return {name: np.array([each[name] for each in densities]).T.ravel() for name in densities[0]}


def parted(densities: Densities, count: int) -> list[Densities]:
    """The reverse of `joined`."""
    return [{name: u[copy::count] for name, u in densities.items()} for copy in range(count)]


def padded(densities: Densities, count: int, wanted: int) -> Densities:
    """The `joined` densities of so many copies, with further ones that have no tangents."""
    if count == wanted:
        return densities
    by_copy = parted(densities, count)
    return joined(by_copy + [{name: u.real for name, u in by_copy[0].items()}] * (wanted - count))


class Tangents:
    """A `Split` of w' = M^-1 (-K w + F), whose states have a row for each copy. Collective."""

    def __init__(self, system: System, copies: Sequence[DiscreteSeason], settings: Settings) -> None:
        self.system, self.settings, self.systems = system, settings, [copy.system(system.names) for copy in copies]
        self.inverse_mass = 1 / np.array([each.mass for each in self.systems], complex)

    def course(self, initial: Sequence[Densities], times: list[float], counts: list[int]) -> Iterator[Densities]:
        """The `joined` densities at each time after the first, which is that of the `initial` ones."""
        states = np.array([each.at(times[0]).state(u) for each, u in zip(self.systems, initial, strict=True)], complex)
        stops = march(self, states, times[1:], counts, start=times[0], inset=_INSET)
        for time, later in zip(times[1:], stops, strict=True):
            yield joined([each.at(time).densities(state) for each, state in zip(self.systems, later, strict=True)])

    def moving(self, states: np.ndarray, time: float) -> np.ndarray:
        raise NotImplementedError

    def reacting(self, states: np.ndarray, time: float) -> np.ndarray:
        rates = np.where(states.real > 0, states, 0)
        for each, row, scale in zip(self.systems, rates, self.inverse_mass, strict=True):
            np.multiply(each.at(time).reaction(row, time), scale, out=row)
        return rates

    def resolvent(self, step: float) -> Callable[[np.ndarray, float], np.ndarray]:
        raise NotImplementedError


class LinearTangents(Tangents):
    """With constant movement A = -M^-1 K, a stage solves (1 - h A) w = known and (1 - h A) w' = known' + h A' w.

    So one real matrix serves for the values and for all the tangents, and only an unknown of movement has an A'.
    """

    def __init__(self, system: System, copies: Sequence[DiscreteSeason], solvers: StepSolvers) -> None:
        super().__init__(system, copies, solvers.settings)
        self.solvers = solvers.of(system)
        self._plain, stepped = _mover(system), list(map(_mover, self.systems))
        # No operator but zero annihilates a vector without any pattern.
        probe = np.cos(np.arange(len(system.mass)) ** 2.0)
        self._stepped = {
            copy: mover
            for copy, mover in enumerate(stepped)
            if anywhere(system.comm, (mover(probe) * self.inverse_mass[copy]).imag.any())
        }

    def moving(self, states: np.ndarray, _time: float) -> np.ndarray:
        moved = [self._stepped.get(copy, self._plain)(state) for copy, state in enumerate(states)]
        return -self.inverse_mass * moved

    def resolvent(self, step: float) -> Callable[[np.ndarray, float], np.ndarray]:
        system, scale = self.system, self.system.mass / step
        for solver in dict.fromkeys(self.solvers):
            solver.prepare(1 / step)

        def real(known: np.ndarray) -> np.ndarray:
            load = scale * known
            for solver, block in zip(self.solvers, system.blocks, strict=True):
                if anywhere(system.comm, load[block].any()):
                    load[block] = solver.solve(load[block])
            return load

        def solve(known: np.ndarray, _time: float) -> np.ndarray:
            result, values = np.empty_like(known), real(known[0].real)
            result.real = values
            for copy, push in enumerate(slope_of(known)):
                if copy in self._stepped:
                    push -= step * slope_of(self._stepped[copy](values) * self.inverse_mass[copy])
                result[copy].imag = STEP * real(push)
            return result

        return solve


def _mover(system: System) -> Callable[[np.ndarray], np.ndarray]:
    """Gives K w."""
    movers = [each.mover() if system.solves_exactly else each.moved for each in system.populations]
    return lambda state: np.concatenate([move(state[part]) for move, part in zip(movers, system.blocks, strict=True)])


class NonlinearTangents(Tangents):
    """With movement G(w, t) that depends on densities or on time. Raises NoTangent if Newton's method fails.

    That solves a stage's w - step G = known, and its last Jacobian J gives (1 - step J) w' = known' + step G'.
    """

    def __init__(
        self, plain: DiscreteSeason, names: tuple[str, ...], copies: Sequence[DiscreteSeason], settings: Settings
    ) -> None:
        super().__init__(system := plain.system(names), copies, settings)
        self.plain, *self.stepped = (_movement_of(each, names) for each in (plain, *copies))
        self._latest = np.zeros(len(system.mass))
        self.solver = self.plain.jacobian(self._latest, plain.start, clip=True).solver(settings, definite=False)

    def course(self, initial: Sequence[Densities], times: list[float], counts: list[int]) -> Iterator[Densities]:
        for time, frame in zip(times[1:], super().course(initial, times, counts), strict=True):
            self.plain.require_sound(self._latest, time)
            yield frame

    def moving(self, states: np.ndarray, time: float) -> np.ndarray:
        self._latest = states[0].real
        rates = [each.rate(w, time, clip=True) for each, w in zip(self.stepped, states, strict=True)]
        return np.array(rates) * self.inverse_mass

    def resolvent(self, step: float) -> Callable[[np.ndarray, float], np.ndarray]:
        system = self.plain

        def solve(known: np.ndarray, time: float) -> np.ndarray:
            stage = Balance(
                system, self.solver, last_step=_LAST_CHANGE, shift=1 / step, known=known[0].real, time=time, clip=True
            )
            if (state := snes.solve(stage, self._latest, self.settings, _MOST_ITERATIONS)) is None:
                raise NoTangent
            if state is self._latest:  # already a root, so nothing was factorised
                stage.linearise(state)
            values = np.tile(state + 0j, (len(known), 1))
            pushes = system.mass * slope_of(known / step + self.moving(values, time))
            return values + STEP * 1j * np.array([self.solver.solve(row) for row in pushes])

        return solve


def _movement_of(season: DiscreteSeason, names: tuple[str, ...]) -> System:
    first = season.view(season.start).discrete
    still = Kinetics(first.model, first.sites, dict.fromkeys(names, 0.0))

    def frozen(time: float) -> System:
        return System({name: season.view(time).discrete.population(name) for name in names}, still)

    return Changing(frozen, season.start) if season.changes else frozen(season.start)


class DenseTangents:
    """The same by dense matrices, in as few calls as can be, since at this size a call costs more than its work.

    States are the `joined` densities themselves, a row for each species, so reactions need no mapping to and from the
    unknowns: that is part of each matrix.
    """

    def __init__(self, names: tuple[str, ...], copies: Sequence[Discretisation]) -> None:
        self.names, self.kinetics = names, SideBySide([copy.model for copy in copies], copies[0].sites)
        self.species = [_at_sites([copy.population(name) for copy in copies]) for name in names]
        self.moving, self._project = map(_by_species, zip(*self.species, strict=True))
        self.reacting = self.kinetics.taped(names) if all(map(are_rational, self.kinetics.groups)) else self._react
        self._resolvents: dict[float, Callable[..., np.ndarray]] = {}

    def course(self, initial: Sequence[Densities], times: list[float], counts: list[int]) -> Iterator[Densities]:
        given = joined(initial)
        states = self._project(np.array([given[name] for name in self.names], complex))
        steps = partial(march, self, states, times[1:], counts, self._project, times[0], _INSET)
        frames = list(steps())
        if self.reacting != self._react and not np.isfinite(frames[-1]).all():
            self.reacting = self._react
            frames = list(steps())
        return (dict(zip(self.names, frame, strict=True)) for frame in frames)

    def resolvent(self, step: float) -> Callable[..., np.ndarray]:
        if step not in self._resolvents:  # a season takes the same steps in most years
            found = _by_species([movement.resolved(step, projection) for movement, projection in self.species])
            self._resolvents = dict(list(self._resolvents.items())[-3:]) | {step: found}
        return self._resolvents[step]

    def _react(self, states: np.ndarray, time: float) -> np.ndarray:
        """Slower than a tape, but for any reaction. It also finds limits, such as that of u v / (u + v) at zero."""
        densities = dict(zip(self.names, np.maximum(states, 0j), strict=True))
        rates = self.kinetics(tuple((name,) for name in self.names), densities, time)
        return np.array([np.broadcast_to(rate, states.shape[1:]) for rate in rates])


class _Shared(NamedTuple):
    """A matrix for each copy. value: the real part, which they share. tangents: by row, copy and column.

    It uses SciPy's tuned BLAS, since NumPy's may be a generic one that takes several times as long.
    """

    value: np.ndarray
    tangents: np.ndarray

    def resolved(self, step: float, load: "_Shared") -> "_Shared":
        """X = (1 - step A)^-1 B, and X' = (1 - step A)^-1 (B' + step A' X)."""
        size, unit = len(self.value), np.eye(len(self.value))
        inverse = dgesv(unit - step * self.value, unit)[2]
        value = _product(inverse, load.value)
        pushed = load.tangents + _product(self.tangents, step * value)
        return _Shared(value, _product(inverse, pushed.reshape(size, -1)).reshape(-1, size))


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return dgemm(1.0, right.T, left.T).T


def _by_species(matrices: Sequence[_Shared]) -> Callable[..., np.ndarray]:
    """Multiplies each row of the states by its matrix: (A + i A')(u + i u') = A u + i (A u' + A' u)."""
    size = len(matrices[0].value)
    parts = 2 * len(matrices[0].tangents) // size  # real numbers at each site
    transposed = [(row, each.value.T, each.tangents.T) for row, each in enumerate(matrices)]

    def multiply(states: np.ndarray, _time: float = 0.0) -> np.ndarray:
        known = states.view(float)
        result = np.empty(known.shape)
        for row, value, tangents in transposed:
            given, found = known[row], result[row]
            dgemm(1.0, given.reshape(size, parts).T, value, 0.0, found.reshape(size, parts).T, 0, 0, 1)
            # From the first copy's real parts, onto every copy's imaginary ones.
            dgemv(1.0, tangents, given, 1.0, found, 0, parts, 1, 2, 1, 1)
        return result.view(complex)

    return multiply


def _at_sites(alike: Sequence[Population]) -> tuple[_Shared, _Shared]:
    """Of one species in all the copies: -M^-1 K as it acts on densities, and the projection onto those it can have."""
    first, size = alike[0], alike[0].size
    stiffness, mass = np.zeros((len(alike), size * size), complex), np.array([each.mass for each in alike])
    for dense, each in zip(stiffness, alike, strict=True):
        np.add.at(dense, each.rows * size + each.columns, each.values)
    # Sites on an absorbing boundary have no unknown.
    live, index = first.index < size, first.index.clip(max=size - 1)
    factor = live * np.array([each.factor for each in alike])
    share = live * first.sites.weights / (mass := mass[:, index])
    scale = factor[:, :, None] * share[:, None, :]
    movement = stiffness.take(index[:, None] * size + index, 1) * scale * (-1 / mass[:, :, None])
    moving, projection = (
        _Shared(each[0].real.copy(), each.imag.transpose(1, 0, 2).reshape(-1, len(index)).copy())
        for each in (movement, scale * (index[:, None] == index))
    )
    return moving, projection


class SideBySide(Kinetics):
    """The reactions of several models on the same sites, in `joined` densities."""

    def __init__(self, models: Sequence[Model], sites: Sites, written: Mapping[str, str] | None = None) -> None:
        self.models, self.at, habitat = models, sites, sites.habitat.repeat(len(models))
        # Only those are asked for their weights and places.
        blank = Sites(sites.comm, sites.habitats, habitat, np.empty(len(habitat)), np.empty((len(habitat), 0)))
        super().__init__(models[0], blank, written)

    def taped(self, names: tuple[str, ...]) -> Callable[[np.ndarray, float], np.ndarray]:
        """Rational reactions, from a row of densities for each species. Each call overwrites the last one's result."""
        (clipped, rates), clock = np.zeros((2, len(names), len(self.sites.habitat)), complex), np.zeros(1, complex)
        tape, rows, zero = Tape(), dict(zip(names, clipped, strict=True)), np.zeros((), complex)
        for group in enumerate(self.groups.items()):
            members, function, arguments, slots = self._plan(tuple((name,) for name in names), *group)
            for slot, name in slots:
                arguments[slot] = tape.read(clock) if name is None else tape.read(rows[name], members)
            for row, rate in zip(rates, function(*arguments), strict=True):
                tape.write(row, members, rate)

        def reactions(states: np.ndarray, time: float) -> np.ndarray:
            np.maximum(states, zero, out=clipped)  # complex numbers are ordered by their real parts first
            clock[0] = time
            tape.play()
            return rates

        return reactions

    def _coefficient(self, used: sympy.Symbol, habitats: list[int], members: Any) -> Any:
        if all(model.scope.is_uniform(used) for model in self.models):
            return self.scope.symbol_value(used, None)
        only = {self.sites.habitats[index] for index in habitats}
        by_copy = [self.at.evaluate(model.scope, used, only) for model in self.models]
        return np.array(by_copy).T.ravel()[members]
