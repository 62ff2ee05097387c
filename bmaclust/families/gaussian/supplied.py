"""Mixtures whose parameters the caller supplies."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.em.results import Outcome
from bmaclust.families.gaussian.em import breaks_floor, covariance_floor
from bmaclust.families.gaussian.parameters import constraint_gap
from bmaclust.families.gaussian.structures import letters_of
from bmaclust.families.shared.parameters import GaussianParameters
from bmaclust.model.mixture import evaluate
from bmaclust.model.resolution import MIN_VARIANCE, ScaleRows
from bmaclust.model.runs import Cause
from bmaclust.model.spec import Feature, model_grid, require_support
from bmaclust.support.alerts import Kind, listing, warn
from bmaclust.support.arrays import Floats

KEYS = ("structure", "weights", "means", "covariances")

# Room for parameters that were printed to a few digits, or by an M-step that stopped early.
ROUNDING_TOLERANCE = 1e-3


def score_supplied(descriptions: Sequence[Any], data: Dataset) -> list[Outcome]:
    """Check mixtures given in the user's units, and compute their likelihoods."""
    floor = covariance_floor(ScaleRows.of(data), MIN_VARIANCE, ties=False)
    outcomes = [_score(item, f"Model {k}", data, floor) for k, item in enumerate(descriptions)]
    counts = Counter(outcome.model for outcome in outcomes)
    if repeated := [model for model, count in counts.items() if count > 1]:
        raise ValueError(
            f"{listing(repeated)} is given more than once, which would multiply its weight. "
            "Keep the fit with the highest likelihood."
        )
    return outcomes


def _score(description: Any, name: str, data: Dataset, floor: Floats) -> Outcome:
    if not isinstance(description, Mapping) or any(key not in description for key in KEYS):
        raise ValueError(f"{name} must be a dict with the keys {listing(map(repr, KEYS))}.")
    parameters = _read_arrays(description, name, data.n_columns).to_working(data.scale)
    model = next(iter(model_grid([description["structure"]], len(parameters.weights), data.view)))
    require_support([model], Feature.FROM_PARAMETERS)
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
    if (gap := constraint_gap(letters_of(model), covariances)) > ROUNDING_TOLERANCE:
        scale = "standardised" if data.standardized else "unstandardised"
        raise ValueError(
            f"{name}: the covariances do not have structure {model.structure} on the {scale} "
            f"data (they are {gap:.1%} away), so its BIC would count the wrong parameters. Check "
            f"the structure, or pass standardize={not data.standardized} if it was fitted so."
        )
    if breaks_floor(covariances, floor):
        reason = f"A variance is below {MIN_VARIANCE:g} of the data's, so the fit has collapsed."
        warn(Kind.DEGENERATE_FIT, f"{name} ({model}) takes no weight. {reason}")
        return Outcome(model, "failed", reason, causes={Cause.COLLAPSED: reason})
    parameters = GaussianParameters(weights / weights.sum(), means, covariances)
    memberships, log_density = evaluate(data.working, parameters)
    log_certainty = float(np.log(memberships.max(axis=1)).sum())
    return Outcome(model, "ok", "", parameters, float(log_density.sum()), log_certainty)


def _read_arrays(description: Mapping[str, Any], name: str, p: int) -> GaussianParameters:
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
    return GaussianParameters(*arrays)
