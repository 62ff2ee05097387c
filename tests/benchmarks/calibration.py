"""How often clusters are reported that are not there, and what it costs to check.

    python -m tests.benchmarks.calibration [PART ...]

The parts one-population, two-groups, memberships, few-rows and null count errors on simulated
tables. The part time gives what the check for one population adds to the default call, and times
`fit_indices` beside mclust's mclustBootstrapLRT. Run nothing else during that one.
"""

import argparse
import subprocess
import warnings

import numpy as np
import pandas as pd

import bmaclust as bc
from bmaclust.checks.one_population import one_population_leads
from bmaclust.result.fits import fitted_grid
from bmaclust.support.parallel.workers import interruptibly
from tests.benchmarks.robust import QUIET, timed
from tests.benchmarks.study import show
from tests.helpers import labels_of, memberships_of, one_population
from tests.shared import load_data

KINDS = ("one factor", "two factors", "chain", "skewed")
CALLS = {"default": {}, "robust": {"robust": True}, "EEI and VVI": {"structures": ["EEI", "VVI"]}}

MCLUST = """
suppressMessages(library(mclust)); set.seed(0)
X <- scale(read.table(file("stdin")))
cat(system.time(mclustBootstrapLRT(X, "{}", nboot=99, maxG={}, verbose=FALSE))[["elapsed"]])
"""


def verdict(X, **options):
    result = bc.cluster(X, **options, **QUIET)
    messages = bc.summary(result).findings["message"]
    return labels_of(result).max() > 0, messages.str.contains("one population").any()


def one_populations(count=60):
    rows = []
    for seed in range(count):
        rng, kind = np.random.default_rng([1, seed]), KINDS[seed % 4]
        X = one_population(kind, rng.integers(120, 601), rng.integers(6, 12), rng)
        for call, options in CALLS.items():
            cut, said = verdict(X, **options)
            rows.append({"call": call, "tables": 1, "cut": cut, "cut in silence": cut and not said})
    show("One population", pd.DataFrame(rows).groupby("call", sort=False).sum())


def two_groups(count=60):
    """Their means are 3 apart in Mahalanobis distance, in a random direction."""
    rows = []
    for seed in range(count):
        rng = np.random.default_rng([2, seed])
        n, p, within = rng.integers(120, 601), rng.integers(2, 12), 0.4 * (seed % 2)
        direction = rng.normal(size=p)
        X = rng.normal(size=(n, p)) + 3 * np.outer(
            np.arange(n) % 2, direction / np.hypot.reduce(direction)
        )
        X = X @ np.linalg.cholesky(within + (1 - within) * np.eye(p)).T
        for call in ("default", "robust"):
            cut, said = verdict(X, **CALLS[call])
            name = f"{call}, correlation {within:g}"
            rows.append({"call": name, "tables": 1, "cut": cut, "said one population": said})
    show("Two groups", pd.DataFrame(rows).groupby("call").sum())


def memberships(count=10):
    """Two Gaussians 2.8 apart, and an outside variable that differs by 1 between them."""
    rows = []
    for n, seed in ((n, seed) for n in (600, 2000) for seed in range(count)):
        rng, groups = np.random.default_rng([3, seed]), np.arange(n) % 2
        X = rng.normal(size=(n, 2)) + np.outer(groups - 0.5, [2.8, 0])
        truth, outside = 1 / (1 + np.exp(-2.8 * X[:, 0])), groups + 0.1 * rng.normal(size=n)
        for call in ("default", "robust"):
            z = memberships_of(result := bc.cluster(X, **CALLS[call], **QUIET))
            row = {"call": f"{call}, {n} rows", "share with two clusters": z.shape[1] == 2}
            if z.shape[1] == 2:
                row["error"] = np.abs(z - truth[:, None]).mean(axis=0).min()
                row["difference"] = np.ptp(bc.relate(result, outside).table["estimate"])
            rows.append(row)
    show("Memberships", pd.DataFrame(rows).groupby("call").mean())


