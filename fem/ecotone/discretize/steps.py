"""Where a model's expressions step within a habitat, as `where(x < 2, ...)` does, so that grids can follow."""

import numpy as np
import sympy
from scipy.optimize import brentq

from ecotone.meshing.blueprint import Survey
from ecotone.model.expressions import X, Y, compiled, symbols_in
from ecotone.model.functions import Comparison
from ecotone.model.model import Model
from ecotone.model.species import ByHabitat

_SAMPLES = 8193
_MOST_STEPS = 400


def steps_of(model: Model, survey: Survey, values: list[ByHabitat]) -> tuple[tuple[float, ...], ...]:
    """For each axis, the coordinates at which a comparison in that coordinate alone changes its answer."""
    scope, gaps = model.scope, set()
    for value in values:
        for habitat in survey.habitats:
            if (needs := scope.needs(value, habitat)) & {"x", "y"} and "raster" not in needs:
                whole = scope.written_out(scope.expression(value, habitat), habitat)
                gaps |= {comparison.args[0] - comparison.args[1] for comparison in whole.atoms(Comparison)}
    return tuple(
        tuple(sorted({root for gap in gaps if symbols_in(gap) == {axis} for root in _roots(gap, *ends)})[:_MOST_STEPS])
        for axis, ends in zip((X, Y), survey.bounds.T, strict=False)
    )


def _roots(gap: sympy.Expr, low: float, high: float) -> list[float]:
    function, places = compiled((gap,))[1], np.linspace(low, high, _SAMPLES)
    with np.errstate(all="ignore"):
        values = function(places)[0]
        changes = np.flatnonzero(((values[1:] > 0) != (values[:-1] > 0)) & np.isfinite(values[1:] + values[:-1]))
        return [
            brentq(lambda place: function(np.float64(place))[0], *places[index : index + 2], xtol=1e-15 * (high - low))
            for index in changes[:_MOST_STEPS]
        ]
