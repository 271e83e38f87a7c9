"""Signs that a river's lines are not drawn in the direction of its flow, from their heights and their junctions."""

import numpy as np
import shapely

from ecotone.meshing.maps.stream_network import StreamNetwork

_LEAST_RISE = 0.5  # metres; heights from a terrain model are no better
_DEEPEST = -500  # metres; a lower height is a mark of missing data
_FORKS_OF_A_DELTA = 2  # so many more forks than confluences are no sign yet


def rises(lines: np.ndarray) -> np.ndarray:
    """How much higher each line ends than it starts, or 0 if its heights do not tell."""
    first, last = (shapely.get_z(shapely.get_point(lines, end)) for end in (0, -1))
    known = np.minimum(first, last) > _DEEPEST
    return np.where(known, last - first, 0.0)


def why_upstream(network: StreamNetwork, rise: np.ndarray) -> str | None:
    """What shows that the whole layer is drawn against the flow. `rise` is by line, before any was cut."""
    rising, falling = (rise > _LEAST_RISE).sum(), (rise < -_LEAST_RISE).sum()
    if rising > falling or (rise.sum() > _LEAST_RISE and not (rise < 0).any()):
        return f"the heights rise along {(rise > 0).sum():,} of its {len(rise):,} lines"
    forks, confluences = (network.leaving > 1).sum(), (network.arriving > 1).sum()
    if not falling and forks > 2 * confluences + _FORKS_OF_A_DELTA:
        return f"it divides at {forks:,} junctions, and joins at {confluences:,}"
    return None


def reversed_reach(network: StreamNetwork, rise: np.ndarray) -> tuple[int, str] | None:
    """One reach that seems to be drawn against the rest, and why."""
    tail, head = network.ends.T
    from_fork = network.leaving[tail] > 1
    to_meeting = (network.leaving[head] == 0) & (network.arriving[head] > 1)
    rise = rise[network.origin]
    uphill = np.flatnonzero((rise > _LEAST_RISE) & (from_fork | to_meeting))
    if len(uphill):
        return int(uphill[0]), f"it rises by {rise[uphill[0]]:.3g}"

    # A reversed stretch leaves a fork and ends head-on. The arms of a braid do too, but they close a loop.
    basin = network.basin
    has_loops = np.bincount(basin[tail]) >= np.bincount(basin)
    other_mouths = np.bincount(basin[network.mouths], minlength=len(has_loops)) > 1
    only_one = np.bincount(head, from_fork, len(basin))[head] == 1
    suspect = to_meeting & other_mouths[basin[head]] & (rise > -_LEAST_RISE)
    suspect &= (from_fork & only_one) | ~has_loops[basin[head]]
    if suspect.any():
        likeliest = np.argmax(suspect.astype(int) + (suspect & from_fork))
        return int(likeliest), "it meets another line head-on, where the water has no way out"
    return None


def true_directions(network: StreamNetwork, first: np.ndarray, rise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each set of copies, one that runs with the flow; and the sets that are drawn both ways, and leave it open.

    first: as from `copies_in`. Heights decide, or else the way that makes fewer forks and dead ends.
    """
    kept = np.unique(first)
    opposed = np.flatnonzero(network.ends[:, 0] != network.ends[first, 0])
    doubled, index = np.unique(first[opposed], return_index=True)
    settled = network.ends[np.setdiff1d(kept, doubled)]
    leaving, arriving = (np.bincount(nodes, minlength=len(network.places)) for nodes in settled.T)

    def oddities(tail: np.ndarray, head: np.ndarray) -> np.ndarray:
        return (leaving[tail] > 0).astype(int) + ((leaving[head] == 0) & (arriving[head] > 0))

    tail, head = network.ends[doubled].T
    climb = rise[network.origin[doubled]] - rise[network.origin[opposed[index]]]
    against = np.where(abs(climb) > _LEAST_RISE, climb, oddities(tail, head) - oddities(head, tail))
    kept[np.searchsorted(kept, doubled[against > 0])] = opposed[index[against > 0]]
    return kept, doubled[against == 0]
