"""Where compiled code is kept between runs."""

import os
import tempfile
from pathlib import Path


def cache_folder() -> Path:
    """$ECOTONE_CACHE, or else the user's cache folder."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ecotone"
    return Path(os.environ.get("ECOTONE_CACHE") or usual)


def private_folder(root: Path) -> Path:
    """A new folder to compile in, from which a rename publishes the result; elsewhere, if `root` cannot be written."""
    try:
        root.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(dir=root, prefix="compiling-"))
    except OSError:
        return Path(tempfile.mkdtemp(prefix="ecotone-"))
