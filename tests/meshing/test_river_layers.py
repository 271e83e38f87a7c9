"""Layers of rivers as people have them, against the same river drawn tidily."""

import tracemalloc

import numpy as np
import pytest
import shapely
from scipy.optimize import brentq

import ecotone as e
from ecotone.meshing.rivers.reaches import channels_of
from gis import geojson

STEM, BRANCH = [(0, 3000), (0, 0)], [(800, 2600), (0, 2000)]
UPPER, MIDDLE, LOWER = [(0, 3000), (0, 2000)], [(0, 2000), (0, 1000)], [(0, 1000), (0, 0)]


def river(folder, lines, columns=None, **keys):
    return e.River(file=geojson(folder / "river.geojson", lines, **columns or {}), **{"other": "stream"} | keys)


def growth(landscape, diffusion=3e6, **species):
    species = {"boundary": {"mouths": "absorbing"}} | species
    trout = e.Species(diffusion=diffusion, reaction="trout * (1 - trout)", **species)
    return e.invasion(e.Model(landscape=landscape, species={"trout": trout}))


def with_heights(line):
    return [(x, y, 100 + y / 50) for x, y in line]


NESTED = shapely.GeometryCollection([shapely.MultiLineString([STEM, BRANCH]), shapely.Point(5, 5)])
UNTIDY = {
    "a copy": ([STEM, BRANCH, BRANCH], "Copies of other lines (1,"),
    "a copy a little aside": ([STEM, BRANCH, [(800.1, 2600), (400, 2300.2), (0.1, 2000)]], "Copies"),
    "a reversed copy first": ([BRANCH[::-1], STEM, BRANCH], "Copies"),
    "tiles that overlap": ([[(0, 3000), (0, 900)], [(0, 1100), (0, 0)], BRANCH], "Copies"),
    "each drawn to the sea": ([[*UPPER, (0, 0)], [*BRANCH, (0, 0)]], "Copies"),
    "in a collection": ([NESTED], ""),
    "short": ([STEM, [(800, 2600), (0.2, 2000.15)]], "were joined"),
    "over": ([STEM, [(800, 2600), (-0.2, 1999.85)]], "were joined"),
    "over, and noded": ([UPPER, [(0, 2000), (0, 0)], BRANCH, [(0, 2000), (-0.2, 1999.85)]], "were joined"),
    "ends that miss": ([[(0, 3000), (0, 1000.3)], LOWER, BRANCH], "were joined"),
    "a confluence that misses": ([UPPER, BRANCH, [(0, 1999.7), (0, 0)]], "were joined"),
    "with heights": ([with_heights(STEM), with_heights(BRANCH)], ""),
}


@pytest.mark.parametrize("how", UNTIDY)
def test_an_untidy_layer_is_the_tidy_river(tmp_path, how):
    lines, note = UNTIDY[how]
    found = growth(river(tmp_path, lines))
    assert found.growth_rate == pytest.approx(0.46945, abs=1e-5)
    assert note in " ".join(found.warnings) if note else not found.warnings


def test_two_courses_between_the_same_nodes_are_a_braid(tmp_path):
    arms = [[(0, 2000), (side, 1600), (0, 1200)] for side in (-300, 300)]
    assert channels_of(river(tmp_path, [UPPER, *arms, [(0, 1200), (0, 0)]])).length.sum() == pytest.approx(
        1000 + 2 * 1000 + 1200
    )


