"""Replicates are followed in blocks, which the ranks share and a stopped run keeps. None depends on another."""

from dataclasses import replace
from functools import partial
from math import ceil

from mpi4py import MPI

import numpy as np

from ecotone.accuracy.converge import not_converged
from ecotone.accuracy.level import Level
from ecotone.accuracy.monitor import Entry, WithinSweep
from ecotone.discretize.discretiser import Discretiser
from ecotone.parallel import shared_out, together
from ecotone.studies.risk import QUANTILES, Risk, RiskResult
from ecotone.studies.risk.samplers import Individuals, RandomYearsOnly, Sample, Sampler
from ecotone.trees import Tree

_AIM, _ROOM_FOR_BIAS = 0.01, 0.001  # the error of a chance, and the most of that which sampling leaves to the cells
_STEEPNESS = 3  # a logistic law has 1.8, and a crowded population that hovers near extinction more
_FIRST, _MOST = 400, 12_600  # replicates: the last is enough for a chance of one half


def answer(level: Level, study: Risk) -> RiskResult:
    comm, monitor = level.comm, level.monitor
    alone = replace(level, comm=MPI.COMM_SELF, discretiser=Discretiser(), monitor=WithinSweep(monitor))
    with together(comm):
        sampler: Sampler = (Individuals if study.births else RandomYearsOnly)(alone, study)
    blocks: list[Sample] = []
    size = sampler.block_size
    wanted = int(study.replicates or size * ceil(_FIRST / size))

    def block(number: int) -> Sample:
        monitor.progress(f"replicate {number * size:,} of {wanted:,}", number * size / wanted)
        count = min(size, wanted - number * size)
        entry = sampler.level.remembered(("block", number, count), partial(_as_entry, sampler, number, count))
        return sampler.unpacked(entry.rows[0], count)

    while True:
        blocks += shared_out(comm, range(len(blocks), ceil(wanted / size)), block)
        totals, lost = (np.concatenate([getattr(each, key) for each in blocks]) for key in ("totals", "lost"))
        aim = _AIM - np.minimum(_bias_of_chances(lost, totals, sampler.bias), _ROOM_FOR_BIAS)
        excess = float((_error_of_chances(lost) / aim).max())
        if study.replicates or excess <= 1:
            break
        wanted = size * ceil(min(1.03 * wanted * excess**2, max(_MOST, 1.05 * wanted)) / size)

    names, heads = list(level.model.species), sampler.heads[:, None]
    values, errors = _statistics(names, totals / heads, lost, sampler.bias)
    with together(comm):
        fields = sampler.fields(sum(each.present for each in blocks) / len(totals))
    values |= {"times": study.output_times(), "replicates": len(totals)}
    warnings = (*sampler.level.log.warnings, *not_converged(sampler.shortfall))
    return RiskResult(study.kind, values, errors, not sampler.shortfall, warnings, fields)


def _as_entry(sampler: Sampler, number: int, count: int) -> Entry:
    return Entry({}, [np.concatenate([each.ravel() for each in sampler.block(number, count)])])


def _error_of_chances(lost: np.ndarray) -> np.ndarray:
    """As if one more replicate had gone each way, so that a chance that was never seen has an error too."""
    chance = (lost.sum(axis=0) + 1) / (len(lost) + 2)
    return 2 * np.sqrt(chance * (1 - chance) / len(lost))


def _bias_of_chances(lost: np.ndarray, totals: np.ndarray, bias: float | np.ndarray) -> np.ndarray:
    """A chance q moves by q (1 - q) times the shift of the totals, over their spread, as in a logistic law."""
    chance, spread = lost.mean(axis=0), totals.std(axis=0)
    shift = np.divide(bias * totals.mean(axis=0), spread, out=np.zeros_like(spread), where=spread > 0)
    return chance * (1 - chance) * np.minimum(_STEEPNESS * shift, 1)


def _statistics(names: list[str], totals: np.ndarray, lost: np.ndarray, bias: float | np.ndarray) -> tuple[Tree, Tree]:
    """Of arrays by replicate, species and time. A quantile errs by how far two standard errors of its share move it."""

    def by_species(rows: np.ndarray) -> Tree:
        return dict(zip(names, rows.tolist(), strict=True))

    def by_quantile(rows: np.ndarray) -> Tree:
        return {name: dict(zip(QUANTILES, rows[:, n].tolist(), strict=True)) for n, name in enumerate(names)}

    shares, means = np.array(list(QUANTILES.values())), totals.mean(axis=0)
    slack = 2 * np.sqrt(shares * (1 - shares) / len(totals))
    low, middle, high = (np.quantile(totals, (shares + side * slack).clip(0, 1), axis=0) for side in (-1, 0, 1))
    of_means = 2 * totals.std(axis=0, ddof=1) / np.sqrt(len(totals)) + bias * means
    values = {"extinct": by_species(lost.mean(axis=0)), "total": by_species(means), "quantiles": by_quantile(middle)}
    errors = {
        "extinct": by_species(_error_of_chances(lost) + _bias_of_chances(lost, totals, bias)),
        "total": by_species(of_means),
    }
    return values, errors | {"quantiles": by_quantile((high - low) / 2 + bias * middle)}
