"""Animated GIFs, for which the axes are drawn once and only what moves is drawn again."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from ecotone.output.figures.style import fix_layout
from ecotone.output.storage.files import replacing

_DPI = 90
_MILLISECONDS = 5000


def write_gif(path: Path, figure: Figure, show: Callable[[int], Iterable[Any]], count: int) -> None:
    """`show` sets up a frame and yields the artists that change from frame to frame."""
    figure.set_dpi(_DPI)
    canvas: Any = figure.canvas
    moving = list(show(0))
    fix_layout(figure)
    opacities = [artist.get_alpha() for artist in moving]
    for artist in moving:
        artist.set_alpha(0)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for artist, opacity in zip(moving, opacities, strict=True):
        artist.set_alpha(opacity)

    def picture(frame: int) -> Image.Image:
        canvas.restore_region(background)
        for artist in show(frame):
            figure.draw_artist(artist)
        return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")

    # One palette for all frames, or the colours would flicker.
    samples = np.concatenate([np.asarray(picture(frame))[::3, ::3] for frame in (0, count // 2, count - 1)])
    palette = Image.fromarray(samples).quantize(255, Image.Quantize.MEDIANCUT)
    frames = [picture(frame).quantize(palette=palette, dither=Image.Dither.NONE) for frame in range(count)]
    pause = min(max(_MILLISECONDS // count, 50), 600)
    with replacing(path) as file:
        durations = [pause] * (count - 1) + [1500]
        frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0, optimize=False)
