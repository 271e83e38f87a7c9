"""Every example in the docs runs."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ecotone as e
from commands import PATIENCE, ROOT, ecotone, environment, summary

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUOTED = "".join(file.read_text(encoding="utf-8") for file in (ROOT / "scenarios").glob("*.toml")).replace(
    "../meshes/", ""
)


def blocks(page, *languages):
    return re.findall(
        rf"^```({'|'.join(languages)})\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(text, id=f"{page.stem}-{n}")
        for page in PAGES
        for n, (_, text) in enumerate(blocks(page, "toml"))
        if text not in QUOTED and page.stem != "tutorial-map"
    ],
)
def test_scenarios(text, tmp_path):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    (tmp_path / "example.toml").write_text(text, encoding="utf-8")
    summary = e.run(tmp_path / "example.toml", tmp_path / "out", plots="[figures" in text, quiet=True)
    assert summary["studies"] and all(study["converged"] for study in summary["studies"].values())


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem)
def test_python(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(text for _, text in blocks(page, "python")), {})


@pytest.mark.parametrize(
    ("page", "name", "made"),
    [
        ("tutorial", "squirrels", "report.html"),
        ("tutorial-map", "birds", "persistence/sensitivity-bird.tif"),
        ("tutorial-paper", "edges", "figures/edges.pdf"),
        pytest.param("tutorial-corridor", "corridor-regimes", "regimes/regimes.pdf", marks=pytest.mark.slow),
    ],
)
def test_the_tutorials_commands(page, name, made, tmp_path):
    for language, text in blocks(ROOT / "docs" / f"{page}.md", "sh", "toml", "text"):
        if language == "toml":
            (tmp_path / f"{name}.toml").write_text(text, encoding="utf-8")
        elif language == "text":
            found = summary(tmp_path / "results" / name)["studies"].values()
            assert text.splitlines() == [study["conclusion"] for study in found]
        for command, *arguments in map(shlex.split, text.splitlines()) if language == "sh" else ():
            plain = arguments[0] == "run" and not made.endswith(".pdf")
            done = ecotone(*arguments, *["--no-plots"] * plain, cwd=tmp_path)
            assert command == "ecotone" and done.returncode == 0, done.stderr
    assert (tmp_path / "results" / name / made).exists()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R, with jsonlite and terra")
def test_r(tmp_path):
    (tmp_path / "example.R").write_text("\n".join(text for _, text in blocks(ROOT / "docs" / "r.md", "r")))
    env = environment(PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    done = subprocess.run(
        ["Rscript", "example.R"], cwd=tmp_path, env=env, capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip().endswith(summary(tmp_path / "out")["studies"]["population"]["conclusion"])


def test_the_readme_quotes_what_its_scenario_says(tmp_path):
    (_, scenario), (_, said) = blocks(ROOT / "README.md", "toml", "text")
    (tmp_path / "birds.toml").write_text(scenario, encoding="utf-8")
    assert e.invasion(e.load(tmp_path / "birds.toml")).conclusion == said.strip()


@pytest.mark.slow
def test_the_tutorial_from_counts_to_a_width_says_what_it_quotes(tmp_path):
    page = ROOT / "docs" / "tutorial-data.md"
    for line in blocks(page, "sh")[0][1].splitlines():
        done = ecotone(*shlex.split(line)[1:], cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    (_, rows), *quoted = blocks(page, "text")
    assert (tmp_path / "corridor-counts.csv").read_text().startswith(rows)
    found = summary(tmp_path / "results" / "beetles")["studies"]
    assert [" ".join(text.split()) for _, text in quoted] == [study["conclusion"] for study in found.values()]
    truth = {"D": 0.8, "b_red": 1.4, "b_black": 1.9}
    true = e.continuation(e.load("corridor-counts", truth), parameter="width", between=[0.1, 0.6], stop="unstable")
    low, high = found["widest"]["interval"]["stable_until"]
    assert low < true.stable_until == pytest.approx(0.277, abs=1e-3) and true.stable_until < high


def test_the_tutorial_of_a_scheme_ends_with_its_sentences_a_map_and_a_layer(tmp_path):
    page = ROOT / "docs" / "tutorial-scheme.md"
    for line in blocks(page, "sh")[0][1].splitlines():
        arguments = shlex.split(line)[1:]
        done = ecotone(*arguments, *["--no-plots"] * (arguments[0] == "run"), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    found = summary(folder := tmp_path / "results" / "dormice")["studies"]
    assert [" ".join(text.split()) for _, text in blocks(page, "text")] == [
        found[n]["conclusion"] for n in ("plan", "woods")
    ]
    assert (folder / "plan/change-density-dormouse.tif").exists() and (folder / "woods/regions.gpkg").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)
    links = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_python_page_names_everything_public():
    text = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert [name for name in e.__all__ if not re.search(rf"`{name}\b", text) or getattr(e, name) is None] == []
