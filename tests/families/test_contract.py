"""What every family must do behind the interfaces of `bmaclust.model`, alone and beside levels."""

import pickle
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

import bmaclust as bc
from bmaclust.model.chart import DensityTerms
from bmaclust.model.family import family_of
from bmaclust.model.mixture import Mixture, evaluate
from bmaclust.model.parameters import join_points, point_bytes
from bmaclust.model.prior import resolve_prior
from bmaclust.model.spec import FAMILIES, WITH_CATEGORIES
from bmaclust.model.target import centre_data
from bmaclust.posterior.floor import posterior_floor
from bmaclust.posterior.sampling import match_components
from bmaclust.result.fits import fitted_model

NUMBERS, LEVELS = list("abcde"), ["u", "v", "w"]
OPTIONS = {"missing": "model", "known_labels": [0.0] * 5 + [np.nan] * 55}
CASES = {
    "gaussian": (NUMBERS, "VEV", {}),
    "gaussian with options": (NUMBERS, "VVE", OPTIONS | {"noise": True}),
    "factor": (NUMBERS, "UCU", {"n_factors": 2}),
    "factor with options": (NUMBERS, "CUC", OPTIONS | {"n_factors": 1, "noise": True}),
    "classes": (LEVELS, "EII", {"categorical": True}),
    "mixed": (NUMBERS + LEVELS, "EEE", OPTIONS | {"categorical": True}),
    "mixed factor": (NUMBERS + LEVELS, "CUU", {"categorical": True, "n_factors": 1}),
}
every_family = pytest.mark.parametrize("case", CASES)


@cache
def posterior(case):
    """A case's fit, its family, its target, and some draws."""
    (columns, structure, options), rng = CASES[case], np.random.default_rng(0)
    groups = np.arange(60)[:, None] >= 30
    X = pd.DataFrame(
        rng.normal(size=(60, 5)) + rng.normal(size=(60, 1)) + 4 * groups, None, NUMBERS
    )
    X[LEVELS] = np.where(rng.random((60, 3)) < 0.2 + 0.6 * groups, "yes", "no")
    if "missing" in options:
        X = X.mask(rng.random(X.shape) < 0.03)
    with warnings.catch_warnings(action="ignore", category=bc.BMAWarning):
        fits = bc.fit(X[columns], 2, structure, n_starts=2, progressbar=False, **options)
    fitted = next(f for f in map(fitted_model, fits) if f.model.noise == ("noise" in options))
    data, family = fitted.data, family_of(fitted.model)
    prior, floor = resolve_prior(None, data), posterior_floor(data)
    target = family.target(centre_data(data), fitted.model, prior, floor)
    start = target.start_from_mixture(fitted.mixture, rng)
    return fitted, family, target, *target.gibbs(start, rng, draws=6, burn=20)


def test_the_cases_cover_every_family():
    assert {posterior(case)[1] for case in CASES} == {*FAMILIES.values(), *WITH_CATEGORIES.values()}


@every_family
def test_the_sampler_and_the_blocks_have_one_likelihood(case):
    fitted, _, target, points, totals = posterior(case)
    terms, data = target.pointwise(points), fitted.data
    assert_allclose(target.log_likelihood(points), totals, rtol=1e-9)
    assert_allclose(terms.sum(axis=1), totals, rtol=1e-9)
    for t, mixture in enumerate(points.to_parameters(target.data.centre).unstack()):
        joint = target.log_joint(points.take([t]))
        assert joint.shape == (60, 2 + fitted.model.noise)
        assert_allclose(logsumexp(joint, axis=1), terms[t], rtol=1e-8)
        if not fitted.model.noise:  # A mixture takes its noise from a box that may be turned.
            memberships = Mixture.of(fitted.model, mixture).memberships(data.cases)
            assert_allclose(np.exp(joint - terms[t, :, None]), memberships, atol=1e-8)


@every_family
def test_points_can_be_taken_joined_and_relabelled(case):
    fitted, family, target, points, _ = posterior(case)
    joined = pickle.loads(pickle.dumps(join_points([points.take([0]), points.take(slice(1, 6))])))
    swapped = points.reorder(np.tile([1, 0], (6, 1)))
    free, centre = replace(fitted.model, n_known=0), target.data.centre
    relabelled = (
        each.reorder(match_components(free, centre, each, fitted.mixture))
        for each in (points, swapped)
    )
    for own, other in [*zip(points, joined, strict=True), *zip(*relabelled, strict=True)]:
        assert_array_equal(other, own)
    assert_array_equal(swapped.weights, points.weights[:, ::-1])
    assert_allclose(target.log_prior(swapped), target.log_prior(points))
    assert_allclose(*(list(each.label_free().values()) for each in (swapped, points)))
    drawn = family.draw_prior(fitted.model, target.prior, 3, np.random.default_rng(0))
    assert type(drawn) is type(points)
    assert sum(array.nbytes for array in drawn) == 3 * point_bytes(fitted.model)
    above, log_weights = target.draw_prior_above(20, np.random.default_rng(0))
    assert target.exceeds(above, (1 - 1e-9) * target.floor).all() and (log_weights <= 0).all()


@every_family
def test_a_chart_covers_the_model_and_has_the_gradient_of_its_density(case):
    fitted, family, target, points, totals = posterior(case)
    chart = family.chart(target, points)
    vectors = chart.encode(chart.fold(points))
    # The volume of the noise's box counts as a parameter, but is not sampled.
    assert vectors.shape == (6, fitted.model.n_parameters - fitted.model.noise)
    assert len(chart.rough_scales(points.take([0]))) == vectors.shape[1]
    assert_allclose(target.log_likelihood(decoded := chart.decode(vectors)), totals, rtol=1e-8)
    values, slopes, _ = chart.log_posterior(vectors, terms := DensityTerms(1.0, 0.0))
    assert_allclose(values, totals + chart.log_prior(vectors, decoded), rtol=1e-8)
    step = 1e-6 * np.random.default_rng(0).normal(size=vectors.shape)
    rise = (
        chart.log_posterior(vectors + step, terms)[0]
        - chart.log_posterior(vectors - step, terms)[0]
    )
    assert_allclose(rise / 2, (slopes * step).sum(axis=1), rtol=1e-4, atol=1e-10)


@every_family
def test_parameters_keep_their_density_under_a_change_of_columns(case):
    fitted, family, target, *_ = posterior(case)
    fit, values, codes = fitted.mixture, fitted.data.working, target.data.observed.codes
    order, expected = np.roll(np.arange(values.shape[1]), 1), evaluate(values, fit, codes)[1]
    moved = fit.take_columns(order).shifted(1.0 * order)
    assert_allclose(evaluate(values[:, order] + order, moved, codes)[1], expected)
    assert_allclose(evaluate(values, fit.expanded(), codes)[1], expected)
    assert set(family.free_values(fitted.model, fit)) <= set(family.free_variables(fitted.model))
