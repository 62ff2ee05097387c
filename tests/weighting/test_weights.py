import re
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from scipy.stats import norm
from sklearn.metrics import adjusted_rand_score

import bmaclust as bc
from bmaclust.em.starts import distinct_partitions
from bmaclust.model.moments import weighted_moments
from bmaclust.result.evidence import Evidence, grid_evidence
from bmaclust.result.fits import fitted_grid, fitted_model
from bmaclust.result.inference_data import Result, pareto_smooth, unwrap, wrap
from bmaclust.weighting import runner
from bmaclust.weighting.contention import Contention
from bmaclust.weighting.estimates import NOT_REACHED, Estimate, no_estimate
from bmaclust.weighting.predictive import stacking_weights
from bmaclust.weighting.results import GridEvidence
from tests.helpers import (
    NOT_SETTLED,
    SHORT_CHAINS,
    TOP_OF_RANGE,
    allow,
    blobs,
    labels_of,
    memberships_of,
)

pytestmark = allow(TOP_OF_RANGE)
GRID = {"n_components": [2, 3], "structures": ["EII", "VEV", "VVV"]}


@pytest.fixture(scope="module")
def fits(iris):
    return bc.fit(iris, **GRID)


@pytest.fixture(scope="module")
def comparison(fits):
    return bc.compare_weights(fits)


def test_evidence_prefers_vvv_on_iris_where_bic_prefers_vev(fits):
    table = bc.evidence(fits).table.set_index(["structure", "n_components"])
    assert table.index[0] == ("VVV", 3)
    values = table["log_evidence"]
    assert values["VVV", 3] - values["VEV", 3] == pytest.approx(3.4, abs=0.2)
    assert table.loc[("EII", 2), "status"] == "screened"
    models = bc.average(fits, "bridge")["models"]
    counted = table.query("status == 'ok'")["log_evidence"]
    assert models["probability"].sel(model="VVV 3") == pytest.approx(softmax(counted)[0])
    assert models["why_unused"].sel(model="EII 2") == "screened"


def test_neither_reuse_nor_threads_change_the_answer(iris, fits, comparison):
    fresh = bc.evidence(bc.fit(iris, **GRID), n_jobs=1)
    pd.testing.assert_frame_equal(bc.evidence(fits).table, fresh.table, check_exact=True)


def test_screening_looks_at_the_model_prior_and_the_reference(fits):
    only_spheres = {"VEV": 0, "VVV": 0}
    assert bc.average(fits, "bridge", model_prior=only_spheres).attrs["reference_model"] == "EII 3"
    with (
        pytest.warns(bc.BMAWarning, match="screened out"),
        pytest.raises(ValueError, match="weight zero"),
    ):
        bc.average(fits, bc.evidence(fits), model_prior=only_spheres)


def test_an_unreliable_estimate_never_takes_weight_in_silence(fits):
    evidence = bc.evidence(fits)
    model, record = fitted_grid(fits).find("VVV 3"), grid_evidence(evidence)
    record.estimates[model] = record.estimates[model]._replace(doubt="Doubted.")
    record.statuses[model] = "unreliable", "Doubted."
    with pytest.warns(bc.BMAWarning, match="VVV 3 is unreliable.*left out"):
        assert (
            bc.average(fits, evidence, unreliable="drop")["models"]["weight"].sel(model="VVV 3")
            == 0
        )
    with pytest.warns(bc.BMAWarning, match="VVV 3 is unreliable.*kept"):
        assert bc.average(fits, evidence, unreliable="keep")["models"]["used_model"][0] == "VVV 3"
    with pytest.raises(RuntimeError, match="VVV 3"):
        bc.average(fits, evidence, unreliable="raise")


def evidence_of(fits, rows):
    """An `Evidence` that holds these estimates and statuses."""
    grid = fitted_grid(fits)
    estimates = {grid.find(name): estimate for name, (estimate, _) in rows.items()}
    statuses = {grid.find(name): (status, "") for name, (_, status) in rows.items()}
    return Evidence(GridEvidence("bridge", grid.data, bc.Prior(), estimates, statuses, "drop"))


