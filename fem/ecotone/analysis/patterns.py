"""Whether a steady state on a periodic landscape is stable to waves that do not fit its period."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from ecotone.discretize.discrete import Discrete
from ecotone.discretize.system import System
from ecotone.parallel import greatest
from ecotone.solvers.bloch import Wave, Waves
from ecotone.solvers.linear import Settings
from ecotone.solvers.settling import NEUTRAL
from ecotone.sparse import Operator

_FINE, _ROUGH = 1.5, 3.0  # between the wavenumbers of a scan: a dispersion relation has no narrower hump
_BAND = (0.05, 5.0)  # times the wavenumbers sqrt(rate / D) of the fastest and the slowest species


def may_form_patterns(discrete: Discrete, system: System, state: np.ndarray) -> bool:
    """Not if the species that affect each other are two camps, with help within and harm between them. Collective.

    Such a system is monotone, as one species or two competitors are, and its fastest disturbance has the period.
    """
    count = len(system.names)
    if not discrete.model.landscape.endless or count == 1:
        return False
    if system.responsive:
        return True
    signs = np.zeros((2, count, count))
    for (name, other), slope in zip(
        system.couplings, system.kinetics(system.couplings, system.densities(state)), strict=True
    ):
        if name != other:
            signs[:, system.names.index(name), system.names.index(other)] = np.any(slope > 0), np.any(slope < 0)
    helps, harms = greatest(system.comm, signs)
    group = connected_components(helps + harms, connection="strong")[1]
    helps, harms = (each * (group[:, None] == group) for each in (helps, harms))
    # Join each species and its mirror image to those that must share their camp.
    camp = connected_components(np.block([[helps, harms], [harms, helps]]), directed=False)[1]
    return bool((camp[:count] == camp[count:]).any())


def fastest_wave(
    discrete: Discrete,
    system: System,
    state: np.ndarray,
    settings: Settings,
    near: Wave | None = None,
    rough: bool = False,
) -> Wave:
    """`near` is that of a like state, and spares the scan. A `rough` wave is the best of a scan. Collective."""
    scales, operator = discrete.scales, system.jacobian(state)
    assert isinstance(operator, Operator)
    size, growth = system.reaction_rates(state)
    size = size or scales.rate_scale
    waves = Waves(operator, system.reach, (size, growth), np.pi / np.array(discrete.model.geometry.period), settings)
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
