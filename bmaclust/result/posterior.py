"""The posterior of one model as a result, the checks of its convergence, and its clustering."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.averaging.averages import average_draws, average_memberships
from bmaclust.averaging.reference import align_models
from bmaclust.averaging.window import select
from bmaclust.custom.components import OwnParameters
from bmaclust.custom.traces import Trace
from bmaclust.data.dataset import Dataset, on_working_scale
from bmaclust.data.table import Table
from bmaclust.families.mixed.parameters import MixedParameters
from bmaclust.families.shared.parameters import GaussianParameters
from bmaclust.model.family import family_of
from bmaclust.model.mixture import Mixture
from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.sampling import Sampled
from bmaclust.result.ensembles import parameter_variables
from bmaclust.result.groups import average_result
from bmaclust.result.indexes import coordinate, read_index
from bmaclust.result.inference_data import Result, convergence, describe
from bmaclust.result.observed import (
    categories_of,
    class_positions,
    labelled,
    log_likelihood_group,
    observed_cases,
    observed_group,
    predictive_groups,
    table_group,
)
from bmaclust.support.alerts import Kind, warn
from bmaclust.support.arrays import TINY, Floats
from bmaclust.support.parallel.workers import Workers

# The limits that Vehtari et al. (2021) recommend.
MOST_R_HAT = 1.01
LEAST_EFFECTIVE_PER_CHAIN = 100
# Two modes can agree in all that needs no labels. The components have so many parameters that only
# an R-hat above this, for any of them, is taken to show it.
MODES_R_HAT = 1.1

# The clustering of a posterior rests on at most this many of its draws.
CLUSTERED_DRAWS = 1000


def posterior_result(
    sampled: Sampled,
    data: Dataset,
    model: ModelSpec,
    signature: Floats,
    attrs: dict[str, Any],
    seed: int | None,
) -> Result:
    """Relabelled draws in the user's units, with predictive draws if there is a `seed` for them."""
    draws, stack, log_likelihood, pointwise, named, coords = sampled
    # Densities of the data as it is stored, so that fits on different working scales compare.
    log_slopes = data.view.log_slopes(data.table.values)

    def by_chain(array: Floats) -> Floats:
        return array.reshape(draws.n_chains, len(array) // draws.n_chains, *array.shape[1:])

    points, parameters, family = draws.points, stack.map(by_chain), family_of(model)
    log_likelihood = by_chain(log_likelihood) + data.weights @ log_slopes
    statistics = {**draws.statistics, "total_log_likelihood": log_likelihood}
    statistics.setdefault("diverging", np.zeros(log_likelihood.shape, dtype=bool))
    label_free = {
        "the log-likelihood": log_likelihood,
        **{name: by_chain(values) for name, values in points.label_free().items()},
    }
    if model.n_components > 1:
        label_free["the largest proportion"] = parameters.weights.max(axis=2)
    attrs = attrs | _check(str(model), label_free, parameters, int(statistics["diverging"].sum()))
    variables = parameter_variables(list(parameters.to_user(data.scale)), "chain", "draw")
    # PyMC draws a free variable from its prior if a trace lacks it.
    for name, values in family.free_values(model, parameters).items():
        dimensions = family.free_variables(model)[name].dimensions or ("share",)
        variables[name] = ("chain", "draw", *dimensions), values
    for name, (axes, values) in named.items():
        variables[name] = ("chain", "draw", *axes), by_chain(values)
    recorded: dict[str, Any] = {k: (("chain", "draw"), array) for k, array in statistics.items()}
    constants: dict[str, Any] = {"signature": ("signature_entry", signature)}
    if isinstance(parameters, OwnParameters):
        recorded["own_further"] = ("chain", "draw", "component", "further"), parameters.further
        constants["law"] = "own", [parameters.law]
    names = data.table.class_names
    classes = {} if names is None else coordinate("cluster", names)
    groups = {
        "posterior": labelled(variables, data.table, **coords).assign_attrs(attrs),
        "sample_stats": labelled(recorded, data.table),
        "observed_data": observed_group(data.table),
        "constant_data": xr.Dataset(constants, classes, {"named_columns": int(data.table.named)}),
    }
    if pointwise is not None:
        terms = by_chain(pointwise) + log_slopes[data.observations()]
        groups["log_likelihood"] = log_likelihood_group(terms, data.table)
    if seed is not None:
        chains = [[Mixture.of(model, one) for one in own.unstack()] for own in parameters.unstack()]
        groups |= predictive_groups(chains, data.table, seed)
    return Result(groups, attrs)


def _check(
    name: str, quantities: dict[str, Floats], parameters: Parameters, n_divergent: int
) -> dict[str, Any]:
    r_hats, sizes = convergence(quantities)
    n_chains, n_draws = next(iter(quantities.values())).shape
    if n_chains > 1 and (apart := _compare_chains(parameters)) > MODES_R_HAT:
        r_hats["the relabelled components"] = apart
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
            f"{name}: R-hat of {worst} is {r_hats[worst]:.4f}, above {MOST_R_HAT}, so the chains "
            "disagree. Take more draws; if that does not help, they are in different modes.",
        )
    if not sizes[scarcest] >= LEAST_EFFECTIVE_PER_CHAIN * n_chains:
        warn(
            Kind.FEW_EFFECTIVE_DRAWS,
            f"{name}: the effective sample size of {scarcest} is {sizes[scarcest]:.0f}, below "
            f"{LEAST_EFFECTIVE_PER_CHAIN} a chain. Take more draws.",
        )
    return {"r_hat": r_hats[worst], "effective_size": sizes[scarcest], "divergences": n_divergent}


