"""Observations beside their predictions, and how far the sum over a group of them is from what the model expects."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.special import ndtri_exp, stdtr

from ecotone.model.landscapes.landscape import Landscape
from ecotone.studies.fit.inference.likelihood import NULL, Likelihood, Trial
from ecotone.studies.fit.inference.noise import Scores
from ecotone.studies.fit.observations import STEADY, Observations
from ecotone.trees import Tree

_LEAST_FREE = 0.02  # of a sum's variance: what curvature and an unfinished climb may leave, however the fit pins it


@dataclass(frozen=True)
class Residuals:
    """Of the rows of a likelihood, at a trial.

    at: by axis, each row's place. free: the unknowns that the fit could move.
    fitted: those of the fit itself, if these rows were held out of it.
    """

    likelihood: Likelihood
    trial: Trial
    at: dict[str, np.ndarray]
    free: np.ndarray
    fitted: "Residuals | None" = None

    @property
    def rows(self) -> Observations:
        return self.likelihood.rows

    @cached_property
    def expected(self) -> np.ndarray:
        return self.likelihood.noise.expected(self.trial.predicted)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The expected values to about five digits, so that no rows are grouped by their rounding errors."""
        fraction, exponent = np.frexp(self.expected)
        return np.ldexp(fraction.round(5), exponent)

    @cached_property
    def log_likelihoods(self) -> np.ndarray:
        """Of each row."""
        found = -(self.trial.residuals**2) / 2
        for rows, spread in zip(self.likelihood.columns, self.trial.spreads, strict=True):
            found[rows] += self.likelihood.noise.saturated(self.rows.value[rows], spread)
        return found

    def table(self) -> Tree:
        """Sorted by column, time and place, or on a network by patch before time."""
        rows, places = self.rows, list(self.at.values())
        columns = {
            "row": rows.row,
            "column": np.array(rows.columns)[rows.column],
            "time": np.where(rows.time < STEADY, rows.time, None),  # type: ignore[call-overload]
            **self.at,
            "observed": rows.value,
            "predicted": self.expected,
            "residual": self.trial.residuals,
            **({"effort": rows.effort} if np.ptp(rows.effort) else {}),
            "log_likelihood": self.log_likelihoods,
        }
        order = np.lexsort([*([rows.time, *places] if "patch" in self.at else [*places, rows.time]), rows.column])
        return {name: column[order].tolist() for name, column in columns.items()}

    def of_groups(self, rows: np.ndarray, group: np.ndarray) -> np.ndarray:
        """For each group of these rows of one column, a residual that is about standard normal if the model is true.

        It is the score test (Rao 1948) of a shift in that group alone. The sum d of its scores has the variance V from
        the noise, and U = a' I^-1 a from the estimates, where a = dE[d]/dθ and I is Fisher's information. Fitting takes
        U from V, and holding out adds it. The noise's own law turns d into a normal deviate.
        """
        noise, scores = self.likelihood.noise, self._scores
        excess, variance = (np.bincount(group, each[rows]) for each in (scores.excess, scores.variance))
        variance = variance.clip(1e-100)
        uncertain = sum((np.bincount(group, each[rows]) ** 2 for each in self._effects), np.zeros(len(excess)))
        excess = np.sign(excess) * (abs(excess) - noise.step / 2).clip(0)
        if self.fitted is None:
            deviate = noise.deviate(excess, np.maximum(variance - uncertain, _LEAST_FREE * variance))
        else:
            # A count's mean is uncertain by a factor, so a large excess is measured in its logarithm.
            ratio = (abs(excess) / variance).clip(1e-9)
            uncertain *= (ratio / np.log1p(ratio)) ** 2 if noise.step else 1.0
            deviate = noise.deviate(excess, variance)
            deviate /= np.sqrt(1 + uncertain * (deviate / np.where(excess, excess, 1.0)) ** 2)
        return self._studentised(deviate, int(self.rows.column[rows[0]])) if noise.spread_name else deviate

    def _studentised(self, deviate: np.ndarray, column: int) -> np.ndarray:
        """Allows for the estimated spread by Student's law. A fitted group's own shift is left out of a `sigma`."""
        count, freedom = (self.fitted or self)._freedom[column]
        if freedom < 1.5:
            return np.zeros(len(deviate))
        size = abs(deviate) * np.sqrt(freedom / count)
        if self.fitted is None and self.likelihood.noise.spread_name == "sigma":
            size, freedom = size * np.sqrt((freedom - 1) / (freedom - size**2).clip(1e-6 * freedom)), freedom - 1
        return -np.sign(deviate) * ndtri_exp(np.log(stdtr(freedom, -size).clip(1e-300)))

    @cached_property
    def _scores(self) -> Scores:
        found, noise = np.empty((3, len(self.rows.value))), self.likelihood.noise
        for rows, spread in zip(self.likelihood.columns, self.trial.spreads, strict=True):
            found[:, rows] = noise.scores(self.rows.value[rows], self.trial.predicted[rows], spread)
        return Scores(*found)

    @cached_property
    def _axes(self) -> np.ndarray:
        """A, with A A' = I^-1 in the directions that the data fix."""
        scores = self._scores
        design = self.trial.slopes * self.free * (scores.slope / np.sqrt(scores.variance.clip(1e-300)))[:, None]
        lengths = np.linalg.norm(design, axis=0).clip(0.1)
        _, sizes, directions = np.linalg.svd(design / lengths, full_matrices=False)
        return (directions[sizes >= NULL] / sizes[sizes >= NULL, None] / lengths).T

    @cached_property
    def _effects(self) -> np.ndarray:
        """By axis of the estimates, how one standard error moves each row's expected score."""
        axes = replace(self.fitted, free=self.free)._axes if self.fitted else self._axes
        return axes.T @ self.trial.slopes.T * self._scores.slope

    @cached_property
    def _freedom(self) -> dict[int, tuple[int, float]]:
        """By column, its rows and their degrees of freedom."""
        leverage = (self._effects**2).sum(axis=0) / self._scores.variance.clip(1e-300)
        return {
            int(self.rows.column[rows[0]]): (len(rows), len(rows) - float(leverage[rows].sum()))
            for rows in self.likelihood.columns
        }


def places_of(rows: Observations, landscape: Landscape, dimension: int) -> dict[str, np.ndarray]:
    """By axis, each row's place. A window's is its centre."""
    places = cast(Any, rows.places)
    if not dimension:
        axes, places = ["patch"], [[each] for each in places]
    elif landscape.meshed_as == "river":
        axes = ["x", "y"] if landscape.from_file else ["reach", "x"]
        places = [[each[0], np.mean(each[1:])] for each in places]
    else:
        axes, places = ["x", "y"], rows.corners(dimension).mean(axis=1)
    return dict(zip(axes, np.array(places)[rows.place].T, strict=False))
