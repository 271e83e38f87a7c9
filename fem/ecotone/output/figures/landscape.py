"""The picture of a landscape's habitats."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ecotone.output.data import gathering
from ecotone.parallel import together
from ecotone.results.fields import Fields


def draw_landscape(folder: Path, fields: Fields) -> None:
    """Write landscape.png and .pdf. Collective on the fields' ranks, of which the first writes."""
    draw_habitats(folder, "landscape", fields)


def draw_habitats(
    folder: Path, stem: str, fields: Fields, title: str | None = None, network: Mapping[str, Any] | None = None
) -> None:
    """Draw the habitats, and a network of patches over them. Collective on the fields' ranks."""
    if network and (frame := fields.georeference):
        patches = [
            {**each, "position": frame.to_file(np.array(each["position"])).tolist()} for each in network["patches"]
        ]
        network = {**network, "patches": patches}
    gathered = gathering.line(fields) if fields.points.shape[1] == 1 else gathering.pixels(fields, 700_000)
    with together(fields.comm):
        if fields.comm.rank == 0:
            from ecotone.output.figures import pictures, profiles, style

            with style.house_style():
                if isinstance(gathered, Fields):
                    profiles.draw_habitats(folder, stem, gathered, title, network)
                else:
                    pictures.draw_habitats(folder, stem, gathered, title, network)