def test_rows_that_take_weight_come_first_with_their_probabilities(fits):
    evidence = evidence_of(
        fits,
        {
            "VVV 3": (Estimate(-399.0, 8.0, -395.0, "Doubted."), "unreliable"),
            "EII 3": (no_estimate("Failed."), "unreliable"),
            "VEV 2": (Estimate(-404.0 - np.log(3), 0.05, -404.9), "ok"),
            "VEV 3": (Estimate(-404.0, 0.05, -403.8), "ok"),
            "EII 2": (Estimate(-600.0, 0.1, -599.0), "screened"),
        },
    )
    np.testing.assert_allclose(evidence.table["probability"], [0.75, 0.25, 0, 0, 0])
    assert evidence.table["structure"].tolist() == ["VEV", "VEV", "VVV", "EII", "EII"]
    assert " ".join(repr(evidence).splitlines()[3].split()) == "VEV 3 -404.00 ± 0.05 0.750 ok"
    assert "No reliable estimate of VVV 3 and EII 3" in repr(evidence)


def test_the_unresolved_models_are_those_that_are_warned_of(fits):
    failed = no_estimate("Failed.")
    rows = {
        "VEV 1": (Estimate(-400.0, 0.1, -399.7), "ok"),
        "VEV 2": (Estimate(-404.0, 3.0, -402.0, "Near."), "unreliable"),
        "VEV 3": (Estimate(-420.0, 3.0, -415.0, "Far."), "unreliable"),
        "VVV 2": (failed, "unreliable"),
        "VVV 3": (failed._replace(upper_bound=-450.0), "unreliable"),
        "VVV 4": (NOT_REACHED, "unreliable"),
        "EII 2": (Estimate(-500.0, 0.1, -499.0), "screened"),
        "EII 3": (Estimate(-510.0, 0.1, -509.0), "screened"),
        "EII 4": (failed, "unreliable"),
    }
    record = grid_evidence(evidence_of(fits, rows))
    assert list(map(str, record.unresolved("drop", Contention()))) == ["VEV 2", "VVV 2", "VVV 4"]
    with pytest.warns(bc.BMAWarning) as caught:
        record.review("drop", Contention())
    named = re.findall(r"[EIV]{3} \d", " ".join(str(warning.message) for warning in caught))
    assert named == ["VEV 2", "VVV 2", "VVV 4"]
    favoured = Contention(offsets={fitted_grid(fits).find("VEV 3"): 12.0})
    assert "VEV 3" in map(str, record.unresolved("drop", favoured))


def test_the_log_jacobian_gives_the_evidence_in_the_datas_units():
    X = blobs(60, 2)[0] * [3, 40]
    X[:, 1] *= (
        X[:, 0].std() / X[:, 1].std()
    )  # The prior of a shape is then the same on both scales.
    scaled, raw = (
        bc.evidence(bc.fit(X, 2, "VVV", standardize=s), "laplace") for s in (True, False)
    )
    converted = scaled.table["log_evidence"].item() + scaled.log_jacobian
    assert converted == pytest.approx(raw.table["log_evidence"].item(), abs=0.02)
    assert scaled.log_jacobian == pytest.approx(-60 * np.log(X.std(axis=0, ddof=1)).sum())
    assert f"Add {scaled.log_jacobian:.2f}" in " ".join(repr(scaled).split())
    assert raw.log_jacobian == 0
    assert "working scale" not in repr(raw)


@pytest.mark.parametrize("method", ["laplace", "bridge", "smc"])
def test_the_power_view_pays_for_its_powers_as_it_does_in_bic(method):
    X = np.random.default_rng(0).normal(10, 1, size=(100, 3))
    fits = bc.fit(X, 1, "EII", transforms=("none", "power"))
    models = [("EII", 1), ("EII", 1, "power")]
    tables = [
        bc.evidence(fits, m, models=models).table.set_index("transform") for m in ("bic", method)
    ]
    by_bic, found = (t["log_evidence"]["power"] - t["log_evidence"]["none"] for t in tables)
    assert found == pytest.approx(by_bic, abs=0.2)
    assert tables[1]["probability"]["power"] < 0.02


@allow(SHORT_CHAINS)
@allow(NOT_SETTLED)
def test_too_few_draws_for_the_parameters_are_marked_unreliable():
    fits = bc.fit(blobs(60, 12, 2)[0], 3, "VVV", method="map")
    draws = bc.sample(fits.best, "gibbs", draws=64, chains=1)
    with pytest.warns(bc.BMAWarning, match="VVV 3 is unreliable"):
        table = bc.evidence(fits, models=[("VVV", 3)], draws=draws).table
    assert table["status"].item() == "unreliable"


