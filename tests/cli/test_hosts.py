"""What a job on several hosts needs, as far as one host can show it."""

import os
import subprocess
import sys

import numpy as np
import pytest

import ecotone as api
import ecotone_mpi
import every_study
from commands import PATIENCE, ROOT, ecotone, environment, mpirun, on_a_line, summary, written
from ecotone.model import memory
from ecotone.stencil import compiled

THROUGH_THE_NETWORK = {"MPIR_CVAR_NOLOCAL": 1, "UCX_TLS": "tcp,self", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}
GB = 2**30


def test_the_corridor_experiment_through_the_network(tmp_path):
    """Its first few units of time, since every step sends many messages."""
    path = written(tmp_path, (ROOT / "scenarios" / "corridor.toml").read_text().replace("until = 100", "until = 2"))
    options = ("--no-plots", "--set", "numerics.distribute=true", "--set", "numerics.tolerance=0.01")
    done = ecotone("run", path, "--out", tmp_path / "two", *options, ranks=2, env=THROUGH_THE_NETWORK)
    assert done.returncode == 0, done.stderr
    alone = api.run(path, tmp_path / "one", set={"numerics.tolerance": 0.01}, plots=False, quiet=True)
    for name, study in summary(tmp_path / "two")["studies"].items():
        assert study["work"]["most_on_a_rank"] < 0.7 * study["work"]["unknowns"]
        assert study["total"]["v"] == pytest.approx(alone["studies"][name]["total"]["v"], abs=1e-6)


SPANNING = {"PMI_SIZE": "4", "MPI_LOCALNRANKS": "2"}


@pytest.mark.parametrize(
    ("installed", "variables", "site", "chosen"),
    [
        ("conda-meta/mpich-5.0.1-h6f9170e_1.json", SPANNING, "", "ofi"),
        ("mpich-5.0.2.dist-info", {"PMI_RANK": "3", "UCX_TLS": "tcp"}, "", "ofi"),
        ("mpich-5.0.2.dist-info", {"PMI_SIZE": "2", "MPI_LOCALNRANKS": "2"}, "", None),
        ("mpich-5.0.2.dist-info", {}, "", None),
        ("mpich-5.0.2.dist-info", SPANNING | {"MPIR_CVAR_CH4_NETMOD": "ucx"}, "", "ucx"),
        ("mpich-5.0.2.dist-info", SPANNING | {"MPICH_CH4_NETMOD": "ucx"}, "", None),
        ("mpich-5.0.2.dist-info", SPANNING, "MPIR_CVAR_CH4_NETMOD=ucx\n", None),
        ("conda-meta/mpich-5.0.1-external_1.json", SPANNING, "", None),
        ("conda-meta/openmpi-5.0.8-h2fe1745_1.json", SPANNING, "", None),
    ],
)
def test_only_the_packaged_mpich_is_steered_and_only_between_hosts(
    tmp_path, monkeypatch, installed, variables, site, chosen
):
    (tmp_path / installed).mkdir(parents=True)
    (tmp_path / "mpich.conf").write_text(site)
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", found := dict(variables))
        patch.setattr(sys, "base_prefix", str(tmp_path))
        patch.setattr(sys, "path", [str(tmp_path)])
        patch.setattr(ecotone_mpi, "_SITE_SETTINGS", tmp_path / "mpich.conf")
        ecotone_mpi.choose_transport()
    assert found.get("MPIR_CVAR_CH4_NETMOD") == chosen


def test_the_transport_is_chosen_before_a_script_can_start_mpi():
    code = "import os, sys; print(os.environ['MPIR_CVAR_CH4_NETMOD'], 'ecotone' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], env=environment(**SPANNING), capture_output=True, text=True)
    assert done.stdout == "ofi False\n", done.stderr


def test_an_output_folder_that_a_rank_does_not_see_is_refused_and_left_alone(tmp_path):
    path = written(tmp_path, on_a_line({"growth": {"kind": "invasion"}}))
    api.run(path, tmp_path / "first" / "out", plots=False, quiet=True)
    (tmp_path / "second" / "out").mkdir(parents=True)
    hasty = "from ecotone.analysis import hosts; hosts._SECONDS_TO_APPEAR = 0.2; from ecotone.cli import main; main()"
    first, second = (
        ["-n", "1", "-wdir", tmp_path / folder, sys.executable, "-c", hasty, "run", path, "--out", "out"]
        for folder in ("first", "second")
    )
    command = [mpirun(), *first, ":", *second]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 2 and f"{tmp_path / 'first' / 'out'} on the host " in done.stderr, done.stderr
    assert summary(tmp_path / "first" / "out")["run"]["complete"] and not any((tmp_path / "second" / "out").iterdir())


