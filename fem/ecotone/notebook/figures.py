"""One of the figures that a run would write, kept as a Matplotlib figure."""

import io
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ecotone.model.landscapes.kinds import Landscape
from ecotone.model.model import Model
from ecotone.notebook.subjects import Subject, as_model, chosen
from ecotone.results.fields import Fields, FieldUnits
from ecotone.results.result import Result, own

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOWHERE = Path()  # since a figure that is kept is not written
_CELLS, _PIXELS, _SNAPSHOTS = 160_000, 200_000, 4
_DPI = 90


def plot(subject: Subject, name: str | None) -> "Figure":
    from matplotlib.figure import Figure

    from ecotone.output.figures import style

    draw = chosen(_of_result(subject) if isinstance(subject, Result) else _of_landscape(subject), name, "figure")
    with style.house_style(), style.keeping() as kept:
        draw()
    figure = kept[0] if kept else Figure()
    # Jupyter shows a bare figure only once pyplot has been used.
    vars(figure)["_repr_png_"] = partial(_as_png, figure)
    return figure


def _of_result(result: Result) -> dict[str, Callable[[], None]]:
    from ecotone.output.figures.composite import compose
    from ecotone.output.figures.defaults import default_figures

    summary, title = result.summary(), result.figure_title or result.kind
    numbers = {
        stem: partial(compose, _NOWHERE, stem, figure, {"": summary}, _NOWHERE)
        for stem, figure in default_figures(summary, title)
    }
    return {**numbers, **{key: partial(_draw_fields, result, key, title) for key in result.fields}}


def _draw_fields(result: Result, key: str, title: str) -> None:
    from ecotone.output.data import gathering
    from ecotone.output.data.labels import field_units
    from ecotone.output.figures import landscape, pictures, profiles

    summary, fields = result.summary(), result.fields[key].overview(_CELLS)
    fields = replace(fields, units=field_units(summary, key, fields.values, fields.frame_name))
    if not fields.values:
        landscape.draw_habitats(_NOWHERE, key, fields, title, own(summary, "network"))
        return
    on_line = fields.points.shape[1] == 1
    whole = gathering.line(fields) if on_line else gathering.pixels(gathering.some_frames(fields, _SNAPSHOTS), _PIXELS)
    if fields.comm.rank > 0:
        return
    if isinstance(whole, Fields):
        profiles.draw_profiles(_NOWHERE, key, whole, title, None)
    else:
        pictures.draw_snapshots(_NOWHERE, key, whole, title)


def _of_landscape(subject: Model | Landscape) -> dict[str, Callable[[], None]]:
    from ecotone.output.figures.landscape import draw_landscape
    from ecotone.scenario.inspection import inspect
    from ecotone.scenario.running import habitats_of_landscape

    if (habitats := habitats_of_landscape(inspect(model := as_model(subject)))) is None:
        return {}
    return {
        "landscape": partial(draw_landscape, _NOWHERE, replace(habitats, units=FieldUnits(model.units.length or "")))
    }


def _as_png(figure: "Figure") -> bytes:
    from ecotone.output.figures import style

    with style.house_style():
        figure.savefig(data := io.BytesIO(), format="png", dpi=_DPI)
    return data.getvalue()
