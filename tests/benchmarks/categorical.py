"""Latent classes and mixed models, beside StepMix.

    python -m tests.benchmarks.categorical accuracy|time|scaling

`accuracy` takes ../shared/data/mixed, and StepMix's stored scores. `time` gives both programs the
same classes, on one core. StepMix gets `n_starts` starts, and then as many as our search begins.
`scaling` goes from 100,000 rows to a million, each size in a process of its own. Run nothing else
during the last two.
"""

import argparse
import resource
import subprocess
import sys
import time
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score as ari
from threadpoolctl import threadpool_limits

import bmaclust as bc
from bmaclust.families.mixed import em
from tests.helpers import labels_of
from tests.shared import load_data, load_reference

QUIET = {"progressbar": False, "n_jobs": 1, "missing": "model"}
N_STARTS = 6


def accuracy(arguments):
    table = load_reference("stepmix").set_index("data")[["ari"]].set_axis(["StepMix"], axis=1)
    for name in table.index:
        X, classes = load_data(f"mixed/{name}")
        for who, robust in (("default", False), ("robust", True)):
            idata = bc.cluster(X, categorical=True, robust=robust, **QUIET)
            table.loc[name, who] = ari(classes, labels_of(idata))
        print(name, *table.loc[name].round(3), flush=True)
    print(table.agg(["mean", "sem"]).round(3))


def simulate(n, n_categorical, n_numeric=0):
    """Four classes, and columns of three levels."""
    rng, classes = np.random.default_rng(0), np.arange(n) % 4
    columns = {}
    for j in range(n_categorical):
        edges = rng.dirichlet([1.5] * 3, 4).cumsum(axis=1)[:, :-1]
        columns[f"q{j}"] = (rng.random((n, 1)) > edges[classes]).sum(axis=1).astype(np.int8)
    for j in range(n_numeric):
        columns[f"x{j}"] = rng.normal(rng.normal(size=4)[classes])
    return pd.DataFrame(columns)


def ours(X, G):
    levels = [name for name in X if not name.startswith("x")]
    options = {"categorical": levels, "n_starts": N_STARTS, "standardize": False}
    return bc.fit(X, G, "VVI", **options, **QUIET).best.log_likelihood


def stepmix(X, G, n_init):
    from stepmix.stepmix import StepMix
    from stepmix.utils import get_mixed_descriptor

    numeric = [name for name in X if name.startswith("x")]
    levels, measurement = [name for name in X if name not in numeric], "categorical"
    X = X.assign(**{name: pd.factorize(X[name])[0] for name in levels})
    if numeric:
        X, measurement = get_mixed_descriptor(X, categorical=levels, gaussian_diag=numeric)
    options = {"n_init": n_init, "abs_tol": 1e-8, "random_state": 0, "progress_bar": 0}
    return len(X) * StepMix(G, measurement=measurement, **options).fit(X).score(X)


def timed(call, *arguments):
    with threadpool_limits(1):
        start, found = time.perf_counter(), call(*arguments)
    return time.perf_counter() - start, found


def count_starts(X, G):
    """How many runs of EM the search begins, which is several times `n_starts`."""
    with mock.patch.object(em, "run_em", wraps=em.run_em) as runs:
        ours(X, G)
    calls = (call.args for call in runs.call_args_list)
    return sum(len(batch.owners) for _, batch, _, plan in calls if plan.short_iterations)


def timing(arguments):
    dentistry = load_data("lca/dentistry")[0]
    real = {
        "carcinoma": load_data("lca/carcinoma")[0],
        "election": load_data("lca/election")[0].iloc[:, :12].dropna(),
        "dentistry": dentistry.loc[dentistry.index.repeat(dentistry.pop("freq"))],
    }
    tables = {name: (X, 3) for name, X in real.items()}
    tables["10,000 × 20 categorical"] = simulate(10_000, 20), 4
    tables["10,000 × (8 categorical, 4 numeric)"] = simulate(10_000, 8, 4), 4
    ours(simulate(200, 5), 2), ours(simulate(200, 5, 2), 2), stepmix(simulate(50, 3), 1, 1)
    for name, (X, G) in tables.items():
        begun, (seconds, found) = count_starts(X, G), timed(ours, X, G)
        for n_init in (N_STARTS, begun):
            other, theirs = timed(stepmix, X, G, n_init)
            print(
                f"{name}, G = {G}, n_init = {n_init}: {seconds:.3f} s against {other:.2f} s, "
                f"{other / seconds:.1f} times; log-likelihood {found - theirs:+.3f}"
            )
    for name, X in real.items():
        seconds = timed(ours, X, range(1, 6))[0]
        other = sum(timed(stepmix, X, G, N_STARTS)[0] for G in range(1, 6))
        print(f"{name}, G = 1 to 5: {seconds:.3f} s against {other:.2f} s, {other / seconds:.1f}")


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def one_size(arguments):
    n, *shape = arguments.shape
    ours(simulate(200, *shape), 2)
    before, X, start = peak(), simulate(n, *shape), time.perf_counter()
    ours(X, 4)
    print(f"{arguments.shape}: {time.perf_counter() - start:.2f} s, {peak() - before:.0f} MB more")


def scaling(arguments):
    command = [sys.executable, "-m", "tests.benchmarks.categorical", "one-size", "--shape"]
    for shape in (("20", "0"), ("8", "4")):
        for n in ("100000", "300000", "1000000"):
            subprocess.run([*command, n, *shape], check=True)


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "time": timing, "scaling": scaling, "one-size": one_size}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--shape", type=int, nargs=3, help="rows, categorical and numeric columns")
    warnings.simplefilter("ignore")
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
