"""A caller takes the PyMC model, samples it their own way, and brings the draws back."""

import subprocess
import sys
import uuid
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp

import bmaclust as bc
from bmaclust.posterior.pymc.graphs import PYTHON_MODE, numpy_function, without_c
from bmaclust.result.inference_data import Result, unwrap, wrap

QUIET = {"progressbar": False}
KEY = ("VVI", 2)
GROUPS = np.arange(90) >= 55
X = pd.DataFrame(
    np.random.default_rng(0).normal(size=(90, 2)) * [1, 30] + np.outer(GROUPS, [7, 150]) + [0, 900],
    columns=["length", "mass"],
)


def student_prior(X, structure, G, **options):
    with pm.Model():
        spread = pm.LogNormal("spread", 0, 0.5)
        pm.Deterministic("variance", spread**2)
        priors = {"working_means": pm.StudentT.dist(nu=5, sigma=spread)}
        return bc.build_model(X, structure, G, priors=priors, **options)


def zero_sum(X, structure, G):
    with pm.Model():
        offset = pm.ZeroSumNormal("offset", sigma=0.5, shape=G)
        priors = {"volumes": pm.LogNormal.dist(-2 + offset, 0.3)}
        return bc.build_model(X, structure, G, priors=priors)


def student(X, structure, G, **options):
    with pm.Model():
        nu = pm.Gamma("nu", 2, 0.1)

        def component(mean, covariance):
            return pm.MvStudentT.dist(nu=nu, mu=mean, scale=covariance)

        return bc.build_model(X, structure, G, component=component, **options)


@pytest.fixture(scope="module")
def fits():
    return bc.fit(X, [2, 3], "VVI", **QUIET)


@pytest.fixture(scope="module")
def gibbs(fits):
    return bc.sample(fits[KEY], "gibbs", draws=500, **QUIET)


def as_trace(posterior, names, **further):
    """The free variables alone, as another sampler would give them."""
    variables = posterior[[name for name in names if name not in further]].drop_attrs()
    return wrap(Result({"posterior": variables.assign(further)}, {}))


def swapped(posterior, chains):
    """The draws with their two labels exchanged in some chains."""
    posterior = posterior.copy(deep=True)
    for name, array in posterior.items():
        if {"component", "volume", "shape"} & set(array.dims):
            posterior[name].values[chains] = array.values[chains][:, :, ::-1]
    return posterior


def test_switched_labels_are_undone_and_densities_are_in_the_users_units(gibbs):
    model, expected = bc.build_model(X, *KEY), unwrap(gibbs).groups
    trace = as_trace(swapped(expected["posterior"], [1, 2]), [v.name for v in model.free_RVs])
    back = unwrap(bc.from_pymc(trace, model)).groups
    assert set(back) == set(expected)
    xr.testing.assert_allclose(back["posterior"], expected["posterior"])
    draw = back["posterior"].isel(chain=1, draw=3)
    parts = zip(*(draw[name].values for name in ("weights", "means", "covariances")), strict=True)
    terms = [np.log(w) + stats.multivariate_normal(m, c).logpdf(X) for w, m, c in parts]
    assert_allclose(back["log_likelihood"]["X"][1, 3], logsumexp(terms, axis=0))


@pytest.mark.parametrize(
    ("structure", "options"),
    [
        ("VEV", {"noise": True, "known_labels": ["a"] * 4 + [None] * 86, "missing": "model"}),
        ("UUC", {"n_factors": 1, "categorical": True, "sample_weight": 1 + GROUPS}),
        ("LCA", {"categorical": True}),
    ],
)
@pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")
def test_draws_of_every_family_come_back_and_are_clustered(structure, options):
    rng = np.random.default_rng(1)
    table = X.assign(age=rng.normal(6 * GROUPS))
    table.iloc[7, 0] = np.nan if "missing" in options else 0.0
    if "categorical" in options:
        items = pd.DataFrame(rng.random((90, 4)) < 0.05 + 0.9 * GROUPS[:, None]).add_prefix("q")
        table = items if structure == "LCA" else table.join(items)
    fit = next(
        f
        for f in bc.fit(table, 2, structure, **options, **QUIET)
        if bool(f.noise) == ("noise" in options)
    )
    own = bc.sample(fit, "gibbs", draws=30, chains=2, **QUIET)
    model, expected = bc.build_model(table, structure, 2, **options), unwrap(own).groups
    back = bc.from_pymc(as_trace(expected["posterior"], [v.name for v in model.free_RVs]), model)
    assert_allclose(back["log_likelihood"]["X"], expected["log_likelihood"]["X"], rtol=1e-6)
    rows = bc.summary(back).rows
    assert (pd.factorize(rows["label"])[0] == GROUPS).mean() > 0.9
    assert_allclose(bc.predict(back, table)[4:], rows.filter(like="membership")[4:], atol=1e-9)
    assert ("a" in bc.summary(back).clusters.index) == ("known_labels" in options)


