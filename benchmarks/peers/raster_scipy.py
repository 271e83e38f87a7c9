"""The `raster` workload as a modeller would script it:  python raster_scipy.py growth|simulate FILE

Cell-centred finite volumes with harmonic means, in SciPy, with PyAMG's classical multigrid: LOBPCG for the growth
rate, and ten second-order semi-implicit steps for the simulation. It estimates no error, and knows no nodata.
"""

import sys
import time

import numpy as np
import pyamg
import rasterio
from scipy import sparse
from scipy.sparse.linalg import lobpcg

FOREST, END, STEPS = (41, 42, 43), 2.0, 10


def stiffness(conductivity):
    rows, columns = conductivity.shape
    east, south = np.zeros((2, rows, columns))
    east[:, :-1] = 2 / (1 / conductivity[:, :-1] + 1 / conductivity[:, 1:])
    south[:-1] = 2 / (1 / conductivity[:-1] + 1 / conductivity[1:])
    east, south = east.ravel(), south.ravel()
    sums = east + np.roll(east, 1) + south + np.roll(south, columns)
    bands = [sums, -east[:-1], -east[:-1], -south[:-columns], -south[:-columns]]
    return sparse.diags(bands, [0, 1, -1, columns, -columns], format="csr")


def growth(movement, affinity, rate, _forest):
    matrix = movement + sparse.diags(affinity * (rate.max() - rate), format="csr")
    cycle = pyamg.ruge_stuben_solver(matrix).aspreconditioner()
    start, mass = np.ones((len(rate), 1)), sparse.diags(affinity)
    return rate.max() - lobpcg(matrix, start, B=mass, M=cycle, largest=False, tol=2e-3, maxiter=200)[0][0]


def simulate(movement, affinity, rate, forest):
    """The sum of u over the cells at the end."""
    step = END / STEPS

    def reactions(state):
        u, v = state * affinity
        return np.stack([u * (rate - u - 0.5 * v), v * (rate - v - 1.2 * u)])

    def advance(cycles, loads, guesses):
        return np.stack([cycles.solve(b, x, tol=1e-4, accel="cg") for b, x in zip(loads, guesses, strict=True)])

    euler, second_order = (
        pyamg.ruge_stuben_solver(sparse.diags(affinity, format="csr") + share * step * movement) for share in (1, 2 / 3)
    )
    states = [np.outer([0.2, 1], np.where(forest, 0.3, 0.1) / affinity)]
    gains = [reactions(states[0])]
    states.append(advance(euler, affinity * states[0] + step * gains[0], states[0]))
    for _ in range(STEPS - 1):
        gains = [gains[-1], reactions(states[1])]
        loads = affinity * (4 * states[1] - states[0]) / 3 + 2 / 3 * step * (2 * gains[1] - gains[0])
        states = [states[1], advance(second_order, loads, 2 * states[1] - states[0])]
    return affinity @ states[1][0]


def main():
    study, file = sys.argv[1:]
    start = time.perf_counter()
    with rasterio.open(file) as raster:
        forest, area = np.isin(raster.read(1), FOREST), raster.res[0] ** 2
    affinity, rate = np.where(forest, 3.0, 1.0), np.where(forest, 0.5, -0.8)
    arguments = stiffness(np.where(forest, 2e4, 6e4) * affinity / area), affinity.ravel(), rate.ravel(), forest.ravel()
    answer = growth(*arguments) if study == "growth" else area * simulate(*arguments)
    print(f"answer={answer:.7g} seconds={time.perf_counter() - start:.3f}")


if __name__ == "__main__":
    main()
