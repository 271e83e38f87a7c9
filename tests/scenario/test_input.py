"""Scenario files as people write them: read alike however they were saved, and refused with the cause if wrong."""

import codecs
import copy
import math
import tomllib
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ecotone
from chance import REPEATABLE, within_cpu_seconds
from commands import ROOT, on_a_line, written
from ecotone.scenario.inspection import inspect
from ecotone.scenario.reading import assignments

CLEAN = """\
title = "Écureuils à Genève"

[parameters]
alpha = 0.7
small = 2e-3
"mortalité" = -0.5
r = { good = 1.0, poor = "mortalité" }

[landscape]
kind = "periodic"
patches = [{ habitat = "good", length = 1 }, { habitat = "poor", length = 2 }]

[species.u]
diffusion = { good = 1, poor = 2 }
reaction = "u * (r - u - 0.8 * v)"
initial = "small * x^2"
edges = [{ between = ["good", "poor"], preference = "alpha" }]

[species.v]
diffusion = 1
reaction = "v * (r - v)"
initial = 0.5

[studies.spread]
kind = "invasion"
invader = "u"
residents = ["v"]

[studies.run]
kind = "simulate"
until = 1
"""


def edited(*changes):
    text = CLEAN
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    return text


def refusal(folder, data, **options):
    with pytest.raises(ecotone.InputError) as caught:
        inspect(ecotone.load(written(folder, data), **options).model)
    return caught.value


SAVED = {
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "decomposed": unicodedata.normalize("NFD", CLEAN).encode(),
    "bare accent": edited('"mortalité" =', "mortalité =").encode(),
    "minus": edited("-0.5", "−0.5").encode(),
    "dash in cp1252": edited("-0.5", "–0.5").encode("cp1252"),
    "power of ten": edited("2e-3", "2 × 10⁻³").encode(),
    "curly quotes": edited('"periodic"', "“periodic”").encode(),
    "hard spaces": edited("alpha = 0.7", "alpha\u00a0=\u00a00.7").encode(),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, how):
    (path := tmp_path / "saved.toml").write_bytes(SAVED[how])
    assert ecotone.load(path).as_run() == ecotone.load(written(tmp_path, CLEAN)).as_run()


@pytest.mark.parametrize(
    ("raw", "words"),
    [
        ('\ntitle = "Белки в лесу"'.encode("cp1251"), "line 2 is not text"),
        ('\ntitle = "森のリスたち"'.encode("cp932"), "line 2 is .*UTF-8"),
        ('title = "Genève"\n'.encode() + "# forêt".encode("cp1252"), "line 2 is in another encoding"),
        (f"```toml\n{CLEAN}```".encode(), "Markdown fence"),
    ],
    ids=["cp1251", "cp932", "mixed", "fence"],
)
def test_text_that_could_only_be_guessed_at_is_refused(tmp_path, raw, words):
    (path := tmp_path / "saved.toml").write_bytes(raw)
    with pytest.raises(ecotone.InputError, match=words):
        ecotone.load(path)


def test_typeset_signs_in_expressions_mean_the_same(tmp_path):
    clean = ecotone.load(written(tmp_path, CLEAN))
    pasted = ecotone.load(written(tmp_path, edited("u * (r - u - 0.8 * v)", "u × (r − u – 0.8·v)", "x^2", "x²")))
    for key in ("reaction", "initial"):
        ours, theirs = (each.scope.expression(getattr(each.species["u"], key), "good") for each in (clean, pasted))
        assert ours == theirs


@pytest.mark.parametrize("name", ["gamma", "lambda", "E", "I", "N", "S", "α", "µ", "écureuil", "pi", "exp", "x", "t"])
@pytest.mark.parametrize("role", ["parameter", "species"])
def test_any_name_works_and_hides_a_built_in_one(tmp_path, name, role):
    rate, density = (name, "u") if role == "parameter" else ("r", name)
    text = f"""
        parameters.{rate} = 0.75
        landscape = {{ kind = "network", patches = [{{ habitat = "forêt" }}] }}
        [species.{density}]
        reaction = {{ forêt = "{density} * ({rate} - {density})" }}
    """
    model = ecotone.load(written(tmp_path, text))
    assert ecotone.steady(model).mean[density]["forêt"] == pytest.approx(0.75, rel=1e-6)


