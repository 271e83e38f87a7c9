"""One of the figures that a run would write, kept as a Matplotlib figure."""

import io
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from matplotlib.figure import Figure

from ecotone.model.landscapes.landscape import Landscape
from ecotone.model.model import Model
from ecotone.notebook.subjects import Subject, as_model, chosen
from ecotone.output.charts.defaults import default_charts
from ecotone.output.charts.profiles import Profiles
from ecotone.output.data import gathering
from ecotone.output.data.backdrop import backdrop_of, landscape_backdrop, species_of, timeline_for
from ecotone.output.data.labels import field_units
from ecotone.output.figures import pictures, profiles, style
from ecotone.output.figures.composite import compose
from ecotone.output.figures.landscape import draw_habitats
from ecotone.parallel import on_root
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
    defaults = default_charts(summary, title, timeline_for(result), species_of(result))
    numbers = {stem: partial(compose, figure, charts) for stem, figure, charts in defaults}
    return {
        **numbers,
        **{key: partial(_draw_fields, result, key) for key, each in result.fields.items() if not each.steps},
    }


def _draw_fields(result: Result, key: str) -> Figure | None:
    summary, fields = result.summary(), result.fields[key].overview(_CELLS)
    fields = replace(fields, units=field_units(summary, key, fields.values, fields.frame_name))
    backdrop = on_root(fields.comm, partial(backdrop_of, result, key, fields, None))
    if not fields.values:
        return draw_habitats(fields, backdrop, own(summary, "network"))
    if fields.points.shape[1] == 1:
        line = gathering.line(fields)
        return profiles.draw_profiles(Profiles(line, backdrop)) if fields.comm.rank == 0 else None
    pixels = gathering.pixels(gathering.some_frames(fields, _SNAPSHOTS), _PIXELS)
    return pictures.draw_snapshots(pixels, backdrop) if fields.comm.rank == 0 else None


def _of_landscape(subject: Model | Landscape) -> Drawings:
    from ecotone.scenario.inspection import inspect
    from ecotone.scenario.running import habitats_of_landscape

    model = as_model(subject)
    habitats = habitats_of_landscape(model, inspect(model))
    return (
        {} if habitats is None else {"landscape": partial(draw_habitats, habitats, landscape_backdrop(model, habitats))}
    )


@style.house_style()
def _as_png(figure: Figure) -> bytes:
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=_DPI)
    return data.getvalue()
