"""Figures, tables and displays in Python, and the tutorial notebook."""

import ast
import json
import math
from dataclasses import replace

import numpy as np
import pytest

import ecotone as e
from commands import ROOT

EVIL = "<script>alert(1)</script>"
STRIP = e.Model(
    landscape=e.Line(patches=[e.Patch(habitat=EVIL, length="L")]),
    species={"u": e.Species(diffusion=0.3, reaction="r * u", boundary="absorbing", initial="sin(pi * x / L)")},
    parameters={"L": 4, "r": {EVIL: 0.7}},
    units=e.Units(length="km", time="<b>"),
)


def rate(length):
    return 0.7 - 0.3 * (math.pi / length) ** 2


def test_the_tutorial_notebook(tmp_path, monkeypatch):
    """As Jupyter does, it shows the value of each cell's last expression."""
    monkeypatch.chdir(tmp_path)
    names, shown = {}, []
    for cell in json.loads((ROOT / "docs" / "tutorial.ipynb").read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            *statements, last = ast.parse("".join(cell["source"])).body
            exec(compile(ast.Module(statements, []), "cell", "exec"), names)
            value = eval(compile(ast.Expression(last.value), "cell", "eval"), names)
            shown.append(next(filter(None, (getattr(value, f"_repr_{as_}_", None) for as_ in ("png", "html"))), str)())
    assert sum(each[:4] == b"\x89PNG" for each in shown) == 5
    assert any("The bird population persists" in each for each in shown if isinstance(each, str))
    assert [file.name for file in tmp_path.iterdir()] == ["preference.pdf"]


def test_a_sweep_as_a_table_and_a_figure():
    swept = e.invasion(STRIP, sweep={"L": [2, 3, 5]})
    frame, expected = swept.to_dataframe(), pytest.approx([rate(2), rate(3), rate(5)], abs=1e-4)
    assert list(frame["L"]) == [2, 3, 5] and list(frame["growth_rate"]) == expected
    assert frame.attrs["units"]["L"] == "km" and frame.attrs["units"]["error.growth_rate"] == "per <b>"
    axes = swept.plot().axes[0]
    assert list(axes.lines[0].get_ydata()) == expected and axes.get_xlabel() == "L (km)"


def test_a_simulation_as_a_table_and_its_field_as_a_figure():
    run = e.simulate(STRIP, times=[0, 2])
    assert list(run.to_dataframe()["total.u"]) == pytest.approx(8 / math.pi * np.exp([0, 2 * rate(4)]), rel=1e-3)
    assert "total.u.last" in list(run.to_dataframe("results")["quantity"])
    highest = max(np.nanmax(line.get_ydata()) for line in run.plot("density").axes[0].lines)
    assert highest == pytest.approx(math.exp(2 * rate(4)), rel=1e-2)
    with pytest.raises(e.InputError, match=r"no figure 'densty'.*density"):
        run.plot("densty")


def test_models_and_landscapes_as_tables():
    assert STRIP.to_dataframe().values.tolist() == [["L", 4, "km"], [f"r.{EVIL}", 0.7, ""]]
    assert STRIP.to_dataframe("habitats").values.tolist() == [[EVIL, 4]]
    with pytest.raises(e.InputError, match="needs parameters"):
        STRIP.landscape.plot()


def test_displays_keep_the_users_text_as_text():
    scenario = e.Scenario(**{key: getattr(STRIP, key) for key in ("landscape", "species", "parameters")}, title=EVIL)
    closed = replace(STRIP, species={"u": e.Species(diffusion=1, reaction="u * (r - u)")})
    for subject in (STRIP, STRIP.landscape, scenario, e.steady(closed)):
        page = subject._repr_html_()
        assert "&lt;script&gt;" in page and "<script" not in page and "<b></td>" not in page
