"""Default figures, figures that a scenario composes, and the report."""

import os
import re
import subprocess
import sys
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from PIL import Image
from pyproj import CRS, Geod

import synthetic_results as synthetic
from ecotone.errors import InputError
from ecotone.meshing.georeference import Georeference
from ecotone.model.questions.figures import Figure
from ecotone.output.charts.outlines import Outlines
from ecotone.output.charts.profiles import broken
from ecotone.output.data import gathering
from ecotone.output.data.backdrop import Backdrop
from ecotone.output.figures import pictures, style
from ecotone.output.figures.composite import draw_figure
from ecotone.output.figures.landscape import write_habitats
from ecotone.output.study import write_study
from ecotone.output.text.report import write_report
from ecotone.output.text.typesetting import equations, formula, season
from output.small_pictures import fewer_pixels

KINDS = synthetic.every_kind()
STUDIES = {name: result.summary() for name, result in KINDS.items()}


@pytest.fixture
def small(monkeypatch):
    fewer_pixels(monkeypatch)


@pytest.fixture
def drawn(monkeypatch, small):
    """Matplotlib figures by their stem, in place of files."""
    figures = {}
    monkeypatch.setattr(style, "save", lambda figure, folder, stem: figures.update({stem: figure}))
    return figures


def write(folder, name, result, plots=True):
    write_study(folder, name, result, title="_From $1 to $\\2", plots=plots, comm=MPI.COMM_SELF)


def legend(figure):
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    return {text.get_text() for one in legends for text in one.get_texts()}


@pytest.mark.parametrize("name", KINDS)
def test_every_kind_gets_a_labelled_figure(tmp_path, drawn, name):
    result = KINDS[name]
    write(tmp_path, name, replace(result, fields={}))
    figure = next(iter(drawn.values()))
    assert figure.axes[0].get_xlabel() and figure.axes[0].get_ylabel()
    points = result.values.get("sweep", [result.values])
    assert ("failed" in legend(figure)) == any("failed" in point for point in points)
    if "full" in points[-1]:
        assert any("full" in text for text in legend(figure) | {axes.get_title("left") for axes in figure.axes})
    assert (figure.axes[0].get_xscale() == "log") == (name in ("outcomes", "outcome-map"))


def test_a_branch_is_dashed_between_its_folds(tmp_path, drawn):
    panel = {"curves": [{"study": "branch", "x": "branch.value", "y": "branch.total.u"}]}
    draw_figure(tmp_path, "f", Figure(panels=[panel]), STUDIES)
    lines = [(line.get_linestyle(), *line.get_ydata()[[0, -1]]) for line in drawn["f"].axes[0].lines[:3]]
    assert lines == [("-", 0.5, 1), ("--", 1, 3), ("-", 3, 3.5)]


@pytest.mark.parametrize(("change", "span"), [(1e-14, 0.15), (1e-6, 1.1e-6)])
def test_an_axis_magnifies_small_changes_but_not_rounding(tmp_path, drawn, change, span):
    points = [{"parameters": {"a": a}, "value": 1.5 + a * change} for a in (0, 1)]
    panel = {"curves": [{"study": "s", "x": "a", "y": "value"}]}
    draw_figure(tmp_path, "f", Figure(panels=[panel]), {"s": {"kind": "threshold", "sweep": points}})
    assert np.ptp(drawn["f"].axes[0].get_ylim()) == pytest.approx(span, rel=1e-3)


def test_the_linear_speed_does_not_hide_a_pulled_fronts(tmp_path, drawn):
    write(tmp_path, "s", synthetic.swept(synthetic.front, a=[0.25, 0.5, 1]))
    assert [line.get_linestyle() for line in drawn["sweep"].axes[0].lines if len(line.get_xdata())] == ["-", "--"]


def test_a_single_profile_says_where_on_its_branch_it_lies(tmp_path, drawn):
    state = replace(synthetic.line(times=(2.5,)), frame_name="K")
    write(tmp_path, "s", synthetic.Result("simulate", {"times": [0]}, fields={"state": state}))
    assert drawn["state"].axes[0].get_title("left") == "K = 2.5"


def test_simulations_on_a_line_and_a_plane_are_drawn_and_animated(tmp_path, small):
    times = (0.0, 1.0, 3.0)
    fields = {"density": synthetic.plane(times=times), "front": synthetic.line(times=times)}
    write(tmp_path, "s", synthetic.Result("simulate", {"times": [0]}, fields=fields))
    for stem in ("density", "front", "front-space-time"):
        assert (tmp_path / f"s/{stem}.pdf").read_bytes().startswith(b"%PDF")
    assert [Image.open(tmp_path / f"s/{stem}.gif").n_frames for stem in fields] == [3, 3]


