"""Landscapes of well-mixed patches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ecotone.errors import Mistake
from ecotone.model.landscapes.landscape import Landscape
from ecotone.model.records import (
    Positive,
    Record,
)


@dataclass(frozen=True, kw_only=True)
class NetworkPatch(Record):
    """A well-mixed patch. Its name defaults to its habitat."""

    habitat: str
    size: Positive = 1.0
    name: str | None = None


@dataclass(frozen=True, kw_only=True)
class Network(Landscape):
    """Well-mixed patches, between which each species migrates at its own rates."""

    kind = "network"
    dimension = 0
    well_mixed = True
    meshed_as = "none"
    patches: Sequence[NetworkPatch]

    @property
    def habitat_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(patch.habitat for patch in self.patches))

    @property
    def patch_names(self) -> tuple[str, ...]:
        return tuple(patch.name or patch.habitat for patch in self.patches)

    def mistakes(self) -> Iterator[Mistake]:
        if not self.patches:
            yield Mistake(("patches",), "is empty; list at least one { habitat, size }.")
        seen: set[str] = set()
        for index, name in enumerate(self.patch_names):
            if name in seen:
                yield Mistake(("patches", index), f"is a second patch called {name!r}; give it a `name` of its own.")
            seen.add(name)
