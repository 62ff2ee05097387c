"""Sample one model's posterior."""

from typing import Any

from bmaclust.mixture.fitted import Fit, check_fit
from bmaclust.mixture.prior import Prior, check_prior, resolve_prior
from bmaclust.posterior.draws import ChainPlan
from bmaclust.posterior.layout import signature_of
from bmaclust.posterior.sampling import sample_fit
from bmaclust.report.arviz_lines import wrap
from bmaclust.report.posterior import posterior_result
from bmaclust.report.provenance import describe
from bmaclust.support.limits import require_draws
from bmaclust.support.options import check_choice, check_count, check_seed
from bmaclust.support.workers import count_threads, interruptibly

# ArviZ's diagnostics need this many draws a chain.
LEAST_DRAWS = 4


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
    data, model = check_fit(fit)._data, fit._model
    check_choice("sampler", sampler, ("nuts", "gibbs"))
    plan = ChainPlan(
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
    resolved = resolve_prior(prior, data)
    sampled = sample_fit(fit, resolved, sampler, plan, log_likelihood)
    settings = {
        "sampler": sampler,
        "structure": model.structure,
        "n_components": model.n_components,
        "tune": plan.tune,
        "random_seed": plan.seed,
        "standardize": data.standardized,
    }
    attrs, signature = describe("posterior", settings, prior), signature_of(model, resolved)
    return wrap(interruptibly(posterior_result, sampled, data, signature, attrs))
