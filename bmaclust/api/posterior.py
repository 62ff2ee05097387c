"""One structure as a PyMC model, and draws from its posterior."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bmaclust.custom.built_models import Build, call_build
from bmaclust.custom.traces import Trace
from bmaclust.data.dataset import Dataset, prepare
from bmaclust.model.draws import ChainPlan
from bmaclust.model.family import family_of
from bmaclust.model.prior import Prior, check_prior, resolve_prior
from bmaclust.model.spec import (
    Feature,
    ModelSpec,
    check_room_for_classes,
    distinct_model,
    require_identified,
    require_support,
)
from bmaclust.posterior.pymc.variables import origin_of, signature_of, unconstrain
from bmaclust.posterior.sampling import sample_fit
from bmaclust.result.fits import Fit, fitted_model
from bmaclust.result.inference_data import describe, unwrap, wrap
from bmaclust.result.posterior import posterior_result
from bmaclust.support.arguments import check_choice, check_count, check_seed
from bmaclust.support.arrays import Floats
from bmaclust.support.limits import MAX_COMPONENTS, require_draws, require_within
from bmaclust.support.parallel.workers import count_threads, interruptibly

# ArviZ's diagnostics need this many draws a chain.
LEAST_CHAIN_DRAWS = 4


def build_model(
    X: Any,
    structure: str,
    n_components: int,
    *,
    n_factors: int | None = None,
    categorical: Any = None,
    prior: Prior | None = None,
    priors: Mapping[str, Any] | None = None,
    component: Callable[..., Any] | None = None,
    standardize: bool = True,
    missing: str = "raise",
    sample_weight: Any = None,
    sampling_weight: Any = None,
    known_labels: Any = None,
    noise: bool = False,
    units: str = "working",
) -> Any:
    """One structure as an ordinary PyMC model, with the labels summed out.

    ``weights``, ``means`` and ``covariances`` are there by name, in the user's units. The
    free variables are described in docs/pymc.md.

    Parameters
    ----------
    X : array_like, or pandas or Polars data, of shape (n, p) or (n,)
    structure : str
        An alias, such as "VVV" with one component, builds the model that it equals.
    n_components : int
    n_factors : int, optional
        For one of `FACTOR_STRUCTURES`, which needs it.
    categorical : bool or list of column names, optional
        As in `fit`. The model then has ``level_probabilities``, and ``X`` is a Potential.
    prior : Prior, optional
    priors : mapping of str to PyMC distribution, optional
        Laws to replace those of free variables, on the working scale:
        ``{"volumes": pm.LogNormal.dist(-2, 1)}``. Each is broadcast to its variable's shape, and
        one for a variable that this structure lacks is not used. For hyperpriors, call this inside
        the ``with pm.Model():`` that defines them.
    component : callable, optional
        ``component(mean, covariance)`` returns the law of a row on the working scale, in place of
        the Gaussian: ``pm.MvStudentT.dist(nu=4, mu=mean, scale=covariance)``. A further argument is
        a parameter that each component has for itself, with its law in `priors` under its name. A
        named variable of the enclosing model is one that all share. ``means`` and ``covariances``
        are then these two arguments, which need not be moments. No cell may be missing.
    standardize, missing, sample_weight, known_labels, noise
        As in `fit`. With missing cells or any of the last three, ``X`` is a Potential that holds
        the log-likelihood, so there are no predictive draws.
    sampling_weight : None
        Survey weights are refused, since they give no posterior.
    units : {"working", "data"}, default "working"
        The units of the observed variable ``X``, and so of its log-likelihood and its predictive
        draws. With "data", PyMC's predictive checks are in the units of your columns. The free
        variables, `priors` and `component` stay on the working scale, and the evidence is the same.

    Returns
    -------
    pymc.Model
    """
    from bmaclust.custom.edited_model import EditedDefinition
    from bmaclust.posterior.pymc.model import define_model

    if not isinstance(noise, bool | np.bool_):
        raise ValueError(f"noise must be True or False, not {noise!r}.")
    check_choice("units", units, ("working", "data"))
    data = prepare(
        X, standardize, missing, sample_weight, known_labels, sampling_weight, categorical
    )
    data.require_likelihood("bc.build_model", "Use bc.fit or bc.cluster.")
    data = data.with_noise_box() if noise else data
    model = require_identified(distinct_model(structure, n_components, data.view, n_factors))
    check_room_for_classes(model.n_components, data.n_known)
    model = replace(model, noise=bool(noise), n_known=data.n_known)
    n_bytes = 8 * data.n_rows * model.n_components * data.n_columns**2
    require_within(model.n_components, MAX_COMPONENTS, "components", n_bytes, "Use fewer.")
    resolved = resolve_prior(prior, data)
    definition = family_of(model).definition(data, model, resolved)
    if priors or component is not None:
        definition = EditedDefinition(data, model, resolved, priors or {}, component)
    return define_model(definition, units == "data")


def to_point(fit: Fit, *, transformed: bool = True) -> dict[str, Floats]:
    """A fit as a point of the model that `build_model` gives for it.

    From its default start, or a jittered one, ``pm.sample`` may put chains in different modes. To
    start at this point without jitter, pass ``init="adapt_diag"`` to PyMC's own NUTS, or
    ``compile_kwargs={"jitter_rvs": set()}`` with nutpie on PyMC 6.

    Parameters
    ----------
    fit : Fit
    transformed : bool, default True
        Give the unconstrained value variables, which ``model.compile_logp()`` takes. With False,
        give the variables themselves, for ``initvals``. ``pm.find_MAP`` takes either.

    Returns
    -------
    dict of str to ndarray
    """
    fitted = fitted_model(fit)
    point = family_of(fitted.model).free_values(fitted.model, fitted.mixture)
    return unconstrain(fitted.model, point) if transformed else point


def sample(
    fit: Fit,
    sampler: str = "nuts",
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    prior: Prior | None = None,
    build: Build | None = None,
    log_likelihood: bool = True,
    posterior_predictive: bool = False,
    random_seed: Any = 0,
    n_jobs: int | None = -1,
    progressbar: bool = True,
) -> Any:
    """Sample one model's posterior, starting from its fit.

    Parameters
    ----------
    fit : Fit
        For example ``fits["VEV", 3]``. A fit in the power view is refused.
    sampler : {"nuts", "gibbs"}, default "nuts"
        NUTS on the PyMC model, through nutpie if it is installed, or the compiled Gibbs sampler,
        which is far faster and keeps every fifth sweep. On rounded data Gibbs keeps each
        covariance above the floor that the evidence uses (docs/method.md); NUTS has no floor.
    draws, tune, chains : int, default 1000, 1000 and 4
    prior : Prior, optional
        By default the prior given to `fit`, or else ``Prior()``.
    build : callable, optional
        As in `evidence`: ``build(X, structure, n_components)`` returns your own PyMC model, which
        is then sampled by NUTS. Its variables are in ``posterior``, as after `from_pymc`.
    log_likelihood : bool, default True
        Store the pointwise log-likelihood, which ``az.loo`` needs: 8 bytes a row and draw. It is
        a density in the user's units, so ``az.compare`` can set any fits of one table side by side.
    posterior_predictive : bool, default False
        Store a new table for each draw, in the user's units: 8 bytes a cell and draw. See
        `by_column`. PyMC's own predictive sampling may extend this result only with a model from
        ``build_model(units="data")``, since otherwise it is on the working scale.
    random_seed, n_jobs, progressbar
        As in `fit`.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        ``posterior`` holds ``weights``, ``means`` and ``covariances`` in the user's units, with
        components in the fit's order, and the free variables of `build_model`, so that PyMC's
        predictive sampling and log prior take it. `summary`, `predict`, `coclustering` and the
        plots take it too, with each component as a cluster.

    Warns
    -----
    BMAWarning
        On divergences, or on a poor R-hat or effective size of quantities that need no labels.
    """
    fitted = fitted_model(fit)
    data, model = fitted.data, fitted.model
    data.require_likelihood("bc.sample", "bc.relate and bc.regress give intervals without draws.")
    if model.view.powers is not None:
        raise ValueError(
            f"{model} is a mixture of transformed columns, so its draws have no means in your "
            f"units. Use bc.average(fits, {{{model.key}: 1}}, draws=1000)."
        )
    check_choice("sampler", sampler, ("nuts", "gibbs"))
    plan = ChainPlan(
        draws=check_count("draws", draws, LEAST_CHAIN_DRAWS),
        tune=check_count("tune", tune, least=0 if sampler == "gibbs" else 1),
        chains=check_count("chains", chains),
        seed=check_seed(random_seed),
        cores=count_threads(n_jobs),
        progressbar=progressbar,
    )
    _require_room(data, model, plan.draws * plan.chains, log_likelihood, posterior_predictive)
    if build is not None and (sampler != "nuts" or prior is not None):
        raise ValueError(
            "With build, the prior is the model's and NUTS samples it. Leave out prior and sampler."
        )
    prior = check_prior(None if build else fitted.prior if prior is None else prior)
    resolved, settings = resolve_prior(prior, data), {"sampler": sampler, "tune": plan.tune}
    if build is None:
        by_nuts = partial(family_of(model).run_nuts, data, model, resolved, fitted.mixture)
        nuts, signature = by_nuts if sampler == "nuts" else None, signature_of(model, resolved)
        sampled = sample_fit(fitted, resolved, plan, log_likelihood, nuts)
    else:
        from bmaclust.custom.traces import sample_user
        from bmaclust.custom.user_model import UserModel

        require_support([model], Feature.BUILD)
        user = UserModel(call_build(build, data.table, model), data, model, resolved, plan.seed)
        sampled = sample_user(user, fitted.mixture, plan, log_likelihood)
        signature, settings = user.signature, settings | user.settings
    attrs = _describe(data, model, prior, settings | {"random_seed": plan.seed})
    seed = plan.seed if posterior_predictive else None
    return wrap(interruptibly(posterior_result, sampled, data, model, signature, attrs, seed))


def from_pymc(
    trace: Any,
    model: Any,
    *,
    log_likelihood: bool = True,
    posterior_predictive: bool = False,
    random_seed: Any = 0,
) -> Any:
    """Bring your own draws of a model from `build_model` back, in the form that `sample` returns.

    The components of every draw are put in one order: any known classes, and then the largest
    first. Your variables with an entry for each component follow them. If your prior tells the
    components apart, as Dirichlet(8, 2) does, the labels are left as they are.

    Parameters
    ----------
    trace : InferenceData or DataTree
        From ``pm.sample`` with any NUTS, or from ``pm.sample_smc``. It may be thinned or sliced,
        and is refused if it records another model, data set or log density.
    model : pymc.Model
        The model that was sampled. It may have been copied, or changed by ``pm.do``.
    log_likelihood, posterior_predictive, random_seed
        As in `sample`. The seed serves the predictive draws.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        As from `sample`, with your own variables in ``posterior`` under their names.

    Warns
    -----
    BMAWarning
        As `sample` does, and if the chains still differ once relabelled, as in different modes.
    """
    from bmaclust.custom.traces import read_user_trace
    from bmaclust.custom.user_model import UserModel

    if (definition := origin_of(model).definition) is None:
        raise TypeError(
            "model must be the pm.Model that bc.build_model gave: from_pymc(trace, model)."
        )
    data, spec, seed = definition.data, definition.model, check_seed(random_seed)
    drawn = Trace(unwrap(trace).groups, spec)
    user = UserModel(model, data, spec, definition.prior, seed, "The PyMC model of")
    drawn.read(user.shapes)
    drawn.require_length(LEAST_CHAIN_DRAWS)
    _require_room(data, spec, drawn.n_chains * drawn.length, log_likelihood, posterior_predictive)
    sampled = interruptibly(read_user_trace, user, drawn, log_likelihood)
    attrs = _describe(data, spec, None, {"sampler": "pymc", "random_seed": seed} | user.settings)
    arguments = sampled, data, spec, user.signature, attrs, seed if posterior_predictive else None
    return wrap(interruptibly(posterior_result, *arguments))


def _require_room(data: Dataset, model: ModelSpec, count: int, terms: bool, tables: bool) -> None:
    """Refuse draws that would not fit in memory with their log-likelihood terms and new tables."""
    cells = round(data.size) * (2 * terms + data.width * tables)
    size = (data.n_columns + 1) ** 2 + data.view.categories.n_levels
    each = 100 + 56 * model.n_components * size + 8 * cells
    require_draws(count, each, "Take fewer, or pass log_likelihood=False.")


def _describe(
    data: Dataset, model: ModelSpec, prior: Prior | None, settings: Mapping[str, Any]
) -> dict[str, Any]:
    key = {name: getattr(model, name) for name in ("structure", "n_components", "n_factors")}
    return describe("posterior", {**key, **settings, "standardize": data.standardized}, prior)
