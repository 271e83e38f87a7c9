"""The state that the dynamics settle on, and its leading eigenvalue."""

import numpy as np

from ecotone.accuracy.level import Level, Measurement, scales_of_amounts
from ecotone.discretize.discrete import Discrete
from ecotone.dynamics.attractors.patterns import fastest_wave, grows, may_form_patterns
from ecotone.dynamics.attractors.steady import community, negative_state
from ecotone.parallel import anywhere, largest
from ecotone.solvers.eigen.bloch import Wave
from ecotone.solvers.linear.stencil import shifted_solver
from ecotone.studies.steady import Steady


def measure(level: Level, study: Steady) -> Measurement:
    view = level.view()
    found = community(level, view.discrete, study.species or level.model.species)
    if found.cycles:
        level.warn("The dynamics cycle and never settle. This is the steady state that they go round.")
    elif not found.stable:
        level.warn("The dynamics found no stable state. This steady state is unstable.")
    densities = {name: density.clip(0) for name, density in found.densities.items()}
    unreached = [n for n in found.living if _fills_what_it_cannot_reach(level, view.discrete, n, densities[n])]
    for name in unreached:
        level.warn(f"This stable state has {name} in places that it cannot reach from its initial density.")
    amounts, value = view.amounts(densities), found.eigenvalue
    assert found.system is not None
    local = found.system.reaction_rates(found.state)[0] or view.discrete.scales.rate_scale
    patterns, scales, wave = {}, {}, None
    if view.discrete.model.landscape.endless:
        wave = Wave(float(value.real), np.zeros(1))
        if may_form_patterns(view.discrete, found.system, found.state):
            wave = fastest_wave(view.discrete, found.system, found.state, level.settings, level.handed)
        patterns = {"pattern_rate": wave.rate, "pattern_wavenumber": wave.number}
        scales = {"pattern_rate": max(abs(wave.rate), 0.1 * local)}
    if patterned := wave is not None and grows(view.discrete, wave):
        level.warn(
            "This steady state has the landscape's period, but is unstable to other waves: patterns with a wavelength "
            f"of about {2 * np.pi / wave.number:.3g} grow. A `line` with `repeat` shows them."  # type: ignore[union-attr]
        )
    return Measurement(
        view.discrete,
        amounts
        | patterns
        | {
            "stable": bool(found.stable) and not patterned,
            "cycles": found.cycles,
            "leading_eigenvalue": [float(value.real), abs(float(value.imag))],
        },
        scales_of_amounts(amounts) | scales | {"leading_eigenvalue": max(abs(value), 0.1 * local)},
        {"out_of_reach": unreached} if unreached else {},
        fields=lambda: view.fields("density", "steady density", densities),
        unresolved=negative_state(level, found),
        hand_on=wave,
    )


def _fills_what_it_cannot_reach(level: Level, discrete: Discrete, name: str, density: np.ndarray) -> bool:
    species, comm = discrete.model.species[name], discrete.comm
    if species.initial is None or species.starts_steady or not discrete.kinetics.vanishes_with(name):
        return False
    start, population = discrete.initial_density(name)[0], discrete.population(name)
    if getattr(population, "flux", None):
        return False
    if largest(comm, start) == 0 or not anywhere(comm, bool((start == 0).any())):
        return False
    # One long implicit step of movement leaves exactly nothing where no path leads.
    solver = shifted_solver(population.operator(), level.settings)
    solver.prepare(1e-6 * discrete.scales.rate_scale)
    reached = population.density(solver.solve(population.load(start)))
    nothing = abs(reached) <= (0.0 if solver.method in ("direct", "") else 1e-6 * largest(comm, reached))
    return anywhere(comm, bool((nothing & (density > level.tolerance * largest(comm, density))).any()))
