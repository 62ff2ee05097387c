"""The posterior partition: on simulations, on the labelled tables, and on the mixed ones.

    python -m tests.benchmarks.posterior [simulated memberships real mixed] [--saved FOLDER]

`real` takes the labelled tables of up to 1,000 rows and 10 columns, and also counts the findings.
Fits that FOLDER holds as NAME-fits.nc remember their bridges, so nothing is sampled again; other
fits are made, bridged and saved there. Times are CPU times on one thread.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score as ari

import bmaclust as bc
from tests.benchmarks.study import pair_brier, show
from tests.helpers import labels_of, memberships_of
from tests.shared import load_data, load_reference

QUIET = {"progressbar": False, "n_jobs": 1}
MOST_ROWS, MOST_COLUMNS = 1000, 10


def timed(call, *arguments, **options):
    start, found = time.process_time(), call(*arguments, **options, **QUIET)
    return found, time.process_time() - start


def n_clusters(result):
    return result["clustering"].sizes["cluster"]


def averages(fits):
    """The averages to compare, and the time of one as a share of the bridge's."""
    default, both = timed(bc.average, fits, "bridge")
    is_corrected = "best_leaves_out" in default.attrs
    # The fits remember their bridges, so this second call only averages.
    other, averaging = timed(
        bc.average, fits, "bridge", reference="best" if is_corrected else "posterior"
    )
    results = {
        "BIC": bc.average(fits, **QUIET),
        "bridge, Case I": other if is_corrected else default,
        "bridge, default": default,
        "posterior": default if is_corrected else other,
    }
    return results, averaging / (both - averaging)


def three_gaussians(seed):
    rng = np.random.default_rng(seed)
    classes = rng.integers(0, 3, 150)
    return np.array([[0, 0], [3, 0], [1.5, 3]])[classes] + rng.normal(size=(150, 2))


def one_gaussian(seed):
    shape = ((100, 1), (400, 2), (60, 2), (150, 3), (200, 1))[seed % 5]
    return np.random.default_rng(seed).normal(size=shape)


def membership_error(seed, n):
    """The mean error of each average's memberships, for two unit Gaussians 2.8 apart."""
    X = np.random.default_rng(seed).normal(size=(n, 2))
    X[:, 0] += 2.8 * (np.arange(n) % 2 - 0.5)
    truth, errors = 1 / (1 + np.exp(-2.8 * X[:, :1])), {}
    for name, result in averages(bc.fit(X, range(1, 6), **QUIET))[0].items():
        found = np.abs(memberships_of(result) - truth).mean(axis=0).min()
        errors[name] = found if n_clusters(result) == 2 else np.nan
    return errors


def simulated(arguments):
    for draw, sizes, truth in ((three_gaussians, range(1, 6), 3), (one_gaussian, range(1, 10), 1)):
        runs = [averages(bc.fit(draw(seed), sizes, **QUIET)) for seed in range(arguments.seeds)]
        counts = pd.DataFrame([{k: n_clusters(own) for k, own in run.items()} for run, _ in runs])
        show(f"{draw.__name__}: clusters by seed", counts.T.astype(str))
        print("\nRight:", (counts == truth).sum().to_dict())
        print("Time, as a share of the bridge's:", np.round([share for _, share in runs], 3))


def memberships(arguments):
    """With 500 rows, the error of the fitted parameters alone is over 0.03, whatever the method."""
    errors = [membership_error(seed, arguments.rows) for seed in range(arguments.seeds)]
    show("Two Gaussians 2.8 apart: the mean error of a membership", pd.DataFrame(errors).T)


def run_table(name, X, classes, arguments, **options):
    """The scores of each average, and the kinds of its findings that are not about the fits."""
    path = arguments.saved and arguments.saved / f"{name}-fits.nc"
    is_saved = path and path.exists()
    fits = bc.load(path) if is_saved else bc.fit(X, **options, **QUIET)
    results, share = averages(fits)
    if path and not is_saved:
        bc.save(fits, path)
    known, rows = set(fits.findings["kind"]), {}
    for method, result in results.items():
        rows[name, method] = {
            "ARI": ari(classes, labels_of(result)),
            "Brier": pair_brier(memberships_of(result), classes),
            "clusters": n_clusters(result),
            "corrected": "best_leaves_out" in result.attrs,
            "findings": sorted(set(bc.summary(result).findings["kind"]) - known),
        }
    scores = (f"{row['ARI']:.3f} ({row['clusters']})" for row in rows.values())
    print(name, *scores, "" if is_saved else f"time {share:.3f}", flush=True)
    return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows))


def report(runs, peers):
    table = pd.concat(runs)
    scores = table["ARI"].unstack()
    scores = scores.join(peers)
    gains = scores.sub(scores["BIC"], axis=0)
    columns = {"ARI": scores.mean(), "gain on BIC": gains.mean(), "its error": gains.sem()}
    columns |= {"better by 0.02": (gains > 0.02).sum(), "worse": (gains < -0.02).sum()}
    columns |= dict(table[["Brier", "clusters", "corrected"]].groupby(level=1).mean().items())
    show(f"Means over {len(scores)} tables", pd.DataFrame(columns))
    kinds = table["findings"].explode().dropna()
    counts = pd.crosstab(kinds.to_numpy(), kinds.index.get_level_values(1))
    show("Tables on which each finding is raised", counts.astype(str))


def real(arguments):
    runs, stored = [], {"": load_reference("accuracy"), "more/": load_reference("accuracy_more")}
    for folder, name in ((folder, name) for folder, own in stored.items() for name in own["data"]):
        X, classes = load_data(folder + name)
        if (
            len(X) <= MOST_ROWS
            and X.shape[1] <= MOST_COLUMNS
            and name in (arguments.names or [name])
        ):
            runs.append(run_table(name, X, classes, arguments))
    peers = pd.concat(stored.values()).set_index("data")[["mclust_ari", "recipe_ari"]]
    report(runs, peers.set_axis(["mclust", "robust recipe"], axis=1))


def mixed(arguments):
    """To save time, the grid has G up to 6 and four structures."""
    peers = load_reference("stepmix").set_index("data")[["ari"]].set_axis(["StepMix"], axis=1)
    options = {"n_components": range(1, 7), "categorical": True, "missing": "model"}
    runs = []
    for name in peers.index.intersection(arguments.names or peers.index):
        X, classes = load_data(f"mixed/{name}")
        has_numbers = X.select_dtypes("number").size > 0
        grid = {"structures": ("EEI", "VVI", "EEE", "VVV")} if has_numbers else {}
        runs.append(run_table(f"mixed-{name}", X, classes, arguments, **options, **grid))
    report(runs, peers.rename(index="mixed-{}".format))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (simulated, memberships, real, mixed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--saved", type=Path)
    parser.add_argument("--names", nargs="*")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--rows", type=int, default=2000, help="for the memberships")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bc.BMAWarning)
    for part in arguments.parts:
        parts[part](arguments)