def test_pyvista_and_the_fallback_draw_the_same_picture():
    fields = synthetic.plane(times=(2.0,))
    fields = replace(fields, points=fields.points + np.array([4e6, 5e6]))
    figures = [
        pictures.draw_snapshots(gathering.pixels(fields, 20_000, keep_whole=by_pyvista), Backdrop())
        for by_pyvista in (True, False)
    ]
    for panel in range(2):
        one, other = (figure.axes[panel].images[0].get_array().astype(int) for figure in figures)
        assert np.abs(one - other).mean() < 2


def test_a_factor_after_a_division_does_not_pass_for_a_divisor():
    assert [formula(text).striptags() for text in ("r / K * u", "r / (K * u)", "r / K - a * u")] == [
        "r/K · u", "r/(K u)", "r/K − a u"
    ]  # fmt: skip


def test_a_broken_opengl_is_survived():
    script = "from ecotone.output.figures.rendering import can_render; print(can_render())"
    broken = {"VTK_DEFAULT_OPENGL_WINDOW": "vtkEGLRenderWindow", "__EGL_VENDOR_LIBRARY_FILENAMES": "none.json"}
    broken |= {"GALLIUM_DRIVER": "none"}
    found = subprocess.run([sys.executable, "-c", script], env=os.environ | broken, capture_output=True, timeout=90)
    assert (found.returncode, found.stderr, found.stdout.strip()) == (0, b"", b"False")


PAPER = {
    "title": "Costs in $ and $",
    "caption": "<b>Who</b> wins.",
    "panels": [
        {
            "map": {"study": "three", "where": {"shift": 0}, "categories": {"u wins": "I", "v wins": "II"}},
            "contours": [
                {"study": "three", "where": {"shift": 0}, "value": "growth_rates_alone.u", "hatch": "below"},
                {"study": "heat-map", "label": "_no growth", "style": "dashed"},
            ],
            "curves": [{"study": "formula", "x": "a", "y": "c", "colour": "black"}],
            "y_limits": [0.1, 2],
        },
        {
            "curves": [
                {"study": "families", "x": "a", "y": "speed", "style": "points"},
                {"study": "families", "x": "a", "y": "linear_speed", "where": {"b": 2}, "shade_to": "speed"},
                {"study": "threshold", "x": "full.value", "style": "dotted", "label": "threshold"},
                {"x": 1.6, "shade_to": 1.9},
            ],
            "strips": [{"study": "families", "value": "type", "where": {"b": 1}}],
        },
        {"profiles": [{"study": "simulate", "species": "u", "times": [0, 5]}]},
        {"map": {"study": "heat-map", "value": "decay_rate", "x": "b", "log": True}},
        {"curves": [{"study": "trajectories", "x": "total.u", "y": "mean.v.wood"}], "log_y": True},
    ],
}


def test_a_paper_figure_shows_the_numbers_it_names(tmp_path, drawn):
    write(tmp_path, "simulate", KINDS["simulate"], plots=False)
    figure = Figure(**PAPER)
    assert next(figure.study_names()) == (("panels", 0, "map", "study"), "three")
    draw_figure(tmp_path, "paper", figure, STUDIES)
    _, speeds, profiles, *_ = drawn["paper"].axes
    assert {"I", "II", "coexistence", "pushed", "b = 2", "\u200b_no growth"} <= legend(drawn["paper"])
    assert speeds.lines[1].get_xydata()[-1].tolist() == [2, 5]
    (gap,) = np.flatnonzero(np.isnan(heights := profiles.lines[0].get_ydata()))
    assert heights[gap - 1 : gap + 2] == pytest.approx([1.75, np.nan, 5.25], nan_ok=True)


@pytest.mark.parametrize(
    ("panel", "message"),
    [
        ({"curves": [{"study": "families", "y": "sped"}]}, r"figures.f.panels\[0\].curves\[0\].y: .*mean 'speed'"),
        ({"curves": [{"study": "families", "y": "speed", "where": {"b": 1.2}}]}, "nearest are at 1"),
        ({"curves": [{"study": "families", "y": "type"}]}, "names text"),
        ({"curves": [{"study": "three", "y": "growth_rates"}]}, "keys after a dot: u, v"),
        ({"curves": [{"study": "trajectories", "y": "total.u"}]}, "Add .last"),
        ({"curves": [{"study": "threshold", "x": "scan.value", "y": "values.0", "shade_to": "scan"}]}, "a table"),
        ({"map": {"study": "three"}}, "must fix the other swept parameters"),
        ({"map": {"study": "formula", "value": "c"}}, "must sweep 2"),
        ({"profiles": [{"study": "three", "species": "u"}]}, "no profiles"),
    ],
)
def test_mistakes_in_a_figure_are_named(tmp_path, panel, message):
    with pytest.raises(InputError, match=message):
        draw_figure(tmp_path, "f", Figure(panels=[panel]), STUDIES)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("u*(1-u)^2 - 3", "u\u2009(1 − u)<sup>2</sup> − 3"),
        ("exp(-x**(a+1))/2", "exp(−x<sup>a + 1</sup>)/2"),
        ("alpha_1*2 + (x<1e-3)", "α<sub>1</sub> · 2 + (x &lt; 1e-3)"),
    ],
)
def test_formulas_are_typeset(text, expected):
    assert re.sub("</?var>", "", formula(text)) == expected