def test_a_model_without_a_likelihood_fit_has_evidence_and_can_take_weight():
    X, labels = blobs(10, 5, 2, gap=12)
    fits = bc.fit(X, [1, 2], ["EII", "VVV"])
    assert ("VVV", 2) not in fits
    evidence = bc.evidence(fits, models=[("VVV", 2)])
    assert evidence.table["status"].item() == "ok"
    assert adjusted_rand_score(labels, labels_of(bc.average(fits, evidence))) == 1


@allow(SHORT_CHAINS)
def test_draws_and_evidence_from_elsewhere_are_refused(iris, fits):
    draws = bc.sample(fits["VEV", 3], "gibbs", draws=100)
    with pytest.raises(ValueError, match="another structure or prior"):
        bc.evidence(fits, draws={("VVV", 3): draws})
    with pytest.raises(ValueError, match="another structure or prior"):
        bc.evidence(fits, draws={("VEV", 3): draws}, prior=bc.Prior(shape_sd=1))
    with pytest.raises(ValueError, match="other data"):
        bc.average(bc.fit(iris[1:], **GRID), bc.evidence(fits, "bic"))


def test_stacking_is_optimal_and_sums_to_one_with_near_copies():
    rng = np.random.default_rng(0)
    densities = rng.normal(size=(200, 3))[:, np.arange(100) % 3] + 1e-7 * rng.normal(
        size=(200, 100)
    )
    weights, likelihoods = stacking_weights(densities), np.exp(densities)
    assert weights.sum() == pytest.approx(1, abs=1e-12)
    assert weights.min() >= 0
    # At the optimum no model's weight could be raised with profit.
    assert (likelihoods / (likelihoods @ weights)[:, None]).mean(axis=0).max() < 1 + 1e-5


def pointwise_loo(trace):
    loo = az.loo(trace, pointwise=True)
    return np.asarray(loo.loo_i if az.__version__ < "1" else loo.elpd_i)


@pytest.mark.parametrize(
    ("method", "theirs"), [("stacking", "stacking"), ("pseudo-bma", "pseudo-BMA")]
)
def test_predictive_weights_match_arviz_and_are_not_probabilities(method, theirs):
    fits = bc.fit(blobs(100, 2, gap=4, seed=5)[0], 2, ["EII", "EEE", "VVI"])
    result = bc.average(fits, method)
    traces = {str(fitted_model(fit).model): bc.sample(fit, "gibbs") for fit in fits}
    expected = az.compare(traces, method=theirs)["weight"]
    found = result["models"]["grid_weight"].to_series()
    # Stacking weights of similar models are ill determined, so compare what each maximises. Pseudo-
    # BMA weights are a softmax of scores whose errors the result reports.
    if method == "stacking":
        densities = np.exp([pointwise_loo(traces[name]) for name in expected.index])
        ours, best = (
            np.log(np.array(w, float) @ densities).sum() for w in (found[expected.index], expected)
        )
        assert -1e-3 < best - ours < 0.02
    else:
        errors = result["models"]["mcse"].to_series()[expected.index]
        scores = [pointwise_loo(traces[name]).sum() for name in expected.index]
        gaps = np.log(found[expected.index]) - scores
        assert (np.abs(gaps - gaps.mean()) < 4 * errors).all()
        assert errors.max() < 0.25
    assert result["models"]["probability"].isnull().all()
    assert "not model probabilities" in " ".join(repr(bc.summary(result)).split())


@allow("far from its other")
def test_an_outlier_draws_a_pareto_warning():
    X = np.append(np.random.default_rng(0).normal(size=30), 40)
    with pytest.warns(bc.BMAWarning, match="Pareto k"):
        bc.cluster(X, n_components=1, weights="stacking")


@pytest.mark.parametrize("method", ["laplace", "smc", "wbic"])
def test_cluster_takes_every_method(method):
    labels = np.arange(30) % 2
    X = np.random.default_rng(0).normal(12 * labels)
    result = bc.cluster(X, n_components=[1, 2], structures="EII", weights=method)
    assert result.attrs["weights"] == method
    assert adjusted_rand_score(labels, labels_of(result)) == 1


