"""The densities, rates and lengths that are typical of a model, found from its reactions before any mesh exists.

Nothing here assumes a unit: every default follows from these.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI

import numpy as np

from ecotone.discretize.kinetics import Kinetics
from ecotone.discretize.scales.peaks import Peak
from ecotone.discretize.scales.steps import coefficients_of, comparisons, peaks_of, steps_of
from ecotone.discretize.sites import Sites
from ecotone.meshing.survey import Survey
from ecotone.model.chance import extreme_draws
from ecotone.model.expressions.algebra import X, Y, symbols_in
from ecotone.model.expressions.scope import SPACE, Raster
from ecotone.model.model import Model
from ecotone.model.records import Table
from ecotone.model.species.keys import ByHabitat

_NOTHING_ARRIVES = SimpleNamespace(spread=np.zeros_like, back=np.zeros_like)
_UNUSUAL = 0.01  # the share of the draws, at either end, that a mesh need not suit
_TRIALS = np.append(0.0, 2.0 ** np.arange(-70, 71))


@dataclass(frozen=True)
class Scales:
    """density: by species, about the highest that it reaches.
    rate, diffusion: by species, the largest per-capita rate and the least diffusion coefficient in each habitat.
    Where it stays put, that coefficient is infinite, as it then sets no length.
    growth, speed: likewise, the highest per-capita rate when alone and rare, and the fastest drift.
    rate_scale: the largest of the rates, or that of mixing if nothing reacts.
    steps: by axis, where an expression steps. stepped: whether a coefficient does, and not only an initial density.
    slanted: whether a coefficient steps along some other line than one of constant x or y.
    sharp: whether a diffusion vanishes with the densities, which gives fronts a corner.
    peaks, releases: find the narrow peaks of the coefficients, and of the initial densities.
    kernels: by name, the median jump.
    """

    density: dict[str, float]
    rate: dict[str, np.ndarray]
    diffusion: dict[str, np.ndarray]
    fastest_diffusion: dict[str, np.ndarray]
    growth: dict[str, np.ndarray]
    speed: dict[str, np.ndarray]
    rate_scale: float
    steps: tuple[tuple[float, ...], ...]
    stepped: bool
    slanted: bool
    sharp: bool
    peaks: Callable[[], dict[Peak, set[str]]]
    releases: Callable[[], dict[Peak, set[str]]]
    kernels: dict[str, float]

    def reach(self, name: str, rate_scale: float) -> np.ndarray:
        """By habitat, the distance sqrt(D / rate) over which densities change, for a rate of at least `rate_scale`."""
        return np.sqrt(self.diffusion[name] / np.maximum(self.rate[name], max(rate_scale, 1e-200)))

    def layer(self, name: str, rate_scale: float) -> np.ndarray:
        """By habitat, the thickness 2 D / v of the layers that drift makes; with no diffusion, v / rate."""
        speed, diffusion, rate = self.speed[name], self.diffusion[name], np.maximum(self.rate[name], rate_scale)
        with np.errstate(all="ignore"):
            return np.where(speed > 0, np.where(np.isinf(diffusion), speed / rate, 2 * diffusion / speed), np.inf)


class _Samples(Sites):
    """Every trial density at a few places in every habitat. A raster stands in with its whole range of values."""

    def read_raster(self, name: str, source: Raster, points: np.ndarray) -> np.ndarray:
        from ecotone.meshing.maps.sampling import raster_range

        values = np.linspace(*raster_range(source, ("parameters", name, "raster")), len(points) // len(_TRIALS))
        return np.repeat(values, len(_TRIALS))


def model_scales(model: Model, survey: Survey) -> Scales:
    """The extremes over any seasons and draws. A pulse counts as a reaction, and a season's length sets a rate."""
    if model.random:
        draws = extreme_draws(model.laws, _UNUSUAL)
        return _extreme_scales([model_scales(model.overridden(draw), survey) for draw in draws], 0.0)
    if not model.seasons:
        return _constant_scales(model.opening, survey)
    models = [frozen for _, _, frozen in model.snapshots]
    for season, during, start in zip(model.seasons, model.during, model.season_starts, strict=False):
        gains = {name: _gain(name, season.pulse.get(name, name), model.year) for name in model.species}
        species = Table({name: each.changed(reaction=gains[name]) for name, each in model.species.items()})
        models += [during.at(start).changed(species=species)] if season.pulse else []
    return _extreme_scales([_constant_scales(each, survey) for each in models], 1 / np.diff(model.season_starts).max())


