"""Ordinary input on which an answer could be wrong, or a result lost, without a word."""

import csv
import errno
import fcntl
import json
import math
import os
import pickle
import signal
import sys
from dataclasses import replace

import numpy as np
import pytest

import ecotone as e
from commands import ecotone, kill, on_a_line, started, wait_for, written
from ecotone.accuracy.level import gist
from ecotone.cli import doctor
from ecotone.model.expressions.algebra import as_text, compiled, derivative
from ecotone.model.expressions.noise import noise
from ecotone.model.expressions.parsing import parse, symbol
from ecotone.model.questions.study import Study
from ecotone.output.storage import lock
from ecotone.output.storage.folder import Folder
from ecotone.results.result import result_keys
from ecotone.studies.invasion import Invasion
from meshing.test_maps import raster

GROWTH = {"growth": {"kind": "invasion"}}
PATCH = e.Network(patches=[{"habitat": "a"}])


def well_mixed(reaction, **parameters):
    return e.Model(landscape=PATCH, species={"u": e.Species(reaction=reaction, initial=1)}, parameters=parameters)


def value(expression, a):
    return float(compiled((expression + symbol("a"),))[1](np.float64(a))[0]) - a


PLAIN = ("asin", "acos", "atan", "sinh", "cosh", "asinh", "atanh", "erf", "erfc", "log10", "log2")
FUNCTIONS = {
    **{f"{name}(a)": getattr(math, name) for name in PLAIN},
    "acosh(1 + a)": lambda a: math.acosh(1 + a),
    "arctan(a) + log(a)": lambda a: math.atan(a) + math.log(a),
    "coth(a) * sech(a) - cot(a)": lambda a: 1 / math.sinh(a) - 1 / math.tan(a),
    "atan2(a, -2 * a^2) + hypot(a, 3)": lambda a: math.atan2(a, -2 * a * a) + math.hypot(a, 3),
    "a * floor(-9 * a) + ceil(9 * a) * sign(-a)": lambda a: a * math.floor(-9 * a) - math.ceil(9 * a),
    "mod(-7 * a, 2)": lambda a: -7 * a % 2,
    "noise(3, 5 * a, a^2)": lambda a: noise(3, 5 * a, a * a),
}


@pytest.mark.parametrize("text", FUNCTIONS)
def test_elementary_functions_with_their_derivatives(text):
    true, expression = FUNCTIONS[text], parse(text)
    assert value(expression, 0.37) == value(parse(as_text(expression)), 0.37) == pytest.approx(true(0.37))
    slope = (true(0.370001) - true(0.369999)) / 2e-6
    assert value(derivative(expression, symbol("a")), 0.37) == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("text", ["asin(2)", "acosh(0.5)", "atanh(1)", "coth(0)", "mod(a, 0)", "noise(1)"])
def test_functions_outside_their_domains(text):
    with pytest.raises(e.InputError):
        parse(text)


def test_the_critical_patch_of_ludwig_aronson_and_weinberger():
    patches = [{"habitat": name, "length": length} for name, length in (("out", 20), ("in", "L"), ("out", 20))]
    species = {"u": e.Species(diffusion=1, reaction={"in": "u * (1 - u)", "out": "-m * u"})}
    model = e.Model(landscape=e.Line(patches=patches), species=species, parameters={"L": 2, "m": 3})
    result = e.threshold(model, parameter="L", between=[0.1, 10], derived={"exact": "2 * atan(sqrt(m))"})
    assert (result.value, result.exact) == pytest.approx((2 * math.pi / 3,) * 2, rel=1e-5)


def test_a_brief_season_written_with_mod_is_not_stepped_over():
    result = e.simulate(well_mixed("-40 * u * (mod(t, 5) > 4.99)"), times=[14])
    assert result.total["u"][-1] == pytest.approx(math.exp(-0.8), rel=1e-3)


