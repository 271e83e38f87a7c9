"""How the growth rate answers to every parameter, and to better habitat at each place, from the adjoint."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from ecotone.analysis.communities import Community, rare_among_residents, undershoot_of, when_rare
from ecotone.analysis.level import Level, Measurement
from ecotone.discretize.derivatives import Differentiated
from ecotone.discretize.discrete import Discrete
from ecotone.discretize.life_cycle import LifeCycle, stages_of
from ecotone.errors import ComputationError, InputError
from ecotone.model.model import Model
from ecotone.model.scope import Raster
from ecotone.model.tangents import by_parts
from ecotone.parallel import anywhere, total
from ecotone.solvers.matrix_free import shifted_solver
from ecotone.solvers.newton import newton
from ecotone.studies.sensitivity import Sensitivity


def measure(level: Level, study: Sensitivity) -> Measurement:
    """With both eigenvectors held fixed, psi . A phi / psi . M phi is the eigenvalue to second order in any change.

    So each derivative costs one assembly and no eigenvalue solve, whether the parameter is in a reaction, a jump or
    a length. The residents' response takes one linear solve.
    """
    model = level.model
    view = level.view(model, model)
    found, rare = rare_among_residents(level, view, study.invader_in(level.model), study.residents, left=True)
    right, left, comm = rare.mode.right, rare.mode.left, view.discrete.comm
    assert left is not None
    habitats, residents_of = level.discretiser.survey(level.comm, model).habitats, _response(found)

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

    growth_rate = Differentiated(quotient, model, view.discrete, discretise, habitats, rare.scale)
    derivatives, scales, scaled, scales_of_scaled = {}, {}, {}, {}
    for name, numbers in _parameters(model, habitats):
        try:
            derivatives[name], size = growth_rate.by(name, max(map(abs, numbers), default=0.0))
        except InputError as error:
            level.warn(f"There is no derivative in {name}. {error}")
            continue
        scales[name] = max(abs(derivatives[name]), 0.1 * rare.scale / size)
        if len(numbers) == 1:
            scaled[name], scales_of_scaled[name] = numbers.pop() * derivatives[name], size * scales[name]

    worth, density = (rare.life.system.densities(vector) for vector in (left, right))
    leverage = {name: (worth[name] / view.discrete.population(name).factor * density[name]).clip(0) for name in worth}
    whole = total(comm, sum(view.discrete.sites.weights @ each for each in leverage.values()))
    leverage = {name: each / whole for name, each in leverage.items()}
    return Measurement(
        view.discrete,
        {"growth_rate": rare.rate, "derivatives": derivatives, "scaled_derivatives": scaled},
        {"growth_rate": rare.scale, "derivatives": scales, "scaled_derivatives": scales_of_scaled},
        fields=lambda: view.fields("sensitivity", "gain in growth rate per added growth and area", leverage),
        unresolved=undershoot_of(level, found, rare),
    )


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