@pytest.mark.parametrize(
    ("lines", "columns", "words"),
    [
        ([STEM, BRANCH, BRANCH], {"a": [1, 2, 3]}, "feature 2 and feature 3 on the same course"),
        ([STEM, STEM[::-1]], {}, "once in each direction"),
        ([with_heights(line)[::-1] for line in (STEM, BRANCH)], {}, 'drawn upstream.*Set drawn = "upstream"'),
        ([with_heights(UPPER), with_heights(MIDDLE), with_heights(BRANCH)[::-1]], {}, "feature 3.*it rises by 12"),
        ([UPPER, BRANCH, MIDDLE[::-1], LOWER], {}, "upstream.*feature 3.*head-on"),
        ([STEM[::-1], *([(0, y), (300, y + 99)] for y in (500, 1000, 1500, 2000))], {}, "divides at 4 junctions"),
        ([STEM, [(800, 2600), (2, 2000)]], {}, r"ends at \(500002, 5002000\), 2 from feature 1.*max_gap = 2.6"),
    ],
)
def test_what_a_layer_leaves_open_is_refused(tmp_path, lines, columns, words):
    with pytest.raises(e.InputError, match=words):
        channels_of(river(tmp_path, lines, columns, area=next(iter(columns), None)))


def test_the_user_settles_the_direction_and_the_gaps(tmp_path):
    upstream = [with_heights(line)[::-1] for line in (STEM, BRANCH)]
    assert growth(river(tmp_path, upstream, drawn="upstream")).growth_rate == pytest.approx(0.46945, abs=1e-5)
    assert len(channels_of(river(tmp_path, upstream, drawn="downstream")).sides["mouths"]) == 2
    assert "1 source and 2 mouths" in channels_of(river(tmp_path, [STEM[::-1], BRANCH[::-1]])).notes[0]
    apart = [STEM, [(800, 2600), (2, 2000)]]
    assert [len(channels_of(river(tmp_path, apart, max_gap=gap)).length) for gap in (1, 3)] == [2, 3]


def test_a_boundary_that_would_act_nowhere_is_refused(tmp_path):
    ring = river(tmp_path, [STEM, [(0, 0), (900, 1500), (0, 3000)]])
    for boundary in ({"mouths": "absorbing"}, "absorbing"):
        with pytest.raises(e.InputError, match=r"boundary.*would act nowhere"):
            growth(ring, boundary=boundary)
    disc = e.Map(file=geojson(tmp_path / "disc.geojson", [shapely.Point(0, 0).buffer(500, 4)]), other="land")
    with pytest.raises(e.InputError, match=r"boundary\.left: would act nowhere"):
        growth(disc, boundary={"left": "absorbing"})


def test_a_large_river_is_drawn_in_little_memory():
    """A dense layout of its 3,000 nodes would hold matrices of 72 MB."""
    reaches = [
        e.Reach(from_=f"n{node}", to=f"n{node // 2}", length=100 + node % 7, habitat="a") for node in range(1, 3000)
    ]
    channels = channels_of(e.River(reaches=reaches))
    tracemalloc.start()
    courses = np.array(channels.courses)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6
    assert courses[:, 1, 0] - courses[:, 0, 0] == pytest.approx(channels.length)
    assert len(np.unique(courses[:, 0], axis=0)) == len(reaches)


@pytest.mark.parametrize(
    "lines",
    [
        [[(-1200, 1600), (0, 0)], [(1200, 1600), (0, 0)]],
        [[(0, 1600), (side, 800), (0, 0)] for side in (-600, 600)],
    ],
    ids=["two streams", "a braid"],
)
def test_a_node_at_which_lines_only_end_is_a_mouth(tmp_path, lines):
    landscape = river(tmp_path, lines)
    assert growth(landscape, 2e6).growth_rate == pytest.approx(1 - 2e6 * (np.pi / 4000) ** 2, abs=1e-5)
    # Carried out by a current v, with no flux at the source: k tan(k L / 2) = v / (2 D).
    wave = brentq(lambda k: k * np.tan(1000 * k) - 900 / 4e6, 1e-9, 1.5e-3)
    found = growth(landscape, 2e6, drift=900, boundary={"mouths": "outflow"})
    assert found.growth_rate == pytest.approx(1 - 900**2 / 8e6 - 2e6 * wave**2, abs=1e-5)
    assert not any("discharge" in warning for warning in found.warnings)