def _extreme_scales(parts: list[Scales], pace: float) -> Scales:
    def extreme(key: str, pick: Any = np.max) -> dict[str, Any]:
        return {name: pick([getattr(part, key)[name] for part in parts], axis=0) for name in getattr(parts[0], key)}

    rate = {name: np.maximum(values, pace) for name, values in extreme("rate").items()}
    return Scales(
        # Where nothing limits a density, its scale is a mere 1.
        {name: max({part.density[name] for part in parts} - {1.0}, default=1.0) for name in rate},
        rate, extreme("diffusion", np.min), extreme("fastest_diffusion"), extreme("growth", np.mean), extreme("speed"),
        max(float(each.max()) for each in rate.values()) or parts[0].rate_scale,
        tuple(tuple(sorted(set().union(*axis))) for axis in zip(*(part.steps for part in parts), strict=True)),
        any(part.stepped for part in parts), any(part.slanted for part in parts),
        any(part.sharp for part in parts),
        lambda: {peak: where for part in parts for peak, where in part.peaks().items()}, parts[0].releases,
        extreme("kernels", np.min),
    )  # fmt: skip


def _gain(name: str, pulse: ByHabitat, year: float) -> Any:
    """The reaction that would do in a year what the pulse does at once. Its logarithm keeps large broods in scale."""
    if isinstance(pulse, Mapping):
        return Table({habitat: _gain(name, each, year) for habitat, each in pulse.items()})
    # A stocking that is lost in rounding beside a huge density must not look like a limit to growth.
    gain = f"log(clip((({pulse}) + 1e-200) / ({name} + 1e-200), 0.1, 10)) + 1e-60 * max({name} - 1, 0)"
    return f"{name} * ({gain}) / {year!r}"


