"""Jobs across two network namespaces, with no variable set to help them."""

import json
import re
import shutil
import signal

import numpy as np
import pytest

import ecotone as api
import every_study
from commands import PATIENCE, ROOT, summary, wait_for, wait_until, written
from ecotone.cache import cache_folder
from ecotone.model.questions.study import Study
from ecotone.results.paths import leaves
from namespaces import two_hosts
from rasters import ragged, saved

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("hosts")]
SHARED_MESHES = ("--set", "numerics.distribute=true", "--no-plots")


@pytest.fixture
def hosts(tmp_path):
    with two_hosts(tmp_path) as made:
        yield made


def assert_agree(found, wanted):
    """Within the estimates of the numbers that have one, and exactly in words."""
    for name, study in wanted["studies"].items():
        other = found["studies"][name]
        for ours, theirs in zip(other.get("sweep", [other]), study.get("sweep", [study]), strict=True):
            assert ours["converged"] and ours.get("conclusion") == theirs.get("conclusion"), name
            values, expected = dict(leaves(ours)), dict(leaves(theirs))
            for path, error in leaves(theirs["error"]):
                if np.array(error).dtype.kind == "f":
                    assert (abs(np.subtract(values[path], expected[path])) <= np.add(error, 1e-9)).all(), (name, path)


def test_the_scenarios_hold_every_kind_of_study(tmp_path):
    kinds = {study.kind for make in every_study.SCENARIOS for study in api.load(make(tmp_path)).studies.values()}
    assert kinds == {kind for kind, study in Study.kinds.items() if study.__module__.startswith("ecotone.")}


@pytest.mark.parametrize("make", every_study.SCENARIOS)
@pytest.mark.parametrize("options", [SHARED_MESHES, ("--no-plots",)], ids=["shared meshes", "defaults"])
def test_every_kind_of_study_gives_the_numbers_of_one_rank(hosts, tmp_path, make, options):
    path = make(tmp_path / "shared")
    done = hosts.ecotone("run", path, "--out", "out", *options, timeout=5 * PATIENCE)
    assert done.returncode == 0, done.stderr
    found = summary(tmp_path / "shared" / "out")
    assert found["run"]["ranks"] == 2
    assert_agree(found, api.run(path, tmp_path / "alone", plots=False, quiet=True))
    for index in (tmp_path / "shared" / "out").rglob("*.pvtu"):
        assert all((index.parent / piece).exists() for piece in re.findall('Source="(.*?)"', index.read_text()))


def test_a_script_may_start_mpi_before_it_imports_ecotone(hosts):
    with hosts.started("-m", "mpi4py", ROOT / "tests" / "battery.py", "quick") as job:
        stdout, stderr = job.communicate(timeout=5 * PATIENCE)
    assert job.returncode == 0 and len(json.loads(stdout)) > 40, stderr


def test_what_the_hosts_do_not_share_is_refused_before_anything_is_moved(hosts, tmp_path):
    path = every_study.raster(tmp_path / "a")
    local = tmp_path / "local"
    missing = hosts.ecotone("run", local / path.name, "--out", "out")
    assert (
        missing.returncode == 2 and f"is in {local} on the host a, but cannot be read on the host b" in missing.stderr
    )
    saved(tmp_path / "b", ragged((60, 48), seed=2))
    stale = hosts.ecotone("run", local / path.name, "--out", "out")
    assert stale.returncode == 2 and "is another file on the host b" in stale.stderr
    shutil.copy(tmp_path / "a" / "cover.tif", tmp_path / "b")
    assert hosts.ecotone("run", local / path.name, "--out", "out", "--only", "growth", *SHARED_MESHES).returncode == 0
    shutil.copytree(tmp_path / "shared" / "out", tmp_path / "a" / "out")
    apart = hosts.ecotone("run", local / path.name, "--out", local / "out")
    assert apart.returncode == 2 and f"{local / 'out'} on the host a is not shared with the host b" in apart.stderr
    assert summary(tmp_path / "a" / "out")["run"]["complete"]


def test_doctor_reports_on_each_host_and_names_the_setting_that_hangs(hosts, tmp_path):
    done = hosts.ecotone("doctor")
    assert done.returncode == 0 and "2 ranks on the hosts a, b" in done.stdout, done.stdout + done.stderr
    assert "all hosts share it" in done.stdout and "closed form" in done.stdout
    shutil.copytree(cache_folder(), tmp_path / "a" / "cache")
    done = hosts.ecotone("doctor", CC="false", ECOTONE_CACHE=tmp_path / "local" / "cache")
    assert done.returncode == 1 and "FAILED   C kernels on the host b" in done.stdout, done.stdout
    assert "ok       C kernels on the host a" in done.stdout
    for command in (["doctor"], ["run", "corridor"]):
        done = hosts.ecotone(*command, MPIR_CVAR_CH4_NETMOD="ucx")
        assert done.returncode == 1 and "Set MPIR_CVAR_CH4_NETMOD=ofi" in done.stderr, done.stdout + done.stderr


def test_sigterm_stops_both_hosts_with_a_checkpoint_that_one_rank_resumes(hosts, tmp_path, capfd):
    text = (ROOT / "scenarios" / "corridor.toml").read_text()
    path, out = written(tmp_path / "shared", text), tmp_path / "shared" / "out"
    options = ("--out", out, "--only", "narrow", "--checkpoint-every", 0, *SHARED_MESHES)
    with hosts.started("-m", "ecotone", "run", path, *options) as job:
        wait_for(job, (out / "checkpoint" / "narrow" / "state.bin").exists)
        job.send_signal(signal.SIGTERM)
        assert "--resume" in job.communicate(timeout=PATIENCE)[1] and job.returncode == 1
        wait_until(lambda: not hosts.processes())
    alike = {"only": ["narrow"], "plots": False, "set": {"numerics.distribute": True}}
    resumed = api.run(path, out, resume=True, **alike)
    assert "resuming from t" in capfd.readouterr().err
    assert_agree(resumed, api.run(path, tmp_path / "whole", **alike))
