"""What cells and rows mean in field tables: dates, totals, marks of missing values, quotes and merged cells."""

from datetime import date, datetime, timedelta

import numpy as np
import openpyxl
import pytest

import ecotone as e
from ecotone.studies.fit import Fit

ROWS = [(2, 9), (4, 15), (7, 36), (10, 67), (14, 128), (18, 168), (25, 197), (30, 199)]
START = date(2023, 5, 14)


def pond(initial=5, unit=None):
    species = {"u": e.Species(reaction="r * u * (1 - u / K)", initial=initial)}
    landscape = e.Network(patches=[e.NetworkPatch(habitat="pond")])
    return e.Model(landscape=landscape, species=species, parameters={"r": 0.2, "K": 150}, units={"time": unit})


def text(header, row, rows=ROWS):
    return "\n".join([header, *(row.format(*each) for each in rows)]) + "\n"


def dated(form, rows=ROWS):
    return text("time,count", "{},{}", [((START + timedelta(day)).strftime(form), n) for day, n in rows])


def workbook(rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    return book


@pytest.fixture
def read(tmp_path):
    def rows_and_notes(content, model=None, **keys):
        file = tmp_path / "counts"
        if isinstance(content, openpyxl.Workbook):
            content.save(file)
        else:
            file.write_bytes(content.encode() if isinstance(content, str) else content)
        found = Fit(data=file, observe={"count": "u"}, unknowns={"r": [0, 2]}, **keys).observations(model or pond(), 0)
        return list(zip(found.time, found.value, strict=True)), " ".join(found.notes)

    return rows_and_notes


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%Y-%m-%dT00:00Z", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%y", "%d-%b-%Y", "%Y%m%d", "%Y%j"],
)
def test_dates_count_from_the_start_date(read, form):
    assert read(dated(form), pond(unit="days"), start_date="2023-05-14") == (ROWS, "")


def test_dates_count_from_the_earliest_if_that_gives_the_initial_density(read):
    rows = [(0, 5), *ROWS]
    cells = workbook([["time", "count"], *([START + timedelta(day), n] for day, n in rows)])
    for content in (dated("%Y-%m-%d", rows), cells, text("time,count", "{},{}", [(45060 + t, n) for t, n in rows])):
        found, notes = read(content, pond("data", "day"))
        assert found == rows and "in days from the earliest, 2023-05-14." in notes


@pytest.mark.parametrize(("unit", "days"), [("week", 7), ("h", 1 / 24)])
def test_dates_take_the_model_s_unit(read, unit, days):
    found = read(dated("%Y-%m-%d"), pond(unit=unit), start_date=45060)[0]
    assert np.array(found) == pytest.approx(np.array(ROWS) / [days, 1])


def test_anniversaries_are_whole_years(read):
    cells = workbook([["time", "count"], *([datetime(2000 + t, 5, 14), n] for t, n in ROWS)])
    assert read(cells, pond(unit="year"), start_date="14 May 2000")[0] == ROWS


@pytest.mark.parametrize(("start", "words"), [(45060, "day numbers"), (1990, "calendar years"), (20230501, "20230514")])
def test_dates_written_as_numbers_need_their_start(read, start, words):
    content = text("time,count", "{},{}", [(start + t, n) for t, n in ROWS])
    with pytest.raises(e.InputError, match=f"row 2: .* looks like .*{words}.* from the model's start.*start_date"):
        read(content)
    assert read(content, pond(unit="day" if start > 1e6 else None), start_date=start)[0] == ROWS
    assert read(content, start_date=0)[0][0] == (start + 2, 9)


@pytest.mark.parametrize(
    ("content", "unit", "start", "message"),
    [
        (dated("%Y-%m-%d"), "day", None, "holds dates. Give the date of the initial densities"),
        (dated("%Y-%m-%d"), "generation", "2023-05-14", r"holds dates. Set `time` under \[units\]"),
        (dated("%Y-%m-%d"), "day", "2023-05-17", "row 2: .* the model starts later"),
        (dated("%Y-%m-%d") + "2023-02-30,4", "day", "2023-01-01", "row 10: .* is no date"),
        (dated("%d/%m/%Y") + "06/25/2023,4", "day", "2023-01-01", "differs from others in its order"),
        ("time,count\n01/06/2023,4\n02/07/2023,5", "day", "2023-01-01", "row 2: .* the day or the month first"),
        (dated("%Y-%m-%d"), "day", "01/02/2023", "start_date: .* the day or the month first"),
        (text("time,count", "{},{}"), "day", "2023-05-14", "no date. Remove `start_date`"),
    ],
)
def test_dates_that_leave_a_doubt_are_refused(read, content, unit, start, message):
    with pytest.raises(e.InputError, match=message):
        read(content, pond(unit=unit), start_date=start)


def test_a_scenario_s_start_date_needs_no_quotes(tmp_path):
    (tmp_path / "counts.csv").write_text(dated("%Y-%m-%d"))
    (tmp_path / "pond.toml").write_text(
        """units.time = "day"
        parameters = { r = 0.2, K = 150 }
        landscape = { kind = "network", patches = [{ habitat = "pond" }] }
        species.u = { reaction = "r * u * (1 - u / K)", initial = 5 }
        [studies.calibrate]
        kind = "fit"
        data = "counts.csv"
        observe = { count = "u" }
        unknowns = { r = [0.01, 2], K = [20, 5000] }
        start_date = 2023-05-14
        """
    )
    scenario = e.load(tmp_path / "pond.toml")
    assert scenario.studies["calibrate"].observations(scenario.model, 0).time.tolist() == [t for t, _ in ROWS]


