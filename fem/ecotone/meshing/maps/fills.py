"""Numbers that mark missing data in files which do not say so."""

import numpy as np

_USUAL = (-999, -999.9, -9999, -9999.9, -99999, -999999, 9999, 99999)
_INTEGER_LIMITS = (-(2**15), 1 - 2**15, 2**15 - 1, 2**16 - 1, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1)
_BYTE_LIMITS = {"uint8": (255,), "int8": (-128,)}
_HUGE = 9e19  # climate models fill with 1e20, and NetCDF with 1e37
_APART = 0.1  # of its size: a number nearer than this to the data is one of them, as -999 among depths


def may_be_fill(values: np.ndarray) -> np.ndarray:
    marks = np.array([*_USUAL, *_INTEGER_LIMITS, *_BYTE_LIMITS.get(values.dtype.name, ())])
    if values.dtype.kind != "f":
        return np.isin(values, marks)
    return np.isin(values, marks.astype(values.dtype)) | (abs(values) > _HUGE)


def is_fill(values: np.ndarray, others: tuple[float, float] | None = None) -> np.ndarray:
    """Which values are a usual mark, and lie far outside the range of the `others`: by default, of the rest."""
    suspect, numbers = may_be_fill(values), values.astype(float)
    rest = numbers[~suspect & np.isfinite(numbers)]
    least, greatest = others or (rest.min(initial=np.inf), rest.max(initial=-np.inf))
    with np.errstate(invalid="ignore"):
        apart = (numbers + _APART * abs(numbers) < least) | (numbers - _APART * abs(numbers) > greatest)
    # Alone or beside 0, 255 is the white of a mask.
    white = (numbers == 255) & (greatest <= 0)
    return suspect & apart & ~white
