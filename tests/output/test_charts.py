"""What charts say, whichever library draws them: their axes, legends, seasons, events and states."""

import html
import json
import zlib
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

import ecotone as e
import synthetic_results as synthetic
from ecotone.model.questions.figures import Figure
from ecotone.output.charts.chart import Label, Rules, Trace
from ecotone.output.charts.colours import COLOURS, as_numbers
from ecotone.output.charts.defaults import default_charts
from ecotone.output.charts.panels import Sources, charts_of
from ecotone.output.charts.profiles import Profiles
from ecotone.output.data.backdrop import Backdrop, backdrop_of, species_of, timeline_for
from ecotone.output.data.timeline import SeasonSpan, Timeline
from ecotone.output.explorers.explorer import Explorer
from ecotone.output.explorers.of_numbers import of_study
from ecotone.output.figures import style
from ecotone.output.figures.composite import compose
from ecotone.output.study import write_study
from ecotone.output.text.report import write_report
from ecotone.output.text.terminal import describe
from ecotone.results.sweeps import Sweep

KINDS = synthetic.every_kind()
PATCH = {"kind": "network", "patches": [{"habitat": "pond"}]}
SEASONS = [{"name": "wet", "duration": 0.3, "set": {"r": 2}}, {"name": "dry", "duration": 0.7, "set": {"r": -0.2}}]


def charts(result):
    figures = default_charts(result.summary(), "", timeline_for(result), species_of(result))
    return [chart for _, _, each in figures for chart in each]


def own(studies, *panels):
    figure = Figure(panels=panels)
    return figure, charts_of(figure.panels, Sources({name: Sweep.of(each) for name, each in studies.items()}))


def rules(chart):
    found = (mark for mark in chart.marks if isinstance(mark, Rules) and mark.name)
    return {each.name: [*each.at, *(() if each.to is None else each.to)] for each in found}


def speeds(values, speed):
    return synthetic.swept(lambda a: synthetic.Result("front", {"speed": speed(a)}), a=values)


def test_a_slight_dip_does_not_fill_the_axis():
    run = synthetic.Result("simulate", {"times": [0, 1, 2], "total": {"u": [50, 48, 49]}})
    _, (mine,) = own({"s": run.summary()}, {"curves": [{"study": "s", "x": "times", "y": "total.u"}]})
    for chart, top in ((charts(run)[0], 50), (mine, 50), (charts(speeds([1, 2, 3], lambda a: 5 - 0.1 * a))[0], 4.9)):
        assert chart.y.limits == pytest.approx((-0.05 * top, 1.05 * top))


@pytest.mark.parametrize(("values", "log"), [([1, 2, 4], False), ([1, 4, 16], True)])
def test_a_short_sweep_has_a_tick_at_each_value(values, log):
    (chart,) = charts(speeds(values, np.sqrt))
    assert chart.x.log == log and list(chart.x.ticks) == [(value, str(value)) for value in values]


def test_points_in_a_row_do_not_flatten_a_panel_with_equal_scales():
    curve = {"study": "s", "x": "x", "y": 0, "style": "points"}
    _, (chart,) = own({"s": {"kind": "formula", "x": [-2, 3]}}, {"curves": [curve], "equal_scales": True})
    assert chart.aspect == 1 and 0.5 < np.ptp(chart.y.limits) / np.ptp(chart.x.limits) < 1


def test_many_panels_go_on_further_pages():
    series = {"u": [1, 2]}
    run = synthetic.Result(
        "simulate", {"times": [0, 1], "total": series, "probes": {f"p{n}": series for n in range(13)}}
    )
    pages = {stem: len(each) for stem, _, each in default_charts(run.summary(), "", timeline_for(run))}
    assert pages == {"series": 12, "series-page-2": 2}


