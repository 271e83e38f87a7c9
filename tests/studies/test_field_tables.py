"""Tables as people save them give the clean file's observations, or a message with the row and the cause."""

import openpyxl
import pytest

import ecotone as e
from ecotone.studies.fit import Fit
from fits import cosine

ROWS = [(0.5, 0.25, 1200), (0.5, 1.5, 31), (2, 0.25, 0), (2, 2.75, 17)]
CLEAN = "time,x,count\n" + "".join(f"{t},{x},{n}\n" for t, x, n in ROWS)


def read(file, content=None, **keys):
    if content is not None:
        file.write_bytes(content.encode() if isinstance(content, str) else content)
    study = Fit(data=file, observe={"count": "u"}, noise="poisson", unknowns={"D": [0.1, 9]}, **keys)
    found = study.observations(cosine(), 1)
    return [(t, *found.places[p], n) for t, p, n in zip(found.time, found.place, found.value, strict=True)], found.notes


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CLEAN.replace("1200", '"1,200"'),
        CLEAN.replace(",", "\t").encode("utf-16"),
        "\ufeff" + CLEAN.replace("\n", "\r\n"),
        ("Count of voles, à l'été\n\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace("time,x,count", " Time (days) ,X,COUNT"),
        CLEAN.replace(",", "  "),
    ],
)
def test_untidy_text(content, tmp_path):
    assert read(tmp_path / "a.csv", content) == (ROWS, ())


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("voles")
    for row in (["Survey"], [], ["Hours", "x", "Count"], *ROWS[:-1], ["2", "2.75", "17"]):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert read(tmp_path / "a.xlsx", columns={"time": "hours"}) == (ROWS, ())


def test_rows_left_out_are_counted(tmp_path):
    lines = [f"{line},{'site' if number == 0 else 'A'}" for number, line in enumerate(CLEAN.split())]
    rows, notes = read(tmp_path / "a.csv", "\n".join([*lines, "1,1,NA,a", "1,,4,A", "1,1,5,B"]), where={"site": "a"})
    assert rows == ROWS and "leaves out 1 of the 7 rows" in notes[0] and ": 2 (rows 6, 7)" in notes[1]
    with pytest.raises(e.InputError, match=r"where\.site: keeps no row of a\.csv.*A.*B"):
        read(tmp_path / "a.csv", where={"site": "north"})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "1,3.5,4", r"row 6: \[3.5\] is not in the landscape"),
        (CLEAN + "1,1,-4", "row 6: count is '-4', but .* zero or more"),
        (CLEAN + "1,1,4.5", "row 6: count is '4.5', but .* whole number"),
        (CLEAN + "1,1,many", "row 6: count is 'many', which is no number"),
        (CLEAN + "-1,1,4", "row 6: time is '-1'"),
        (CLEAN + "1,1,5,4", "row 6: there are 4 cells"),
        ('time,x,count\n1,1,"1,200"\n2,1,3', "row 2: .* decimals or thousands"),
        (CLEAN.replace("count", "cuont"), "no column 'count'. Did you mean 'cuont'"),
        (CLEAN.replace("x", "place"), "no column 'x'"),
        ("", "is empty"),
        (b"PK\x03\x04", "is damaged"),
    ],
)
def test_refusals(content, message, tmp_path):
    with pytest.raises(e.InputError, match=message):
        read(tmp_path / "a.csv", content)
