from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import bmaclust as bc
from tests.helpers import TINY_PRIOR, allow
from tests.shared import load_data, load_reference
from tests.weighting.importance import masses_of_modes

GALAXY_PRIOR = bc.Prior(concentration=1, mean=20, mean_sd=10, volume_shape=3, volume_scale=20)
GALAXY_VALUES = {("EII", 2): -239.764, ("EII", 3): -226.803, ("VII", 3): -226.791}

# Each of these posteriors has two modes, and its reference value is the mass of one.
ONE_OF_TWO_MODES = {("banknote", "EEI", 3), ("banknote", "VEE", 4)}

slow = pytest.mark.slow


def errors_against(reference, fits, method, **options):
    models = list(zip(reference["structure"], reference["n_components"], strict=True))
    table = bc.evidence(fits, method, models=models, **options).table
    table = table.merge(reference.rename(columns={"log_evidence": "expected"}))
    assert len(table) == len(reference) > 0
    return table.assign(error=table["log_evidence"] - table["expected"])


@pytest.mark.parametrize(
    ("method", "limit"), [("bridge", 0.06), pytest.param("smc", 0.15, marks=slow)]
)
def test_tiny(method, limit):
    fits = bc.fit(load_data("tiny")[0], 2, standardize=False, prior=TINY_PRIOR)
    table = errors_against(load_reference("evidence_tiny"), fits, method)
    assert table["status"].tolist() == ["ok"] * 14
    assert table["error"].abs().max() < limit


@pytest.mark.parametrize(
    ("method", "limit"), [("bridge", 0.1), pytest.param("smc", 0.15, marks=slow)]
)
def test_galaxies(method, limit):
    fits = bc.fit(load_data("galaxies")[0], [2, 3], standardize=False)
    table = bc.evidence(fits, method, models=GALAXY_VALUES, prior=GALAXY_PRIOR).table
    assert len(table) == 3
    for row in table.itertuples():
        assert abs(row.log_evidence - GALAXY_VALUES[row.structure, row.n_components]) < limit


@pytest.mark.parametrize(
    "name", ["iris", *(pytest.param(n, marks=slow) for n in ("faithful", "banknote", "voles"))]
)
def test_bridge_on_real_data(name):
    reference = load_reference("evidence").query("data == @name")
    table = errors_against(reference, bc.fit(load_data(name)[0], [2, 3, 4]), "bridge")
    assert set(table["status"]) == {"ok"}
    for row in table.itertuples():
        if (name, row.structure, row.n_components) in ONE_OF_TWO_MODES:
            continue
        assert abs(row.error) < 0.15


@pytest.mark.parametrize(("name", "structure", "G"), sorted(ONE_OF_TWO_MODES))
@slow
@pytest.mark.ci
def test_the_bridge_counts_both_modes_and_the_reference_one(name, structure, G):
    fits = bc.fit(load_data(name)[0], G)
    row = load_reference("evidence").query(
        "data == @name and structure == @structure and n_components == @G"
    )
    draws = bc.sample(fits[structure, G], "gibbs", draws=2000)
    one_mode = errors_against(row, fits, "bridge", draws={(structure, G): draws})
    assert abs(one_mode["error"].item()) < 0.1
    masses, errors = masses_of_modes(load_data(name)[0], structure, G)
    assert np.abs(masses - row["log_evidence"].item()).min() < 0.1
    assert errors[masses > masses.max() - 3].max() < 0.05
    found = errors_against(row, fits, "bridge")["log_evidence"].item()
    assert found == pytest.approx(logsumexp(masses), abs=0.15)


@allow("linearly dependent", "laplace evidence of .* is unreliable")
def test_laplace_refuses_axes_that_the_data_hardly_fix():
    fits = bc.fit(load_data("bluejays")[0], 2, ["EEE", "VEV"])
    table = bc.evidence(fits, "laplace").table.set_index("structure")
    assert table["status"].to_dict() == {"EEE": "ok", "VEV": "unreliable"}
    assert "hardly fix some of its axes" in table["reason"]["VEV"]


def test_laplace_on_faithful():
    reference = load_reference("evidence").query("data == 'faithful' and n_components == 2")
    table = errors_against(reference, bc.fit(load_data("faithful")[0], 2), "laplace")
    assert table["status"].tolist() == ["ok"] * 14
    assert table["error"].abs().max() < 1


