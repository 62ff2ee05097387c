"""Files as spreadsheets, survey tools, statistics packages and NumPy export them."""

import datetime
import gzip
import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xarray as xr
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

import bmaclust as bc

AB = {"a": [1.5, 3.25, 0.5], "b": [2.0, 7.0, 4.0]}
ROWS = ["1.5,2", "3.25,7", "0.5,4"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def check(path, expected, *notes, **options):
    """The file gives exactly this table, and exactly one warning for each note."""
    if notes:
        with pytest.warns(bc.BMAWarning) as caught:
            table = bc.read_table(path, **options)
        assert len(caught) == len(notes), [str(each.message) for each in caught]
        for note, each in zip(notes, caught, strict=True):
            assert note in str(each.message)
    else:
        table = bc.read_table(path, **options)
    expected = pd.DataFrame(expected, dtype=float)
    pd.testing.assert_frame_equal(table.reset_index(drop=True), expected, check_exact=True)
    return table


def text(path, *lines):
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def archive(path, members):
    with zipfile.ZipFile(path, "w") as file:
        for name, content in members.items():
            file.writestr(name, content)
    return path


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    assert any(old in content for content in members.values())
    return archive(path, {name: content.replace(old, new) for name, content in members.items()})


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_stored_number_is_never_parsed_again(path, decimal):
    workbook(path, data=[["a", "b"], [1.234, 1.125], [2.345, "2,5"], [3.456, 7]])
    check(path, {"a": [1.234, 2.345, 3.456], "b": [1.125, 2.5, 7]}, decimal=decimal)


def test_a_stored_number_settles_no_decimal_mark(path):
    workbook(path, data=[["a", "b"], [1.234, 0.5], ["1.234", "2,5"]])
    with pytest.raises(ValueError, match=r"'1\.234' has either decimals or thousands"):
        bc.read_table(path)
    check(path, {"a": [1.234, 1234], "b": [0.5, 2.5]}, decimal=",")


def test_dates_in_a_workbook(path):
    days = [datetime.datetime(2024, 3, day) for day in (1, 2, 3)]
    workbook(path, data=[["day", "a", "b"], *zip(days, *AB.values(), strict=True)])
    check(path, AB, "as dates or times: column 'day'")
    assert check(path, AB, id_column="day").index[0] == "2024-03-01 00:00:00"


def test_errors_and_formulas_without_a_value(path):
    rows = [["a", "b"], [1.5, 2], ["#N/A", 7], [0.5, 4]]
    check(workbook(path, data=rows), AB | {"a": [1.5, None, 0.5]})
    rows[1][1], rows[3][0] = "=A2*2", "#DIV/0!"
    workbook(path, clean=[["a"], [1], [2]], data=[*rows, [8, 9]])
    check(path, {"a": [1, 2]}, sheet="clean")
    expected = {"a": [1.5, None, None, 8], "b": [None, 7, 4, 9]}
    notes = "#DIV/0! (A4)", "no stored value (B2)"
    check(path, expected, *notes, sheet="data")
    check(rewritten(path, b"<v />", b"<v>0</v>"), expected, *notes, sheet="data")
    rewritten(path, b"<v>0</v>", b"<v>3</v>")
    check(path, expected | {"b": [3, 7, 4, 9]}, notes[0], sheet="data")


def test_errors_in_an_old_workbook(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate([["a", "b"], [1.5, 2], [3.25], [0.5]]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    sheet.row(2).set_cell_error(1, "#N/A!")
    sheet.row(3).set_cell_error(1, "#DIV/0!")
    book.save(path)
    check(path, AB | {"b": [2, None, None]}, "#DIV/0! (row 4)")
    sheet.write(4, 0, 6)
    sheet.write(4, 1, xlwt.Formula("A5*2"))
    book.save(path)
    expected = {"a": [*AB["a"], 6], "b": [2, None, None, None]}
    check(path, expected, "#DIV/0! (row 4)", "no stored value (row 5)")


def test_an_opendocument_workbook(path):
    word = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    number = '<table:table-cell office:value-type="float" office:value="{}"/>'
    error = word.replace(">", ' office:string-value="" calcext:value-type="error">', 1)
    rows = [
        word.format("a") + word.format("b"),
        number.format(1.234) + word.format("2,5"),
        number.format(2) + error.format("#DIV/0!"),
        number.format(3) + number.format(4).replace("/>", ' table:formula="of:=2*2"/>'),
        number.format(5) + '<table:table-cell table:formula="of:=[.A5]*2"/>',
        number.format(6)
        + '<table:table-cell table:formula="of:=T(1)"><text:p/></table:table-cell>',
    ]
    spaces = " ".join(f'xmlns:{name}="{name}"' for name in ("office", "table", "text", "calcext"))
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    members = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest/>",
        "content.xml": f'<office:document-content {spaces}><table:table table:name="data">{body}'
        "</table:table></office:document-content>",
    }
    expected = {"a": [1.234, 2, 3, 5, 6], "b": [2.5, None, 4, None, None]}
    check(archive(path, members), expected, "(#DIV/0!)", "no stored value (=[.A5]*2)")


def test_a_cover_sheet_is_passed_over(path):
    cover = [["Survey of 2024"], ["Ask before sharing."]]
    workbook(path, cover=cover, empty=[], data=[["a", "b"], *zip(*AB.values(), strict=True)])
    check(path, AB, "sheets 'cover' and 'data'; 'data'")
    with pytest.raises(ValueError, match="is empty"):
        bc.read_table(path, sheet="empty")
    with pytest.raises(ValueError, match=r"No column of numbers.*'cover' and 'notes'"):
        bc.read_table(workbook(path, cover=cover, notes=cover))


DAYS = [
    *("{:02}/03/2024", "{}/3/24", "{} Mar 2024", "{:02}MAR24", "{} March", "{}. März 2024"),
    *("{} marca 2024", "{:02}/11", "{}/2024", "202{}Q1", "{}h30", "2024-03-{:02}", "{}月1日"),
]


@pytest.mark.parametrize("form", DAYS)
def test_dates_within_one_month_are_no_measurement(path, form):
    text(path, "day,a,b", *(f"{form.format(k)},{row}" for k, row in enumerate(ROWS, 1)))
    check(path, AB, "as dates or times: column 'day'")
    with pytest.raises(ValueError, match="holds dates"):
        bc.read_table(path, columns=["day"])


@pytest.mark.parametrize("unit", ["/10", " marks", " decibels", "/1000", " m2", " pm", " h"])
def test_a_unit_that_resembles_a_date(path, unit):
    check(text(path, "a,b", f"7{unit},1", f"9{unit},5"), {"a": [7, 9], "b": [1, 5]}, "its unit")


@pytest.mark.parametrize("shown", ["MOYR8", "QYR8", "WKYR10", "DATE11", "DATETIME20", "TIME8"])
def test_spss_dates_are_read_only_when_named(path, shown):
    seconds = [90_000, 1.3e10, 1e15]  # More than a day, a date, and beyond the calendar.
    frame = pd.DataFrame(AB | {"when": seconds})
    pyreadstat.write_sav(frame, path, variable_format={"when": shown})
    check(path, AB, "as dates or times: column 'when'")
    check(path, {"when": seconds}, columns=["when"])
    assert check(path, AB, id_column="when").index.is_unique


@pytest.mark.parametrize("stored", [[2001, 2005, 2003], [1e17, 1, 2], [None, 2, 1e17]])
@pytest.mark.parametrize("shown", ["%ty", "%td", "%tm"])
def test_stata_dates_are_read_only_when_named(path, shown, stored):
    frame = pd.DataFrame(AB | {"when": stored}, dtype=float)
    pyreadstat.write_dta(frame, path, variable_format={"when": shown})
    check(path, AB, "as dates or times: column 'when'")
    check(path, {"when": stored}, columns=["when"])


@pytest.mark.parametrize(
    "write", [pyreadstat.write_sav, pyreadstat.write_dta, pd.DataFrame.to_parquet]
)
def test_declared_dates_name_rows_as_dates(path, write):
    write(pd.DataFrame(AB | {"day": [datetime.date(2024, 3, k) for k in (1, 2, 3)]}), path)
    assert check(path, AB, id_column="day").index[2].startswith("2024-03-03")


def test_dates_that_lost_their_format(path):
    days = [45352, 45353, 45353]
    pd.DataFrame({"date": days, "income": days}).to_csv(path, index=False)
    check(path, {"date": days, "income": days}, "'date' looks like a spreadsheet's dates")


def test_periods_and_categories_are_no_numbers(path):
    months = pd.period_range("2024", periods=3, freq="M")
    pd.DataFrame(AB | {"month": months, "kind": pd.Categorical([1, 2, 1])}).to_feather(path)
    # Writing the file taught this process about periods, so another has to read it.
    code = "import sys, bmaclust; print(*bmaclust.read_table(sys.argv[1]))"
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True) == "a b\n"


def test_a_stored_index_keeps_its_type(path):
    for index in (
        pd.period_range("2024", periods=3, freq="M"),
        pd.Index([4, 2, 9], name="id"),
        pd.MultiIndex.from_arrays([[1, 1, 2], [5, 6, 5]]),
    ):
        pd.DataFrame(AB, index).to_parquet(path)
        pd.testing.assert_index_equal(check(path, AB).index, index)


def test_a_parquet_date_out_of_range(path):
    pq.write_table(pa.table(AB | {"day": pa.array([1, 2, 2**30], pa.date32())}), path)
    check(path, AB, "as dates or times: column 'day'")


@pytest.mark.parametrize("cell", ['"x;y"', "1|2", '"1;2;3;4"', "x;y", '"x\ty"', '"1|2|3|4"'])
def test_another_mark_in_every_row_of_a_comma_file(path, cell):
    check(text(path, "a,b,c", *(f"{row},{cell}" for row in ROWS)), AB, "column 'c'")
    check(text(path, "c,a,b", *(f"{cell},{row}" for row in ROWS)), AB, "column 'c'")
    check(text(path, "b,c", f"2,{cell}", f"7,{cell}"), {"b": [2, 7]}, "column 'c'")
    text(path, *(f"{row},{cell}" for row in ROWS))
    check(path, {"x1": AB["a"], "x2": AB["b"]}, "No header", "column 'x3'")


@pytest.mark.parametrize("mark", ";\t|")
def test_commas_in_every_line_of_another_file(path, mark):
    text(path, *(line.replace(";", mark) for line in ["a, g;b, cm", "1,5;2,5", "3,5;4,5"]))
    check(path, {"a, g": [1.5, 3.5], "b, cm": [2.5, 4.5]})


def test_a_list_in_a_semicolon_file_without_a_header(path):
    check(text(path, "2,5;4,5,6", "1,5;1,2,3"), {"x1": [2.5, 1.5]}, "No header", "column 'x2'")


def test_only_the_last_comment_can_be_the_header(path):
    text(path, "# rows: 3, columns: 2", "# checked", *ROWS)
    check(path, {"x1": AB["a"], "x2": AB["b"]}, "No header")
    check(text(path, "# a,b", "# ---", *ROWS), AB)
    check(text(path, "a,b", "#checked", *ROWS), AB, "Line 2 starts with '#'")


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    separator=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    note=st.from_regex(r"[xy][xy1,;| ]{0,6}z", fullmatch=True),
    order=st.permutations(["a", "b", "note"]),
)
def test_text_cells_never_change_the_split(tmp_path_factory, separator, decimal, note, order):
    path = tmp_path_factory.getbasetemp() / "split.csv"
    frame = pd.DataFrame(AB | {"note": note})[order]
    frame.to_csv(path, sep=separator, decimal=decimal, index=False)
    check(path, AB, columns=["a", "b"])


