"""The 95% confidence region, in the form that later studies take their intervals from. See `confidence.Region`."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.optimize import brentq

from ecotone.analysis.confidence import Z95, Region
from ecotone.errors import ComputationError, InputError
from ecotone.studies.fit.inference.likelihood import NULL, Likelihood, Trial
from ecotone.studies.fit.inference.uncertainty import Information, Side, towards
from ecotone.trees import Tree

_ASIDE = 0.05  # of an unknown's size: the move that shows whether a later result depends on what the data leave open
_FALL = Z95**2 / 2
_UNEVEN = 0.2  # the range, over their mean, of the distances in standard errors to points that should all be on the rim
_NEAR_RIM, _SMALL_MOVE = 0.03, 0.15  # in log L, and in standard errors
_GENTLE, _HARD = 1.5 * Z95, 10 * Z95  # in standard errors
_MOST_STEPS = 12

type Each = Callable[[Sequence[np.ndarray], Callable[[np.ndarray], Trial]], list[Trial]]


def region_of(
    likelihood: Likelihood,
    best: Trial,
    known: Information,
    sides: Mapping[tuple[int, int], Side],
    sizes: np.ndarray,
    each: Each,
) -> Tree:
    """sizes: of the unknowns, where they are near zero. each: shares work among the ranks."""
    box, place, deviations = best.box, best.place, np.sqrt(known.covariance.diagonal())
    scaled = known.covariance / np.outer(*[np.where(deviations > 0, deviations, 1)] * 2)
    variances, directions = np.linalg.eigh(scaled + np.diag(known.bound != 0))
    ends = place + Z95 * np.outer([-1, 1], deviations)
    for (index, sign), side in sides.items():
        ends[(sign + 1) // 2, index] = side.last.place[index] if side.end is None else side.end
    relative = box.stretch(place) / np.maximum(abs(box.values(place)), sizes)
    moves = [_ASIDE * ridge / abs(ridge * relative).max() * sign for ridge in known.ridges for sign in (-1, 1)]
    region: Tree = {
        "logarithmic": box.logarithmic.tolist(),
        "ends": box.values(ends).tolist(),
        "axes": (directions * np.sqrt(variances.clip(0))).T[variances > 1e-12].tolist(),
        "open": [box.values(_inside(place + np.outer([-1, 1], move), box.low, box.high)).tolist() for move in moves],
    }
    unclosed = [key for key, side in sides.items() if side.end is None]
    if not sides or (not unclosed and _is_even(Region(box.names, box.values(place), region), best, known.bends)):
        return region

    tips = [side.last for side in sides.values()]
    first = max((sides[key].last for key in unclosed or sides), key=lambda tip: abs(tip.place - place).max())
    axes = _axes(best, first.residuals - best.residuals)
    mixed = [(axes[0] + sign * other) / np.sqrt(2) for other in axes[1:] for sign in (-1, 1)]
    # A hard push slides along a bound to its corner, which would take an axis's end off that axis.
    pushes = [sign * push for push in (*_GENTLE * axes, *np.multiply(_HARD, mixed)) for sign in (-1, 1)]
    rim = each(pushes, lambda push: _furthest(likelihood, best, push, tips))
    region["rim"] = box.values(np.array([trial.place for trial in (*rim, *tips)])).tolist()
    region["rank"] = len(axes)
    region["beyond"] = [
        box.values(
            np.array([_short_of(likelihood, sides[key].last, *key, np.ptp(ends[:, key[0]])), sides[key].last.place])
        ).tolist()
        for key in unclosed
    ]
    return region


def _is_even(region: Region, best: Trial, bends: np.ndarray) -> bool:
    """Whether the region's formula keeps to one height of the likelihood, as far as second derivatives tell."""
    units = np.eye(len(region.axes))
    mixed = [one + sign * other for one, other in combinations(units, 2) for sign in (-1, 1)]
    directions = np.array([*units, *mixed, *region.axes.T[region.axes.any(axis=0)]])
    values = region.on_rim(np.vstack([directions, -directions]))
    moves = best.box.place(values.clip(*best.box.ends)) - best.place
    residuals = best.residuals + moves @ best.jacobian.T + np.einsum("oim,mi->mo", bends @ moves.T, moves) / 2
    distances = np.sqrt(((residuals**2).sum(axis=1) - best.residuals @ best.residuals).clip(0))
    return bool(np.ptp(distances) < _UNEVEN * distances.mean())


def _axes(best: Trial, first: np.ndarray) -> np.ndarray:
    """Rows of orthonormal changes that the unknowns can make to the residuals, the first being nearest to `first`."""
    basis, sizes, _ = np.linalg.svd(best.jacobian / best.lengths, full_matrices=False)
    basis = basis[:, sizes >= NULL]
    return (basis @ np.linalg.qr(np.c_[first @ basis, np.eye(basis.shape[1])])[0]).T


def _furthest(likelihood: Likelihood, best: Trial, push: np.ndarray, tips: Sequence[Trial]) -> Trial:
    """The point of the region whose residuals lie furthest along `push`, by a sequence of Gauss-Newton problems.

    In the residuals the region is nearly a ball, however it bends in the unknowns (Bates and Watts 1980).
    """

    def fall(trial: Trial) -> float:
        return best.log_likelihood - trial.log_likelihood

    def reach(trial: Trial) -> float:
        return float(trial.residuals @ push) if fall(trial) < _FALL + _NEAR_RIM else -np.inf

    trial = found = max((best, *tips), key=reach)
    longest = 1.0
    for _ in range(_MOST_STEPS):
        step = _to_rim(trial, push, _FALL - fall(trial))
        # Along a flat valley, a small move in the residuals is a long way in the unknowns.
        negligible = _SMALL_MOVE if fall(trial) > _FALL - _NEAR_RIM else _SMALL_MOVE / 10
        if np.linalg.norm(trial.jacobian @ step) < negligible and fall(trial) < _FALL + _NEAR_RIM:
            break
        try:
            trial = likelihood.at(trial.place + step / max(abs(step).max() / longest, 1), trial)
        except (ComputationError, InputError):
            longest = min(longest, float(abs(step).max())) / 2
        found = max(found, trial, key=reach)
    return found


def _to_rim(trial: Trial, push: np.ndarray, room: float) -> np.ndarray:
    """The step that lowers log L by `room`, as a fit to residuals that get just enough of the push."""

    def step(strength: float) -> np.ndarray:
        return replace(trial, residuals=trial.residuals - strength * push).step(np.ones(len(trial.place), bool))

    def spare(strength: float) -> float:
        return room + trial.gain(step(strength))

    return step(0.0 if spare(0.0) <= 0 else 1.0 if spare(1.0) >= 0 else brentq(spare, 0.0, 1.0, xtol=1e-3))


def _short_of(likelihood: Likelihood, tip: Trial, index: int, sign: int, extent: float) -> np.ndarray:
    """A place on an open profile, some way before the bound at which it ends."""
    place = towards(tip, index, tip.place[index] - sign * min(extent / 3, 1.0))
    with suppress(ComputationError, InputError):
        return likelihood.maximised(likelihood.at(place, tip), np.arange(len(place)) != index, 1e-3)[0].place
    return place


def _inside(pair: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The part of a segment that is within the box, or its own ends clipped if none is."""
    outside = ((pair < low) | (pair > high)).any(axis=1)
    return np.where((outside & ~outside.all())[:, None], pair.mean(axis=0), pair).clip(low, high)
