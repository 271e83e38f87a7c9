"""The singular traits, where the selection gradient changes sign, and their types (Geritz and others 1998)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ecotone.accuracy.estimate import Estimate, estimated
from ecotone.accuracy.level import Level
from ecotone.accuracy.measurement import Measurement
from ecotone.errors import Unresolved
from ecotone.results.paths import columns
from ecotone.search.ranges import least_scale
from ecotone.search.scanning import Bracket, rechecked, scan_for_roots, turning_points
from ecotone.studies.evolution import Evolution
from ecotone.studies.evolution.fitness import Derivatives, Fitness
from ecotone.trees import Tree

_PLOT_POINTS = 17
_FAR_MUTANTS = 5
_SURE = 3  # errors from zero, beyond which a sign is believed
_LEAST_CURVATURE = 1e-6  # of the gradient's slope
_SAME = 0.05  # of the range: a singular trait so near one of the last level is that one
# By whether the mutant's curvature is positive, and whether the gradient's slope is.
_TYPES = {
    (False, False): "continuously stable",
    (True, False): "branching point",
    (True, True): "repeller",
    (False, True): "Garden of Eden",
}
_TOO_MANY_TURNS = "the selection gradient turns too often for every singular trait to be found (narrow `between`)"


@dataclass(frozen=True)
class _Known:
    """The first level's scan of the gradient, its plot, and the last curvature at each singular trait. By fractions."""

    scan: dict[float, Derivatives]
    complete: bool
    invasibility: Tree
    curvatures: dict[float, float]


class _Singular(NamedTuple):
    """entry: among the results. curvature: the mutant's, even if that is within its error of zero."""

    fraction: float
    entry: Tree
    curvature: float


def measure(level: Level, study: Evolution) -> Measurement:
    fitness = Fitness(level, study)

    @cache
    def gradient(fraction: float) -> Derivatives:
        level.monitor.progress(f"level {level.number}, {study.trait} = {fitness.trait(fraction):.4g}", fraction)
        return fitness.by_mutant(fraction, fitness.anchor(fraction))

    known: _Known = level.handed or _scanned(level, study, fitness, gradient)
    fitness.unresolved = None  # the scan's far mutants and rough signs need no finer mesh
    scan = dict(known.scan)
    # A finer level may move a root past a point of the scan, or make two of them where the gradient was near zero.
    size = max((abs(each.first) * fitness.stretch(at) for at, each in scan.items() if _sign(each)), default=0.0)
    stale = [at for at, each in scan.items() if abs(each.first) * fitness.stretch(at) < 0.02 * size]
    brackets = rechecked(scan, gradient, stale, _brackets) if level.handed else _brackets(scan)
    found = [_singular(level, fitness, bracket, known.curvatures) for bracket in brackets]

    pairs = [(float(mutant), float(resident)) for mutant, resident in study.pairs]
    rates = []
    for mutant, resident in pairs:
        rates.append(fitness.of(mutant, resident, anchor := fitness.model(mutant, resident)))
        if not fitness.persists(resident, anchor):
            level.warn(
                f"A resident with {study.trait} = {resident:g} dies out, so its pair has the fitness without it."
            )
    _warn(level, study, fitness, scan)
    shown = sorted(scan)
    discrete = level.view(anchor := fitness.anchor(found[0].fraction if found else 0.5), anchor).discrete
    discrete.population(fitness.name)  # for its notices
    return Measurement(
        discrete,
        {"fitness": [Estimate(rare.rate, rare.scale) for rare in rates], "singular": [each.entry for each in found]},
        {
            "trait": study.trait,
            "pairs": list(map(list, pairs)),
            "selection": {
                "trait": list(map(fitness.trait, shown)),
                "gradient": [None if math.isnan(s := _sign(scan[at])) else abs(s) * scan[at].first for at in shown],
            },
            "invasibility": known.invasibility,
        },
        unresolved=fitness.unresolved or (None if known.complete else _TOO_MANY_TURNS),
        beyond_refinement=not known.complete,
        hand_on=replace(known, scan=scan, curvatures={each.fraction: each.curvature for each in found}),
    )


def _brackets(scan: dict[float, Derivatives]) -> list[Bracket]:
    signed = [fraction for fraction in sorted(scan) if _sign(scan[fraction]) != 0]
    return [(a, b) for a, b in pairwise(signed) if _sign(scan[a]) * _sign(scan[b]) < 0]


def _sign(gradient: Derivatives) -> float:
    """0 if it may be noise, and NaN if there is none."""
    return float(np.sign(gradient.first) * (abs(gradient.first) > _SURE * gradient.first_error))