@pytest.mark.parametrize("mark", " ,\t;")
@pytest.mark.parametrize("above", ["", 'Made by "a, script\non two lines of text\n'])
@pytest.mark.parametrize("header", [None, True])
def test_the_header_that_numpy_writes(path, mark, above, header):
    np.savetxt(path, pd.DataFrame(AB), delimiter=mark, header=f"{above}a{mark}b")
    check(path, AB, header=header)
    np.savetxt(path, AB["a"], header=f"{above}a")
    check(path, {"a": AB["a"]}, header=header)


@pytest.mark.parametrize("mark", " ,")
def test_ecsv(path, mark):
    about = ["# %ECSV 1.0", "# ---", "# datatype:"]
    about += [
        f'# - {{name: {n}, unit: m / s, datatype: float64, description: "x y"}}' for n in "ab"
    ]
    about += [f"# delimiter: '{mark}'", "# schema: astropy-2.0"]
    text(path, *about, *(row.replace(",", mark) for row in ["a,b", *ROWS, '"",1']))
    check(path, {"a": [*AB["a"], None], "b": [*AB["b"], 1]})


@pytest.mark.parametrize("mark", " ,\t")
@pytest.mark.parametrize("prefix", ["#", "# ", "## "])
@pytest.mark.parametrize("at", [0, 1, 3])
def test_a_row_that_is_commented_out(path, mark, prefix, at):
    for head, rows, odd in [
        ("a,b", ROWS, "9,9"),
        ("# a,b", ROWS, "9,9"),
        ("id,a,b", [f"r,{row}" for row in ROWS], "s,9,9"),
    ]:
        lines = [head, *rows[:at], prefix + odd, *rows[at:]]
        text(path, *(line.replace(",", mark) for line in lines))
        check(path, AB, f"Line {at + 2} starts with '#'", columns=["a", "b"])


