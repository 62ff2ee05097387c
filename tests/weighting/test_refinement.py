"""Effort goes where it changes the weights, and a time limit returns what is known."""

import itertools

import numpy as np
import pytest
from scipy.special import softmax

import bmaclust as bc
from bmaclust.result.fits import fitted_grid
from bmaclust.weighting import refinement
from bmaclust.weighting.attempts import Attempt, Estimate, Job, distinct_optima
from bmaclust.weighting.likelihood_bound import likelihood_bound
from bmaclust.weighting.methods import SamplingOptions, estimate_grid
from bmaclust.weighting.screening import Contention, Screening, evidence_data
from tests.helpers import allow, blobs

GRID = {"n_components": range(1, 9), "structures": ["EII", "VVI", "EEE", "VVV"]}


@pytest.fixture(scope="module")
def fits():
    return bc.fit(blobs(150, 2, 3, gap=5)[0], **GRID)


@pytest.mark.parametrize("method", [pytest.param("laplace", marks=pytest.mark.slow), "bridge"])
def test_the_models_that_a_bound_skips_would_take_no_weight(iris, method):
    fits = bc.fit(iris, **GRID)
    table = bc.compare_weights(fits, ["bic", method]).table.set_index(["structure", "n_components"])
    skipped = table.index[table[f"log_evidence_{method}"].isna()]
    assert len(skipped) > 3
    assert set(table.loc[skipped, f"status_{method}"]) == {"screened"}
    every = bc.evidence(fits, method).table.set_index(["structure", "n_components"])
    sound = every.loc[skipped].query("not mcse > 0.3")["log_evidence"].dropna()
    assert len(sound) > 1
    assert sound.max() < every.query("status == 'ok'")["log_evidence"].max() - 8


def test_the_likelihood_bound_of_one_gaussian_is_its_posterior_mean():
    X = np.random.default_rng(0).normal(size=(2000, 3))
    grid = fitted_grid(bc.fit(X, 1, "EEE"))
    (model,), shared = grid.fitted, evidence_data(grid, bc.Prior(), seed=0)
    bound = likelihood_bound(shared, Job(model, distinct_optima(grid, model))).estimate.upper_bound
    # Twice the fall from the maximum is χ² with ρ degrees of freedom.
    expected = grid.outcomes[model].log_likelihood - model.n_parameters / 2
    assert bound == pytest.approx(expected, abs=2.5)


def test_on_many_rows_most_models_need_no_bridge():
    fits = bc.fit(blobs(3000, 3, 3, gap=8)[0], **GRID)
    table = bc.average(fits, "bridge")["models"]
    assert np.mean([why.startswith("Its likelihood puts") for why in table["reason"].values]) > 0.5
    assert table["weight"].to_series().idxmax() == f"{fits.best.structure} {fits.best.n_components}"


@pytest.mark.slow
@pytest.mark.ci
def test_the_probabilities_of_g_agree_with_a_long_run_within_their_errors(fits):
    quick = bc.compare_weights(fits, ["bic", "bridge"])
    contenders = quick.table.query("weight_bridge > 0.002")[["structure", "n_components"]]
    models = list(contenders.itertuples(index=False, name=None))
    long = bc.compare_weights(fits, ["bic", bc.evidence(fits, models=models, random_seed=1)])
    gaps = (quick.by_components - long.by_components)["bridge"].abs()
    errors = np.hypot(quick.by_components_se, long.by_components_se)["bridge"]
    assert (gaps < 3 * errors + 0.005).all()
    assert 1e-4 < errors.max() < 0.03
    assert quick.by_components_se["bic"].isna().all()


@allow("time limit")
def test_a_time_limit_marks_what_it_did_not_reach(iris, monkeypatch):
    fits, ticks = bc.fit(iris, **GRID), itertools.count()
    monkeypatch.setattr(refinement, "monotonic", lambda: 1e12 + next(ticks))
    with pytest.warns(bc.BMAWarning, match="time limit came before any estimate"):
        table = bc.evidence(fits, time_limit=5).table
    done = table.dropna(subset="log_evidence")
    assert set(done["structure"] + done["n_components"].astype(str)) == {
        f"{structure}{G}" for structure, G in fits.table.iloc[:4, :2].to_numpy()
    }
    assert done["reason"][0] == refinement.CUT_SHORT
    assert abs(done["log_evidence"][0] + 403.8) < 4 * done["mcse"][0] < 0.6
    assert "ok" not in set(table.drop(done.index)["status"])


def test_a_time_limit_is_refused_where_it_cannot_be_kept(fits):
    with pytest.raises(ValueError, match="cannot shorten 'stacking'"):
        bc.compare_weights(fits, ["bic", "stacking"], time_limit=5)
    with pytest.raises(ValueError, match="cannot shorten sampler"):
        bc.evidence(fits, sampler="nuts", time_limit=5)
    with pytest.raises(ValueError, match="time_limit must be"):
        bc.compare_weights(fits, time_limit=-1)


def test_a_doubtful_estimate_far_ahead_is_settled_before_the_rest(fits, monkeypatch):
    best, order = (fits.best.structure, fits.best.n_components), []

    def attempt(self, method, levels, stage):
        order.extend((m.structure, m.n_components, level) for m, level in levels.items())
        doubts = {m: "?" * (m.key == best and not level) for m, level in levels.items()}
        values = {m: 100.0 * (m.key == best) for m in levels}
        return {m: Attempt(Estimate(v, 0.01, v + 1, doubts[m])) for m, v in values.items()}

    monkeypatch.setattr(Screening, "attempt", attempt)
    monkeypatch.setattr(refinement.Refinement, "_bound_by_likelihood", lambda *_: False)
    bc.average(fits, "bridge")
    assert order[refinement.FIRST_MODELS] == (*best, 1)
    assert [level for *_, level in order].count(1) == 1


