"""What a chart to explore holds, and the file in which it waits for the report."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ecotone.output.storage.files import write_atomically

SUFFIX = ".explorer"
_DROPPED_BITS = 12  # of a rough number's 23, which leaves it right to 1 part in 4,000


@dataclass(frozen=True)
class Numbers:
    """Their first axes belong to the `sliders`, by index. If `rough`, they keep three digits, and pack far smaller."""

    values: Any
    sliders: Sequence[int] = ()
    rough: bool = False


@dataclass(frozen=True)
class Slider:
    labels: Sequence[str]
    start: int = 0


@dataclass(frozen=True)
class Trace:
    """A curve, with a gap at each NaN. `colour` counts through the palette."""

    name: str
    x: Numbers
    y: Numbers
    style: str = "line"
    colour: int = 0


@dataclass(frozen=True)
class Surface:
    """Values in rows along y and columns along x. `place` indexes the `places` that they lie in, if it is given."""

    label: str
    x: Numbers
    y: Numbers
    z: Numbers
    limits: tuple[float, float]
    scale: Literal["linear", "logarithmic", "signed"] = "linear"
    place: Numbers | None = None
    places: Sequence[str] = ()


@dataclass(frozen=True)
class Chart:
    """name: in the list to choose from. aspect: on a map, the length of a unit of y over that of a unit of x."""

    name: str
    x_label: str
    y_label: str
    traces: Sequence[Trace] = ()
    surface: Surface | None = None
    log_x: bool = False
    log_y: bool = False
    y_limits: tuple[float, float] | None = None
    aspect: float | None = None


@dataclass(frozen=True)
class Explorer:
    """notes: a text for each setting of the sliders, of which the last runs fastest."""

    charts: Sequence[Chart]
    sliders: Sequence[Slider] = ()
    notes: Sequence[str] = ()

    def write(self, folder: Path, stem: str) -> None:
        if self.charts:
            write_atomically(folder / f".{stem}{SUFFIX}", self.packed())

    def packed(self) -> bytes:
        """Deflated: a line of JSON, and then each array of 32-bit floats, one byte of every number at a time."""
        arrays = bytearray()

        def plain(item: Any) -> Any:
            if not isinstance(item, Numbers):
                return vars(item)
            with np.errstate(over="ignore", under="ignore"):
                bits = np.ascontiguousarray(np.asarray(item.values, dtype=float), dtype="<f4").view("<u4")
            if item.rough:
                bits = ((bits + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS << _DROPPED_BITS).astype("<u4")
            entry = {"offset": len(arrays), "shape": bits.shape, "sliders": item.sliders}
            arrays.extend(bits.reshape(-1, 1).view(np.uint8).T.tobytes())
            return entry

        head = json.dumps(self, default=plain, allow_nan=False)
        return zlib.compress(head.encode() + b"\n" + arrays, 4)
