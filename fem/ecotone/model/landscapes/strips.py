"""The outline of a strip round a line, with square (mitred) corners and flat ends. Points are complex numbers here."""

from collections.abc import Iterator

import numpy as np

from ecotone.errors import Mistake


def sides_of(path: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its right and left corners. Between the unit normals m and n, they are (m + n) / (1 + m . n) half-widths off."""
    normals = 1j * np.diff(path) / abs(np.diff(path))
    before, after = np.append(normals[0], normals), np.append(normals, normals[-1])
    offsets = widths / 2 * (before + after) / (1 + (before * after.conj()).real)
    return path - offsets, path + offsets


def outline_of(path: np.ndarray, widths: np.ndarray) -> np.ndarray:
    right, left = sides_of(path, widths)
    return np.concatenate([right, left[::-1]])


def strip_mistakes(path: np.ndarray, widths: np.ndarray) -> Iterator[Mistake]:
    steps = np.diff(path)
    if (repeated := np.flatnonzero(steps == 0)).size:
        yield Mistake(("path", int(repeated[0]) + 1), "repeats the point before it. Remove it.")
    elif (turns := np.flatnonzero(abs(np.angle(steps[1:] / steps[:-1])) > np.pi - 1e-6)).size:
        yield Mistake(("path", int(turns[0]) + 1), "turns straight back, so the strip crosses itself. Move it.")
    elif (cramped := np.flatnonzero(((np.diff(sides_of(path, widths)) / steps).real <= 0).any(axis=0))).size:
        first = int(cramped[0])
        yield Mistake(
            ("width",),
            f"is too large for the bend between {_place(path[first])} and {_place(path[first + 1])}, where the strip "
            "crosses itself. Narrow it, or ease the bend.",
        )
    elif (crossing := _crossing(outline_of(path, widths))) is not None:
        yield Mistake(
            ("path",), f"makes a strip that crosses itself at {_place(crossing)}. Narrow it, or draw it as two shapes."
        )


def _crossing(corners: np.ndarray) -> complex | None:
    """A point where two sides of a polygon meet that are no neighbours."""
    spans = np.roll(corners, -1) - corners
    first, second = np.triu_indices(len(corners), 2)
    apart = second - first < len(corners) - 1
    first, second = first[apart], second[apart]
    gap, turn = corners[second] - corners[first], (spans[first].conj() * spans[second]).imag
    with np.errstate(divide="ignore", invalid="ignore"):
        along, across = (gap.conj() * spans[second]).imag / turn, (gap.conj() * spans[first]).imag / turn
    is_askew = abs(turn) > 1e-12 * abs(spans[first] * spans[second])
    met = np.flatnonzero(is_askew & (abs(along - 0.5) <= 0.5) & (abs(across - 0.5) <= 0.5))
    return complex(corners[first[met[0]]] + along[met[0]] * spans[first[met[0]]]) if met.size else None


def _place(point: complex) -> str:
    return f"({point.real:.6g}, {point.imag:.6g})"
