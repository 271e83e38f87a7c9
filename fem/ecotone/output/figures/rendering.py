"""Whether pyvista can draw without a display."""

import functools
import os
import subprocess
import sys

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