@pytest.mark.parametrize("row", ["12,-9999", "12,-999.0", "12,-99", "12,-9", "12,9999", "12,999", "-9999,80"])
def test_marks_of_missing_values_are_left_out(read, row):
    rows, notes = read(text("time,count", "{},{}") + row)
    assert rows == ROWS and "mark of a missing value: 1 (row 10)" in notes


@pytest.mark.parametrize("rows", [[(1, 9500), (2, 9999)], [(1, 500), (2, 999)], [(1, 0.4), (2, -1), (3, -0.3)]])
def test_such_a_number_among_its_like_is_kept(read, rows):
    assert read(text("time,count", "{},{}", rows)) == (rows, "")


SITES = text("site,time,count", "north,{},{}")


@pytest.mark.parametrize(
    "content",
    [
        SITES + "Total,110,819",
        SITES + ",TOTAL:,819",
        SITES + "Celkem,110,819",
        SITES + "Total,85,622",
        SITES + "Total,110,819\nMean,13.75,102.4\nSD,10,80",
        SITES.replace("north,10", "North total,13,60\nnorth,10") + "Subtotal,97,759\nGrand Total,110,819",
        SITES.replace("north,2,", "All sites,110,819\nnorth,2,"),
        text("time,count", "{},{}") + "110,819",
        text("time,count,note", "{},{},").replace("\n10,", "\n13,60,spring total\n10,"),
    ],
)
def test_totals_are_left_out(read, content):
    rows, notes = read(content)
    assert rows == ROWS and "as totals" in notes


def test_rows_that_only_resemble_totals_are_kept(read):
    doubling = [(1, 1), (2, 2), (3, 3), (6, 6)]
    assert read(text("time,count", "{},{}", doubling)) == (doubling, "")
    assert read(text("time,count,observer", "{},{},Max")) == (ROWS, "")
    assert read(text("stage,time,count", "total,{},{}")) == (ROWS, "")
    stages = text("stage,time,count", "young,{0},0\nadult,{0},{1}\ntotal,{0},{1}")
    assert read(stages, where={"stage": "total"})[0] == ROWS


@pytest.mark.parametrize("separator", "\t,;")
@pytest.mark.parametrize(
    "notes",
    [
        {3: '"Old weir'},
        {1: '"Old weir', 5: 'a 12" pipe'},
        {1: '"', 2: '"', 3: '"'},
        {7: '"Old weir'},
        {2: '"wet\nand ""windy""\n\n3 traps"'},
    ],
)
@pytest.mark.parametrize("column", [0, 1, 2])
def test_quotes_swallow_no_rows(read, separator, notes, column):
    rows = [["time", "count"], *([str(t), str(n)] for t, n in ROWS)]
    for index, row in enumerate(rows):
        row.insert(column, notes.get(index - 1, "locality"))
    assert read("\n".join(map(separator.join, rows))) == (ROWS, "")


def test_quotes_swallow_no_rows_that_leave_out_their_last_cells(read):
    content = text("time,count,site,note", "{},{},weir").replace(",15,", ',15,"').replace(",128,", ',128,"')
    assert read(content) == (ROWS, "")


def test_a_quoted_cell_may_end_in_a_space_in_a_large_file(read):
    content = 'time,count,note\n2,9,"wet, windy "\n' + "4,15,calm_and_clear\n" * 9000
    assert read(content)[0] == [(2, 9)] + [(4, 15)] * 9000


def test_a_header_may_begin_as_an_archive_does(read):
    assert read(text("PK,time,count", "1,{},{}")) == (ROWS, "")


def test_a_hash_begins_a_label_or_a_remark(read):
    rows, notes = read(text("plot,time,count", "#{0},{0},{1}") + "# wet, windy, cold")
    assert rows == ROWS and "as remarks: 1 (row 10)" in notes
    for content in (SITES + "#north,31,5", text("time,count", "{},{}") + "#31,5"):
        assert read(content)[0] == ROWS


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("site", ["é", "×", "ÅÄÖ", "Île"])
def test_a_short_table_keeps_its_accents(read, encoding, site):
    content = text("time,count,site", "{},{}," + site, ROWS[:2]).encode(encoding)
    assert read(content, where={"site": site}) == (ROWS[:2], "")


def test_a_merged_label_holds_for_all_its_rows(read):
    rows = [["site", "time", "count"], *([{2: "A", 14: "B"}.get(t), t, n] for t, n in ROWS)]
    assert read(workbook(rows, ["A2:A5", "A6:A9"]), where={"site": "B"})[0] == ROWS[4:]
    with pytest.raises(e.InputError, match=r"row 3: site is empty, .* Fill each value down"):
        read(workbook(rows), where={"site": "B"})
    with pytest.raises(e.InputError, match=r"row 3: count is 9, in a cell that is merged"):
        read(workbook(rows, ["C2:C3"]))


def test_a_formula_without_its_value_is_not_missing(read):
    with pytest.raises(e.InputError, match=r"row 10: count is '=B9\+1', a formula whose value is not stored"):
        read(workbook([["time", "count"], *ROWS, [31, "=B9+1"]]))
    assert read(workbook([["time", "count"], *ROWS, ["Total", "=SUM(B2:B9)"]]))[0] == ROWS
