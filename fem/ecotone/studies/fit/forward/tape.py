"""Records complex arithmetic on small arrays once, to repeat it without allocating, casting or dispatching."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


class Tape:
    """Calls that write into arrays of their own. What depends on no `Recorded` value is computed once, as usual."""

    def __init__(self) -> None:
        self._calls: list[tuple[Callable[..., Any], tuple[Any, ...]]] = []

    def read(self, source: np.ndarray, members: np.ndarray | slice = slice(None)) -> "Recorded":
        """Whatever the source holds when the tape is played."""
        found = source[members]
        if not isinstance(members, slice):
            self._calls.append((source.take, (members, None, found, "clip")))
        return Recorded(self, found)

    def apply(self, function: np.ufunc, *operands: Any) -> "Recorded":
        arrays = [_array(each) for each in operands]
        self._calls.append((function, (*arrays, found := np.empty(np.broadcast(*arrays).size, complex))))
        return Recorded(self, found)

    def write(self, target: np.ndarray, members: np.ndarray | slice, value: Any) -> None:
        self._calls.append((target.__setitem__, (members, _array(value))))

    def play(self) -> None:
        for function, arguments in self._calls:
            function(*arguments)


class Recorded(NDArrayOperatorsMixin):
    """Stands for a row of numbers, and puts the arithmetic that is done with it on the tape."""

    def __init__(self, tape: Tape, array: np.ndarray) -> None:
        self.tape, self.array = tape, array

    def __array_ufunc__(self, function: np.ufunc, _method: str, *operands: Any, **_options: Any) -> "Recorded":
        return self.tape.apply(function, *operands)


def _array(operand: Any) -> np.ndarray:
    return operand.array if isinstance(operand, Recorded) else np.asarray(operand, complex)
