"""MAP fits that stand in for models which have weight but no maximum-likelihood fit."""

from bmaclust.em.grid import FitOptions, fit_grid
from bmaclust.em.results import FittedGrid
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Prior, resolve_prior
from bmaclust.model.spec import ModelSpec


def posterior_modes(
    grid: FittedGrid, models: list[ModelSpec], prior: Prior, options: FitOptions
) -> dict[ModelSpec, Parameters]:
    """MAP fits, to stand in for models that have weight but no maximum-likelihood fit.

    Each is started also from the best fit with as many components.
    """
    best = {model.n_components: model for model in reversed(grid.fitted)}
    modes = {}
    for view, noise in dict.fromkeys((model.view, model.noise) for model in models):
        own = [m for m in dict.fromkeys(models) if (m.view, m.noise) == (view, noise)]
        data = grid.views[view]
        resolved = resolve_prior(prior, data)
        # Below a concentration of one the density has no mode.
        resolved = resolved._replace(
            concentration=max(resolved.concentration, 1.0),
            level_concentration=max(resolved.level_concentration, 1.0),
        )
        init = [grid.memberships(best[G]) for G in {m.n_components for m in own} & set(best)]
        options = options._replace(prior=resolved, min_variance=grid.min_variance)
        for outcome in fit_grid(data, own, options, init):
            if outcome.parameters is None:
                raise ValueError(
                    f"{outcome.model} has weight, but no mixture can stand for it. "
                    f"{outcome.reason} Leave it out: model_prior={{{outcome.model.key}: 0}}."
                )
            modes[outcome.model] = outcome.parameters
    return modes
