"""The colours of curves, habitats, outcomes and values."""

import colorsys
import re
from collections.abc import Iterable, Sequence
from itertools import chain, count, cycle

import numpy as np

from ecotone.output.charts.chart import Scale
from ecotone.results.result import own
from ecotone.results.sweeps import Sweep


def _stops(colours: str) -> tuple[str, ...]:
    return tuple(f"#{each}" for each in colours.split())


# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = {
    "blue": "#0072b2",
    "red": "#d55e00",
    "green": "#009e73",
    "orange": "#e69f00",
    "purple": "#cc79a7",
    "sky": "#56b4e9",
    "black": "#000000",
    "yellow": "#f0e442",
    "grey": "#888888",
}
NEUTRAL = "#444444"  # of a legend's entry that explains a stroke or a marker
NOTHING = "#cfc8bd"
WATER = "#9ecae9"
PLANNED = "#882255"  # darker than any habitat, so that a few cells of it show

_VIRIDIS = _stops("440154 482475 414487 355f8d 2a788e 21918c 22a884 44bf70 7ad151 bddf26 fde725")
# A loss is red: in blue it would pass for a lake. Zero is grey, since white is what lies outside.
_RED_TO_BLUE = _stops("67001f b2182b d6604d f4a582 fddbc7 ebebeb d1e5f0 92c5de 4393c3 2166ac 053061")
_ROUND_OFF = 0.02  # of a field's reach: values of the other sign within it do not make it signed

# A map's reader takes blue for water and grey for buildings, so those go to no other habitat.
_BY_WORD = {
    WATER: "water lake pond river stream sea ocean reservoir canal lagoon",
    "#999999": "town urban city village built developed settlement suburb road",
    "#44aa99": "wood woodland forest tree",
    "#eedd88": "farm farmland field crop cropland arable",
    "#bbcc33": "grass grassland meadow pasture",
}
_HABITATS = ("#44aa99", "#eedd88", "#ee8866", "#bbcc33", "#aa4499", "#ffaabb", "#997744", "#226633", "#ccbbee")

# Pale enough for black curves to show over them, and apart in lightness as well as in hue.
_OUTCOMES = {
    "coexistence": "#f5eeb8",
    "bistable": "#aa77bb",
    "extinction": "#555555",
    "pulled": "#44bb99",
    "pushed": "#ffaabb",
    "pinned": "#bbbbbb",
    "above": "#77aadd",
    "below": "#f2f2f2",
    "yes": "#99ddff",
    "no": "#aaaa00",
}
# The first are the pale forms of the curves' colours, so that a species wins in its own.
_OTHER_OUTCOMES = ("#77aadd", "#ee8866", "#bbcc33", "#eedd88", "#ffaabb", "#99ddff", "#44bb99", "#aaaa00", "#dddddd")


def curve_colour(index: int, among: int = 0) -> str:
    """That of one `among` so many curves; a gradient when there are more than colours."""
    return gradient(0.9 * index / (among - 1)) if among > 7 else list(COLOURS.values())[index % len(COLOURS)]


def gradient(share: float) -> str:
    stops = np.array([as_numbers(each) for each in _VIRIDIS])
    return _as_text(np.interp(share, np.linspace(0, 1, len(stops)), channel) for channel in stops.T)


def as_numbers(colour: str) -> list[float]:
    """Red, green and blue, from 0 to 1."""
    return [byte / 255 for byte in bytes.fromhex(colour[1:])]


def _as_text(channels: Iterable[float]) -> str:
    return "#" + bytes(round(255 * each) for each in channels).hex()


def habitat_colours(names: Sequence[str]) -> list[str]:
    """The usual one for the first habitat that is named as a kind of land cover, and otherwise the next unused."""
    usual: dict[str, str] = {}
    for name in names:
        if (colour := usual_colour(name)) and colour not in usual.values():
            usual[name] = colour
    hues = (colorsys.hsv_to_rgb((0.75 + 0.7 * (step * 0.618 % 1)) % 1, 0.55, 0.85) for step in count())  # none is blue
    unused = (each for each in chain(_HABITATS, map(_as_text, hues)) if each not in usual.values())
    return [usual.get(name) or next(unused) for name in names]


def usual_colour(habitat: str) -> str | None:
    """By the last word, since a "river meadow" is a meadow."""
    words = [word for word in re.findall(r"[a-z]+", habitat.lower()) if word not in ("up", "area", "areas")]
    forms = {words[-1], words[-1].removesuffix("s")} if words else set()
    return next((colour for colour, known in _BY_WORD.items() if forms & set(known.split())), None)


def colour_scale(low: float, high: float, *, is_signed: bool = False) -> Scale:
    """For a range of values: centred on zero if they are signed, or have both signs beyond round-off."""
    if not low <= high:
        low, high = 0.0, 1.0
    reach = max(abs(low), abs(high))
    if is_signed or min(-low, high) > _ROUND_OFF * reach:
        return Scale("signed", -reach or -1.0, reach or 1.0, _RED_TO_BLUE)
    if high - low <= 1e-6 * reach or abs(low) < _ROUND_OFF * high:
        low, high = (0.0, high or 1.0) if high >= 0 else (low, 0.0)
    return Scale("linear", low, high, _VIRIDIS)


def logarithmic_scale(low: float, high: float) -> Scale:
    return Scale("logarithmic", low, high, _VIRIDIS)


class Categories:
    """The colours of outcomes, which are the same in every panel of a figure."""

    def __init__(self, studies: Iterable[Sweep], species: Sequence[str] = ()) -> None:
        self._by_label: dict[str, str] = {}
        self._colours = dict(_OUTCOMES)
        self._unused = cycle(_OTHER_OUTCOMES)
        # Species take their colours in order, whether or not they win anywhere.
        for study in studies:
            rivals = next((point["growth_rates"] for point in study.points if own(point, "growth_rates")), ())
            for name in (*species, *rivals) if rivals else ():
                self._own_colour(f"{name} wins")

    def colour(self, category: str, label: str) -> str:
        """Categories with one label are merged."""
        if label not in self._by_label:
            self._by_label[label] = self._own_colour(category)
        return self._by_label[label]

    def _own_colour(self, category: str) -> str:
        if category not in self._colours:
            self._colours[category] = next(self._unused)
        return self._colours[category]
