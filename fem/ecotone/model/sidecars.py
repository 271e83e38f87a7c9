"""The files beside a map that are part of it."""

from pathlib import Path

# Each either replaces the map's own ending or follows it.
_ENDINGS = (
    *(".dbf", ".shx", ".cpg", ".vat.dbf", ".vat.cpg"),  # tables of attributes
    *(".prj", ".tfw", ".tifw", ".tiffw", ".blw", ".bilw", ".wld", ".tab"),  # the place on Earth
    *(".hdr", ".rdc", ".ref", ".sgrd", ".ige", ".aux", ".aux.xml", ".msk"),  # headers, cells and masks
    "-wal",  # edits that a GIS has not yet merged into a GeoPackage
)


def sidecars(file: Path) -> list[Path]:
    """Those that exist and are not empty."""
    names = (start + cased for end in _ENDINGS for cased in (end, end.upper()) for start in (file.stem, file.name))
    found: dict[int, Path] = {}
    for name in names:
        if (side := file.with_name(name)) != file and side.is_file() and (status := side.stat()).st_size:
            found.setdefault(status.st_ino or hash(name), side)  # Where case is ignored, one file has two names.
    return list(found.values())
