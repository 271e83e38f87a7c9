"""One of the figures that a run would write, kept as a Matplotlib figure."""

import io
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from matplotlib.figure import Figure

from ecotone.model.landscapes.kinds import Landscape
from ecotone.model.model import Model
from ecotone.notebook.subjects import Subject, as_model, chosen
from ecotone.output.data import gathering
from ecotone.output.data.labels import field_units
from ecotone.output.figures import pictures, profiles, style
from ecotone.output.figures.composite import compose
from ecotone.output.figures.defaults import default_figures
from ecotone.output.figures.landscape import draw_habitats
from ecotone.results.result import Result, own

_CELLS, _PIXELS, _SNAPSHOTS = 160_000, 200_000, 4
_DPI = 90

type Drawings = dict[str, Callable[[], Figure | None]]  # by name; of shared fields, only the first rank gets a figure


def plot(subject: Subject, name: str | None) -> Figure:
    draw = chosen(_of_result(subject) if isinstance(subject, Result) else _of_landscape(subject), name, "figure")
    figure = draw() or Figure()
    style.fix_layout(figure)
    # Jupyter shows a bare figure only once pyplot has been used.
    vars(figure)["_repr_png_"] = partial(_as_png, figure)
    return figure


def _of_result(result: Result) -> Drawings:
    summary, title = result.summary(), result.figure_title or result.kind
    numbers = {stem: partial(compose, figure, {"": summary}) for stem, figure in default_figures(summary, title)}
    return {
        **numbers,
        **{key: partial(_draw_fields, result, key, title) for key, each in result.fields.items() if not each.steps},
    }


def _draw_fields(result: Result, key: str, title: str) -> Figure | None:
    summary, fields = result.summary(), result.fields[key].overview(_CELLS)
    fields = replace(fields, units=field_units(summary, key, fields.values, fields.frame_name))
    if not fields.values:
        return draw_habitats(fields, title, own(summary, "network"))
    if fields.points.shape[1] == 1:
        line = gathering.line(fields)
        return profiles.draw_profiles(line, title) if fields.comm.rank == 0 else None
    pixels = gathering.pixels(gathering.some_frames(fields, _SNAPSHOTS), _PIXELS)
    return pictures.draw_snapshots(pixels, key, title) if fields.comm.rank == 0 else None


def _of_landscape(subject: Model | Landscape) -> Drawings:
    from ecotone.scenario.inspection import inspect
    from ecotone.scenario.running import habitats_of_landscape

    model = as_model(subject)
    habitats = habitats_of_landscape(model, inspect(model))
    return {} if habitats is None else {"landscape": partial(draw_habitats, habitats)}


@style.house_style()
def _as_png(figure: Figure) -> bytes:
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=_DPI)
    return data.getvalue()
