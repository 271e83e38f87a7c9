"""What a finished fit reports, and what it warns of."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from ecotone.analysis.confidence import Z95
from ecotone.results.fields import Fields
from ecotone.studies.fit import Fit
from ecotone.studies.fit.checking.residuals import Residuals, places_of
from ecotone.studies.fit.forward.predictions import Predictor
from ecotone.studies.fit.inference.likelihood import Likelihood, Trial
from ecotone.studies.fit.inference.uncertainty import Information, Side
from ecotone.studies.fit.observations import STEADY
from ecotone.trees import Tree

MARGIN = 1.3  # a level's error over its change to the next, which has an error too
ERRORS_PER_TOLERANCE = 30  # the default tolerance allows 0.03 standard errors
LIKELIHOOD_PER_TOLERANCE = 50
_EXACT_PER_TOLERANCE = 1e-3  # of the predictions: data without noise would otherwise ask for ever finer meshes
_LIKE_POISSON = 100  # a dispersion over the largest mean, which adds a hundredth to its variance
_CURVE_POINTS, _MOST_FRAMES = 21, 24


@dataclass(frozen=True)
class Shift:
    """What the next level would change, by one Gauss-Newton step from the estimates.

    unseen: if the finer trial has only the best one's slopes, a bound on the step that its own would add.
    """

    best: Trial
    finer: Trial
    unseen: np.ndarray | float = 0.0

    @cached_property
    def place(self) -> np.ndarray:
        everything = np.ones(len(self.best.place), bool)
        return self.finer.step(everything) - self.best.step(everything)

    @property
    def log_likelihood(self) -> float:
        return self.finer.log_likelihood - self.best.log_likelihood

    def is_exact(self, tolerance: float) -> bool:
        predicted = self.best.predicted
        return abs(self.finer.predicted - predicted).max() <= _EXACT_PER_TOLERANCE * tolerance * abs(predicted).max()

    def unmet(self, tolerance: float) -> str | None:
        """The shift's length in the metric of the information bounds that of any function of the unknowns."""
        if self.is_exact(tolerance):
            return None
        parts = np.broadcast_arrays(self.place, self.unseen)
        errors = MARGIN * sum(np.linalg.norm(self.best.jacobian @ part) for part in parts)
        if errors > ERRORS_PER_TOLERANCE * tolerance:
            return f"a finer level moves the estimates by {errors:.2g} standard errors"
        if (change := MARGIN * abs(self.log_likelihood)) > LIKELIHOOD_PER_TOLERANCE * tolerance:
            return f"a finer level changes the log-likelihood by {change:.2g}"
        return None


@dataclass(frozen=True)
class Rival:
    """Another peak that is almost as high, and the halves of its profiles."""

    peak: Trial
    sides: Mapping[tuple[int, int], Side]

    @property
    def trials(self) -> list[Trial]:
        # A side that has no room ends on the peak itself.
        return [self.peak, *(side.last for side in self.sides.values() if (side.last.place != self.peak.place).any())]


