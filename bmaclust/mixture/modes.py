"""Posterior modes, to stand in for models that have weight but no maximum-likelihood fit."""

from bmaclust.mixture.collection import Fits
from bmaclust.mixture.grid import fit_grid
from bmaclust.mixture.options import N_STARTS, TOLERANCE, Options
from bmaclust.mixture.parameters import Parameters
from bmaclust.mixture.prior import Prior, resolve_prior
from bmaclust.mixture.structures import Model


def posterior_modes(
    fits: Fits, models: list[Model], prior: Prior, seed: int
) -> dict[Model, Parameters]:
    """The MAP fit of each model, started also from the best fit with as many components."""
    resolved = resolve_prior(prior, fits._data)
    # Below a concentration of one the density has no mode.
    resolved = resolved._replace(concentration=max(resolved.concentration, 1.0))
    best = {fit.n_components: fit for fit in reversed(list(fits))}
    init = [best[G].memberships for G in {model.n_components for model in models} & set(best)]
    options = Options(N_STARTS, TOLERANCE, seed, resolved, fits._min_variance)
    modes = {}
    for outcome in fit_grid(fits._data, list(dict.fromkeys(models)), options, init):
        if outcome.parameters is None:
            raise ValueError(
                f"{outcome.model} has weight, but no mixture can stand for it. {outcome.reason} "
                f"Leave it out: model_prior={{{tuple(outcome.model)}: 0}}."
            )
        modes[outcome.model] = outcome.parameters
    return modes
