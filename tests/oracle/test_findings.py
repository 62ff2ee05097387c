"""Whole weights and repeated rows are one table, and must draw the same findings."""

import numpy as np
import pytest

import bmaclust as bc
from tests.helpers import one_population

pytestmark = pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")

RNG = np.random.default_rng(0)
GROUPS = RNG.normal(size=(120, 2)) + 6 * (np.arange(120) % 2)[:, None]
# A few rows count twice, and one not at all.
SOME = np.append([0, 2, 2, 3], np.ones(116, dtype=int))
COUNTS, EDGES = np.histogram(RNG.normal(size=2000), np.linspace(-3, 3, 13))
SIDES = np.exp(0.15 * GROUPS)

TABLES = {
    "below rounding": (EDGES[:-1, None] + 0.25, COUNTS, {"n_components": range(1, 10)}),
    "on one value": (EDGES[:-1, None] + 0.25, COUNTS, {"n_components": range(1, 10)}),
    "one population": (one_population("one factor", 120, 6, RNG), SOME, {"structures": "EEI"}),
    "few rows": (
        RNG.normal(size=(9, 2)),
        np.append(2, np.ones(8, dtype=int)),
        {"n_components": range(1, 10)},
    ),
    "derived columns": (np.column_stack([SIDES, SIDES.prod(axis=1)]), SOME, {}),
    "dependent columns": (np.column_stack([GROUPS, GROUPS.sum(axis=1)]), SOME, {}),
    "repeated rows": (GROUPS[:15], np.full(15, 5), {}),
    "tied values": (np.column_stack([GROUPS, np.arange(120) % 3]), SOME, {}),
    "serial number": (np.column_stack([GROUPS, np.arange(120).clip(1)]), SOME.clip(0, 1), {}),
    "skew": (np.exp(GROUPS), SOME, {}),
    "floor": (GROUPS + np.outer(np.arange(120) % 2, [1e5, 0]), SOME, {"min_variance": 1e-6}),
}


@pytest.mark.parametrize("kind", TABLES)
def test_weights_draw_the_findings_of_repeated_rows(kind):
    X, weights, options = TABLES[kind]
    options = {"n_components": range(1, 5), "n_jobs": 1} | options
    weighted = bc.summary(bc.cluster(X, sample_weight=weights, **options)).findings
    repeated = bc.summary(bc.cluster(X.repeat(weights, axis=0), **options)).findings
    assert weighted.to_numpy().tolist() == repeated.to_numpy().tolist()
    assert kind in set(weighted["kind"])
    assert kind != "below rounding" or "top of range" not in set(weighted["kind"])
