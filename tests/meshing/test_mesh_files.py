"""gmsh files as people save them."""

from math import pi
from pathlib import Path

import gmsh
import numpy as np
import pytest

from ecotone.errors import InputError
from ecotone.meshing.core.cells import quadrilateral_jacobians, triangle_jacobians
from ecotone.meshing.core.coarse_mesh import Fineness
from ecotone.meshing.files.mesh_files import read_mesh_file, survey_mesh_file
from ecotone.model.landscapes.files import Mesh

RESERVE = Path(__file__).parents[2] / "meshes" / "reserve.geo"
SHAPES = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 3, 2};
Disk(2) = {1.2, 1, 0, 0.6};
BooleanFragments{ Surface{1, 2}; Delete; }{}
Mesh.MeshSizeMax = 0.2;
"""
GROUPS = """
Physical Surface("forêt", 4) = {2};
Physical Surface(9) = {3};
Physical Curve("road", 1) = Curve In BoundingBox{-1, -0.1, -1, 4, 0.1, 1};
"""
ISLAND = SHAPES + GROUPS


def geo(folder, script, name="island.geo"):
    (folder / name).write_text(script, encoding="utf-8")
    return Mesh(file=folder / name)


def msh(folder, script, version=4.1, binary=0, dimension=2):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(geo(folder, script + "\n").file))
        gmsh.model.mesh.generate(dimension)
        tags = gmsh.model.mesh.getNodes()[0]
        gmsh.model.mesh.renumberNodes(tags, 7 * tags[::-1] + 100)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(folder / "island.msh"))
    finally:
        gmsh.finalize()
    return Mesh(file=(folder / "island.msh").rename(folder / "mon île.MSH"))


def by_hand(folder, nodes, elements):
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(nodes))]
    lines += [f"{number} {node}" for number, node in enumerate(nodes, 1)]
    lines += ["$EndNodes", "$Elements", str(len(elements))]
    lines += [f"{number} {element}" for number, element in enumerate(elements, 1)]
    (folder / "small.msh").write_bytes("\r\n".join([*lines, "$EndElements"]).encode())
    return Mesh(file=folder / "small.msh")


def areas(coarse_mesh):
    if coarse_mesh.shape == "triangle":
        jacobians = triangle_jacobians(coarse_mesh.points, coarse_mesh.cells)
        each = jacobians[:, -3:].sum(axis=1) / 6
    else:
        jacobians = quadrilateral_jacobians(coarse_mesh.points, coarse_mesh.cells)
        rule = np.array([1, 4, 1]) / 6 if jacobians.shape[1] == 9 else np.array([1, 1]) / 2
        each = jacobians @ np.outer(rule, rule).ravel()
    assert jacobians.min() > -1e-12
    return np.bincount(coarse_mesh.habitat, each)


def length(coarse_mesh, side):
    return np.linalg.norm(np.diff(coarse_mesh.points[coarse_mesh.sides[side]], axis=1), axis=2).sum()


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
@pytest.mark.parametrize(
    ("options", "shape", "nodes"),
    [
        ("", "triangle", 3),
        ("Mesh.ElementOrder = 2; ReverseMesh Surface{2};", "triangle", 6),
        ("Mesh.ElementOrder = 3;", "triangle", 6),
        ("Mesh.SubdivisionAlgorithm = 1; ReverseMesh Surface{3};", "quadrilateral", 4),
        ("Mesh.SubdivisionAlgorithm = 1; Mesh.ElementOrder = 2; ReverseMesh Surface{3};", "quadrilateral", 9),
        ("Mesh.SubdivisionAlgorithm = 1; Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = 1;", "quadrilateral", 9),
        ("Recombine Surface{2};", "triangle", 3),
        ("Recombine Surface{2}; Mesh.ElementOrder = 4;", "triangle", 6),
    ],
)
def test_every_format_and_cell(tmp_path, version, binary, options, shape, nodes):
    landscape = msh(tmp_path, ISLAND + options, version, binary)
    survey = survey_mesh_file(landscape)
    assert (survey.habitats, survey.sides, survey.notes) == (("forêt", "9"), ("road",), ())
    coarse_mesh = read_mesh_file(landscape, Fineness((0.01, 0.01), split=2))
    assert (coarse_mesh.shape, coarse_mesh.cells.shape[1], coarse_mesh.split) == (shape, nodes, 2)
    assert areas(coarse_mesh)[0] == pytest.approx(0.36 * pi, rel=1e-4 if nodes > 4 else 0.03)
    assert areas(coarse_mesh).sum() == pytest.approx(6)
    assert length(coarse_mesh, "road") == pytest.approx(3)
    assert coarse_mesh.topology.neighbours == ((0, 1),)


LINE = """
Point(1) = {0, 0, 0, 0.5}; Point(2) = {1, 0, 0, 0.5}; Point(3) = {3, 0, 0, 0.5};
Line(1) = {1, 2}; Line(2) = {3, 2};
Physical Curve("marsh") = {1}; Physical Curve("heath") = {2}; Physical Point("sea") = {1};
"""


@pytest.mark.parametrize("write", [geo, msh])
def test_lines_and_a_fixed_cell_size(tmp_path, write):
    coarse_mesh = read_mesh_file(write(tmp_path, LINE), Fineness((0.1, 0.1), uniform=True))
    lengths = np.diff(coarse_mesh.points[coarse_mesh.cells, 0])[:, 0]
    assert np.bincount(coarse_mesh.habitat, lengths) == pytest.approx([1, 2])
    assert 0.08 < lengths.max() / coarse_mesh.split < 0.1001
    assert coarse_mesh.points[coarse_mesh.sides["sea"]].tolist() == [[[0.0]]]


def test_groups_that_share_an_elementary_tag(tmp_path):
    landscape = by_hand(tmp_path, ["0 0 5", "2 0 5", "2 1 5", "0 1 5"], ["2 2 1 0 1 2 3", "2 2 2 0 1 4 3"])
    assert areas(read_mesh_file(landscape, Fineness((1, 1)))) == pytest.approx([1, 1])


def test_reserve_is_graded_at_its_notch(capfd):
    landscape = Mesh(file=RESERVE)
    assert survey_mesh_file(landscape).habitats == ("core", "buffer")
    coarse, fine = (read_mesh_file(landscape, Fineness((0.4, 0.8), split=split, layers=2)) for split in (1, 2))
    assert areas(fine) == pytest.approx([4.5 * pi, 62.5 - 4.5 * pi], rel=1e-6)
    assert length(fine, "road") == pytest.approx(10)
    assert 3 < len(fine.cells) / len(coarse.cells) < 5
    distances = np.sort(np.linalg.norm(coarse.points[np.unique(coarse.cells[:, :3])] - [7.5, 4.5], axis=1))
    assert distances[1] < 0.08
    assert capfd.readouterr() == ("", "")
    with pytest.raises(InputError, match="cell_size"):
        read_mesh_file(landscape, Fineness((1e-6, 1e-6)))


def test_a_script_keeps_its_own_finer_sizes_and_is_read_again_when_changed(tmp_path):
    assert len(read_mesh_file(geo(tmp_path, ISLAND), Fineness((9, 9))).cells) > 6 / (0.5 * 0.2**2)
    assert survey_mesh_file(geo(tmp_path, ISLAND.replace("road", "motorway"))).sides == ("motorway",)


@pytest.mark.parametrize("write", [geo, msh, lambda folder, script: msh(folder, script, 2.2)])
@pytest.mark.parametrize(
    ("script", "message"),
    [
        (SHAPES, "Surfaces 2, 3 have cells in no physical group"),
        (ISLAND + 'Physical Surface("all") = {2, 3};', "two physical groups, 'forêt' and 'all'"),
        (ISLAND + "Rotate{{1, 0, 0}, {0, 0, 0}, 0.3}{ Surface{2, 3}; }" + 'Physical Surface("a") = {};', "not flat"),
        (ISLAND + 'Rectangle(7) = {3, 0.3, 0, 1, 1}; Physical Surface("bog") = {7};', "share no nodes"),
        (ISLAND + 'Disk(7) = {2.4, 1, 0, 0.3}; Physical Surface("bog") = {7};', "'bog' and '9' touch or overlap"),
    ],
)
def test_faults_are_named(tmp_path, write, script, message):
    with pytest.raises(InputError, match=message):
        survey_mesh_file(write(tmp_path, script))


def test_solids_and_degenerate_cells(tmp_path):
    solid = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Mesh.MeshSizeMin = 1;'
    for landscape in (msh(tmp_path, solid, dimension=3), geo(tmp_path, solid)):
        with pytest.raises(InputError, match="3D"):
            survey_mesh_file(landscape)
    with pytest.raises(InputError, match=r"degenerate.*near \(1, 1\)"):
        survey_mesh_file(by_hand(tmp_path, ["0 0 0", "1 1 0", "2 2 0"], ["2 2 1 1 1 2 3"]))


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_truncated_files(tmp_path, version, binary):
    landscape = msh(tmp_path, ISLAND, version, binary)
    content = landscape.file.read_bytes()
    for kept in (0, 30, len(content) // 3, len(content) - 40):
        for ending in (b"", b"\n$EndElements\n"):
            landscape.file.write_bytes(content[:kept] + ending)
            with pytest.raises(InputError, match=r"cut short|not a gmsh mesh"):
                survey_mesh_file(landscape)


@pytest.mark.parametrize(
    "line",
    [
        'System "touch MARK";',
        'SystemCall "touch MARK";',
        'NonBlockingSystemCall "touch MARK";',
        'url = "a//b"; System /* why not */ "touch MARK";',
        'StringToName["System"] "touch MARK";',
        'Include "MARK";',
        'Merge "MARK";',
        'Save "MARK";',
        'Print "MARK";',
        'Printf("a; b") >> "MARK";',
        'General.LogFileName = "MARK";',
        "Field[1] = ExternalProcess;",
        'OnelabRun("a", "touch MARK");',
        "Exit;",
    ],
)
def test_scripts_that_do_more_than_draw_are_refused(tmp_path, line):
    with pytest.raises(InputError, match=r"line 2: .* was not run"):
        survey_mesh_file(geo(tmp_path, "\n" + line.replace("MARK", str(tmp_path / "mark")) + ISLAND))
    assert not (tmp_path / "mark").exists()


def test_nothing_else_is_run_as_a_script(tmp_path, capfd):
    command = f'Printf("ran") > "{tmp_path / "mark"}";\n'
    with pytest.raises(InputError, match="not a gmsh mesh"):
        survey_mesh_file(geo(tmp_path, command, "island.msh"))
    (tmp_path / "island.geo.opt").write_text(command)
    harmless = '// Don\'t Save "x"\n/* System\nInclude */ Printf("Merge %g", 2 > 1);' + ISLAND
    assert "island.geo.opt is ignored" in survey_mesh_file(geo(tmp_path, harmless)).notes[0]
    assert not (tmp_path / "mark").exists()
    assert capfd.readouterr() == ("", "")


def test_a_syntax_error_gives_its_line(tmp_path):
    with pytest.raises(InputError, match=r"'island.geo', line 3"):
        survey_mesh_file(geo(tmp_path, "/* two\nlines */\nPoint(1) = {0, 0,, 0};"))
    assert survey_mesh_file(geo(tmp_path, ISLAND)).dimension == 2


def test_a_failed_meshing_does_not_harm_the_next(tmp_path):
    crossed = """
    Point(1) = {0, 0, 0}; Point(2) = {1, 1, 0}; Point(3) = {1.3, 0, 0}; Point(4) = {0, 1, 0};
    For i In {1:4} Line(i) = {i, i % 4 + 1}; EndFor
    Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Physical Surface("a") = {1};
    """
    with pytest.raises(InputError):
        survey_mesh_file(geo(tmp_path, crossed))
    assert survey_mesh_file(geo(tmp_path, ISLAND)).dimension == 2


def test_a_script_with_absurd_sizes_of_its_own_is_refused(tmp_path):
    for script in (ISLAND + "Mesh.MeshSizeMax = 1e-6;", LINE.replace("0.5", "1e-9")):
        with pytest.raises(InputError, match="cell sizes in the file"):
            survey_mesh_file(geo(tmp_path, script))


def test_a_thin_ring_gets_valid_curved_cells(tmp_path):
    ring = """
    SetFactory("OpenCASCADE");
    Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0.001, 0, 0.995}; Rotate{{0, 0, 1}, {0, 0, 0}, 0.1}{ Surface{2}; }
    BooleanFragments{ Surface{1, 2}; Delete; }{}
    Physical Surface("wood") = {2}; Physical Surface("hedge") = {3};
    """
    coarse_mesh = read_mesh_file(geo(tmp_path, ring), Fineness((0.3, 0.3)))
    assert areas(coarse_mesh) == pytest.approx([pi * 0.995**2, pi * (1 - 0.995**2)], rel=1e-4)