def test_noise_is_uniform_independent_and_fixed_by_its_seed():
    x, y = np.mgrid[-100:100, -100:100].astype(float)
    first, other = noise(1, x, y), noise(2, x, y)
    assert np.quantile(first, [0, 0.25, 0.5, 0.75, 1]) == pytest.approx([-1, -0.5, 0, 0.5, 1], abs=0.02)
    for unrelated in (other, first.T, first[::-1], np.roll(first, 1, 0), np.roll(first, 1, 1)):
        assert abs(np.corrcoef(first.ravel(), unrelated.ravel())[0, 1]) < 0.02
    assert noise(1, x[7, 9], y[7, 9]) == first[7, 9]


def test_noise_decays_as_its_cosine_series_says():
    line = e.Line(patches=[{"habitat": "a", "length": 30}])
    model = e.Model(landscape=line, species={"u": e.Species(diffusion=0.7, initial="1 + 0.5 * noise(4, x / 0.3)")})
    result = e.simulate(model, times=[0.5], probes={"p": 11.3})
    x, k = (np.arange(30_000) + 0.5) / 1000, np.arange(120)[:, None] * np.pi / 30
    kernel = ((2 - (k == 0)) * np.cos(k * x) * np.cos(k * 11.3) * np.exp(-0.35 * k**2)).sum(axis=0)
    assert result.converged
    assert result.probes["p"]["u"][0] == pytest.approx(np.mean(kernel * (1 + 0.5 * noise(4, x / 0.3))), abs=1e-3)


@pytest.mark.parametrize(
    ("rate", "roots"),
    [
        ("(m - 5.1) * (m - 5.3) * (m - 5.5)", [5.1, 5.3, 5.5]),
        ("2 * exp(-((m - 3.3) / 0.01)^2) - 1", [3.3 + side * 0.01 * math.sqrt(math.log(2)) for side in (-1, 1)]),
        ("m - 9 + 20 * max(0, 1 - 10 * abs(m - 2.2))", [429 / 201, 451 / 199, 9]),
        ("where(4.01 < m < 4.05, m - 4.03, -1)", [4.03, 4.05]),
        ("cos(3.2 * pi * m) - 0.5", [(k + s / 6) / 1.6 for k in range(17) for s in (-1, 1)][1:-1]),
    ],
)
def test_thresholds_between_the_points_of_the_scan(rate, roots):
    result = e.threshold(well_mixed("r * u", r=rate, m=1), parameter="m", between=[0, 10])
    assert result["values"] == pytest.approx(roots, abs=1e-5)


def test_three_thresholds_that_no_formula_shows():
    species = {"u": e.Species(reaction="u * (v - 5.1) * (v - 5.2) * (v - 5.4)"), "v": e.Species(reaction="m - v")}
    model = e.Model(landscape=PATCH, species=species, parameters={"m": 1})
    result = e.threshold(model, invader="u", residents=["v"], parameter="m", between=[1, 10])
    assert result["values"] == pytest.approx([5.1, 5.2, 5.4], abs=1e-5)


@pytest.mark.parametrize("own", [{"degree": 1}, {"tolerance": 1e-3}, {"solver": "auto", "petsc": {}}])
def test_a_studys_numerics_add_to_the_scenarios_in_python_as_in_a_file(tmp_path, own):
    shared = {"tolerance": 0.1, "solver": "direct", "petsc": {"ksp_type": "cg"}}
    data = on_a_line({"own": {"kind": "invasion", "numerics": own}} | GROWTH, shared)
    made = e.Scenario(**data | {"studies": {"own": {"kind": "invasion", "numerics": e.Numerics(**own)}} | GROWTH})
    again = e.load(written(tmp_path, made.as_run(), "again.toml"))
    for scenario in (
        e.load(written(tmp_path, data)),
        e.Scenario(**data),
        made,
        pickle.loads(pickle.dumps(made)),
        again,
    ):
        assert scenario.study("own").numerics == e.Numerics(**shared | own)
        assert scenario.study("growth").numerics == e.Numerics(**shared)
    assert replace(e.Numerics(degree=2), cell_size=1).given() == {"degree": 2, "cell_size": 1}