def test_a_posterior_is_summarised_plotted_and_predicted_from(gibbs, tmp_path):
    account, posterior = bc.summary(gibbs), unwrap(gibbs).groups["posterior"]
    assert_array_equal(account.rows["label"], GROUPS)
    assert_allclose(
        account.means, posterior["means"].mean(("chain", "draw")), rtol=0.002, atol=0.03
    )
    limits = posterior["weights"].quantile([0.025, 0.975], ("chain", "draw")).T
    assert_allclose(account.clusters[["proportion_lower", "proportion_upper"]], limits, atol=0.015)
    assert "VVI 2" in repr(account) and bc.plot_clusters(gibbs).get_xlabel() == "length"
    assert_allclose(bc.coclustering(gibbs), np.equal.outer(GROUPS, GROUPS), atol=0.02)
    bc.save(gibbs, tmp_path / "draws.nc")
    new = pd.DataFrame({"mass": [900, 1050], "length": [0, 7]})
    assert_allclose(bc.predict(bc.load(tmp_path / "draws.nc"), new), np.eye(2), atol=1e-4)
    one = gibbs.sel(chain=[2], draw=[5])
    assert_allclose(bc.summary(one).means, posterior["means"][2, 5])


def test_modes_that_agree_in_all_that_needs_no_labels_are_reported():
    """Three like groups in a row: two components can join the middle one to either side."""
    half = np.random.default_rng(0).normal(np.repeat([10.0, 0.0], [40, 20]))
    rows = np.append(half, -half)
    with warnings.catch_warnings(action="ignore", category=bc.BMAWarning):
        drawn = bc.sample(bc.fit(rows, 2, "VII", **QUIET).best, "gibbs", draws=500, **QUIET)
    model, posterior = (
        bc.build_model(rows, "VII", 2),
        unwrap(drawn).groups["posterior"].copy(deep=True),
    )
    posterior["working_means"].values[2:] *= -1
    with pytest.warns(bc.BMAWarning, match=r"relabelled components .* different modes"):
        bc.from_pymc(as_trace(posterior, [v.name for v in model.free_RVs]), model)


def test_a_hyperparameter_follows_its_component(gibbs):
    model, posterior = zero_sum(X, *KEY), unwrap(gibbs).groups["posterior"]
    first = np.log(posterior["volumes"].values[..., :1]) / 10
    posterior = posterior.assign(offset=(("chain", "draw", "volume"), first * [1, -1]))
    trace = as_trace(swapped(posterior, [0, 3]), [v.name for v in model.free_RVs])
    assert_allclose(bc.from_pymc(trace, model)["posterior"]["offset"], posterior["offset"])


@pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample size)")
def test_labels_that_the_prior_tells_apart_are_kept(gibbs):
    model = bc.build_model(X, *KEY, priors={"weights": pm.Dirichlet.dist([8.0, 2.0])})
    posterior = swapped(unwrap(gibbs).groups["posterior"], [0])
    back = bc.from_pymc(as_trace(posterior, [v.name for v in model.free_RVs]), model)
    assert_allclose(back["posterior"]["means"], posterior["means"])


def test_traces_that_cannot_be_used_get_a_message(fits, gibbs):
    model = bc.build_model(X, *KEY)
    for use in (
        lambda trace: bc.from_pymc(trace, model),
        lambda trace: bc.evidence(fits, draws={KEY: trace}),
        lambda trace: bc.evidence(fits, build=student_prior, draws={KEY: trace}),
        bc.summary,
    ):
        with pytest.raises(ValueError, match=r"trace.sel\(chain=\[0\]\)"):
            use(gibbs.sel(chain=0))
    with pytest.raises(ValueError, match="another structure or prior"):
        bc.from_pymc(gibbs, bc.build_model(X, *KEY, prior=bc.Prior(concentration=1)))
    with pytest.raises(ValueError, match="need posterior"):
        bc.from_pymc(gibbs, student_prior(X, *KEY))
    with pytest.raises(TypeError, match="build_model gave"):
        bc.from_pymc(gibbs, pm.Model())


