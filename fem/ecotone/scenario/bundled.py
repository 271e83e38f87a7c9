"""The scenarios that come with Ecotone."""

import os
import re
from pathlib import Path

from ecotone.errors import InputError, suggest
from ecotone.scenario.text import read_toml

TEMPLATE = "starter"


def bundled() -> dict[str, Path]:
    """By name: from the installed package, or from the checkout that it runs in."""
    package = Path(__file__).resolve().parents[1]
    folder = next(
        folder for folder in (package / "bundled" / "scenarios", package.parents[1] / "scenarios") if folder.is_dir()
    )
    return {file.stem: file for file in sorted(folder.glob("*.toml"), key=lambda file: file.stem)}


def find(scenario: str | Path) -> Path:
    """A path to a file, or else the name of a bundled scenario."""
    known = bundled()
    for path in (Path(scenario), known.get(str(scenario)), Path(f"{scenario}.toml")):
        # Unlike those of Path, these tests raise nothing for a name that is too long.
        if path is not None and os.path.exists(path) and not os.path.isdir(path):
            return path
    if Path(scenario).suffix or len(Path(scenario).parts) > 1:
        raise InputError(f"There is no scenario file {str(scenario)!r}. Check the path, or see `ecotone list`.")
    raise InputError(f"{str(scenario)!r} is neither a file nor a bundled scenario. {suggest(str(scenario), known)}")


def titles() -> dict[str, str]:
    return {name: read_toml(file).get("title", "") for name, file in bundled().items()}


def create(name: str, start_from: str | None) -> Path:
    """Copy a bundled scenario to NAME.toml, with the files that it uses, and overwrite nothing."""
    known = bundled()
    start_from = start_from or (name if name in known else TEMPLATE)
    if start_from not in known:
        raise InputError(f"{start_from!r} is not a bundled scenario. {suggest(start_from, known)}")
    source, target = known[start_from], Path(name if name.endswith(".toml") else f"{name}.toml")
    text = source.read_text(encoding="utf-8")
    copies = {
        target.parent / file.name: file.read_bytes()
        for stem in re.findall(r'"\.\./meshes/([^".]+)', text)
        for file in (source.parents[1] / "meshes").glob(f"{stem}.*")
    }
    try:
        needed = [copy for copy, content in copies.items() if not (copy.is_file() and copy.read_bytes() == content)]
        for path in (*needed, target):
            if path.exists(follow_symlinks=False):
                raise InputError(f"{path} exists already. Choose another name or folder.")
        target.parent.mkdir(parents=True, exist_ok=True)
        for copy in needed:
            copy.write_bytes(copies[copy])
        target.write_text(text.replace('"../meshes/', '"'), encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from None
    return target
