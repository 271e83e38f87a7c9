"""Figures of sweeps, among them outcome maps whose borders are interpolated between the points."""

import itertools

import numpy as np

import synthetic_results as synthetic
from ecotone.model.questions.figures import Figure
from ecotone.output.charts.defaults import default_figures
from ecotone.output.charts.panels import Sources, charts_of
from ecotone.results.sweeps import Sweep

GRID = list(itertools.product([0.6, 1.2, 1.8], repeat=2))


def points():
    """The growth rates are 1 - a and 1 - b, so the borders lie between the points."""
    return [{"parameters": {"a": a, "b": b}, **synthetic.outcome(a, b).summary()} for a, b in GRID]


def regions(points, **keys):
    """Describes a map, and returns a function from a place to the legend's name for it."""
    figure = Figure(panels=[{"map": {"study": "s", **keys}}])
    (chart,) = charts_of(figure.panels, Sources({"s": Sweep.of({"kind": "outcome", "sweep": points})}))
    (cells,) = chart.surfaces
    names = {look.colour: name for name, look in chart.common_legend.items()}
    colours = np.array([colour for _, colour in cells.categories])
    return lambda a, b: names[colours[int(cells.z[np.searchsorted(cells.y, b) - 1, np.searchsorted(cells.x, a) - 1])]]


def test_smooth_borders_lie_where_the_growth_rates_vanish():
    at = regions(points(), smooth=True)
    found = [at(a, b) for a, b in itertools.product([0.99, 1.01], repeat=2)]
    assert found == ["coexistence", "u wins", "v wins", "bistable"]
    assert regions(points())(0.99, 0.99) == "bistable"


def test_split_divides_a_number():
    at = regions(points(), value="growth_rates.u", split=-0.4, categories={"above": "mild"})
    assert [at(1.39, 1), at(1.41, 1)] == ["mild", "below"]


def test_nothing_is_interpolated_across_a_failed_point():
    failed = {"parameters": {"a": 1.8, "b": 1.8}, "failed": "no state", "converged": False}
    assert regions([*points()[:-1], failed], smooth=True)(0.99, 0.99) == "bistable"


def test_other_categories_are_divided_halfway_and_cut_corners():
    grid = itertools.product(range(4), repeat=2)
    kinds = [{"parameters": {"a": a, "b": b}, "type": "pushed" if a + b > 2 else "pulled"} for a, b in grid]
    at = regions(kinds, value="type", smooth=True)
    assert [at(1.45, 1.45), at(1.45, 1), at(1.55, 1)] == ["pushed", "pulled", "pushed"]


def test_a_sweep_does_not_draw_its_usual_results_again_as_derived_ones():
    sweep = [{"parameters": {"a": a}, "growth_rate": a, "speed": a, "decay_rate": a, "mine": -a} for a in (1.0, 2.0)]
    ((_, figure),) = default_figures({"kind": "invasion", "sweep": sweep}, "")
    assert [panel.y_label for panel in figure.panels] == ["growth rate", "speed", "mine"]
