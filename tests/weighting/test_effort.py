"""Effort goes where it changes the weights, and a time limit returns what is known."""

import itertools

import numpy as np
import pytest
from scipy.special import softmax

import bmaclust as bc
from bmaclust.result.fits import fitted_grid
from bmaclust.weighting.bounds import Bounds, likelihood_bound
from bmaclust.weighting.contention import Contention
from bmaclust.weighting.effort import (
    CUT_SHORT,
    STOPPED,
    EachError,
    Weights,
    WeightsToError,
    next_jobs,
)
from bmaclust.weighting.estimates import Attempt, Estimate, Progress
from bmaclust.weighting.jobs import Job, distinct_optima, evidence_data
from bmaclust.weighting.runner import ESTIMATORS, Limits, refine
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
def test_a_time_limit_marks_what_it_did_not_reach(iris):
    fits = bc.fit(iris, **GRID)
    with pytest.warns(bc.BMAWarning, match="time limit came before any estimate"):
        table = bc.evidence(fits, time_limit=1e-9).table
    done = table.dropna(subset="log_evidence")
    assert set(done["structure"] + done["n_components"].astype(str)) == {
        f"{structure}{G}" for structure, G in fits.table.iloc[:4, :2].to_numpy()
    }
    assert done["reason"][0] == CUT_SHORT
    assert abs(done["log_evidence"][0] + 403.8) < 4 * done["mcse"][0] < 0.6
    assert "ok" not in set(table.drop(done.index)["status"])


def test_a_time_limit_is_refused_where_it_cannot_be_kept(fits):
    with pytest.raises(ValueError, match="cannot shorten 'stacking'"):
        bc.compare_weights(fits, ["bic", "stacking"], time_limit=5)
    with pytest.raises(ValueError, match="cannot shorten sampler"):
        bc.evidence(fits, sampler="nuts", time_limit=5)
    with pytest.raises(ValueError, match="time_limit must be"):
        bc.compare_weights(fits, time_limit=-1)


def test_the_variances_of_the_weights_are_those_of_a_simulation(fits):
    models = [fitted_grid(fits).find(name) for name in ("EII 2", "VVV 2", "EII 3")]
    values, errors = np.array([0.0, -0.5, -1.0]), np.array([0.02, 0.05, 0.1])
    estimates = {m: Estimate(v, e, v) for m, v, e in zip(models, values, errors, strict=True)}
    noise = np.random.default_rng(0).normal(size=(100_000, 3))
    weights = softmax(values + errors * noise, axis=1)
    expected = np.column_stack([weights, weights[:, :2].sum(axis=1), weights[:, 2]]).var(axis=0)
    found = [sum(parts.values()) for parts in Contention().variance_parts(estimates)]
    np.testing.assert_allclose(found, expected, rtol=0.07)  # 4,000 draws give a variance to 2%.


LADDER = ESTIMATORS["bridge"].ladder


class Scripted:
    """Equal models with these errors at each level. An error above 0.25 comes with a doubt."""

    def __init__(self, fits, errors):
        grid = fitted_grid(fits)
        self.errors, self.order = {grid.find(name): own for name, own in errors.items()}, []
        self.goal = Weights(Contention(), Bounds(grid, []))
        self.to_error = WeightsToError(Contention(), Bounds(grid, []))

    def attempt(self, method, levels, stage):
        self.order += [(str(model), level) for model, level in levels.items()]
        errors = {model: self.errors[model][level] for model, level in levels.items()}
        return {
            model: Attempt(Estimate(-(error > 0.25) / 10, error, 1.0, "?" * (error > 0.25)))
            for model, error in errors.items()
        }

    def is_known(self, method, model, level):
        return False

    def run(self, goal=None, **limits):
        known = refine(self, "", LADDER, list(self.errors), goal or self.goal, Limits(**limits))
        return {str(model): progress for model, progress in known.items()}

    def levels(self, goal=None, **limits):
        return [progress.level for progress in self.run(goal, **limits).values()]


def test_by_default_effort_ends_when_the_weights_are_precise(fits):
    errors = {"EII 2": [0.2, 0.1, 0.02, 0.01], "EII 3": [0.2, 0.06, 0.02, 0.01]}
    script = Scripted(fits, errors)
    # Each weight has a quarter of the error of their difference: 0.029, and then 0.016.
    assert script.levels() == [2, 1]
    assert script.levels(script.to_error) == script.levels(EachError()) == [2, 2]
    assert Scripted(fits, {"EII 2": errors["EII 2"]}).levels() == [1]


def test_a_doubtful_estimate_far_ahead_is_settled_before_the_rest(fits):
    script = Scripted(fits, {"EII 2": [], "EII 3": [], "EII 4": []})
    estimates = [Estimate(100.0, 0.3, 101.0, "?"), *[Estimate(0.0, 0.1, 0.3)] * 2]
    known = {model: Progress(0, own) for model, own in zip(script.errors, estimates, strict=True)}
    assert list(map(str, next_jobs(known, script.goal, LADDER).to_raise)) == ["EII 2"]


def test_by_default_a_model_whose_overlap_is_not_improving_is_given_up(fits):
    errors = {"EII 2": [6, 5, 5, 5], "EII 3": [4, 3, 2.8, 2.8], "EII 4": [4, 3, 1, 0.01]}
    script = Scripted(fits, {"EII 1": [0.01] * 4} | errors)
    assert script.levels() == [1, 1, 2, 3]
    assert [STOPPED in own.estimate.note for own in script.run().values()] == [0, 1, 1, 0]
    assert script.levels(script.to_error) == [1, 2, 3, 3]


def test_the_budget_and_the_deadline_say_what_they_cut_short(fits):
    script = Scripted(fits, {"EII 2": [0.2, 0.1, 0.02, 0.01], "EII 3": [0.2, 0.1, 0.02, 0.01]})
    found = script.run(budget=1100).values()
    assert [(own.level, own.estimate.note) for own in found] == [(1, STOPPED)] * 2
    found = script.run(deadline=2, clock=itertools.count().__next__).values()
    assert [(own.level, own.estimate.note) for own in found] == [(0, CUT_SHORT)] * 2


def test_a_later_doubt_drops_a_model_only_if_it_casts_doubt_on_the_earlier_value(fits):
    goal, later = Scripted(fits, {}).goal, Estimate(-0.1, 0.3, 1.0, "?")
    for error, is_kept in ((0.1, True), (0.03, False)):
        earlier = Estimate(0.0, error, 3 * error)
        assert goal.keep(Progress(1, earlier), later, LADDER) == (earlier if is_kept else later)
