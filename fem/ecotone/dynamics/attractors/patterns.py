"""Whether a steady state or a cycle on a periodic landscape is stable to waves that do not fit its period."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.system import System
from ecotone.dynamics.attractors.settling import NEUTRAL
from ecotone.dynamics.attractors.shooting import Orbit
from ecotone.parallel import anywhere, greatest
from ecotone.solvers.eigen.bloch import CycleWaves, SteadyWaves, Wave, Waves
from ecotone.solvers.settings import Settings

_FINE, _ROUGH = 1.5, 3.0  # between the wavenumbers of a scan: a dispersion relation has no narrower hump
_FINEST, _SHARES_OF_A_JUMP = 1.25, (0.3, 8.0)  # the same, and the band, for a kernel's transform, which may swing
_LEAST_GAIN = 5e-3  # in a period
_BAND = (0.05, 5.0)  # times the wavenumbers sqrt(rate / D) of the fastest and the slowest species


def is_monotone(system: System, slopes: Iterable[tuple[tuple[str, str], Any]]) -> bool:
    """Whether the species that affect each other are two camps, with help within and harm between them. Collective.

    So it is for one species or two competitors. The fastest disturbance then has the landscape's period.
    """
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


def cycle_is_monotone(orbit: Orbit) -> bool:
    system, segments = orbit.shooting.system, orbit.linearisation.segments
    slopes = [entry for each in segments for at in each.segment.moments[::3] for entry in each.slopes(at).items()]
    pulses = [entry for each in segments for entry in each.pulse.items()]
    # A brood that falls as the parents grow more, as in Ricker's model, can make patterns by itself.
    overshoots = anywhere(system.comm, any(np.any(slope < 0) for (a, b), slope in pulses if a == b))
    overshoots = overshoots or any(each.harms for each in orbit.linearisation.far)
    return not (overshoots or system.quasilinear) and is_monotone(system, slopes + pulses)


def fastest_at_rest(
    discrete: Discretisation, system: System, state: np.ndarray, settings: Settings, near: Wave | None, rough: bool
) -> Wave:
    size, growth = system.reaction_rates(state)
    rates = size or discrete.scales.rate_scale, growth + system.gain(state)
    waves = SteadyWaves(rates, _edge(discrete), system.jacobian(state), system.reach, settings)
    wave = _fastest(discrete, system, waves, near, rough)
    return replace(wave, grows=bool(wave.number) and wave.rate > NEUTRAL * discrete.scales.rate_scale)


def fastest_on_cycle(discrete: Discretisation, orbit: Orbit, near: Wave | None, rough: bool) -> Wave:
    shooting, segments = orbit.shooting, orbit.linearisation.segments
    size = max(max(each.rates[0] for each in segments), 1 / orbit.period)
    intervals, reaches = partial(orbit.linearisation.intervals, None), [each.system(0.0).reach for each in segments]
    waves = CycleWaves((size, size), _edge(discrete), intervals, reaches, shooting.weights, shooting.level.settings)
    wave = _fastest(discrete, shooting.system, waves, near, rough)
    # A shift along a free cycle has the multiplier 1, but for the error of the steps.
    least = max(waves.at(0 * wave.vector).rate, 0.0) + _LEAST_GAIN / orbit.period
    return replace(wave, grows=wave.rate > least)


def _edge(discrete: Discretisation) -> np.ndarray:
    return np.pi / np.array(discrete.model.geometry.period)


def _fastest(discrete: Discretisation, system: System, waves: Waves, near: Wave | None, rough: bool) -> Wave:
    scales, size = discrete.scales, waves.rates[0]
    if near is not None and near.number:
        return waves.fastest([near], _FINE)
    fastest = max(scales.fastest_diffusion[name].max() for name in system.names)
    slowest = min(scales.diffusion[name].min() for name in system.names)
    lengths = [length / share for length in scales.kernels.values() for share in _SHARES_OF_A_JUMP]
    lengths += [np.sqrt(fastest / size) / _BAND[0], np.sqrt(slowest / size) / _BAND[1]] if fastest else []
    if not lengths:
        return waves.fastest([], _FINE)
    ratio = _FINEST if scales.kernels else _ROUGH if rough else _FINE
    peaks = waves.scanned((1 / max(lengths), 1 / min(lengths)), ratio)
    return peaks[0] if rough else waves.fastest(peaks, _FINE)