def _compare_chains(parameters: Parameters) -> float:
    """The largest of Gelman and Rubin's ratios, over the proportions, means and any levels."""
    levels = [parameters.probabilities] if isinstance(parameters, MixedParameters) else []
    values = np.concatenate([parameters.weights[..., None], parameters.means, *levels], axis=3)
    between, within = values.mean(axis=1).var(axis=0, ddof=1), values.var(axis=1).mean(axis=0)
    return float(np.sqrt(1 + between / np.maximum(within, TINY)).max())


def cluster_posterior(result: Result) -> Result:
    """The draws that a `posterior_result` holds now, as an average of that one model."""
    attrs, data = result.attrs, _read_data(result)
    mixtures = _read_mixtures(result, data)
    cases, sources = data.cases, np.zeros(len(mixtures), dtype=int)
    candidates = mixtures[:: 1 + len(mixtures) // 50]
    fit = max(candidates, key=lambda mixture: cases.weights @ mixture.log_density(cases))
    selection = select(np.zeros(1), np.array([fit.n_components]), "best", np.inf, False)
    aligned = align_models({0: fit}, selection, "best", "overlap", cases)
    with Workers(None, n_jobs=1) as workers:
        at_fit = average_memberships(aligned, np.zeros(1), None, workers)
    rng = np.random.default_rng(0)
    average, draws = average_draws(mixtures, sources, aligned, at_fit, None, rng)
    # The facts omit any factors, since the draws are clustered as Gaussians with whole covariances.
    key = {"structure": attrs["structure"], "n_components": attrs["n_components"]}
    name = " ".join(str(part) for part in (*key.values(), attrs.get("n_factors")) if part)
    facts = pd.DataFrame(key | {"probability": np.nan}, [name])
    settings = {"weights": "supplied", "method": "memberships", "reference": "best", "occam": 1.0}
    attrs = attrs | describe("average", settings | {"draws": len(mixtures)}, None)
    attrs |= {"of_model": name, "prior": result.attrs["prior"]}
    return average_result(facts, aligned, average, draws, None, data, attrs)


def _read_data(result: Result) -> Dataset:
    """The data of a posterior, on its working scale."""
    group, cases = table_group(result), observed_cases(result)
    constants = result.groups.get("constant_data", xr.Dataset())
    index, columns = (read_index(group, name) for name in ("obs", "feature"))
    named = constants.attrs.get("named_columns", not columns.equals(pd.RangeIndex(len(columns))))
    names: pd.Index | None = pd.RangeIndex(K) if (K := len(class_positions(result))) else None
    names = read_index(constants, "cluster") if "cluster" in constants.indexes else names
    table = Table(
        *(cases.values, index, columns, bool(named), index[:0], np.arange(0)),
        sample_weight=cases.weights if "sample_weight" in group else None,
        classes=cases.classes,
        class_names=names,
        categories=categories_of(group),
        codes=cases.codes.values if "codes" in group else None,
    )
    data = on_working_scale(table, bool(result.attrs["standardize"]))
    return data.with_noise_box() if "proportions" in result.groups["posterior"] else data


def _read_mixtures(result: Result, data: Dataset) -> list[Mixture]:
    """Evenly spaced draws of a posterior, on the working scale."""
    G, p, structure = int(result.attrs["n_components"]), data.n_columns, result.attrs["structure"]
    model = ModelSpec(structure, G, data.view, noise="proportions" in result.groups["posterior"])
    trace = Trace(result.groups, model)
    shapes = {"weights": (G,), "means": (G, p), "covariances": (G, p, p)}
    stack: Parameters = GaussianParameters(**trace.read(shapes)).to_working(data.scale)
    if "law" in (constants := result.groups.get("constant_data", xr.Dataset())):
        kept, law = trace.posterior[["chain", "draw"]].coords, str(constants["law"].values[0])
        further = result.groups["sample_stats"]["own_further"].sel(kept).values
        own: dict[str, Any] = {"further": np.concatenate(further), "law": law}
        stack = OwnParameters(**vars(stack), **own, values=stack.weights[:, :0], layout="[]")
    if L := data.view.categories.n_levels:
        stack = MixedParameters(stack, *trace.read({"level_probabilities": (G, L)}).values())
    some = stack.take(slice(None, None, math.ceil(len(stack.weights) / CLUSTERED_DRAWS)))
    return [Mixture.of(model, one) for one in some.unstack()]
