"""The lanternfly's estimates from one start, with no intervals:  python lanternfly_scipy.py SURVEYS CELLS STEPS_A_YEAR

On uniform land, cosine transforms diffuse exactly. Strang's splitting joins that to exact logistic growth.
Nelder and Mead's simplex searches for D and r, and at each trial a scalar search finds q.
"""

import sys
import time

import numpy as np
from scipy import fft, ndimage, optimize

SIDE, RELEASE, WIDTH, BACKGROUND = 8e5, np.array([1696000, 2116000]), 15000, 0.005

start = time.perf_counter()
table = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1)
cells, steps = int(sys.argv[2]), int(sys.argv[3])
years, established = table[:, 0], table[:, 3] > 0
places = ((table[:, 1:3] - RELEASE) / SIDE + 0.5).T * cells - 0.5
centres = ((np.arange(cells) + 0.5) / cells - 0.5) * SIDE
profile = np.exp(-(centres**2) / (2 * WIDTH**2))
squares = (np.pi / SIDE * np.arange(cells)) ** 2


def surveyed(diffusion: float, rate: float) -> np.ndarray:
    damping, factor = np.exp(-diffusion / steps * np.add.outer(squares, squares)), np.exp(rate / steps / 2)

    def grown(u: np.ndarray) -> np.ndarray:
        return factor * u / (1 + (factor - 1) * u)

    density, seen = 0.05 * np.outer(profile, profile), np.empty(len(years))
    for year in range(1, int(years.max()) + 1):
        for _ in range(steps):
            density = grown(fft.idctn(damping * fft.dctn(grown(density))).clip(0))
        seen[years == year] = ndimage.map_coordinates(density, places[:, years == year], mode="reflect")
    return seen.clip(0)


def likeliest_detection(logarithms: np.ndarray) -> optimize.OptimizeResult:
    density = surveyed(*np.exp(logarithms))

    def misfit(detection: float) -> float:
        mean = detection * density + BACKGROUND
        return mean[~established].sum() - np.log(-np.expm1(-mean[established])).sum()

    return optimize.minimize_scalar(misfit, bounds=(0.1, 20))


corners = np.log([[1e8, 1], [2e8, 1], [1e8, 1.3]])
settings = {"initial_simplex": corners, "xatol": 1e-3, "fatol": 1e-3}
best = optimize.minimize(lambda at: likeliest_detection(at).fun, corners[0], method="Nelder-Mead", options=settings).x
detection = likeliest_detection(best)
estimates = ",".join(f"{value:.6g}" for value in (*np.exp(best), detection.x))
print(f"answer={-detection.fun:.3f} numbers={estimates} seconds={time.perf_counter() - start:.3f}")
