"""Where a model's expressions step, as `where(x < 2, ...)` does, or peak, so that grids and time steps can follow."""

from collections.abc import Iterator

import numpy as np
import sympy
from scipy.optimize import brentq

from ecotone.discretize.scales.peaks import Peak, peaks_in
from ecotone.meshing.survey import Survey
from ecotone.model.expressions.algebra import TIME, X, Y, compiled, symbols_in
from ecotone.model.expressions.functions import Comparison
from ecotone.model.expressions.scope import Scope
from ecotone.model.model import Model
from ecotone.model.species.keys import ByHabitat

_SAMPLES = 20_001
_MOST_STEPS = 400


def _varying(model: Model, habitats: tuple[str, ...], values: list[ByHabitat]) -> Iterator[tuple[str, sympy.Expr]]:
    """With its habitat, each of the values that is a formula in position or time."""
    scope = model.scope
    for value in values:
        for habitat in habitats:
            if (needs := scope.needs(value, habitat)) & {"x", "y", "t"} and "raster" not in needs:
                yield habitat, scope.written_out(scope.expression(value, habitat), habitat)


def comparisons(model: Model, habitats: tuple[str, ...], values: list[ByHabitat]) -> set[sympy.Expr]:
    """Of each comparison of position or time in the values, the difference between its sides."""
    found = (comparison for _, whole in _varying(model, habitats, values) for comparison in whole.atoms(Comparison))
    return {gap for comparison in found if symbols_in(gap := comparison.args[0] - comparison.args[1]) & {X, Y, TIME}}


def steps_in(scope: Scope, expression: sympy.Expr, habitat: str) -> set[sympy.Expr]:
    """Of each comparison of position alone in a resolved expression, the difference between its sides."""
    if "raster" in (needs := scope.needs(expression, habitat)) or not needs & {"x", "y"}:
        return set()
    gaps = (each.args[0] - each.args[1] for each in scope.written_out(expression, habitat).atoms(Comparison))
    return {gap for gap in gaps if symbols_in(gap) and symbols_in(gap) <= {X, Y}}


def peaks_of(model: Model, survey: Survey, values: list[ByHabitat]) -> dict[Peak, set[str]]:
    """The narrow peaks in space, each with the habitats whose formulas have it."""
    found: dict[Peak, set[str]] = {}
    for habitat, whole in _varying(model, survey.habitats, values):
        for peak in peaks_in(whole, (X, Y)[: survey.dimension], survey.bounds):
            found.setdefault(peak, set()).add(habitat)
    return found


def coefficients_of(model: Model) -> list[ByHabitat]:
    return [value for name, each in model.species.items() for value in (each.reaction, *model.movement[name].values)]


def steps_of(model: Model, survey: Survey, values: list[ByHabitat]) -> tuple[tuple[float, ...], ...]:
    """For each axis, the coordinates at which a comparison in that coordinate alone changes its answer."""
    gaps = comparisons(model, survey.habitats, values)
    return tuple(_changes(gaps, axis, *ends) for axis, ends in zip((X, Y), survey.bounds.T, strict=False))


def briefest_interval(model: Model, habitats: tuple[str, ...], end: float) -> float:
    """The shortest time between two switches of the reactions, as at the start and the end of a cull, or of a pulse."""
    spells = np.diff(_changes(comparisons(model, habitats, coefficients_of(model)), TIME, 0.0, end))
    return min(float(spells[spells > 1e-6 * end].min(initial=np.inf)), briefest_pulse(model, habitats, end))


def briefest_pulse(model: Model, habitats: tuple[str, ...], end: float) -> float:
    """The breadth of the narrowest smooth peak in time."""
    wholes, span = _varying(model, habitats, coefficients_of(model)), np.array([[0.0], [end]])
    pulses = (float(peak.breadth) for _, whole in wholes for peak in peaks_in(whole, (TIME,), span))
    return min((breadth for breadth in pulses if breadth > 1e-6 * end), default=np.inf)


def switch_times(model: Model, habitats: tuple[str, ...], end: float) -> tuple[float, ...] | None:
    """When the coefficients switch. None if that differs from place to place, or is too often."""
    gaps = {gap for gap in comparisons(model, habitats, coefficients_of(model)) if TIME in symbols_in(gap)}
    if any(symbols_in(gap) != {TIME} for gap in gaps):
        return None
    return times if len(times := _changes(gaps, TIME, 0.0, end)) < _MOST_STEPS else None


def _changes(gaps: set[sympy.Expr], along: sympy.Symbol, low: float, high: float) -> tuple[float, ...]:
    return tuple(
        sorted({root for gap in gaps if symbols_in(gap) == {along} for root in _roots(gap, low, high)})[:_MOST_STEPS]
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
