"""The words and colours that the charts of lines and of planes share."""

from ecotone.output.charts.chart import Scale
from ecotone.output.charts.colours import PLANNED, colour_scale, habitat_colours
from ecotone.output.data.backdrop import Backdrop
from ecotone.output.data.gathering import Pixels
from ecotone.output.data.labels import frame_title
from ecotone.results.fields import Fields

MAX_NAMES = 12


def heading(fields: Fields | Pixels, backdrop: Backdrop, name: str, frame: int) -> str:
    """Such as "u, width = 0.3, unstable"."""
    return ", ".join(filter(None, (name, fields.frame_name and frame_title(fields, frame), backdrop.standing)))


def quantity_of(fields: Fields | Pixels, backdrop: Backdrop) -> str:
    """Densities do not stay at an unstable state, so it is not called steady."""
    return fields.quantity.replace("steady ", "") if backdrop.standing == "unstable" else fields.quantity


def linear_scale(low: float, high: float, backdrop: Backdrop) -> Scale:
    """For a field with that range."""
    if backdrop.key.scale == "chance":
        return colour_scale(0.0, min(high, 1.0))
    return colour_scale(min(low, 0.0) if backdrop.is_amount else low, high, is_signed=backdrop.key.scale == "signed")


def colours_of_habitats(fields: Fields | Pixels) -> list[str]:
    """In a plan, the last habitat is the new one."""
    colours = habitat_colours(fields.habitats)
    return [*colours[:-1], PLANNED] if fields.quantity == "plan" else colours