def _constant_scales(model: Model, survey: Survey) -> Scales:
    scope, names, habitats = model.scope, tuple(model.species), survey.habitats
    coefficients = coefficients_of(model)
    varies = survey.dimension > 0 and any(scope.needs(value, h) & SPACE for value in coefficients for h in habitats)
    samples = _samples(habitats, tuple(survey.bounds.ravel()), 7 if varies else 1)
    shape = (len(habitats), -1, len(_TRIALS))
    kinetics, trials = Kinetics(model, samples), np.resize(_TRIALS, len(samples.weights))
    slopes = tuple((name, name) for name in names)

    def shaped(values: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(values), values, np.zeros(len(trials))).reshape(shape)

    density = {}
    for name in names:
        alone = shaped(kinetics(((name,),), {name: trials})[0])
        growing = alone[..., 1:] > 0
        limits = np.flatnonzero((growing[..., :-1] & ~growing[..., 1:]).any(axis=(0, 1)))
        if len(limits):
            density[name] = float(_TRIALS[limits[-1] + 2])
    # Rates are taken at the densities that limit growth, which lie within a factor 2 below those just found.
    crowded = {name: np.full(len(trials), 0.7 * value) for name, value in density.items()}
    states = [{}, *({name: value} for name, value in crowded.items())]
    local = np.array([[shaped(slope) for slope in kinetics(slopes, state)] for state in states])
    # A species that grows fast anywhere thins out as steeply in every other habitat.
    rates = np.maximum(abs(local).max(axis=(0, 3, 4)), local.max(axis=(0, 2, 3, 4))[:, None])
    if model.kernels:  # what leaves a place sets a rate, even if as much arrives from afar
        leaving = Kinetics(model, samples, convolution=lambda _: _NOTHING_ARRIVES)(slopes, {})
        rates = np.maximum(rates, abs(np.array(list(map(shaped, leaving)))).max(axis=(2, 3)))
    unlimited: list[str] = []
    for name in names:
        if name not in density:
            # A consumer is dense when it changes someone's per-capita growth as much as their own rates.
            effects = np.array(
                [[shaped(s) for s in kinetics(slopes, {**others, name: trials})] for others in ({}, crowded)]
            )
            own = np.where(rates.max(axis=1) > 0, rates.max(axis=1), max(rates.max(), 1e-300))
            felt = (abs(effects - effects[..., :1]) > own[:, None, None, None]).any(axis=(0, 1, 2, 3))
            density[name] = float(_TRIALS[felt.argmax()]) or 1.0
            unlimited += [] if felt.argmax() else [name]

    diffusion, fastest, speed, sharp = {}, {}, {}, False
    for name, movement in model.movement.items():
        if movement.diffuses:
            coefficient = Kinetics(model, samples, {name: movement.coefficient})
            dense = {other: np.full(len(trials), 0.7 * value) for other, value in density.items()}
            among = ({}, dense) if movement.crowds(habitats) else ({},)
            values = np.hstack([shaped(coefficient(((name,),), each)[0]).reshape(len(habitats), -1) for each in among])
            sharp |= len(among) > 1 and bool(((values[:, 0] == 0) & (values[:, -1] > 0)).any())
            speed[name] = _fastest_drift(model, name, samples) if movement.drifts else np.zeros(len(habitats))
            least, most = (1.0, 1.0) if movement.isotropic else np.linalg.eigvalsh(movement.tensor(2))
            diffusion[name] = least * np.where(values > 0, values, np.inf).min(axis=1)
            fastest[name] = most * np.where(np.isfinite(values), values, 0).max(axis=1)
    # A stage that nothing limits, and that limits nobody, is as dense as the others keep it.
    for name in unlimited * len(unlimited):
        others = {other: np.full(len(trials), value) for other, value in density.items() if other not in unlimited}
        gain, loss = shaped(kinetics(((name,),), others)[0]).max(), rates[names.index(name)].max()
        if name in unlimited and gain > 0 and loss > 0:
            density[name] = float(gain / loss)
            unlimited.remove(name)
    routes = (rate for movement in model.movement.values() for _, _, rate in movement.routes)
    extent = np.ptp(survey.bounds, axis=0).max(initial=0)
    crossing = ((fastest[name] + speed[name] * extent).max() / extent**2 for name in fastest)
    mixing = max(crossing if fastest else routes, default=0.0)
    # Beside much faster mixing, a rate is lost in rounding.
    rate_scale = float(max(rates.max(), 1e-7 * mixing) if rates.max() else mixing or 1.0)
    initial = [each.initial for each in model.species.values() if each.initial and not each.starts_steady]
    stepped = varies and any(steps_of(model, survey, coefficients))
    slanted = varies and any(symbols_in(gap) == {X, Y} for gap in comparisons(model, habitats, coefficients))
    steps = steps_of(model, survey, coefficients * stepped + initial) if survey.dimension else ()
    by_species = dict(zip(names, rates, strict=True))
    peaks, releases = (
        functools.cache(functools.partial(peaks_of, model, survey, values))
        for values in (coefficients * varies, initial)
    )
    growth = dict(zip(names, local[0].max(axis=(2, 3)), strict=True))
    return Scales(
        density, by_species, diffusion, fastest, growth, speed, rate_scale, steps, stepped, slanted, sharp, peaks,
        releases, {name: each.length for name, each in model.profiles(survey.dimension).items()},
    )  # fmt: skip


def _fastest_drift(model: Model, name: str, samples: Sites) -> np.ndarray:
    movement, scope = model.movement[name], model.scope
    parts = zip(movement.drift(samples.dimension), movement.shift or (0.0, 0.0), strict=False)
    speeds = np.sqrt(sum((samples.evaluate(scope, own) - scope.number(shift)) ** 2 for own, shift in parts))
    return np.where(np.isfinite(speeds), speeds, 0.0).reshape(len(samples.habitats), -1).max(axis=1)


@functools.lru_cache(maxsize=8)
def _samples(habitats: tuple[str, ...], bounds: tuple[float, ...], across: int) -> Sites:
    low, high = np.reshape(bounds, (2, -1))
    # Places on a sheared diagonal see any trend along either axis.
    fractions = (np.arange(across) + 0.5) / across
    places = low + (high - low) * np.c_[fractions, (3 * fractions) % 1][:, : len(low)]
    points = np.tile(np.repeat(places, len(_TRIALS), axis=0), (len(habitats), 1))
    habitat = np.repeat(np.arange(len(habitats)), across * len(_TRIALS))
    return _Samples(MPI.COMM_SELF, habitats, habitat, np.ones(len(habitat)), points)
