"""risk.toml as a modeller would script it:  python risk_numpy.py REPLICATES

Individuals are an array of cells, for as many replicates at once as stay in the cache. Each step draws every move from
exp(step L) by alias tables, counts the neighbours with one sparse product, and draws every fate from one number.
"""

import sys
import time
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply
from scipy.spatial import KDTree

MAP = Path(__file__).parents[2] / "meshes/woodland.asc"
SIDE, YEARS, STEPS, NEIGHBOURHOOD, CROWDING, AT_ONCE = 100.0, 50, 11, 150, 0.24, 20


def chances_of_moves(places, diffusion, affinity):
    """Finite volumes with harmonic means."""
    first, second = KDTree(places).query_pairs(1.01 * SIDE, output_type="ndarray").T
    conductance = 2 / (1 / (diffusion * affinity)[first] + 1 / (diffusion * affinity)[second]) / SIDE**2
    links = sparse.coo_array((conductance, (first, second)), (len(places),) * 2)
    rates = sparse.diags_array(1 / affinity) @ (links + links.T)
    generator = rates - sparse.diags_array(rates.sum(axis=1))
    return expm_multiply(generator.tocsr() / STEPS, np.eye(len(places)))


def alias_tables(chances, width=128):
    """Of each row's likeliest cells, for all rows at once. Returns thresholds, and two cells for each."""
    cells = np.argpartition(-chances, width, axis=1)[:, :width]
    left = np.take_along_axis(chances, cells, axis=1)
    left *= width / left.sum(axis=1, keepdims=True)
    thresholds, others, rows = np.ones_like(left), cells.copy(), np.arange(len(cells))
    for _ in range(width - 1):
        small, large = np.nanargmin(left, axis=1), np.nanargmax(left, axis=1)
        thresholds[rows, small], others[rows, small] = left[rows, small], cells[rows, large]
        left[rows, large] -= 1 - left[rows, small]
        left[rows, small] = np.nan
    return thresholds.astype(np.float32).ravel(), np.stack([cells, others], axis=2).astype(np.int16).ravel(), width


def totals(replicates):
    cover = np.loadtxt(MAP, skiprows=6)
    places, is_wood = SIDE * np.argwhere(cover > 0), cover[cover > 0] == 1
    by_habitat = [(2e4, 6e4), (6, 1), (1.1, 0.3), (0.5, 0.7), (1.75, 0.3)]
    diffusion, affinity, birth, death, initial = (np.where(is_wood, *each).astype(np.float32) for each in by_habitat)
    thresholds, targets, width = alias_tables(chances_of_moves(places, diffusion, affinity))
    apart = np.c_[places, 1e6 * is_wood]  # only those in the same habitat are felt
    near = sparse.csr_array(KDTree(apart).sparse_distance_matrix(KDTree(apart), NEIGHBOURHOOD).astype(bool), dtype="f4")
    near.setdiag(1)
    near = sparse.csr_array(near / near.sum(axis=1)[:, None], dtype=np.float32)
    random, found = np.random.Generator(np.random.SFC64(0)), []
    for _ in range(replicates // AT_ONCE):
        start = np.floor(np.cumsum(initial, dtype=float) + random.random((AT_ONCE, 1)))
        counts = np.diff(start, prepend=0).astype(int)
        run, cell = (
            each.astype(np.int16) for each in np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(places))
        )
        for _year in range(YEARS):
            dying = death[:, None] + random.uniform(-0.2, 0.2, AT_ONCE).astype(np.float32)
            for _step in range(STEPS):
                draws = random.random((2, len(cell)), np.float32)
                scaled = draws[0] * width
                column = scaled.astype(np.intp)
                slot = cell.astype(np.intp) * width + column
                cell = targets.take(2 * slot + (scaled - column >= thresholds.take(slot)))
                where = cell.astype(np.intp) * AT_ONCE + run
                counts = np.bincount(where, minlength=len(places) * AT_ONCE).astype(np.float32)
                deaths = (dying + CROWDING * (near @ counts.reshape(-1, AT_ONCE))) / STEPS
                stays, breeds = draws[1] >= deaths.take(where), draws[1] > (1 - birth / STEPS).take(cell)
                kept = np.concatenate([np.flatnonzero(stays), np.flatnonzero(breeds)])
                cell, run = cell.take(kept), run.take(kept)
        found += list(np.bincount(run, minlength=AT_ONCE))
    return np.array(found)


if __name__ == "__main__":
    begun = time.perf_counter()
    last = totals(int(sys.argv[1]))
    print(f"answer={last.mean()} numbers={2 * last.std() / np.sqrt(len(last))} seconds={time.perf_counter() - begun}")
