"""Fit the default grid beside mclust and scikit-learn: time, peak memory and the BIC reached.

    python tests/benchmarks/speed.py [iris wine ... 50x2 100x500 1000x30 100000 1000000]

A name is a file in ../shared/data; a number is that many simulated rows in five columns, and
1000x30 gives the columns too. mclust comes from Debian's r-cran-mclust. Each contestant runs in a
process of its own, on standardised data, and is timed after a warm-up. Run nothing else meanwhile.
With --release FOLDER, the defaults of the checkout in that folder run too. --no-variants leaves out
one start and scikit-learn, and --no-peers mclust as well.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT.parent / "shared" / "data"
DEFAULT = (
    "iris",
    "banknote",
    "wine",
    "olive",
    "gvhd",
    "50x2",
    "100x500",
    "200x150",
    "1000x30",
    "100000",
    "1000000",
)
SHARED_STRUCTURES = {"VII": "spherical", "VVI": "diag", "EEE": "tied", "VVV": "full"}

OURS = {
    "one start": {"n_starts": 1, "n_jobs": 1, "tol": 1e-5},
    "defaults": {},
    "four structures": {"structures": list(SHARED_STRUCTURES)},
}

# A short run is repeated until this many seconds have passed, and the median is reported.
REPEAT_SECONDS = 2.0

# The peers are linear in n at best, so past this size they are not waited for.
MOST_PEER_ROWS = 100_000

MCLUST = """
suppressMessages(library(mclust)); given <- commandArgs(TRUE); set.seed(0)
X <- matrix(readBin(given[1], "double", file.size(given[1]) / 8), ncol=strtoi(given[2]), byrow=TRUE)
invisible(mclustBIC(iris[, 1:4], G=2, verbose=FALSE)); times <- c(); enough <- as.numeric(given[3])
while (sum(times) < enough) times <- c(times, system.time(bic <- mclustBIC(X, verbose=FALSE))[3])
cat(sprintf('{"seconds": %f, "bic": %f}', median(times), -max(bic, na.rm=TRUE)))
"""


def simulate(n, p=5):
    """Four overlapping Gaussians with unequal covariances; a million rows get a rare fifth."""
    rng = np.random.default_rng(0)
    shares = np.array([0.4, 0.3, 0.2, 0.1, 0.005 * (n >= 10**6)])
    labels = rng.choice(5, n, p=shares / shares.sum())
    means = 2.5 * rng.normal(size=(5, p)) + 12 * (np.arange(5) == 4)[:, None]
    roots = 0.5 * (np.eye(p) + rng.normal(size=(5, p, p)))
    X = means[labels] + 0.5 * rng.normal(size=(n, p))
    for g, root in enumerate(roots):
        X[labels == g] += rng.normal(size=(np.count_nonzero(labels == g), p)) @ root
    return X


def scikit_learn(X):
    from sklearn.mixture import GaussianMixture

    kinds = SHARED_STRUCTURES.values()
    grid = [
        GaussianMixture(G, covariance_type=k, random_state=0) for k in kinds for G in range(1, 10)
    ]
    return {"bic": min(model.fit(X).bic(X) for model in grid)}


def ours(X, options):
    import bmaclust as bc

    best = bc.fit(X, progressbar=False, **options).best
    return {"bic": best.bic, "smallest": best.weights.min()}


def contestant(name, path, p):
    X = np.fromfile(path).reshape(-1, int(p))
    run = scikit_learn if name == "scikit-learn" else lambda data: ours(data, OURS[name])
    run(X[:: 1 + len(X) // 100, :2])
    times = []
    while sum(times) < REPEAT_SECONDS:
        start = time.perf_counter()
        result = run(X)
        times.append(time.perf_counter() - start)
    print(json.dumps({"seconds": np.median(times), **result}))


def measure(command, checkout=ROOT):
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        output = process.stdout.read()
        usage = os.wait4(process.pid, 0)[2]
    return {**json.loads(output), "peak MB": usage.ru_maxrss / 1024}


def compare(name, folder, release, with_peers, variants):
    if name[0].isdecimal():
        X = simulate(*map(int, name.split("x")))
    else:
        X = pd.read_csv(DATA / f"{name}.csv").drop(columns="label", errors="ignore").to_numpy(float)
    np.ascontiguousarray((X - X.mean(axis=0)) / X.std(axis=0, ddof=1)).tofile(path := folder / "X")
    where, results = [str(path), str(X.shape[1])], {}
    with_peers &= len(X) <= MOST_PEER_ROWS
    if with_peers and shutil.which("Rscript"):
        results["mclust"] = measure(["Rscript", "-e", MCLUST, *where, str(REPEAT_SECONDS)])
    command = [sys.executable, "-W", "ignore", __file__, "--contestant"]
    for who in [*OURS, "scikit-learn"] if with_peers and variants else ["defaults"]:
        results[who] = measure([*command, who, *where])
    if release:
        results["release"] = measure([*command, "defaults", *where], release)
    table = pd.DataFrame(results).T
    peers = {
        "one start": "mclust",
        "defaults": "mclust",
        "four structures": "scikit-learn",
        "release": "defaults",
    }
    table["times the peer"] = pd.Series(peers).map(table["seconds"]) / table["seconds"]
    print(
        f"\n{name} ({X.shape[0]:,} × {X.shape[1]})\n{table.round(3).to_string(na_rep='')}",
        flush=True,
    )
    return table["times the peer"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", default=DEFAULT)
    parser.add_argument("--contestant", nargs=3, help=argparse.SUPPRESS)
    parser.add_argument("--release", type=Path)
    parser.add_argument("--peers", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--variants", action=argparse.BooleanOptionalAction, default=True)
    arguments = parser.parse_args()
    if arguments.contestant:
        return contestant(*arguments.contestant)
    with tempfile.TemporaryDirectory() as folder:
        ratios = pd.DataFrame(
            {
                name: compare(
                    name, Path(folder), arguments.release, arguments.peers, arguments.variants
                )
                for name in arguments.data
            }
        )
    if real := [name for name in ratios if not name[0].isdecimal()]:
        print("\nGeometric mean of the ratios on real data")
        print(np.exp(np.log(ratios[real]).mean(axis=1)).dropna().round(1).to_string())


if __name__ == "__main__":
    main()
