"""The picture of a landscape's habitats."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ecotone.output.data import gathering
from ecotone.parallel import together
from ecotone.results.fields import Fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_habitats(
    fields: Fields, title: str | None = None, network: Mapping[str, Any] | None = None
) -> "Figure | None":
    """The habitats, and a network of patches over them. Collective on the fields' ranks, of which the first draws."""
    if network and (frame := fields.georeference):
        patches = [
            {**each, "position": frame.to_file(np.array(each["position"])).tolist()} for each in network["patches"]
        ]
        network = {**network, "patches": patches}
    gathered = gathering.line(fields) if fields.points.shape[1] == 1 else gathering.pixels(fields, 700_000)
    with together(fields.comm):
        if fields.comm.rank > 0:
            return None
        from ecotone.output.figures import pictures, profiles

        if isinstance(gathered, Fields):
            return profiles.draw_habitats(gathered, title, network)
        return pictures.draw_habitats(gathered, title, network)


def write_habitats(
    folder: Path, stem: str, fields: Fields, title: str | None = None, network: Mapping[str, Any] | None = None
) -> None:
    """Write that picture as `stem`.png and .pdf. Collective on the fields' ranks."""
    figure = draw_habitats(fields, title, network)
    with together(fields.comm):
        if figure is not None:
            from ecotone.output.figures import style

            style.save(figure, folder, stem)
