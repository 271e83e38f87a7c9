"""A species has one colour in all default figures of a scenario, by its place in the model."""

from collections import defaultdict
from collections.abc import Sequence

from ecotone.model.questions.figures import Curve
from ecotone.output.charts.colours import curve_colour


def species_colours(species: Sequence[str]) -> dict[str, str]:
    return {name: curve_colour(index, len(species)) for index, name in enumerate(species)}


def colours_by_path(curves: Sequence[Curve], species: Sequence[str]) -> dict[str, str]:
    """For the curves of a panel that show a species. Empty if its colours tell something else apart, as habitats."""
    colours, found, asked = species_colours(species), {}, defaultdict(set)
    for curve in curves:
        steps = str(curve.y).split(".")[1:]
        owner = next((step for step in steps if step in colours), None)
        if owner and curve.colour != "black":
            found[str(curve.y)] = colours[owner]
            automatic = "blue" if curve is curves[0] else curve.y  # Each later one takes a new colour.
            asked[owner].add(curve.colour or automatic)
    return found if all(len(each) == 1 for each in asked.values()) else {}
