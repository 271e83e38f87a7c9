"""Charts to choose among with a list and sliders, and the file in which they wait for the report."""

import json
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from ecotone.output.charts.chart import Chart, Surface, Trace
from ecotone.output.data.gathering import finite_range
from ecotone.output.storage.files import write_atomically

# A resumed run may find the files of an earlier format, which had another suffix, and so leaves those charts out.
SUFFIX = ".charts"
_DROPPED_BITS = 12  # of a rough number's 23, which leaves it right to 1 part in 4,000


@dataclass(frozen=True)
class Slider:
    labels: Sequence[str]
    start: int = 0
    values: Sequence[float] = ()


@dataclass(frozen=True)
class View:
    """One entry of the list. It has a chart, or None, for each setting of its `sliders`, the last running fastest.

    cursor: a slider whose value is marked along x.
    """

    name: str
    charts: Sequence[Chart | None]
    sliders: Sequence[int] = ()
    cursor: int | None = None


@dataclass(frozen=True)
class Explorer:
    """notes: a text for each setting of all sliders. is_rough: heights keep three digits, and pack far smaller."""

    views: Sequence[View]
    sliders: Sequence[Slider] = ()
    notes: Sequence[str] = ()
    is_rough: bool = False

    @classmethod
    def of_charts(cls, charts: Sequence[Chart]) -> Self:
        """Those of a figure's panels."""
        return cls([View(name, [chart]) for name, chart in zip(names_of(charts), charts, strict=True)])

    def write(self, folder: Path, stem: str) -> None:
        if self.views:
            write_atomically(folder / f".{stem}{SUFFIX}", self.packed())

    def packed(self) -> bytes:
        """Deflated: a line of JSON, and then each distinct array once, one byte of every number at a time."""
        packer = _Packer(self.is_rough)
        head = json.dumps(self, default=packer.plain, allow_nan=False, separators=(",", ":"))
        return zlib.compress(head.encode() + b"\n" + packer.arrays, 4)


def names_of(charts: Sequence[Chart]) -> list[str]:
    """As short as tells them apart."""
    names = [chart.title or _subject(chart) for chart in charts]
    longer = [", ".join(filter(None, (each.title, f"{_subject(each)} against {each.x.label}"))) for each in charts]
    names = _unless_shared(names, longer)
    return _unless_shared(names, [f"{name} ({number})" for number, name in enumerate(names, 1)])


def _unless_shared(names: Sequence[str], others: Sequence[str]) -> list[str]:
    counts = Counter(names)
    return [name if counts[name] == 1 else other for name, other in zip(names, others, strict=True)]


def _subject(chart: Chart) -> str:
    return (chart.surfaces[-1].label or "regions") if chart.surfaces else chart.y.label


class _Packer:
    """Arrays are 32-bit floats. Each is stored less an `origin`, since those could not hold a map's coordinates."""

    def __init__(self, is_rough: bool) -> None:
        self.arrays, self._is_rough = bytearray(), is_rough
        self._offsets: dict[bytes, int] = {}
        self._known: dict[int, tuple[np.ndarray, dict[str, Any]]] = {}

    def plain(self, item: Any) -> Any:
        if isinstance(item, np.ndarray):
            return self._stored(item, is_rough=False)
        if isinstance(item, np.generic):
            return item.item()
        if isinstance(item, Mapping):
            return dict(item)
        entries = {"type": type(item).__name__, **vars(item)}
        if isinstance(item, Chart):  # JavaScript would sort the keys that are numbers
            entries["legend"] = list({**entries["legend"], **entries.pop("common_legend")}.items())
        elif self._is_rough and isinstance(item, Surface):
            entries["z"] = self._stored(item.z, is_rough=True)
        elif self._is_rough and isinstance(item, Trace) and not item.is_quiet:
            entries["y"] = self._stored(item.y, is_rough=True)
        return entries

    def _stored(self, array: np.ndarray, *, is_rough: bool) -> dict[str, Any]:
        if id(array) not in self._known:
            values = np.asarray(array, dtype=float).ravel()
            low, high = finite_range(values)
            origin = low if not is_rough and 0 <= high - low < abs(low) else 0.0
            with np.errstate(over="ignore", under="ignore"):
                bits = (values - origin).astype("<f4").view("<u4")
            if is_rough:
                bits = ((bits + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS << _DROPPED_BITS).astype("<u4")
            data = bits.reshape(-1, 1).view(np.uint8).T.tobytes()
            if data not in self._offsets:
                self._offsets[data] = len(self.arrays)
                self.arrays += data
            # The array is kept, so that no other takes its id.
            self._known[id(array)] = array, {"offset": self._offsets[data], "length": len(values), "origin": origin}
        return self._known[id(array)][1]
