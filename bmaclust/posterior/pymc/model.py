"""A mixture as a PyMC model, with the labels summed out. Its family defines the components."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bmaclust.data.dataset import Dataset
from bmaclust.model.definition import Definition
from bmaclust.model.family import family_of
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.graphs import Tensor, log_sum, shape_of
from bmaclust.posterior.pymc.variables import Origin, has_plain_likelihood, signature_of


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
        transforms = definition.transforms
        for name, law in (laws | definition.replaced_laws(built)).items():
            own = {"default_transform": transforms[name]} if name in transforms else {}
            built.register_rv(law, name, dims=variables[name].dimensions, **own)
        first = next(iter(laws))
        shares = built[first] if G + model.noise > 1 else pt.ones(1, dtype="float64")
        if first != "weights":
            pm.Deterministic("weights", shares[:G], dims="component")
        definition.define_components(built)
        if has_plain_likelihood(data, model):
            definition.observe(built, in_data_units)
        else:
            total = _log_likelihood(data, model, shares, definition.log_densities(built))
            pm.Potential("X", total + np.float64(log_jacobian))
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