@pytest.mark.parametrize("sweep", [{}, {"r": [1, 2]}], ids=["single", "swept"])
@pytest.mark.parametrize("study", [{"kind": "invasion"}, {"kind": "steady"}, {"kind": "simulate", "until": 1}], ids=str)
def test_a_derived_result_may_have_the_name_of_another_studys(tmp_path, study, sweep):
    names = {key for kind in Study.kinds for key in result_keys(kind)} - {*result_keys(study["kind"])}
    options = {"derived": dict.fromkeys(sorted(names), "7 * r"), "sweep": sweep}
    scenario = e.Scenario(**on_a_line({"s": study | options}))
    found = e.run(scenario, tmp_path, plots=study["kind"] == "steady", quiet=True)["studies"]["s"]
    assert all(found.get("sweep", [found])[0][name] == 7 for name in names)
    with (tmp_path / "s" / ("sweep.csv" if sweep else "results.csv")).open() as file:
        rows = list(csv.DictReader(file))
    table = rows[0] if sweep else {row["quantity"]: row["value"] for row in rows}
    assert all(float(table[name]) == 7 for name in names)
    assert "cycle:" not in (tmp_path / "report.html").read_text()
    labelled = e.Result(study["kind"], found).to_xarray()
    assert all(labelled[f"derived_{name}" if name in labelled.dims else name].values.flat[0] == 7 for name in names)


def test_a_derived_result_may_have_the_name_of_a_dimension():
    derived = dict.fromkeys(("time", "species", "point", "r"), "7 * r")
    labelled = e.simulate(well_mixed("-r * u", r=1), until=1, sweep={"r": [1, 2]}, derived=derived).to_xarray()
    assert all(labelled[f"derived_{name}"].values.tolist() == [7, 14] for name in derived)


def test_a_parameter_that_nothing_uses(tmp_path):
    parameters = {"r": "2 * a", "a": 1, "aplha": "b", "b": 2, "shown": 3, "end": 1}
    studies = {"run": {"kind": "simulate", "until": "end", "derived": {"twice": "2 * shown"}}}
    scenario = e.Scenario(**on_a_line(studies, parameters=parameters))
    warnings = e.run(scenario, tmp_path, plots=False, quiet=True)["warnings"]
    assert [warning.split()[2] for warning in warnings] == ["aplha", "b"]
    assert list(e.invasion(scenario).warnings) == warnings


def test_warnings_about_two_species_with_like_names_both_appear():
    ring = e.Periodic(patches=[{"habitat": name, "length": 1} for name in "abc"])
    drifting = e.Species(diffusion=1, initial=1, edges=[{"between": ["a", "b"], "jump": 2}])
    model = e.Model(landscape=ring, species={"butterfly_adult1": drifting, "butterfly_adult2": drifting})
    assert sum("net drift" in warning for warning in e.simulate(model, times=[0.1]).warnings) == 2
    assert gist("N1 is -1.5e-3, at 2.") == gist("N1 is 12, at 3.") != gist("N2 is 12, at 3.")


def test_a_bug_is_not_reported_as_a_failed_point(monkeypatch):
    monkeypatch.setattr(Invasion, "measure", lambda study, stage: {}["slip"])
    with pytest.raises(KeyError, match="slip"):
        e.invasion(well_mixed("r * u", r=1), sweep={"r": [1, 2]})


