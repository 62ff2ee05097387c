"""How often the findings about latent classes are raised, where they should be and where not.

python -m tests.benchmarks.latent_findings [number of tables]
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd

import bmaclust as bc


def true_model(rng):
    """Two to four classes, of four to ten items with two to five levels."""
    n, G, c = rng.choice([200, 500, 1000, 3000]), rng.integers(2, 5), rng.integers(4, 11)
    classes = rng.choice(G, n, p=rng.dirichlet(np.full(G, 8)))
    laws = [rng.dirichlet(np.full(rng.choice([2, 2, 3, 5]), 0.8), G) for _ in range(c)]
    cells = [(law[classes].cumsum(axis=1)[:, :-1] < rng.random((n, 1))).sum(axis=1) for law in laws]
    X = pd.DataFrame(np.transpose(cells)).add_prefix("q")
    return X.loc[:, X.nunique() > 1], classes


def run(X, covariates):
    """The messages of a clustering and a regression, by kind."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = bc.cluster(
            X, n_components=range(1, 7), categorical="all", missing="model", progressbar=False
        )
        try:
            bc.regress(result, covariates)
            regressed = {"regressed": ""}
        except ValueError:  # There is one cluster, or a separation.
            regressed = {}
    return regressed | {
        w.message.kind: str(w.message) for w in caught if w.category is bc.BMAWarning
    }


def main(count=40):
    tally = Counter()
    for seed in range(count):
        X, classes = true_model(rng := np.random.default_rng(seed))
        n, group = len(X), rng.random(len(X)) < 0.3 + 0.3 * (classes == 0)
        covariates = pd.DataFrame({"group": group, "age": rng.normal(classes == 1, 1)})
        other, hidden = rng.permutation(X["q0"]), rng.random(X.shape) < 0.1 * (seed % 2)
        X = X.mask(hidden)
        said = run(X, covariates)
        tally.update(f"true model: {kind}" for kind in said)
        said = run(X.assign(twin=X["q0"].where(rng.random(n) < 0.85, other)), covariates)
        tally["doubled item: named"] += "'q0' and 'twin'" in said.get("local dependence", "")
        said = run(
            X.assign(q1=X["q1"].mask(group & (rng.random(n) < 0.4), X["q1"].min())), covariates
        )
        tally["direct effect: regressed"] += "regressed" in said
        tally["direct effect: named"] += "'group' bears on column 'q1'" in said.get(
            "direct effect", ""
        )
    print(f"Of {count} tables:", *(f"{name}: {tally[name]}" for name in sorted(tally)), sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
