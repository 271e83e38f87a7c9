"""The files that a record names, and those beside a map that are part of it."""

import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path

from ecotone.model.records import Record, non_default

# Each either replaces the map's own ending or follows it.
_ENDINGS = (
    *(".dbf", ".shx", ".cpg", ".vat.dbf", ".vat.cpg"),  # tables of attributes
    *(".prj", ".tfw", ".tifw", ".tiffw", ".blw", ".bilw", ".wld", ".tab"),  # the place on Earth
    *(".hdr", ".rdc", ".ref", ".sgrd", ".ige", ".aux", ".aux.xml", ".msk"),  # headers, cells and masks
    "-wal",  # edits that a GIS has not yet merged into a GeoPackage
)


def files_of(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, Record):
        yield from files_of(non_default(value))
    elif isinstance(value, Mapping | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from files_of(item)


def digest(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def sidecars(file: Path) -> list[Path]:
    """Those that exist and are not empty."""
    names = (start + cased for end in _ENDINGS for cased in (end, end.upper()) for start in (file.stem, file.name))
    found: dict[int, Path] = {}
    for name in names:
        if (side := file.with_name(name)) != file and side.is_file() and (status := side.stat()).st_size:
            found.setdefault(status.st_ino or hash(name), side)  # Where case is ignored, one file has two names.
    return list(found.values())
