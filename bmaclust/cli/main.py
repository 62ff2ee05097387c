"""The command line: read a file, cluster it, and write the memberships."""

import atexit
import csv
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bmaclust.analysis.model_weights import MODEL_KEYS, model_columns
from bmaclust.api.averaging import fit_and_average
from bmaclust.api.evidence import compare_weights
from bmaclust.api.storage import save
from bmaclust.cli.flags import READING, in_terms_of_flags, make_parser
from bmaclust.data.examples import load_example
from bmaclust.data.files.reading import read_table
from bmaclust.em.results import Fits
from bmaclust.families.factor.parameters import FACTOR_STRUCTURES
from bmaclust.report.comparison import Comparison, named_results
from bmaclust.report.summary import summary
from bmaclust.result.groups import model_facts
from bmaclust.result.inference_data import Result
from bmaclust.support.alerts import holding_warnings, listing
from bmaclust.support.display import as_text
from bmaclust.support.files import check_destination, replace_file

INTERRUPTED = 130

# Endings that promise another format than the one that is written.
NEITHER = (
    ".xlsx",
    ".xls",
    ".ods",
    ".tsv",
    ".parquet",
    ".feather",
    ".sav",
    ".dta",
    ".json",
    ".html",
)
OTHER_FORMATS = {
    "CSV": (*NEITHER, ".nc", ".h5", ".gz", ".zip"),
    "netCDF": (*NEITHER, ".csv", ".txt"),
}

# The flags that name a column of weights.
ROW_WEIGHTS = ("sample_weight", "sampling_weight")

# The flags that apply to a comparison too.
COMPARED = ("reference", "occam", "method", "random_seed", "n_jobs")

# A spreadsheet runs a cell that starts with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def _check_outputs(source: str | None, outputs: dict[str, str | None]) -> None:
    named = {flag: path for flag, path in outputs.items() if path is not None}
    files = [check_destination(path) for path in named.values()]
    if len(set(files)) < len(files):
        raise ValueError(
            "Two of --memberships, --models and --output name the same file. Give each its own."
        )
    for file in files:
        if source is not None and file.exists() and file.samefile(Path(source).expanduser()):
            raise ValueError(
                f"{file} is the input, which is never overwritten. Choose another name."
            )
    for flag, path in named.items():
        kind, suffix = ("netCDF", ".nc") if flag == "--output" else ("CSV", ".csv")
        if Path(path).suffix.lower() in OTHER_FORMATS[kind]:
            raise ValueError(
                f"{flag} writes {kind}, but the name {path} says otherwise. Name it "
                f"{Path(path).with_suffix(suffix)}."
            )


def _read(source: str, reading: dict[str, Any], weight_column: str | None) -> pd.DataFrame:
    """The columns to cluster, with any that hold weights and labels."""
    if weight_column is None:
        return read_table(source, **reading)
    if weight_column in (reading.get("id_column"), reading.get("label_column")):
        raise ValueError(f"Column {weight_column!r} is given two parts. Name another for weights.")
    if "columns" in reading:
        reading = reading | {"columns": [*reading["columns"], weight_column]}
    reading = reading | {
        "drop": [name for name in reading.get("drop", ()) if name != weight_column]
    }
    frame = read_table(source, **reading)
    if weight_column not in frame:
        raise ValueError(
            f"The file has no column of numbers named {weight_column!r}, for the weights. "
            f"Choose from {listing(map(repr, frame.columns), most=30)}."
        )
    return frame


def _run(options: dict[str, Any]) -> None:
    source, example = options.pop("file"), options.pop("example", None)
    memberships, output = options.pop("memberships", None), options.pop("output", None)
    models, compare = options.pop("models", None), options.pop("compare", False)
    reading = {name: options.pop(name) for name in READING if name in options}
    roles = {name: options.pop(name) for name in ROW_WEIGHTS if name in options}
    if len(roles) > 1:
        raise ValueError("sample_weight and sampling_weight cannot be combined. Give one of them.")
    weight_column = next(iter(roles.values()), None)
    _check_outputs(source, {"--memberships": memberships, "--models": models, "--output": output})
    if example is not None and (reading or weight_column is not None):
        raise ValueError(
            "The options for reading a file do not apply to --example. Leave them out."
        )
    frame = load_example(example) if source is None else _read(source, reading, weight_column)
    if isinstance(frame.index, pd.RangeIndex):
        frame.index += 1  # People count the rows of a file from 1.
    roles["known_labels"] = reading.get("label_column")
    options |= {role: frame.pop(name) for role, name in roles.items() if name is not None}
    if "n_factors" in options:
        options.setdefault("structures", FACTOR_STRUCTURES)
    fits, result = fit_and_average(frame, options)
    account, comparison = summary(result), _compare(fits, options) if compare else None
    if models is not None:
        with replace_file(models) as draft:
            _model_table(result, comparison).to_csv(draft, index_label="model")
    if memberships is not None:
        write_rows(account.rows, memberships)
    if output is not None:
        save(result, output)
    shown = [account] if comparison is None else [account, comparison]
    print("\n\n\n".join(as_text(each, in_terms_of_flags) for each in shown), flush=True)


def _compare(fits: Fits, options: dict[str, Any]) -> Comparison:
    """BIC against the evidence, under the same window and reference as were asked for."""
    given = {name: options[name] for name in COMPARED if name in options}
    with holding_warnings([]):  # The printed comparison has them.
        return compare_weights(fits, **given)


def _model_table(result: Result, comparison: Comparison | None) -> pd.DataFrame:
    """A row for each model: its BIC, its weight as used, and the columns of each method."""
    facts = model_facts(result)
    table = facts[[name for name in (*MODEL_KEYS, "n_parameters", "bic") if name in facts]]
    table = table.assign(weight_used=facts["weight"])
    results = named_results(result) | ({} if comparison is None else named_results(comparison))
    for name, own in results.items():
        columns = model_columns(own).drop(columns=list(MODEL_KEYS), errors="ignore")
        table = table.join(columns.add_suffix(f"_{name}"))
    return table


def _tell(kind: str, message: object) -> None:
    print(f"bmaclust: {kind}: {in_terms_of_flags(str(message))}", file=sys.stderr, flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    atexit.register(gc.freeze)  # Collecting numba's and pandas' objects delays the exit by 0.4 s.
    options = vars(make_parser().parse_args(arguments))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            _run(options)
    except KeyboardInterrupt:
        _tell("error", "interrupted")
        os._exit(INTERRUPTED)  # A normal exit would wait for a thread that may be compiling.
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        _tell("error", f"{error.filename}: {error.strerror}." if error.filename else error)
        return 1
    except (ValueError, TypeError, MemoryError, ImportError, RuntimeError) as error:
        _tell("error", error)
        return 1
    return 0


def _as_text(label: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run."""
    if isinstance(label, str) and (
        label.lstrip().startswith(FORMULA_STARTS) or label[:1] in ("\t", "\r")
    ):
        return "'" + label
    return label


def write_rows(rows: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `Summary.rows`. Text is quoted, so no separator inside it can start a new cell."""
    name = "row" if rows.index.name is None else _as_text(rows.index.name)
    rows = rows.assign(label=rows["label"].map(_as_text))
    with replace_file(path) as draft:
        rows.set_axis(rows.index.map(_as_text)).to_csv(
            draft, index_label=f"{name}_id" if name in rows else name, quoting=csv.QUOTE_NONNUMERIC
        )
