"""What cells and steps would add to the growth of individuals, and a small death rate that takes it out again.

An error in a growth rate adds up over the years, and no number of replicates shows it. So the densities of the mean
year are followed on the individuals' cells, and compared with those of `simulate`, which refines.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ecotone.accuracy.estimate import values_of
from ecotone.accuracy.level import Level
from ecotone.accuracy.measurement import measured
from ecotone.analysis.inquiry import run_within
from ecotone.model.model import Model
from ecotone.model.records import Table
from ecotone.studies.simulate import Simulate

_CHECKED_TIMES = 10  # besides those that are asked for, since a bottleneck may lie between them
_TOLERANCE = 3e-3  # of the true totals; sampling leaves more
_LEAST_ROOM, _ROOM = 200_000, 5  # unknowns for those; and their multiple of the individuals' cells
_NOBODY = 0.1  # heads, below which a total need not be right in proportion
_DAMPING = 0.3  # of a total's relative error, that a death rate as large as the model's own rates counts as
_SMALL = 0.1  # of the rates: a larger death rate would make it another model
_OF_STEPS = {True: 5e-3, False: 5e-4}  # the relative error that steps may give a total: in space, and on a network
SPLITTING = 1e-4, 3e-3  # of the rates: the least and the most that they are allowed to add to a growth rate


class Correction(NamedTuple):
    """deaths: by species, a rate for each head, which may be negative. splitting: what steps may add to a growth rate.

    bias: by species and time, the relative error that is left in a mean total.
    """

    deaths: dict[str, float]
    splitting: float
    bias: np.ndarray


def correction(level: Level, asked: list[float], rate: float) -> Correction:
    """With the gap g in the log totals, and their slopes J by each species' death rate, it is the least-squares
    solution d of J d = -g (Tikhonov's). `level` is the individuals', and `rate` the scale of the model's rates.
    """
    times = np.union1d(asked, np.linspace(0, asked[-1], _CHECKED_TIMES + 1))
    field, names = _MeanField(level, times), list(level.model.species)
    true, bias = field.true()
    gap, nudge = field.on_cells({}) - true, min(0.01 * rate, 0.5 / asked[-1])
    slopes = np.stack([(field.on_cells({name: nudge}) - true - gap) / nudge for name in names], axis=2)
    rows = np.vstack([slopes.reshape(-1, len(names)), _DAMPING / rate * np.eye(len(names))])
    solved = np.linalg.lstsq(rows, np.append(-gap, np.zeros(len(names))))[0]
    deaths: dict[str, float] = {}
    if abs(gap).max() > max(bias.max(), _TOLERANCE) and abs(solved).max() < _SMALL * rate:
        proposed = {name: float(f"{each:.3g}") for name, each in zip(names, solved, strict=True)}
        if abs(left := field.on_cells(proposed) - true).max() < abs(gap).max():
            deaths, gap = proposed, left
    memory = np.minimum(abs(slopes).sum(axis=2), times)  # the time over which an error in a rate adds up
    wanted = _OF_STEPS[level.survey.dimension > 0] / max(memory.max(), 1 / rate)
    splitting = float(np.clip(wanted, *np.multiply(SPLITTING, rate)))
    bias = np.maximum.accumulate(bias + abs(gap) + splitting * memory, axis=1)
    return Correction(deaths, splitting, np.expm1(bias[:, np.searchsorted(times, asked)]))


def with_deaths(model: Model, deaths: Mapping[str, float]) -> Model:
    changed = {
        name: each.changed(reaction=plus(each.reaction, -deaths[name], name)) if name in deaths else each
        for name, each in model.species.items()
    }
    return model.changed(species=Table(changed))


def plus(written: Any, rate: float, name: str) -> Any:
    """A reaction or its births, with that rate for each head."""
    if isinstance(written, Mapping):
        return Table({habitat: plus(each, rate, name) for habitat, each in written.items()})
    return f"({written}) + {rate!r} * {name}"


class _MeanField:
    """The logarithms of the totals in the mean year, by species and time."""

    def __init__(self, level: Level, times: np.ndarray) -> None:
        model = level.model.in_the_mean_year
        started = {name: each.changed(initial=each.initial or 0.0) for name, each in model.species.items()}
        self.level, self.model = level, model.changed(species=Table(started))
        self.study = Simulate(times=times.tolist(), numerics=level.numerics.changed(time_step=None))
        self.heads = np.array([[level.head_factors.get(name, 1.0)] for name in self.model.species])

    def true(self) -> tuple[np.ndarray, np.ndarray]:
        """And their errors."""
        room = max(_LEAST_ROOM, _ROOM * self.level.nodes() * len(self.model.species))
        numerics = self.study.numerics.changed(degree=None, cell_size=None, tolerance=_TOLERANCE, max_unknowns=room)
        result = run_within(self.level, self.model, self.study.changed(numerics=numerics))
        totals, errors = (self._rows(each["total"]) for each in (result.values, result.error))
        return np.log(totals + _NOBODY), errors / (totals + _NOBODY)

    def on_cells(self, deaths: Mapping[str, float]) -> np.ndarray:
        level = replace(self.level.afresh(), model=with_deaths(self.model, deaths), study=self.study)
        totals = values_of(measured(level, False)[0].values)["total"]
        return np.log(self._rows(totals) * self.heads + _NOBODY)

    def _rows(self, totals: Mapping[str, list[float]]) -> np.ndarray:
        return np.array([totals[name] for name in self.model.species])
