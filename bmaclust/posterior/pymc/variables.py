"""What the PyMC model of any family records, and its variables. This does not import PyMC."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.model.definition import Definition, FreeVariable, Values
from bmaclust.model.family import family_of
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import TINY, Floats

# Ends the signature of a model in which some prior was replaced.
EDITED = -1.0


def has_plain_likelihood(data: Dataset, model: ModelSpec) -> bool:
    """Whether the likelihood is a Gaussian mixture's, of complete rows that each count once."""
    has_options = model.n_known or model.noise or data.table.categories
    return bool(data.is_complete and (data.weights == 1).all() and not has_options)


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
