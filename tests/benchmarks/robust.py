"""The robust average beside its peers: on labelled tables, on simulations, and in time.

    python -m tests.benchmarks.robust [real simulated time] [--folder DATA --names a b ...]

The tables are those of accuracy.csv and accuracy_more.csv in ../shared/reference, unless names are
given. mclust comes from
Debian's r-cran-mclust. Peers run at their defaults on standardised columns, except that
BayesianGaussianMixture gets room for nine components: its default is one. Run nothing else
meanwhile.
"""

import argparse
import io
import resource
import subprocess
import time
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.cluster import HDBSCAN
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.mixture import BayesianGaussianMixture

import bmaclust as bc
from tests.benchmarks.speed import simulate
from tests.benchmarks.study import pair_brier, read, show
from tests.helpers import labels_of, memberships_of
from tests.shared import SHARED, load_reference

MCLUST = """
suppressMessages(library(mclust)); set.seed(0)
fit <- Mclust(read.table(file("stdin")), verbose=FALSE)
write.table(fit$z, row.names=FALSE, col.names=FALSE)
"""
QUIET = {"progressbar": False}


def mclust(X):
    text = pd.DataFrame(X).to_csv(sep=" ", header=False, index=False)
    run = subprocess.run(
        ["Rscript", "-e", MCLUST], input=text, capture_output=True, text=True, check=True
    )
    return np.loadtxt(io.StringIO(run.stdout), ndmin=2)


PEERS = {
    "mclust": mclust,
    "HDBSCAN": lambda X: pd.get_dummies(HDBSCAN().fit_predict(X)).to_numpy(float),
    "Bayesian GMM": lambda X: (
        BayesianGaussianMixture(n_components=9, random_state=0).fit(X).predict_proba(X)
    ),
}


def labelled_sets(arguments):
    """By group, the folder and the names of its tables."""
    if arguments.names:
        return {"Given": (arguments.folder, arguments.names)}
    return {
        "First": (arguments.folder, load_reference("accuracy")["data"]),
        "Further": (arguments.folder / "more", load_reference("accuracy_more")["data"]),
    }


def real(arguments):
    for group, (folder, names) in labelled_sets(arguments).items():
        aris, briers, findings = {}, {}, defaultdict(list)
        for name in names:
            X, classes = read(folder, name)
            # Box-Cox needs the origin of the measurements, so ours get them as they are.
            ours = {
                "robust": bc.cluster(X, robust=True, **QUIET),
                "default": bc.cluster(X, **QUIET),
            }
            found = {method: memberships_of(result) for method, result in ours.items()}
            found |= {method: run((X - X.mean()) / X.std()) for method, run in PEERS.items()}
            aris[name] = {method: ari(classes, z.argmax(axis=1)) for method, z in found.items()}
            briers[name] = {method: pair_brier(z, classes) for method, z in found.items()}
            for method, result in ours.items():
                for kind in bc.summary(result).findings["kind"]:
                    findings[kind, method].append(name)
        for title, scores in (("ARI", aris), ("pair Brier score", briers)):
            table = pd.DataFrame(scores).T
            show(f"{group} tables, {title}", pd.concat([table, table.mean().to_frame("mean").T]))
        for (kind, method), raised in sorted(findings.items()):
            print(f"{kind}, {method}: {', '.join(raised)}")


def simulated(arguments):
    X, classes = read(arguments.folder, "scenario_1")
    scenarios = {
        "Scenario I": [
            (r.drop(columns="replicate"), classes[r.index]) for _, r in X.groupby("replicate")
        ],
        "Scenario III": list(map(bc.scenario_3, range(30))),
    }
    for title, replicates in scenarios.items():
        for method in ("robust", "default"):
            options = {"robust": method == "robust", **QUIET}
            scores = pd.Series([ari(y, labels_of(bc.cluster(x, **options))) for x, y in replicates])
            print(f"{title}, {method}: {scores.mean():.4f} ± {scores.sem():.4f}", flush=True)
    rng, whole = np.random.default_rng(0), {}
    for n, trials in ((50, 8), (200, 8), (1000, 3), (20_000, 1)):
        for p in (1, 2, 3, 5, 10):
            samples = (rng.normal(size=(n, p)) @ rng.normal(size=(p, p)) for _ in range(trials))
            counts = [labels_of(bc.cluster(x, robust=True, **QUIET)).max() for x in samples]
            whole[n] = whole.get(n, []) + [count == 0 for count in counts]
    print("One Gaussian stays whole:", {n: f"{sum(w)} of {len(w)}" for n, w in whole.items()})


def timed(function, least_seconds=1.5):
    times = []
    while sum(times) < least_seconds:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def times(arguments):
    from bmaclust.checks.fits import check_grid
    from bmaclust.checks.narrow_groups import Projections
    from bmaclust.pipeline.average import count_robust_clusters
    from bmaclust.result.fits import fitted_grid

    def shares(X):
        default = timed(lambda: bc.cluster(X, **QUIET))
        grid = fitted_grid(bc.fit(X, **QUIET))

        def checks():  # A copy of the data has not yet described its columns.
            data = replace(grid.data)
            check_grid(replace(grid, data=data), Projections(data))

        return {
            "default, s": default,
            "robust over default": timed(lambda: bc.cluster(X, robust=True, **QUIET)) / default,
            "share of the checks": timed(checks, 0.2) / default,
            "share of the second opinion": timed(lambda: count_robust_clusters(grid), 0.2)
            / default,
        }

    names = arguments.names or ["iris", "penguins", "ais5", "olive", "college", "wine", "gvhd"]
    tables = {
        name: simulate(int(name))
        if name.isdecimal()
        else pd.read_csv(arguments.folder / f"{name}.csv").drop(columns="label", errors="ignore")
        for name in names
    }
    bc.cluster(simulate(100), robust=True)
    show("Time", pd.DataFrame({name: shares(X) for name, X in tables.items()}).T)
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    parts = {"real": real, "simulated": simulated, "time": times}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--folder", type=Path, default=SHARED / "data")
    parser.add_argument("--names", nargs="*")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        parts[part](arguments)
