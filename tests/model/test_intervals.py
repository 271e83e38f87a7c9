"""Bounds on an expression hold all its values in a box, and close in as the box shrinks."""

import numpy as np
import pytest

from ecotone.model.expressions.algebra import compiled
from ecotone.model.expressions.intervals import enclosure
from ecotone.model.expressions.parsing import parse


@pytest.mark.parametrize(
    "text",
    [
        "exp(-((a - 0.3) / 0.2)^2) * b",
        "where(hypot(a, b - 1) < 0.7, 3 + a, -b)",
        "sin(5 * a) * cos(3 * b) - abs(a - b)",
        "sech(4 * a) + min(a, b)^3 / (1 + b^2)",
        "(0.2 < a < 0.5) * clip(b, 0, 1) + floor(a + b)",
    ],
)
def test_an_enclosure_holds_every_value_and_is_tight_on_small_boxes(text):
    expression, random = parse(text), np.random.default_rng(3)
    symbols, evaluate = compiled((expression,))
    corners = random.uniform(-2, 2, (2, 200))
    for side in (1.5, 1e-7):
        low, high = enclosure(expression, {s: (at, at + side) for s, at in zip(symbols, corners, strict=True)})
        (values,) = evaluate(*(corners[:, None] + side * random.random((2, 50, 200))))
        assert (low <= values + 1e-12).all() and (values <= high + 1e-12).all()
    assert (high - low).max() < 1e-5