def test_the_strokes_of_a_reduction_are_explained():
    study = synthetic.swept(synthetic.beside(synthetic.front), a=[1, 2, 3]).summary()
    curves = [{"study": "s", "y": "speed", "style": "dashed"}, {"study": "s", "y": "full.speed"}]
    _, (chart,) = own({"s": study}, {"curves": curves})
    reduced = f"{study['sweep'][0]['reduction']} model"
    assert {name: look.stroke for name, look in chart.legend.items()} == {reduced: "dashed", "full model": "line"}


@pytest.mark.parametrize("name", KINDS)
def test_every_broken_line_of_a_default_figure_is_in_its_legend(name):
    for chart in charts(KINDS[name]):
        drawn = {each.look.stroke for each in chart.marks if isinstance(each, Trace)} & {"dashed", "dotted"}
        assert drawn <= {look.stroke for look in (*chart.legend.values(), *chart.common_legend.values())}


def test_a_default_outcome_map_has_the_borders_of_its_growth_rates():
    (chart,) = charts(synthetic.swept(synthetic.outcome, a=[0.6, 1.1, 1.6, 2.1], b=[0.6, 0.8, 1.6]))
    (cells,) = chart.surfaces
    assert cells.x[1:-1][np.diff(cells.z[0]) != 0] == pytest.approx([1.0], abs=0.005)


def test_a_fan_has_nested_bands_that_its_legend_tells_apart():
    study = {"kind": "formula", "t": [0, 1, 2], "a": [1, None, 0], "b": [2, 2, 1], "c": [2, 3, 4], "d": [3, 4, 6]}
    bands = [{"y": "a", "shade_to": "d", "label": "90%"}, {"y": "b", "shade_to": "c", "label": "50%"}]
    _, (chart,) = own({"s": study}, {"curves": [{"study": "s", "x": "t", "colour": "blue", **each} for each in bands]})
    outer, inner = chart.marks
    assert np.isnan(outer.y).sum() == 1 and inner.y.tolist() == [2, 2, 1, 4, 3, 2]
    assert [look.opacity for look in chart.legend.values()] == pytest.approx([0.3, 1 - 0.7**2])


@pytest.mark.parametrize("count", [2, 7])
@pytest.mark.parametrize("panels", [1, 2])
def test_no_legend_lies_over_a_curve(count, panels):
    """Two curves leave the lower right free, and seven fill the panel."""
    x = np.linspace(0, 1, 200)
    heights = {f"y{n}": (np.sin(9 * x + n) if count > 2 else np.sqrt(x) + n / 9).tolist() for n in range(count)}
    curves = [[{"study": "s", "x": "x", "y": y, "label": f"{y} of {n}"} for y in heights] for n in range(panels)]
    figure = compose(*own({"s": {"kind": "formula", "x": x.tolist(), **heights}}, *({"curves": c} for c in curves)))
    style.fix_layout(figure)
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    assert sum(len(each.get_texts()) for each in legends) == count * panels
    for box in (each.get_window_extent() for each in legends):
        assert figure.bbox.containsx(box.x1) and figure.bbox.containsy(box.y0)
        for axes in figure.axes:
            assert not box.overlaps(axes.xaxis.label.get_window_extent())
            assert not any(box.count_contains(axes.transData.transform(line.get_xydata())) for line in axes.lines)


def test_seasons_are_shaded_on_a_cycle_and_year_after_year():
    model = e.Model(landscape=PATCH, species={"u": {"reaction": "u * (r - u)", "initial": 0.5}}, seasons=SEASONS)
    assert rules(charts(e.cycle(model))[0]) == {"wet": [0, 0.3], "dry": [0.3, 1]}
    assert rules(charts(e.simulate(model, until=2))[0]) == {"wet": [0, 1, 0.3, 1.3], "dry": [0.3, 1.3, 1, 2]}


