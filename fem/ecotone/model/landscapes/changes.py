"""The keys by which a study's landscape, or an event's, differs from the one before."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ecotone.errors import Place
from ecotone.model.landscapes.files import Map, Mesh
from ecotone.model.landscapes.landscape import Landscape
from ecotone.model.landscapes.lines import Line, Patch, Periodic
from ecotone.model.landscapes.networks import Network, NetworkPatch
from ecotone.model.landscapes.planes import Corridor, Plane
from ecotone.model.landscapes.rivers import River
from ecotone.model.records import Extent, Positive, Reader, Record, hints, plain

type AnyLandscape = Periodic | Line | Corridor | Plane | Map | Mesh | Network | River


@dataclasses.dataclass(frozen=True, kw_only=True)
class AnyPatch(Record):
    """A patch of a line, or of a network."""

    stands_for = (Patch, NetworkPatch)
    habitat: str
    length: Extent | None = None
    size: Positive | None = None
    name: str | None = None


def _keys_of_all_kinds() -> list[tuple[str, Any, Any]]:
    found: dict[str, list[Any]] = {}
    for kind in AnyLandscape.__value__.__args__:
        for name, hint in hints(kind).items():
            found.setdefault(name, []).append(hint)
    found["patches"] = [Sequence[AnyPatch]]
    return [(name, functools.reduce(operator.or_, each) | None, None) for name, each in found.items()]


if TYPE_CHECKING:
    type LandscapeKeys = Any
else:
    LandscapeKeys = dataclasses.make_dataclass(
        "LandscapeKeys", _keys_of_all_kinds(), bases=(Record,), frozen=True, kw_only=True, module=__name__
    )
    LandscapeKeys.__doc__ = "Any keys of the landscape but its `kind`. Each takes the place of the one that it had."


def with_keys[L: Landscape](landscape: L, keys: "LandscapeKeys | None", place: Place = ("landscape",)) -> L:
    """Raises InputError."""
    if keys is None:
        return landscape
    reader = Reader()
    changed = reader.read(type(landscape), plain(landscape) | plain(keys), place)
    reader.finish()
    return changed  # type: ignore[no-any-return]
