"""The command line: read a file, cluster it, and write the memberships."""

import atexit
import gc
import inspect
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bmaclust.analysis.model_weights import MODEL_KEYS, model_columns
from bmaclust.api.averaging import fit_and_average
from bmaclust.api.compiling import compile_all
from bmaclust.api.evidence import compare_weights
from bmaclust.api.storage import save
from bmaclust.cli.flags import in_terms_of_flags, make_parser
from bmaclust.cli.tables import check_table, write_table
from bmaclust.data.examples import load_example
from bmaclust.families.factor.structures import FACTOR_STRUCTURES
from bmaclust.files.reading import read_table
from bmaclust.report.comparison import Comparison, named_results
from bmaclust.report.page import write_page
from bmaclust.report.summary import summary
from bmaclust.result.fits import Fits
from bmaclust.result.groups import model_facts
from bmaclust.result.inference_data import Result
from bmaclust.support.alerts import BMAWarning, holding_warnings, listing
from bmaclust.support.display import as_text
from bmaclust.support.files import HTML, NETCDF, check_destination, check_format

INTERRUPTED = 130

# The flags that go to `read_table`, which are stored under the names of its arguments.
READING = tuple(inspect.signature(read_table).parameters)

# The flags that name a file to write.
OUTPUTS = ("memberships", "models", "output", "report")

# The flags that name a column of weights.
ROW_WEIGHTS = ("sample_weight", "sampling_weight")

# The flags that apply to a comparison too.
COMPARED = ("effort", "reference", "occam", "method", "random_seed", "n_jobs")


def _check_outputs(source: str | None, outputs: dict[str, str]) -> None:
    files = [check_destination(path) for path in outputs.values()]
    if len(set(files)) < len(files):
        flags = listing(f"--{name}" for name in outputs)
        raise ValueError(f"Two of {flags} name the same file. Give each its own.")
    for file in files:
        if source is not None and file.exists() and file.samefile(Path(source).expanduser()):
            raise ValueError(
                f"{file} is the input, which is never overwritten. Choose another name."
            )
    for name, path in outputs.items():
        if name in ("memberships", "models"):
            check_table(path, f"--{name}")
        else:
            check_format(path, f"--{name}", {"output": NETCDF, "report": HTML}[name])


def _read(source: str, reading: dict[str, Any], weight_column: str | None) -> pd.DataFrame:
    """The columns to cluster, with any that hold weights and labels."""
    if weight_column is None:
        return read_table(source, **reading)
    if weight_column in (reading.get("id_column"), reading.get("label_column")):
        raise ValueError(f"Column {weight_column!r} is given two parts. Name another for weights.")
    if "columns" in reading:
        reading = reading | {"columns": [*reading["columns"], weight_column]}
    reading = reading | {"drop": [n for n in reading.get("drop", ()) if n != weight_column]}
    frame = read_table(source, **reading)
    if weight_column not in frame:
        raise ValueError(
            f"The file has no column of numbers named {weight_column!r}, for the weights. "
            f"Choose from {listing(map(repr, frame.columns), most=30)}."
        )
    if reading.get("categorical") == "all":
        with holding_warnings([]):  # The first reading gave them.
            only: dict[str, Any] = reading | {"columns": [weight_column], "categorical": False}
            frame[weight_column] = read_table(source, **only)[weight_column].to_numpy()
    return frame


def _compile(options: dict[str, Any]) -> None:
    if options.keys() - {"file", "n_jobs"}:
        raise ValueError("--compile takes no other flag than --jobs. Leave the others out.")
    print("bmaclust: compiling for this machine, which takes a few minutes.", flush=True)
    compile_all(options.get("n_jobs", -1))
    print("bmaclust: done; later runs reuse it.")


def _run(options: dict[str, Any], warned: list[str]) -> None:
    source, example = options.pop("file"), options.pop("example", None)
    outputs = {name: options.pop(name) for name in OUTPUTS if name in options}
    compare = options.pop("compare", False)
    reading = {name: options.pop(name) for name in READING if name in options}
    roles = {name: options.pop(name) for name in ROW_WEIGHTS if name in options}
    if len(roles) > 1:
        raise ValueError("sample_weight and sampling_weight cannot be combined. Give one of them.")
    weight_column = next(iter(roles.values()), None)
    _check_outputs(source, outputs)
    if example is not None and (reading or weight_column is not None):
        raise ValueError(
            "The options for reading a file do not apply to --example. Leave them out."
        )
    frame = load_example(example) if source is None else _read(source, reading, weight_column)
    if isinstance(frame.index, pd.RangeIndex):
        frame.index += 1  # People count the rows of a file from 1.
    roles["known_labels"] = reading.get("label_column")
    options |= {role: frame.pop(name) for role, name in roles.items() if name is not None}
    categorical = frame.select_dtypes("category").columns.tolist()
    options["categorical"] = categorical or "categorical" in reading
    if "n_factors" in options:
        options.setdefault("structures", FACTOR_STRUCTURES)
    if "memberships" in outputs:
        check_table(outputs["memberships"], "--memberships", len(frame))
    fits, result = fit_and_average(frame, options)
    account, comparison = summary(result), _compare(fits, options) if compare else None
    if "models" in outputs:
        write_table(_model_table(result, comparison), outputs["models"], "--models", "model")
    if "memberships" in outputs:
        write_table(account.rows, outputs["memberships"], "--memberships", "row")
    if "output" in outputs:
        save(result, outputs["output"])
    if "report" in outputs:
        name = example or Path(source).name
        write_page(result, outputs["report"], comparison, name, warned, in_terms_of_flags)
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
    warned: list[str] = []  # For the report: a result does not record those about its file.

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        _tell("warning", message)
        if isinstance(message, BMAWarning):
            warned.append(str(message))

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            if options.pop("compile", False):
                _compile(options)
            else:
                _run(options, warned)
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