@pytest.mark.parametrize("spelling", ['"my maps/land cover.asc"', r"'my maps\land cover.asc'"])
def test_paths_are_relative_to_the_scenario_and_may_have_spaces(tmp_path, spelling):
    (folder := tmp_path / "field work" / "my maps").mkdir(parents=True)
    (folder / "land cover.asc").write_text("ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 3\n1 2\n")
    text = f'species.u.diffusion = 1\n[landscape]\nkind = "map"\nfile = {spelling}\nhabitats = {{ a = [1, 2] }}'
    assert inspect(ecotone.load(written(folder.parent, text, "my model.toml")).model).areas == {"a": 18}


PATCHES = CLEAN[CLEAN.index('kind = "periodic"') : CLEAN.index("\n\n[species.u]")]
EDGE = '{ between = ["good", "poor"], preference = "alpha" }'
# What is written in place of what, and the words of the one message that it must get.
MISTAKES = [
    ("0.8 * v", "2v", ["species.u.reaction", "2 * v"]),
    ("0.8 * v", "0,8 * v", ["species.u.reaction", "decimal comma"]),
    ("u * (r", "u (r", ["species.u.reaction", "u * (...)"]),
    ("0.8 * v", "1 / 2 v", ["operator is missing"]),
    ("alpha = 0.7", "alpha = 0,7", ["line 4", "decimal comma"]),
    ("length = 2", "length = 2,5", ["line 11", "decimal comma"]),
    ("alpha = 0.7", "alpha = .7", ["line 4", "both sides"]),
    ("alpha = 0.7", "alpha = 7/10", ["line 4", "quotes"]),
    ("alpha = 0.7", "alpha = 0.7\nalpha = 0.6", ["line 5", "twice"]),
    ("alpha = 0.7", 'alpha = "70%"', ["parameters.alpha", "70%"]),
    ("alpha = 0.7", "alpha = true", ["parameters.alpha", "a number"]),
    ("alpha = 0.7", "alpha = nan", ["parameters.alpha", "finite"]),
    ("alpha = 0.7", 'alpha = "beta"\nbeta = "alpha"', ["alpha -> beta -> alpha"]),
    ("alpha = 0.7", "alpha = 0.7\nv = 1", ["species.v", "already a name"]),
    (PATCHES, 'kind = "mesh"\nfile = "C:\\Users\\me\\a.msh"', ["Windows path"]),
    (PATCHES, 'kind = "mesh"\nfile = "new\\reserve.msh"', ["landscape.file", "Windows path"]),
    (PATCHES, 'kind = "mesh"\nfile = "absent.msh"', ["landscape.file", "absent.msh"]),
    ('"periodic"', '"periodc"', ["landscape.kind", "'periodc'", "'periodic'"]),
    ("[landscape]", "[landscap]", ["landscap", "'landscape'"]),
    ("[parameters]", "[params]", ["params", "'parameters'"]),
    ("length = 2", "length = -2", ["landscape.patches[1].length", "-2", "positive"]),
    ("length = 2", "length = 1e-20", ["landscape.patches[1].length", "too short"]),
    ('"simulate"\nuntil = 1', '"steady"\nspecies = []', ["studies.run.species", "empty"]),
    ("length = 2", "lenght = 2", ["lenght", "'length'"]),
    ("diffusion = 1", "difusion = 1", ["species.v.difusion", "'diffusion'"]),
    ("diffusion = 1", "diffusion = -1", ["species.v.diffusion", "-1", "zero or more"]),
    ("diffusion = 1", 'diffusion = "1 + w"', ["species.v.diffusion", "'w'"]),
    ("good = 1, poor = 2", "good = 1", ["species.u.diffusion", "'poor'", "default"]),
    ("good = 1, poor = 2", "good = 1, pooor = 2", ["species.u.diffusion.pooor", "'poor'"]),
    (', poor = "mortalité"', "", ["parameters.r", "'poor'"]),
    ("good = 1.0", "Good = 1.0", ["parameters.r.Good", "'good'"]),
    ("small * x", "smal * x", ["species.u.initial", "'smal'", "'small'"]),
    ("small * x^2", "small * y", ["species.u.initial", "uses y"]),
    ("initial = 0.5", "initial = -0.5", ["species.v.initial", "-0.5"]),
    ("initial = 0.5", "initial = [0.5]", ["species.v.initial", "[0.5]"]),
    ("initial = 0.5", 'initial = "stedy"', ["species.v.initial", "'steady'"]),
    ("initial = 0.5", "", ["species.v.initial"]),
    ('["good", "poor"]', '["good", "pour"]', ["species.u.edges[0].between", "'pour'", "'poor'"]),
    (EDGE, EDGE + ', { between = ["poor", "good"], jump = 2 }', ["species.u.edges[1]", "contradicts"]),
    ('preference = "alpha"', 'preference = "alpha", jump = 2', ["species.u.edges[0]", "contradict"]),
    ('preference = "alpha"', "preference = 0", ["edges[0].preference", "between 0 and 1"]),
    ("alpha = 0.7", "alpha = 1", ["edges[0].preference", "'alpha' = 1", "between 0 and 1"]),
    ('invader = "u"', 'invader = "U"', ["studies.spread.invader", "'U'", "'u'"]),
    ('["v"]', '"v"', ["studies.spread.residents", "a list"]),
    ('invader = "u"\nresidents = ["v"]', 'residents = "v"', ["studies.spread.residents", "a list"]),
    ("until = 1", "times = [1, -2]", ["studies.run.times[1]", "-2"]),
    ("until = 1", "until = 1\nsweep = { alfa = [0.1] }", ["studies.run.sweep.alfa", "'alpha'"]),
    ("until = 1", "until = 1\nsweep = { alpha = 0.1 }", ["studies.run.sweep.alpha", "0.1"]),
    ("until = 1", "until = 1\nsweep = { alpha = { from = 0.1 } }", ["studies.run.sweep.alpha.to", "missing"]),
    ("until = 1", "until = 1\nset = { alpha = 2 }", ["studies.run.set", "preference"]),
    ("until = 1", "until = 1\nprobes = { a = [1, 2, 3] }", ["studies.run.probes.a", "3"]),
    ("until = 1", "until = 1\n[numerics]\ntolerence = 1e-4", ["numerics.tolerence", "'tolerance'"]),
    ("until = 1", 'until = 1\n[figures.f]\npanels = [{ x_limits = [0, "alfa"] }]', ["figures.f.panels[0]", "'alpha'"]),
    ('invader = "u"', 'invader = "u"\ndirection = 90', ["studies.spread.direction", "rightwards"]),
    ("title =", "format = 2\ntitle =", ["format", "Upgrade"]),
]


