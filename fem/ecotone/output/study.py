"""Everything that one study leaves in the output folder."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ecotone.output.data import gathering
from ecotone.output.data.backdrop import Backdrop, backdrop_of, species_of, timeline_for
from ecotone.output.data.geotiffs import write_geotiffs
from ecotone.output.data.labels import field_units
from ecotone.output.data.paraview import write_series
from ecotone.output.data.tables import write_csv, write_tables
from ecotone.output.data.timeline import Timeline
from ecotone.output.figures.landscape import write_habitats
from ecotone.output.storage.files import safe_name, write_atomically
from ecotone.output.studio import Studio
from ecotone.parallel import Comm, on_root, total
from ecotone.results.fields import Fields
from ecotone.results.paths import Summary
from ecotone.results.result import Result, own, type_of

_MAX_PROFILE_ROWS = 1_000_000
_MAX_ANIMATION_FRAMES = 60
_SNAPSHOTS = 4
_EXPLORED_VALUES, _EXPLORED_PIXELS = 1_600_000, (20_000, 130_000)  # of a field in the report: about 2.5 MB
_OVERVIEW_CELLS = 160_000  # of a raster, in its pictures and ParaView files: about the pixels of a panel


def write_study(
    folder: Path, name: str, result: Result, *, title: str | None, plots: bool, comm: Comm, studio: Studio | None = None
) -> None:
    """Write a study's data, then its figures, into a folder of its own. Collective; raises OutputError."""
    studio = studio or Studio()
    folder = folder / safe_name(name)
    summary = result.summary()
    on_root(comm, partial(_write_numbers, folder, summary))
    for key, layer in result.layers.items():
        from ecotone.meshing.maps.writing import write_layer

        rows = dict(type_of(summary).tables(summary))[key]
        on_root(comm, partial(write_layer, folder / f"{safe_name(key)}.gpkg", layer.shapes, rows, layer.crs))
    shown = {}
    for key, fields in result.fields.items():
        if fields.steps:  # which are for a viewer alone
            _by_holders(comm, fields, partial(write_series, folder, safe_name(key), fields))
            continue
        overview = fields.overview(_OVERVIEW_CELLS)
        units = field_units(summary, key, overview.values, fields.frame_name)
        if fields.georeference is not None and fields.georeference.transform:
            _by_holders(comm, fields, partial(write_geotiffs, folder, safe_name(key), fields, units))
        shown[key] = fields = replace(overview, units=units)
        _by_holders(comm, fields, partial(_write_fields, folder, safe_name(key), fields))
    if not plots:
        return
    for key, fields in shown.items():
        # Both models' lines go in one plot, so the full model's are brought to rank 0 first.
        full = result.fields.get(f"full-{key}")
        beside = gathering.line(full) if full is not None and full.points.shape[1] == 1 else None
        model = "full" if key.startswith("full-") else "reduced" if full is not None and beside is None else None
        backdrop = on_root(comm, partial(backdrop_of, result, key, fields, title))
        backdrop = replace(backdrop, title=f"{backdrop.title} ({model} model)") if model else backdrop
        _by_holders(
            comm, fields, partial(_draw_fields, studio, folder, safe_name(key), fields, beside, summary, backdrop)
        )
    # Last, so that the quickest job ends a helper's work.
    title = title or type_of(summary).figure_title or name
    _draw(studio, comm, _draw_numbers, folder, summary, title, timeline_for(result), species_of(result))


def _draw(studio: Studio, comm: Comm, job: Callable[..., None], *arguments: object) -> None:
    on_root(comm, lambda: studio.draw(partial(job, *arguments)))


def _by_holders(comm: Comm, fields: Fields, work: Callable[[], None]) -> None:
    """Do work that is collective on the fields' ranks: once, even if every rank has them whole."""
    if fields.comm.size == 1:
        on_root(comm, work)
    else:
        work()


def _write_numbers(folder: Path, summary: Summary) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    write_tables(folder, summary)
    for index, point in enumerate(summary.get("sweep", [summary])):
        for name, text in type_of(summary).texts(point).items():
            write_atomically(folder / (name.replace(".", f"-{index}.") if "sweep" in summary else name), text)


def _write_fields(folder: Path, stem: str, fields: Fields) -> None:
    write_series(folder, stem, fields)
    if not fields.values or fields.points.shape[1] > 1:
        return
    if gathering.is_small(fields) and total(fields.comm, len(fields.points)) * len(fields.frames) <= _MAX_PROFILE_ROWS:
        line = gathering.line(fields)
        on_root(fields.comm, partial(_write_profiles, folder / f"{stem}-profiles.csv", line))