def test_the_wet_season_is_blue_wherever_it_comes():
    for seasons in (SEASONS, SEASONS[::-1]):
        model = e.Model(landscape=PATCH, species={"u": {"reaction": "u * (r - u)", "initial": 0.5}}, seasons=seasons)
        legend = charts(e.simulate(model, until=1))[0].common_legend
        (wet_red, _, wet_blue), (dry_red, _, dry_blue) = (as_numbers(legend[name].colour) for name in ("wet", "dry"))
        assert wet_blue > wet_red and dry_red > dry_blue


def test_a_result_that_is_zero_throughout_has_no_negative_ticks():
    (chart,) = charts(speeds([1, 2, 3], lambda a: 0.0))
    assert chart.y.limits == pytest.approx((-0.05, 1.05))


def test_a_study_versus_another_draws_its_change():
    values = {"times": [0, 1, 2], "total": {"u": [50, 48, 49]}, "versus": "today"}
    _, change = charts(synthetic.Result("simulate", values | {"change": {"total": {"u": [0, -3, -4]}}}))
    assert (change.title, change.y.label) == ("Against today", "change in total population")
    assert change.marks[0].y.tolist() == [0, -3, -4]
    assert len(charts(synthetic.Result("simulate", values | {"change": {"total": {"u": [0, -3]}}}))) == 1


@pytest.mark.parametrize(("ends", "band"), [([1.2, 1.9], [1.2, 1.9]), ([1.2, None], None)])
def test_a_threshold_from_a_fit_has_its_interval_as_a_band(ends, band):
    values = {"value": 1.5, "values": [1.5], "parameter": "a", "scan": {"value": [1, 2], "growth_rate": [-1, 1]}}
    (chart,) = charts(synthetic.Result("threshold", values | {"interval": {"value": ends}}))
    assert rules(chart).get("95% interval of the threshold") == band


@pytest.mark.parametrize(("error", "ends"), [(0.03, [(0.17, 0.63)]), (0.003, [])])
def test_a_sweep_has_its_errors_as_a_band_if_they_can_be_seen(error, ends):
    def rare(a):
        return synthetic.Result("invasion", {"growth_rate": 0.2 * a}, error={"growth_rate": error})

    (chart,) = charts(synthetic.swept(rare, a=[1, 2, 3]))
    bands = [mark.y for mark in chart.marks if mark.name == "error"]
    assert [(np.nanmin(y), np.nanmax(y)) for y in bands] == [pytest.approx(each) for each in ends]


def test_derivatives_share_an_axis_only_if_they_share_a_unit():
    rates = {"a": 0.2, "b": 0.7}
    values = {"growth_rate": 1.0, "derivatives": rates, "scaled_derivatives": rates}
    for other, count in (("km", 2), ("birds", 1)):
        units = {"time": "year", "of": {"a": "km", "b": other}}
        assert len(charts(synthetic.Result("sensitivity", values, units=units))) == count


def test_events_are_marked_at_the_times_that_a_study_gives_them():
    species = {"u": {"reaction": "-m * u", "initial": 3, "release": [{"at": "pond", "time": 0.5}]}}
    events = [{"time": "when", "set": {"m": 0.2}}, {"time": 2.5, "pulse": {"u": "u / 2"}}]
    model = e.Model(landscape=PATCH, species=species, parameters={"m": 0.7, "when": 1}, events=events)
    marked = {"release of u": [0.5], "m becomes 0.2": [1.5], "pulse of u": [2.5]}
    assert rules(charts(e.simulate(model, until=3, set={"when": 1.5}))[0]) == marked
    assert "m becomes 0.2" not in rules(charts(e.simulate(model, until=3, sweep={"when": [1, 2]}))[-1])
    text = model._repr_html_()
    assert "At time 2.5" in text and "1 individual at <var>pond</var>, at time 0.5" in text


