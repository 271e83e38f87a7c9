"""What tells a resumed run that its model or a study has changed. Output folders store these, so they must not vary."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from ecotone.model.landscapes.sidecars import digest, files_of, sidecars
from ecotone.model.records import Record, non_default

# `sidecar_fingerprint` covers these and all the others.
_SIDECARS = (".dbf", ".prj", ".tfw", ".DBF", ".PRJ", ".TFW")
_LABELS = ("title", "units")


def fingerprint(record: Record) -> str:
    """Of all that affects the numbers. A file counts by its content, so the scenario may move."""
    return hashlib.sha256(json.dumps(_content(record), default=str, sort_keys=True).encode()).hexdigest()


def sidecar_fingerprint(record: Record) -> str:
    """Of the files that lie beside the record's maps, and are part of them."""
    digests = [sorted(filter(None, map(_meaning, sidecars(file)))) for file in files_of(record)]
    return hashlib.sha256(json.dumps(digests).encode()).hexdigest()


def _meaning(sidecar: Path) -> str:
    """A GIS writes statistics into an .aux.xml merely on showing the map, so those do not count."""
    if not sidecar.name.lower().endswith(".aux.xml"):
        return digest(sidecar)
    try:
        root = ElementTree.parse(sidecar).getroot()
    except ElementTree.ParseError:
        return digest(sidecar)
    histograms = {entry for each in root.iter("Histograms") for entry in each.iter()}
    return "\n".join(
        f"{entry.tag} {entry.attrib} {text}"
        for entry in root.iter()
        if (text := (entry.text or "").strip())
        and entry not in histograms
        and "STATISTICS_" not in entry.get("key", "")
    )


def _content(value: Any) -> Any:
    if isinstance(value, Record):
        return [value.kind, {name: _content(item) for name, item in non_default(value).items() if name not in _LABELS}]
    if isinstance(value, Mapping):
        return [[key, _content(item)] for key, item in value.items()]
    if callable(value):
        from ecotone.model.species.forms import outlined

        return outlined(value, None).signature
    if isinstance(value, Path) and value.is_file():
        files = [value, *(side for suffix in _SIDECARS if (side := value.with_suffix(suffix)).is_file())]
        return "".join(map(digest, files))
    return [_content(item) for item in value] if isinstance(value, tuple) else value
