"""Whether a steady state or a cycle on a periodic landscape is stable to waves that do not fit its period."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ecotone.discretize.discrete import Discrete
from ecotone.discretize.system import System
from ecotone.dynamics.attractors.settling import NEUTRAL
from ecotone.dynamics.attractors.shooting import Orbit
from ecotone.dynamics.trajectory import Disturbance
from ecotone.parallel import anywhere, greatest
from ecotone.solvers.eigen.bloch import CycleWaves, SteadyWaves, Wave, Waves
from ecotone.solvers.linear.assembled import Settings
from ecotone.solvers.operators.assembled import Operator

_FINE, _ROUGH = 1.5, 3.0  # between the wavenumbers of a scan: a dispersion relation has no narrower hump
_LEAST_GAIN = 5e-3  # in a period
_BAND = (0.05, 5.0)  # times the wavenumbers sqrt(rate / D) of the fastest and the slowest species


def may_form_patterns(discrete: Discrete, system: System, state: np.ndarray) -> bool:
    """Not if the species that affect each other are two camps, with help within and harm between them. Collective.

    Such a system is monotone, as one species or two competitors are, and its fastest disturbance has the period.
    """
    count = len(system.names)
    if not discrete.model.landscape.endless or count == 1:
        return False
    slopes = system.kinetics(system.couplings, system.densities(state))
    return system.responsive or not _is_monotone(system, zip(system.couplings, slopes, strict=True))


def _is_monotone(system: System, slopes: Iterable[tuple[tuple[str, str], Any]]) -> bool:
    count = len(system.names)
    signs = np.zeros((2, count, count))
    for (name, other), slope in slopes:
        if name != other:
            signs[:, system.names.index(name), system.names.index(other)] += np.any(slope > 0), np.any(slope < 0)
    helps, harms = greatest(system.comm, signs)
    group = connected_components(helps + harms, connection="strong")[1]
    helps, harms = (each * (group[:, None] == group) for each in (helps, harms))
    # Join each species and its mirror image to those that must share their camp.
    camp = connected_components(np.block([[helps, harms], [harms, helps]]), directed=False)[1]
    return not (camp[:count] == camp[count:]).any()


def fastest_wave(
    discrete: Discrete,
    system: System,
    state: np.ndarray,
    settings: Settings,
    near: Wave | None = None,
    rough: bool = False,
) -> Wave:
    """`near` is that of a like state, and spares the scan. A `rough` wave is the best of a scan. Collective."""
    operator = system.jacobian(state)
    assert isinstance(operator, Operator)
    size, growth = system.reaction_rates(state)
    size = size or discrete.scales.rate_scale
    waves = SteadyWaves((size, growth), _edge(discrete), operator, system.reach, settings)
    return _fastest(discrete, system, waves, near, rough)


def wave_on_cycle(discrete: Discrete, orbit: Orbit, near: Wave | None) -> Wave | None:
    """The same for a cycle, if that wave grows. It is rough unless it is sought `near` another. Collective."""
    shooting, system = orbit.shooting, orbit.shooting.system
    disturbance = Disturbance(shooting.level, shooting.year, orbit.course, shooting.names)
    stretches = disturbance.stretches
    slopes = [entry for each in stretches for at in each.piece.moments[::3] for entry in each.slopes(at).items()]
    pulses = [entry for each in stretches for entry in each.pulse.items()]
    # A brood that falls as the parents grow more, as in Ricker's model, can make patterns by itself.
    overshoots = anywhere(system.comm, any(np.any(slope < 0) for (a, b), slope in pulses if a == b))
    if not (overshoots or system.responsive) and _is_monotone(system, slopes + pulses):
        return None
    size = max(max(each.rates[0] for each in stretches), 1 / orbit.period)
    reaches = [each.system(0.0).reach for each in stretches]
    waves = CycleWaves(
        (size, size), _edge(discrete), disturbance.legs(), reaches, shooting.weights, shooting.level.settings
    )
    wave = _fastest(discrete, system, waves, near, rough=near is None)
    # A shift along a free cycle has the multiplier 1, but for the error of the steps.
    least = max(waves.at(0 * wave.vector).rate, 0.0) + _LEAST_GAIN / orbit.period
    return wave if wave.rate > least else None


def _edge(discrete: Discrete) -> np.ndarray:
    return np.pi / np.array(discrete.model.geometry.period)


def _fastest(discrete: Discrete, system: System, waves: Waves, near: Wave | None, rough: bool) -> Wave:
    scales, size = discrete.scales, waves.rates[0]
    if near is not None and near.number:
        return waves.fastest([near], _FINE)
    fastest = max(scales.fastest_diffusion[name].max() for name in system.names)
    slowest = min(scales.diffusion[name].min() for name in system.names)
    if not fastest:
        return waves.fastest([], _FINE)
    band = _BAND[0] * np.sqrt(size / fastest), _BAND[1] * np.sqrt(size / slowest)
    peaks = waves.scanned(band, _ROUGH if rough else _FINE)
    return peaks[0] if rough else waves.fastest(peaks, _FINE)


def grows(discrete: Discrete, wave: Wave) -> bool:
    return bool(wave.number) and wave.rate > NEUTRAL * discrete.scales.rate_scale