def test_an_unstable_state_says_so():
    """Under an Allee effect, the state on a lethal strip folds back as the strip narrows."""
    species = {"diffusion": 0.7, "reaction": "3 * u * (u - 0.2) * (1 - u)", "boundary": "absorbing", "initial": 1}
    strip = {"kind": "line", "patches": [{"habitat": "strip", "length": "width"}]}
    model = e.Model(landscape=strip, species={"u": species}, parameters={"width": 6})
    result = e.continuation(model, parameter="width", between=[6, 2], numerics={"tolerance": 0.01})
    states = [(key, result.fields[key]) for key in ("state-1", "state-2", "state-3")]
    first, fold, last = (
        Profiles(each, backdrop_of(result, key, each, None)).at_frame(0, ["u"]) for key, each in states
    )
    assert (first.title, first.y.label, first.legend["u"].stroke) == ("width = 6, stable", "steady density", "line")
    assert (last.title, last.y.label, last.legend["u"].stroke) == ("width = 6, unstable", "density", "dashed")
    assert fold.title == f"width = {result.stable_until:.5g}, fold"
    (live,) = of_study(result.summary(), charts(result), timeline_for(result)).views[0].charts
    assert {each.name: each.look.stroke for each in live.marks if isinstance(each, Trace)} == {
        "": "line", "unstable": "dashed", "fold": "none"
    }  # fmt: skip


def test_the_empty_tails_of_an_endless_line_are_cut_off():
    scenario = e.load("moving-habitat")
    result = e.steady(scenario.model, numerics={"tolerance": 0.01})
    line = result.fields["density"]
    start, end = Profiles(line, backdrop_of(result, "density", line, None)).along.limits
    x, density = line.points[:, 0], line.values["butterfly"][0]
    assert end - start < np.ptp(x) / 2 and density[(x < start) | (x > end)].max() < density.max() / 500


def test_a_live_chart_keeps_the_digits_of_map_coordinates():
    study = {"kind": "formula", "x": [5_000_000.01, 5_000_000.07], "y": [1.0, 2.0]}
    _, found = own({"s": study}, {"curves": [{"study": "s", "x": "x", "y": "y"}]})
    head, _, arrays = zlib.decompress(Explorer.of_charts(found).packed()).partition(b"\n")
    x = json.loads(head)["views"][0]["charts"][0]["marks"][0]["x"]
    numbers = np.frombuffer(arrays, np.uint8, 8, x["offset"]).reshape(4, 2).T.copy().view("<f4").ravel()
    assert numbers.astype(float) + x["origin"] == pytest.approx(study["x"], abs=1e-6)


def test_a_warning_is_said_once_and_equations_wait_behind_figures(tmp_path):
    reduced = synthetic.reduce({"landscape": replace(synthetic.line(times=(0.0,)), values={})})
    write_study(tmp_path, "c", reduced, title=None, plots=True, comm=MPI.COMM_SELF)
    studies = {
        name: synthetic.steady().summary() | {"warnings": ["Of all.", "Shared.", f"Of {name}."]} for name in "ab"
    }
    write_report(tmp_path, {"studies": studies | {"c": reduced.summary()}, "warnings": ["Of all."]}, {})
    page = (tmp_path / "report.html").read_text("utf-8")
    assert [page.count(text) for text in ("Of all.", "Shared.", "a, b: Shared.", "Of a.", "Of b.")] == [1] * 5
    assert page.index("<img") < page.index("<details><summary>Equations")


def test_the_terminal_has_a_warning_once_and_no_list_of_rates(tmp_path, capsys):
    patches = [{"habitat": name, "length": 1} for name in "abcdef"]
    species = {"u": {"diffusion": 1.3, "reaction": "u * (1 - u)", "initial": 0.2}}
    model = e.Model(landscape={"kind": "line", "patches": patches}, species=species)
    lines = describe("n", e.reduce(model, reduction="compartments").summary()).splitlines()
    assert lines[2:] == ["  The equations are in reduced.toml, and the 10 rates of migration in migration.csv."]
    studies = {name: {"kind": "simulate", "until": 1, "numerics": {"time_step": 0.1}} for name in "ab"}
    studies["swept"] = studies["a"] | {"sweep": {"K": [1, 2]}}
    species["u"]["reaction"] = "u * (K - u)"
    scenario = e.Scenario(landscape=model.landscape, species=species, parameters={"K": 1}, studies=studies)
    summary = e.run(scenario, tmp_path, plots=False)
    (warning,) = summary["studies"]["b"]["warnings"]
    assert capsys.readouterr().err.count(warning) == 1
    assert html.unescape((tmp_path / "report.html").read_text("utf-8")).count(warning) == 1