def test_the_variances_of_the_weights_are_those_of_a_simulation(fits):
    models = [fitted_grid(fits).find(name) for name in ("EII 2", "VVV 2", "EII 3")]
    values, errors = np.array([0.0, -0.5, -1.0]), np.array([0.02, 0.05, 0.1])
    estimates = {m: Estimate(v, e, v) for m, v, e in zip(models, values, errors, strict=True)}
    noise = np.random.default_rng(0).normal(size=(100_000, 3))
    weights = softmax(values + errors * noise, axis=1)
    expected = np.column_stack([weights, weights[:, :2].sum(axis=1), weights[:, 2]]).var(axis=0)
    found = [sum(parts.values()) for parts in Contention().variance_parts(estimates)]
    np.testing.assert_allclose(found, expected, rtol=0.02)


def refine(fits, monkeypatch, errors, target_mcse=None, named=False):
    """The levels reached, and the evidence, where equal models have these errors at each level.

    An error above 0.25 comes with a doubt. All other models are far behind.
    """
    grid, reached = fitted_grid(fits), {}

    def estimate(name, level):
        if name not in errors:
            return Estimate(-100.0, 0.01, -99.0)
        reached[name], error = level, errors[name][level]
        return Estimate(-(error > 0.25) / 10, error, 1.0, "?" * (error > 0.25))

    def attempt(self, method, levels, stage):
        return {m: Attempt(estimate(str(m), level)) for m, level in levels.items()}

    monkeypatch.setattr(Screening, "attempt", attempt)
    monkeypatch.setattr(refinement, "LEAST_BOUNDED_MODELS", np.inf)
    sampling = SamplingOptions(bc.Prior(), 0, progressbar=False, target_mcse=target_mcse)
    models = list(map(grid.find, errors)) if named else None
    return reached, estimate_grid(grid, "bridge", sampling, Contention(), "drop", models)


def test_by_default_effort_ends_when_the_weights_are_precise(fits, monkeypatch):
    errors = {"EII 2": [0.2, 0.1, 0.02, 0.01], "EII 3": [0.2, 0.06, 0.02, 0.01]}
    # Each weight has a quarter of the error of their difference: 0.029, and then 0.016.
    assert refine(fits, monkeypatch, errors)[0] == {"EII 2": 2, "EII 3": 1}
    assert refine(fits, monkeypatch, errors, target_mcse=0.05)[0] == {"EII 2": 2, "EII 3": 2}
    assert refine(fits, monkeypatch, errors, named=True)[0] == {"EII 2": 2, "EII 3": 2}
    assert refine(fits, monkeypatch, {"EII 2": errors["EII 2"]})[0] == {"EII 2": 1}


def test_by_default_a_model_whose_overlap_is_not_improving_is_given_up(fits, monkeypatch):
    errors = {
        "EII 1": [0.01] * 4,
        "EII 2": [6, 5, 5, 5],
        "EII 3": [4, 3, 2.8, 2.8],
        "EII 4": [4, 3, 1, 0.01],
    }
    reached, evidence = refine(fits, monkeypatch, errors)
    assert list(map(reached.get, errors)) == [1, 1, 2, 3]
    unresolved = evidence.unresolved(Contention())
    assert sorted(map(str, unresolved)) == ["EII 2", "EII 3"]
    assert all(refinement.STOPPED in evidence.statuses[model][1] for model in unresolved)
    reached = refine(fits, monkeypatch, errors, target_mcse=0.05)[0]
    assert list(map(reached.get, errors)) == [1, 2, 3, 3]


def test_the_limit_on_work_says_what_it_cut_short(fits, monkeypatch):
    errors = {"EII 2": [0.2, 0.1, 0.02, 0.01], "EII 3": [0.2, 0.1, 0.02, 0.01]}
    monkeypatch.setattr(refinement, "WORK_LIMIT", 1e6)
    reached, evidence = refine(fits, monkeypatch, errors)
    assert reached == {"EII 2": 1, "EII 3": 1}
    assert {evidence.statuses[m] for m in evidence.ranked()[:2]} == {("ok", refinement.STOPPED)}
    assert refine(fits, monkeypatch, errors, target_mcse=0.05)[0] == {"EII 2": 2, "EII 3": 2}


@pytest.mark.parametrize(("last", "status"), [(0.01, "ok"), (0.3, "ok"), (None, "unreliable")])
def test_a_later_doubt_drops_a_model_only_if_it_casts_doubt_on_the_earlier_value(
    fits, monkeypatch, last, status
):
    # The doubtful values are 0.1 lower, which is within three errors of 0.1 but not of 0.03.
    first = 0.1 if last else 0.03
    errors = {"EII 2": [0.2, first, 0.3, last or 0.3], "EII 3": [0.2, first, first, first]}
    monkeypatch.setattr(refinement, "WEIGHT_ERROR", 0.001)
    reached, evidence = refine(fits, monkeypatch, errors)
    assert reached["EII 2"] == 3
    assert evidence.statuses[fitted_grid(fits).find("EII 2")][0] == status
