"""File names made from a user's names, and files that are either whole or absent."""

import contextlib
import hashlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ecotone.errors import OutputError

# A dot only before a digit, as in "width-0.08", so that no name can pass for a file such as summary.json.
_ORDINARY = re.compile(r"[a-z0-9_](?:[a-z0-9_-]|\.(?=[0-9])){0,79}")
# The output folder's own folders, and the device names of Windows.
_RESERVED = re.compile(r"figures|checkpoints?|earlier|(?:con|prn|aux|nul|com[0-9]|lpt[0-9])(?:\..*)?")


def safe_name(text: str) -> str:
    """Return a name as one component of a path. Distinct names stay distinct, on case-blind disks too."""
    if _ORDINARY.fullmatch(text) and not _RESERVED.fullmatch(text):
        return text
    readable = re.sub(r"[^A-Za-z0-9_-]+", "-", text).strip("-")[:60] or "name"
    return f"{readable}+{hashlib.sha256(text.encode(errors='surrogatepass')).hexdigest()[:8]}"


@contextlib.contextmanager
def replacing(path: Path, *, durable: bool = False) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` once it is complete. Raises OutputError."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OutputError(
            f"Could not write {path}: {error.strerror or error}. Check the free space and the permissions there."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_atomically(path: Path, data: bytes | str) -> None:
    """Write a file, text as UTF-8, so that a crash leaves the old content or the new. Raises OutputError."""
    with replacing(path, durable=True) as file:
        file.write(data.encode(errors="replace") if isinstance(data, str) else data)
