"""The posterior of one model as a result, and the checks of its convergence."""

from typing import Any

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.model.family import family_of
from bmaclust.model.mixture import Mixture
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import centre_data
from bmaclust.posterior.sampling import Sampled
from bmaclust.result.ensembles import parameter_variables
from bmaclust.result.inference_data import Result, convergence
from bmaclust.result.observed import (
    labelled,
    log_likelihood_group,
    observed_group,
    predictive_groups,
)
from bmaclust.support.alerts import warn
from bmaclust.support.arrays import Floats
from bmaclust.support.kinds import Kind

# The limits that Vehtari et al. (2021) recommend.
MOST_R_HAT = 1.01
LEAST_EFFECTIVE_PER_CHAIN = 100


def posterior_result(
    sampled: Sampled,
    data: Dataset,
    model: ModelSpec,
    signature: Floats,
    attrs: dict[str, Any],
    seed: int | None,
) -> Result:
    """Relabelled draws in the user's units, with predictive draws if there is a `seed` for them."""
    draws, log_likelihood, pointwise = sampled
    # Densities of the data as it is stored, so that fits on different working scales compare.
    log_slopes = data.view.log_slopes(data.table.values)

    def by_chain(array: Floats) -> Floats:
        return array.reshape(draws.n_chains, len(array) // draws.n_chains, *array.shape[1:])

    points = draws.points
    parameters, family = (
        points.to_parameters(centre_data(data).centre).map(by_chain),
        family_of(model),
    )
    log_likelihood = by_chain(log_likelihood) + data.weights @ log_slopes
    statistics = {**draws.statistics, "total_log_likelihood": log_likelihood}
    statistics.setdefault("diverging", np.zeros(log_likelihood.shape, dtype=bool))
    label_free = {
        "the log-likelihood": log_likelihood,
        **{name: by_chain(values) for name, values in points.label_free().items()},
    }
    if model.n_components > 1:
        label_free["the largest proportion"] = parameters.weights.max(axis=2)
    attrs = attrs | _check(str(model), label_free, int(statistics["diverging"].sum()))
    variables = parameter_variables(list(parameters.to_user(data.scale)), "chain", "draw")
    # PyMC draws a free variable from its prior if a trace lacks it.
    for name, values in family.free_values(model, parameters).items():
        dimensions = family.free_variables(model)[name].dimensions or ("share",)
        variables[name] = ("chain", "draw", *dimensions), values
    statistic_variables = {name: (("chain", "draw"), array) for name, array in statistics.items()}
    groups = {
        "posterior": labelled(variables, data.table).assign_attrs(attrs),
        "sample_stats": labelled(statistic_variables, data.table),
        "observed_data": observed_group(data.table),
        "constant_data": labelled({"signature": ("signature_entry", signature)}, data.table),
    }
    if pointwise is not None:
        terms = by_chain(pointwise) + log_slopes[data.observations()]
        groups["log_likelihood"] = log_likelihood_group(terms, data.table)
    if seed is not None:
        chains = [
            [Mixture.of(model, one) for one in chain.unstack()] for chain in parameters.unstack()
        ]
        groups |= predictive_groups(chains, data.table, seed)
    return Result(groups, attrs)


def _check(name: str, quantities: dict[str, Floats], n_divergent: int) -> dict[str, Any]:
    r_hats, sizes = convergence(quantities)
    n_chains, n_draws = next(iter(quantities.values())).shape
    worst = max(r_hats, key=r_hats.__getitem__)
    scarcest = min(sizes, key=sizes.__getitem__)
    if n_divergent:
        warn(
            Kind.DIVERGENCES,
            f"{name}: {n_divergent} of {n_chains * n_draws} transitions were divergent, so NUTS "
            'may have missed part of the posterior. Compare with sampler="gibbs".',
        )
    if r_hats[worst] > MOST_R_HAT:
        warn(
            Kind.CHAINS_DISAGREE,
            f"{name}: R-hat of {worst} is {r_hats[worst]:.3f}, above {MOST_R_HAT}, so the chains "
            "disagree. Take more draws; if that does not help, they are in different modes.",
        )
    if not sizes[scarcest] >= LEAST_EFFECTIVE_PER_CHAIN * n_chains:
        warn(
            Kind.FEW_EFFECTIVE_DRAWS,
            f"{name}: the effective sample size of {scarcest} is {sizes[scarcest]:.0f}, below "
            f"{LEAST_EFFECTIVE_PER_CHAIN} a chain. Take more draws.",
        )
    return {"r_hat": r_hats[worst], "effective_size": sizes[scarcest], "divergences": n_divergent}
