"""River networks: reaches between named nodes, or a GIS layer of lines."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from ecotone.errors import Mistake, nearest
from ecotone.model.landscapes.files import ValueRange, file_mistakes
from ecotone.model.landscapes.landscape import Landscape
from ecotone.model.landscapes.shapes import Box, box_mistakes
from ecotone.model.records import EMPTY, File, NonNegative, Positive, Record, non_default

# The sides of a river from a file: the nodes at which lines only start, and those at which they only end.
SOURCES, MOUTHS = "sources", "mouths"


@dataclass(frozen=True, kw_only=True)
class Reach(Record):
    """A stretch of river with the cross-section `area`. Along it, x runs from 0 at `from` to `length` at `to`."""

    from_: str
    to: str
    length: Positive
    habitat: str
    area: Positive = 1.0


@dataclass(frozen=True, kw_only=True)
class River(Landscape):
    """A network of `reaches`, or of the lines in a `file`. Density is per volume, and loops are allowed.

    Each node with one reach is a side. A file takes a map's keys, and `area` names its column of cross-sections.
    `drawn` says which way its lines run, and ends that miss a line by up to `max_gap` are joined to it.
    """

    kind = "river"
    dimension = 1
    meshed_as = "river"
    reaches: Sequence[Reach] = ()
    file: File | None = None
    habitats: Mapping[str, Sequence[float | str] | ValueRange | float | str] = EMPTY
    other: str | None = None
    attribute: str | None = None
    area: str | None = None
    layer: str | int | None = None
    crs: str | int | None = None
    window: Box | None = None
    drawn: Literal["downstream", "upstream"] | None = None
    max_gap: NonNegative | None = None

    @property
    def from_file(self) -> bool:  # type: ignore[override]
        return self.file is not None

    @property
    def habitat_names(self) -> tuple[str, ...]:
        named = [*(reach.habitat for reach in self.reaches), *self.habitats, *filter(None, [self.other])]
        return tuple(dict.fromkeys(named))

    @property
    def side_names(self) -> tuple[str, ...]:
        return (SOURCES, MOUTHS) if self.from_file else tuple(node for node, n in self._reaches_at.items() if n == 1)

    @property
    def tile(self) -> tuple[float, ...]:
        return 0.0, max(float(reach.length) for reach in self.reaches)

    @property
    def _reaches_at(self) -> Counter[str]:
        return Counter(node for reach in self.reaches for node in (reach.from_, reach.to))

    def mistakes(self) -> Iterator[Mistake]:
        if bool(self.reaches) == self.from_file:
            yield Mistake((), "needs either `reaches`, a list of { from, to, length, habitat }, or a `file` of lines.")
        elif self.file is not None:
            yield from file_mistakes("file", self.file)
            yield from box_mistakes("window", self.window)
            if not self.habitat_names:
                yield Mistake(
                    ("habitats",), 'is missing; name the habitats, or give all lines one with other = "river".'
                )
        else:
            for key in non_default(self).keys() - {"reaches"}:
                yield Mistake((key,), "is for a `file` of lines; each of the `reaches` has its own habitat and area.")
            yield from self._loose_reaches()

    def _loose_reaches(self) -> Iterator[Mistake]:
        counts = self._reaches_at
        for index, reach in enumerate(self.reaches if len(self.reaches) > 1 else ()):
            ends = (reach.from_, reach.to)
            if sum(counts[node] for node in set(ends)) == 2:
                others = [node for node in counts if node not in ends]
                meant = next((f" Did you mean {n!r}?" for node in ends if (n := nearest(node, others))), "")
                yield Mistake(
                    ("reaches", index),
                    f"joins nothing: no other reach meets {' or '.join(map(repr, ends))}. "
                    f"Give it a node of another reach, or remove it.{meant}",
                )
