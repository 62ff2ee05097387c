"""Read the draws in a trace of the PyMC model."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr

from bmaclust.data.dataset import Dataset
from bmaclust.families.gaussian.parameters import constraint_gap
from bmaclust.families.gaussian.pymc.nuts import as_draws
from bmaclust.families.gaussian.pymc.variables import free_shapes
from bmaclust.families.gaussian.structures import letters_of
from bmaclust.families.shared.parameters import GaussianParameters
from bmaclust.model.draws import Draws
from bmaclust.model.family import family_of
from bmaclust.model.prior import Hyperparameters, Prior, resolve_prior
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.variables import signature_of, unconstrain

# Rounding in the factorisation of a covariance stays far below this.
CONSTRAINT_TOLERANCE = 1e-5

# The log density that a sampler recorded is compared at this many draws, and must be this near.
CHECKED_DRAWS, LOG_DENSITY_TOLERANCE = 15, 1e-3


def read_trace(groups: Mapping[str, xr.Dataset], data: Dataset, model: ModelSpec) -> Draws:
    """The draws of `weights`, `means` and `covariances`, which are in the user's units."""
    posterior = groups.get("posterior", xr.Dataset())
    posterior = posterior.transpose("chain", "draw", ..., missing_dims="ignore")
    G, p = model.n_components, data.n_columns
    shapes = {"weights": (G,), "means": (G, p), "covariances": (G, p, p)}
    for name, shape in shapes.items():
        if name not in posterior or posterior[name].shape[2:] != shape:
            raise ValueError(
                f"The draws for {model} need posterior.{name} with shape (chain, draw, "
                f"{', '.join(map(str, shape))}). Sample bc.build_model for this model and data."
            )
    parameters = GaussianParameters(*(posterior[name].values for name in shapes))
    parameters = parameters.to_working(data.scale)
    if not constraint_gap(letters_of(model), parameters.covariances) < CONSTRAINT_TOLERANCE:
        raise ValueError(
            f"The drawn covariances do not have structure {model.structure} on the scale of the "
            "fits. Use the same structure and the same standardize in bc.build_model and bc.fit."
        )
    return as_draws(parameters, groups.get("sample_stats", xr.Dataset()), data, model)


def check_origin(
    groups: Mapping[str, xr.Dataset], data: Dataset, model: ModelSpec, prior: Hyperparameters
) -> None:
    """Refuse a trace that records another model, prior, data set or log density."""
    recorded = {}
    if "signature" in groups.get("constant_data", ()):
        recorded["signature"] = groups["constant_data"]["signature"].values
    elif (text := groups.get("posterior", xr.Dataset()).attrs.get("prior", "")).startswith("{"):
        recorded["signature"] = signature_of(model, resolve_prior(Prior(**json.loads(text)), data))
    if "X" in groups.get("observed_data", ()):
        recorded["X"] = groups["observed_data"]["X"].values
    expected = {
        "signature": ([signature_of(model, prior)], "structure or prior"),
        # PyMC records the working values, and `sample` the caller's own.
        "X": ([data.working, data.table.values], "data set or working scale"),
    }
    for name, found in recorded.items():
        candidates, what = expected[name]
        if not any(
            found.shape == own.shape and np.allclose(found, own, equal_nan=True)
            for own in candidates
        ):
            raise other_density(model, f"were made with another {what}")
    if (gap := _log_density_gap(groups, data, model, prior)) > LOG_DENSITY_TOLERANCE:
        fault = f"record a log density that is {gap:.3g} from this model's, as after an edit to it"
        raise other_density(model, fault)


def other_density(model: ModelSpec, fault: str) -> ValueError:
    """The refusal of draws that are not from the posterior whose evidence is wanted."""
    return ValueError(
        f"The draws for {model} {fault}, so they say nothing of this evidence. Give "
        "bc.build_model and bc.evidence the same data and prior. For the evidence of an edited "
        "model, pass build= in place of draws=."
    )


def _log_density_gap(
    groups: Mapping[str, xr.Dataset], data: Dataset, model: ModelSpec, prior: Hyperparameters
) -> float:
    """How far the log density that NUTS recorded typically is from the model's, or else 0."""
    posterior, statistics = (groups.get(k, xr.Dataset()) for k in ("posterior", "sample_stats"))
    name, names = "lp" if "lp" in statistics else "logp", list(free_shapes(model))
    # With several step methods, the record is of a point between two draws.
    if name not in statistics or "scaling" in statistics or not set(names) <= set(posterior):
        return 0.0
    import pymc as pm

    from bmaclust.families.gaussian.pymc.formulas import cubic_log_jacobian
    from bmaclust.posterior.pymc.graphs import PYTHON_MODE
    from bmaclust.posterior.pymc.model import define_model

    with pm.Model(model=None):
        built = define_model(family_of(model).definition(data, model, prior))
    outputs = [built.logp()]
    if "rotation" in names:  # Sampled without its transform, it lacks that Jacobian.
        outputs.append(outputs[0] - cubic_log_jacobian(built.value_vars[-1]).sum())
    function = pm.compile(built.value_vars, outputs, mode=PYTHON_MODE)
    free, recorded = xr.align(posterior[names], statistics[name])
    gaps = []
    for t in np.linspace(0, recorded.size - 1, CHECKED_DRAWS if recorded.size else 0).astype(int):
        where = dict(zip(("draw", "chain"), divmod(t, free.sizes["chain"]), strict=True))
        point = unconstrain(model, {each: free[each].isel(where).values for each in names})
        # The JAX samplers record the potential energy, which has the other sign.
        gaps.append(np.abs(np.abs(function(**point)) - abs(recorded.isel(where).item())).min())
    return float(np.nan_to_num(np.median(gaps or [0.0]), nan=np.inf))
