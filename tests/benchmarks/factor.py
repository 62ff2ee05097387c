"""Mixtures of factor analysers: accuracy beside the default, and time beside mclust.

    python -m tests.benchmarks.factor accuracy [--names wine crabs ...]
    python -m tests.benchmarks.factor time

`accuracy` takes the labelled tables of ../shared/data and its folder more/ that have six columns or
more. `time` takes those of wide/, each contestant in a process of its own, and then simulated
tables with ten times the columns or rows. It lasts under five minutes, since mclust (Debian's
r-cran-mclust) is stopped after `--cap` seconds on each table. Run nothing else meanwhile.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score as ari

import bmaclust as bc
from tests.helpers import labels_of
from tests.shared import SHARED, load_data

FACTORS = {"structures": bc.FACTOR_STRUCTURES, "progressbar": False}

MCLUST = """
suppressMessages(library(mclust)); set.seed(0)
X <- read.csv(commandArgs(TRUE)[1]); X <- scale(X[names(X) != "label"])
seconds <- system.time(fit <- Mclust(X, verbose=FALSE))[3]
peak <- gsub("[^0-9]", "", grep("VmHWM", readLines("/proc/self/status"), value=TRUE))
cat(sprintf('{"seconds": %f, "MB": %f, "model": "%s %d", "labels": [%s]}', seconds,
    as.numeric(peak) / 1024, fit$modelName, fit$G, paste(fit$classification, collapse=",")))
"""


def tables(*folders):
    files = [
        file for folder in folders for file in sorted((SHARED / "data" / folder).glob("*.csv"))
    ]
    names = [str(file.relative_to(SHARED / "data").with_suffix("")) for file in files]
    return [name for name in names if load_data(name)[1] is not None]


def accuracy(arguments):
    rows = {}
    for name in arguments.names or tables(".", "more"):
        X, classes = load_data(name)
        if X.shape[1] < 6:
            continue
        rows[name] = {"rows": len(X), "columns": X.shape[1], "classes": classes.nunique()}
        for who, options in {"default": {"progressbar": False}, "factors": FACTORS}.items():
            idata = bc.cluster(X, n_jobs=arguments.jobs, **options)
            rows[name][who] = round(ari(classes, labels_of(idata)), 3)
            rows[name][f"{who} model"] = idata.attrs["reference_model"]
        print(name, *rows[name].values(), flush=True)
    table = pd.DataFrame.from_dict(rows, "index")
    table["gain"] = gains = table["factors"] - table["default"]
    print(f"\n{table.sort_values('gain').to_string()}\n")
    print(f"Mean ARI on {len(table)} tables:", *table[["default", "factors"]].mean().round(3))
    print(f"Gain: {gains.mean():.3f} ± {gains.sem():.3f}")


def contestant(arguments):
    X = load_data(arguments.names[0])[0]
    bc.cluster(simulate(60, 6), n_components=[1, 2], **FACTORS)
    start, idata = time.perf_counter(), bc.cluster(X, **FACTORS)
    found = {"seconds": time.perf_counter() - start, "model": idata.attrs["reference_model"]}
    found["MB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps(found | {"labels": labels_of(idata).tolist()}))


def measure(command, classes, cap=None):
    try:
        run = subprocess.run(command, capture_output=True, text=True, check=True, timeout=cap)
    except subprocess.TimeoutExpired:
        return {"model": f"stopped at {cap:g} s"}
    found = json.loads(run.stdout)
    return {"ARI": ari(classes, found.pop("labels")), **found}


def simulate(n, p):
    """Three groups that share two factors."""
    rng = np.random.default_rng(0)
    means = 8 / np.sqrt(p) * rng.normal(size=(3, p))
    common = rng.normal(size=(n, 2)) @ rng.normal(size=(2, p))
    return means[np.arange(n) % 3] + common + rng.normal(size=(n, p))


def timing(arguments):
    bc.fit(simulate(60, 6), [1, 2], **FACTORS)  # Any compiling happens here.
    rows = {}
    for name in arguments.names or tables("wide"):
        classes, file = load_data(name)[1], SHARED / "data" / f"{name}.csv"
        ours = [sys.executable, "-m", "tests.benchmarks.factor", "contestant", "--names", name]
        rows[name, "factors"] = measure(ours, classes)
        rows[name, "mclust"] = measure(["Rscript", "-e", MCLUST, str(file)], classes, arguments.cap)
    print(pd.DataFrame.from_dict(rows, "index").round(2).to_string(na_rep=""), flush=True)
    seconds = {}
    for shape in [(400, 100), (400, 1000), (4000, 100)]:
        X, start = simulate(*shape), time.perf_counter()
        bc.fit(X, range(1, 5), n_factors=[1, 2, 3], **FACTORS)
        seconds[shape] = time.perf_counter() - start
        print(f"{shape}: {seconds[shape]:.1f} s, {seconds[shape] / seconds[400, 100]:.1f} times")


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "time": timing, "contestant": contestant}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--names", nargs="+", help="files of ../shared/data, without .csv")
    parser.add_argument("--cap", type=float, default=25, help="seconds for mclust on one table")
    parser.add_argument("--jobs", type=int, default=-1)
    warnings.simplefilter("ignore", bc.BMAWarning)
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
