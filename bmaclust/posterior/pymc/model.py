"""A mixture as a PyMC model, with the labels summed out, and its variables under PyMC's transforms.

Its family defines the components.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bmaclust.data.dataset import Dataset
from bmaclust.model.definition import Definition, FreeVariable, Values
from bmaclust.model.family import family_of
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.graphs import Tensor, log_sum, shape_of
from bmaclust.support.arrays import TINY, Floats

# Ends the signature of a model in which some prior was replaced.
EDITED = -1.0


def options_in_use(data: Dataset, model: ModelSpec) -> list[str]:
    """What makes the likelihood other than a Gaussian mixture's of complete rows."""
    options = {
        "missing cells": not data.is_complete,
        "row weights": (data.weights != 1).any(),
        "known labels": model.n_known,
        "noise": model.noise,
        "categorical columns": len(data.table.categories),
    }
    return [name for name, has in options.items() if has]


class Origin(NamedTuple):
    """The definition behind a PyMC model, and what its units add to the log-likelihood."""

    definition: Definition | None = None
    log_jacobian: float = 0.0


def origin_of(built: object) -> Origin:
    """What `define_model` left in the tag of a model's signature, if it made that model."""
    signature = getattr(built, "named_vars", {}).get("signature")
    return getattr(getattr(signature, "tag", None), "origin", Origin())


def simplex_coordinates(shares: Floats) -> Floats:
    """PyMC's simplex transform of proportions that sum to one along the last axis."""
    logs = np.log(np.maximum(shares, TINY))
    return (logs - logs.mean(axis=-1, keepdims=True))[..., :-1]


# Noise is one more proportion, which comes last. The free variable is then ``proportions``, and
# ``weights`` are its first G entries.
PROPORTION_VARIABLES = {
    "weights": FreeVariable(("component",), "simplex", simplex_coordinates),
    "proportions": FreeVariable(None, "simplex", simplex_coordinates),
}


def proportion_values(model: ModelSpec, weights: Floats) -> dict[str, Floats]:
    """The free variable of the proportions at these weights. A single component has none."""
    if model.noise:
        return {"proportions": model.proportions(weights)}
    return {"weights": weights.copy()} if model.n_components > 1 else {}


def weights_at(model: ModelSpec, values: Values) -> Floats:
    """Undo `proportion_values`."""
    ones = np.ones((len(next(iter(values.values()))), 1))
    return values.get("proportions" if model.noise else "weights", ones)[:, : model.n_components]


def unconstrain(model: ModelSpec, values: Mapping[str, Floats]) -> dict[str, Floats]:
    """Free values under PyMC's default transforms, and by the names of its value variables."""
    variables, point = family_of(model).free_variables(model), {}
    for name, value in values.items():
        _, transform, forward = variables[name]
        point[f"{name}_{transform}__" if transform else name] = forward(value)
    return point


def signature_of(model: ModelSpec, prior: Hyperparameters, edited: bool = False) -> Floats:
    """Numbers that identify a model and its prior, by which a trace shows where it came from."""
    numbers = prior[: prior._fields.index("separation") + bool(prior.separation)]
    levels = (prior.level_concentration, *model.view.categories.sizes)
    return np.hstack([*model.seed, *numbers, *levels * (len(levels) > 1), *[EDITED] * edited])


def define_model(definition: Definition, in_data_units: bool = False) -> pm.Model:
    """Build the model that a family's definition describes.

    Its `Origin` is kept in the tag of ``signature``, since PyMC's copies keep the tags of data.
    """
    data, model, prior = definition.data, definition.model, definition.prior
    G, laws = model.n_components, definition.laws()
    variables = family_of(model).free_variables(model)
    coords: dict[str, Any] = {"component": range(G)}
    for name, law in laws.items():
        coords |= zip(variables[name].dimensions or (), map(range, law.type.shape), strict=False)
    features = _plain_labels(data.table.columns)
    coords |= {"obs": _plain_labels(data.table.index), "feature": features, "feature_2": features}
    with pm.Model(coords=coords) as built:
        signature = pm.Data("signature", signature_of(model, prior, definition.is_edited))
        log_jacobian = data.cases.log_jacobian(data.view) if in_data_units else 0.0
        signature.tag.origin = Origin(definition, log_jacobian)
        for name, law in laws.items():
            definition.define_variable(built, name, law, variables[name].dimensions)
        first = next(iter(laws))
        shares = built[first] if G + model.noise > 1 else pt.ones(1, dtype="float64")
        if first != "weights":
            pm.Deterministic("weights", shares[:G], dims="component")
        definition.define_components(built)
        if options_in_use(data, model):
            total = _log_likelihood(data, model, shares, definition.log_densities(built))
            pm.Potential("X", total + np.float64(log_jacobian))
        else:
            definition.observe(built, in_data_units)
        if prior.separation and G > 1:
            definition.separate(built)
    # Hyperpriors belong to the enclosing model, without which this one would be incomplete.
    return built.root if definition.is_edited else built


def proportion_laws(model: ModelSpec, prior: Hyperparameters) -> dict[str, Tensor]:
    """The Dirichlet prior of the proportions, of which a single component has none."""
    concentrations = np.array([prior.concentration] * model.n_components + [1.0] * model.noise)
    if len(concentrations) == 1:
        return {}
    law = pm.Dirichlet.dist(concentrations, shape=concentrations.shape)
    return {"proportions" if model.noise else "weights": law}


def _log_likelihood(data: Dataset, model: ModelSpec, shares: Tensor, terms: Tensor) -> Tensor:
    """The log-likelihood from log densities (n, G), with weights, known classes and noise."""
    if model.log_widths is not None:
        uniform = -(~np.isnan(data.working) @ model.log_widths)
        terms = pt.concatenate([terms, uniform[:, None]], axis=1)
    if (classes := data.table.classes) is not None:
        possible = (classes[:, None] < 0) | (classes[:, None] == np.arange(shape_of(shares)[0]))
        terms += np.where(possible, 0.0, -np.inf)
    return (data.weights * log_sum(pt.log(shares) + terms)).sum()


def _plain_labels(index: pd.Index) -> list[Any]:
    """The labels, or their text unless they are of one NumPy type, which every sampler takes."""
    plain = pd.Index(index.tolist(), tupleize_cols=False)
    is_native = isinstance(plain.dtype, np.dtype) and plain.dtype.kind in "ifbM"
    return plain.tolist() if is_native else list(map(str, plain))
