"""Holds a result to a true value: within the tolerance, and within three of its own error estimates."""

import numpy as np


def holds(result, path, true, scale=None, known_to=1e-7, tolerance=1e-3):
    assert result.converged, result.warnings
    value, estimate = result.values, result.error
    for key in path.split("."):
        key = int(key) if key.lstrip("-").isdigit() else key
        value, estimate = value[key], estimate[key]
    miss = abs(np.array(value) - true)
    assert (miss <= tolerance * (np.max(np.abs(true)) if scale is None else scale)).all(), (path, value, true)
    assert (miss <= 3 * np.array(estimate) + known_to).all(), (path, value, true, estimate)