@pytest.mark.parametrize(("old", "new", "words"), MISTAKES, ids=range(len(MISTAKES)))
def test_one_mistake_gets_one_message_with_its_file_key_and_cause(tmp_path, old, new, words):
    error = refusal(tmp_path, edited(old, new))
    assert len(error.mistakes) == 1, str(error)
    assert all(word in str(error) for word in ["scenario.toml", *words]), str(error)


def test_a_corridor_cannot_be_wider_than_its_habitats(tmp_path):
    landscape = {"kind": "corridor", "width": "w", "length": 1, "areas": [4, 9]}
    data = {"parameters": {"w": 2.5}, "landscape": landscape, "species": {"u": {"diffusion": 1}}}
    assert "landscape.width: is 2.5, wider than the smaller habitat (2 across)" in str(refusal(tmp_path, data))


@pytest.mark.parametrize("landscape", ["length = 2", "length = -2"])
def test_all_mistakes_come_at_once(tmp_path, landscape):
    text = edited(
        "length = 2", landscape, "diffusion = 1", "difusion = 1", "0.8 * v", "c * w", "initial = 0.5", "initial = -1",
        'invader = "u"', 'invader = "z"', "until = 1", "until = 0",
    )  # fmt: skip
    error = refusal(tmp_path, text)
    assert sorted(str(mistake).partition(":")[0] for mistake in error.mistakes) == [
        *(["landscape.patches[1].length"] if "-" in landscape else []),
        "species.u.reaction", "species.u.reaction", "species.v.difusion", "species.v.initial",
        "studies.run.until", "studies.spread.invader",
    ]  # fmt: skip
    assert "'c'" in str(error) and "'w'" in str(error)


def test_set_reads_numbers_expressions_tables_and_numerics(tmp_path):
    texts = ["alpha=1/4", "r.poor=−1", "numerics.tolerance=1e-5", "numerics.petsc.ksp_type=cg"]
    loaded = ecotone.load(written(tmp_path, CLEAN), assignments(texts))
    assert (loaded.scope.number("alpha"), loaded.scope.number("r", "poor")) == (0.25, -1)
    assert loaded.numerics == ecotone.Numerics(tolerance=1e-5, petsc={"ksp_type": "cg"})


@pytest.mark.parametrize(
    ("text", "words"),
    [("alfa=1", "'alpha'"), ("alpha=0,5", "decimal comma"), ("r.pour=1", "'poor'"), ("small=-1", "studies.run.until")],
)
def test_set_is_checked_like_the_file(tmp_path, text, words):
    assert words in str(refusal(tmp_path, edited("until = 1", 'until = "small"'), set=assignments([text])))


