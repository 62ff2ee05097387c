"""Files that are not plain text."""

import sys
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import xlwt

import bmaclust as bc

FRAME = pd.DataFrame({"mass": [3.8, np.nan, -0.25, 7.0], "count": [4.0, 1, 9, 2]})


def write_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    sheet.write(0, 0, "Survey")
    for i, row in enumerate([FRAME.columns, *FRAME.astype(object).fillna("").to_numpy()]):
        for j, cell in enumerate(row):
            sheet.write(i + 2, j, cell)
    book.save(path)


def write_zstd(path):
    with pa.output_stream(path, compression="zstd") as stream:
        stream.write(FRAME.to_csv(index=False).encode())


def compressed(method):
    return lambda path: FRAME.to_csv(path, index=False, compression=method)


WRITERS = {
    "parquet": FRAME.to_parquet,
    "decimals": FRAME.assign(count=FRAME["count"].map(Decimal)).to_parquet,
    "nullable": FRAME.convert_dtypes().to_parquet,
    "feather": FRAME.to_feather,
    "spss": lambda path: pyreadstat.write_sav(FRAME, path),
    "zsav": lambda path: pyreadstat.write_sav(FRAME, path, compress=True),
    "stata 10": lambda path: FRAME.astype("float32").to_stata(path, write_index=False),
    "stata 14": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "packed stata": lambda path: FRAME.to_stata(path, write_index=False, compression="gzip"),
    "xls": write_xls,
    "zstd": write_zstd,
    "tar.gz": compressed({"method": "tar", "mode": "w:gz"}),
    **{method: compressed(method) for method in ("gzip", "bz2", "xz", "zip")},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_is_known_by_its_content_and_by_its_damage(path, kind):
    WRITERS[kind](path)
    pd.testing.assert_frame_equal(bc.read_table(path), FRAME, check_exact=True)
    pd.testing.assert_frame_equal(bc.read_table(path, na_values=3.8), FRAME.mask(FRAME == 3.8))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    with pytest.raises(ValueError, match="damaged"):
        bc.read_table(path)


def test_the_missing_codes_that_spss_declares(path):
    frame = pd.DataFrame({"id": [7, 8, 9, 5], "rating": [1, 2, 9, 2], "age": [30, 998, 9, 999]})
    pyreadstat.write_sav(
        frame,
        path,
        missing_ranges={"rating": [9], "age": [{"lo": 990, "hi": 999}]},
        variable_value_labels={"rating": {1: "low", 2: "high", 9: "refused"}},
    )
    table = bc.read_table(path, id_column="id")
    assert table.index.tolist() == [7, 8, 9, 5]
    np.testing.assert_array_equal(table.T, [[1, 2, np.nan, 2], [30, np.nan, 9, np.nan]])


def test_the_missing_codes_that_stata_declares(path):
    frame = pd.DataFrame({"age": [30.5, "a", 41.0, "z"]})
    pyreadstat.write_dta(frame, path, missing_user_values={"age": ["a", "z"]})
    np.testing.assert_array_equal(bc.read_table(path)["age"], [30.5, np.nan, 41, np.nan])


def test_declared_text_and_dates_are_left_out_unless_asked_for(path):
    frame = FRAME.assign(code=["007", "1", "*", "2"], day=pd.date_range("2020", periods=4))
    frame.set_axis(pd.Index(list("wxyz"), name="site")).to_parquet(path)
    with pytest.warns(bc.BMAWarning, match="empty: column 'code'|times: column 'day'"):
        assert bc.read_table(path).index.tolist() == list("wxyz")
    table = bc.read_table(path, columns=["code"], id_column="site", na_values="*")
    np.testing.assert_array_equal(table["code"], [7, 1, np.nan, 2])
    with pytest.raises(ValueError, match=r"Parquet.*Leave out header"):
        bc.read_table(path, header=False)


def test_text_that_starts_like_another_format(path):
    path.write_text("PAR1,PAR2\n1,2\n3,4\n")
    assert bc.read_table(path)["PAR1"].tolist() == [1, 3]


def test_an_archive_of_several_files(path):
    with zipfile.ZipFile(path, "w") as archive:
        for name in ("a.csv", "b.csv", "__MACOSX/._a.csv"):
            archive.writestr(name, "x\n1\n2\n")
    with pytest.raises(ValueError, match=r"archive of 'a.csv' and 'b.csv', not"):
        bc.read_table(path)


@pytest.mark.parametrize(("kind", "package"), [("spss", "pyreadstat"), ("parquet", "pyarrow")])
def test_a_missing_reader_names_the_extra(path, kind, package, monkeypatch):
    WRITERS[kind](path)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"needs {package}.*bmaclust\[files\]"):
        bc.read_table(path)