def test_the_report_is_self_contained_and_escapes_names(tmp_path, small):
    markup = "<script>x</script>"
    edges = [{"between": ["wood", markup], "preference": "alpha"}, {"between": ["a", "b"], "permeability": 2}]
    model = {
        "description": markup,
        "parameters": {"alpha": 0.7, "r": {"wood": 1.0, markup: -0.5}},
        "landscape": {"kind": "line", "patches": [{"habitat": markup, "length": 1}]},
        "species": {
            "u": {"diffusion": {"wood": 1, "default": 2}, "reaction": "u*(r - u^2 - beta_12*v)", "edges": edges},
            "v": {"diffusion": 1, "reaction": {"wood": "v*(1 - v)", markup: "-v"}, "boundary": {"left": {"leak": 1}}},
        },
        "studies": {"outcome": {"kind": "outcome", "title": markup, "set": {"alpha": 0.2}}},
        "figures": {"../f": {"caption": markup}},
    }
    write_habitats(tmp_path, "landscape", replace(synthetic.line(), values={}), Backdrop())
    write(tmp_path, "reduce", synthetic.reduce({"landscape": replace(synthetic.plane(times=(0.0,)), values={})}))
    draw_figure(tmp_path, "../f", Figure(panels=[{"map": {"study": "outcome-map"}}]), STUDIES)
    studies = {**STUDIES, "reduce": synthetic.reduce().summary()}
    run = {"versions": {"dolfinx": "0.11.0"}, "ranks": 1}
    summary = {"title": markup, "studies": studies, "landscape": {"area": {markup: 2}}, "run": run}
    write_report(tmp_path, {**summary, "warnings": [markup]}, model)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script>x" not in page and "&lt;script&gt;" in page
    assert [source[:15] for source in re.findall('src="(.*?)"', page)] == ["data:image/png;"] * 3
    assert all(text in page for text in ("0.500000 ± 3e-06", "predicts another outcome", "0.11.0", "=it diverged"))


UNITS = {"length": "m", "time": "year", "density": "voles/ha", "dimension": 2, "of": {"a": "km"}}


def in_degrees():
    """The synthetic plane in kilometres, at 60° north."""
    local = CRS("+proj=laea +lat_0=60 +lon_0=10 +ellps=WGS84").to_wkt()
    fields = synthetic.plane(times=(2.0,), georeference=Georeference(local, CRS("OGC:CRS84").to_wkt()))
    return replace(fields, points=1000 * fields.points)


def test_a_map_has_its_own_coordinates_and_a_true_scale_bar(tmp_path, drawn):
    write(tmp_path, "s", synthetic.Result("steady", {"units": UNITS}, fields={"density": in_degrees()}))
    *maps, _, bar = drawn["density"].axes
    axes = maps[-1]
    assert (axes.get_xlabel(), bar.get_ylabel()) == ("longitude (°)", "density (voles/ha)")
    assert axes.get_xlim()[0] == pytest.approx(10, abs=1e-3) and axes.get_aspect() == pytest.approx(2, rel=0.01)
    (west, east), metres = axes.lines[-1].get_xdata(), float(axes.texts[0].get_text().split()[0])
    assert Geod(ellps="WGS84").inv(west, 60.005, east, 60.005)[2] == pytest.approx(metres, rel=2e-3)


@pytest.mark.parametrize(("decay", "scale"), [(0.7, "linear"), (7, "log")])
def test_a_field_that_spans_decades_has_a_logarithmic_scale(tmp_path, drawn, decay, scale):
    fields = synthetic.plane(times=(0.0,))
    fields = replace(fields, values={"u": 3 * np.exp(-decay * fields.points[:, :1].T)})
    write(tmp_path, "s", synthetic.Result("steady", {}, fields={"density": fields}))
    assert drawn["density"].axes[1].get_yscale() == scale


