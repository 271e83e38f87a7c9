"""Finds room on a chart, for words and for its legend. Places are shares of the axes, from 0 to 1."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ecotone.output.charts.chart import Chart, Label, Mark, Rules, Trace

type Box = tuple[float, float, float, float]  # left, bottom, right, top

_SIDES = ((1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1))
_STEP = 0.015  # between the points that stand for a line
_LINE_HEIGHT, _GAP = 2.0, 0.7  # in widths of a letter


def covered(chart: Chart) -> np.ndarray:
    """Points that stand for its curves, markers, rules and words, of shape (points, 2)."""
    points = np.vstack([np.empty((0, 2)), *(part for mark in chart.marks for part in _outline(chart, mark))])
    return points[(abs(points - 0.5) <= 0.5).all(axis=1)]


def count_within(points: np.ndarray, box: Box | np.ndarray) -> int:
    return int(((points >= box[:2]) & (points <= box[2:])).all(axis=1).sum())


def with_labels_apart(chart: Chart, letters: float, shape: float, *, avoids_curves: bool = True) -> Chart:
    """Each label goes to the side of its point where it hides least, and is left out if it would cover another.

    letters: how many fit across the chart. shape: its height over its width.
    """
    labels = [mark for mark in chart.marks if isinstance(mark, Label)]
    if not labels:
        return chart
    others = [mark for mark in chart.marks if not isinstance(mark, Label)]
    hidden = covered(replace(chart, marks=[m for m in others if avoids_curves or _is_points(m)]))
    taken: list[Box] = []
    kept = []
    for label in labels:
        at = float(chart.x.shares(label.x)), float(chart.y.shares(label.y))
        boxes = {side: _box(label.text, at, side, letters, shape) for side in (label.side, *_SIDES)}
        free = [side for side, box in boxes.items() if not any(_overlap(box, other) for other in taken)]
        if free and all(-0.01 <= share <= 1.01 for share in at):
            # Words that come close to another point would seem to name that.
            near = np.array([-1, -1 / shape, 1, 1 / shape]) * 2 * _GAP / letters * (not avoids_curves)
            side = min(free, key=lambda side: (_sticks_out(boxes[side]), count_within(hidden, boxes[side] + near)))
            taken.append(boxes[side])
            kept.append(replace(label, side=side))
    return replace(chart, marks=[*others, *kept])


def _is_points(mark: Mark) -> bool:
    return isinstance(mark, Trace) and bool(mark.look.marker)


def _box(text: str, at: Sequence[float], side: Sequence[int], letters: float, shape: float) -> Box:
    lines = text.splitlines() or [""]
    size = np.array([max(map(len, lines)), _LINE_HEIGHT * len(lines) / shape]) / letters
    centre = at + np.multiply(side, size / 2 + np.array([_GAP, _GAP / shape]) / letters)
    return (*(centre - size / 2), *(centre + size / 2))  # type: ignore[return-value]


def _overlap(one: Box, other: Box) -> bool:
    return one[0] < other[2] and other[0] < one[2] and one[1] < other[3] and other[1] < one[3]


def _sticks_out(box: Box) -> float:
    return max(0.0, -box[0], -box[1], box[2] - 1, box[3] - 1)


def _outline(chart: Chart, mark: Mark) -> Iterator[np.ndarray]:
    if isinstance(mark, Label):
        across = chart.x.shares(mark.x) + 0.02 * len(mark.text) * (np.linspace(-0.5, 0.5, 9) + mark.side[0] / 2)
        yield np.c_[across, np.full(9, chart.y.shares(mark.y) + 0.04 * mark.side[1])]
    elif isinstance(mark, Rules):
        along = np.arange(0, 1, _STEP)
        for level in getattr(chart, mark.axis).shares(mark.at) if mark.to is None else ():
            yield np.c_[np.full(len(along), level), along][:, :: 1 if mark.axis == "x" else -1]
    else:
        points = np.c_[chart.x.shares(mark.x), chart.y.shares(mark.y)].clip(-1, 2)
        yield points
        if mark.look.stroke != "none" or mark.look.filled:
            steps = np.diff(points, axis=0)
            counts = (np.nan_to_num(np.hypot(*steps.T)) / _STEP).astype(int)
            owner = np.repeat(np.arange(len(steps)), counts)
            rank = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
            yield points[owner] + steps[owner] * (rank / counts[owner])[:, None]
