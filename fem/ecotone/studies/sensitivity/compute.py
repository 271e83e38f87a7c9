"""How the growth rate answers to every parameter, and to better habitat at each place, from the adjoint."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ecotone.analysis.communities import doubt_about, rare_among_residents, when_rare
from ecotone.analysis.stage import Measurement, Stage
from ecotone.discretize.life_cycle import LifeCycle, stages_of
from ecotone.discretize.steps import coefficients_of, comparisons
from ecotone.errors import ComputationError, InputError
from ecotone.model.model import Model
from ecotone.model.scope import Raster
from ecotone.parallel import total
from ecotone.solvers.newton import newton
from ecotone.studies.sensitivity import Sensitivity

_NUDGE = 1e-4


def measure(stage: Stage, study: Sensitivity) -> Measurement:
    """With both eigenvectors held fixed, psi . A phi / psi . M phi is the eigenvalue to second order in any change.

    So each derivative costs two assemblies and no eigenvalue solve, whether the parameter is in a reaction, a jump or
    a length. The residents are brought to their new steady state each time.
    """
    model = stage.model
    view = stage.view(model, model)
    found, rare = rare_among_residents(stage, view, study.invader_in(stage.model), study.residents, left=True)
    right, left, comm = rare.mode.right, rare.mode.left, view.discrete.comm
    assert left is not None
    habitats = stage.workshop.survey(stage.comm, model).habitats
    steps = comparisons(model, habitats, coefficients_of(model))

    def quotient(varied: Model) -> float:
        if comparisons(varied, habitats, coefficients_of(varied)) != steps:
            raise InputError("It moves a step in a coefficient, which the mesh cannot follow.")
        discrete, densities = stage.view(varied, model).discrete, {}
        if len(discrete.system(rare.life.names).mass) != len(right):
            raise InputError("It changes the number of unknowns.")
        if found.system is not None:
            system = discrete.system(found.system.names)
            state = newton(
                system, found.state, np.full(len(system.names), found.system.peaks(found.state).max()), stage.settings
            )
            if state is None:
                raise ComputationError(
                    "The residents' steady state is at a bifurcation, so the growth rate has no derivative."
                )
            densities = system.densities(state)
        if stages_of(discrete, rare.life.names[0], densities) != rare.life.names:
            # A rate that was zero has closed a life cycle, of which the eigenvectors know nothing.
            return when_rare(discrete, rare.life.names[0], densities, stage.settings).rate
        life = LifeCycle(discrete, rare.life.names, densities, rare.life.units)
        return total(comm, left @ (life.gain(right) - life.moved(right))) / total(comm, left @ (life.mass * right))

    derivatives, scales, centre = {}, {}, quotient(model)
    scaled, scales_of_scaled = {}, {}
    for name, written, numbers in _parameters(model, habitats):

        def nudged(change: float, name: str = name, written: Any = written) -> float:
            value = f"({written}) + {change!r}" if isinstance(written, str) else written + change
            return quotient(model.with_parameters({name: value}))

        size = max(map(abs, numbers), default=0.0)
        try:
            derivatives[name], size = _derivative(nudged, centre, size, rare.scale)
        except InputError as error:
            stage.warn(f"There is no derivative in {name}. {error}")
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
        doubt=doubt_about(stage, found, rare),
    )


def _derivative(nudged: Callable[[float], float], centre: float, size: float, scale: float) -> tuple[float, float]:
    """And the parameter's size. If that is zero, no step is known to be small until a smaller one agrees with it."""
    trusted, before = size > 0, np.inf
    size = size or _telling_size(nudged, centre, scale)
    for step in _NUDGE * size / 10.0 ** np.arange(5):
        slope, bend = _parabola(nudged, centre, float(step))
        allowed = max(abs(slope), 0.1 * scale / size)
        if abs(bend) < 0.02 * allowed and (trusted or abs(slope - before) < 1e-5 * allowed):
            return slope, size
        before = slope
    raise InputError("The growth rate has a kink or an infinite slope there.")


def _parabola(nudged: Callable[[float], float], centre: float, step: float) -> tuple[float, float]:
    """The slope, and half its change over a step, from one side if the other is refused."""
    changes, refusal = {0.0: 0.0}, ""
    for steps in (-1.0, 1.0, 2.0, -2.0):
        try:
            changes[steps] = nudged(steps * step) - centre
        except InputError as error:
            refusal = str(error)
        if len(changes) == 3:
            bend, slope, _ = np.polyfit(list(changes), list(changes.values()), 2) / step
            return float(slope), float(bend)
    raise InputError(f"It cannot be changed a little. {refusal}")


def _telling_size(nudged: Callable[[float], float], centre: float, scale: float) -> float:
    """For a parameter that is zero and so has no size of its own: one that would move the rate by about `scale`."""
    size, usable = 1.0, 1.0
    for _ in range(8):
        try:
            effect = abs(nudged(_NUDGE * size) - centre) / (_NUDGE * scale)
        except (InputError, ComputationError):
            if size > 1:
                break
            size *= 1e-3
            continue
        if 0.01 < effect < 10:
            return size
        if effect >= 10 and size > 1:
            break
        if effect > 1e-9:
            usable = size
        size /= float(np.clip(effect, 1e-4, 1e4))
    return usable


def _parameters(model: Model, habitats: tuple[str, ...]) -> Iterator[tuple[str, Any, set[float]]]:
    """Each parameter or entry of a table: its name for --set, its value as written, and the numbers that it takes."""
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
                yield label, written, {model.scope.number(written, habitat) for habitat in where if constant}