def test_the_comparison_agrees_with_its_parts(fits, comparison):
    table, results = comparison.table, comparison.results
    np.testing.assert_array_equal(
        memberships_of(results["bridge"]), memberships_of(bc.average(fits, "bridge"))
    )
    np.testing.assert_allclose(comparison.by_components.sum(), 1)
    np.testing.assert_allclose(comparison.by_structure.sum(), 1)
    distance = (table["weight_bic"] - table["weight_bridge"]).abs().sum() / 2
    assert comparison.distance.loc["bic", "bridge"] == pytest.approx(distance)
    index = adjusted_rand_score(labels_of(results["bic"]), labels_of(results["bridge"]))
    assert comparison.ari.loc["bic", "bridge"] == pytest.approx(index)
    labels = pd.DataFrame({name: labels_of(result) for name, result in results.items()})
    for name in labels:  # The clusterings nearly agree, so a majority matches their clusters.
        labels[name] = labels.groupby(name)["bic"].transform(lambda rows: rows.mode()[0])
    differing = labels.index[labels.nunique(axis=1) > 1]
    assert len(differing)
    assert comparison.changed.index.tolist() == differing.tolist()
    assert "hardly the clustering" in " ".join(repr(comparison).split())
    counted = table[table["weight_bridge"] > 0]
    w, errors = counted["weight_bridge"].to_numpy(), counted["mcse_bridge"].to_numpy()
    delta = np.sqrt(np.square((np.diag(w) - np.outer(w, w)) * errors).sum(axis=1))
    np.testing.assert_allclose(counted["weight_se_bridge"], delta, rtol=0.1)


def test_priors_are_compared(fits):
    priors = {"default": bc.Prior(), "vague": bc.Prior(mean_sd=100)}
    comparison = bc.compare_priors(fits, priors, "laplace")
    # A vaguer prior on the means charges more for each further component.
    assert (
        comparison.by_components.loc[2, "vague"]
        > 0.99
        > 0.5
        > comparison.by_components.loc[2, "default"]
    )
    assert "choice of prior matters" in " ".join(repr(comparison).split())


def test_pareto_smoothing_weights_draws_by_their_inverse_likelihood():
    means = np.random.default_rng(0).normal(0, 0.3, 4000)
    log_likelihood = norm.logpdf(np.array([[0.0], [1.0]]), means)
    log_weights, shapes = pareto_smooth(log_likelihood, 1.0)
    # Dividing N(0, 0.3²) by the likelihood of a row at 1 leaves a normal with mean −0.09/0.91.
    assert softmax(log_weights[1]) @ means == pytest.approx(-0.09 / 0.91, abs=0.02)
    assert (shapes < 0.7).all()


def test_a_tail_of_repeated_draws_has_no_pareto_k():
    log_likelihood = np.append(np.full(400, -9.0), np.linspace(-2, -1, 400))[None]
    log_weights, shapes = pareto_smooth(log_likelihood, 0.5)
    np.testing.assert_allclose(softmax(log_weights[0]), softmax(-log_likelihood[0]))
    assert shapes[0] == np.inf


def test_the_order_of_a_traces_dimensions_does_not_matter(fits):
    groups, attrs = unwrap(bc.sample(fits["VEV", 3], "gibbs", draws=200))
    turned = groups | {"posterior": groups["posterior"].transpose("draw", "chain", ...)}
    tables = [
        bc.evidence(fits, draws={("VEV", 3): wrap(Result(each, attrs))}).table
        for each in (groups, turned)
    ]
    pd.testing.assert_frame_equal(*tables)


def test_a_bridge_on_own_draws_keeps_the_attempts_made_before(iris, monkeypatch):
    fits = bc.fit(iris, 2, "EEE")
    before = bc.evidence(fits).table
    bc.evidence(fits, draws={("EEE", 2): bc.sample(fits.best, "gibbs", draws=200)}, random_seed=1)
    monkeypatch.setattr("bmaclust.weighting.runner._run_job", pytest.fail)
    assert bc.evidence(fits).table.equals(before)


@allow("Pareto k")
def test_stacking_weights_are_used_whole_unless_a_window_or_reference_is_asked_for(fits):
    models = bc.average(fits, "stacking")["models"]
    assert (models["weight"] > 0.05).sum() > 1
    np.testing.assert_allclose(models["weight"], models["grid_weight"], atol=1e-9)
    assert bc.average(fits, "stacking", occam=1)["models"]["weight"].max() == 1
    asked = bc.average(fits, "stacking", reference="best")
    assert asked.attrs["reference_model"] == models["model"][models["weight"].argmax("model")]