def test_resuming_notices_a_changed_sidecar_but_not_new_statistics(tmp_path):
    data = on_a_line(GROWTH, {"cell_size": 100}, initial=1, diffusion=50)
    data["landscape"] = {"kind": "map", "file": raster(tmp_path, name="a.tif"), "other": "all"}

    def resume(inside):
        (tmp_path / "a.tif.aux.xml").write_text(
            f'<PAMDataset><PAMRasterBand band="1">{inside}</PAMRasterBand></PAMDataset>'
        )
        return e.run(e.Scenario(**data), tmp_path / "out", resume=True, plots=False, quiet=True)["studies"]

    assert resume("") == resume('<Metadata><MDI key="STATISTICS_MEAN">1.5</MDI></Metadata>')
    with pytest.raises(e.InputError, match="a file beside a map"):
        resume("<NoDataValue>2</NoDataValue>")
    ledger = json.loads((path := tmp_path / "out" / ".ecotone.json").read_text())
    path.write_text(json.dumps({key: ledger[key] for key in ("entries", "fingerprints", "finished")} | {"format": 1}))
    assert resume("")["growth"]["converged"] and json.loads(path.read_text()) == ledger


def without_flock(monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_folder_still_takes_one_run_at_a_time(tmp_path, monkeypatch, number):
    without_flock(monkeypatch, number)
    first = Folder(tmp_path)
    with pytest.raises(e.InputError, match="Another run"):
        Folder(tmp_path)
    first.close()
    Folder(tmp_path).close()


@pytest.mark.slow
def test_without_flock_a_killed_run_leaves_no_lock(tmp_path, monkeypatch):
    prelude = "import fcntl\ndef refuse(*_): raise OSError(38, 'no flock')\nfcntl.flock = refuse"
    path = written(tmp_path, on_a_line({"run": {"kind": "simulate", "until": 1e3}}, {"time_step": 1e-5}))
    with started("run", path, "--out", tmp_path / "out", prelude=prelude) as process:
        wait_for(process, (tmp_path / "out" / ".ecotone.json").exists)
        kill(process)
    without_flock(monkeypatch, errno.ENOSYS)
    Folder(tmp_path / "out").close()


def test_without_flock_a_run_on_another_machine_counts_while_it_shows_life(tmp_path, monkeypatch):
    without_flock(monkeypatch, errno.ENOSYS)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(lock.socket, "gethostname", lambda: "another node")
        first = Folder(tmp_path)
    with pytest.raises(e.InputError, match="Another run"):
        Folder(tmp_path)
    left = (owner := tmp_path / ".ecotone.owner").read_text()
    first.close()
    owner.write_text(left)
    monkeypatch.setattr(lock, "SECONDS_OF_SILENCE", 0.1)
    Folder(tmp_path).close()


def test_a_call_for_a_checkpoint_during_start_up_does_not_kill(tmp_path):
    prelude = f"""import os, sys
class Signaller:
    def find_spec(self, name, *_):
        if name in ("typer", "mpi4py", "dolfinx"):
            os.kill(os.getpid(), {int(signal.SIGUSR1)})
sys.meta_path.insert(0, Signaller())"""
    done = ecotone("run", written(tmp_path, on_a_line(GROWTH)), "--no-plots", prelude=prelude, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


def test_doctor_gives_mpis_own_reason(tmp_path, monkeypatch):
    (tmp_path / "mpirun").write_text("#!/bin/sh\nprintf '=====\\nThere are not enough slots.\\n=====\\n' >&2; exit 1")
    (tmp_path / "mpirun").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    monkeypatch.setattr(doctor, "_CHECKS", ())
    ((line, failed),) = doctor.examine()
    assert failed and "There are not enough slots." in line and "does not suit" not in line


def test_doctor_refuses_complex_scalars_and_a_petsc_without_mumps(tmp_path, monkeypatch):
    (tmp_path / "petsc4py").mkdir()
    (tmp_path / "petsc4py" / "__init__.py").write_text("")
    source = "from numpy import complex128 as ScalarType\nclass Sys:\n    hasExternalPackage = lambda name: False"
    (tmp_path / "petsc4py" / "PETSc.py").write_text(source)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    checks = (check for check in doctor._CHECKS if check[0] in ("scalars", "MUMPS"))
    lines = [doctor._line(name, [sys.executable, "-c", code], *rest) for name, code, *rest in checks]
    assert [failed for _, failed in lines] == [True, True]
    assert "complex128" in lines[0][0] and "built without" in lines[1][0]
