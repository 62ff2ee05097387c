"""A comparison says only what is known."""

import json

import numpy as np
import pytest
from scipy.special import softmax

import bmaclust as bc
from bmaclust.result.evidence import grid_evidence
from bmaclust.result.fits import fitted_grid
from bmaclust.weighting.estimates import Estimate, Progress, no_estimate
from bmaclust.weighting.results import GridEvidence
from tests.helpers import TOP_OF_RANGE, allow, blobs


@pytest.fixture(scope="module")
def fits(iris):
    return bc.fit(iris, range(1, 5), ["EII", "VEV", "VVV"])


def text_of(shown):
    return " ".join(str(shown).split())


def spoil(evidence, key):
    """The same evidence, as if the estimate of one model had failed its checks."""
    record = grid_evidence(evidence)
    (model,) = (model for model in record.estimates if model.key == key)
    record.estimates[model] = record.estimates[model]._replace(
        doubt="Too little overlap.", lower_bound=-np.inf
    )
    record.statuses[model] = "unreliable", "Too little overlap."
    return bc.Evidence(record)


def test_a_whole_comparison_is_conclusive_and_shows_the_probability_of_each_size(fits):
    comparison = bc.compare_weights(fits, ["bic", "bridge"])
    assert comparison.unresolved == {"bic": [], "bridge": []}
    assert "inconclusive" not in text_of(comparison)
    assert f"3 {comparison.by_components.at[3, 'bic']:.3f}" in text_of(comparison).split("P(G)")[1]


def test_an_evidence_of_chosen_models_is_compared_on_those_alone(fits):
    chosen = [("VVV", 3), ("VEV", 2)]
    evidence = bc.evidence(fits, models=chosen)
    comparison = bc.compare_weights(fits, ["bic", evidence])
    assert comparison.verdict.startswith("The comparison is inconclusive")
    assert comparison.unresolved["bridge"][:2] == ["VEV 3", "VVV 2"]
    assert "EII 1" not in comparison.unresolved["bridge"]  # Its likelihood rules it out.
    by_bic = softmax([-fits[key].bic / 2 for key in chosen])
    moved = abs(by_bic[0] - evidence.table["probability"][0])
    assert comparison.distance.at["bic", "bridge"] == pytest.approx(moved)
    summary = text_of(bc.summary(bc.average(fits, evidence)))
    assert "no estimate of VEV 3, VVV 2" in summary
    assert "unused models held" not in summary


@allow("unreliable")
def test_the_verdict_names_a_model_without_an_estimate_only_if_it_might_matter(fits):
    for key, unresolved in ((("VVV", 3), ["VVV 3"]), (("EII", 2), [])):
        comparison = bc.compare_weights(fits, ["bic", spoil(bc.evidence(fits), key)])
        assert comparison.unresolved["bridge"] == unresolved
        assert ("no estimate of VVV 3" in comparison.verdict) == bool(unresolved)


@allow("unreliable")
def test_an_approximation_that_lacks_a_model_does_not_spoil_the_other_pairs(fits):
    laplace = spoil(bc.evidence(fits, "laplace"), ("VVV", 3))
    verdict = bc.compare_weights(fits, ["bic", laplace, "bridge"]).verdict
    assert verdict.startswith("BIC's weights cannot be trusted")
    assert "leaves out Laplace's method, which has no estimate of VVV 3" in verdict
    assert "inconclusive" not in verdict


@allow(TOP_OF_RANGE)
def test_rows_that_change_with_the_reference_are_put_down_to_it(fits):
    methods = {"two": {("VVV", 2): 1}, "three": {("VEV", 3): 1}}
    verdict = bc.compare_weights(fits, methods).verdict
    assert (
        "another reference model defines the clusters (VVV 2 by two and VEV 3 by three)" in verdict
    )
    assert "reference model" not in bc.compare_weights(fits, methods, reference="consensus").verdict


@allow("tied values|few distinct|alone gives|less variance", TOP_OF_RANGE)
def test_the_fits_warnings_are_printed_once():
    X = np.column_stack([blobs(80, 2)[0], np.arange(80) % 3])
    fits = bc.fit(X, [1, 2], ["EII", "EEI"])
    shown = text_of(bc.compare_weights(fits, ["bic", {("EII", 2): 1}]))
    assert shown.count(f"Warning: {fits.findings['message'][0]}") == 1


