"""Numbers that stand for a missing value in a table which does not say so."""

import numpy as np

_USUAL = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -32767, -32768, 9999, 9999.9, 99999, 999999)
_SHORT = (-1, -9, -99, -99.9, -99.99, 999, 999.9)  # which may well be a time or a place
_APART = 0.1  # of its size: a usual mark that is nearer than this to the other values is one of them


def is_fill_among_amounts(values: np.ndarray) -> np.ndarray:
    """Of counts, densities or efforts: which are a mark that lies far from all the others."""
    usual, short = np.isin(values, _USUAL), np.isin(values, _SHORT)
    others = values[np.isfinite(values) & ~usual & ~short]
    if not others.size:
        return usual & (values < 0)
    gap = _gap(values, others)
    # Noise may take a small amount just below zero.
    are_counts = others.min() >= 0 and (others == others.round()).all()
    impossible = (values < 0) & (others.min() >= 0) & ((values <= -99) | (are_counts & (gap > 1)))
    far = gap > np.where(usual, _APART * abs(values), 2 * abs(others).max())
    return (usual | short) & (far | impossible)


def is_fill_among_coordinates(values: np.ndarray) -> np.ndarray:
    """Of times or places: which are a usual mark that lies further from the others than those span."""
    usual = np.isin(values, _USUAL)
    others = values[np.isfinite(values) & ~usual]
    if not others.size:
        return np.zeros(len(values), bool)
    return usual & (_gap(values, others) > np.maximum(np.ptp(others), abs(values) / 2))


def _gap(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.maximum(others.min() - values, values - others.max())
