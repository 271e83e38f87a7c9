"""A river network from a layer of lines: what is read, what is mended, and what is refused."""

from dataclasses import dataclass

import numpy as np
import shapely

from ecotone.errors import InputError
from ecotone.meshing.core.channels import Channels
from ecotone.meshing.core.lines import single_parts
from ecotone.meshing.georeference import reproject
from ecotone.meshing.maps.coordinates import Frame, choose_frame, full_turn, off_the_map
from ecotone.meshing.maps.features import habitats_of, seeks_column
from ecotone.meshing.maps.files import FILE
from ecotone.meshing.maps.gaps import Gaps, describe_place, gaps_for, how_to_settle
from ecotone.meshing.maps.layers import Layer, open_layer
from ecotone.meshing.maps.longitudes import joined
from ecotone.meshing.maps.stream_direction import reversed_reach, rises, true_directions, why_upstream
from ecotone.meshing.maps.stream_network import StreamNetwork, copies_in, network_of
from ecotone.meshing.shapes.drawing import OUTSIDE
from ecotone.model.landscapes.files import Map
from ecotone.model.landscapes.rivers import MOUTHS, SOURCES, River

_ROUNDING = 1e-5  # of the layer's extent: so near, lines were meant to meet, however large the layer
_TOUCHING = 0.01  # metres: the most that lines may miss by and meet unremarked
_SEARCHED = 100.0  # metres round a mouth, for the network that it may have been meant to join
_NAMED = 5  # of the lines that join nothing


@dataclass(frozen=True)
class _Lines:
    """Single lines in the mesh's coordinates, each with its `feature`, `section`, `habitat` and `rise`."""

    layer: Layer
    frame: Frame
    shapes: np.ndarray
    feature: np.ndarray
    section: np.ndarray
    habitat: np.ndarray
    rise: np.ndarray

    def place(self, point: np.ndarray) -> str:
        """In the file's own coordinates."""
        return describe_place(reproject(point, self.frame.mesh, self.frame.file))

    def named(self, network: StreamNetwork, reach: int) -> str:
        return f"feature {self.feature[network.origin[reach]] + 1}"


def read_streams(river: River) -> Channels:
    notes: list[str] = []
    lines = _read(river, notes)
    extent = np.ptp(shapely.total_bounds(lines.shapes).reshape(2, 2), axis=0).max()
    touching = min(_ROUNDING * extent, _TOUCHING)
    gaps = gaps_for(extent, river.max_gap, least=_ROUNDING * extent if river.max_gap is None else touching)
    network, led = network_of(lines.shapes, touching, gaps.closed)
    if not len(network.lines):
        raise InputError.at(("landscape", "max_gap"), "is longer than the river's lines. Lower it.")
    if len(led):
        notes.append(
            f"Ends of lines that miss another line by up to {gaps.closed:.2g} were joined to it "
            f"({len(led):,}, the first at {lines.place(led[0])})."
        )
    network = _without_copies(network, lines, gaps, notes)
    notes += _separate_networks(network, lines, gaps, extent)
    if river.drawn is None:
        _require_downstream(network, lines)
        notes += _unusual_mouths(network, lines)
    points, reach = shapely.get_coordinates(network.lines, return_index=True)
    sides = {SOURCES: network.sources, MOUTHS: network.mouths}
    return Channels(
        ends=network.ends,
        length=shapely.length(network.lines),
        section=lines.section[network.origin],
        habitat=lines.habitat[network.origin],
        names=tuple(map(describe_place, reproject(network.places, lines.frame.mesh, lines.frame.file))),
        sides={side: nodes for side, nodes in sides.items() if len(nodes)},
        surveyed=np.split(points, np.flatnonzero(np.diff(reach)) + 1),
        systems=(lines.frame.file, lines.frame.mesh),
        notes=tuple(notes),
        stretch=lines.frame.stretch,
    )


def _read(river: River, notes: list[str]) -> _Lines:
    assert river.file is not None
    layer = open_layer(river.file, river.layer, "lines", FILE)
    as_map = Map(**{key: getattr(river, key) for key in ("file", "habitats", "other", "attribute", "window")})
    columns = {"attribute": river.attribute, "area": river.area}
    features, table = layer.read(columns, all_columns=seeks_column(as_map), heights=True)
    shapes, feature = _single_lines(features)
    if not len(shapes):
        raise layer.refusal("holds no lines. Choose another file or `layer`.")
    if skipped := len(features) - len(np.unique(feature)):
        notes.append(f"Points, polygons and empty shapes are no reaches, so {skipped:,} of the features are left out.")
    shapes = shapely.reverse(shapes) if river.drawn == "upstream" else shapes
    rise, shapes = rises(shapes), shapely.force_2d(shapes)
    if turn := full_turn(river.crs or layer.crs):
        shapes = _on_one_side(shapes, turn)
    whole = shapely.total_bounds(shapes).reshape(2, 2)
    if river.window is not None:
        shapes, line = _single_lines(shapely.clip_by_rect(shapes, *map(float, river.window)))
        if not len(shapes):
            raise off_the_map(np.array(river.window), whole)
        feature, rise = feature[line], rise[line]

    classes = {name: values[feature] for name, values in table.items() if name != river.area or name == river.attribute}
    habitat, unlisted = habitats_of(as_map, classes, len(shapes), notes)
    kept = habitat != OUTSIDE
    if not kept.all():
        notes.append(f"The lines of {unlisted} belong to no habitat, and are left out. `other` would name them.")
    shapes, feature = shapes[kept], feature[kept]
    frame = choose_frame(layer.crs, river.crs, shapely.total_bounds(shapes).reshape(2, 2), whole)
    notes += [note.partition(" In expressions")[0] for note in frame.notes]
    shapes = shapely.transform(shapes, frame.to_mesh)
    return _Lines(layer, frame, shapes, feature, _sections(river, table, feature), habitat[kept], rise[kept])


