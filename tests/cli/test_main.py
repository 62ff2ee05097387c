import csv

import numpy as np
import pandas as pd
import pytest

import bmaclust as bc
from bmaclust.cli.main import main
from bmaclust.data.examples import load_example
from tests.helpers import allow, blobs, memberships_of, run_python

FRAME = pd.DataFrame(blobs(40, 2)[0].round(3), columns=["a", "b"])


@pytest.fixture
def source(tmp_path):
    names = ["=1+1", "+x", "@y", "-z", " =2", "a;=3", *(f"r{k}" for k in range(34))]
    FRAME.assign(**{"=id": names}, kind="x").to_csv(tmp_path / "in.csv", index=False)
    return tmp_path / "in.csv"


def test_the_example_runs_without_the_slow_imports(iris):
    code = (
        "import sys; from bmaclust.cli.main import main; status = main(['--example', 'iris']);"
        "print(status, [m for m in ('pymc', 'arviz', 'sklearn', 'matplotlib') if m in sys.modules])"
    )
    output = run_python(code).stdout
    assert "VEV 3 788.00" in output
    assert output.endswith("0 []\n")
    np.testing.assert_array_equal(load_example("iris"), iris)


def test_outputs_hold_the_librarys_result_and_no_formula(source, tmp_path, capsys):
    table, saved = tmp_path / "out.csv", tmp_path / "out.nc"
    options = ["--id", "=id", "--columns", "a,b", "--components", "1-3", "--reference", "2"]
    assert main([str(source), *options, "--memberships", str(table), "--output", str(saved)]) == 0
    assert "2 clusters in 40 rows" in capsys.readouterr().out
    expected = memberships_of(bc.cluster(FRAME, n_components=[1, 2, 3], reference=2))
    np.testing.assert_allclose(memberships_of(bc.load(saved)), expected)
    np.testing.assert_allclose(pd.read_csv(table).filter(like="membership"), expected)
    names = [row[0] for row in csv.reader(table.read_text().splitlines())]
    assert names[:7] == ["'=id", "'=1+1", "'+x", "'@y", "'-z", "'=2", "a;=3"]


@allow("want of a rival")
@pytest.mark.parametrize(("given", "count"), [("posterior", 2), ("posterior:1", 1)])
def test_the_posterior_partition_is_asked_for_by_flags(source, capsys, given, count):
    options = ["--columns", "a,b", "--components", "1-3", "--structures", "VVV"]
    assert main([str(source), *options, "--weights", "bridge", "--reference", given]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert text.startswith(f"{count} cluster")
    assert "ask for it with --reference posterior:" in text


@pytest.mark.parametrize("flag", ["--memberships", "--output"])
def test_the_input_is_never_overwritten(source, tmp_path, flag, capsys):
    before = source.read_bytes()
    (tmp_path / "link.csv").symlink_to(source)
    for path in (source, tmp_path / "link.csv"):
        assert main([str(source), flag, str(path)]) == 1
        assert "never overwritten" in capsys.readouterr().err
    assert source.read_bytes() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--columns", "nope"], "no column 'nope'"),
        (["--columns", "a,kind"], "'kind' holds no numbers"),
        (["--columns", "a", "--structures", "XYZ"], "'XYZ' is not known"),
        (["--columns", "a", "--reference", "most"], "reference must be"),
        (["--output", "no/such/folder.nc"], "does not exist"),
    ],
)
def test_an_error_is_one_line(source, options, message, capsys):
    assert main([str(source), *options]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("bmaclust: error:")
    assert message in line


def test_remedies_are_given_as_flags(tmp_path, capsys):
    (tmp_path / "in.csv").write_text("a,b\n1,2\n3,\n5,7\n")
    assert main([str(tmp_path / "in.csv")]) == 1
    assert '--missing "drop"' in capsys.readouterr().err
    assert main([str(tmp_path / "absent.csv")]) == 1
    assert "No such file" in capsys.readouterr().err


def test_missing_codes_follow_their_flag(tmp_path, capsys):
    (file := tmp_path / "in.csv").write_text("a,b\n1,2\n3,*\n5,7\n-99,1\n2,9\n4,4\n")
    assert main([str(file)]) == 1
    assert "--na-values '*'" in capsys.readouterr().err
    assert main(["--na-values", "-99,*", str(file), "--missing", "drop", "--components", "1"]) == 0
    assert "1 cluster in 4 rows" in capsys.readouterr().out


def test_a_comparison_draws_and_the_table_of_models(source, tmp_path, capsys):
    options = ["--columns", "a,b", "--components", "1-3", "--structures", "EEE", "--draws", "50"]
    assert main([str(source), *options, "--compare", "--models", str(tmp_path / "m.csv")]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "from 50 posterior draws" in printed
    assert "The choice of weighting method" in printed
    expected = bc.compare_weights(bc.fit(FRAME, [1, 2, 3], "EEE")).table
    found = pd.read_csv(tmp_path / "m.csv").set_index("n_components").loc[expected["n_components"]]
    names = [
        "bic",
        "log_evidence_bridge",
        "mcse_bridge",
        "weight_bic",
        "weight_laplace",
        "weight_bridge",
    ]
    np.testing.assert_allclose(found[names], expected[names])