def test_a_jobs_memory_is_the_sum_of_its_hosts(monkeypatch):
    one, many = (memory.Allowance(2 * GB * tasks, "Slurm") for tasks in (1, 63))
    assert str(memory.pooled([(one, 1), (many, 63)])) == "137 GB (set by Slurm)"
    capped = memory.Allowance(126 * GB, "Slurm", each=GB)
    assert memory.pooled([(one, 1), (capped, 63)]) == memory.Allowance(65 * GB, "ulimit")
    # `check` starts no MPI, and scales its own host's share.
    monkeypatch.setattr(memory, "allowance", lambda: memory.Allowance(2_000_000, "Slurm"))
    monkeypatch.setattr(
        os, "environ", {"SLURM_NTASKS": "64", "SLURM_TASKS_PER_NODE": "1,63", "SLURM_JOB_NUM_NODES": "2"}
    )
    assert memory.for_job().shared == 128_000_000


SMALL_FIRST_HOST = """
from mpi4py import MPI
from ecotone.model import memory
rank = MPI.COMM_WORLD.rank
MPI.Get_processor_name = lambda: f"node{rank}"
memory.allowance = lambda: memory.Allowance([1000, 3_000_000_000][rank], "Slurm")
"""


def test_a_small_first_host_does_not_speak_for_the_others(tmp_path):
    options = ("--out", tmp_path / "out", "--only", "growth", "--no-plots")
    done = ecotone("run", every_study.raster(tmp_path), *options, ranks=2, prelude=SMALL_FIRST_HOST)
    assert done.returncode == 0, done.stderr


def test_a_host_with_another_processor_and_no_compiler_takes_the_portable_kernels(tmp_path, monkeypatch):
    monkeypatch.setenv("ECOTONE_CACHE", str(tmp_path))
    compiled.library.__wrapped__()
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setattr(compiled, "_processor", lambda: "flags: fewer")
    portable, values = compiled.library.__wrapped__(), np.array([2.0, -4.0])
    monkeypatch.setattr(compiled, "library", lambda: portable)
    compiled.call("inflate", 2, 0.25, values)
    assert values.tolist() == [2.5, -3.0]
    monkeypatch.setenv("ECOTONE_CACHE", str(tmp_path / "empty"))
    with pytest.raises(api.OutputError, match="run `ecotone doctor` on one that has"):
        compiled.build()


@pytest.mark.slow
def test_doctor_fills_the_cache_for_hosts_with_no_compiler(tmp_path):
    cache = {"ECOTONE_CACHE": tmp_path / "cache", "PATH": f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"}
    assert ecotone("doctor", "--forms", env=cache, timeout=10 * PATIENCE).returncode == 0
    for name in ("corridor", "reserve", "woodland", "starter"):
        done = ecotone("run", name, "--out", tmp_path / name, "--no-plots", env=cache | {"CC": "false"})
        assert done.returncode == 0, done.stderr


COUNTS_MARCHES = """
import atexit, os
from ecotone.dynamics.attractors import steady as communities
settle, marches = communities.settle, []
communities.settle = lambda system, *rest: marches.append(system.comm.size) or settle(system, *rest)
atexit.register(lambda: os.write(2, f"marched on {marches}".encode()))
"""


def test_a_finer_level_of_a_shared_mesh_starts_from_the_coarser_one(tmp_path):
    data = on_a_line(
        {"both": {"kind": "steady"}}, {"tolerance": 1e-7, "distribute": True}, {"r": {"good": 1.4, "poor": 0.3}}
    )
    data["species"]["u"]["reaction"] = "u * (r - u - 0.4 * v)"
    data["species"]["v"] = {"diffusion": 0.2, "reaction": "v * (1.1 - v - 0.7 * u)"}
    path = written(tmp_path, data)
    done = ecotone("run", path, "--out", tmp_path / "two", "--no-plots", ranks=2, prelude=COUNTS_MARCHES)
    assert done.returncode == 0 and done.stderr.count("marched on [2]") == 2, done.stderr
    alone = api.run(path, tmp_path / "one", plots=False, quiet=True)["studies"]["both"]
    assert summary(tmp_path / "two")["studies"]["both"]["total"] == pytest.approx(alone["total"], rel=1e-9)
