"""The state that the dynamics settle on, and its leading eigenvalue."""

import numpy as np

from ecotone.accuracy.estimate import Estimate, estimated, scales_of_amounts
from ecotone.accuracy.level import Level
from ecotone.accuracy.measurement import Measurement
from ecotone.discretize.discretisation import Discretisation
from ecotone.dynamics.attractors.steady import settled_state
from ecotone.parallel import anywhere, largest
from ecotone.solvers.eigen.bloch import Wave
from ecotone.studies.steady import Steady

_LEAST_RATE = 0.1  # of the reactions' rates: the scale of an eigenvalue that is near zero


def measure(level: Level, study: Steady) -> Measurement:
    view = level.view()
    discrete = view.discrete
    found = settled_state(level, discrete, study.species or level.model.species)
    assert found.system is not None
    if found.cycles:
        level.warn("The dynamics cycle and never settle. This is the steady state that they go round.")
    elif not found.stable:
        level.warn("The dynamics found no stable state. This steady state is unstable.")
    densities = {name: density.clip(0) for name, density in found.densities.items()}
    unreached = [name for name in found.living if _fills_what_it_cannot_reach(level, discrete, name, densities[name])]
    for name in unreached:
        level.warn(f"This stable state has {name} in places that it cannot reach from its initial density.")

    amounts, leading = view.amounts(densities), found.eigenvalue
    least = _LEAST_RATE * (found.system.reaction_rates(found.state)[0] or discrete.scales.rate_scale)
    values = estimated(amounts, scales_of_amounts(amounts))
    wave = Wave(float(leading.real), np.zeros(1))
    if found.may_form_patterns(discrete):
        wave = found.fastest_wave(discrete, level.handed)
    if discrete.model.landscape.endless:
        values |= {"pattern_rate": Estimate(wave.rate, max(abs(wave.rate), least)), "pattern_wavenumber": wave.number}
    if wave.grows:
        level.warn(
            "This steady state has the landscape's period, but is unstable to other waves: patterns with a wavelength "
            f"of about {2 * np.pi / wave.number:.3g} grow. A `line` with `repeat` shows them."
        )
    values |= {"stable": bool(found.stable) and not wave.grows, "cycles": found.cycles}
    values["leading_eigenvalue"] = estimated([float(leading.real), abs(float(leading.imag))], max(abs(leading), least))
    return Measurement(
        discrete,
        values,
        {"out_of_reach": unreached} if unreached else {},
        fields=lambda: view.fields("density", "steady density", densities),
        unresolved=found.negative(level.tolerance),
        hand_on=wave,
    )


def _fills_what_it_cannot_reach(level: Level, discrete: Discretisation, name: str, density: np.ndarray) -> bool:
    species, comm = discrete.model.species[name], discrete.comm
    if species.initial is None or species.starts_steady or not discrete.kinetics.vanishes_with(name):
        return False
    start, population = discrete.initial_density(name)[0], discrete.population(name)
    if population.terms or discrete.model.kernels:
        return False
    if largest(comm, start) == 0 or not anywhere(comm, bool((start == 0).any())):
        return False
    # One long implicit step of movement leaves exactly nothing where no path leads.
    solver = population.operator().solver(level.settings)
    solver.prepare(1e-6 * discrete.scales.rate_scale)
    reached = population.density(solver.solve(population.load(start)))
    nothing = abs(reached) <= (1e-6 * largest(comm, reached) if solver.accuracy else 0.0)
    return anywhere(comm, bool((nothing & (density > level.tolerance * largest(comm, density))).any()))
