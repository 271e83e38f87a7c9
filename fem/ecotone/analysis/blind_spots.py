"""What a mesh cannot see. Levels that all miss it agree with each other, and are all wrong."""

from collections.abc import Iterator

import numpy as np

from ecotone.analysis.level import Level
from ecotone.discretize.discrete import Discrete
from ecotone.discretize.elements.sampling import missed_peak, missed_pixels
from ecotone.discretize.elements.space import Space
from ecotone.discretize.scales.corners import SLOW_ORDER
from ecotone.discretize.sites import describe_point
from ecotone.discretize.volumes.cells import Cells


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
    """Warnings of what the estimates leave out on every level. Collective."""
    tolerance = level.tolerance
    if isinstance(discrete.sites, Space) and level.corner_order < SLOW_ORDER:
        yield (
            "Cells touch at corners between others whose diffusion times affinity is over 30 times lower. Finite "
            "elements let too much through there, so the error can be many times its estimate. Compare with "
            'numerics.scheme = "volumes".'
        )
    # Grids get a line at each step in a coefficient, but triangles do not.
    if discrete.scales.stepped and isinstance(discrete.sites, Space) and discrete.sites.shape == "triangle":
        yield (
            "A coefficient steps at some x or y. Unless that is a habitat edge, the triangles do not follow it, "
            "and the error can be ten times its estimate. Make the two sides habitats of their own."
        )
    # A map is projected if the default tolerance needs it, and a study may ask for more.
    if georeference := discrete.sites.georeference:
        from ecotone.meshing.maps.coordinates import MOST_STRETCH, stretch_of

        if tolerance / 2 < (stretch := stretch_of(georeference)) <= MOST_STRETCH:
            yield (
                f"Lengths on the map are off by up to {100 * stretch:.2g}% from those on the ground. That is too "
                "much for this tolerance, and the error estimates leave it out."
            )
