"""How narrow a gap in a layer must be to count as a slip of the pen, and up to where it may be one."""

from typing import NamedTuple

import numpy as np

from ecotone.model.records import NonNegative

_SLIP = 0.5  # metres: about the accuracy of a careful survey
_SLIP_SHARE = 1e-3  # of the layer's width, for layers that are small or in other units
_DOUBTFUL = 10.0  # metres: what digitising two layers apart can leave, and the width of a lane
_DOUBTFUL_SHARE = 5e-3


class Gaps(NamedTuple):
    """Gaps up to `closed` are closed. Wider ones, up to `doubtful`, are refused, since they may or may not be meant."""

    closed: float
    doubtful: float


def gaps_for(width: float, max_gap: NonNegative | None, least: float = 0.0) -> Gaps:
    """For a layer so wide. The user's `max_gap` leaves no doubt."""
    if max_gap is not None:
        return Gaps(max(float(max_gap), least), 0.0)
    closed = max(min(_SLIP, _SLIP_SHARE * width), least)
    return Gaps(closed, min(_DOUBTFUL, _DOUBTFUL_SHARE * width))


def how_to_settle(width: float, gaps: Gaps) -> str:
    return f"Set max_gap = {1.3 * width:.2g} to close gaps up to that width, or max_gap = {gaps.closed:.2g} to keep it."


def describe_place(point: np.ndarray) -> str:
    return f"({point[0]:.8g}, {point[1]:.8g})"
