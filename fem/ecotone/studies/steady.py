"""The stable state that the initial densities lead to, and the slowest modes of movement alone."""

import numpy as np

from ecotone.discretize.discrete import Discrete
from ecotone.errors import InputError
from ecotone.model.studies import Modes, Steady
from ecotone.parallel import anywhere, largest
from ecotone.solvers.eigen import nearest
from ecotone.solvers.matrix_free import shifted_solver
from ecotone.studies.communities import Community, community
from ecotone.studies.stage import Measurement, Stage, Unresolved, scales_of_amounts


def measure_steady(stage: Stage, study: Steady) -> Measurement:
    view = stage.view()
    found = community(stage, view.discrete, study.species or stage.model.species)
    if found.cycles:
        stage.warn("The dynamics cycle and never settle. This is the steady state that they go round.")
    elif not found.stable:
        stage.warn("The dynamics found no stable state. This steady state is unstable.")
    densities = {name: density.clip(0) for name, density in found.densities.items()}
    for name in found.living:
        if _fills_what_it_cannot_reach(stage, view.discrete, name, densities[name]):
            stage.warn(
                f"This stable state has {name} in places that it cannot reach from its initial density. "
                "They would stay empty until someone brought it there: `simulate` shows that."
            )
    amounts, value = view.amounts(densities), found.eigenvalue
    assert found.system is not None
    local = found.system.reaction_rates(found.state)[0] or view.discrete.scales.pace
    return Measurement(
        amounts
        | {
            "stable": bool(found.stable),
            "cycles": found.cycles,
            "leading_eigenvalue": [float(value.real), abs(float(value.imag))],
        },
        scales_of_amounts(amounts) | {"leading_eigenvalue": max(abs(value), 0.1 * local)},
        fields=lambda: view.fields("density", "steady density", densities),
        doubt=negative_state(stage, found),
    )


def _fills_what_it_cannot_reach(stage: Stage, discrete: Discrete, name: str, density: np.ndarray) -> bool:
    species, comm = discrete.model.species[name], discrete.comm
    if species.initial is None or species.starts_steady or not discrete.kinetics.vanishes_with(name):
        return False
    start, population = discrete.initial_density(name)[0], discrete.population(name)
    if largest(comm, start) == 0 or not anywhere(comm, bool((start == 0).any())):
        return False
    # One long implicit step of movement leaves exactly nothing where no path leads.
    solver = shifted_solver(population.operator(), stage.settings)
    solver.prepare(1e-6 * discrete.scales.pace)
    reached = population.density(solver.solve(population.load(start)))
    nothing = abs(reached) <= (0.0 if solver.method in ("direct", "") else 1e-6 * largest(comm, reached))
    return anywhere(comm, bool((nothing & (density > stage.tolerance * largest(comm, density))).any()))


def negative_state(stage: Stage, found: Community) -> str | None:
    undershoot = found.undershoot()
    return f"a steady density dips to {-undershoot:.1e} of its peak" if undershoot > stage.tolerance else None


def measure_modes(stage: Stage, study: Modes) -> Measurement:
    view, count = stage.view(), int(study.count)
    discrete = view.discrete
    name = study.species[0] if isinstance(study.species, tuple) else study.species or next(iter(stage.model.species))
    population = discrete.population(name)
    operator = population.operator()
    if discrete.sites.dimension:
        extent = np.ptp(stage.workshop.survey(stage.comm, discrete.model).bounds, axis=0).max()
        slow = float(discrete.scales.diffusion[name].min() / extent**2)
        if 2 * count > operator.size:
            raise Unresolved(f"the mesh has too few nodes for {count} modes")
    else:
        rates = (
            abs(population.values[population.values != 0]) / operator.mass[population.columns[population.values != 0]]
        )
        slow = float(rates.min()) if len(rates) else 1.0
        if count > operator.size and count != Modes().count:
            raise InputError(f"count is {count}, but a network of {operator.size} patches has only that many modes.")
    values, vectors = nearest(operator, 0.1 * slow, min(count, operator.size), stage.settings, repeated=True)
    rounding = 1e-14 * largest(discrete.comm, operator.magnitude) / -largest(discrete.comm, -operator.mass)
    floor = min(max(rounding, 1e-10 * slow), 1e-6 * slow)
    decay = [float(-value.real) if -value.real > floor else 0.0 for value in values[:count]]
    shapes = [population.density(vector.real) for vector in vectors[:count]]
    shapes = [shape / max(largest(discrete.comm, shape), -largest(discrete.comm, -shape), key=abs) for shape in shapes]
    return Measurement(
        {"decay_rates": decay},
        {"decay_rates": [rate or slow for rate in decay]},
        fields=lambda: view.fields("modes", "relative density", {name: shapes}, "mode", range(len(shapes))),
    )
