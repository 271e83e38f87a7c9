"""Read gmsh's .msh format, versions 2.2 and 4.1, as text or binary.

gmsh itself is not asked to: it would run a file that is no mesh as a script, and it merges physical groups that
share an elementary tag, as those in converted files often do.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ecotone.decoding import decode
from ecotone.errors import InputError

FILE = ("landscape", "file")
# gmsh's element types, from first order upwards. "Bare" ones have no nodes inside.
_LINES = (1, 8, 26, 27, 28, 62, 63, 64, 65, 66)
_TRIANGLES = (2, 9, 21, 23, 25, 42, 43, 44, 45, 46)
_BARE_TRIANGLES = (2, 9, 20, 22, 24, 52, 53, 54, 55, 56)
_QUADRILATERALS = (3, 10, 36, 37, 38, 47, 48, 49, 50, 51)
_BARE_QUADRILATERALS = (3, 16, 39, 40, 41, 57, 58, 59, 60, 61)


class Kind(NamedTuple):
    corners: int
    order: int
    nodes: int

    @property
    def dimension(self) -> int:
        return min(self.corners - 1, 2)


KINDS = {
    15: Kind(1, 1, 1),
    **{code: Kind(2, order, order + 1) for order, code in enumerate(_LINES, 1)},
    **{code: Kind(3, order, (order + 1) * (order + 2) // 2) for order, code in enumerate(_TRIANGLES, 1)},
    **{code: Kind(3, order, 3 * order) for order, code in enumerate(_BARE_TRIANGLES, 1)},
    **{code: Kind(4, order, (order + 1) ** 2) for order, code in enumerate(_QUADRILATERALS, 1)},
    **{code: Kind(4, order, 4 * order) for order, code in enumerate(_BARE_QUADRILATERALS, 1)},
}


class Block(NamedTuple):
    """Elements of one kind and entity, as rows of indices into the points, with their physical groups."""

    kind: Kind
    entity: int
    groups: tuple[int, ...]
    nodes: np.ndarray


class MshFile(NamedTuple):
    """names: by dimension and number of the physical group. entities: the dimension and tag of all that are listed."""

    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str]
    entities: set[tuple[int, int]]


class _Numbers:
    """The numbers of one section, taken in order."""

    def __init__(self, content: bytes, types: dict[str, str] | None) -> None:
        self.content, self.types, self.position = content, types, 0
        if types is None:
            self.values = np.array(content.split(), dtype=float)

    def take(self, kind: str, count: int) -> np.ndarray:
        if self.types is None:
            taken = self.values[self.position : self.position + count]
            self.position += count
        else:
            taken = np.frombuffer(self.content, self.types[kind], count, self.position)
            self.position += taken.nbytes
        if len(taken) != count:
            raise ValueError("a section ends early")
        return taken.astype(float if kind == "real" else np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])


def parse_msh(content: bytes) -> MshFile:
    header = re.search(rb"^(?:\xef\xbb\xbf)?\$MeshFormat\s+(\S+) +([01]) +([48])[ \r]*\n", content, re.MULTILINE)
    if header is None:
        raise InputError.at(FILE, "is not a gmsh mesh: it has no $MeshFormat. Export the mesh from gmsh as .msh.")
    version = header[1].decode(errors="replace")
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError.at(FILE, f"has .msh format {version[:10]}. Save it from gmsh in format 4.1 or 2.2.")
    if b"\n$PartitionedEntities" in content:
        raise InputError.at(FILE, "is a partitioned mesh. Save it whole; Ecotone shares it among the ranks itself.")
    types = None
    if header[2] == b"1":
        order = "<" if content[header.end() : header.end() + 1] == b"\x01" else ">"
        types = {"int": f"{order}i4", "size": f"{order}i{int(header[3])}", "real": f"{order}f8"}
    try:
        with np.errstate(invalid="raise"):
            groups = _entities(content, types) if version == "4.1" else {}
            tags, points, blocks = _read_4(content, types, groups) if version == "4.1" else _read_2(content, types)
            return MshFile(points, list(_renumbered(tags, blocks)), _names(content), set(groups))
    except InputError:
        raise
    except (ValueError, IndexError, ArithmeticError, MemoryError):
        raise InputError.at(FILE, "is cut short or damaged. Save or copy the mesh again.") from None


def _section(content: bytes, name: bytes) -> bytes:
    start = content.index(b"\n", content.index(b"\n$" + name) + 1) + 1
    return content[start : content.index(b"$End" + name, start)]


def _kind(code: int) -> Kind:
    if code not in KINDS:
        raise InputError.at(
            FILE, f"has 3D or unusual cells (gmsh element type {code}). Mesh a flat surface, as with `gmsh -2`."
        )
    return KINDS[code]


def _names(content: bytes) -> dict[tuple[int, int], str]:
    if b"\n$PhysicalNames" not in content:
        return {}
    entries = re.findall(r'^\s*(\d+)\s+(\d+)\s+"(.*)"', decode(_section(content, b"PhysicalNames")), re.MULTILINE)
    return {(int(dimension), int(number)): name for dimension, number, name in entries if name.strip()}


def _entities(content: bytes, types: dict[str, str] | None) -> dict[tuple[int, int], tuple[int, ...]]:
    if b"\n$Entities" not in content:
        return {}
    numbers = _Numbers(_section(content, b"Entities"), types)
    groups = {}
    for dimension, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            tag = numbers.one("int")
            numbers.take("real", 6 if dimension else 3)
            groups[dimension, tag] = tuple(sorted(set(abs(numbers.take("int", numbers.one("size"))).tolist())))
            if dimension:
                numbers.take("int", numbers.one("size"))
    return groups


def _read_4(
    content: bytes, types: dict[str, str] | None, groups: dict[tuple[int, int], tuple[int, ...]]
) -> tuple[np.ndarray, np.ndarray, list[Block]]:
    tags, points, blocks = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))], []
    numbers = _Numbers(_section(content, b"Nodes"), types)
    for _ in range(numbers.take("size", 4)[0]):
        dimension, _entity, parametric = numbers.take("int", 3).tolist()
        count, columns = numbers.one("size"), 3 + dimension * parametric
        tags.append(numbers.take("size", count))
        points.append(numbers.take("real", count * columns).reshape(count, columns)[:, :3])
    numbers = _Numbers(_section(content, b"Elements"), types)
    for _ in range(numbers.take("size", 4)[0]):
        dimension, entity, code = numbers.take("int", 3).tolist()
        count, kind = numbers.one("size"), _kind(code)
        rows = numbers.take("size", count * (1 + kind.nodes)).reshape(count, 1 + kind.nodes)
        blocks.append(Block(kind, entity, groups.get((dimension, entity), ()), rows[:, 1:]))
    return np.concatenate(tags), np.vstack(points), blocks


def _read_2(content: bytes, types: dict[str, str] | None) -> tuple[np.ndarray, np.ndarray, list[Block]]:
    parametric = b"\n$ParametricNodes" in content
    count, _, body = _section(content, b"ParametricNodes" if parametric else b"Nodes").partition(b"\n")
    if parametric:
        tags, points = _parametric_nodes(_Numbers(body, types), int(count))
    elif types is None:
        table = _Numbers(body, None).take("real", 4 * int(count)).reshape(-1, 4)
        tags, points = table[:, 0].astype(np.int64), table[:, 1:]
    else:
        records = np.frombuffer(body, [("tag", types["int"]), ("point", types["real"], 3)], int(count))
        tags, points = records["tag"].astype(np.int64), records["point"].astype(float)

    count, _, body = _section(content, b"Elements").partition(b"\n")
    values = (
        list(map(int, body.split())) if types is None else np.frombuffer(body, types["int"], len(body) // 4).tolist()
    )
    rows: dict[tuple[Kind, int, int], list[list[int]]] = defaultdict(list)
    position = left_in_run = 0
    for _ in range(int(count)):
        if types is None:
            _number, code, labels = values[position : position + 3]
            position += 3
        else:
            if not left_in_run:
                code, left_in_run, labels = values[position : position + 3]
                position += 3
            position, left_in_run = position + 1, left_in_run - 1
        kind = _kind(code)
        group, entity = [*values[position : position + labels], 0, 0][:2]
        position += labels + kind.nodes
        rows[kind, entity, abs(group)].append(values[position - kind.nodes : position])
    if position > len(values):
        raise ValueError("the elements end early")
    blocks = [
        Block(kind, entity, (group,) if group else (), np.array(nodes)) for (kind, entity, group), nodes in rows.items()
    ]
    return tags, points, blocks


def _parametric_nodes(numbers: _Numbers, count: int) -> tuple[np.ndarray, np.ndarray]:
    """After its coordinates, each node has its entity's dimension and tag, and its place on a curve or surface."""
    tags, points = [], []
    for _ in range(count):
        tags.append(numbers.one("int"))
        points.append(numbers.take("real", 3))
        dimension = int(numbers.take("int", 2)[0])
        numbers.take("real", dimension if dimension in (1, 2) else 0)
    return np.array(tags, dtype=np.int64), np.reshape(points, (-1, 3))


def _renumbered(tags: np.ndarray, blocks: list[Block]) -> Iterator[Block]:
    order = np.argsort(tags)
    ascending = tags[order]
    for block in blocks:
        nodes = order[np.searchsorted(ascending, block.nodes)]
        if not np.array_equal(tags[nodes], block.nodes):
            raise ValueError("an element has an unknown node")
        if len(nodes):
            yield block._replace(nodes=nodes)
