"""What the package says of itself in two places agrees."""

import ast
import importlib
import tomllib
from pathlib import Path

import ecotone
from commands import ROOT


def test_type_checkers_see_the_names_that_load_lazily():
    module = ast.parse(Path(ecotone.__file__).read_text(encoding="utf-8"))
    (guard,) = (node for node in module.body if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING")
    static = {
        name.name: getattr(importlib.import_module(line.module), name.name)
        for line in guard.body
        for name in line.names
    }
    assert static == {name: getattr(ecotone, name) for name in ecotone.__all__}


def test_there_is_one_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert project["version"] == ecotone.__version__
    assert f"version: {ecotone.__version__}" in (ROOT / "CITATION.cff").read_text(encoding="utf-8").splitlines()
