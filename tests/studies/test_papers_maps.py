"""Figures of sweeps, among them outcome maps whose borders are interpolated between the points."""

import itertools

import numpy as np
import pytest
from ecotone.output.figures.defaults import default_figures
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

import synthetic_results as synthetic
from ecotone.errors import InputError
from ecotone.model.questions.figures import Figure
from ecotone.output.figures import style
from ecotone.output.figures.composite import draw_figure

GRID = list(itertools.product([0.6, 1.2, 1.8], repeat=2))


def points():
    """The growth rates are 1 - a and 1 - b, so the borders lie between the points."""
    return [{"parameters": {"a": a, "b": b}, **synthetic.outcome(a, b).summary()} for a, b in GRID]


@pytest.fixture
def regions(monkeypatch, tmp_path):
    """Draws a map, and returns a function from a place to the legend's name for its colour."""

    def draw(points, **keys):
        figures = []
        monkeypatch.setattr(style, "save", lambda figure, folder, stem: figures.append(figure))
        figure = Figure(panels=[{"map": {"study": "s", **keys}}])
        draw_figure(tmp_path, "map", figure, {"s": {"kind": "outcome", "sweep": points}})
        mesh, (legend,) = figures[0].axes[0].collections[0], figures[0].legends
        entries = zip(legend.legend_handles, legend.get_texts(), strict=True)
        names = {to_rgba(patch.get_facecolor()): text.get_text() for patch, text in entries if isinstance(patch, Patch)}
        x, y = mesh.get_coordinates()[0, :, 0], mesh.get_coordinates()[:, 0, 1]
        return lambda a, b: names[tuple(mesh.get_array()[np.searchsorted(y, b) - 1, np.searchsorted(x, a) - 1])]

    return draw


def test_smooth_borders_lie_where_the_growth_rates_vanish(regions):
    at = regions(points(), smooth=True)
    found = [at(a, b) for a, b in itertools.product([0.99, 1.01], repeat=2)]
    assert found == ["coexistence", "u wins", "v wins", "bistable"]
    assert regions(points())(0.99, 0.99) == "bistable"


def test_split_divides_a_number(regions):
    at = regions(points(), value="growth_rates.u", split=-0.4, categories={"above": "mild"})
    assert [at(1.39, 1), at(1.41, 1)] == ["mild", "below"]


def test_nothing_is_interpolated_across_a_failed_point(regions):
    failed = {"parameters": {"a": 1.8, "b": 1.8}, "failed": "no state", "converged": False}
    assert regions([*points()[:-1], failed], smooth=True)(0.99, 0.99) == "bistable"


def test_only_outcomes_are_smoothed():
    with pytest.raises(InputError, match="split"):
        Figure(panels=[{"map": {"study": "s", "value": "type", "smooth": True}}])


def test_a_sweep_does_not_draw_its_usual_results_again_as_derived_ones():
    sweep = [{"parameters": {"a": a}, "growth_rate": a, "speed": a, "decay_rate": a, "mine": -a} for a in (1.0, 2.0)]
    ((_, figure),) = default_figures({"kind": "invasion", "sweep": sweep}, "")
    assert [panel.y_label for panel in figure.panels] == ["growth rate", "speed", "mine"]
