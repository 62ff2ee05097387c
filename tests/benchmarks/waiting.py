"""Time what a user waits for: the first calls, the bootstrap test, spare classes, and Dask.

    python tests/benchmarks/waiting.py first [--release FOLDER]    # about 40 s, and 2 min more
    python tests/benchmarks/waiting.py kinds [--release FOLDER]    # the first factor and mixed fits
    python tests/benchmarks/waiting.py bootstrap
    python tests/benchmarks/waiting.py classes
    python tests/benchmarks/waiting.py dask

`first` and `kinds` start from an empty cache, in processes of their own, and with --release do the
same for the checkout in that folder. `bootstrap` needs mclust. Run nothing else meanwhile.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from speed import DATA, ROOT

import bmaclust as bc

QUIET = {"progressbar": False}

SETUP = """
import time, bmaclust as bc
from sklearn.datasets import load_iris
X = load_iris(as_frame=True).data
"""
COLD_CALLS = {
    "first": {
        "robust average": "bc.summary(bc.cluster(X, robust=True))",
        "comparison": "bc.compare_weights(bc.fit(X, n_components=range(1, 6)))",
    },
    "kinds": {
        "Gaussian": "bc.fit(X, 1, 'VVV')",
        "factor": "bc.fit(X, 1, 'CCU', n_factors=1)",
        "mixed": "bc.fit(X.assign(kind=X.index % 2 > 0), 1, 'VVV', categorical=True)",
    },
}

MCLUST = """
suppressMessages(library(mclust)); set.seed(0); X <- scale(read.table(file("stdin")))
run <- function() mclustBootstrapLRT(X, "{}", nboot=99, maxG={}, verbose=FALSE)
cat(min(replicate(3, system.time(run())[["elapsed"]])))
"""


def timed(call, repeats=3):
    """The least time of some calls, and what the last one returned."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        returned = call()
        times.append(time.perf_counter() - start)
    return min(times), returned


def read(name):
    return pd.read_csv(DATA / f"{name}.csv").drop(columns="label", errors="ignore")


def cold(calls, checkout, ahead):
    timings = (f"t = time.time(); {call}; print(time.time() - t)" for call in calls.values())
    with tempfile.TemporaryDirectory() as cache:
        own = {
            "NUMBA_CACHE_DIR": cache,
            "PYTHONPATH": str(checkout),
            "BMACLUST_COMPILE_AHEAD": ahead,
        }
        command = [sys.executable, "-P", "-c", SETUP + "\n".join(timings)]
        run = subprocess.run(command, env=os.environ | own, capture_output=True, check=True)
    return dict(zip(calls, map(float, run.stdout.split()), strict=True))


def first_calls(part, release):
    rows = {"one process": cold(COLD_CALLS[part], ROOT, "0")}
    if part == "first":
        rows["default"] = cold(COLD_CALLS[part], ROOT, "1")
    if release:
        rows["release"] = cold(COLD_CALLS[part], release.resolve(), "0")
    table = pd.DataFrame(rows).T
    table["in all"] = table.sum(axis=1)
    return table.assign(share=table["in all"] / table["in all"].get("release", np.nan))


def bootstrap():
    rows = {}
    tests = (
        ("more/thyroid", "VVI", 3),
        ("olive", "VVI", 3),
        ("iris", "EEE", 4),
        ("faithful", "VVV", 3),
    )
    for name, structure, most in tests:
        X = read(name)
        script, text = (
            MCLUST.format(structure, most - 1),
            X.to_csv(sep=" ", header=False, index=False),
        )
        peer = subprocess.run(
            ["Rscript", "-e", script], input=text, capture_output=True, text=True, check=True
        )
        row = rows[f"{name}, {structure} 1 to {most}"] = {"mclust": float(peer.stdout)}

        def ours(n_jobs, X=X, structure=structure, most=most):
            fits = bc.fit(X, range(1, most + 1), structure, n_jobs=n_jobs, **QUIET)
            return bc.fit_indices(fits, structure, n_jobs=n_jobs, **QUIET)

        row["one thread"], row["two threads"] = timed(lambda: ours(1))[0], timed(lambda: ours(2))[0]
    table = pd.DataFrame(rows).T
    return table.assign(**{"times mclust's speed": table["mclust"] / table["two threads"]})


def classes():
    """Three classes in 1,000 × 300 items, fitted with and without a spare one."""
    rng, rows = np.random.default_rng(0), {}
    chances = rng.uniform(0.2, 0.8, (3, 300))[rng.integers(3, size=1000)]
    X = pd.DataFrame(rng.random(chances.shape) < chances)
    for most in (3, 4):
        seconds, fits = timed(lambda G=range(1, most + 1): bc.fit(X, G, categorical=True, **QUIET))
        rows[f"1 to {most}"] = {"seconds": seconds, "best BIC": fits.best.bic}
    return pd.DataFrame(rows).T


def dask():
    """The bridge for a grid on threads and on a local cluster, which must give the same table."""
    from distributed import Client

    rows = {}
    for count in (1, 2):
        local = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
        with Client(n_workers=count, **local) as client:
            for name, options in (("threads", {"n_jobs": count}), ("Dask", {"executor": client})):
                # Fits remember their sampling, so each run has its own. The first warms up.
                for table, most in (("faithful", 2), ("banknote", 5)):
                    fits = bc.fit(read(table), range(1, most + 1), **QUIET)
                    seconds, evidence = timed(partial(bc.evidence, fits, **options, **QUIET), 1)
                rows[f"{name}, {count}"] = {"seconds": seconds, "table": evidence.table}
    table = pd.DataFrame(rows).T
    same = [own.equals(table["table"].iloc[0]) for own in table["table"]]
    seconds = table["seconds"].astype(float)
    return pd.DataFrame({"seconds": seconds, "speed-up": seconds.iloc[0] / seconds, "same": same})


if __name__ == "__main__":
    parts = {"bootstrap": bootstrap, "classes": classes, "dask": dask}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=[*COLD_CALLS, *parts])
    parser.add_argument("--release", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bc.BMAWarning)
    part = arguments.part
    table = parts[part]() if part in parts else first_calls(part, arguments.release)
    print(table.round(2).to_string())