def test_screening_keeps_what_bic_would_lose():
    fits = bc.fit(load_data("banknote")[0], 3)
    assert fits["VVV", 3].bic - fits.best.bic > 50
    table = bc.evidence(fits).table.set_index("structure")
    assert table.index[0] == "VEV"
    assert table.loc[["VEV", "VVV", "EII"], "status"].tolist() == ["ok", "ok", "screened"]
    assert table.loc["EII", "log_evidence"] == pytest.approx(-1509.95, abs=0.15)


@slow
@pytest.mark.parametrize(
    "structure",
    [pytest.param(s, marks=[pytest.mark.ci_pymc] * (s == "VEV")) for s in bc.STRUCTURES],
)
def test_bridge_on_nuts_draws(structure):
    reference = load_reference("evidence").query(
        "data == 'iris' and n_components == 3 and structure == @structure"
    )
    table = errors_against(reference, bc.fit(load_data("iris")[0], 3), "bridge", sampler="nuts")
    assert table["status"].item() == "ok"
    assert abs(table["error"].item()) < 0.15


@slow
@allow("smc evidence of .* is unreliable", "target_mcse=0.2 was missed")
@pytest.mark.parametrize("name", ["faithful", "iris"])
def test_smc_is_within_its_errors_even_where_it_doubts_itself(name):
    reference = load_reference("evidence").query(
        "data == @name and structure in ('EII', 'EEE', 'VEV', 'VVV')"
    )
    table = errors_against(reference, bc.fit(load_data(name)[0], [2, 3]), "smc", target_mcse=0.2)
    assert (table["error"].abs() < 3 * table["mcse"]).all()
    # A status rests on the spread of a dozen runs, so one near the limit may fall either way.
    assert (table["status"] == ("ok" if name == "faithful" else "unreliable")).mean() >= 0.75
    assert (table["error"].abs() < 0.5)[table["status"] == "ok"].all()


@slow
@pytest.mark.ci
def test_errors_are_honest_over_seeds():
    fits, models = (
        bc.fit(load_data("iris")[0], [2, 3]),
        [("EEE", 3), ("VVE", 3), ("VEV", 3), ("VVV", 3), ("VVI", 2), ("EVV", 3)],
    )
    tables = [
        bc.evidence(fits, models=models, random_seed=seed).table.set_index("structure")
        for seed in range(20)
    ]
    values, errors = (
        np.array([table[column].sort_index() for table in tables])
        for column in ("log_evidence", "mcse")
    )
    coverage = (np.abs(values - values.mean(axis=0)) < 2 * errors).mean()
    assert coverage > 0.9
    assert (values.std(axis=0, ddof=1) > 0.4 * errors.mean(axis=0)).all()


@slow
@pytest.mark.ci
@pytest.mark.parametrize(
    ("name", "models"),
    [("crabs", [("EEE", 8)]), ("banknote", [("VEV", 4), ("EEV", 4), ("VVV", 4)])],
)
@allow("found by only one search")
def test_hard_posteriors_agree_across_seeds(name, models):
    fits = bc.fit(load_data(name)[0])
    tables = [bc.evidence(fits, models=models, random_seed=seed).table for seed in range(3)]
    for left, right in combinations(tables, 2):
        both = left.merge(right, on="structure")
        assert len(both) == len(models)
        gaps = (both["log_evidence_x"] - both["log_evidence_y"]).abs()
        assert (gaps < 3 * np.hypot(both["mcse_x"], both["mcse_y"])).all()
    doubted = pd.concat(tables).query("status != 'ok'")["structure"].tolist()
    if doubted == ["VEV"]:
        pytest.xfail("In some runs only one search finds the heaviest mode of banknote's VEV 4.")
    assert not doubted


@slow
@allow("has not settled")
@pytest.mark.parametrize("seed", range(2))
def test_a_posterior_that_is_beyond_the_bridge_says_so(seed):
    fits = bc.fit(load_data("wine")[0])
    with pytest.warns(bc.BMAWarning, match="VVE 3 is unreliable"):
        table = bc.evidence(fits, models=[("VVE", 3)], random_seed=seed).table
    assert table["status"].tolist() == ["unreliable"]
