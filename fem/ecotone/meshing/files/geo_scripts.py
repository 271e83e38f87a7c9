"""Mesh a gmsh .geo file. Such a file is a program, so it is read first, and run only if all it does is draw."""

import re
import tempfile
from collections.abc import Callable
from math import inf, prod
from pathlib import Path
from typing import Any

from ecotone.decoding import decode
from ecotone.errors import InputError
from ecotone.meshing.files.msh_format import FILE, MshFile, parse_msh
from ecotone.meshing.gmsh_session import QUIET, gmsh_session, set_options
from ecotone.meshing.shapes.division import SEGMENTS_PER_CIRCLE
from ecotone.model.limits import require_room_for_cells

# The cell size wanted at (x, y), on an entity that touches these habitats.
type SizeAt = Callable[[frozenset[str], float, float], float]

_TOKEN = re.compile(
    r"""(?P<comment>//[^\n]*|/\*.*?(?:\*/|\Z))|(?P<text>"[^"]*"|'[^']*')"""
    r"|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|(?P<word>[A-Za-z_][A-Za-z0-9_]*)|.",
    re.DOTALL,
)
_FORBIDDEN = {
    "can run other programs": r"System|SystemCall|NonBlockingSystemCall|ExternalProcess|CommandLine|Onelab\w*|Solver"
    r"|Plugin|SendToServer|TextEditor",
    "can read or write other files": r"Include|Import|Merge|MergeWithBoundingBox|Save|SaveView|Print|CreateDir|SetName"
    r"|Structured|(?:Shape|List)FromFile|FileExists|(?:Delete|Rename|Log|Recent)File\w*|\w*FileName\w*|WatchFilePattern",
    "can spell out any other command": r"StringToName|S2N",
    "can stop or stall the run": r"Exit|Abort|Sleep|GetValue|GetStringValue",
    "reads the environment": r"GetEnv",
}
_LONGEST_TEXT = 1000  # gmsh ends a string by itself a little after this, and reads on as code


def checked_script(content: bytes) -> str:
    """Return the script without its comments, so that gmsh runs exactly what was checked."""
    try:
        source = decode(content).replace("\r\n", "\n").replace("\r", "\n")
    except InputError as error:
        raise InputError(error.located(FILE)) from None
    kept, depth, printing = [], 0, False
    for token in _TOKEN.finditer(source):
        text, cause = token[0], None
        if token["comment"]:
            text = " " + "\n" * text.count("\n")
        elif token["word"]:
            cause = next((f"{text} {why}" for why, words in _FORBIDDEN.items() if re.fullmatch(words, text)), None)
            if text in ("Printf", "Warning", "Error"):
                depth, printing = 0, True
        elif text in "\"'" or (token["text"] and (len(text.encode()) > _LONGEST_TEXT or re.search(r"[\0\n]", text))):
            cause = "a quotation mark is not closed"
        elif not token["text"] and not (text.isascii() and (text.isprintable() or text.isspace())):
            cause = f"the character {text!r} is not part of gmsh's language"
        elif printing:
            depth += (text in "([") - (text in ")]")
            printing = text != ";"
            if text == ">" and depth <= 0:
                cause = "Printf with > can write files"
        if cause:
            line = source.count("\n", 0, token.start()) + 1
            raise InputError.at(
                FILE,
                f"line {line}: {cause}, so the file was not run. Change that line, or, if you trust the file, "
                "mesh it in gmsh yourself and give the .msh.",
            )
        kept.append(text)
    return "".join(kept) + "\n"


def mesh_script(script: str, name: str, size_at: SizeAt | None = None, split: int = 1) -> MshFile:
    """Mesh at second order, with the finer of the script's sizes and ours, both divided by `split`."""
    # In a folder of its own, gmsh finds no option file to run beside the script.
    with tempfile.TemporaryDirectory(prefix="ecotone-") as folder:
        source, result = Path(folder, "landscape.geo"), Path(folder, "landscape.msh")
        source.write_text(script, encoding="utf-8")
        try:
            with gmsh_session(FILE, "Open the file in gmsh to find the fault.") as gmsh:
                _run(gmsh, source)
                if gmsh.model.getEntities(3):
                    raise InputError.at(FILE, "has a 3D volume. Draw the landscape as surfaces in the x-y plane.")
                _generate(gmsh, size_at, split)
                set_options(gmsh, {"Mesh.MshFileVersion": 4.1, "Mesh.Binary": 1, "Mesh.SaveAll": 1})
                gmsh.write(str(result))
        except InputError as error:
            raise InputError.at(FILE, error.mistakes[0].message.replace(str(source), name)) from None
        return parse_msh(result.read_bytes())


