"""A file has the format that its name says, or is refused before any work."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

import bmaclust as bc
from bmaclust.cli.main import main
from bmaclust.cli.tables import write_table
from tests.helpers import blobs

READERS = {
    "csv": pd.read_csv,
    "out": pd.read_csv,
    "tsv": pd.read_table,
    "XLSX": lambda file: pd.read_excel(file, engine="openpyxl"),
    "parquet": pd.read_parquet,
}
TEXTS = ["=1+1", "+x", "-z", "@y", "#N/A", "007", "a\x01b", "_x0041_", 'q"\t,=2']


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(blobs(40, 2)[0], columns=["a", "b"]).to_csv("in.csv", index=False)
    return ["in.csv", "--components", "2", "--structures", "EII,EEE"]


@pytest.mark.parametrize("ending", READERS)
def test_tables_are_written_as_their_names_say(source, ending):
    tables = ["--memberships", f"m.{ending}", "--models", f"k.{ending}"]
    assert main([*source, *tables, "--output", "r.nc"]) == 0
    rows, models, result = (
        READERS[ending](f"m.{ending}"),
        READERS[ending](f"k.{ending}"),
        bc.load("r.nc"),
    )
    assert rows["row"].tolist() == list(range(1, 41))
    np.testing.assert_allclose(rows.filter(like="membership"), result["clustering"]["membership"])
    assert models["model"].tolist() == result["models"]["model"].values.tolist()
    np.testing.assert_allclose(models["bic"], result["models"]["bic"])


@pytest.mark.parametrize(
    ("flag", "name", "advice"),
    [
        ("--output", "r.csv", "Name it r.nc"),
        ("--output", "r.RDS", "Name it r.nc"),
        ("--memberships", "m.xls", ".xlsx and .parquet. Name it m.csv"),
        ("--models", "m.nc", "Name it m.csv"),
        ("--report", "r.pdf", "Name it r.html"),
        ("--memberships", "m.xlsx", "cannot hold 40 rows"),
        ("--memberships", "m.parquet", "needs absent"),
    ],
)
def test_what_cannot_be_written_is_refused_first(source, flag, name, advice, monkeypatch, capsys):
    monkeypatch.setattr("bmaclust.cli.main.fit_and_average", pytest.fail)
    monkeypatch.setattr("bmaclust.cli.tables.MOST_SHEET_ROWS", 39)
    monkeypatch.setattr("bmaclust.cli.tables.PACKAGES", {".xlsx": "openpyxl", ".parquet": "absent"})
    assert main([*source, flag, name]) == 1
    assert advice in capsys.readouterr().err


def test_save_warns_of_the_name_of_another_format(iris_result, tmp_path):
    with pytest.warns(bc.BMAWarning, match=r"written as netCDF.*End it in \.nc"):
        bc.save(iris_result, tmp_path / "r.csv")
    assert bc.load(tmp_path / "r.csv")["clustering"].sizes["obs"] == 150


def test_text_in_a_workbook_is_unchanged_and_is_no_formula(tmp_path):
    table = pd.DataFrame(
        {"=label": TEXTS, "long": 2**60 + 1, "x": -1.5}, pd.Index(TEXTS, name="=id")
    )
    write_table(table, file := str(tmp_path / "m.xlsx"), "--memberships", "row")
    assert CalamineWorkbook.from_path(file).get_sheet_by_index(0).to_python() == [
        ["=id", "=label", "long", "x"],
        *([text, text, str(2**60 + 1), -1.5] for text in TEXTS),
    ]
    assert {c.data_type for row in openpyxl.load_workbook(file).active for c in row} == {"s", "n"}


def test_every_text_in_a_csv_file_is_kept_from_running(tmp_path):
    index = pd.MultiIndex.from_arrays([["=a"], pd.Categorical(["@b"])], names=["=i", None])
    write_table(pd.DataFrame({"+c": ["-d"], "n": -1}, index), str(tmp_path / "m.csv"), "", "row")
    assert pd.read_csv(tmp_path / "m.csv").iloc[0].to_dict() == {
        "'=i": "'=a",
        "row": "'@b",
        "'+c": "'-d",
        "n": -1,
    }
