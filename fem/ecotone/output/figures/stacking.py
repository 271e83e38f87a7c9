"""A figure's panels one below the other, for a phone. They are cut from its picture, since drawing takes far longer."""

from collections.abc import Iterator

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from PIL import Image

_GAP = 0.06  # inches
_SAMPLE = 0.55  # inches of a legend's entry, besides its words


def stacked(figure: Figure) -> Image.Image | None:
    """From a figure that has just been drawn. None if no panels stand side by side."""
    panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
    if _count_columns(panels) < 2:
        return None
    picture, gap = _picture_of(figure), round(_GAP * figure.dpi)
    blocks = list(_blocks(figure, panels, picture))
    # Ticks differ in length, so it is the axes that are lined up.
    indent = max(left for left, _ in blocks)
    placed = [(indent - left, block) for left, block in blocks]
    width = max(left + block.width for left, block in placed)
    placed = [*_title(figure, width), *placed, *_legends(figure, width)]
    stack, top = Image.new("RGB", (width, sum(block.height + gap for _, block in placed)), "white"), 0
    for left, block in placed:
        stack.paste(block, (left, top))
        top += block.height + gap
    return stack


def _count_columns(panels: list[Axes]) -> int:
    return len({axes.get_subplotspec().colspan.start for axes in panels})  # type: ignore[union-attr]


def _blocks(figure: Figure, panels: list[Axes], picture: Image.Image) -> Iterator[tuple[int, Image.Image]]:
    """Each panel with its colour bar, and the pixels to the left of its axes. A bar has its panels' `gid`."""
    bars = {axes.get_gid(): _box_of(axes) for axes in figure.axes if axes not in panels}
    for axes in panels:
        box, bar = _box_of(axes), bars.get(axes.get_gid())
        sharing = [each for each in panels if each.get_gid() == axes.get_gid()]
        if bar is None:
            block = _cut(picture, box)
        elif _count_columns(sharing) > 1:
            block = _side_by_side(picture, box, bar)
        elif axes is sharing[0]:  # A bar that runs down a column keeps that together.
            box = Bbox.union([bar, *map(_box_of, sharing)])
            block = _cut(picture, box)
        else:
            continue
        yield round(axes.bbox.x0 - box.x0), block


def _side_by_side(picture: Image.Image, panel: Bbox, bar: Bbox) -> Image.Image:
    both = Bbox.union([panel, bar])
    block = Image.new("RGB", (round(panel.width + bar.width), round(both.height)), "white")
    for left, box in ((0, panel), (round(panel.width), bar)):
        block.paste(_cut(picture, box), (left, round(both.y1 - box.y1)))
    return block


def _title(figure: Figure, width: int) -> Iterator[tuple[int, Image.Image]]:
    """It is set again, as the legends are, to fit the width."""
    if title := figure.get_suptitle():
        sheet = _blank(figure, width)
        text = sheet.suptitle(title.replace("\n", " "), wrap=True)
        yield _centred(sheet, text)


def _legends(figure: Figure, width: int) -> Iterator[tuple[int, Image.Image]]:
    for legend in figure.legends:
        sheet, texts = _blank(figure, width), legend.get_texts()
        entry = max(text.get_window_extent().width for text in texts) + _SAMPLE * figure.dpi
        samples, labels = filter(None, legend.legend_handles), [text.get_text() for text in texts]
        narrow = sheet.legend(list(samples), labels, loc="upper center", ncols=max(int(width / entry), 1))
        yield _centred(sheet, narrow)


def _blank(figure: Figure, width: int) -> Figure:
    sheet = Figure((width / figure.dpi, figure.get_figheight()), figure.dpi)
    FigureCanvasAgg(sheet)
    return sheet


def _centred(sheet: Figure, artist: Artist) -> tuple[int, Image.Image]:
    sheet.canvas.draw()
    box = _box_of(artist)
    return round(box.x0), _cut(_picture_of(sheet), box)


def _picture_of(figure: Figure) -> Image.Image:
    return Image.fromarray(np.asarray(figure.canvas.buffer_rgba()))  # type: ignore[attr-defined]


def _box_of(artist: Artist) -> Bbox:
    """In pixels from the lower left, with all its labels."""
    return artist.get_tightbbox().padded(3)  # type: ignore[union-attr]


def _cut(picture: Image.Image, box: Bbox) -> Image.Image:
    left, bottom, right, top = np.clip(box.extents, 0, picture.size * 2).round()
    return picture.crop((left, picture.height - top, right, picture.height - bottom))
