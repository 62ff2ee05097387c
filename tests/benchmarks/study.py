"""Rerun the study of Wei and McNicholas, and ask whether averaging helps.

    python tests/benchmarks/study.py FOLDER [--windows paper_windows.json]

FOLDER holds the CSV files that docs/benchmarks.md lists. The tables are printed as Markdown.
"""

import argparse
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import bmaclust as bc

REAL = ("wine", "voles", "banknote", "iris", "coffee", "olive", "breast_cancer")
CONSENSUS = ("mcla", "cspa", "hgpa", "eac", "dahl")
PAPER_METHODS = {
    "best": {"occam": 1},
    "case_1": {},
    "case_2": {"reference": "fewest"},
    "parameters": {"method": "parameters"},
}

# The windows in the paper's tables are this wide, though its text says 20.
PAPER_OCCAM = 400

# A quarter of a unit of log evidence moves a weight by a quarter of itself at most.
TARGET_MCSE = 0.25


def pair_brier(memberships, classes):
    """The mean over pairs of rows of (P(together) − together)², without an n × n matrix."""
    truth = pd.get_dummies(classes).to_numpy(float)
    products = [
        np.square(a.T @ b).sum()
        for a, b in ((memberships,) * 2, (memberships, truth), (truth,) * 2)
    ]
    diagonal = np.square(np.square(memberships).sum(axis=1) - 1).sum()
    return (products[0] - 2 * products[1] + products[2] - diagonal) / (
        len(truth) * (len(truth) - 1)
    )


def score(idata, classes):
    memberships = idata["clustering"]["membership"].values
    labels = memberships.argmax(axis=1)
    return {"ari": adjusted_rand_score(classes, labels), "brier": pair_brier(memberships, classes)}


def run_methods(X, classes, with_bridge, merge_to=None):
    """Scores of every method on one data set, and its best model."""
    fits = bc.fit(X, progressbar=False)
    results = {name: bc.average(fits, **options) for name, options in PAPER_METHODS.items()}
    results |= {"c=400": bc.average(fits, occam=400), "no window": bc.average(fits, occam=None)}
    if merge_to is not None:
        H = min(merge_to, results["parameters"]["clustering"].sizes["cluster"])
        results["merged"] = bc.merge_components(results["parameters"], H)
    if with_bridge:
        evidence = bc.evidence(fits, target_mcse=TARGET_MCSE, progressbar=False)
        results["bridge"] = bc.average(fits, evidence)
        results["bridge c=400"] = bc.average(fits, evidence, occam=400)
    scores = pd.DataFrame({name: score(result, classes) for name, result in results.items()})
    for method in CONSENSUS:
        scores.loc["ari", method] = adjusted_rand_score(classes, bc.consensus(fits, method))
    return scores, f"{fits.best.structure} {fits.best.n_components}"


def show(title, table):
    print(f"\n### {title}\n")
    cells = table.map(lambda x: x if isinstance(x, str) else "" if pd.isna(x) else f"{x:.4f}")
    for row in [
        ["", *table.columns],
        ["---"] * (table.shape[1] + 1),
        *cells.reset_index().to_numpy(),
    ]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def read(folder, name):
    frame = pd.read_csv(folder / f"{name}.csv")
    return frame.drop(columns="label"), frame["label"]


def paper_windows(folder, path):
    rows = {}
    for name, window in json.loads(path.read_text()).items():
        X, classes = read(folder, name)
        fits = bc.from_parameters(X, window["models"])
        ours = {
            method: score(bc.average(fits, **{"occam": PAPER_OCCAM, **options}), classes)["ari"]
            for method, options in PAPER_METHODS.items()
        }
        for method in CONSENSUS:
            ours[method] = adjusted_rand_score(
                classes, bc.consensus(fits, method, occam=PAPER_OCCAM)
            )
        rows |= {f"{name}, printed": window["ari_printed"], f"{name}, recomputed": ours}
    show("ARI on the paper's own fits", pd.DataFrame(rows).T[[*PAPER_METHODS, *CONSENSUS]])


def real_data(folder, names, with_bridge):
    runs = {}
    for name in names:
        scores, best = run_methods(*read(folder, name), with_bridge)
        runs[f"{name} ({best})"] = scores
        print(name, "done", file=sys.stderr, flush=True)
    for measure in ("ari", "brier"):
        table = pd.DataFrame({name: scores.loc[measure] for name, scores in runs.items()}).T
        show(f"Real data with the defaults: {measure}", table.dropna(axis=1, how="all"))


def mean_and_error(values):
    values = values.dropna()
    return f"{values.mean():.4f} ± {values.sem():.4f}" if len(values) else ""


def scenario(title, replicates, n_bridged, merge_to=None):
    runs = [run_methods(X, y, k < n_bridged, merge_to)[0] for k, (X, y) in enumerate(replicates)]
    ari, brier = (pd.DataFrame([run.loc[measure] for run in runs]) for measure in ("ari", "brier"))
    columns = {
        "runs": ari.count().astype(str),
        "ARI": ari.apply(mean_and_error),
        "median ARI": ari.median(),
        "ARI − best": ari.sub(ari["best"].to_numpy(), axis=0).apply(mean_and_error),
        "Brier": brier.apply(mean_and_error),
        "Brier − best": brier.sub(brier["best"].to_numpy(), axis=0).apply(mean_and_error),
    }
    show(title, pd.DataFrame(columns))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--windows", type=Path, help="the paper's own fits, if you have them")
    parser.add_argument("--real", nargs="*", default=REAL, help="which real data sets")
    parser.add_argument("--replicates", type=int, default=30)
    parser.add_argument("--bridged", type=int, default=5, help="replicates that get a bridge")
    parser.add_argument("--bridge-real", action="store_true", help="bridge on the real data too")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bc.BMAWarning)
    if arguments.windows:
        paper_windows(arguments.folder, arguments.windows)
    for title, name in (("Scenario I", "scenario_1"), ("Scenario II", "scenario_2")):
        X, classes = read(arguments.folder, name)
        groups = list(X.groupby("replicate"))[: arguments.replicates]
        replicates = [(rows.drop(columns="replicate"), classes[rows.index]) for _, rows in groups]
        scenario(title, replicates, arguments.bridged)
    replicates = [bc.scenario_3(seed) for seed in range(arguments.replicates)]
    scenario("Scenario III", replicates, arguments.bridged, merge_to=4)
    real_data(arguments.folder, arguments.real, arguments.bridge_real)


if __name__ == "__main__":
    main()