def _scanned(level: Level, study: Evolution, fitness: Fitness, gradient: Callable[[float], Derivatives]) -> _Known:
    tried: dict[float, Derivatives] = {}

    def height(fraction: float) -> float:
        tried[fraction] = found = gradient(fraction)
        return abs(_sign(found)) * found.first * fitness.stretch(fraction)

    turns = turning_points(level.model, study.trait, fitness.between)
    heights, complete = scan_for_roots(height, turns, lambda: max(np.nan_to_num([abs(height(at)) for at in [*tried]])))
    # A sweep keeps no plot.
    fractions = np.linspace(0, 1, _PLOT_POINTS * (not study.sweep)).tolist()
    rows = [
        {"resident": z, "mutant": y, "fitness": fitness.of(y, z, fitness.anchor(fraction)).rate}
        for fraction, z in zip(fractions, map(fitness.trait, fractions), strict=True)
        for y in map(fitness.trait, fractions)
    ]
    return _Known({fraction: tried[fraction] for fraction in heights}, complete, columns(rows) if rows else {}, {})


def _singular(level: Level, fitness: Fitness, bracket: Bracket, curvatures: dict[float, float]) -> _Singular:
    anchor, precision = fitness.anchor(sum(bracket) / 2), max(1e-5 * level.tolerance, 1e-12)
    gradient = cache(lambda fraction: fitness.by_mutant(fraction, anchor))
    try:
        fraction = float(brentq(lambda fraction: gradient(fraction).first, *bracket, xtol=precision))
    except ValueError:
        raise Unresolved(f"the selection gradient near {fitness.trait(bracket[0]):.4g} has no clear sign") from None
    trait, here, stretch = fitness.trait(fraction), gradient(fraction), fitness.stretch(fraction)
    slope = fitness.differences(fraction, [gradient(near).first for near in fitness.stencil(fraction)], 0.0)
    if not abs(slope.first) > 0:
        raise Unresolved(f"the resident dies out just beside the singular trait {trait:.4g}")
    scale = max(abs(here.second), abs(slope.first))

    # A curvature within its error of zero has no sign. If no mutant at all gains or loses, the trait is ideal free.
    before = [each for at, each in curvatures.items() if abs(at - fraction) < _SAME]
    change = min((abs(here.second - each) for each in before), default=0.0)
    curvature, name = here.second, _TYPES[here.second > 0, slope.first > 0]
    if abs(curvature) <= _SURE * (here.second_error + change) + _LEAST_CURVATURE * scale:
        far = np.linspace(0, 1, _FAR_MUTANTS).tolist()
        mutants = max(abs(fitness.of(fitness.trait(at), trait, anchor).rate) for at in far)
        invader = max(abs(fitness.of(trait, fitness.trait(at), anchor).rate) for at in far)
        curvature, name = (0.0, "ideal free") if mutants <= level.tolerance * invader else (curvature, "undecided")
    if name == "undecided":
        level.warn(f"The curvature at the singular trait {trait:.6g} is within its error of zero, so it has no type.")
    view, found = fitness.residents(trait, anchor)
    mean = view.amounts({fitness.name: found.densities[fitness.name].clip(0)})["mean"][fitness.name]
    trait_error = here.first_error / abs(slope.first) + precision * stretch
    curvature_error = here.second_error + abs(curvature - here.second)
    entry = {
        "trait": Estimate(trait, max(abs(trait), 10 * least_scale(fitness.between)), {"root": trait_error}),
        "type": name,
        "mutant_curvature": Estimate(curvature, scale, {"differences": curvature_error}),
        "gradient_slope": Estimate(slope.first, scale, {"differences": slope.first_error}),
        "mean_density": estimated(mean, max(mean.values())),
    }
    return _Singular(fraction, entry, here.second)


def _warn(level: Level, study: Evolution, fitness: Fitness, scan: dict[float, Derivatives]) -> None:
    lost = [fitness.trait(fraction) for fraction in sorted(scan) if math.isnan(scan[fraction].first)]
    if lost:
        where = (
            "everywhere in `between`" if len(lost) == len(scan) else f"at values from {lost[0]:.4g} to {lost[-1]:.4g}"
        )
        level.warn(f"{fitness.name} dies out {where}, where nothing selects on {study.trait}.")
    if len(lost) < len(scan) and not any(abs(_sign(each)) > 0 for each in scan.values()):
        level.warn(f"{study.trait} is neutral: its selection gradient is zero throughout, to within its error.")
