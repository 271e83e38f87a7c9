"""What tells a resumed run that its model or a study has changed. Output folders store these, so they must not vary."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ecotone.model.records import Record, non_default

_SIDECARS = (".dbf", ".prj", ".tfw", ".DBF", ".PRJ", ".TFW")


def fingerprint(record: Record) -> str:
    """Of all that affects the numbers. A file counts by its content, so the scenario may move."""
    return hashlib.sha256(json.dumps(_content(record), default=str, sort_keys=True).encode()).hexdigest()


def _content(value: Any) -> Any:
    if isinstance(value, Record):
        return [value.kind, {name: _content(item) for name, item in non_default(value).items() if name != "title"}]
    if isinstance(value, Mapping):
        return [[key, _content(item)] for key, item in value.items()]
    if isinstance(value, Path) and value.is_file():
        files = [value, *(side for suffix in _SIDECARS if (side := value.with_suffix(suffix)).is_file())]
        return "".join(map(_digest, files))
    return [_content(item) for item in value] if isinstance(value, tuple) else value


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