def test_the_printed_constant_takes_an_evidence_to_the_units_of_the_data(iris, fits):
    constant = -len(iris) * np.log(iris.std()).sum()
    comparison = bc.compare_priors(fits, [bc.Prior(), bc.Prior(concentration=2)], "laplace")
    result = comparison.results["prior_0"]
    assert result.attrs["log_jacobian"] == pytest.approx(constant)
    for shown in (comparison, bc.summary(result), bc.evidence(fits, "laplace")):
        assert f"standardised columns. Add {constant:.2f}" in text_of(shown)


PRIOR = bc.Prior(shape_sd=1)
UNUSED = [
    ("prior", lambda fits, X: bc.average(fits, prior=PRIOR)),
    ("prior", lambda fits, X: bc.average(fits, "tempered", prior=PRIOR, reference="consensus")),
    ("prior", lambda fits, X: bc.cluster(X, n_components=2, structures="EII", prior=PRIOR)),
    ("prior", lambda fits, X: bc.evidence(fits, "bic", prior=PRIOR)),
    ("prior", lambda fits, X: bc.compare_weights(fits, ["bic", {"VEV 3": 1}], prior=PRIOR)),
    ("time_limit", lambda fits, X: bc.compare_weights(fits, ["bic", {"VEV 3": 1}], time_limit=5)),
    ("target_mcse", lambda fits, X: bc.evidence(fits, "laplace", models="VEV 3", target_mcse=0.05)),
    ("unreliable", lambda fits, X: bc.average(fits, unreliable="keep")),
    ("match", lambda fits, X: bc.average(fits, reference="consensus", match="overlap")),
    ("occam", lambda fits, X: bc.coclustering(bc.average(fits), occam=20)),
    ("occam", lambda fits, X: bc.consensus([[0, 0, 1], [0, 1, 1]], "dahl", occam=5)),
    ("cutoff", lambda fits, X: bc.merge_components(fits.best, 2, cutoff=0.1)),
    ("ci_prob", lambda fits, X: bc.summary(bc.average(fits), ci_prob=0.9)),
]


@pytest.mark.parametrize(("name", "call"), UNUSED)
def test_an_unused_option_draws_a_warning_and_is_not_recorded(name, call, fits, iris):
    with pytest.warns(bc.BMAWarning, match=f"^{name}= is not used"):
        made = call(fits, iris)
    assert getattr(made, "attrs", {}).get(name, "none") == "none"


def test_the_prior_of_a_fit_is_recorded_only_where_it_was_used(iris):
    plain, mode = (bc.fit(iris, 2, "EII", prior=PRIOR, method=method) for method in ("ml", "map"))
    assert bc.average(plain).attrs["prior"] == "none"
    for result in (bc.average(mode), bc.average(plain, "laplace"), bc.average(plain, draws=5)):
        assert json.loads(result.attrs["prior"])["shape_sd"] == 1


@allow("models disagree")
def test_support_is_the_weight_of_the_models_that_have_a_cluster():
    corners = np.array([[0, 0], [0, 10], [10, 0], [10, 10], [50, 50]])
    X = np.repeat(corners, 30, axis=0) + np.random.default_rng(0).normal(size=(150, 2))
    # Both models have the far group. One cuts the square across, and the other down.
    across, down = [[5, 0], [5, 10], [50, 50]], [[0, 5], [10, 5], [50, 50]]
    common = {"weights": [0.4, 0.4, 0.2], "covariances": [9 * np.eye(2)] * 3}
    given = [
        common | {"structure": "EII", "means": across},
        common | {"structure": "VII", "means": down},
    ]
    fits = bc.from_parameters(X, given, standardize=False)
    result = bc.average(fits, {"EII 3": 0.7, "VII 3": 0.3})
    np.testing.assert_allclose(bc.summary(result).clusters["support"], [0.7, 0.7, 1])
    merged = bc.merge_components(result, 2)
    np.testing.assert_allclose(merged["clustering"]["support"], [1, 1])


def with_intervals(fits, rows):
    """An evidence in which these models have these intervals, and the rest are far behind."""
    grid = fitted_grid(fits)
    known = dict.fromkeys(grid.outcomes, Progress(1, Estimate.within(-900.0, 0.1)))
    for name, (lower, value, upper) in rows.items():
        doubt = "Too little overlap." * bool(upper - lower > 1.5)
        estimate = Estimate(value, (upper - value) / 3, upper, doubt, lower_bound=lower)
        known[grid.find(name)] = Progress(1, estimate)
    return bc.Evidence(GridEvidence.of("bridge", grid.data, bc.Prior(), known, "bound"))


