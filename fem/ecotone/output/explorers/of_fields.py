"""Fields to explore, with a slider for the frame."""

from collections.abc import Sequence

from ecotone.output.charts.maps import Maps
from ecotone.output.charts.profiles import Profiles
from ecotone.output.data.backdrop import Backdrop
from ecotone.output.data.gathering import Pixels, spread
from ecotone.output.data.labels import frame_title
from ecotone.output.explorers.explorer import Explorer, Slider, View
from ecotone.results.fields import Fields

_MOST_ON_A_LINE, _MOST_FRAMES = 400_000, 250  # values, and frames
_LETTERS = 50  # across a map on a phone


def of_line(profiles: Profiles) -> Explorer:
    """All names in one chart, and then each on its own scale."""
    line, names = profiles.line, profiles.names
    frames = spread(len(line.frames), min(max(2, _MOST_ON_A_LINE // (len(line.points) * len(names))), _MOST_FRAMES))
    sliders = _sliders(line, frames)
    choices = {profiles.quantity: names} if len(names) > 1 else {}
    choices |= {f"{name}: {profiles.quantity}": [name] for name in names}
    views = [
        View(choice, [profiles.at_frame(frame, shown) for frame in frames], [0] * len(sliders))
        for choice, shown in choices.items()
    ]
    return Explorer(views, sliders, is_rough=True)


def of_plane(pixels: Pixels, backdrop: Backdrop) -> Explorer:
    maps, frames = Maps(pixels, backdrop, _LETTERS), range(len(pixels.frames))
    sliders = _sliders(pixels, frames)
    views = [View(name, [maps.of_values(name, frame) for frame in frames], [0] * len(sliders)) for name in maps.names]
    return Explorer(views, sliders, is_rough=True)


def _sliders(fields: Fields | Pixels, frames: Sequence[int]) -> list[Slider]:
    return [Slider([frame_title(fields, frame) for frame in frames], len(frames) - 1)] if len(frames) > 1 else []
