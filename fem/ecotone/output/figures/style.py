"""The look that all figures share, and how they are saved."""

import contextlib
import math
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ecotone.output.figures import STACKED
from ecotone.output.figures.stacking import stacked
from ecotone.output.storage.files import replacing
from ecotone.output.text.log import printable

type Size = tuple[float, float]  # a width and a height, in inches

DPI = 150
_SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titley": 1.0,  # Placing titles automatically would double the time of a layout.
    "figure.titlesize": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-5, 5),
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.5,
    "lines.dashed_pattern": (4, 2),
    "lines.dotted_pattern": (1, 1.6),
    "lines.markersize": 4,
    "legend.fontsize": 8,
    "legend.framealpha": 0.85,
    "legend.edgecolor": "none",
    "hatch.linewidth": 0.5,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
}


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Our settings in place of the user's matplotlibrc, for the time of drawing only. Also a decorator."""
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not|constrained_layout not")
        yield


def literal(text: str, width: int = 0) -> str:
    """A user's text as matplotlib must be given it to show it unchanged, on lines of `width` letters if given."""
    text = printable(text[:400])
    if width:
        joined = text.replace(" = ", "\u00a0=\u00a0")  # A value stays with its name.
        text = "\n".join(textwrap.fill(part, width) for part in joined.splitlines()).replace("\u00a0", " ")
    # A dollar sign would start mathematics, and legends skip labels that start with an underscore.
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def grouped(value: float) -> str:
    """A tick's number, in full and with its thousands set apart."""
    text = f"{value:,.10g}".replace(",", "\u2009") if abs(value) >= 1e4 else f"{value:.8g}"
    return text.replace("-", "−")


def sheet(
    count: int, columns: int, size: Size, title: str | None, margin: Size = (0, 0), *, maps: bool = False
) -> tuple[Figure, np.ndarray]:
    """A figure, and its `count` axes, which fill rows of `columns`. `maps` have fixed proportions.

    Each panel has `size` inches, and the figure has the `margin` besides.
    """
    rows = math.ceil(count / columns)
    width, height = columns * size[0] + margin[0], rows * size[1] + margin[1]
    figure = Figure((width, height + 0.3 if title else height), DPI, layout="compressed" if maps else "constrained")
    FigureCanvasAgg(figure)
    if title:
        figure.suptitle(literal(title, int(11 * width)))
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]


def plain_log_ticks(axis: Axis) -> None:
    """On a logarithmic axis of few decades, write 0.2, 0.5, 1 in place of powers of ten."""
    low, high = sorted(axis.get_view_interval())
    if low >= 1e-4 and high <= 1e5 and high < 2000 * low:
        # Along x, long labels must leave each other room.
        room = np.inf if axis.axis_name == "y" else 32  # type: ignore[attr-defined]
        every_digit = [tuple(range(1, 10))] if high <= 4 * low else []
        for subs in (*every_digit, (1, 2, 5), (1, 3), (1,)):
            ticks = [tick for tick in LogLocator(subs=subs).tick_values(low, high) if low <= tick <= high]
            gap = np.diff(np.log(ticks)).min(initial=np.inf) / np.log(high / low)
            if len(ticks) < 3 or max(len(f"{tick:g}") for tick in ticks) + 1 <= gap * room:
                break
        axis.set_major_locator(LogLocator(subs=subs))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def full_numbers(axis: Axis) -> None:
    """Write out the ticks' numbers up to a billion."""
    reach = np.abs(axis.get_view_interval()).max()
    if 1e5 <= reach < 1e9 and axis.get_scale() == "linear":
        axis.set_major_formatter(lambda value, _: grouped(value))
        if axis.axis_name == "x":  # type: ignore[attr-defined]
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))


@house_style()
def fix_layout(figure: Figure) -> None:
    """Lay the figure out once, and not again each time that it is drawn."""
    if engine := figure.get_layout_engine():
        # Axes of fixed proportions shrink in the first pass, and their labels move with them.
        for _ in range(1 + any(axes.get_aspect() != "auto" for axes in figure.axes)):
            engine.execute(figure)
    figure.set_layout_engine(None)


@house_style()
def save(figure: Figure, folder: Path, stem: str) -> None:
    """Write `stem`.png and .pdf, and for the report a hidden picture with the panels stacked."""
    fix_layout(figure)
    with replacing(folder / f"{stem}.png") as file:
        figure.savefig(file, format="png", pil_kwargs={"compress_level": 3})
    narrow = folder / f".{stem}{STACKED}"
    narrow.unlink(missing_ok=True)  # A resumed run may lay the figure out differently.
    if stack := stacked(figure):
        with replacing(narrow) as file:
            stack.save(file, "PNG", compress_level=3)
    with replacing(folder / f"{stem}.pdf") as file:
        figure.savefig(file, format="pdf", metadata={"CreationDate": None})
