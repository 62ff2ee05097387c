"""Clustering with 10% of the cells missing at random: its accuracy, and its time.

    python -m tests.benchmarks.missing a    # mean ARI, beside mean imputation and StepMix
    python -m tests.benchmarks.missing t    # the default grid's time against the complete table's

The data sets are in ../shared/data. For the times, run nothing else meanwhile.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import bmaclust as bc
from tests.em.test_extras import with_holes
from tests.helpers import blobs, labels_of
from tests.shared import load_data

SETS = ("iris", "banknote", "wine13", "penguins")
SIMULATED_ROWS = (10_000, 30_000, 100_000)
SHARE, N_SEEDS, STEPMIX_STARTS = 0.1, 10, 10

# A short run is repeated until this many seconds have passed, and the median is reported.
REPEAT_SECONDS = 2.0


def ours(X, G, seed):
    options = {"missing": "model", "random_seed": seed, "n_jobs": 1, "progressbar": False}
    return labels_of(bc.cluster(X, n_components=G, **options))


def stepmix(X, G, seed):
    """Diagonal covariances are the most general that it fits to incomplete rows."""
    from stepmix.stepmix import StepMix

    scores = (X - np.nanmean(X, axis=0)) / np.nanstd(X, axis=0)
    options = {"n_init": STEPMIX_STARTS, "random_state": seed, "verbose": 0, "progress_bar": 0}
    return StepMix(G, measurement="gaussian_diag_nan", **options).fit(scores).predict(scores)


def indices(name, seed):
    frame, truth = load_data(name)
    X, G = frame.to_numpy(float), truth.nunique()
    holed = with_holes(X, SHARE, seed)
    labels = {
        "complete": ours(X, G, seed),
        'missing="model"': ours(holed, G, seed),
        "mean imputation": ours(np.where(np.isnan(holed), np.nanmean(holed, 0), holed), G, seed),
        "StepMix": stepmix(holed, G, seed),
    }
    return {way: adjusted_rand_score(truth, own) for way, own in labels.items()}


def accuracy():
    runs = {(name, seed): indices(name, seed) for name in SETS for seed in range(N_SEEDS)}
    table = pd.DataFrame(runs).T
    for title, summary in (("Mean ARI", "mean"), ("Its standard error", "sem")):
        by_set = table.groupby(level=0, sort=False).agg(summary)
        print(f"{title}, over {N_SEEDS} seeds\n{by_set.round(3).to_string()}\n")
    print(f"Mean of the sets\n{table.mean().round(3).to_string()}")


def seconds(X):
    times = []
    while sum(times) < REPEAT_SECONDS:
        start = time.perf_counter()
        bc.fit(X, missing="model", progressbar=False)
        times.append(time.perf_counter() - start)
    return np.median(times)


def timing():
    tables = {name: load_data(name)[0].to_numpy(float) for name in SETS}
    tables |= {f"{n:,} x 5": blobs(n, 5, 3)[0] for n in SIMULATED_ROWS}
    for X in (tables["iris"], with_holes(tables["iris"], SHARE)):
        bc.fit(X, missing="model", progressbar=False)  # Compile, or load the compiled code.
    print(f"{'':>12} {'complete s':>11} {'missing s':>10} {'ratio':>6} {'ms a row':>9}")
    for name, X in tables.items():
        whole, holed = seconds(X), seconds(with_holes(X, SHARE))
        figures = f"{whole:11.2f} {holed:10.2f} {holed / whole:6.1f} {1e3 * holed / len(X):9.3f}"
        print(f"{name:>12} {figures}", flush=True)


if __name__ == "__main__":
    parts = {"a": accuracy, "t": timing}
    if len(sys.argv) != 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    parts[sys.argv[1]]()
