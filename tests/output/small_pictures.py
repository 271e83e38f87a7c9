"""Pictures that are drawn as ever, but from few samples and on few pixels, for tests that judge neither."""

from ecotone.output.data import gathering
from ecotone.output.figures import animation, style

MOST_SAMPLES = 5000


def fewer_pixels(patch):
    pixels = gathering.pixels
    patch.setattr(gathering, "pixels", lambda fields, count, **keys: pixels(fields, min(count, MOST_SAMPLES), **keys))
    patch.setattr(style, "DPI", 40)
    patch.setattr(animation, "_DPI", 40)
