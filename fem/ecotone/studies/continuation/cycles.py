"""The branch of cycles that is born at a Hopf point, by pseudo-arclength continuation of the shooting equations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ecotone.discretize.sites import Sites
from ecotone.discretize.transfer import transferred
from ecotone.dynamics.attractors.shooting import Orbit, Shooting
from ecotone.dynamics.attractors.swings import sampled_stretches, swings
from ecotone.dynamics.calendar import year_of
from ecotone.errors import ComputationError, InputError
from ecotone.search.ranges import along_range
from ecotone.solvers.nonlinear.arclength import Point
from ecotone.studies.continuation.family import Family
from ecotone.studies.continuation.journalled import Step, journalled
from ecotone.trees import Tree

# Arcs are in units in which each species' size and the parameter's range are 1, and the period is `_PERIOD`.
_PERIOD = 0.3
_FIRST, _LONGEST, _SHORTEST = 0.03, 0.15, 2e-3
_NUDGE = 1e-3  # of the range
_MOST_POINTS, _MOST_CORRECTIONS = 80, 7
_LONGEST_PERIOD = 12  # times that at birth: the cycle is then about to touch a saddle


@dataclass(frozen=True)
class Loop:
    """One cycle of a branch, with the `slopes` of its densities, period and place that lead on from it.

    swing: the range of its states, relative to the `scale`. peaks: by species, the largest unknown on the way round.
    """

    densities: dict[str, np.ndarray]
    period: float
    place: float
    slopes: tuple[dict[str, np.ndarray], float, float]
    scale: np.ndarray
    sites: Sites
    row: Tree
    swing: float
    peaks: np.ndarray


def cycles_from(family: Family, hopf: Point) -> Iterator[Loop]:
    """Until the range ends, the cycles shrink into another Hopf point, or they are lost. Collective."""
    system, frequency = family.at(hopf.place)[1], abs(hopf.eigenvalues[hopf.rank].imag)
    scale = np.maximum(system.peaks(hopf.state), 1e-3 * family.branch.scale)
    shooting, vector = _shooting(family, hopf.place, scale), family.branch.critical_vector(hopf, frequency)
    # Start on the long axis of the ellipse, at its fuller end.
    spread = shooting.dot(vector.real, vector.real) - shooting.dot(vector.imag, vector.imag)
    axis = (vector * np.exp(-0.5j * np.arctan2(2 * shooting.dot(vector.real, vector.imag), spread))).real
    axis *= (np.sign(shooting.dot(axis, hopf.state)) or 1.0) * system.per_unknown(system.peaks(hopf.state) > 0)
    born = 2 * np.pi / frequency
    last, secant = np.r_[hopf.state, born, hopf.place], np.r_[axis, 0, 0]
    step, swing, count = _FIRST, 0.0, 0
    while count < _MOST_POINTS and step > _SHORTEST and last[-2] < _LONGEST_PERIOD * born:
        heading = secant / np.sqrt(
            shooting.dot(secant[:-2], secant[:-2]) + (_PERIOD * secant[-2] / last[-2]) ** 2 + secant[-1] ** 2
        )
        guess = last + step * heading
        if ends := not 0 < guess[-1] < 1:
            guess = last + (guess[-1].clip(0, 1) - last[-1]) / heading[-1] * heading
        loop = _loop(family, guess, np.r_[0 * axis, 0, 1] if ends else heading, scale, step)
        if loop is None:
            step /= 2
            continue
        place, wider = loop.place, loop.swing
        now = np.r_[family.plain(place)[1].state(loop.densities), loop.period, place]
        last, secant, count = now, now - last, count + 1
        yield loop
        if ends or wider < min(swing, 2 * _FIRST):
            return
        # A shrinking cycle must not step through its Hopf point.
        step = min(1.5 * step, _LONGEST, wider / 3 if wider < swing else np.inf)
        swing, scale = wider, np.maximum(scale, loop.peaks)
        shooting = _shooting(family, place, scale)
    value = along_range(family.between, float(last[-1]))
    why = (
        "their period grows without bound"
        if last[-2] > _LONGEST_PERIOD * born
        else "they could not be followed further"
    )
    family.level.warn(f"A branch of cycles ends at {family.study.parameter} = {value:.6g}, where {why}.")


def loop_again(family: Family, coarse: Loop) -> Loop | None:
    """A cycle of another level, on this one."""
    system = family.at(coarse.place)[1]
    moved = [transferred(part, coarse.sites, system.sites) for part in (coarse.densities, coarse.slopes[0])]
    if moved[0] is None or moved[1] is None:
        return None
    heading = np.r_[system.state(moved[1]), coarse.slopes[1:]]
    # Away from a turn the parameter is held, so that the levels compare like with like.
    heading = heading if abs(heading[-1]) < 0.2 else np.r_[0 * system.mass, 0, 1]
    found = _loop(family, np.r_[system.state(moved[0]), coarse.period, coarse.place], heading, coarse.scale, _LONGEST)
    return found and replace(found, slopes=(moved[1], *coarse.slopes[1:]))


def _shooting(family: Family, place: float, scale: np.ndarray) -> Shooting:
    view = family.plain(place)[0]
    family.level.starts.timed.add("steps")
    return Shooting(family.level, year_of(family.level, view), family.names, scale, view.discrete.scales.rate_scale)


def _corrected(
    family: Family, guess: np.ndarray, heading: np.ndarray, scale: np.ndarray, reach: float
) -> tuple[Orbit, float] | None:
    """The cycle and its place, by Newton's method at right angles to the heading."""
    state, period, place, last = guess[:-2].clip(0), float(guess[-2]), float(guess[-1]), np.inf
    row = np.r_[heading[:-2], heading[-2] * (_PERIOD / period) ** 2, heading[-1]]
    linear = pull = None
    try:
        for _ in range(_MOST_CORRECTIONS):
            orbit = _shooting(family, place, scale).orbit(state, period)
            if linear is None:
                nudge = _NUDGE if place < 0.5 else -_NUDGE
                linear, pull = (
                    orbit,
                    (_shooting(family, place + nudge, scale).orbit(state, period).end - orbit.end) / nudge,
                )
            change, (longer, further) = linear.correction(orbit, pull, row)
            size = max(orbit.shooting.norm(change), _PERIOD * abs(longer) / period, abs(further))
            if orbit.is_closed(size, last):
                return orbit, place
            if not (size < min(2 * reach, last) and -1e-9 <= place + further <= 1 + 1e-9):
                return None
            linear = None if size > 0.1 * min(last, 0.1) else linear
            state, period, place, last = (
                (state + change).clip(0),
                period + longer,
                float(np.clip(place + further, 0, 1)),
                size,
            )
    except (ComputationError, InputError):
        pass
    return None


def _loop(family: Family, guess: np.ndarray, heading: np.ndarray, scale: np.ndarray, reach: float) -> Loop | None:
    """The cycle near a guess of its state, period and place, if one is found."""

    def shoot() -> Step:
        if (found := _corrected(family, guess, heading, scale, reach)) is None:
            return {}, []
        orbit, place = found
        row = {"value": along_range(family.between, place), "period": orbit.period, "multiplier": orbit.multiplier}
        row |= swings(sampled_stretches(orbit.course))
        return {"place": place, "row": row, "swing": orbit.swing, "peaks": orbit.course.peaks.tolist()}, [orbit.state]

    inputs = "cycle", guess[-2:], reach
    numbers, states = journalled(family.level, family.plain(0.0)[1], inputs, guess[:-2], shoot)
    if not states:
        return None
    place, row, system = numbers["place"], numbers["row"], family.plain(numbers["place"])[1]
    slopes = system.densities(heading[:-2]), float(heading[-2]), float(heading[-1])
    return Loop(
        system.densities(states[0]), row["period"], place, slopes, scale, system.sites, row, numbers["swing"],
        np.array(numbers["peaks"]),
    )  # fmt: skip
