"""How well the data fix the unknowns: the observed information, and intervals from the profile likelihood."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ecotone.analysis.confidence import Z95
from ecotone.errors import ComputationError, InputError
from ecotone.studies.fit.inference.likelihood import NULL, Likelihood, Trial

_INVOLVED = 1e-3  # an unknown's share in a direction that changes no prediction
_NUDGE = 0.02  # standard errors, over which the gradient is differenced
_LONGEST_NUDGE = 2e-3  # in the box, for an unknown that is barely fixed
_NEAR_PROFILE = 0.01  # a Gauss-Newton step that would gain no more than this is added without being taken
_NEAR_END = 0.08  # standard errors, from where Newton's last step is not checked
_NARROW = 0.02  # of a standard error, and of its distance: a bracket of the end that needs no narrowing
_MOST_POINTS = 30  # on one side of a profile
BETTER = 0.02  # a profile that rises this far above the estimate has found another peak


@dataclass(frozen=True)
class Information:
    """In the coordinates of the box.

    ridges: rows of directions that change no prediction. confounded: the unknowns that take part in any.
    bound: -1 or 1 for an unknown that is held at that bound.
    covariance: the inverse of the observed information across the ridges. curved: whether that is a true peak's.
    bends: the residuals' second derivatives, by observation and two unknowns.
    """

    ridges: np.ndarray
    confounded: np.ndarray
    bound: np.ndarray
    covariance: np.ndarray
    curved: bool
    bends: np.ndarray


def information(likelihood: Likelihood, best: Trial) -> Information:
    """The Hessian is a difference of exact gradients, along the principal axes of Gauss-Newton's information."""
    box, count = best.box, len(best.place)
    unit = np.vstack([best.jacobian / best.lengths, np.zeros((count, count))])
    _, sizes, directions = np.linalg.svd(unit, full_matrices=False)
    flat = directions[sizes < NULL]
    confounded = np.linalg.norm(flat, axis=0) > _INVOLVED
    bound = ((best.place >= box.high).astype(int) - (best.place <= box.low)) * ~confounded
    _, sizes, directions = np.linalg.svd(unit * (bound == 0), full_matrices=False)
    axes = (directions[sizes >= NULL] / sizes[sizes >= NULL, None]) / best.lengths * (bound == 0)
    rows, bends = [], np.zeros((*best.jacobian.shape, count))
    for axis, share in zip(axes, np.linalg.pinv(axes).T, strict=True):
        nudge = min(_NUDGE, _LONGEST_NUDGE / abs(axis).max())
        beyond = [
            np.maximum(box.low - to, to - box.high).clip(0).sum()
            for to in (best.place + np.outer([nudge, -nudge], axis))
        ]
        nudge *= -1 if beyond[1] < beyond[0] else 1
        nudged = likelihood.at(best.place + nudge * axis, best)
        rows.append(axes @ (nudged.gradient - best.gradient) / nudge)
        bends += np.multiply.outer((nudged.jacobian - best.jacobian) / nudge, share)
    hessian = np.reshape(rows, (len(axes),) * 2)
    hessian = (hessian + hessian.T) / 2
    curved = bool((np.linalg.eigvalsh(hessian) > 0).all())
    covariance = axes.T @ (np.linalg.solve(hessian, axes) if curved else axes)
    return Information(flat * confounded / best.lengths, confounded, bound, covariance, curved, bends)


@dataclass(frozen=True)
class Side:
    """One side of a profile, in the coordinates of the box.

    end: where log L has fallen by 1.92; None if that is beyond the bound, or was not `found`.
    roots: by place, the root of twice the fall. last: the trial nearest to the end, or one that beats the estimate.
    """

    end: float | None
    roots: dict[float, float]
    last: Trial
    found: bool = True


