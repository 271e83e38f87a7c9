"""The report's table of a study's numbers, and the figure and the files of a fit."""

import numpy as np
import pytest

import ecotone as e
import fits
from ecotone.output.charts.chart import Trace
from ecotone.output.charts.defaults import default_charts
from ecotone.output.data.tables import tables_of
from ecotone.output.data.timeline import Timeline
from ecotone.output.text.numbers import in_full, table_of

STEADY = {"kind": "steady", "total": {"u": 12.0}, "leading_eigenvalue": [-0.5, 2.0], "converged": True}
INTERVALS = {"interval": {"total": {"u": [10.0, 15.0]}, "leading_eigenvalue": [[-0.7, -0.4], [1.0, 3.0]]}}
CHANGES = {"versus": "today", "change": {"total": {"u": -3.0}, "leading_eigenvalue": [0.25, 0.5]}}
SITES, TIMES = (0.4, 1.3, 2.6), (3.0, 0.5, 1.0, 2.0)


def test_an_interval_and_a_change_stand_in_the_row_of_their_result():
    assert list(table_of(STEADY | INTERVALS | CHANGES)) == [
        ["Result", "Value ± estimated error", "Change against today", "Key"],
        ["total of u", "12 (95%: 10.0 to 15.0)", "-3", "total.u"],
        ["real part of the leading eigenvalue", "-0.5 (95%: -0.70 to -0.40)", "0.25", "leading_eigenvalue.re"],
        ["imaginary part of the leading eigenvalue", "2 (95%: 1.0 to 3.0)", "0.5", "leading_eigenvalue.im"],
    ]


def test_a_sweep_has_its_intervals_and_changes_too():
    points = [STEADY | INTERVALS | CHANGES | {"parameters": {"a": a}} for a in (1, 2)]
    header, first, _ = table_of({"kind": "steady", "sweep": points})
    cells = dict(zip(header, first, strict=True))
    assert (cells["total of u"], cells["change in total of u"]) == ("12 (95%: 10.0 to 15.0)", "-3")


def test_the_entries_of_a_list_are_counted_from_one():
    summary = {"kind": "evolution", "singular": [{"type": "repeller"}, {"mean_density": {"wet.wood": 2.0}}]}
    labels = [row[0] for row in table_of(summary)][1:]
    assert labels[0] == "type of singular trait 1" and labels[1].endswith("at singular trait 2")


def test_an_area_is_written_in_full():
    assert [in_full(area) for area in (1.2, 8_270_000.4, 3e15)] == ["1.2", "8,270,000", "3e+15"]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Of counts along the middle of a square, in which each tells its time and its place."""
    rows = [(time, x, 1.5, round(40 + 10 * time - 5 * x)) for time in TIMES for x in SITES]
    landscape = {"kind": "plane", "size": [3, 3], "background": "a"}
    species = {"u": {"diffusion": 0.1, "reaction": "r * u", "initial": "42 - 5 * x"}}
    units = {"time": "year", "of": {"r": "per year"}}
    model = e.Model(landscape=landscape, species=species, parameters={"r": 0.1}, units=units)
    data = fits.table(tmp_path_factory.mktemp("fit"), ["time", "x", "y", "count"], rows)
    keys = {"observe": {"count": "u"}, "noise": "poisson", "unknowns": {"r": [0.01, 1]}, "starts": 1}
    return e.fit(model, data=data, **keys, numerics={"tolerance": 0.05}).summary()


def test_a_fit_draws_each_of_a_few_places_through_time_and_no_map_of_places_in_a_row(fitted):
    ((_, _, charts),) = default_charts(fitted, "", Timeline())
    assert [chart.x.label for chart in charts[:-1]] == ["x", "time", "predicted count", "x", "time", "prediction"]
    data = {mark.name: mark for mark in charts[1].marks if isinstance(mark, Trace) and mark.name}
    assert list(data) == [f"x = {x}" for x in SITES] and charts[1].x.unit == "years"
    for x, trace in zip(SITES, data.values(), strict=True):
        assert trace.x.tolist() == sorted(TIMES) and trace.y.tolist() == np.round(40 + 10 * trace.x - 5 * x).tolist()


def test_a_fit_has_a_file_with_a_row_for_each_estimate(fitted):
    header, (row,) = tables_of(fitted)["estimates"]
    assert header == ["unknown", "estimate", "standard_error", "lower", "upper", "unit"]
    assert row == ["r", fitted["estimate"]["r"], fitted["standard_error"]["r"], *fitted["interval"]["r"], "per year"]
