"""What a job on several hosts needs, as far as one host can show it."""

import os
import subprocess
import sys

import numpy as np
import pytest

import ecotone as api
import ecotone_mpi
import every_study
from commands import PATIENCE, ROOT, ecotone, environment, on_a_line, summary, written
from ecotone.model import memory
from ecotone.stencil import compiled

THROUGH_THE_NETWORK = {"MPIR_CVAR_NOLOCAL": 1, "UCX_TLS": "tcp,self", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}
GB = 2**30


# Starting the ranks takes longer than these runs, so one job does them all, and then the command, which is refused.
EARLIER_RUNS = """
import os
from unittest.mock import patch
from mpi4py import MPI
import ecotone
from ecotone import hosts
from ecotone.dynamics.attractors import steady
from ecotone.model import memory

ecotone.run("corridor.toml", "corridor", set={"numerics.distribute": True, "numerics.tolerance": 0.01}, plots=False)

with patch.object(steady, "settle", wraps=steady.settle) as settle:
    ecotone.run("rivals.toml", "rivals", plots=False)
os.write(2, f"marched on {[call.args[0].comm.size for call in settle.call_args_list]}".encode())

rank = MPI.COMM_WORLD.rank
own = memory.Allowance([1000, 3_000_000_000][rank], "Slurm")
with patch.object(MPI, "Get_processor_name", lambda: f"node{rank}"), patch.object(memory, "allowance", lambda: own):
    ecotone.run("scenario.toml", "raster", only=["growth"], plots=False)

hosts._SECONDS_TO_APPEAR = 0.2
os.chdir(["first", "second"][rank])
"""
on_one_worker = pytest.mark.xdist_group("job through the network")


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """The folder of two ranks that talk through the network, and how they ended."""
    folder = tmp_path_factory.mktemp("job")
    numerics = {"tolerance": 1e-7, "distribute": True}
    rivals = on_a_line({"both": {"kind": "steady"}}, numerics, {"r": {"good": 1.4, "poor": 0.3}})
    rivals["species"]["u"]["reaction"] = "u * (r - u - 0.4 * v)"
    rivals["species"]["v"] = {"diffusion": 0.2, "reaction": "v * (1.1 - v - 0.7 * u)"}
    written(folder, rivals, "rivals.toml")
    every_study.raster(folder)
    corridor = (ROOT / "scenarios" / "corridor.toml").read_text()
    written(folder, corridor.replace("until = 100\nframes = 21", "until = 0.5\nframes = 2"), "corridor.toml")
    path = written(folder, on_a_line({"growth": {"kind": "invasion"}}), "growth.toml")
    api.run(path, folder / "first" / "out", plots=False, quiet=True)
    (folder / "second" / "out").mkdir(parents=True)
    done = ecotone("run", path, "--out", "out", ranks=2, cwd=folder, prelude=EARLIER_RUNS, env=THROUGH_THE_NETWORK)
    assert "Traceback" not in done.stderr, done.stderr
    return folder, done


@on_one_worker
@pytest.mark.slow
def test_an_output_folder_that_a_rank_does_not_see_is_refused_and_left_alone(job):
    folder, done = job
    assert done.returncode == 2 and f"{folder / 'first' / 'out'} on the host " in done.stderr, done.stderr
    assert summary(folder / "first" / "out")["run"]["complete"] and not any((folder / "second" / "out").iterdir())


@on_one_worker
def test_the_corridor_experiment_through_the_network(job, tmp_path):
    """Its start alone, since every step sends many messages."""
    folder, _ = job
    found = summary(folder / "corridor")
    assert found["run"]["complete"] and all(study["converged"] for study in found["studies"].values())
    alone = api.run(folder / "corridor.toml", tmp_path, set={"numerics.tolerance": 0.01}, plots=False, quiet=True)
    for name, study in found["studies"].items():
        assert study["work"]["most_on_a_rank"] < 0.7 * study["work"]["unknowns"]
        assert study["total"]["v"] == pytest.approx(alone["studies"][name]["total"]["v"], abs=1e-6)


@on_one_worker
def test_a_small_first_host_does_not_speak_for_the_others(job):
    folder, _ = job
    found = summary(folder / "raster")
    assert found["run"]["complete"] and found["studies"]["growth"]["converged"]


@on_one_worker
def test_a_finer_level_of_a_shared_mesh_starts_from_the_coarser_one(job, tmp_path):
    folder, done = job
    assert done.stderr.count("marched on [2]") == 2, done.stderr
    alone = api.run(folder / "rivals.toml", tmp_path, plots=False, quiet=True)["studies"]["both"]
    found = summary(folder / "rivals")["studies"]["both"]
    assert found["converged"] and found["total"] == pytest.approx(alone["total"], rel=1e-9)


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


def test_a_host_with_another_processor_and_no_compiler_takes_the_portable_kernels(tmp_path, monkeypatch):
    monkeypatch.setenv("ECOTONE_CACHE", str(tmp_path))
    monkeypatch.setattr(compiled, "_FLAGS", (*compiled._FLAGS, "-O0"))  # which compiles far sooner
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
