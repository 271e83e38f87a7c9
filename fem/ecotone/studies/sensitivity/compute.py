"""How the growth rate answers to every parameter, and to better habitat at each place, from the adjoint."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial

import numpy as np

from ecotone.accuracy.estimate import Estimate
from ecotone.accuracy.level import Level
from ecotone.accuracy.measurement import Measurement
from ecotone.accuracy.view import View
from ecotone.discretize.derivatives import Differentiated
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.life_cycle import LifeCycle, stages_of
from ecotone.discretize.peaks import highest_place
from ecotone.dynamics.attractors.attractor import Attractor
from ecotone.dynamics.attractors.search import attractor
from ecotone.dynamics.invasion.facilitation import grows_best_when_rare
from ecotone.dynamics.invasion.growth import Invader, invader_of
from ecotone.dynamics.invasion.invaders import conditions_of, rare_among, rare_among_residents, undershoot_of
from ecotone.errors import ComputationError, InputError
from ecotone.model.expressions.scope import Raster
from ecotone.model.expressions.tangents import by_parts
from ecotone.model.model import Model
from ecotone.parallel import anywhere, total
from ecotone.results.fields import Fields
from ecotone.solvers.differences import difference, telling_size
from ecotone.solvers.nonlinear.newton import response, steady_state
from ecotone.studies.sensitivity import Sensitivity

_NUDGE = 0.02  # of a parameter, on the first level

type Derivative = Callable[[str, float], tuple[float, float]]


def measure(level: Level, study: Sensitivity) -> Measurement:
    model = level.model
    view = level.view(model, model)
    found, rare = rare_among_residents(level, view, study.invader_in(level.model), study.residents, left=True)
    habitats = level.survey.habitats
    derivative = _by_adjoint(level, view, found, rare) if rare.is_autonomous else _by_differences(level, found, rare)
    derivatives, scaled = {}, {}
    for name, numbers in _parameters(model, habitats):
        try:
            slope, size = derivative(name, max(map(abs, numbers), default=0.0))
        except InputError as error:
            level.warn(f"There is no derivative in {name}. {error}")
            continue
        scale = max(abs(slope), 0.1 * rare.scale / size)
        derivatives[name] = Estimate(slope, scale)
        if len(numbers) == 1:
            scaled[name] = Estimate(numbers.pop() * slope, size * scale)

    @cache
    def gains() -> dict[str, np.ndarray]:
        return {name: each.clip(0) for name, each in rare.leverage().items()}

    best = (
        {}
        if study.sweep or view.reduced
        else highest_place(view.discrete, level.survey, np.sum([*gains().values()], axis=0))
    )

    @cache
    def fields() -> dict[str, Fields]:
        whole = total(view.discrete.comm, sum(view.discrete.sites.weights @ each for each in gains().values()))
        shares = {name: each / whole for name, each in gains().items()}
        drawn = view.fields("sensitivity", "gain in growth rate per added growth and area", shares)
        return {
            key: each.marked({"best place": (best["x"], best["y"])} if "y" in best else {})
            for key, each in drawn.items()
        }

    return Measurement(
        view.discrete,
        {"growth_rate": Estimate(rare.rate, rare.scale), "derivatives": derivatives, "scaled_derivatives": scaled},
        {
            "resident_state": found.behaviour,
            "grows_best_when_rare": grows_best_when_rare(level, view, rare.life.names, found),
            **conditions_of(rare),
            **({"best_place": best} if best else {}),
        },
        fields=fields if view.discrete.sites.dimension else dict,
        unresolved=undershoot_of(level, found, rare),
    )


def _by_differences(level: Level, found: Attractor, rare: Invader) -> Derivative:
    """Of the Floquet exponent itself, to second order in a nudge that shrinks from level to level."""
    model, share = level.model, _NUDGE * (level.step_density / 1.5) ** -2

    def derivative(parameter: str, size: float) -> tuple[float, float]:
        if rare.error:
            raise InputError("The residents never repeat, and the error of sampling would swamp it.")

        def rate(change: float) -> float:
            view = level.view(model.shifted(parameter, change), model)
            return rare_among(level, view, rare.life.names[0], attractor(level, view, found.densities, near=found)).rate

        size = size or telling_size(rate, rare.rate, rare.scale)
        return difference(rate, min(share, _NUDGE) * size, rare.rate).slope, size

    return derivative


def _by_adjoint(level: Level, view: View, found: Attractor, rare: Invader) -> Derivative:
    """With both eigenvectors held fixed, psi . A phi / psi . M phi is the eigenvalue to second order in any change.

    So each derivative costs one assembly and no eigenvalue solve, whether the parameter is in a reaction, a jump or
    a length. The residents' response takes one linear solve.
    """
    model, right, left, comm = level.model, rare.mode.right, rare.mode.left, view.discrete.comm
    assert left is not None
    residents_of = _response(level, found)

    def discretise(varied: Model) -> Discretisation:
        discrete = level.view(varied, model).discrete
        if len(discrete.system(rare.life.names).mass) != len(right):
            raise InputError("It changes the number of unknowns.")
        return discrete

    def quotient(discrete: Discretisation) -> complex:
        densities = residents_of(discrete)
        if (stages := stages_of(discrete, rare.life.names[0], densities)) != rare.life.names:
            # A rate that was zero has closed a life cycle, of which the eigenvectors know nothing.
            if discrete.model.scope.dtype is not float:
                return np.nan
            return invader_of(LifeCycle(discrete, stages, densities), level.settings).rate
        life = LifeCycle(discrete, rare.life.names, densities, rare.life.units)
        change, mass = left @ (life.gain(right) - life.moved(right)), left @ (life.mass * right)
        return by_parts(partial(total, comm), change) / by_parts(partial(total, comm), mass)

    return Differentiated(quotient, model, view.discrete, discretise, level.survey.habitats, rare.scale).by


def _response(level: Level, found: Attractor) -> Callable[[Discretisation], dict[str, np.ndarray]]:
    """The residents' densities in a nearby model, to first order: w - J^-1 (rate of w there - rate of w here)."""
    system = found.system
    if system is None:
        return lambda _: {}
    guess = system.state(found.densities)
    state = steady_state(system, guess, np.full(len(system.names), system.peaks(guess).max()), level.settings)
    if state is None:
        raise ComputationError("The residents' steady state is at a bifurcation, so the growth rate has no derivative.")
    respond, rest = response(system, state, level.settings), system.rate(state)

    def densities(discrete: Discretisation) -> dict[str, np.ndarray]:
        nearby = discrete.system(system.names)
        push = nearby.rate(state) - rest
        if anywhere(system.comm, not np.isfinite(push).all()):
            raise InputError("The residents' reactions are not finite beside it.")
        stepped = np.iscomplexobj(push)  # and then its real part is only rounding
        return nearby.densities(state + by_parts(respond, push - push.real * stepped))

    return densities


def _parameters(model: Model, habitats: tuple[str, ...]) -> Iterator[tuple[str, set[float]]]:
    """Each parameter or entry of a table: its name for --set, and the numbers that it takes."""
    for name, value in model.parameters.items():
        if isinstance(value, Raster):
            continue
        entries = (
            {f"{name}.{key}": (item, key) for key, item in value.items()}
            if isinstance(value, Mapping)
            else {name: (value, None)}
        )
        for label, (written, key) in entries.items():
            where = (key,) if key in habitats else habitats
            if not any(model.scope.needs(written, habitat) & {"species", "t"} for habitat in where):
                constant = not any(model.scope.needs(written, habitat) for habitat in where)
                yield label, {model.scope.number(written, habitat) for habitat in where if constant}
