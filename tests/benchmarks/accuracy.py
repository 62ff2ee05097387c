"""Each evidence method's error against the reference values in ../shared.

    python -m tests.benchmarks.accuracy [bic laplace wbic bridge smc]

SMC is slow, so on real data it gets four structures of faithful and iris.
"""

import sys
import warnings

import pandas as pd

import bmaclust as bc
from tests.helpers import TINY_PRIOR
from tests.shared import load_data, load_reference
from tests.weighting.test_references import errors_against


def errors(method):
    tiny = bc.fit(load_data("tiny")[0], 2, standardize=False, prior=TINY_PRIOR)
    tables = [errors_against(load_reference("evidence_tiny"), tiny, method)]
    reference, options = load_reference("evidence"), {}
    if method in ("smc", "wbic"):
        options = {"target_mcse": 0.2}
    if method == "smc":
        reference = reference.query(
            "data in ('faithful', 'iris') and structure in ('EII', 'EEE', 'VEV', 'VVV')"
        )
    for name, rows in reference.groupby("data", sort=False):
        tables.append(
            errors_against(rows, bc.fit(load_data(name)[0], [2, 3, 4]), method, **options)
        )
    return pd.concat(tables)


def describe(rows):
    ok = rows[rows["status"] == "ok"]
    summary = {"rows": len(rows), "ok": len(ok), "mean": ok["error"].mean()}
    summary |= {"median size": ok["error"].abs().median(), "largest": ok["error"].abs().max()}
    summary |= {
        "within 0.15": (ok["error"].abs() < 0.15).sum(),
        "largest z": (ok["error"] / ok["mcse"]).abs().max(),
    }
    return pd.Series(summary)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.BMAWarning)
    for method in sys.argv[1:] or ("bic", "laplace", "wbic", "bridge", "smc"):
        table = errors(method).groupby("data", sort=False).apply(describe)
        print(f"\n{method}\n{table.round(2).to_string()}", flush=True)
