"""The package as a type checker sees it, and as the author of a new study does."""

import dataclasses
import inspect
import math
import pickle
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import ecotone
from commands import ROOT, on_a_line, summary, written
from commands import ecotone as command
from ecotone.model.questions.study import Study
from ecotone.model.records import hints

TOY = '''"""How far an individual strays before it reacts."""

from dataclasses import dataclass

from ecotone.model.records import Positive
from ecotone.model.questions.study import Study
from ecotone.results.result import Key, Result
from ecotone.studies.common import study_function


class ReachResult(Result, kind="reach"):
    distance = Key[float]("distance strayed")


@dataclass(frozen=True, kw_only=True)
class Reach(Study[ReachResult]):
    """time: how long it has."""

    kind = "reach"
    time: Positive = 1.0

    def measure(self, level):
        from ecotone.accuracy.measurement import Measurement

        discrete = level.view().discrete
        return Measurement(discrete, {"distance": float(self.time * discrete.scales.diffusion["u"].min()) ** 0.5})


reach = study_function(Reach)
'''

PROGRAM = """import ecotone as e

patches = [e.Patch(habitat="good", length=1), e.Patch(habitat="poor", length="L")]
edges = [e.Edge(between=("good", "poor"), preference=0.7)]
species = {"u": e.Species(diffusion={"good": 1, "poor": 2}, reaction="u * (1 - u)", edges=edges)}
model = e.Model(landscape=e.Periodic(patches=patches), species=species, parameters={"L": 2})
speed: float = e.invasion(model, residents=[], sweep={"L": [1, 2]}, numerics=e.Numerics(tolerance=1e-4)).speed
value: float | None = e.threshold(model, parameter="L", between=[1, 9], comm=None).value
last: float = e.simulate(model, until=3).total["u"][-1] + e.formula(model, derived={"a": "L"})["a"]
e.invasion(model, invadr="u")  # wrong
e.threshold(model, between=[1, 9])  # wrong
e.steady(model).growth_rate  # wrong
word: str = e.front(model).speed  # wrong
e.Modle  # wrong
"""


def test_a_study_is_one_module_and_one_export(tmp_path):
    package = shutil.copytree(Path(ecotone.__file__).parent, tmp_path / "ecotone")
    shutil.copytree(ROOT / "scenarios", package / "bundled" / "scenarios")  # as in an installed wheel
    (package / "studies" / "reach.py").write_text(TOY)
    export = "    from ecotone.studies.reach import reach\n    from ecotone.studies.steady"
    (package / "__init__.py").write_text(
        (package / "__init__.py").read_text().replace("    from ecotone.studies.steady", export)
    )
    study = {"kind": "reach", "time": 4, "sweep": {"r": [1, 9]}, "derived": {"twice": "2 * distance"}}
    file = written(tmp_path, on_a_line({"far": study}, diffusion="r"))
    prelude = "import ecotone; assert ecotone.reach(ecotone.load('scenario.toml'), time=9).distance == 3"
    done = command("run", file, "--out", "out", prelude=prelude, cwd=tmp_path, env={"PYTHONPATH": tmp_path})
    assert done.returncode == 0, done.stderr
    assert "distance strayed: 2 to 6" in done.stderr
    assert [point["twice"] for point in summary(tmp_path / "out")["studies"]["far"]["sweep"]] == [4, 12]
    assert "distance,twice" in (tmp_path / "out/far/sweep.csv").read_text()
    assert (tmp_path / "out/far/sweep.png").exists()


@pytest.mark.slow
def test_mypy_sees_through_the_package(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\nmypy_path = {Path(ecotone.__file__).parents[1]}\ncache_dir = {tmp_path}\n"
        "follow_imports = silent\nignore_missing_imports = True\nno_site_packages = True\n"
    )
    report = subprocess.run(
        [sys.executable, "-m", "mypy", "program.py"], cwd=tmp_path, capture_output=True, text=True
    ).stdout
    wrong = {number for number, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert {int(number) for number in re.findall(r"program\.py:(\d+): error", report)} == wrong, report


def test_each_study_has_named_and_documented_arguments_and_a_frozen_result_type():
    ours = {kind: study for kind, study in Study.kinds.items() if study.__module__.startswith("ecotone.")}
    for kind, study in ours.items():
        function = getattr(ecotone, kind)
        signature = inspect.signature(function)
        model, *keys = signature.parameters.values()
        assert (model.name, {key.kind for key in keys}) == ("model", {inspect.Parameter.KEYWORD_ONLY})
        assert {key.name for key in keys} == {"comm", *hints(study)}
        assert [key.name for key in keys if not re.search(rf"\b{key.name}(, \w+)*:", function.__doc__)] == []
        assert signature.return_annotation is getattr(ecotone, f"{kind.capitalize()}Result")
    result = ecotone.modes(ecotone.Scenario(**on_a_line({})), count=2)
    assert type(pickle.loads(pickle.dumps(result))) is ecotone.ModesResult
    assert result.decay_rates == result["decay_rates"] == pytest.approx([0, math.pi**2 / 4], rel=1e-3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.decay_rates = []


def test_there_is_one_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert project["version"] == ecotone.__version__
    assert f"version: {ecotone.__version__}" in (ROOT / "CITATION.cff").read_text(encoding="utf-8").splitlines()