def sweeping(points):
    grid = {"from": 0, "to": 1, "points": points}
    return on_a_line({"s": {"kind": "invasion", "sweep": {"r": grid, "k": grid}}}, parameters={"k": 1})


DOUBLING = {f"p{n}": f"sin(p{n + 1}) + cos(p{n + 1})" for n in range(40)}
PAST_A_LIMIT = {
    "20000": on_a_line({}, reaction="u + " * 10_000 + "u"),
    "nested": on_a_line({}, reaction="(" * 500 + "u" + ")" * 500),
    "power": on_a_line({}, reaction="9^9^9^9"),
    "chain": on_a_line({}, parameters={f"p{n}": f"p{n + 1}" for n in range(500)} | {"p500": 1}),
    "written out": on_a_line({}, parameters=DOUBLING | {"p40": "u"}),
    "1,000,000": sweeping(10**6),
    "the limit is 1,000,000": sweeping("10^6"),
    "100,000": on_a_line({"s": {"kind": "simulate", "until": 1, "frames": 10**9}}),
    "1,000,000,000 steps": on_a_line({"s": {"kind": "simulate", "until": 1}}, numerics={"time_step": 1e-12}),
    "limit is 8": on_a_line({}, numerics={"degree": 50}),
    "limit is 1,000.": on_a_line({"s": {"kind": "modes", "count": 10**9}}),
    "cells": on_a_line({}) | {"landscape": on_a_line({})["landscape"] | {"repeat": 10**12}},
    "nested too deeply": "a = " + "[" * 5000 + "]" * 5000,
}  # fmt: skip


@pytest.mark.parametrize("words", PAST_A_LIMIT)
def test_past_a_limit_is_refused_at_once(tmp_path, words):
    with within_cpu_seconds(3):
        message = str(refusal(tmp_path, PAST_A_LIMIT[words]))
    assert words in message and len(message) < 1500


def test_too_many_unknowns_are_refused_before_meshing(tmp_path):
    path = written(tmp_path, on_a_line({"s": {"kind": "invasion"}}, numerics={"cell_size": 1e-11}))
    with pytest.raises(ecotone.InputError, match=r"cell_size.*(unknowns|cells)"):
        ecotone.run(path, tmp_path / "out", plots=False, quiet=True)


@within_cpu_seconds(10)
def check(path):
    """What `ecotone check` does. Any error but ours fails the test."""
    try:
        loaded = ecotone.load(path)
        inspect(loaded.model)
    except ecotone.InputError as error:
        assert error.mistakes and "object at 0x" not in str(error)
    else:
        assert ecotone.load(written(path.parent, loaded.as_run(), "again.toml")).as_run() == loaded.as_run()


@settings(REPEATABLE, max_examples=150)
@given(st.binary(max_size=200) | st.text(max_size=200).map(str.encode))
def test_random_files_get_our_own_error(tmp_path, raw):
    (path := tmp_path / "random.toml").write_bytes(raw)
    check(path)


@settings(REPEATABLE, max_examples=200)
@given(st.integers(0, len(CLEAN)), st.integers(0, 12), st.text("\"'[]{}=,.#\\\n -−e019uxé“”×", max_size=3))
def test_slips_of_the_keyboard_get_a_result_or_our_own_error(tmp_path, where, removed, typed):
    check(written(tmp_path, CLEAN[:where] + typed + CLEAN[where + removed :]))


def places(tree, path=()):
    for key, branch in tree.items() if isinstance(tree, dict) else enumerate(tree) if isinstance(tree, list) else ():
        yield (*path, key)
        yield from places(branch, (*path, key))


