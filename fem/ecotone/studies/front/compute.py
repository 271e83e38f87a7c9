"""The speed of a nonlinear invasion front, and whether it is pulled, pushed, bistable or pinned."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from ecotone.accuracy.estimate import Estimate
from ecotone.accuracy.level import Level
from ecotone.accuracy.measurement import Measurement
from ecotone.accuracy.view import View
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.elements.space import Space
from ecotone.discretize.life_cycle import brought_by
from ecotone.discretize.scales.steps import coefficients_of
from ecotone.dynamics.attractors.attractor import Attractor
from ecotone.dynamics.attractors.search import attractor, residents
from ecotone.dynamics.calendar import require_constant_in_time
from ecotone.dynamics.invasion.facilitation import large_release
from ecotone.dynamics.invasion.growth import Invader
from ecotone.dynamics.invasion.invaders import rare_or_doomed
from ecotone.dynamics.invasion.speeds import Spread, has_no_leading_edge, linear_spread, normal
from ecotone.errors import InputError
from ecotone.model.expressions.scope import SPACE
from ecotone.model.landscapes.lines import Patch, Periodic
from ecotone.model.records import Table
from ecotone.reductions.homogenized import effective_diffusion
from ecotone.studies.front import Front
from ecotone.studies.front.tracks import LeadingEdge, Track, verdict
from ecotone.studies.front.transect import Transect

_MOST_WORK = 1.5e9  # unknowns times steps
_MOST_STEPS = 400_000
_FLATTER = 0.1  # of the decay rate, for a difference


def measure(level: Level, study: Front) -> Measurement:
    view, invader = level.view(), study.invader_in(level.model)
    discrete = view.discrete
    require_constant_in_time(discrete, [invader])
    heading = normal(float(study.direction), discrete.sites.dimension)
    if not (discrete.model.kernels or any(each.any() for each in discrete.scales.fastest_diffusion.values())):
        raise InputError.at(("species", invader, "diffusion"), "is 0, like every other, so no front can travel.")
    if uniform := _is_uniform(discrete):
        discrete, heading = _on_uniform_line(level, discrete, heading), heading if len(heading) == 1 else np.ones(1)
        view = View(discrete)
    ahead = residents(level, view, study.residents)
    rare = rare_or_doomed(level, view, invader, ahead)
    linear = linear_spread(rare, heading, level.settings) if rare else Spread()
    if linear.speed == np.inf:
        values: dict[str, Any] = {"speed": None, "linear_speed": None, "type": "accelerating"}
        return Measurement(discrete, values, {"resident_state": ahead.behaviour})
    for name in (name for name, each in discrete.model.profiles(len(heading)).items() if not each.decay_limit):
        raise InputError.at(
            ("kernels", name),
            "has a fat tail, so a front may accelerate, and is given no speed. Follow it with `simulate`.",
        )
    linear_speed = None if rare and has_no_leading_edge(rare) else linear.speed
    company = brought_by(discrete, ahead.stages(level, view, invader), ahead.densities)
    behind = _behind(level, view, study, company, ahead)
    if invader not in behind.living:
        if not linear.decay_rate:
            among = f"among {', '.join(ahead.living)} or alone" if ahead.living else "alone, and no resident lives"
            where = among if study.behind is None else "behind it"
            level.warn(f"There is no front: {invader} cannot persist {where}.")
            values = {"speed": 0.0, "linear_speed": linear_speed, "type": None}
            return Measurement(discrete, values, {"behind": [], "resident_state": ahead.behaviour})
        level.warn(f"{invader} does not persist behind the front: it travels as a pulse.")

    # A resident that is missing behind may be the one that invades, backwards.
    edges = [_edge(rare, linear, 1)] if rare and linear.decay_rate else []
    spreads = [linear]
    for name in (name for name in ahead.living if name not in behind.living):
        if back := rare_or_doomed(level, view, name, behind):
            spreads.append(linear_spread(back, -heading, level.settings))
            edges += [_edge(back, spreads[-1], -1)] if spreads[-1].decay_rate else []
    passing = () if invader in behind.living else company
    names = tuple(name for name in discrete.model.species if name in (*ahead.living, *behind.living, *passing))
    transect = Transect(level, view, names, invader, behind, ahead, *_lattice(discrete, heading, study))
    spreading = max(
        _spreading(level, discrete, names, heading),
        *(each.speed / (2 * each.decay_rate) for each in spreads if each.decay_rate),
        _spreading_by_jumps(level, rare, linear, heading),
    )
    rate_scale = discrete.scales.rate_scale
    longest = min((0.125 / edge.rate for edge in edges), default=np.inf)
    # The invader's own edge comes first, or else that of the fastest resident.
    leading = max(edges, key=lambda edge: (edge.facing, edge.facing * edge.speed), default=None)
    periods = [side.orbit.period for side in (ahead, behind) if side.orbit]
    track = Track(
        transect.spacing,
        smooth=uniform and not edges and behind.stable and not transect.restless,
        wobbles=transect.restless,
    )
    horizon = max([20 / rate_scale, *(8 * each for each in periods)])
    while True:
        transect.advance(track, horizon, 4 * np.sqrt(spreading * horizon), longest)
        found = verdict(track, leading, level.tolerance, np.sqrt(spreading * rate_scale))
        if found.settled or transect.work > _MOST_WORK or transect.steps > _MOST_STEPS or horizon > 1e9 / rate_scale:
            break
        horizon *= 2 if track.times[-1] * rate_scale < 200 else 1.5
    if (
        found.type == "bistable"
        and (rare and rare.grows)
        and any(discrete.model.movement[each].responds(discrete.sites.habitats) for each in names)
    ):
        found = replace(found, type="pushed")  # a sharp front, which has no leading edge to pull it
    scale = max(abs(found.speed), 1e-4 * np.sqrt(spreading * rate_scale))
    speed = Estimate(found.speed, scale, {"transient": found.error})
    return Measurement(
        discrete,
        {"speed": speed, "linear_speed": linear_speed, "type": found.type},
        {
            "measured_speed": found.measured,
            "behind": list(behind.living),
            "resident_state": ahead.behaviour,
            "track": track.thinned(),
        },
        fields=transect.fields,
        unresolved=None if found.settled else f"the front's speed was still changing at t = {horizon:.4g}",
        beyond_refinement=not found.settled,
    )


def _edge(rare: Invader, spread: Spread, facing: int) -> LeadingEdge:
    rate = max(abs(spread.speed) * float(spread.decay_rate or 0), rare.rate) / 2
    return LeadingEdge(facing * spread.speed, rate, facing)


def _behind(level: Level, view: View, study: Front, stages: tuple[str, ...], ahead: Attractor) -> Attractor:
    """`stages` are the invader, then the species that it brings with it."""
    start = {name: ahead.densities[name] for name in ahead.living}
    release = large_release(view.discrete, stages)
    if study.behind is not None:
        return attractor(level, view, dict.fromkeys((*study.behind, *stages)), start, release)
    others = ahead.living
    with_all = attractor(level, view, (*others, *stages), start, release)
    subsets = (subset for count in range(len(others)) for subset in itertools.combinations(others, count))
    with_some = (attractor(level, view, (*subset, *stages), start, release) for subset in subsets)
    return next((found for found in itertools.chain([with_all], with_some) if stages[0] in found.living), with_all)


def _is_uniform(discrete: Discretisation) -> bool:
    model, habitats = discrete.model, discrete.sites.habitats
    return (
        len(habitats) == 1
        and not (discrete.stands_for.seasons or model.kernels)
        and not any(each.terms for each in model.species.values())
        and not any(model.scope.needs(v, habitats[0]) & SPACE for v in coefficients_of(model))
    )


def _on_uniform_line(level: Level, discrete: Discretisation, heading: np.ndarray) -> Discretisation:
    """In a uniform landscape the period means nothing, so take a line with the period that suits the front."""
    model, (habitat,) = discrete.model, discrete.sites.habitats

    def along_line(velocity: Sequence[Any]) -> float:
        parts = [model.scope.number(part, habitat) for part in velocity]
        return float(heading @ parts) if len(parts) == 2 else sum(parts)

    species = {}
    for name, each in model.species.items():
        species[name] = each.changed(
            diffusion=model.movement[name].along(heading),
            drift=each.drift and along_line(model.movement[name].drift(len(heading))),
            initial=None
            if model.scope.needs(0.0 if each.starts_steady else each.initial or 0.0, habitat)
            else each.initial,
        )
    length = 2 * min(np.sqrt(values[0] / discrete.scales.rate_scale) for values in discrete.scales.diffusion.values())
    line = Periodic(patches=(Patch(habitat=habitat, length=float(length)),), shift=along_line(model.geometry.velocity))
    return level.discretise(replace(model, landscape=line, species=Table(species)))


def _lattice(discrete: Discretisation[Space], heading: np.ndarray, study: Front) -> tuple[np.ndarray, float]:
    """By how many copies a step of one tile along each axis advances the front, and the distance between copies."""
    period = np.array(discrete.sites.coarse_mesh.period)
    advance = heading * period
    ratio = Fraction(float(abs(advance).min() / abs(advance).max()) if len(period) == 2 else 0).limit_denominator(8)
    steps = np.sign(advance) * np.where(
        np.arange(len(period)) == abs(advance).argmax(), ratio.denominator, ratio.numerator
    )
    nearest = steps / period
    if np.linalg.norm(nearest / np.linalg.norm(nearest) - heading) > 2e-4:
        raise InputError(
            f"direction is {study.direction:g}, but a front can be simulated only where it repeats along itself within "
            f"8 tiles. The nearest such direction is {np.degrees(np.arctan2(nearest[1], nearest[0])):.4f}. "
            "`invasion` gives the linear speed in any direction."
        )
    if discrete.model.kernels and abs(steps).sum() != 1:
        raise InputError.at(
            ("direction",), "must be along an axis with kernels. `invasion` gives the linear speed in any."
        )
    return steps.astype(int), float(1 / np.linalg.norm(nearest))


def _spreading(level: Level, discrete: Discretisation, names: tuple[str, ...], heading: np.ndarray) -> float:
    """The fastest large-scale diffusion along the heading, which sets how far the front's influence reaches."""
    scales = discrete.scales
    of_jumps = max(scales.kernels.values(), default=0.0) ** 2 * scales.rate_scale
    return of_jumps + max(
        float(heading @ effective_diffusion(population, level.settings) @ heading)
        if (population := discrete.population(name)).symmetric and not (population.closed or population.peclet)
        else float(discrete.scales.fastest_diffusion[name].max())
        for name in names
    )


def _spreading_by_jumps(level: Level, rare: Invader | None, linear: Spread, heading: np.ndarray) -> float:
    """The curvature of lambda(s) at the leading edge, where long jumps count for far more than their share."""
    if not (rare and rare.far and linear.decay_rate):
        return 0.0
    flatter = (1 - _FLATTER) * linear.decay_rate
    rate, _ = rare.dispersion(level.settings)(flatter * heading)
    return float(2 * (rate - linear.speed * flatter) / (_FLATTER * linear.decay_rate) ** 2)
