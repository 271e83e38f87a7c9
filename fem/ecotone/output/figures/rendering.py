"""Pictures of two-dimensional fields by pyvista, without a display."""

import functools
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ecotone.output.data.paraview import CELL_TYPES, in_space
from ecotone.results.fields import Fields

_WINDOW = "VTK_DEFAULT_OPENGL_WINDOW"
_PROBE = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderer, vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.SetSize(8, 8)
renderer = vtkRenderer()
renderer.SetBackground(1, 0, 0)
window.AddRenderer(renderer)
window.Render()
from vtkmodules.vtkCommonCore import vtkUnsignedCharArray
pixel = vtkUnsignedCharArray()
window.GetPixelData(0, 0, 0, 0, 1, pixel, 0)
print(pixel.GetTuple3(0))
"""


@functools.cache
def can_render() -> bool:
    """Whether VTK can draw off screen. Without OpenGL it crashes, so it is tried once in a process of its own.

    The kind of window that worked is then the one that VTK uses in this process.
    """
    usual = ("vtkEGLRenderWindow", "vtkOSOpenGLRenderWindow") if sys.platform == "linux" else ("",)
    for window in (os.environ[_WINDOW],) if _WINDOW in os.environ else usual:
        choice = {_WINDOW: window} if window else {}
        try:
            trial = subprocess.run(
                [sys.executable, "-P", "-c", _PROBE],
                env=os.environ | choice,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=60,
            )
        except (OSError, subprocess.TimeoutExpired):
            continue
        if trial.returncode == 0 and b"(255.0, 0.0, 0.0)" in trial.stdout:
            os.environ.update(choice)
            return True
    return False


def rendered(
    fields: Fields, box: np.ndarray, shape: Sequence[int], layers: Sequence[tuple[np.ndarray, Any]], nothing: str
) -> Iterator[np.ndarray]:
    """An RGB image of `shape` that fills the box, lowest row first, for each (values from 0 to 1, colour map).

    Values that are NaN get the colour `nothing`.
    """
    import pyvista

    rows, columns = shape
    # In pixels, since OpenGL's single precision cannot hold map coordinates.
    points = (fields.points - box.mean(axis=0)) / (box[1] - box[0]) * [columns, rows]
    mesh = pyvista.UnstructuredGrid({CELL_TYPES[fields.cells.shape[1]]: fields.cells}, in_space(points))
    plotter = pyvista.Plotter(off_screen=True, window_size=[columns, rows], lighting="none")
    try:
        plotter.set_background("white")
        plotter.disable_anti_aliasing()
        plotter.enable_parallel_projection()
        plotter.camera_position = [(0, 0, rows), (0, 0, 0), (0, 1, 0)]
        plotter.camera.parallel_scale = rows / 2
        plotter.camera.clipping_range = (rows / 2, 2 * rows)
        mesh.point_data["shown"] = np.zeros(len(points))
        actor = plotter.add_mesh(mesh, scalars="shown", clim=(0, 1), lighting=False, show_scalar_bar=False)
        for values, colours in layers:
            mesh.point_data["shown"][:] = values
            actor.mapper.lookup_table.cmap = colours
            actor.mapper.lookup_table.nan_color = nothing
            plotter.render()
            yield np.array(plotter.screenshot(return_img=True))[::-1, :, :3]
    finally:
        plotter.close()