NETWORK = {
    "parameters": {"m": 1, "r": {"a": 1, "default": -1}},
    "landscape": {"kind": "network", "patches": [{"habitat": "a", "size": 2}, {"habitat": "b", "name": "B"}]},
    "species": {"u": {"reaction": "r * u", "initial": 1, "migration": [{"from": "a", "to": "B", "rate": "m"}]}},
    "numerics": {"tolerance": 0.01, "petsc": {"ksp_type": "cg"}},
    "studies": {
        "t": {"kind": "threshold", "parameter": "m", "between": [0, 2], "set": {"r.a": 2}, "numerics": {"degree": 2}},
        "s": {"kind": "simulate", "times": [0, 1], "sweep": {"m": {"from": 1, "to": 2, "log": True, "points": 2}}},
        "f": {"kind": "formula", "derived": {"twice": "2 * m"}, "sweep": {"m": [1, 2]}},
    },
}
PLANE = {
    "landscape": {"kind": "plane", "size": [2, 1], "background": "a", "repeat": [2, 1],
                  "shapes": [{"habitat": "b", "rectangle": [0.5, 0, 1, 1]}]},
    "species": {"u": {"diffusion": [[1, 0], [0, 2]], "affinity": {"a": 2, "b": 1}, "boundary": {"left": {"leak": 1}}}},
    "studies": {"m": {"kind": "modes", "count": 2, "reduction": "compartments", "compartments": 2, "compare": True}},
}  # fmt: skip
CHANCY = {
    "parameters": {"b": 1.5},
    "random": {"luck": {"values": [0, 0.3], "chances": [0.4, 0.6]}},
    "kernels": {"k": {"shape": "student", "scale": 0.3, "degrees": 3}},
    "landscape": {"kind": "line", "patches": [{"habitat": "a", "length": 2}]},
    "species": {
        "u": {
            "diffusion": 1,
            "reaction": "b * k(u) - luck * u",
            "release": [{"at": 1, "individuals": 3, "spread": 0.1}],
        }
    },
    "seasons": [{"duration": 1, "pulse": {"u": "0.5 * u"}}],
    "events": [{"time": 1, "set": {"b": 1}}],
    "studies": {
        "r": {"kind": "risk", "times": [2], "births": {"u": "b * k(u)"}, "floor": {"u": 1}},
        "e": {"kind": "establishment", "births": {"u": "b * k(u)"}, "from": {"a": 1}, "set": {"luck": 0}},
    },
}
WIDTH = tomllib.loads((ROOT / "scenarios" / "corridor-width.toml").read_text())
SOUND = [tomllib.loads(CLEAN), NETWORK, PLANE, WIDTH, CHANCY]
ODD = [None, 0, -1, 0.5, 10**30, 1e-300, 1e299, math.inf, math.nan, True, "", "x", "u", "t", "1/0", "log(-1)", "alpha",
       "default", "steady", "r.good", "r.", [], [1], ["u", "u"], [[1, 2], [3, 4]], {}, {"default": "x"},
       {"raster": "."}, {"kind": []}]  # fmt: skip


@pytest.mark.parametrize("examples", [120, pytest.param(400, marks=pytest.mark.slow)])
def test_odd_values_anywhere_get_a_result_or_our_own_error(tmp_path, examples):
    @settings(REPEATABLE, max_examples=examples)
    @given(st.data())
    def with_odd_values(data):
        check(written(tmp_path, spoilt(data)))

    with_odd_values()


@pytest.mark.parametrize("without", [(), ("random",), ("random", "events")])
def test_a_species_that_is_no_table_is_refused_whatever_happens_in_time(tmp_path, without):
    tree = {key: value for key, value in CHANCY.items() if key not in without} | {"species": {"u": 0}}
    with pytest.raises(ecotone.InputError, match=r"species\.u"):
        ecotone.load(written(tmp_path, tree))


def spoilt(data):
    """A sound scenario, in which one or two values are odd or missing."""
    tree = copy.deepcopy(data.draw(st.sampled_from(SOUND)))
    for _ in range(data.draw(st.integers(1, 2))):
        *path, last = data.draw(st.sampled_from(list(places(tree))))
        branch = tree
        for key in path:
            branch = branch[key]
        branch[last] = copy.deepcopy(data.draw(st.sampled_from(ODD)))
        if branch[last] is None:
            del branch[last]
    return tree


@pytest.mark.parametrize("sweep", [{}, {"r": [0.5, 1.5]}], ids=["once", "swept"])
def test_a_derived_result_whose_name_became_a_key_later_stands_beside_it(tmp_path, monkeypatch, sweep):
    names = ("conclusion", "units", "resident_state", "reproduction_number")
    study = {"kind": "invasion", "sweep": sweep, "derived": dict.fromkeys(names, "2 * growth_rate")}
    monkeypatch.setattr("ecotone.output.figures.style.save", lambda *_: None)  # The figures are drawn, but not written.
    path = written(tmp_path, on_a_line({"it": study}, parameters={"r": 1.5}))
    result = ecotone.run(path, tmp_path / "out")["studies"]["it"]
    last = result["sweep"][-1] if sweep else result
    assert [last[f"derived_{name}"] for name in names] == pytest.approx([3.0] * 4)
    assert "grows" in result["conclusion"]
    assert "reproduction_number" in (tmp_path / "out" / "it" / ("sweep.csv" if sweep else "results.csv")).read_text()
