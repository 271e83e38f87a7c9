"""The fit of benchmarks/fit.toml, as a modeller would script it:  python fit_scipy.py FILE CELLS RTOL [checked]

Finite volumes in a banded LSODA from `solve_ivp`, inside SciPy's least squares on Poisson deviance residuals over the
logarithms of the unknowns and of the preference's odds, from four starts. Each end of a profile interval is found by
the secant method on the root of the deviance, from the Wald limit, with warm starts along the correlation. CELLS is
their number in a unit of length, so that edges and quadrats end on faces. It estimates no error, unless it is
`checked`: then it also finds what twice the cells would change, and the observed information, as Ecotone always does.
"""

import sys
import time

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.special import xlogy
from scipy.stats import qmc

Z95 = 1.959964
LOW, START, HIGH = np.log([[0.03, 0.03, 1 / 49, 0.02], [1, 1, 1, 0.5], [30, 30, 49, 15]])


def values(place):
    d_good, d_poor, odds, r = np.exp(place)
    return d_good, d_poor, odds / (1 + odds), r


def deviance_residuals(file, cells, rtol):
    when, x0, x1, counts = np.loadtxt(file, delimiter=",", skiprows=1, unpack=True)
    times, moment = np.unique(when, return_inverse=True)
    x = (np.arange(8 * cells) + 0.5) / cells
    good, quadrats = (x < 2.75) | (x > 4.75), ((x0[:, None] < x) & (x < x1[:, None])) * 0.5 / cells
    initial = 300 * np.exp(-(x**2)) * (1 + (4 * x**2 - 2) / (24 * cells**2))

    def residuals(place):
        d_good, d_poor, p, r = values(place)
        affinity = np.where(good, p / (1 - p) * d_poor / d_good, 1)
        half = 0.5 / (np.where(good, d_good, d_poor) * affinity)
        between = cells**2 / (half[1:] + half[:-1])
        above, below, crowding = between / affinity[1:], between / affinity[:-1], np.where(good, r / 400, 0)
        own = np.where(good, r, -0.2) - np.append(below, 0) - np.append(0, above)
        bands = np.array([np.append(0, above), own, np.append(below, 0)])

        def rate(_, u):
            change = u * (own - crowding * u)
            change[:-1] += above * u[1:]
            change[1:] += below * u[:-1]
            return change

        def jacobian(_, u):
            bands[1] = own - 2 * crowding * u
            return bands

        options = {"jac": jacobian, "lband": 1, "uband": 1, "rtol": rtol, "atol": rtol}
        u = solve_ivp(rate, (0, times[-1]), initial, "LSODA", times, **options).y
        mean = np.einsum("ij,ji->i", quadrats, u[:, moment]).clip(1e-9)
        return np.sign(counts - mean) * np.sqrt(2 * (xlogy(counts, counts / mean) - counts + mean).clip(0))

    return residuals


def standard_errors(residuals, best, cost, covariance):
    """From second differences of the cost, a third of a standard error along each principal axis and each pair."""
    axes = np.linalg.cholesky(covariance).T / 3

    def bend(move):
        return sum(np.sum(residuals(best + sign * move) ** 2) / 2 - cost for sign in (-1, 1))

    hessian = np.diag([bend(axis) for axis in axes])
    for i, j in zip(*np.triu_indices(len(axes), 1), strict=True):
        hessian[i, j] = hessian[j, i] = (bend(axes[i] + axes[j]) - hessian[i, i] - hessian[j, j]) / 2
    return np.sqrt(np.diag(axes.T @ np.linalg.solve(hessian, axes)))


def main():
    start, (file, cells, rtol, *checked) = time.perf_counter(), sys.argv[1:]
    residuals = deviance_residuals(file, int(cells), float(rtol))

    def climb(guess, free):
        """In coordinates near 1, so that the relative steps of the differences stand above the solver's noise."""

        def moved(offset):
            place = guess.copy()
            place[free] += offset - 1
            return place

        bounds = (LOW - guess)[free] + 1, (HIGH - guess)[free] + 1
        found = least_squares(
            lambda offset: residuals(moved(offset)), np.ones(free.sum()), bounds=bounds, ftol=1e-4, diff_step=1e-3
        )
        return found.cost, moved(found.x), found.jac

    others = LOW + (HIGH - LOW) * (0.1 + 0.8 * qmc.Halton(4, rng=0).random(3))
    cost, best, slopes = min((climb(guess, np.ones(4, bool)) for guess in (START, *others)), key=lambda each: each[0])
    covariance, ends = np.linalg.inv(slopes.T @ slopes), []
    for index, column in enumerate(covariance):
        for sign in (-1, 1):
            offset = sign * Z95 * column / np.sqrt(column[index])
            for _ in range(10):
                worse, place, _ = climb((best + offset).clip(LOW, HIGH), np.arange(4) != index)
                root = np.sqrt(2 * (worse - cost))
                offset = (place - best) * Z95 / root
                if abs(root - Z95) < 0.08:
                    break
            ends.append(values(best + offset)[index])
    if checked:
        finer = deviance_residuals(file, 2 * int(cells), float(rtol) / 4)(best)
        print("shift", np.linalg.lstsq(slopes, residuals(best) - finer)[0])
        print("standard errors of the logarithms", standard_errors(residuals, best, cost, covariance))
    numbers = ",".join(f"{value:.6g}" for value in (*values(best), *ends))
    print(f"answer={np.exp(best[0]):.6g} seconds={time.perf_counter() - start:.3f} numbers={numbers}")


if __name__ == "__main__":
    main()