@allow("Pareto k")
def test_predictive_weights_heed_a_failed_bridge(iris, monkeypatch):
    def doubted(shared, task):
        attempt = run_job(shared, task)
        doubt = "Doubted." * (task[1].model.structure == "VVV")
        if not task[1].level:  # That level gives only a bound.
            return attempt
        return attempt._replace(estimate=attempt.estimate._replace(doubt=doubt, final=True))

    run_job, fits = runner._run_job, bc.fit(iris, 2, ["EII", "VVV"])
    monkeypatch.setattr(runner, "_run_job", doubted)
    with pytest.raises(RuntimeError, match="VVV 2 are unreliable"):
        bc.average(fits, "stacking", unreliable="raise")
    for policy, words, weight in (("drop", "left out", 0), ("keep", "kept", 1)):
        with pytest.warns(bc.BMAWarning, match=words):
            models = bc.average(fits, "pseudo-bma", unreliable=policy)["models"].sel(model="VVV 2")
        assert (models["status"], models["weight"]) == ("unreliable", weight)


@pytest.mark.parametrize("columns", [[0], [0, 1]])
@pytest.mark.parametrize("model_prior", [{"VVV": 0.01}, lambda s, G: 0.01 if s == "VVV" else 1])
def test_a_prior_on_a_structure_follows_it_under_its_aliases(iris, columns, model_prior):
    fits = bc.fit(iris.iloc[:, columns], [1, 2], "VVV")
    priors = bc.average(fits, model_prior=model_prior)["models"]["prior_probability"]
    np.testing.assert_allclose(priors, 0.5)


def test_no_window_screens_no_more_than_a_wide_one(iris):
    fits = bc.fit(iris, 2, ["EII", "EEE", "VVV"])
    screened = [
        (bc.average(fits, "bridge", occam=occam)["models"]["status"] == "screened").sum().item()
        for occam in (20, 1e40, None)
    ]
    assert screened == [2, 1, 0]


def square_of_groups():
    """Four equal groups, so that left and right, or top and bottom, are two modes of G = 2."""
    corner = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]).repeat(25, axis=0)
    noise = np.random.default_rng(0).normal(size=(25, 2))
    return 12 * corner + np.vstack([noise, noise[:, ::-1]])[np.r_[:25, 25:50, 25:50, :25]], corner


def test_balanced_partitions_are_told_apart_by_more_than_their_sizes():
    X, corner = square_of_groups()
    halves = [np.eye(2)[labels] for labels in (*corner.T, 1 - corner[:, 0], corner.sum(axis=1) % 2)]
    means, covariances = map(
        np.array, zip(*(weighted_moments(X, z)[1:] for z in halves), strict=True)
    )
    assert distinct_partitions(np.full((4, 2), 0.5), means, covariances.diagonal(0, 2, 3)) == [
        0,
        1,
        3,
    ]


def test_draws_come_from_each_mode_by_its_mass():
    X, _ = square_of_groups()
    fits = bc.fit(X, 2, ["EEI", "EII", "VVV"])
    means = bc.average(fits, {("EEI", 2): 1}, draws=400)["predictor"]["means"].values
    across = np.abs(means[:, 0] - means[:, 1]).argmax(axis=1)
    # The table is nearly the same with its columns swapped, so the modes have nearly one mass.
    masses = [
        bc.evidence(
            fits,
            draws={("EEI", 2): bc.sample(bc.fit(X, 2, "EEI", init=side, n_starts=1).best, "gibbs")},
        )
        .table["log_evidence"]
        .item()
        for side in (X.T > 6)
    ]
    assert 0.05 < softmax(masses)[1] < 0.95
    assert across.mean() == pytest.approx(softmax(masses)[1], abs=0.05)


def test_a_stand_in_fit_runs_on_the_callers_executor():
    class Counting(ThreadPoolExecutor):
        calls = 0

        def submit(self, *arguments):
            self.calls += 1
            return super().submit(*arguments)

    fits = bc.fit(blobs(10, 5, 2, gap=12)[0], [1, 2], ["EII", "VVV"])
    evidence = bc.evidence(fits, models=[("VVV", 2)])
    with Counting(1) as pool:
        bc.average(fits, evidence, executor=pool)
    assert pool.calls
