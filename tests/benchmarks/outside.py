"""The bias and coverage of `relate` and `regress`, on two overlapping Gaussians.

python -m tests.benchmarks.outside [number of samples]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import bmaclust as bc
from tests.analysis.test_regression import simulated
from tests.analysis.test_relation import certain, overlapping, two_clusters
from tests.analysis.test_survey import survey
from tests.benchmarks.study import show
from tests.helpers import labels_of


def judge(row, truth, by_labels=np.nan):
    covers = row["lower"] < truth < row["upper"]
    return {"truth": truth, "by labels": by_labels, "corrected": row["estimate"], "covers": covers}


def difference(seed):
    X, y, _ = overlapping(500, seed)
    result, (_, right) = two_clusters(X)
    is_right, sign = labels_of(result) == right, 1 if right else -1
    found = judge(bc.relate(result, sign * y).differences.iloc[0], 1)
    unrelated = np.random.default_rng([seed, 1]).normal(size=len(y))
    found["by labels"] = y[is_right].mean() - y[~is_right].mean()
    return found | {"rejects at 5%": bc.relate(result, unrelated).test.p_value < 0.05}


def log_odds(seed, n=500, structure="EII"):
    X, covariates = simulated(n, seed)
    result, (left, _) = two_clusters(X, structure)
    regression = bc.regress(result, covariates, reference=left)
    plain = bc.regress(certain(labels_of(result)), covariates, reference=left)
    found = judge(regression.table.iloc[1], 1.2, plain.table["estimate"].iloc[1])
    return found | {"rejects at 5%": regression.tests.loc["other", "p_value"] < 0.05}


def survey_mean(seed):
    X, weights, outside = survey(1000, seed)
    result, (_, right) = two_clusters(X, sampling_weight=weights)
    found = judge(bc.relate(result, outside["y"]).table.loc[right], 1)
    return found | {"rejects at 5%": bc.relate(result, outside["v"]).test.p_value < 0.05}


def survey_log_odds(seed):
    X, weights, outside = survey(1000, seed)
    result, (left, _) = two_clusters(X, sampling_weight=weights)
    regression = bc.regress(result, outside[["x", "u"]], reference=left)
    found = judge(regression.table.iloc[1], 1.2)
    return found | {"rejects at 5%": regression.tests.loc["u", "p_value"] < 0.05}


TRIALS = {
    "a difference of means": difference,
    "a log odds ratio": log_odds,
    "the same under VVV": lambda seed: log_odds(seed, structure="VVV"),
    "the same for 200 rows under EEE": lambda seed: log_odds(seed, 200, "EEE"),
    "a mean, with survey weights": survey_mean,
    "a log odds ratio, with survey weights": survey_log_odds,
}


def means(trial, count):
    """Over the samples that are not refused, as when a covariate separates the clusters."""
    rows = []
    for seed in range(count):
        try:
            rows.append(trial(seed))
        except ValueError as error:
            print(f"Sample {seed} was refused: {error}", file=sys.stderr)
    return {"samples": len(rows), **pd.DataFrame(rows).mean()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.BMAWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 600
    show("Means", pd.DataFrame({name: means(trial, count) for name, trial in TRIALS.items()}).T)
