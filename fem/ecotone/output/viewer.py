"""A window on the fields in an output folder."""

import io
import os
import sys
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ecotone.errors import InputError, OutputError, suggest
from ecotone.output.data.gathering import finite_range
from ecotone.output.figures.rendering import can_render
from ecotone.output.storage.files import safe_name, write_atomically


def view(folder: Path, study: str | None = None, screenshot: Path | None = None) -> None:
    """Show a study's fields, with a slider for the frame and a button for each species.

    `folder` is an output folder, a study's folder or a .pvd file. With `screenshot`, the last frame goes to that file.
    """
    path = _series(Path(folder), study)
    if screenshot is not None:
        if not can_render():
            raise OutputError("VTK cannot draw without a display here. Install EGL or OSMesa (libegl1, libosmesa6).")
    elif sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        raise InputError(f"There is no display. Ask for a screenshot, or open {path} in ParaView on another machine.")
    scene = Scene(path, off_screen=screenshot is not None)
    try:
        if screenshot is None:
            scene.plotter.show(title=f"Ecotone: {path.parent.name}")
        else:
            write_atomically(Path(screenshot), scene.picture(Path(screenshot).suffix))
    finally:
        scene.plotter.close()


def _series(folder: Path, study: str | None) -> Path:
    if folder.suffix == ".pvd" and folder.is_file():
        return folder
    if not folder.is_dir():
        raise InputError(f"There is no folder {str(folder)!r}. Give the output folder of a run.")
    found = sorted([*folder.glob("*.pvd"), *folder.glob("*/*.pvd")])
    if not found:
        raise InputError(f"{str(folder)!r} holds no fields. Sweeps and studies on networks store none.")
    if study is not None:
        names = [path.parent.name for path in found]
        found = [path for path in found if path.parent.name in (study, safe_name(study))]
        if not found:
            raise InputError(f"{str(folder)!r} holds no fields of a study {study!r}. {suggest(study, names)}")
    return min(
        found, key=lambda path: (path.stem not in ("density", "branch", "full-branch"), path.stem.startswith("full-"))
    )


class Scene:
    """A series in a pyvista plotter. A line is shown as a profile over it, and a branch's unstable states in grey."""

    def __init__(self, path: Path, *, off_screen: bool) -> None:
        import pyvista

        self.reader = pyvista.get_reader(path)
        self.times = np.array(self.reader.time_values)
        self.captions = [each.get("caption", "") for each in ElementTree.parse(path).iter("DataSet")]
        self.plotter = pyvista.Plotter(off_screen=off_screen, window_size=[1100, 760])
        self.heading = f"{path.parent.name}: {path.stem}"
        self.frame = len(self.times) - 1
        self.mesh = self._read(self.frame)
        self.names = list(self.mesh.point_data) or ["habitat"]
        self.name = self.names[0]
        # A few frames fix the colour scales, so that they stay put as the slider moves.
        frames = [self._read(frame) for frame in {0, self.frame // 2} - {self.frame}] + [self.mesh]
        self.ranges = {name: _range([frame[name] for frame in frames]) for name in self.names}
        self._draw()
        self.plotter.view_xy()
        self.plotter.enable_parallel_projection()
        left, right, bottom, top = self.plotter.bounds[:4]
        self.plotter.camera.parallel_scale = 0.66 * max(top - bottom, (right - left) / 1.4)  # Room for the controls.
        self.plotter.enable_image_style()
        self._add_controls()

    @property
    def is_unstable(self) -> bool:
        return self.captions[self.frame].endswith("unstable")

    def show_time(self, time: float) -> None:
        frame = int(np.abs(self.times - time).argmin())
        if frame != self.frame:
            self.frame, self.mesh = frame, self._read(frame)
            self._draw()

    def show_name(self, name: str) -> None:
        self.name = name
        self._draw()

    def picture(self, suffix: str) -> bytes:
        from PIL import Image

        data = io.BytesIO()
        self.plotter.render()
        Image.fromarray(self.plotter.screenshot()).save(data, Image.registered_extensions().get(suffix.lower(), "PNG"))
        return data.getvalue()

    def _read(self, frame: int) -> Any:
        self.reader.set_active_time_point(frame)
        return self.reader.read()[0]

    def _draw(self) -> None:
        low, high = self.ranges[self.name] = _range([self.mesh[self.name], np.array(self.ranges[self.name])])
        shown = self.mesh.copy(deep=False)
        left, right, bottom, top = shown.bounds[:4]
        if bottom == top and self.name in shown.point_data:
            height = np.nan_to_num(shown[self.name] - low) / (high - low) * 0.5 * (right - left)
            shown = shown.copy()
            shown.points[:, 1] = height
        for title in list(self.plotter.scalar_bars.keys()):
            self.plotter.remove_scalar_bar(title, render=False)
        bar = {
            "title": self.name,
            "vertical": True,
            "position_x": 0.9,
            "position_y": 0.25,
            "height": 0.5,
            "width": 0.05,
        }
        self.plotter.add_mesh(
            shown,
            name="field",
            scalars=self.name,
            clim=(low, high),
            cmap="gray" if self.is_unstable else "viridis",
            lighting=False,
            line_width=3,
            scalar_bar_args=bar,
            reset_camera=False,
        )
        when = f" at {self.times[self.frame]:.5g}" if len(self.times) > 1 else ""
        heading = self.heading + (f", {caption}" if (caption := self.captions[self.frame]) else when)
        colour = "firebrick" if self.is_unstable else "black"
        self.plotter.add_text(heading, name="heading", position="upper_edge", font_size=11, color=colour)

    def _add_controls(self) -> None:
        if len(self.times) > 1:
            ends = (self.times.min(), self.times.max())
            place = {"pointa": (0.25, 0.06), "pointb": (0.85, 0.06), "style": "modern", "interaction_event": "always"}
            self.plotter.add_slider_widget(self.show_time, ends, value=self.times[self.frame], fmt="%.4g", **place)
        for index, name in enumerate(self.names if len(self.names) > 1 else ()):
            position = (12, 12 + 32 * (len(self.names) - 1 - index))
            self.plotter.add_radio_button_widget(
                partial(self.show_name, name), "names", value=not index, title=name, position=position, size=24
            )


def _range(arrays: list[np.ndarray]) -> tuple[float, float]:
    low, high = finite_range(np.concatenate(arrays))
    return (low, high) if low < high else (min(low, 0.0), max(high, 0.0) or 1.0)
