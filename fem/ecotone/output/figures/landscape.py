"""The picture of a landscape's habitats."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ecotone.output.data import gathering
from ecotone.output.data.backdrop import Backdrop
from ecotone.output.studio import Studio
from ecotone.parallel import together
from ecotone.results.fields import Fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_habitats(fields: Fields, backdrop: Backdrop, network: Mapping[str, Any] | None = None) -> "Figure | None":
    """The habitats, and a network of patches over them. Collective on the fields' ranks, of which the first draws."""
    gathered, network = _gathered(fields), _in_file(network, fields)
    with together(fields.comm):
        return _figure(gathered, backdrop, network) if fields.comm.rank == 0 else None


def write_habitats(
    folder: Path,
    stem: str,
    fields: Fields,
    backdrop: Backdrop,
    network: Mapping[str, Any] | None = None,
    studio: Studio | None = None,
) -> None:
    """Write that picture as `stem`.png and .pdf. Collective on the fields' ranks."""
    gathered, network = _gathered(fields), _in_file(network, fields)
    with together(fields.comm):
        if fields.comm.rank == 0:
            (studio or Studio()).draw(partial(_save, folder, stem, gathered, backdrop, network))


def _gathered(fields: Fields) -> Fields | gathering.Pixels:
    return gathering.line(fields) if fields.points.shape[1] == 1 else gathering.pixels(fields, 700_000)


def _in_file(network: Mapping[str, Any] | None, fields: Fields) -> Mapping[str, Any] | None:
    """With its patches in a map's own coordinates."""
    if not (network and (frame := fields.georeference)):
        return network
    patches = [{**each, "position": frame.to_file(np.array(each["position"])).tolist()} for each in network["patches"]]
    return {**network, "patches": patches}


def _figure(gathered: Fields | gathering.Pixels, backdrop: Backdrop, network: Mapping[str, Any] | None) -> "Figure":
    from ecotone.output.charts.profiles import Profiles
    from ecotone.output.figures import pictures, profiles

    if isinstance(gathered, Fields):
        return profiles.draw_habitats(Profiles(gathered, backdrop), network)
    return pictures.draw_habitats(gathered, backdrop, network)


def _save(
    folder: Path, stem: str, gathered: Fields | gathering.Pixels, backdrop: Backdrop, network: Mapping[str, Any] | None
) -> None:
    from ecotone.output.figures import style

    style.save(_figure(gathered, backdrop, network), folder, stem)