def test_the_bridge_takes_draws_only_of_the_model_that_build_gives(fits, gibbs):
    """The draws record nothing, so only their law can show whose they are."""

    def bridge(**priors):
        def build(X, structure, G):
            return bc.build_model(X, structure, G, priors={k: law() for k, law in priors.items()})

        trace = as_trace(
            unwrap(gibbs).groups["posterior"], bc.to_point(fits[KEY], transformed=False)
        )
        return bc.evidence(fits, build=build, draws={KEY: trace}, **QUIET).table.iloc[0]

    expected = bc.evidence(fits, models=[KEY], **QUIET).table["log_evidence"][0]
    row = bridge(working_means=pm.Normal.dist)
    assert row["status"] == "ok" and row["log_evidence"] == pytest.approx(expected, abs=0.15)
    with pytest.raises(ValueError, match=r"'volumes'.* are off"):
        bridge(volumes=lambda: pm.LogNormal.dist(-1, 0.3))
    with pytest.raises(ValueError, match=r"'working_means'.* are off"):
        bridge(working_means=lambda: pm.Normal.dist(0, 0.25))


@pytest.mark.parametrize("options", [{}, {"noise": True}])
def test_units_change_the_likelihood_by_its_jacobian(fits, options):
    models = [bc.build_model(X, *KEY, units=units, **options) for units in ("working", "data")]
    point = bc.to_point(fits[KEY]) | ({"proportions_simplex__": np.ones(2)} if options else {})
    point = {variable.name: point[variable.name] for variable in models[0].value_vars}
    working, data = (model.compile_logp(mode=PYTHON_MODE)(point) for model in models)
    assert data - working == pytest.approx(-len(X) * np.log(X.std()).sum())
    with pytest.raises(ValueError, match="units"):
        bc.build_model(X, *KEY, units="metres")


def test_pymcs_predictive_draws_are_in_the_units_of_the_data(gibbs):
    model, some = bc.build_model(X, *KEY, units="data"), gibbs.sel(draw=slice(10))
    options = {"compile_kwargs": {"mode": PYTHON_MODE}, "random_seed": 0, **QUIET}
    drawn = pm.sample_posterior_predictive(some, model, **options)
    assert_array_equal(drawn["observed_data"]["X"], X)
    rows = drawn["posterior_predictive"]["X"].values.reshape(-1, 2)
    assert_allclose((rows.mean(axis=0) - X.mean()) / X.std(), 0, atol=0.1)
    assert_allclose(rows.std(axis=0), X.std(), rtol=0.1)


def test_a_zero_sum_hyperprior_has_the_evidence_of_its_marginal_prior(fits, tmp_path):
    """Integrating the offsets out leaves log volumes that are jointly normal."""
    key, covariance = ("VVI", 2), 0.25 * (np.eye(2) - 0.5) + 0.09 * np.eye(2)
    plain = bc.sample(fits[key], "gibbs", draws=5000, log_likelihood=False, **QUIET)
    volumes = plain["posterior"]["volumes"].values.reshape(-1, 2)
    log_ratios = stats.multivariate_normal([-2, -2], covariance).logpdf(np.log(volumes))
    log_ratios -= (np.log(volumes) + stats.invgamma(0.5, scale=0.01).logpdf(volumes)).sum(axis=1)
    expected = bc.evidence(fits, models=[key], target_mcse=0.01, **QUIET).table["log_evidence"][0]
    evidence = bc.evidence(fits, models=[key], build=zero_sum, **QUIET)
    found = evidence.table["log_evidence"][0]
    assert found == pytest.approx(expected + logsumexp(log_ratios) - np.log(len(volumes)), abs=0.08)

    bc.save(evidence, tmp_path / "evidence.nc")
    posterior = bc.average(fits, bc.load(tmp_path / "evidence.nc"), draws=400, **QUIET)["posterior"]
    offsets, covariances = posterior["offset"][0], posterior["cluster_covariance"].values[0]
    assert offsets.dims == ("draw", "cluster")
    assert_allclose(offsets.sum("cluster"), 0, atol=1e-9)
    # Given the volumes, an offset is normal about this share of half their log ratio.
    half = np.diff(np.linalg.slogdet(covariances)[1])[:, 0] / 4
    assert np.polyfit(half, offsets[:, 1], 1)[0] == pytest.approx(0.25 / 0.34, abs=0.3)


def test_single_precision_is_refused_by_name(fits):
    with pytensor.config.change_flags(floatX="float32"), pytest.raises(ValueError, match="floatX"):
        bc.evidence(fits, models=[KEY], build=student_prior, **QUIET)


