"""Read the draws in a trace of the PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bmaclust.data.dataset import Dataset
from bmaclust.model.parameters import Parameters, constraint_gap
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.points import as_points
from bmaclust.posterior.pymc.variables import signature_of
from bmaclust.posterior.sampling import Draws

# Rounding in the factorisation of a covariance stays far below this.
CONSTRAINT_TOLERANCE = 1e-5

# Samplers differ in their names for the same statistic. These are ArviZ's.
RENAMED = {"depth": "tree_depth", "mean_tree_accept": "acceptance_rate"}
STATISTICS = ("diverging", "energy", "tree_depth", "n_steps", "step_size", "acceptance_rate")


def read_trace(groups: Mapping[str, xr.Dataset], data: Dataset, model: ModelSpec) -> Draws:
    """The draws of `weights`, `means` and `covariances`, which are in the user's units."""
    posterior = groups.get("posterior", xr.Dataset())
    posterior = posterior.transpose("chain", "draw", ..., missing_dims="ignore")
    G, p = model.n_components, data.n_columns
    for name, shape in zip(Parameters._fields, [(G,), (G, p), (G, p, p)], strict=True):
        if name not in posterior or posterior[name].shape[2:] != shape:
            raise ValueError(
                f"The draws for {model} need posterior.{name} with shape (chain, draw, "
                f"{', '.join(map(str, shape))}). Sample bc.build_model for this model and data."
            )
    parameters = Parameters(*(posterior[name].values for name in Parameters._fields))
    parameters = parameters.to_working(data.scale)
    if not constraint_gap(model.letters, parameters.covariances) < CONSTRAINT_TOLERANCE:
        raise ValueError(
            f"The drawn covariances do not have structure {model.structure} on the scale of the "
            "fits. Use the same structure and the same standardize in bc.build_model and bc.fit."
        )
    return as_draws(parameters, groups.get("sample_stats", xr.Dataset()), data, model)


def as_draws(parameters: Parameters, sample_stats: Any, data: Dataset, model: ModelSpec) -> Draws:
    """Mixtures (chain, draw, ...) on the working scale, with the statistics that samplers share."""
    statistics = {
        RENAMED.get(str(name), str(name)): array.values
        for name, array in sample_stats.data_vars.items()
    }
    kept = {name: statistics[name] for name in STATISTICS if name in statistics}
    points = as_points(model, parameters, data.working.mean(axis=0))
    return Draws(points, len(parameters.weights), kept)


def check_origin(
    groups: Mapping[str, xr.Dataset], data: Dataset, model: ModelSpec, prior: Hyperparameters
) -> None:
    """Refuse a trace that records another model, prior or data set."""
    expected = {
        ("constant_data", "signature"): ([signature_of(model, prior)], "structure or prior"),
        # PyMC records the working values, and `sample` the caller's own.
        ("observed_data", "X"): ([data.working, data.table.values], "data set or working scale"),
    }
    for (group, name), (candidates, what) in expected.items():
        if name in groups.get(group, ()):
            found = groups[group][name].values
            if not any(found.shape == own.shape and np.allclose(found, own) for own in candidates):
                raise ValueError(
                    f"The draws for {model} were made with another {what}, so they say nothing "
                    "of this evidence. Give bc.build_model and bc.evidence the same ones."
                )
