"""Each estimate of memory is near the peak that the work then reaches."""

import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import bmaclust as bc
from bmaclust.support import limits

pytestmark = pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")

# Below the first, work that was accepted can run out. Above the second, work that fits is refused.
LEAST_RATIO, MOST_RATIO = 0.9, 2.5


def groups(n, p, G):
    rng = np.random.default_rng(0)
    return rng.normal(size=(n, p)) + 6 * np.arange(G)[np.arange(n) % G, None]


def fitted(n, p, G, structure="EII", **options):
    return bc.fit(groups(n, p, G), G, structure, n_starts=1, tol=1e-3, **options)


def written(folder, values):
    pd.DataFrame(values).add_prefix("c").to_csv(folder / "t.csv", index=False)
    return folder / "t.csv"


def partitions(n, count):
    return list(np.random.default_rng(0).integers(6, size=(count, n)))


def sample(fits, **options):
    return bc.sample(fits.best, "gibbs", **options)


def weighted(p):
    return fitted(100, p, 2, sample_weight=np.full(100, 1000))


# What each is given, and the work that is measured.
QUICK = {
    "tiny draws": (lambda _: fitted(30, 1, 1), lambda fits: bc.average(fits, draws=600)),
    "average": (lambda _: fitted(30_000, 10, 2), bc.average),
    "pointwise": (lambda _: fitted(1000, 2, 2), lambda fits: sample(fits, draws=300)),
    "simulate": (lambda _: fitted(50, 1, 2), lambda fits: fits.best.simulate(500_000)),
    "pairs": (lambda _: fitted(1500, 2, 2), bc.coclustering),
}
LONGER = {
    "draws of many rows": (lambda _: fitted(3000, 2, 2), lambda fits: bc.average(fits, draws=400)),
    "wide draws": (lambda _: fitted(200, 20, 2, "EEI"), lambda fits: bc.average(fits, draws=1000)),
    "predictive draws": (
        lambda _: fitted(500, 3, 2),
        lambda fits: bc.average(fits, draws=1500, log_likelihood=True, posterior_predictive=True),
    ),
    "chains": (
        lambda _: fitted(150, 4, 3, "VVV"),
        lambda fits: sample(fits, draws=3000, log_likelihood=False),
    ),
    "fit one column": (lambda _: None, lambda _: fitted(300_000, 1, 2)),
    "fit many columns": (lambda _: None, lambda _: fitted(50_000, 20, 2)),
    "average many clusters": (lambda _: fitted(60_000, 2, 9), bc.average),
    "frequencies": (
        lambda _: weighted(5),
        lambda fits: sample(fits, draws=10, tune=0, chains=1, log_likelihood=False),
    ),
    "levels": (
        lambda _: bc.average(weighted(5)),
        lambda idata: bc.relate(idata, np.arange(100) % 9, categorical=True),
    ),
    "regress": (
        lambda _: bc.average(weighted(2)),
        lambda idata: bc.regress(idata, np.random.default_rng(1).normal(size=(100, 3))),
    ),
    "bridge": (lambda _: fitted(200, 12, 2, "EEE"), bc.evidence),
    "stacking": (lambda _: fitted(600, 2, 2), lambda fits: bc.average(fits, "stacking")),
    "eac": (lambda _: partitions(2000, 8), lambda labels: bc.consensus(labels, "eac")),
    "mcla": (lambda _: partitions(20_000, 20), bc.consensus),
    "short cells": (lambda f: written(f, np.arange(200_000).reshape(-1, 10) % 89), bc.read_table),
    "long cells": (lambda f: written(f, groups(50_000, 2, 1)), bc.read_table),
}


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in LONGER)]
)
def test_the_estimate_is_near_the_peak(name, monkeypatch, tmp_path):
    prepare, work = (QUICK | LONGER)[name]
    work(prepare(tmp_path))  # Imports and compilation are no part of the work.
    given, estimates, real = prepare(tmp_path), [], limits.require_memory
    for module in [own for key, own in sys.modules.items() if key.startswith("bmaclust.")]:
        if vars(module).get("require_memory") is real:
            monkeypatch.setattr(module, "require_memory", lambda size, *_: estimates.append(size))
    tracemalloc.start()
    try:
        work(given)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert LEAST_RATIO < max(estimates) / peak < MOST_RATIO


def test_nine_million_draws_of_the_smallest_model_are_refused_at_once(monkeypatch):
    monkeypatch.setattr("bmaclust.pipeline.average.weigh_models", pytest.fail)
    with pytest.raises(MemoryError, match="9,000,000 draws would need about 2"):
        bc.average(fitted(30, 1, 1), draws=9_000_000)