def test_dense_edges_are_generalised_to_the_border_between_two_mosaics():
    pixels = gathering.pixels(synthetic.plane(times=(0.0,)), 200_000)
    left = np.broadcast_to(pixels.centres[0] < 0.8, pixels.habitat.shape)
    habitat = (np.random.default_rng(1).random(left.shape) < np.where(left, 0.85, 0.15)).astype(int)
    outlines = Outlines(replace(pixels, habitat=habitat))
    x, y = max(outlines.edges, key=len).T
    assert "generalised" in outlines.label and abs(x - 0.8).max() < 0.03 and np.ptp(y) > 0.95 * pixels.size[1]


def test_arrival_is_drawn_only_for_what_spreads(tmp_path, drawn):
    line = synthetic.line(times=(0.0,))
    x = line.points[:, :1].T
    times = {"invader": np.where(x < 1.5, x, np.nan), "resident": np.where(x < 1.5, 0, np.nan)}
    write(tmp_path, "s", synthetic.Result("steady", {}, fields={"arrival": replace(line, values=times)}))
    assert {"invader", "resident"} & legend(drawn["arrival"]) == {"invader"}


def test_a_coarse_profile_is_smooth_and_a_step_does_not_ring():
    x = 1.5 + 1.5 * np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])
    fine, heights = broken(x, np.sin(x), np.zeros(5))
    assert abs(heights - np.sin(fine)).max() < 0.1 * abs(np.interp(fine, x, np.sin(x)) - np.sin(fine)).max()
    assert np.ptp(broken(x, np.array([2, 2, 2, 0.5, 0.5]), np.zeros(5))[1]) == pytest.approx(1.5)


def test_a_closed_form_goes_over_its_result_and_axes_have_units(tmp_path, drawn):
    points = [{"parameters": {"a": a}, "speed": 2 * a**0.5, "exact": 2.02 * a**0.5, "other": -a} for a in (1, 2, 4)]
    write(tmp_path, "s", synthetic.Result("invasion", {"sweep": points, "units": UNITS}))
    speed, other = drawn["sweep"].axes
    assert [line.get_ydata()[-1] for line in speed.lines if len(line.get_ydata())] == [4, 4.04]
    assert (speed.get_xlabel(), speed.get_ylabel(), other.get_ylabel()) == ("a (km)", "speed (m/year)", "other")


def test_a_total_is_drawn_as_a_head_count(tmp_path, drawn):
    write(tmp_path, "s", synthetic.Result("simulate", {"times": [0, 1], "total": {"u": [2e6, 1.4e7]}, "units": UNITS}))
    (axes,) = drawn["series"].axes
    assert axes.get_ylabel() == "total population (voles)" and axes.lines[0].get_ydata() == pytest.approx([200, 1400])


def test_folds_and_thresholds_have_their_values(tmp_path, drawn):
    write(tmp_path, "b", replace(KINDS["branch"], fields={}))
    write(tmp_path, "t", KINDS["threshold"])
    folds = {f"{point['value']:.3g}" for point in STUDIES["branch"]["points"]}
    assert folds and {text.get_text() for text in drawn["branch"].axes[0].texts} == folds
    assert f"{STUDIES['threshold']['parameter']} = {STUDIES['threshold']['value']:.4g}" in legend(drawn["results"])


def test_the_equations_have_every_kind_of_movement_and_the_seasons():
    taxis = [{"toward": "v", "strength": 2}, {"toward": "x", "strength": 3}]
    species = {"diffusion": 1, "drift": 2, "taxis": taxis, "reaction": "-u"}
    (moving,), (sessile,) = equations("u", species, False, True), equations("u", {"reaction": "-u"}, False)
    assert moving.striptags().endswith("= ∇·(D ∇u − v u − χ1 u ∇φ1 − χ2 u ∇φ2 + c u) − u")
    assert sessile.striptags().endswith("= −u")
    rows = season({"name": "spring", "duration": 0.4, "pulse": {"u": "3 * u"}, "set": {"r": 2}})
    assert [text.striptags() for _, text in rows] == ["lasts 0.4", "at its start, u becomes 3 u", "r = 2"]


def test_the_links_to_a_matrix_are_faint(tmp_path, drawn):
    line = replace(synthetic.line(), values={})
    patches = [{"name": n, "habitat": line.habitats[n > 0], "size": 1, "position": [n / 10]} for n in range(12)]
    links = [{"from": a, "to": b, "conductance": 1} for a, b in [(1, 2), *((0, n) for n in range(1, 12))]]
    write_habitats(tmp_path, "network", line, Backdrop(), {"patches": patches, "links": links})
    between, *spokes = drawn["network"].axes[0].collections[-2].get_colors()[:, 3]
    assert max(spokes) < between / 2 and f"link to the surrounding {line.habitats[0]}" in legend(drawn["network"])
