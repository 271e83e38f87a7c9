"""The set-up script and the files for clusters, as far as they can be run without Docker, Slurm or conda."""

import os
import re
import runpy
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DOCKER = ROOT / "docker"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def stand_ins(folder, **scripts):
    """An environment whose PATH starts with the given commands."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, script in scripts.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    return {"PATH": f"{folder}:{os.environ['PATH']}", "HOME": str(folder)}


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=60, **options)


def package(requirement):
    return re.split(r"[^\w.-]", requirement)[0].lower().replace("_", "-")


def test_every_dependency_is_pinned_plainly():
    pins = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+", pin) for pin in pins)
    extras = [line for lines in PROJECT["optional-dependencies"].values() for line in lines]
    assert set(map(package, PROJECT["dependencies"] + extras)) - set(map(package, pins)) == {"ecotone"}


def test_the_site_installer_leaves_out_only_the_bundled_wheel():
    installer = runpy.run_path(str(DOCKER / "install_on_dolfinx.py"))
    (bundled,) = set(PROJECT["dependencies"]) - set(installer["requirements"]())
    series = installer["DOLFINX_SERIES"]
    assert bundled.startswith(f"dolfinx-solver-real=={series}")
    assert f"fenics-dolfinx={series[:-1]}\n" in (DOCKER / "environment.yml").read_text()
    assert all(f"dolfinx:v{series}" in (DOCKER / name).read_text() for name in ("Dockerfile", "ecotone.def"))


def test_both_images_copy_all_that_the_wheel_needs():
    copies = re.findall(r"^COPY (.*) \S+$", (DOCKER / "Dockerfile").read_text(), re.MULTILINE)
    files = re.findall(r"^ +(\S+) /opt/ecotone/\1$", (DOCKER / "ecotone.def").read_text(), re.MULTILINE)
    assert " ".join(copies).split() == files
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["hatch"]["build"]["targets"]
    needed = [PROJECT["readme"], *wheel["wheel"]["packages"], *wheel["wheel"]["force-include"]]
    assert {Path(path).parts[0] for path in needed} <= set(files)


@pytest.mark.parametrize("image", ["", "my image.sif"])
def test_the_slurm_script_resumes_and_outlives_signals(tmp_path, image):
    environment = stand_ins(
        tmp_path / "bin",
        srun='shift; kill -USR1 $PPID; kill -TERM $PPID; exec "$@"',
        apptainer='shift 5; echo "$1"; shift; exec "$@"',
        ecotone='printf "%s\\n" "$@" "$ECOTONE_CACHE"; exit 3',
    )
    environment |= {"ECOTONE_IMAGE": image, "SCRATCH": str(tmp_path)}
    done = run("bash", DOCKER / "ecotone.slurm", "my model.toml", "out", "--no-plots", env=environment, cwd=tmp_path)
    expected = [image, "run", "my model.toml", "--out", "out", "--resume", "--no-plots", f"{tmp_path}/ecotone"]
    assert (done.returncode, done.stdout.splitlines()) == (3, [word for word in expected if word])


@pytest.mark.skipif(os.uname().machine != "x86_64" or os.uname().sysname != "Linux", reason="./run is for Linux")
def test_without_rights_the_set_up_prints_the_command(tmp_path):
    for name in ("run", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    commands = {"id": "echo 1000", "sudo": "exit 1", "ldconfig": "echo libGL.so.1", "apt-get": "exit 1"}
    done = run(tmp_path / "run", "list", env=stand_ins(tmp_path / "bin", **commands))
    assert (done.returncode, done.stdout) == (1, "")
    assert "sudo apt-get install -y libglu1-mesa libxrender1 " in done.stderr
    assert not (tmp_path / ".venv").exists()


def test_the_set_up_asks_conda_forge_alone_and_says_when_it_falls_back(tmp_path):
    for name in ("run", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    # On this system there is no wheel, so the set-up ends there.
    commands = {"uname": "echo Darwin", "micromamba": 'echo "asked for $*"; exit 1'}
    done = run(tmp_path / "run", "list", env=stand_ins(tmp_path / "bin", **commands))
    assert (done.returncode, done.stdout) == (1, "")
    assert re.search(r"asked for create .* --override-channels -c conda-forge .*fenics-dolfinx=0.11 ", done.stderr)
    assert re.search(r"micromamba failed.*Falling back .* third party's wheel.*x86-64 only", done.stderr, re.DOTALL)


def test_the_installer_lists_an_extra_with_those_that_it_includes():
    listed = set(map(package, runpy.run_path(str(DOCKER / "install_on_dolfinx.py"))["requirements"]("dev")))
    assert {"ruff", "pytest", "gmsh"} <= listed and not {"ecotone", "dolfinx-solver-real"} & listed
