"""The profiles of a panel, from a study's CSV, which is there after a resumed run too."""

import csv
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from ecotone.errors import InputError, suggest
from ecotone.model.questions.figures import Profile
from ecotone.output.charts.canvas import Canvas
from ecotone.output.charts.colours import COLOURS, curve_colour
from ecotone.output.charts.curves import look_of
from ecotone.output.charts.profiles import profile_traces
from ecotone.output.data.labels import drawn_unit
from ecotone.output.storage.files import safe_name
from ecotone.results.sweeps import Sweep, nearest_value


def add_profile(canvas: Canvas, profile: Profile, study: Sweep, results: Path) -> None:
    path = results / safe_name(profile.study) / f"{safe_name(profile.field)}-profiles.csv"
    if not path.is_file():
        stored = [file.name.removesuffix("-profiles.csv") for file in sorted(path.parent.glob("*-profiles.csv"))]
        advice = suggest(profile.field, stored) if stored else "Only unswept studies on a line have any."
        raise InputError.at(("field",), f"that study has no profiles of {profile.field!r}. {advice}")
    frame_name, frames, x, habitat, densities = _read(path, path.stat().st_mtime_ns, path.stat().st_ino)
    if profile.species not in densities:
        raise InputError.at(("species",), f"{profile.species!r} is not known. {suggest(profile.species, densities)}")
    y = densities[profile.species]
    stored_times = np.unique(frames).tolist()
    times = [nearest_value(stored_times, float(time), ("times",)) for time in profile.times] or [frames[-1]]
    look = look_of(profile.style, COLOURS[profile.colour] if profile.colour else curve_colour(canvas.curves))
    label = profile.species if profile.label is None else profile.label
    for index, time in enumerate(times):
        chosen, name = frames == time, f"{label}, {frame_name} = {time:.4g}" if label and len(times) > 1 else label
        faded = replace(look, opacity=0.35 + 0.65 * (index + 1) / len(times))
        canvas.marks += profile_traces(x[chosen], y[chosen], habitat[chosen], faded, name)
        canvas.explain(name, faded)
    canvas.suggest("x", "x", study)
    canvas.hints["y"].units.append(drawn_unit(study.first, f"fields.{profile.field}.{profile.species}"))
    canvas.hints["y"].labels.append(profile.field.removeprefix("full-"))
    canvas.hints["y"].shows_amounts = True
    canvas.curves += 1


@lru_cache(maxsize=2)
def _read(path: Path, *_version: int) -> tuple[str, np.ndarray, np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """What the frames are of, and each row's frame, place, habitat and values. A panel's curves share one reading."""
    with path.open(encoding="utf-8", newline="") as file:
        (frame_name, _, _, *names), *rows = csv.reader(file)
    frames, x, *values = np.array([[cell or "nan" for cell in (*row[:2], *row[3:])] for row in rows], dtype=float).T
    return frame_name, frames, x, np.array([row[2] for row in rows]), dict(zip(names, values, strict=True))