def test_a_hash_that_is_no_comment(path):
    for ids in (["#1", "#2", "#3"], ["x", '"#2"', "z"], ["x", "#N/A", "z"]):
        text(path, "id,a,b", *map(",".join, zip(ids, ROWS, strict=True)))
        assert check(path, AB, id_column="id").index[1] == ids[1].strip('"')
    for name in ("#", "#eggs", "# of eggs"):
        check(text(path, f"{name},b", *ROWS), {name: AB["a"], "b": AB["b"]})
    check(text(path, "Survey", "#eggs", "4", "2"), {"#eggs": [4, 2]}, "as a title")
    check(text(path, "# eggs,b", *ROWS), {"# eggs": AB["a"]}, columns=["# eggs"])


def test_the_rows_that_a_survey_tool_puts_under_the_header(path):
    questions = '"How tall are you,\nin metres?",Number of visits to the clinic'
    imports = '"{""ImportId"":""QID1"",""timeZone"":""Z""}","{""ImportId"":""QID2""}"'
    check(text(path, "a,b", questions, imports, *ROWS), AB, "Line 3 and 4 was left out")
    check(text(path, "a,b", "Height,Visits", imports, *ROWS), AB, "Line 2 and 3 was left out")
    check(text(path, "a,b", questions, *ROWS), AB, "a row of question text")
    with pytest.raises(ValueError, match="'sample lost, not measured' is not a number"):
        bc.read_table(text(path, "a,b", ",".join(['"sample lost, not measured"'] * 2), *ROWS))