def test_an_imprecise_estimate_takes_weight_at_its_lower_bound(fits):
    evidence = with_intervals(fits, {"VVV 3": (-401, -395, -390), "VEV 3": (-400.3, -400, -399.7)})
    table = evidence.table.head(2)
    np.testing.assert_allclose(table["probability"], softmax([-400, -401]))
    assert table["status"].tolist() == ["ok", "unreliable"]
    assert table["probability_upper"][1] > 0.99 > 0.3 > table["probability_lower"][1]
    models = bc.average(fits, evidence, reference="best")["models"]
    assert models["probability"].sel(model="VVV 3") == pytest.approx(table["probability"][1])


@allow(TOP_OF_RANGE, "models disagree", "left out of the average")
def test_the_verdict_says_what_holds_across_the_intervals(fits):
    def verdict(rows):
        return bc.compare_weights(
            fits, ["bic", with_intervals(fits, rows)], reference="best"
        ).verdict

    settled = verdict({"VVV 4": (-310, -300, -280), "VEV 4": (-305, -300, -290)})
    assert settled.startswith("BIC's weights cannot be trusted")
    assert "BIC prefers 3 components and the evidence 4 or more" in settled
    assert "Which model leads under the evidence is not settled" in settled
    assert "Components are not clusters" in settled
    by_bic = {f"{s} {G}": np.full(3, -fits[s, G].bic / 2) for s, G in (("VEV", 3), ("VVV", 2))}
    assert verdict(by_bic).startswith("BIC's weights can be trusted")
    open_ = verdict(by_bic | {"VVV 4": by_bic["VEV 3"] + [-30, 0, 30]})
    assert open_.startswith("The comparison is inconclusive")


def test_priors_conflict_only_if_their_intervals_are_far_apart(fits):
    def compare(limits):
        rows = {"a": (-400.3, -400, -399.7), "b": limits}
        evidences = {name: with_intervals(fits, {"VEV 3": own}) for name, own in rows.items()}
        return bc.Comparison({n: bc.average(fits, own) for n, own in evidences.items()}, "prior")

    assert "conflict with the prior 'b'" in text_of(compare((-420.3, -420, -419.7)))
    imprecise, share = compare((-425, -420, -402)), np.log(len(fits.table))
    assert "conflict" not in text_of(imprecise)
    np.testing.assert_allclose(imprecise.log_evidence + share, [-400, -420])
    assert f"{-420 - share:.1f} ({-425 - share:.1f} to {-402 - share:.1f})" in text_of(imprecise)


def test_a_method_that_fails_on_every_model_is_reported(fits, tmp_path):
    grid = fitted_grid(fits)
    known = dict.fromkeys(grid.outcomes, Progress(1, no_estimate("No mode.")))
    failed = bc.Evidence(GridEvidence.of("laplace", grid.data, bc.Prior(), known, "bound"))
    with pytest.warns(bc.BMAWarning, match="leaves out laplace"):
        comparison = bc.compare_weights(fits, ["bic", failed, "bridge"])
    assert list(comparison.results) == ["bic", "bridge"]
    assert "There is no result by laplace" in comparison.verdict
    bc.save(comparison, tmp_path / "comparison.nc")
    assert bc.load(tmp_path / "comparison.nc").verdict == comparison.verdict


def test_the_draws_and_diagnostics_of_an_estimate_can_be_audited(fits, iris):
    evidence = bc.evidence(fits)
    first, trace = evidence.diagnostics.iloc[0], evidence.draws(("VVV", 3))
    assert (first["structure"], first["n_components"], first["n_modes"]) == ("VVV", 3, 1)
    assert 0.99 < first["r_hat"] < 1.02
    assert 100 < min(first["ess"], first["overlap"]) < first["n_draws"] / 2
    means = trace["posterior"]["means"].mean(("chain", "draw")).values
    expected = fits["VVV", 3].means
    np.testing.assert_allclose(np.sort(means, axis=0), np.sort(expected, axis=0), atol=0.1)
    with pytest.raises(ValueError, match="holds no draws of VVV 3"):
        bc.evidence(fits, "laplace").draws("VVV 3")
