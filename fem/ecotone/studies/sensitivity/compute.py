"""How the growth rate answers to every parameter, and to better habitat at each place, from the adjoint."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache, partial

import numpy as np

from ecotone.accuracy.level import Level, Measurement, View
from ecotone.discretize.derivatives import Differentiated
from ecotone.discretize.differences import telling_size
from ecotone.discretize.discrete import Discrete
from ecotone.discretize.life_cycle import LifeCycle, stages_of
from ecotone.dynamics.attractors.search import attractor
from ecotone.dynamics.attractors.steady import Community, Rare, undershoot_of, when_rare
from ecotone.dynamics.invasion.facilitation import grows_best_when_rare
from ecotone.dynamics.invasion.invaders import RareInTime, conditions_of, rare_among, rare_among_residents
from ecotone.errors import ComputationError, InputError
from ecotone.model.expressions.scope import Raster
from ecotone.model.expressions.tangents import by_parts
from ecotone.model.model import Model
from ecotone.parallel import anywhere, total
from ecotone.results.fields import Fields
from ecotone.solvers.linear.stencil import shifted_solver
from ecotone.solvers.nonlinear.newton import newton
from ecotone.studies.sensitivity import Sensitivity

_NUDGE = 0.02  # of a parameter, on the first level

type Derivative = Callable[[str, float], tuple[float, float]]


def measure(level: Level, study: Sensitivity) -> Measurement:
    model = level.model
    view = level.view(model, model)
    found, rare = rare_among_residents(level, view, study.invader_in(level.model), study.residents, left=True)
    habitats = level.discretiser.survey(level.comm, model).habitats
    if isinstance(rare, RareInTime):
        derivative, leverage = _by_differences(level, found, rare), rare.growth.leverage
    else:
        derivative, leverage = _by_adjoint(level, view, found, rare, habitats), partial(_leverage, rare)
    derivatives, scales, scaled, scales_of_scaled = {}, {}, {}, {}
    for name, numbers in _parameters(model, habitats):
        try:
            derivatives[name], size = derivative(name, max(map(abs, numbers), default=0.0))
        except InputError as error:
            level.warn(f"There is no derivative in {name}. {error}")
            continue
        scales[name] = max(abs(derivatives[name]), 0.1 * rare.scale / size)
        if len(numbers) == 1:
            scaled[name], scales_of_scaled[name] = numbers.pop() * derivatives[name], size * scales[name]

    @cache
    def fields() -> dict[str, Fields]:
        gains = {name: each.clip(0) for name, each in leverage().items()}
        whole = total(view.discrete.comm, sum(view.discrete.sites.weights @ each for each in gains.values()))
        shares = {name: each / whole for name, each in gains.items()}
        return view.fields("sensitivity", "gain in growth rate per added growth and area", shares)

    return Measurement(
        view.discrete,
        {"growth_rate": rare.rate, "derivatives": derivatives, "scaled_derivatives": scaled},
        {"growth_rate": rare.scale, "derivatives": scales, "scaled_derivatives": scales_of_scaled},
        {
            "resident_state": found.behaviour,
            "grows_best_when_rare": grows_best_when_rare(level, view, rare.life.names, found),
            **conditions_of(rare),
        },
        fields=fields if view.discrete.sites.dimension else dict,
        unresolved=undershoot_of(level, found, rare),
    )


def _leverage(rare: Rare) -> Mapping[str, np.ndarray]:
    """Density times reproductive value."""
    assert rare.mode.left is not None
    worth, density = (rare.life.system.densities(vector) for vector in (rare.mode.left, rare.mode.right))
    return {name: worth[name] / rare.life.discrete.population(name).factor * density[name] for name in worth}


def _by_differences(level: Level, found: Community, rare: Rare) -> Derivative:
    """Of the Floquet exponent itself, to second order in a nudge that shrinks from level to level."""
    model, share = level.model, _NUDGE * (level.step_density / 1.5) ** -2

    def derivative(parameter: str, size: float) -> tuple[float, float]:
        if rare.error:
            raise InputError("The residents never repeat, and the error of sampling would swamp it.")

        def rate(change: float) -> float:
            view = level.view(model.shifted(parameter, change), model)
            return rare_among(level, view, rare.life.names[0], attractor(level, view, found.densities, near=found)).rate

        size = size or telling_size(rate, rare.rate, rare.scale)
        step = min(share, _NUDGE) * size
        with suppress(InputError):
            return (rate(step) - rate(-step)) / (2 * step), size
        with suppress(InputError):  # at a bound
            return (4 * rate(step) - rate(2 * step) - 3 * rare.rate) / (2 * step), size
        return (4 * rate(-step) - rate(-2 * step) - 3 * rare.rate) / (-2 * step), size

    return derivative


def _by_adjoint(level: Level, view: View, found: Community, rare: Rare, habitats: tuple[str, ...]) -> Derivative:
    """With both eigenvectors held fixed, psi . A phi / psi . M phi is the eigenvalue to second order in any change.

    So each derivative costs one assembly and no eigenvalue solve, whether the parameter is in a reaction, a jump or
    a length. The residents' response takes one linear solve.
    """
    model, right, left, comm = level.model, rare.mode.right, rare.mode.left, view.discrete.comm
    assert left is not None
    residents_of = _response(found)

    def discretise(varied: Model) -> Discrete:
        discrete = level.view(varied, model).discrete
        if len(discrete.system(rare.life.names).mass) != len(right):
            raise InputError("It changes the number of unknowns.")
        return discrete

    def quotient(discrete: Discrete) -> complex:
        densities = residents_of(discrete)
        if stages_of(discrete, rare.life.names[0], densities) != rare.life.names:
            # A rate that was zero has closed a life cycle, of which the eigenvectors know nothing.
            real = discrete.model.scope.dtype is float
            return when_rare(discrete, rare.life.names[0], densities, level.settings).rate if real else np.nan
        life = LifeCycle(discrete, rare.life.names, densities, rare.life.units)
        change, mass = left @ (life.gain(right) - life.moved(right)), left @ (life.mass * right)
        return by_parts(partial(total, comm), change) / by_parts(partial(total, comm), mass)

    return Differentiated(quotient, model, view.discrete, discretise, habitats, rare.scale).by


def _response(found: Community) -> Callable[[Discrete], dict[str, np.ndarray]]:
    """The residents' densities in a nearby model, to first order: w - J^-1 (rate of w there - rate of w here)."""
    system = found.system
    if system is None:
        return lambda _: {}
    state = newton(system, found.state, np.full(len(system.names), system.peaks(found.state).max()), found.settings)
    if state is None:
        raise ComputationError("The residents' steady state is at a bifurcation, so the growth rate has no derivative.")
    solver, rest = shifted_solver(system.jacobian(state), found.settings, definite=False), system.rate(state)
    solver.prepare(0.0)

    def densities(discrete: Discrete) -> dict[str, np.ndarray]:
        nearby = discrete.system(system.names)
        push = nearby.rate(state) - rest
        if anywhere(system.comm, not np.isfinite(push).all()):
            raise InputError("The residents' reactions are not finite beside it.")
        stepped = np.iscomplexobj(push)  # and then its real part is only rounding
        return nearby.densities(state + by_parts(solver.solve, push - push.real * stepped))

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