def profile(likelihood: Likelihood, best: Trial, index: int, sign: int, error: float, bends: np.ndarray) -> Side:
    """Newton's method on the root of twice the fall in log L, which is nearly linear, safeguarded by bisection.

    At each value the other unknowns start from where the last Jacobian says that they should be. The first value
    comes from the second derivatives at the estimate, where those can be believed.
    """
    free, centre = np.arange(len(best.place)) != index, best.place[index]
    curvature = np.tensordot(best.residuals, bends, 1)
    best = replace(best, curvature=(curvature + curvature.T) / 2)
    room = abs((best.box.high if sign > 0 else best.box.low)[index] - centre)
    inside, outside, distance = 0.0, math.inf, min(Z95 * error, 1.0, room)
    last, within, roots = best, best, {centre: 0.0}
    guide = _foreseen(best, bends, towards(best, index, centre + sign * distance))
    guide, distance = _aimed(best, guide, index, sign, room) or (best, distance)
    scouting = guide is not best
    for _ in range(_MOST_POINTS if room else 0):
        try:
            trial = _first(likelihood, towards(guide, index, centre + sign * distance), guide, free)
            # The first trial needs a step of the others in any case, and that can correct the distance too.
            rough, scouting = scouting and trial.gain(trial.step(free)) >= _NEAR_PROFILE, False
            if rough and (better := _aimed(best, trial, index, sign, room)):
                guide, distance = better
                continue
            trial, ended = likelihood.maximised(trial, free, _NEAR_PROFILE)
        except (ComputationError, InputError):
            outside, distance = distance, (inside + distance) / 2
            continue
        if trial.log_likelihood > best.log_likelihood + BETTER:
            return Side(None, roots, trial, found=False)
        # The step is to be believed only where it is small.
        step = trial.step(free) * (trial.gain(trial.step(free)) < _NEAR_PROFILE)
        root, slope = _root(best, trial, step, index, sign)
        last, guide, roots[centre + sign * distance] = trial, trial, root
        inside, outside, within = (distance, outside, trial) if root < Z95 else (inside, distance, within)
        newton = distance + (Z95 - root) / slope if slope > 0 else math.inf
        if abs(root - Z95) < _NEAR_END and abs(newton - distance) < _NEAR_END * distance and newton <= room:
            return Side(centre + sign * newton, roots, last, ended)
        if inside >= room:
            break
        # The likelihood jumps where an edge passes an observation.
        if outside - inside < _NARROW * min(error, outside) and centre + sign * outside in roots:
            return Side(centre + sign * (inside + outside) / 2, roots, within, ended)
        if outside < math.inf:
            distance = newton if inside < newton < outside else (inside + outside) / 2
        else:
            distance = min(newton, 3 * distance, room)
    return Side(None, roots, last, found=inside >= room)


def _foreseen(best: Trial, bends: np.ndarray, place: np.ndarray) -> Trial:
    """What a trial there would find if the residuals were quadratic, which takes no solve."""
    jacobian = best.jacobian + bends @ (move := place - best.place)
    residuals = best.residuals + (best.jacobian + jacobian) @ move / 2
    height = best.log_likelihood + (best.residuals @ best.residuals - residuals @ residuals) / 2
    return replace(best, place=place, residuals=residuals, jacobian=jacobian, log_likelihood=height)


def _aimed(best: Trial, trial: Trial, index: int, sign: int, room: float) -> tuple[Trial, float] | None:
    """The trial, which is off the profile, and the end's distance by it; or None if it is too far off to tell."""
    move, step = abs(trial.place - best.place), trial.step(np.arange(len(best.place)) != index)
    root, slope = _root(best, trial, step, index, sign)
    distance = move[index] + (Z95 - root) / slope if slope > 0 else math.inf
    near = move[index] / 2 < distance < min(2 * move[index], room) and abs(step).max() < move.max()
    return (trial, distance) if near else None


def towards(trial: Trial, index: int, value: float) -> np.ndarray:
    """The likeliest place with one unknown at that value, by the trial's slopes and curvature."""
    held = np.arange(len(trial.place)) == index
    return trial.place + (trial.curved if trial.is_bent else trial).step(~held, held * (value - trial.place[index]))


def _root(best: Trial, trial: Trial, step: np.ndarray, index: int, sign: int) -> tuple[float, float]:
    """The root of twice the fall in log L after the other unknowns' step, and its slope outwards."""
    root = math.sqrt(2 * max(best.log_likelihood - trial.log_likelihood - trial.gain(step), 0))
    return root, sign * (trial.residuals + trial.jacobian @ step) @ trial.jacobian[:, index] / max(root, 1e-3)


def _first(likelihood: Likelihood, place: np.ndarray, last: Trial, free: np.ndarray) -> Trial:
    """A prediction that leaps far is no better than leaving the others where they were."""
    leap = abs(place - last.place)
    return likelihood.at(np.where(free & (leap.max() > 1 + 3 * leap[~free]), last.place, place), last)