def _single_lines(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    parts, origin = single_parts(shapes)
    kept = (shapely.get_dimensions(parts) == 1) & (shapely.length(parts) > 0)
    return parts[kept], origin[kept]


def _on_one_side(shapes: np.ndarray, turn: float) -> np.ndarray:
    """Of longitude 180. Coordinates far beyond a turn are no longitudes, which `choose_frame` will say."""
    return joined(shapes, turn) if abs(shapely.total_bounds(shapes)[::2]).max() <= turn else shapes


def _sections(river: River, table: dict[str, np.ndarray], feature: np.ndarray) -> np.ndarray:
    if river.area is None:
        return np.ones(len(feature))
    values = table[river.area][feature]
    for index, value in enumerate(values):
        try:
            sound = 0 < float(value) < np.inf
        except (TypeError, ValueError):
            sound = False
        if not sound:
            raise InputError.at(
                ("landscape", "area"),
                f"the column {river.area!r} is {value} in feature {feature[index] + 1}, but a cross-section must be a "
                "positive number. Correct it in a GIS.",
            )
    return values.astype(float)


def _without_copies(network: StreamNetwork, lines: _Lines, gaps: Gaps, notes: list[str]) -> StreamNetwork:
    first = copies_in(network, gaps.closed)
    copies = np.flatnonzero(first != np.arange(len(first)))
    if not len(copies):
        return network
    own, original = network.origin, network.origin[first]
    differs = (lines.habitat[own] != lines.habitat[original]) | ~np.isclose(
        lines.section[own], lines.section[original], rtol=1e-6, atol=0
    )
    if differs.any():
        reach = int(differs.argmax())
        raise lines.layer.refusal(
            f"has {lines.named(network, first[reach])} and {lines.named(network, reach)} on the same course from "
            f"{lines.place(network.places[network.ends[reach, 0]])}, with different habitats or areas. Delete one."
        )
    kept, undecided = true_directions(network, first, lines.rise)
    if len(undecided):
        raise lines.layer.refusal(
            f"has the course of {lines.named(network, undecided[0])} once in each direction, so its flow is unknown. "
            "Delete the copy that is drawn upstream."
        )
    notes.append(
        f"Copies of other lines ({len(copies):,}, the first in {lines.named(network, copies[0])}) were left out."
    )
    return network.only(kept)


def _separate_networks(network: StreamNetwork, lines: _Lines, gaps: Gaps, extent: float) -> list[str]:
    """A note, if there are several. Raises InputError if one all but joins another."""
    basin = network.basin
    if not basin.any():
        return []
    note = f"The lines form {basin.max() + 1:,} networks that do not meet"
    alone = np.flatnonzero(np.bincount(basin[network.ends[:, 0]])[basin[network.ends[:, 0]]] == 1)
    if len(alone):
        features = lines.feature[network.origin[alone[:_NAMED]]] + 1
        note += f"; features that join nothing: {', '.join(map(str, features))}"
    note += ". If they should meet, snap their ends together in a GIS."
    mouth, reach, apart = network.near(network.mouths, min(_SEARCHED, extent / 20))
    foreign = basin[mouth] != basin[network.ends[reach, 0]]
    if foreign.any():
        pair = foreign.argmax()
        gap = (
            f"a line that ends at {lines.place(network.places[mouth[pair]])}, "
            f"{apart[pair]:.3g} from {lines.named(network, reach[pair])}"
        )
        if apart[pair] <= gaps.doubtful:
            raise lines.layer.refusal(f"has {gap}, which splits the river. {how_to_settle(apart[pair], gaps)}")
        note += f" The nearest miss is {gap}."
    return [note]


def _require_downstream(network: StreamNetwork, lines: _Lines) -> None:
    if cause := why_upstream(network, lines.rise):
        raise lines.layer.refusal(
            f"seems to be drawn upstream, against the flow: {cause}. "
            'Set drawn = "upstream" to reverse the lines, or drawn = "downstream" if they are right.'
        )
    if found := reversed_reach(network, lines.rise):
        reach, cause = found
        raise lines.layer.refusal(
            f"has a line that seems to be drawn upstream, against the flow: {lines.named(network, reach)}, which ends "
            f"at {lines.place(network.places[network.ends[reach, 1]])}, since {cause}. "
            'Reverse it in a GIS, or set drawn = "downstream" if it is right.'
        )


def _unusual_mouths(network: StreamNetwork, lines: _Lines) -> list[str]:
    """Notes of what is right for a delta or a shore, and is also what reversed lines look like."""
    notes, sources, mouths = [], len(network.sources), network.mouths
    if np.bincount(network.basin[mouths], minlength=1).max() > 1:
        notes.append(
            f"The river has {sources:,} source{'s' * (sources != 1)} and {len(mouths):,} mouths. If it should not "
            'divide, some lines are drawn upstream: reverse those in a GIS, or all with drawn = "upstream".'
        )
    shared = network.places[mouths[network.arriving[mouths] > 1]]
    if len(shared):
        notes.append(f"Several lines end at {lines.place(shared[0])} and none leaves, so it is a mouth.")
    return notes
