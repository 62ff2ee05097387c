"""Ask what separation makes bridge weights cluster as well as BIC's, and what it costs.

    python -m tests.benchmarks.separation FOLDER [--replicates 10]

FOLDER holds scenario_1.csv and scenario_2.csv, as docs/benchmarks.md describes them. One set of
draws serves every separation. The tables are printed as Markdown.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bmaclust as bc
from tests.benchmarks.study import TARGET_MCSE, mean_and_error, read, score, show

SEPARATIONS = (3, 2.5, 2, 0)
GRID = {"structures": ("EVE", "VVV"), "n_components": range(2, 9), "progressbar": False}


def run(X, classes, **grid):
    """The ARI and the number of clusters under BIC weights, and under each separation."""
    fits = bc.fit(X, n_jobs=1, **GRID | grid)
    results = {"BIC": bc.average(fits)}
    for separation in SEPARATIONS:
        options = {"target_mcse": TARGET_MCSE, "n_jobs": 1, "progressbar": False}
        evidence = bc.evidence(fits, prior=bc.Prior(separation=separation), **options)
        results[f"δ = {separation}"] = bc.average(fits, evidence)
    scores = {
        name: score(result, classes) | {"clusters": result["clustering"].sizes["cluster"]}
        for name, result in results.items()
    }
    print(".", end="", file=sys.stderr, flush=True)
    return pd.DataFrame(scores)


def report(title, runs):
    ari, sizes = (pd.DataFrame([each.loc[row] for each in runs]) for row in ("ari", "clusters"))
    columns = {
        "ARI": ari.apply(mean_and_error),
        "ARI − BIC's": ari.sub(ari["BIC"].to_numpy(), axis=0).apply(mean_and_error),
        "clusters": sizes.apply(lambda column: " ".join(f"{size:.0f}" for size in column)),
    }
    show(title, pd.DataFrame(columns))


def replicates(folder, name, count):
    """Those in the file, and past them new rows from the normal law of each of their classes."""
    X, classes = read(folder, name)
    stored = [(r.drop(columns="replicate"), classes[r.index]) for _, r in X.groupby("replicate")]
    yield from stored[:count]
    for k in range(len(stored), count):
        (rows, labels), rng = stored[k % len(stored)], np.random.default_rng(k)
        parts = [own for _, own in rows.groupby(labels)]
        drawn = [rng.multivariate_normal(own.mean(), own.cov(), len(own)) for own in parts]
        yield np.vstack(drawn), labels.sort_values()


def overlapping(distance, seed):
    """Two round clusters of 150 rows, this many standard deviations apart."""
    classes = np.arange(300) % 2
    return np.random.default_rng(seed).normal(np.outer(classes, [distance, 0])), classes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--replicates", type=int, default=10)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bc.BMAWarning)
    seeds = range(arguments.replicates)
    for title, name in (("Scenario I", "scenario_1"), ("Scenario II", "scenario_2")):
        report(title, [run(*each) for each in replicates(arguments.folder, name, len(seeds))])
    report("Scenario III", [run(*bc.scenario_3(seed)) for seed in seeds])
    small = {"structures": "EEE", "n_components": range(1, 4)}
    for distance in (2, 2.5, 3, 4):
        runs = [run(*overlapping(distance, seed), **small) for seed in seeds]
        report(f"Two clusters {distance} apart", runs)


if __name__ == "__main__":
    main()
