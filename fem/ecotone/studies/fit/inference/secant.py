"""The part of the Hessian that Gauss-Newton leaves out, learnt from the steps that were taken.

The Hessian of -log L is J'J + S, with S = sum r_i r_i''. Among many zeros, or if the model misfits, S is as large as
J'J. Gauss-Newton then oversteps the peak and swings about it for dozens of solves. S is kept by the structured secant
update of Dennis, Gay and Welsch (1981), which makes S s = (J_new - J_old)' r_new for the latest step s.
"""

import numpy as np

_LOCAL = 6.0  # standard errors; a longer step tells nothing of the curvature at its end
_SHORTEST = 1e-4  # and a shorter one is lost in the noise of the solves
_BELIEVED = 0.3, 10.0  # the range of the curvature in any direction, over Gauss-Newton's


def updated(old: np.ndarray, step: np.ndarray, jacobian: np.ndarray, change: np.ndarray) -> np.ndarray:
    """S at the end of a step, where J is the `jacobian` and S s should be the `change`."""
    with np.errstate(all="ignore"):  # far from the data, slopes may overflow
        pull = jacobian.T @ (jacobian @ step)
        square = pull @ step
    if not (square <= _LOCAL**2 and np.isfinite(change).all()):
        return np.zeros_like(old)
    if square < _SHORTEST**2:
        return old
    miss, along = change - old @ step, pull / square
    return old + np.outer(miss, along) + np.outer(along, miss) - (miss @ step) * np.outer(along, along)


def as_least_squares(
    residuals: np.ndarray, jacobian: np.ndarray, curvature: np.ndarray, null: float
) -> tuple[np.ndarray, np.ndarray]:
    """Residuals and a Jacobian with the same gradient, and the Hessian J'J + S. Directions that are `null` stay so."""
    basis, sizes, directions = np.linalg.svd(jacobian, full_matrices=False)
    basis, sizes, directions = basis[:, sizes >= null], sizes[sizes >= null, None], directions[sizes >= null]
    axes = directions / sizes
    added, turn = np.linalg.eigh(axes @ curvature @ axes.T)
    roots = np.sqrt((1 + added).clip(*_BELIEVED))
    return residuals @ basis @ turn / roots, roots[:, None] * turn.T @ (sizes * directions)