def test_a_species_keeps_its_colour_in_a_study_without_the_others():
    line = e.Line(patches=[e.Patch(habitat="a", length=2)])
    species = {name: e.Species(diffusion=0.3, reaction=f"{name} * (r - {name})", initial="x") for name in "uv"}
    model = e.Model(landscape=line, species=species | {"u": replace(species["u"], initial=0)}, parameters={"r": 1.3})
    run, rare = e.simulate(model, until=1), e.invasion(model, invader="v")
    profiles = Profiles(fields := rare.fields["eigenfunction"], backdrop_of(rare, "eigenfunction", fields, None))
    branch = e.continuation(model, species=["v"], parameter="r", between=[1, 2])
    for chart in (charts(run)[0], charts(branch)[0], charts(e.steady(model))[-1], profiles.at_frame(0, ["v"])):
        assert {mark.look.colour for mark in chart.marks if isinstance(mark, Trace)} == {COLOURS["red"]}


def test_a_default_heat_map_is_interpolated_and_has_its_zero_line():
    def rare(a, b):
        return synthetic.Result("invasion", {"growth_rate": 0.7 * a - 0.3 * b})

    (chart,) = charts(synthetic.swept(rare, a=[0, 1, 2, 3, 4], b=[1, 2, 3, 4, 5]))
    (cells,), lines = chart.surfaces, {mark.name: mark for mark in chart.marks}
    assert cells.z[0] == pytest.approx(0.7 * np.linspace(0, 4, cells.z.shape[1]) - 0.3) and len(cells.x) > 100
    assert 0.7 * lines["zero"].x == pytest.approx(0.3 * lines["zero"].y) and len(lines["computed point"].x) == 25


@pytest.mark.parametrize(("species", "curves"), [("uv", [6]), ("uvw", [3, 3, 3])])
def test_results_with_too_many_curves_get_a_panel_each(species, curves):
    def state(a, b):
        return synthetic.Result("steady", {"total": dict.fromkeys(species, a * b)})

    assert [len(each.legend) for each in charts(synthetic.swept(state, a=[1, 2, 3, 4], b=[1, 2, 3]))] == curves


def test_single_numbers_are_bars_in_their_species_colours():
    summary = {"kind": "outcome", "outcome": "v wins", "growth_rates": {"v": 0.4, "u": -0.2}}
    ((_, _, (chart,)),) = default_charts(summary, "", Timeline(), ["u", "v"])
    bars = {each.look.colour: each.y[1] for each in chart.marks if isinstance(each, Trace) and each.look.filled}
    assert bars == {COLOURS["red"]: 0.4, COLOURS["blue"]: -0.2}


def test_a_space_time_plot_runs_smoothly_through_its_frames_and_names_the_seasons():
    line = synthetic.line()
    line = replace(line, frame_name="time", frames=(0, 1, 2), values={"u": np.outer([1, 3, 5], line.points[:, 0] ** 0)})
    timeline = Timeline((SeasonSpan("wet", 0, 0.6), SeasonSpan("dry", 0.6, 2)))
    chart = Profiles(line, Backdrop(timeline=timeline)).space_time("u")
    rows = chart.surfaces[0].z[:, 0]
    assert (rows[0], rows[-1]) == pytest.approx((1, 5)) and np.diff(rows).max() < 0.02
    assert {mark.text: mark.y for mark in chart.marks if isinstance(mark, Label)} == {"wet": 0, "dry": 0.6}