class Findings:
    """`sides` are the profiles' halves, by the unknown's number and their sign."""

    def __init__(
        self,
        study: Fit,
        predictor: Predictor,
        likelihood: Likelihood,
        best: Trial,
        known: Information,
        sides: Mapping[tuple[int, int], Side],
        shift: Shift | None,
        rivals: Sequence[Rival],
    ) -> None:
        self.study, self.predictor, self.likelihood, self.best = study, predictor, likelihood, best
        self.known, self.sides, self.shift, self.rivals = known, sides, shift, rivals
        self.box, self.rows, self.names = best.box, predictor.rows, best.box.names
        self.estimate = self.box.values(best.place)
        own = _ends(sides, len(self.names))
        ends = np.array([own, *(_ends(rival.sides, len(self.names)) for rival in rivals)])
        self.ends = np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])
        self.unidentified = np.isnan(self.ends).all(axis=0)
        # The curvature at one peak says nothing of how far away another lies.
        is_split = np.any([(own[0] > rival.peak.place) | (own[1] < rival.peak.place) for rival in rivals], axis=0)
        self.sound = ~(self.unidentified | known.confounded | is_split) & (known.bound == 0) & known.curved
        self.rank = len(self.names) - len(known.ridges)
        at = places_of(self.rows, predictor.level.model.landscape, predictor.dimension)
        self.residuals = Residuals(likelihood, best, at, known.bound == 0)

    def values(self, region: Tree) -> Tree:
        best, noise = self.best, self.likelihood.noise
        deviations = np.sqrt(self.known.covariance.diagonal())
        with np.errstate(all="ignore"):
            correlation = (self.known.covariance / np.outer(deviations, deviations)).clip(-1, 1)
        intervals = np.where(np.isnan(self.ends), np.nan, self.box.values(self.ends))
        values: Tree = {
            "estimate": self._named(self.estimate),
            "standard_error": self._named(np.where(self.sound, deviations * self.box.stretch(best.place), np.nan)),
            "interval": self._named(intervals.T),
            "correlation": dict(
                zip(
                    self.names,
                    map(self._named, np.where(np.outer(self.sound, self.sound), correlation, np.nan)),
                    strict=True,
                )
            ),
            "unidentified": self._among(self.unidentified),
            "on_bound": self._among(self.known.bound != 0),
            "log_likelihood": best.log_likelihood,
            "aic": 2 * (self.rank + len(best.spreads) * bool(noise.spread_name)) - 2 * best.log_likelihood,
            "observations": len(self.rows.value),
            "noise": self.study.noise,
        }
        if noise.spread_name:
            columns = (self.rows.columns[number] for number in np.unique(self.rows.column))
            several = dict(zip(columns, best.spreads, strict=True))
            values[noise.spread_name] = several if len(self.rows.columns) > 1 else best.spreads[0]
        if noise.spread_name != "sigma":
            values["deviance"] = float(best.residuals @ best.residuals)
        if (ratio := self.likelihood.overdispersion_at(best)) > 1:
            values["overdispersion"] = ratio
        region = region | {"initial": self._initial()}
        return values | {"fitted": self.residuals.table(), "profiles": self._profiles(), "region": region}

    def error(self) -> Tree:
        """That of the discretisation and of the search, which cannot be told if a part of it is fixed."""
        if self.shift is None or self.study.numerics.cell_size or self.study.numerics.time_step:
            return {}
        unclimbed = abs(self.best.step(np.ones(len(self.names), bool)))
        change = (MARGIN * (abs(self.shift.place) + np.abs(self.shift.unseen)) + unclimbed) * self.box.stretch(
            self.best.place
        )
        level = MARGIN * abs(self.shift.log_likelihood)
        return {"estimate": self._named(change), "log_likelihood": level, "aic": 2 * level}

    def fields(self) -> dict[str, Fields]:
        view, times = self.predictor.view(self.estimate), self.predictor.times
        discrete = view.discrete
        if self.study.sweep or not discrete.sites.dimension:
            return {}
        kept = set(times[np.linspace(0, len(times) - 1, _MOST_FRAMES).astype(int)])
        frames = {time: found for time, found in self.predictor.frames(view) if time in kept}
        fields: dict[str, Fields] = {}
        if steady := frames.pop(STEADY, None):
            fields |= view.fields("steady", "fitted steady density", {name: u.clip(0) for name, u in steady.items()})
        if frames:
            series = {name: [frame[name].clip(0) for frame in frames.values()] for name in discrete.model.species}
            fields |= view.fields("density", "fitted density", series, "time", list(frames))
        return fields

    def warnings(self) -> Iterator[str]:
        known, best = self.known, self.best
        if tied := self._among(known.confounded & self.unidentified):
            yield (
                f"The data cannot separate {', '.join(tied[:-1])} and {tied[-1]}: other values of them fit exactly as "
                "well, so their estimates mean nothing alone. Fix one, or add data that tell them apart."
                if len(tied) > len(known.ridges)
                else f"The data do not depend on {' or '.join(tied)}, so no estimate of it means anything."
            )
        for number, name in enumerate(self.names):
            if known.bound[number]:
                yield (
                    f"The estimate of {name} lies on its bound, {self.estimate[number]:g}. It has no standard error, "
                    "and those of the others hold it there. Widen the bound if values beyond it make sense."
                )
            if self.unidentified[number] and not known.confounded[number]:
                yield f"The data cannot fix {name}: its 95% interval spans all of its bounds."
            elif not (self.unidentified[number] or known.bound[number]) and np.isnan(self.ends[:, number]).any():
                sign, side = (-1, "lower") if np.isnan(self.ends[0, number]) else (1, "upper")
                yield (
                    f"The 95% interval of {name} has no {side} end within its bounds."
                    if (number, sign) not in self.sides or self.sides[number, sign].found
                    else f"The search for the {side} end of the 95% interval of {name} failed, so it is left open."
                )
        for rival in self.rivals[:1]:
            yield (
                f"The likelihood has another peak that is almost as high, at {self.box.described(rival.peak.place)}. "
                "The intervals span the peaks, and the values between them, which may fit worse."
            )
        if not known.curved:
            yield "The likelihood is not curved like a peak at the estimates, so they have no standard errors."
        if (ratio := self.likelihood.overdispersion_at(best)) > 1:
            yield (
                f"The counts vary {ratio:.2g} times as much as Poisson's law allows, so the intervals are too narrow. "
                'Try noise = "negative-binomial", or another model.'
            )
        if self.study.noise == "negative-binomial" and min(best.spreads) > _LIKE_POISSON * best.predicted.max():
            yield 'The counts vary no more than Poisson\'s law allows, so noise = "poisson" would do.'

    def doubt(self) -> str | None:
        if not len(unseen := self.likelihood.unforeseen(self.best)):
            return None
        return (
            f"the model predicts next to nothing for {len(unseen)} of the observations that are above zero, the first "
            f"in row {unseen[0]}, and they weigh heavily on the estimates. Check them, or add a "
            "background to `observe`"
        )

    def _named(self, values: np.ndarray) -> dict[str, Any]:
        return dict(zip(self.names, np.where(np.isnan(values), None, values).tolist(), strict=True))  # type: ignore[call-overload]

    def _among(self, chosen: np.ndarray) -> list[str]:
        return [name for name, kept in zip(self.names, chosen, strict=True) if kept]

    def _profiles(self) -> Tree:
        """The root of twice the fall is nearly linear, so a few values of it give the whole curve."""
        curves = {}
        for number in sorted({number for number, _ in self.sides}):
            roots: dict[float, float] = {}
            for sign in (-1, 1):
                side = self.sides[number, sign]
                found = side.roots | ({} if side.end is None else {side.end: Z95})
                roots |= {round(place, 13): sign * root for place, root in found.items()}
            if len(roots) > 1:
                places, signed = np.array(sorted(roots.items())).T
                dense = np.linspace(places[0], places[-1], 2 * _CURVE_POINTS - 1)
                curves[self.names[number]] = {
                    "value": self.box.values(dense[:, None])[:, number].tolist(),
                    "fall": (PchipInterpolator(places, signed)(dense) ** 2 / 2).tolist(),
                }
        return curves

    def _initial(self) -> dict[str, str]:
        """On a line, the initial densities that came from the data, as expressions."""
        written = {}
        for name in self.predictor.starting if self.predictor.dimension == 1 else ():
            places, values = self.predictor.start(name)
            x, y = places[:, 0].tolist(), values.tolist()
            ramps = (
                f" + {y[n + 1] - y[n]:.9g} * clip((x - {x[n]:.9g}) / {x[n + 1] - x[n]:.9g}, 0, 1)"
                for n in range(len(x) - 1)
            )
            factor = self.study.per_individual(self.predictor.starting[name], name)
            written[name] = f"max({y[0]:.9g}{''.join(ramps)}, 0) / ({factor})"
        return written


def _ends(sides: Mapping[tuple[int, int], Side], count: int) -> np.ndarray:
    """The lower and the upper end of each unknown's interval; NaN if it has none."""
    ends = [[sides[n, sign].end if (n, sign) in sides else None for n in range(count)] for sign in (-1, 1)]
    return np.array(ends, float)
