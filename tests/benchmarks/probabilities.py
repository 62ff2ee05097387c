"""Are the probabilities probabilities? Draw a model, its parameters and a table from the prior.

    python -m tests.benchmarks.probabilities [--tables 150] [--plot FILE.png]

The probability that a method gives its leading model should be how often that model is the true
one. The test favours the bridge, whose prior is true here; on real data no prior is.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import bmaclust as bc
from tests.helpers import designed_covariances

PRIOR = bc.Prior(mean=0, mean_sd=2, volume_shape=3, volume_scale=1, shape_sd=0.8)
METHODS = ("bic", "bridge")


def draw_table(structure, G, n, p, rng):
    covariances = designed_covariances(structure, p, G, 1, rng)[0]
    means, labels = rng.normal(0, 2, (G, p)), rng.choice(G, n, p=rng.dirichlet([4] * G))
    return np.array([rng.multivariate_normal(means[g], covariances[g]) for g in labels])


def trials(count, n=80, p=3, sizes=range(1, 5), structures=bc.STRUCTURES, seed=0, n_jobs=-1):
    """For each table and method, the leader's probability, whether it is true, and the truth's."""
    rng, rows = np.random.default_rng(seed), []
    options = {"standardize": False, "prior": PRIOR, "progressbar": False, "n_jobs": n_jobs}
    grid = bc.fit(rng.normal(size=(n, p)), sizes, structures, **options).table
    models = sorted(zip(grid["structure"], grid["n_components"], strict=True))
    for _ in range(count):
        structure, G = models[rng.integers(len(models))]
        fits = bc.fit(draw_table(structure, G, n, p, rng), sizes, structures, **options)
        for method in METHODS:
            result = bc.average(fits, method, reference="best", progressbar=False, n_jobs=n_jobs)
            found = result["models"]["probability"].to_series()
            leads = found.idxmax() == f"{structure} {G}"
            rows.append((method, found.max(), leads, found[f"{structure} {G}"]))
    return pd.DataFrame(rows, columns=["method", "said", "right", "truth"])


def plot(table, path):
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=(4.6, 4.2), layout="constrained")
    ax.plot([0, 1], [0, 1], ":", color="grey")
    for method, own in table.groupby("method"):
        bins = own.groupby(pd.qcut(own["said"], 4), observed=True)
        said, right = bins["said"].mean(), bins["right"].mean()
        errors = np.sqrt(right * (1 - right) / bins.size())
        ax.errorbar(said, right, errors, marker="o", capsize=2, label=method.replace("bic", "BIC"))
    ax.set(xlabel="probability given to the leading model", ylabel="how often it was the true one")
    ax.legend(title="quartiles, ± 1 s.e.")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=150)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--plot")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bc.BMAWarning)
    table = trials(arguments.tables, n_jobs=arguments.jobs)
    summary = table.assign(truth=table["truth"] < 0.01).groupby("method").mean()
    print(summary.rename(columns={"truth": "truth under 0.01"}).round(3))
    if arguments.plot:
        plot(table, arguments.plot)


if __name__ == "__main__":
    main()
