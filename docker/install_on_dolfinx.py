"""Install Ecotone beside the DOLFINx that this Python already has, leaving out the bundled DOLFINx wheel.

    python docker/install_on_dolfinx.py [options for pip install, such as --user]
    python docker/install_on_dolfinx.py --list [EXTRA]    only print what is needed besides Ecotone itself

The other dependencies are read from pyproject.toml, so there is no second list to keep up.
"""

import importlib.util
import re
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BUNDLED_WHEEL = "dolfinx-solver-real"
DOLFINX_SERIES = "0.11."
# DOLFINx was compiled against these, so pip must not replace them.
KEPT = ("mpi4py", "numpy")


def requirements(*extras: str) -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    wanted, waiting = list(project["dependencies"]), list(extras)
    while waiting:
        wanted += (lines := project["optional-dependencies"][waiting.pop()])
        waiting += re.findall(r"ecotone\[(\w+)]", " ".join(lines))
    left_out = {BUNDLED_WHEEL, "ecotone"}
    if importlib.util.find_spec("gmsh") and not any(metadata.distributions(name="gmsh")):
        left_out.add("gmsh")  # Built from source, so pip does not know that it is there.
    kept = [f"{name}=={metadata.version(name)}" for name in KEPT]
    return [line for line in wanted if re.split(r"[^\w.-]", line)[0] not in left_out] + kept


def main(options: list[str]) -> int:
    # Nothing is imported: that would start MPI, which login nodes may forbid.
    absent = [name for name in ("dolfinx", "petsc4py", "slepc4py", *KEPT) if not importlib.util.find_spec(name)]
    if absent:
        sys.exit(f"{sys.executable} has no {', '.join(absent)}. Load or activate your DOLFINx first.")
    for found in metadata.distributions(name="fenics-dolfinx"):
        if not found.version.startswith(DOLFINX_SERIES):
            sys.exit(f"This is DOLFINx {found.version}, but Ecotone needs {DOLFINX_SERIES}x.")
    if options[:1] == ["--list"]:
        print(*requirements(*options[1:]), sep="\n")
        return 0
    pip = [sys.executable, "-m", "pip", "install", *options]
    return subprocess.call([*pip, *requirements()]) or subprocess.call([*pip, "--no-deps", str(ROOT)])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