def _run(gmsh: Any, source: Path) -> None:
    # If gmsh's parser is stopped by an exception, it reads the rest of this script before the next one.
    gmsh.option.setNumber("General.AbortOnError", 0)
    gmsh.logger.start()
    try:
        gmsh.open(str(source))
        errors = [line.removeprefix("Error: ") for line in gmsh.logger.get() if line.startswith("Error")]
    finally:
        gmsh.logger.stop()
    if errors:
        raise InputError.at(FILE, f"has a fault (gmsh says: {errors[0]}). Open the file in gmsh to mend it.")
    set_options(gmsh, QUIET)


def _require_room(gmsh: Any, dimension: int) -> None:
    """Refuse a script whose own largest cells are too small, as when its units were mistaken."""
    points = gmsh.model.getBoundary(gmsh.model.getEntities(dimension), combined=False, recursive=True)
    if not points:
        return
    box = gmsh.model.getBoundingBox(-1, -1)
    at_points = gmsh.model.mesh.getSizes(points)
    size = min(gmsh.option.getNumber("Mesh.MeshSizeMax"), max(at_points) if min(at_points) > 0 else inf)
    size *= gmsh.option.getNumber("Mesh.MeshSizeFactor")
    if size > 0:
        cells = prod((box[3 + axis] - box[axis]) / size for axis in range(dimension))
        require_room_for_cells(cells, "Raise the cell sizes in the file, or remove them.", FILE)


def _generate(gmsh: Any, size_at: SizeAt | None, split: int) -> None:
    model, option = gmsh.model, gmsh.option
    dimension = 2 if model.getEntities(2) else 1
    touching: dict[tuple[int, int], frozenset[str]] = {}
    for _, group in model.getPhysicalGroups(dimension):
        habitat = model.getPhysicalName(dimension, group) or str(group)
        for tag in model.getEntitiesForPhysicalGroup(dimension, group):
            for entity in [(dimension, int(tag)), *model.getBoundary([(dimension, tag)], oriented=False)]:
                touching[entity] = touching.get(entity, frozenset()) | {habitat}
    if size_at is None:
        _require_room(gmsh, dimension)
    else:
        scale = option.getNumber("Mesh.ScalingFactor")  # applied as the mesh is written
        model.mesh.setSizeCallback(
            lambda kind, tag, x, y, z, own: min(
                own, size_at(touching.get((kind, tag), frozenset()), scale * x, scale * y) / scale
            )
        )
    factor = option.getNumber("Mesh.MeshSizeFactor")
    set_options(
        gmsh,
        {
            "Mesh.MeshSizeFactor": min(factor, 1) / split,
            "Mesh.MeshSizeMin": 0,
            "Mesh.MeshSizeFromCurvature": max(option.getNumber("Mesh.MeshSizeFromCurvature"), SEGMENTS_PER_CIRCLE),
            "Mesh.FlexibleTransfinite": split > 1,
            "Mesh.LcIntegrationPrecision": 1e-3,
            "Mesh.ElementOrder": 2,
            "Mesh.SecondOrderLinear": 0,
            "Mesh.NbPartitions": 0,
        },
    )
    if all(model.getType(*curve) == "Line" for curve in model.getEntities(1)):
        option.setNumber("Mesh.ElementOrder", 1)
    for _ in range(5):
        model.mesh.clear()
        model.mesh.generate(dimension)
        # A curve can bulge through a thin cell, until it is divided more finely.
        if all(model.mesh.getElementQualities(tags, "minSJ").min() > 0 for tags in model.mesh.getElements(2)[1]):
            break
        option.setNumber("Mesh.MeshSizeFromCurvature", 2 * option.getNumber("Mesh.MeshSizeFromCurvature"))
