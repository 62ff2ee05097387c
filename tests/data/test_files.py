from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import bmaclust as bc
from tests.helpers import blobs

FRAME = pd.DataFrame(blobs(12, 3)[0].round(2), columns=["Länge", "width", "mass, dry"])
CSV = FRAME.to_csv(index=False)
HEAD, *BODY = CSV.splitlines()


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return bc.read_table(path, **options)


FORMS = {
    "plain": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "code page": CSV.encode("cp1252"),
    "windows lines": CSV.replace("\n", "\r\n"),
    "old mac lines": CSV.replace("\n", "\r"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "declared separator": "sep=|\n" + FRAME.to_csv(index=False, sep="|"),
    "title": "Survey of 2024\n\n" + CSV,
    "padded title": "Survey of 2024,,\n,,\n" + CSV,
    "title with a number": "Year,2024,\n" + CSV,
    "blank rows": "\n".join([HEAD, "", *BODY[:5], ",,", *BODY[5:], "", ""]),
    "repeated header": "\n".join([HEAD, *BODY[:5], HEAD, *BODY[5:]]),
    "dashes for units": "\n".join([HEAD, "-,-,-", *BODY]),
    "units": "\n".join([HEAD, "cm,[mm],µg/l", *BODY]),
    "units and dashes": "\n".join([HEAD, "°C,-,10^9/L", *BODY]),
    "units on each page": "\n".join([HEAD, "%,,g", *BODY[:5], HEAD, "%,,g", *BODY[5:]]),
    "a unit on every number": FRAME.map("{} cm".format).to_csv(index=False),
    "a unit and decimal commas": "Survey\n"
    + FRAME.map(lambda x: f"{x}°C".replace(".", ",")).to_csv(index=False, sep=";"),
    "ordinals": FRAME.assign(kind="1st").to_csv(index=False),
    "full-width digits": CSV.replace("1", "１").replace(".", "．"),
    "footnote": CSV + "Source: a survey\n",
    "trailing separators": CSV.replace("\n", ",\n"),
    "R write.csv": FRAME.set_axis(range(1, 13)).to_csv(quoting=2),
    "R write.table": FRAME.to_csv(sep=" ", quoting=2, index_label=False),
    "unicode minus": CSV.replace("-", "−"),
    "text column": FRAME.assign(kind="a").to_csv(index=False),
    "total row": FRAME.assign(kind="a").to_csv(index=False) + "1,2,3,Total\n",
}


NOTES = {
    "code page": "read as cp1252",
    "dashes for units": "only dashes",
    "units": r"Line 2 .* units.*'cm', '\[mm\]' and 'µg/l'",
    "units and dashes": "row of units",
    "units on each page": "row of units",
    "a unit on every number": "without its unit 'cm'",
    "a unit and decimal commas": "without its unit '°C'",
    "ordinals": "column 'kind'",
    "footnote": "as a note",
    "text column": "column 'kind'",
    "total row": "a total|column 'kind'",
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(tmp_path, form):
    with pytest.warns(bc.BMAWarning, match=NOTES[form]) if form in NOTES else nullcontext():
        table = read(tmp_path, FORMS[form])
    pd.testing.assert_frame_equal(table.reset_index(drop=True), FRAME)


def test_workbook_with_a_title_and_an_offset(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        FRAME.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
        book.sheets["data"]["A1"] = "Survey"
        (2 * FRAME).to_excel(book, sheet_name="double", index=False)
    with pytest.warns(bc.BMAWarning, match="sheets 'data' and 'double'"):
        pd.testing.assert_frame_equal(bc.read_table(path), FRAME)
    pd.testing.assert_frame_equal(bc.read_table(path, sheet="double"), 2 * FRAME)


def test_no_header_keeps_the_first_row(tmp_path):
    with pytest.warns(bc.BMAWarning, match="No header"):
        table = read(tmp_path, "\n".join(BODY))
    np.testing.assert_array_equal(table, FRAME)


def test_one_column_with_decimal_commas(tmp_path):
    assert read(tmp_path, "speed\n9,17\n9,35\n10\n")["speed"].tolist() == [9.17, 9.35, 10]


def test_one_column_with_a_unit(tmp_path):
    with pytest.warns(bc.BMAWarning, match="unit 'km/h'"):
        table = read(tmp_path, "speed\n9.5 km/h\nNA\n1e2 km/h\n-99\n", na_values=-99)
    np.testing.assert_array_equal(table["speed"], [9.5, np.nan, 100, np.nan])


@pytest.mark.parametrize("odd", ["40 mm", "40"])
def test_mixed_units_are_never_read_as_one(tmp_path, odd):
    with pytest.warns(bc.BMAWarning, match=f"Line 3, column 'a': '{odd}' lacks|Left out") as caught:
        table = read(tmp_path, f"a,b\n5 cm,1\n{odd},7\n6 cm,2\n7 cm,1\n")
    assert (table.columns.tolist(), len(caught)) == (["b"], 2)


def test_the_callers_missing_codes(tmp_path):
    content = "id;a;b\n*;*;*\nq;-99,0;*\nr;1,5;99\n-99;-99;*\nt;99;*\n"
    table = read(tmp_path, content, id_column="id", na_values=[-99, "*"])
    assert table.index.tolist() == ["*", "q", "r", "-99", "t"]
    np.testing.assert_array_equal(table.fillna(0).T, [[0, 0, 1.5, 0, 99], [0, 0, 99, 0, 0]])
    table = read(tmp_path, content, id_column="id", na_values={"a": ["*", "99"], "b": "*"})
    np.testing.assert_array_equal(table.fillna(0).T, [[0, -99, 1.5, -99, 0], [0, 0, 99, 0, 0]])
    with pytest.raises(ValueError, match="no column 'c'"):
        read(tmp_path, content, na_values={"a": "*", "c": 1})


def test_thousands_are_settled_by_the_rest_of_the_file(tmp_path):
    assert read(tmp_path, "a;b\n1.234;0,5\n2.000;1,25\n")["a"].tolist() == [1234, 2000]
    assert read(tmp_path, 'a,b\n"1,234",0.5\n"2,000",1.25\n')["a"].tolist() == [1234, 2000]
    assert read(tmp_path, "a;b\n1,234;5\n2,500;7\n", decimal=",")["a"].tolist() == [1.234, 2.5]


def test_missing_cells_and_row_names(tmp_path):
    table = read(tmp_path, '"","a","b"\n"007",1.5,NA\n"x",,2.5\n"y",2,3\n')
    assert table.index.tolist() == ["007", "x", "y"]
    np.testing.assert_array_equal(table, [[1.5, np.nan], [np.nan, 2.5], [2, 3]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n".join([HEAD, *BODY[:3], "1,oops,3", *BODY[3:]]), r"Line 5, column 'width': 'oops'"),
        ("\n".join([HEAD, "oops,2,3", *BODY]), r"Line 2, column 'Länge': 'oops'"),
        ("\n".join([HEAD, "<1,<1,<1", *BODY]), "Line 2.*'<1'"),
        ("\n".join([HEAD, "nd,nd,nd", *BODY, "1,nd,3"]), "Line 2.*na_values='nd'"),
        ("\n".join([HEAD, "lost,lost,lost", *BODY, "1,lost,3"]), "Line 2.*na_values='lost'"),
        ("\n".join([HEAD, *BODY, "1,2"]), "Line 14 has 2 cells"),
        ("\n".join([HEAD, *BODY, '1,"2,3']), "quotation mark"),
        ("\n".join(["2019,2020,2021", *BODY]), "could be a header"),
        ("a;b\n1,234;5\n2,500;7\n", "decimals or thousands"),
        ("a;b\n1,5;5\n2.5;7\n3,5;1\n", "'2.5' is not a number with the decimal mark"),
        ("a,b\n1,5,2,5\n3,5,4,5\n5,5,1,5\n", "both separator and decimal"),
        ("a,a\n1,2\n3,4\n", "Two columns are named 'a'"),
        ("a,b\n5%,1\n0.07,2\n", "units may differ"),
        ("a,b\nx,y\n", "No column of numbers"),
        ("", "empty"),
        (bytes(range(256)), "not text"),
        (b"PK\x03\x04 damaged", "workbook"),
    ],
)
def test_an_ambiguous_or_broken_file_names_its_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_text_and_row_numbers_are_reported(tmp_path):
    content = FRAME.assign(kind="a", n=range(1, 13)).to_csv(index=False)
    with pytest.warns(bc.BMAWarning) as caught:
        read(tmp_path, content)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "column 'kind'" in messages
    assert "'n' looks like a row number" in messages
    table = read(tmp_path, content, id_column="n", columns=["width"])
    assert table.index.tolist() == list(range(1, 13))
    assert table.columns.tolist() == ["width"]
