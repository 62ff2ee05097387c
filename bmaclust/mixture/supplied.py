"""Mixtures whose parameters the caller supplies."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.mixture.fitted import Outcome, score_parameters
from bmaclust.mixture.floors import MIN_VARIANCE, covariance_floor
from bmaclust.mixture.parameters import Parameters, constraint_gap
from bmaclust.mixture.structures import distinct_model
from bmaclust.support.alerts import listing, warn

KEYS = ("structure", "weights", "means", "covariances")

# Room for parameters that were printed to a few digits, or by an M-step that stopped early.
ROUNDING_TOLERANCE = 1e-3


def score_supplied(description: Any, position: int, data: Dataset) -> Outcome:
    """Check one mixture given in the user's units, and compute its likelihood."""
    name = f"Model {position}"
    if not isinstance(description, Mapping) or any(key not in description for key in KEYS):
        raise ValueError(f"{name} must be a dict with the keys {listing(map(repr, KEYS))}.")
    parameters = _read_arrays(description, name, data.n_columns).to_working(data.scale)
    model = distinct_model(description["structure"], len(parameters.weights), data.n_columns)
    weights, means, covariances = parameters
    if (weights <= 0).any() or abs(weights.sum() - 1) > ROUNDING_TOLERANCE:
        raise ValueError(f"{name}: weights must be positive and sum to 1, not {weights.tolist()}.")
    asymmetry = np.abs(covariances - covariances.mT).max() / max(np.abs(covariances).max(), 1e-300)
    if asymmetry > ROUNDING_TOLERANCE or np.linalg.eigvalsh(covariances).min() <= 0:
        raise ValueError(
            f"{name}: covariances must be symmetric and positive definite. Give whole covariance "
            "matrices, not precisions or Cholesky factors."
        )
    covariances = (covariances + covariances.mT) / 2
    if (gap := constraint_gap(model.letters, covariances)) > ROUNDING_TOLERANCE:
        scale = "standardised" if data.standardized else "unstandardised"
        raise ValueError(
            f"{name}: the covariances do not have structure {model.structure} on the {scale} "
            f"data (they are {gap:.1%} away), so its BIC would count the wrong parameters. Check "
            f"the structure, or pass standardize={not data.standardized} if it was fitted so."
        )
    floor = covariance_floor(data.working, MIN_VARIANCE, ties=False)
    deviations = np.sqrt(np.diag(floor))
    if np.linalg.eigvalsh((covariances - floor) / np.outer(deviations, deviations)).min() < 0:
        reason = f"A variance is below {MIN_VARIANCE:g} of the data's, so the fit has collapsed."
        warn(f"{name} ({model}) takes no weight. {reason}")
        return Outcome(model, "failed", reason)
    return score_parameters(
        model, Parameters(weights / weights.sum(), means, covariances), data.working
    )


def _read_arrays(description: Mapping[str, Any], name: str, p: int) -> Parameters:
    G = np.size(description["weights"])
    arrays = []
    for key, shape in zip(KEYS[1:], [(G,), (G, p), (G, p, p)], strict=True):
        try:
            array = np.array(description[key], dtype=float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name}: {key} must be numbers, in shape {shape}.") from error
        # Axes of length one may be left out.
        if array.squeeze().shape != tuple(length for length in shape if length != 1):
            raise ValueError(
                f"{name}: {key} has shape {array.shape}, but {G} components in {p} columns need "
                f"{shape}. Put the components on the first axis."
            )
        if not np.isfinite(array).all():
            raise ValueError(f"{name}: {key} holds missing or infinite values. Leave that fit out.")
        arrays.append(array.reshape(shape))
    return Parameters(*arrays)
