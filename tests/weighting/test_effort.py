"""Effort goes where it changes the weights, and a time limit returns what is known."""

import itertools

import numpy as np
import pytest
from scipy.special import softmax

import bmaclust as bc
from bmaclust.result.fits import fitted_grid
from bmaclust.weighting.bridge.levels import bridge_level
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


def test_the_bound_of_one_gaussian_is_a_little_above_its_evidence():
    fits = bc.fit(np.random.default_rng(0).normal(size=(2000, 3)), 1, "EEE")
    grid = fitted_grid(fits)
    (model,), shared = grid.fitted, evidence_data(grid, bc.Prior(), seed=0)
    bound = bridge_level(shared, Job(model, distinct_optima(grid, model))).estimate.upper_bound
    assert 0 < bound - bc.evidence(fits, "laplace").table["log_evidence"].item() < 6


def test_on_many_rows_most_models_need_no_bridge():
    fits = bc.fit(blobs(3000, 3, 3, gap=8)[0], **GRID)
    table = bc.average(fits, "bridge")["models"]
    assert (
        np.mean([why.startswith("A few short chains put") for why in table["reason"].values]) > 0.5
    )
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


def test_the_effects_of_errors_on_the_weights_are_those_of_the_delta_method(fits):
    models = [fitted_grid(fits).find(name) for name in ("EII 2", "VVV 3", "EII 4")]
    values, errors = np.array([0.0, -0.5, -1.0]), np.array([0.04, 0.05, 0.1])
    estimates = dict(zip(models, map(Estimate.within, values, errors), strict=True))
    weights, found = softmax(values), Contention().effects(estimates, error=0)
    np.testing.assert_allclose(list(found.values()), weights * (1 - weights) * errors, rtol=0.08)
    assert not any(Contention().effects(estimates, error=0.05).values())


LADDER = ESTIMATORS["bridge"].ladder


class Scripted:
    """Models with these values, and errors from the quick level on. Above 0.25 that is a doubt."""

    def __init__(self, fits, errors, values={}):  # noqa: B006
        grid = fitted_grid(fits)
        self.errors, self.values = {grid.find(name): own for name, own in errors.items()}, values

    def estimate(self, model, level):
        value, error = self.values.get(str(model), 0.0), self.errors[model][max(level - 1, 0)]
        bound = Estimate(np.nan, np.nan, value + 10, "Only bounded.")
        return Estimate.within(value, error, "?" * (error > 0.25)) if level else bound

    def attempt(self, method, levels, stage):
        return {model: Attempt(self.estimate(model, level)) for model, level in levels.items()}

    def is_known(self, method, model, level):
        return False

    def run(self, goal=None, **limits):
        goal = goal or Weights(Contention())
        return list(refine(self, "", LADDER, list(self.errors), goal, Limits(**limits)).values())

    def levels(self, goal=None, **limits):
        return [progress.level for progress in self.run(goal, **limits)]


def test_by_default_effort_ends_when_the_weights_are_precise(fits):
    errors = {"EII 2": [0.2, 0.1, 0.02, 0.01], "EII 3": [0.2, 0.03, 0.02, 0.01]}
    script = Scripted(fits, errors)
    # Each weight has a quarter of the error of their difference: 0.026, and then 0.009.
    assert script.levels() == script.levels(EachError()) == [3, 2]
    assert script.levels(WeightsToError(Contention(), error=0.025)) == [3, 3]
    assert script.levels(Weights(Contention(), effort=16)) == [4, 4]
    assert Scripted(fits, {"EII 2": errors["EII 2"]}).levels() == [2]


def test_a_doubtful_estimate_gets_effort_only_while_it_could_move_a_weight(fits):
    errors = {"EII 1": [0.01] * 4, "EII 2": [2, 1, 0.4, 0.3], "EII 3": [2, 1, 0.4, 0.3]}
    script = Scripted(fits, errors, {"EII 2": -0.5, "EII 3": -7.5})
    assert script.levels() == [2, 4, 2]
    assert script.levels(Weights(Contention(drops_doubted=True))) == [2, 4, 3]


def test_a_bound_spares_a_model_unless_every_model_is_asked_for(fits):
    errors = {f"EII {G}": [0.01] * 4 for G in range(1, 9)}
    script = Scripted(fits, errors, {f"EII {G}": -20.0 * (G - 1) for G in range(1, 9)})
    assert script.levels() == [2, 1, 1, 1, 1, 1, 0, 0]  # The first round takes six.
    assert script.levels(Weights(Contention(), every_model=True)) == [2] + [1] * 7


def test_a_doubtful_estimate_far_ahead_is_settled_before_the_rest(fits):
    models = list(Scripted(fits, {"EII 2": [], "EII 3": []}).errors)
    ahead, bounded = Estimate.within(100.0, 40, "?"), Estimate(np.nan, np.nan, 0.0, "Only bounded.")
    known = dict(zip(models, [Progress(1, ahead), Progress(0, bounded)], strict=True))
    assert next_jobs(known, Weights(Contention()), LADDER) == (models[:1], models[::-1])


def test_the_budget_and_the_deadline_say_what_they_cut_short(fits):
    script = Scripted(fits, {"EII 2": [0.2, 0.1, 0.02, 0.01], "EII 3": [0.2, 0.1, 0.02, 0.01]})
    found = script.run(budget=1.5 * sum(LADDER.charge(model, 2) for model in script.errors))
    assert [(own.level, own.estimate.note) for own in found] == [(2, STOPPED)] * 2
    found = script.run(deadline=12, clock=itertools.count().__next__)
    assert [(own.level, own.estimate.note) for own in found] == [(2, CUT_SHORT)] * 2


def test_models_that_are_refined_by_name_improve_the_evidence_of_the_grid(tmp_path):
    fits = bc.fit(blobs(60, 2)[0], [1, 2], ["EII", "VVV"])
    before = bc.evidence(fits).table
    named = bc.evidence(fits, models=[("VVV", 2)], target_mcse=0.004).table
    bc.save(fits, tmp_path / "fits.nc")
    for own in (fits, bc.load(tmp_path / "fits.nc")):
        after = bc.evidence(own).table
        assert len(after) == len(before) == 4
        assert after["mcse"][0] == named["mcse"].item() < 0.7 * before["mcse"][0]


def test_a_target_that_is_missed_says_so():
    fits = bc.fit(blobs(20, 1)[0], 1, "EII")
    with pytest.warns(bc.BMAWarning, match="target_mcse=1e-06 was missed for EII 1") as caught:
        comparison = bc.compare_weights(fits, ["bic", "bridge"], target_mcse=1e-6)
    assert [warning.message.kind for warning in caught] == ["target missed"]
    assert 1e-6 < comparison.table["mcse_bridge"].item() < 0.005