def _write_profiles(path: Path, line: Fields) -> None:
    points, habitat = gathering.trace(line)
    x, habitats = line.points[points, 0].tolist(), [line.habitats[index] for index in habitat]
    rows = (
        (value, *row)
        for frame, value in enumerate(line.frames)
        for row in zip(x, habitats, *(array[frame][points].tolist() for array in line.values.values()), strict=True)
    )
    write_csv(path, [line.frame_name or "frame", "x", "habitat", *line.values], rows)


def _draw_numbers(folder: Path, summary: Summary, title: str, timeline: Timeline, species: Sequence[str]) -> None:
    from ecotone.output.charts.defaults import default_charts
    from ecotone.output.explorers.of_numbers import of_study
    from ecotone.output.figures import style
    from ecotone.output.figures.composite import compose

    drawn = []
    for stem, figure, charts in default_charts(summary, title, timeline, species):
        style.save(compose(figure, charts), folder, stem)
        drawn += charts
    of_study(summary, drawn, timeline, species).write(folder, "results")


def _draw_fields(
    studio: Studio, folder: Path, stem: str, fields: Fields, full: Fields | None, summary: Summary, backdrop: Backdrop
) -> None:
    if not fields.values:
        network = own(summary, "network")
        write_habitats(folder, "network" if network else stem, fields, backdrop, network, studio)
        return
    if stem.removeprefix("full-") == "arrival" and not (fields := _arriving(fields)).values:
        return
    if (fields.standing or (summary.get("reduction") and full is None)) and _is_level(fields):
        return
    present = {name: frames for name, frames in fields.values.items() if gathering.ranges(fields, frames).any()}
    fields = replace(fields, values=present or fields.values)
    moves = fields.frame_name == "time" and len(fields.frames) > 2
    if fields.points.shape[1] == 1:
        _draw(studio, fields.comm, _draw_line, folder, stem, gathering.line(fields), full, backdrop, moves)
        return
    stills = gathering.some_frames(fields, _SNAPSHOTS if fields.frame_name == "time" else 2 * _SNAPSHOTS)
    # Cells as small as the pixels gain nothing from being rendered.
    coarse = total(fields.comm, len(fields.cells)) < _OVERVIEW_CELLS / 4
    pixels = gathering.pixels(stills, 130_000 if len(stills.frames) > 2 else 400_000, keep_whole=coarse)
    _draw(studio, fields.comm, _draw_plane, folder, stem, pixels, backdrop)
    if moves:
        film = gathering.pixels(gathering.some_frames(fields, _MAX_ANIMATION_FRAMES), 75_000)
        _draw(studio, fields.comm, _animate_plane, folder, stem, film, backdrop)
    shown = gathering.some_frames(fields, max(2, _EXPLORED_VALUES // (_EXPLORED_PIXELS[0] * len(fields.values))))
    count = min(_EXPLORED_VALUES // (len(shown.frames) * len(shown.values)), _EXPLORED_PIXELS[1])
    _draw(studio, fields.comm, _explore_plane, folder, stem, gathering.pixels(shown, count), backdrop)


def _is_level(fields: Fields) -> bool:
    """Whether it is the same everywhere in each frame, as a homogenized tile is. Collective."""
    low, high = np.concatenate([gathering.ranges(fields, frames) for frames in fields.values.values()]).T
    return bool((high - low <= 1e-6 * abs(high).max()).all())


def _arriving(times: Fields) -> Fields:
    """Only the species that spread: to a twentieth as many points as they started on, or more. Collective."""
    spread = {
        name: frames
        for name, frames in times.values.items()
        if total(times.comm, frames[0] > 0) > total(times.comm, frames[0] == 0) / 20
    }
    return replace(times, values=spread)


def _draw_line(folder: Path, stem: str, line: Fields, full: Fields | None, backdrop: Backdrop, moves: bool) -> None:
    from ecotone.output.charts.profiles import Profiles
    from ecotone.output.explorers.of_fields import of_line
    from ecotone.output.figures import profiles, style

    charts = Profiles(line, backdrop, full)
    of_line(charts).write(folder, stem)
    style.save(profiles.draw_profiles(charts), folder, stem)
    if moves:
        style.save(profiles.draw_space_time(charts), folder, f"{stem}-space-time")
        profiles.animate(folder / f"{stem}.gif", charts)


def _draw_plane(folder: Path, stem: str, pixels: gathering.Pixels, backdrop: Backdrop) -> None:
    from ecotone.output.figures import pictures, style

    style.save(pictures.draw_snapshots(pixels, backdrop), folder, stem)


def _animate_plane(folder: Path, stem: str, film: gathering.Pixels, backdrop: Backdrop) -> None:
    from ecotone.output.figures import pictures

    pictures.animate(folder / f"{stem}.gif", film, backdrop)


def _explore_plane(folder: Path, stem: str, pixels: gathering.Pixels, backdrop: Backdrop) -> None:
    from ecotone.output.explorers.of_fields import of_plane

    of_plane(pixels, backdrop).write(folder, stem)
