"""What a mesh cannot see. Levels that all miss it agree with each other, and are all wrong."""

from collections.abc import Iterator

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.discretize.discrete import Discrete
from ecotone.discretize.elements.sampling import missed_peak, missed_pixels, quadrature
from ecotone.discretize.elements.space import Space
from ecotone.discretize.scales.corners import SLOW_ORDER
from ecotone.discretize.scales.steps import comparisons
from ecotone.discretize.sites import describe_point
from ecotone.discretize.volumes.cells import Cells
from ecotone.model.expressions.algebra import X, Y, compiled, symbols_in
from ecotone.parallel import anywhere

_OF_CUT_CELLS = 1e-4


def missed_release(discrete: Discrete) -> str | None:
    """One that is too narrow for any sample to meet, so that the cells' integrals may miss it too. Collective."""
    hidden = {peak: habitats for peak, habitats in discrete.scales.releases().items() if peak.hidden}
    if isinstance(discrete.sites, Space) and (peak := missed_peak(discrete.sites, hidden)):
        return f"the mesh does not resolve the release at {describe_point(np.array(peak.centre))}"
    return None


def missed_feature(discrete: Discrete, tolerance: float) -> str | None:
    """A narrow peak in a coefficient, or pixels of a raster, that a finer level might resolve. Collective."""
    if not isinstance(sites := discrete.sites, Space | Cells):
        return None
    if isinstance(sites, Space) and (name := missed_pixels(discrete.model, sites, tolerance)):
        return f"the mesh's nodes miss pixels of the raster {name} that matter"
    peaks = discrete.scales.peaks()
    peak = (
        missed_peak(sites, peaks)
        if isinstance(sites, Space)
        else next((p for p in peaks if p.breadth < sites.side), None)
    )
    if peak is None:
        return None
    return (
        f"the mesh does not resolve a coefficient's peak at {describe_point(np.array(peak.centre))}, "
        f"which is only {peak.breadth:.2g} wide (make it a habitat of its own)"
    )


def lasting_errors(level: Level, discrete: Discrete) -> Iterator[str]:
    """Why the estimates cannot be trusted on any level. Collective."""
    if isinstance(discrete.sites, Space) and level.corner_order < SLOW_ORDER:
        yield (
            "cells touch at corners between others whose diffusion times affinity is over 30 times lower, and finite "
            'elements let too much through there (compare with numerics.scheme = "volumes", or lower that contrast)'
        )
    if discrete.crosses_cells and _movement_steps_across_cells(discrete):
        yield (
            "a diffusion, drift or taxis steps along a line that the mesh does not follow, so the error can be ten "
            "times its estimate (make the two sides habitats of their own)"
        )


def sampling_error(level: Level, discrete: Discrete) -> float:
    """Relative to the scales: that of the means in cells that a step cuts, which two levels may share by chance."""
    return _OF_CUT_CELLS / 2**level.number if discrete.crosses_cells else 0.0


def stretch_error(level: Level, discrete: Discrete) -> float:
    """Relative to the scales. A map is projected if the default tolerance needs it, but a study may ask for more."""
    if not (georeference := discrete.sites.georeference):
        return 0.0
    from ecotone.meshing.maps.coordinates import MOST_STRETCH, stretch_of

    stretch = stretch_of(georeference)
    # Areas, and the rates of diffusion, go with the square of lengths.
    return 2 * stretch if level.tolerance / 2 < stretch <= MOST_STRETCH else 0.0


def _movement_steps_across_cells(discrete: Discrete) -> bool:
    """A step along a habitat's edge, or along a line of the grid, leaves each cell's inside on one side."""
    model, space, cut = discrete.model, discrete.sites, False
    assert isinstance(space, Space)
    values = [value for movement in model.movement.values() for value in movement.values]
    gaps = [gap for gap in comparisons(model, space.habitats, values) if symbols_in(gap) <= {X, Y}]
    if gaps:
        inside = quadrature(space, np.arange(len(space.cell_nodes)), 1, 5)[0].real
        written = dict(zip((X, Y), space.in_expressions(inside.reshape(-1, 2)).T, strict=True))
        symbols, evaluate = compiled(tuple(gaps))
        for gap in evaluate(*map(written.get, symbols)):
            sides = gap.reshape(inside.shape[:2]) > 0
            cut |= bool((sides.any(axis=1) & ~sides.all(axis=1)).any())
    return anywhere(discrete.comm, cut)