@pytest.mark.parametrize("cell", ["<1.0", "<LOD", "< 0.5", "≤1", ">200", "BDL"])
def test_a_limit_is_not_called_missing(path, cell):
    for rows in ([*ROWS, f"{cell},1"], [f"{cell},{cell}", *ROWS]):
        with pytest.raises(ValueError, match=r"detection limit.*not missing at random") as caught:
            bc.read_table(text(path, "a,b", *rows))
        assert "na_values" not in str(caught.value)
    text(path, "a,b", "1.5,2", f"{cell},7", f"{cell},4")
    check(path, {"b": AB["b"]}, "not missing at random", "column 'a'")


def test_a_code_among_labels_matches_by_value(path):
    text(path, "a;kind", "1,5;1.0", "2,5;-99.0", "3,5;-99,00", "4,5;2")
    labels = bc.read_table(path, label_column="kind", na_values=-99)["kind"]
    assert labels.tolist() == [1, pd.NA, pd.NA, 2]


@pytest.mark.parametrize("code", [9.9, 99999999, -999.99])
@pytest.mark.parametrize("write", ["to_parquet", "to_stata"])
def test_a_code_in_single_precision(path, code, write):
    frame = pd.DataFrame({"a": [3.8, code, 1], "kind": [1, 2, code]}, dtype="float32")
    getattr(frame, write)(path)
    table = bc.read_table(path, columns=["a"], label_column="kind", na_values=code)
    np.testing.assert_array_equal(table["a"], [3.8, np.nan, 1])
    assert table["kind"].tolist() == [1, 2, pd.NA]


