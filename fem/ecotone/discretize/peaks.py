"""Names the place at which a field is highest."""

import numpy as np

from ecotone.discretize.discretisation import Discretisation
from ecotone.meshing.survey import Survey
from ecotone.parallel import anywhere, largest
from ecotone.trees import Tree

_ALIKE, _LEVEL = 0.9, 0.999  # of the highest value


def highest_place(discrete: Discretisation, survey: Survey, values: np.ndarray) -> Tree:
    """Of peaks that are level, the westernmost. Empty if the values are about the same everywhere. Collective."""
    sites, comm = discrete.sites, discrete.comm
    peak = largest(comm, values)
    if not anywhere(comm, bool((values < _ALIKE * peak).any())):
        return {}
    highest = np.flatnonzero(values >= _LEVEL * peak)
    has_places = sites.dimension and discrete.model.landscape.meshed_as != "river"  # where x starts anew in each reach
    points = sites.in_file(highest) if has_places else np.empty((len(highest), 0))
    own = sorted(zip(points.tolist(), sites.habitat[highest].tolist(), strict=True))[:1]
    point, habitat = min(each for part in comm.allgather(own) for each in part)
    if not has_places:
        return {"habitat": sites.habitats[habitat]} if len(sites.habitats) > 1 else {}
    frame = discrete.where_on_earth(np.zeros((2, 2)))[0]
    bounds = frame.to_file(survey.bounds) if frame else survey.bounds
    digits = 2 - int(np.floor(np.log10(np.ptp(bounds, axis=0).max())))
    return {
        "habitat": sites.habitats[habitat],
        **{axis: round(at, digits) + 0.0 for axis, at in zip("xy", point, strict=False)},
    }
