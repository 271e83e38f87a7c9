"""The scenarios that come with Ecotone."""

import re
import shutil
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
        try:
            if path is not None and path.exists() and not path.is_dir():
                return path
        except (OSError, ValueError):
            continue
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
    target, text = (
        Path(name if name.endswith(".toml") else f"{name}.toml"),
        known[start_from].read_text(encoding="utf-8"),
    )
    used = [
        file
        for stem in re.findall(r'"\.\./meshes/([^".]+)', text)
        for file in (known[start_from].parents[1] / "meshes").glob(f"{stem}.*")
    ]
    clashes = [target.parent / file.name for file in used]
    clashes = [
        copy
        for copy, file in zip(clashes, used, strict=True)
        if copy.exists() and copy.read_bytes() != file.read_bytes()
    ]
    try:
        if target.exists() or clashes:
            raise InputError(f"{clashes[0] if clashes else target} exists already. Choose another name or folder.")
        target.parent.mkdir(parents=True, exist_ok=True)
        for file in used:
            shutil.copyfile(file, target.parent / file.name)
        target.write_text(text.replace('"../meshes/', '"'), encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from None
    return target
