"""The eigenvalues of movement nearest to zero, by shift and invert."""

import numpy as np

from ecotone.accuracy.estimate import Estimate
from ecotone.accuracy.level import Level
from ecotone.accuracy.measurement import Measurement
from ecotone.errors import InputError, Unresolved
from ecotone.parallel import largest
from ecotone.solvers.eigen.spectrum import nearest
from ecotone.studies.modes import Modes


def measure(level: Level, study: Modes) -> Measurement:
    view, count = level.view(), int(study.count)
    discrete = view.discrete
    name = study.species[0] if isinstance(study.species, tuple) else study.species or next(iter(level.model.species))
    population = discrete.system([name], rare_among={}).populations[0]
    if discrete.sites.dimension and not all(map(discrete.model.movement[name].moves_in, discrete.sites.habitats)):
        raise InputError.at(("species", name, "diffusion"), "is 0 somewhere, so there its modes never decay.")
    operator = population.operator()
    if discrete.sites.dimension:
        extent = np.ptp(level.discretiser.survey(level.comm, discrete.model).bounds, axis=0).max()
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
    values, vectors = nearest(operator, 0.1 * slow, min(count, operator.size), level.settings, repeated=True)
    rounding = 1e-14 * largest(discrete.comm, operator.magnitude) / -largest(discrete.comm, -operator.mass)
    floor = min(max(rounding, 1e-10 * slow), 1e-6 * slow)
    decay = [float(-value.real) if -value.real > floor else 0.0 for value in values[:count]]
    shapes = [population.density(vector.real) for vector in vectors[:count]]
    shapes = [shape / max(largest(discrete.comm, shape), -largest(discrete.comm, -shape), key=abs) for shape in shapes]
    return Measurement(
        discrete,
        {"decay_rates": [Estimate(rate, rate or slow) for rate in decay]},
        fields=lambda: view.fields("modes", "relative density", {name: shapes}, "mode", range(len(shapes))),
    )
