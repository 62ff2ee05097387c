"""One model as a PyMC model, and its posterior."""

from typing import Any

import numpy as np

from bmaclust.data.dataset import prepare
from bmaclust.mixture.fitted import Fit
from bmaclust.mixture.parameters import Parameters
from bmaclust.mixture.prior import Hyperparameters, Prior, check_prior, resolve_prior
from bmaclust.mixture.structures import Model, distinct_model
from bmaclust.posterior.draws import Draws, draw_chain, relabel
from bmaclust.posterior.layout import free_values, signature_of
from bmaclust.posterior.nuts import NutsPlan, run_nuts
from bmaclust.posterior.points import Points, join_points
from bmaclust.posterior.target import Centred, Target, centre_data
from bmaclust.report.arviz_lines import wrap
from bmaclust.report.posterior import posterior_result
from bmaclust.report.provenance import describe
from bmaclust.support.arrays import Floats
from bmaclust.support.limits import MAX_COMPONENTS, require_draws, require_within
from bmaclust.support.options import check_choice, check_count, check_seed
from bmaclust.support.workers import Workers, count_threads

# A Gibbs sweep is cheap, and five of them give about one independent draw.
GIBBS_THIN = 5

# ArviZ's diagnostics need this many draws a chain.
LEAST_DRAWS = 4


def build_model(
    X: Any,
    structure: str,
    n_components: int,
    *,
    prior: Prior | None = None,
    standardize: bool = True,
    missing: str = "raise",
) -> Any:
    """One structure as an ordinary PyMC model, with the labels summed out.

    ``weights``, ``means`` and ``covariances`` are there by name, in the user's units. The
    observed variable ``X`` is on the working scale, as are its log-likelihood and its predictive
    draws. The free variables are described in docs/pymc.md.

    Parameters
    ----------
    X : array_like, or pandas or Polars data, of shape (n, p) or (n,)
    structure : str
        An alias, such as "VVV" with one component, builds the model that it equals.
    n_components : int
    prior : Prior, optional
    standardize, missing
        As in `fit`.

    Returns
    -------
    pymc.Model
    """
    from bmaclust.posterior.model import define_model

    data = prepare(X, standardize, missing)
    model = distinct_model(structure, n_components, data.n_columns)
    n_bytes = 8 * data.n_rows * model.n_components * data.n_columns**2
    require_within(model.n_components, MAX_COMPONENTS, "components", n_bytes, "Use fewer.")
    return define_model(data, model, resolve_prior(prior, data))


def to_point(fit: Fit, *, transformed: bool = True) -> dict[str, Floats]:
    """A fit as a point of the model that `build_model` gives for it.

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
    point = free_values(_check_fit(fit)._model, fit._parameters)
    if transformed:
        point["volumes_log__"] = np.log(point.pop("volumes"))
        if "weights" in point:
            logs = np.log(point.pop("weights"))
            point["weights_simplex__"] = (logs - logs.mean())[:-1]
    return point


def sample(
    fit: Fit,
    sampler: str = "nuts",
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    prior: Prior | None = None,
    log_likelihood: bool = True,
    random_seed: Any = 0,
    n_jobs: int | None = -1,
    progressbar: bool = True,
) -> Any:
    """Sample one model's posterior, starting from its fit.

    Parameters
    ----------
    fit : Fit
        For example ``fits["VEV", 3]``.
    sampler : {"nuts", "gibbs"}, default "nuts"
        NUTS on the PyMC model, through nutpie if it is installed, or the compiled Gibbs sampler,
        which is far faster and keeps every fifth sweep.
    draws, tune, chains : int, default 1000, 1000 and 4
    prior : Prior, optional
        By default the prior given to `fit`, or else ``Prior()``.
    log_likelihood : bool, default True
        Store the pointwise log-likelihood, which ``az.loo`` needs: 8 bytes a row and draw.
    random_seed, n_jobs, progressbar
        As in `fit`.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        ``posterior`` holds ``weights``, ``means`` and ``covariances`` in the user's units, with
        components in the fit's order.

    Warns
    -----
    BMAWarning
        On divergences, or on a poor R-hat or effective size of quantities that need no labels.
    """
    data, model, start = _check_fit(fit)._data, fit._model, fit._parameters
    check_choice("sampler", sampler, ("nuts", "gibbs"))
    plan = NutsPlan(
        check_count("draws", draws, LEAST_DRAWS),
        check_count("tune", tune, least=0 if sampler == "gibbs" else 1),
        check_count("chains", chains),
        check_seed(random_seed),
        count_threads(n_jobs),
        progressbar,
    )
    each = 40 * model.n_components * (data.n_columns + 1) ** 2 + 8 * data.n_rows * log_likelihood
    require_draws(plan.draws * plan.chains, each, "Take fewer, or pass log_likelihood=False.")
    prior = check_prior(fit._prior if prior is None else prior)
    resolved, centred = resolve_prior(prior, data), centre_data(data.working)
    raw = run_nuts(data, model, resolved, start, plan) if sampler == "nuts" else None
    with Workers((centred, model, resolved, start), n_jobs, None, progressbar) as workers:
        if raw is None:
            parts = workers.map(_run_chain, [(plan, k) for k in range(plan.chains)], "Sampling")
            raw = Draws(join_points(parts), plan.chains, {})
        (finished,) = workers.map(_finish, [(raw, log_likelihood)], "Relabelling")
    settings = {
        "sampler": sampler,
        "structure": model.structure,
        "n_components": model.n_components,
    }
    settings |= {"tune": plan.tune, "random_seed": plan.seed, "standardize": data.standardized}
    attrs = describe("posterior", settings, prior)
    return wrap(posterior_result(*finished, data, signature_of(model, resolved), attrs))


_Shared = tuple[Centred, Model, Hyperparameters, Parameters]


def _run_chain(shared: _Shared, task: tuple[NutsPlan, int]) -> Points:
    plan, chain = task
    rng = np.random.default_rng([plan.seed, chain, *shared[1].seed_words()])
    return draw_chain(Target(*shared[:3]), shared[3], rng, plan.draws, plan.tune, GIBBS_THIN)


def _finish(shared: _Shared, task: tuple[Draws, bool]) -> tuple[Draws, Floats, Floats | None]:
    """Relabelled draws, their log-likelihoods, and the terms of those if wanted."""
    (draws, pointwise), target = task, Target(*shared[:3])
    points = relabel(target, draws.points, shared[3])
    terms = target.pointwise(points) if pointwise else None
    return draws._replace(points=points), target.log_likelihood(points), terms


def _check_fit(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(
            f'Expected one fit, such as fits.best or fits["VEV", 3], not {type(fit).__name__}.'
        )
    return fit
