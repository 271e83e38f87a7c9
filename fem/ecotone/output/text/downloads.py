"""The files that a report holds for its reader to save, so that it can be sent alone."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ecotone.output.explorers.page import in_base64

_TYPES = {
    ".pdf": "application/pdf",
    ".csv": "text/csv",
    ".gpkg": "application/geopackage+sqlite3",
    ".tif": "image/tiff",
}
_MOST_OF_AN_EXHIBIT = 20_000_000  # bytes, of a figure's PDF and of the CSV of a table that is shown
_MOST_OF_OTHERS = 1_000_000  # bytes, of all other files of a study


@dataclass(frozen=True)
class Download:
    """name: to save it under. address: one that holds the file itself."""

    label: str
    name: str
    address: str


def download_of(label: str, name: str, data: bytes) -> Download:
    return Download(label, name, f"data:{_TYPES[Path(name).suffix]};base64,{in_base64(data)}")


def of_file(path: Path, label: str, prefix: str = "") -> Download | None:
    """None if it is not there, or is too large."""
    if not path.is_file() or path.stat().st_size > _MOST_OF_AN_EXHIBIT:
        return None
    return download_of(label, prefix + path.name, path.read_bytes())


def of_other_files(paths: Iterable[Path], prefix: str) -> list[Download]:
    """As many as there is room for: tables and layers before rasters, and small files before large ones."""
    room, found = _MOST_OF_OTHERS, []
    for path in sorted(paths, key=lambda path: (path.suffix == ".tif", path.stat().st_size)):
        if path.suffix in _TYPES and (size := path.stat().st_size) <= room:
            room -= size
            found.append(download_of(path.name, prefix + path.name, path.read_bytes()))
    return sorted(found, key=lambda each: each.name)