def few_rows(count=30):
    rows = []
    for n, seed in ((n, seed) for n in (10, 14, 20, 45) for seed in range(count)):
        rng, G = np.random.default_rng([4, seed]), 1 + seed % 3
        fits = bc.fit(rng.normal(size=(n, 2)) + 6 * np.eye(3, 2)[np.arange(n) % G], **QUIET)
        plain, corrected = (bc.average(fits, weights) for weights in ("bic", "bicc"))
        too_many, said = (
            labels_of(plain).max() >= G,
            "few rows" in set(bc.summary(plain).findings["kind"]),
        )
        rows.append(
            {
                "rows": n,
                "BIC too many": too_many,
                "and not warned": too_many and not said,
                "BICc too many": labels_of(corrected).max() >= G,
                "BICc too few": labels_of(corrected).max() < G - 1,
            }
        )
    show("Few rows", pd.DataFrame(rows).groupby("rows").mean())


def null(count=100):
    """With 19 replicates, a test at 5% rejects when no replicate reaches the statistic."""
    for structure, G in (("VVI", 1), ("EEE", 2)):
        p_values = []
        for seed in range(count):
            rng = np.random.default_rng([5, seed])
            X = rng.normal(size=(100, 2)) + 4 * rng.integers(G, size=(100, 1))
            fits = bc.fit(X, [G, G + 1], structure, **QUIET)
            table = bc.fit_indices(fits, structure, 19, random_seed=seed, n_jobs=1, **QUIET)
            p_values.append(table.loc[G + 1, "blrt_p"])
        p = pd.Series(p_values).dropna()
        print(
            f"{structure} {G} against {G + 1}: {(p <= 0.05).sum()} of {len(p)} rejected at 5%; "
            f"mean p {p.mean():.3f} ± {p.sem():.3f}, for 0.525",
            flush=True,
        )


def times():
    rng = np.random.default_rng(0)
    tables = {name: load_data(name)[0] for name in ("iris", "voles", "ais11", "olive", "wine")}
    tables |= {kind: one_population(kind, 300, 8, rng) for kind in ("one factor", "skewed")}
    tables["50 × 2"] = rng.normal(size=(50, 2)) + 4 * (np.arange(50) % 2)[:, None]
    tables["400 × 1"] = rng.normal(size=400) + 4 * (np.arange(400) % 3 == 0)
    rows = {}
    for name, X in tables.items():
        grid = fitted_grid(bc.fit(X, **QUIET))
        whole = timed(lambda X=X: bc.cluster(X, **QUIET))
        check = 0.0
        if grid.best.n_components > 1:
            check = timed(lambda grid=grid: interruptibly(one_population_leads, grid), 1)
        rows[name] = {"default, s": whole, "added by the check": check / (whole - check)}
    show("The check for one population", pd.DataFrame(rows).T)

    rows = {}
    for name, structure, most in (("iris", "EEE", 4), ("faithful", "VVV", 3), ("olive", "VVI", 3)):
        X = load_data(name)[0]
        script, text = (
            MCLUST.format(structure, most - 1),
            X.to_csv(sep=" ", header=False, index=False),
        )
        run = subprocess.run(
            ["Rscript", "-e", script], input=text, capture_output=True, text=True, check=True
        )

        def ours(X=X, structure=structure, most=most):
            bc.fit_indices(bc.fit(X, range(1, most + 1), structure, **QUIET), structure, **QUIET)

        rows[f"{name}, {structure} 1 to {most}"] = {
            "ours, s": timed(ours),
            "mclust, s": float(run.stdout),
        }
    table = pd.DataFrame(rows).T
    show("99 replicates of each test", table.assign(ratio=table["ours, s"] / table["mclust, s"]))


if __name__ == "__main__":
    parts = {
        "one-population": one_populations,
        "two-groups": two_groups,
        "memberships": memberships,
        "few-rows": few_rows,
        "null": null,
        "time": times,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    warnings.simplefilter("ignore")
    for part in parser.parse_args().parts:
        parts[part]()