def test_a_code_in_double_precision_spares_its_neighbours(path):
    pd.DataFrame({"a": [1e8, 99999999, float(np.float32(9.9)), 9.9000001]}).to_parquet(path)
    check(path, {"a": [1e8, None, None, 9.9000001]}, na_values=[99999999, 9.9])


def test_long_identifiers_with_a_null_are_exact(path):
    ids = [2**53 + 1, None, 2**53 + 3]
    pq.write_table(pa.table(AB | {"id": ids, "n": [1, None, 3]}), path)
    table = check(path, AB | {"n": [1, None, 3]}, id_column="id")
    assert table.index.tolist() == [str(ids[0]), "", str(ids[2])]
    assert bc.read_table(path, label_column="id")["id"].tolist() == [ids[0], pd.NA, ids[2]]
    check(path, {"id": [2**53, None, 2**53 + 4]}, "were rounded", columns=["id"])
    pd.DataFrame(AB, pd.Index(ids, "Int64")).to_parquet(path)
    assert check(path, AB).index[[0, 2]].tolist() == ids[::2]


def test_a_repeated_name_matters_only_if_it_is_used(path, tmp_path):
    text(path, "a,b,c,c", *(f"{row},1,2" for row in ROWS))
    pq.write_table(pa.table([*AB.values(), *AB.values()], list("abcc")), tmp_path / "typed")
    for file in (path, tmp_path / "typed"):
        check(file, AB, columns=["a", "b"])
        check(file, AB, drop=["c"])
        for options in ({}, {"columns": ["c"]}, {"columns": ["a"], "id_column": "c"}):
            with pytest.raises(ValueError, match="Two columns are named 'c'"):
                bc.read_table(file, **options)


def test_rows_that_end_in_a_separator_keep_their_names(path):
    check(text(path, "a,b", *(f"{row}," for row in ROWS)), AB)


def test_another_kind_of_file_is_named(path):
    def refused(message):
        with pytest.raises(ValueError, match=message):
            bc.read_table(path)

    archive(path, dict.fromkeys(["meta", "metadata.json", "xdata.json", "data.bin"], ""))
    refused("jamovi.*Export")
    xr.Dataset({"a": ("row", AB["a"])}).to_netcdf(path, engine="h5netcdf")
    refused(r"saved result.*bc\.load")
    path.write_bytes(gzip.compress(b"X\n\0\0\0\3"))
    refused(r"R data file.*write\.csv")
    np.save(array := io.BytesIO(), AB["a"])
    path.write_bytes(array.getvalue())
    refused("NumPy array")
    pd.DataFrame(AB).to_pickle(path)
    refused("pickle")
    pd.DataFrame(AB).to_html(path)
    refused("web page")


def test_a_limit_in_memory_is_not_called_missing():
    with pytest.raises(ValueError, match=r"'<LOD'.*not missing at random") as caught:
        bc.fit(pd.DataFrame({"a": [1.5, "<LOD", 2.5, 4.0] * 5}), 1)
    assert "na_values" not in str(caught.value)