INDEXES = {
    "dates": pd.date_range("2020", periods=90).date,
    "times": pd.date_range("2020", periods=90),
    "zoned": pd.date_range("2020", periods=90, tz="UTC"),
    "periods": pd.period_range("2020", periods=90, freq="M"),
    "intervals": pd.interval_range(0, 90),
    "lengths": pd.to_timedelta(np.arange(90), "D"),
    "uuids": [uuid.UUID(int=k) for k in range(90)],
    "mixed": [k if k % 2 else f"row {k}" for k in range(90)],
    "huge": np.arange(90, dtype=np.uint64) + np.uint64(2**63),
    "flags": GROUPS,
    "numbers": np.arange(90) / 2,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", INDEXES)
@pytest.mark.filterwarnings("ignore")
def test_nutpie_takes_any_labels_and_they_come_back(kind):
    table = X.set_axis(INDEXES[kind])
    model = bc.build_model(table, "EII", 1)
    trace = pm.sample(20, tune=50, chains=1, model=model, nuts_sampler="nutpie", **QUIET)
    assert bc.summary(bc.from_pymc(trace, model)).rows.index.tolist() == table.index.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nutpie", "pymc", "smc"])
@pytest.mark.filterwarnings("ignore")
def test_the_round_trip_from_a_default_start(fits, sampler):
    model, options = (
        student_prior(X, *KEY, units="data"),
        {"chains": 4, "cores": 1, "random_seed": 0},
    )
    if sampler == "smc":
        trace = pm.sample_smc(600, model=model, **options, **QUIET)
    else:
        trace = pm.sample(600, tune=400, nuts_sampler=sampler, model=model, **options, **QUIET)
    back = bc.from_pymc(trace, model)
    assert float(az.rhat(back, var_names=["means"])["means"].max()) < 1.05
    assert_allclose(back["posterior"]["variance"], back["posterior"]["spread"] ** 2)
    assert_array_equal(bc.summary(back).rows["label"], GROUPS)
    own = bc.evidence(fits, models=[KEY], build=student_prior, **QUIET)
    for draws in (trace, trace.sel(chain=[1, 3], draw=slice(100, None, 2)), back):
        given = bc.evidence(fits, build=student_prior, draws={KEY: draws}, **QUIET)
        assert given.table["log_evidence"][0] == pytest.approx(
            own.table["log_evidence"][0], abs=0.3
        )
    averaged = bc.average(fits, given, draws=500, **QUIET)
    spreads = az.summary(averaged, var_names=["spread"], kind="stats")["mean"].astype(float)
    assert spreads.item() == pytest.approx(float(back["posterior"]["spread"].mean()), abs=0.06)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample size)")
def test_own_components_are_sampled_copied_and_fixed(fits, tmp_path):
    def fixed(X, structure, G):
        return pm.do(student(X, structure, G, units="data").copy(), {"nu": 4.0})

    def four(X, structure, G):
        def component(mean, covariance):
            return pm.MvStudentT.dist(nu=4, mu=mean, scale=covariance)

        return bc.build_model(X, structure, G, component=component)

    drawn = bc.sample(fits[KEY], build=fixed, draws=400, tune=300, **QUIET)
    draw = unwrap(drawn).groups["posterior"].isel(chain=1, draw=3)
    parts = zip(*(draw[name].values for name in ("weights", "means", "covariances")), strict=True)
    terms = [np.log(w) + stats.multivariate_t(m, c, df=4).logpdf(X) for w, m, c in parts]
    assert_allclose(drawn["log_likelihood"]["X"][1, 3], logsumexp(terms, axis=0))
    found = [bc.evidence(fits, build=f, draws={KEY: drawn}, **QUIET).table for f in (fixed, four)]
    assert found[0]["log_evidence"][0] == pytest.approx(found[1]["log_evidence"][0], abs=0.1)
    bc.save(drawn, tmp_path / "draws.nc")
    loaded = bc.load(tmp_path / "draws.nc", build=fixed)
    assert_array_equal(bc.predict(loaded, X).idxmax(axis=1), GROUPS)


@pytest.mark.slow
def test_a_model_is_built_without_importing_jax(tmp_path):
    (tmp_path / "jax.py").write_text("raise ModuleNotFoundError('jax requires jaxlib')")
    program = "import bmaclust as bc; bc.build_model([[0, 1], [2, 1], [3, 5], [1, 0]], 'EEE', 1)"
    subprocess.run(
        [sys.executable, "-c", f"import sys; sys.path += ['{tmp_path}']; {program}"], check=True
    )


@pytest.mark.slow
def test_the_numpy_backend_gives_pytensors_density_and_gradient():
    model = student(X, "VEV", 2, noise=True)
    outputs, rng = [model.logp(), model.dlogp()], np.random.default_rng(0)
    start = model.initial_point()
    point = [
        rng.normal(0, 0.5, size=np.shape(start[variable.name])) for variable in model.value_vars
    ]
    with without_c():
        expected = pm.compile(model.value_vars, outputs, mode=PYTHON_MODE)(*point)
    for found, own in zip(numpy_function(model.value_vars, outputs)(*point), expected, strict=True):
        assert np.isfinite(own).all()
        assert_allclose(found, own, rtol=1e-8)
