"""Read a caller's trace of a PyMC model, check that it is of that model, and relabel it."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bmaclust.data.dataset import Dataset
from bmaclust.families.gaussian.parameters import as_points, constraint_gap
from bmaclust.families.gaussian.pymc.variables import free_shapes
from bmaclust.families.gaussian.structures import letters_of
from bmaclust.families.shared.parameters import GaussianParameters
from bmaclust.model.definition import Values
from bmaclust.model.draws import ChainPlan, Draws
from bmaclust.model.family import family_of
from bmaclust.model.parameters import Parameters, Points
from bmaclust.model.prior import Hyperparameters, Prior, resolve_prior
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import centre_data
from bmaclust.posterior.pymc.nuts import RENAMED, STATISTICS, shared_statistics
from bmaclust.posterior.pymc.variables import signature_of
from bmaclust.posterior.sampling import Sampled, draw_separated, match_components
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.workers import interruptibly

if TYPE_CHECKING:
    from bmaclust.custom.user_model import UserModel

# Rounding in the factorisation of a covariance stays far below this.
CONSTRAINT_TOLERANCE = 1e-5

# The log density that a sampler recorded is compared at this many draws, and must be this near.
CHECKED_DRAWS, LOG_DENSITY_TOLERANCE = 15, 1e-3

# Symmetry is tested at about this many of the draws.
TESTED_DRAWS = 100

# These keep the labels of the table, which PyMC may have been given as text.
TABLE_DIMENSIONS = ("obs", "feature", "feature_2", "level")

# The deterministic variables that every model has. Any others are the caller's.
DERIVED = ("weights", "means", "covariances", "level_probabilities")


class Trace:
    """The groups of a caller's InferenceData, which are meant to be draws of one `model`."""

    def __init__(self, groups: Mapping[str, xr.Dataset], model: ModelSpec) -> None:
        self.groups, self.model, posterior = groups, model, groups.get("posterior", xr.Dataset())
        if posterior.data_vars and not {"chain", "draw"} <= set(posterior.dims):
            raise ValueError(
                f"The draws for {model} need both the dimensions chain and draw. To take one "
                "chain, select it with a list, which keeps its dimension: trace.sel(chain=[0])."
            )
        self.posterior = posterior.transpose("chain", "draw", ..., missing_dims="ignore")
        self.n_chains, self.length = (posterior.sizes.get(name, 0) for name in ("chain", "draw"))
        recorded = groups.get("sample_stats", xr.Dataset())
        self._statistics = recorded[[name for name in (*RENAMED, *STATISTICS) if name in recorded]]
        densities = recorded.get("lp", recorded.get("logp"))
        # With several step methods, the recorded density is of a point between two draws.
        self._densities = None if "scaling" in recorded else densities

    def refusal(self, fault: str) -> ValueError:
        """The error for draws that are not from the model's posterior."""
        return ValueError(
            f"The draws for {self.model} {fault}, so they are not of this model. Sample a model "
            "with the same data and prior. For the evidence of an edited model, pass its build= "
            "beside draws=."
        )

    def read(self, shapes: Mapping[str, tuple[int, ...]]) -> Values:
        """The values of some variables with these shapes, chain after chain."""
        for name, shape in shapes.items():
            has_draws = name in self.posterior and self.length
            if not has_draws or self.posterior[name].shape[2:] != shape:
                dimensions = ", ".join(["chain", "draw", *map(str, shape)])
                raise ValueError(
                    f"The draws for {self.model} need posterior.{name} with shape ({dimensions}). "
                    "Sample bc.build_model for this model and data."
                )
        return {name: np.concatenate(self.posterior[name].values) for name in shapes}

    def require_length(self, least: int) -> None:
        """Refuse chains that are too short to be used."""
        if self.length < least:
            raise ValueError(
                f"This needs at least {least} draws a chain, and {self.model} has {self.length}. "
                "Take a thousand or more."
            )

    def draws(self, points: Points) -> Draws:
        """These points of the trace, with its chains and the statistics that samplers share."""
        own = self._statistics.reindex_like(self.posterior[["chain", "draw"]])
        whole = [name for name in own if own[name].notnull().all()]
        return Draws(points, self.n_chains, shared_statistics(own[whole]))

    def of_structure(self, data: Dataset, prior: Hyperparameters) -> Draws:
        """The draws of an unedited model, from `weights`, `means` and `covariances`."""
        model, G, p = self.model, self.model.n_components, data.n_columns
        self._check_records(data, signature_of(model, prior))
        if self._densities is not None and set(free_shapes(model)) <= set(self.posterior):
            from bmaclust.custom.user_model import UserModel

            self._check_log_density(UserModel.unedited(data, model, prior))
        values = self.read({"weights": (G,), "means": (G, p), "covariances": (G, p, p)})
        drawn = GaussianParameters(**values).map(lambda array: array.astype(float))
        parameters = drawn.to_working(data.scale)
        if not constraint_gap(letters_of(model), parameters.covariances) < CONSTRAINT_TOLERANCE:
            raise ValueError(
                f"The drawn covariances do not have structure {model.structure} on the scale of "
                "the fits. Use the same structure and standardize in bc.build_model and bc.fit."
            )
        return self.draws(as_points(model, parameters, centre_data(data).centre))

    def of_model(self, user: "UserModel") -> Values:
        """The values of a caller's model."""
        self._check_records(user.data, user.signature)
        plain = self.read(user.shapes)
        self._check_log_density(user)
        values = plain | {name: user.transformed(name, plain) for name in user.hyperparameters}
        if not np.isfinite(user.log_prior(values)).all():
            raise self.refusal("include values that its prior rules out")
        return values

    def _check_records(self, data: Dataset, signature: Floats) -> None:
        """Refuse a trace that records another model, prior or data set."""
        constants = self.groups.get("constant_data", xr.Dataset())
        recorded = np.asarray(constants.get("signature", []))
        if not recorded.size and (text := self.posterior.attrs.get("prior", "")).startswith("{"):
            recorded = signature_of(self.model, resolve_prior(Prior(**json.loads(text)), data))
        if recorded.size and signature.size and not _is_among(recorded, signature):
            raise self.refusal("were made with another structure or prior")
        observed = self.groups.get("table", self.groups.get("observed_data", xr.Dataset()))
        if "X" in observed and not _is_among(observed["X"].values, data.working, data.table.values):
            raise self.refusal("were made with another data set or working scale")

    def _check_log_density(self, user: "UserModel") -> None:
        """Refuse a trace if the log density that NUTS recorded is typically not the model's."""
        plain = self.read(user.shapes)
        if self._densities is None or any(array.dtype.kind != "f" for array in plain.values()):
            return
        densities = self._densities.reindex_like(self.posterior[["chain", "draw"]])
        recorded = densities.transpose("chain", "draw").values.ravel()
        if not len(rows := np.flatnonzero(~np.isnan(recorded))):
            return
        rows = rows[:: 1 + len(rows) // CHECKED_DRAWS]
        expected = user.sampled_densities({key: array[rows] for key, array in plain.items()})
        # The JAX samplers record the potential energy, which has the other sign.
        gaps = np.abs(np.abs(expected) - np.abs(recorded[rows])).min(axis=0)
        if not (gap := np.median(gaps)) <= LOG_DENSITY_TOLERANCE:
            raise self.refusal(
                f"record a log density that is {gap:.3g} from this model's, as after an edit to it"
            )


def _is_among(found: Floats, *arrays: Floats) -> bool:
    return any(found.shape == a.shape and np.allclose(found, a, equal_nan=True) for a in arrays)


def sample_user(user: "UserModel", fit: Parameters, plan: ChainPlan, pointwise: bool) -> Sampled:
    """Draws by NUTS from a fit, in the order of its components."""
    values: Values = {}

    def draw(count: int) -> Draws:
        drawn, statistics = user.sample(fit, plan._replace(draws=count))
        values.update(drawn)
        rows = {"row": np.arange(plan.chains * count).reshape(plan.chains, count)}
        return Draws(user.definition.points(drawn), plan.chains, statistics | rows)

    draws = draw_separated(draw, plan.draws, user.separation, user.model)
    rows = draws.statistics.pop("row").ravel().astype(int)
    kept = {name: array[rows] for name, array in values.items()}
    return interruptibly(_finish, user, kept, draws, fit, pointwise)


def read_user_trace(user: "UserModel", trace: Trace, pointwise: bool) -> Sampled:
    """A caller's draws, in the order of the likeliest: known classes, then the largest first."""
    values = trace.of_model(user)
    user.check_likelihood(values)
    points, step = user.definition.points(values), 1 + trace.n_chains * trace.length // TESTED_DRAWS
    best = step * int(user.log_likelihood(user.mixtures(_every(step, values))).argmax())
    keys = -points.weights[[best]]
    keys[:, : user.model.n_known] = -np.inf
    pivot = points.take([best]).reorder(np.argsort(keys, axis=1, kind="stable"))
    fit = pivot.to_parameters(np.zeros(user.model.n_columns)).take(0)
    return _finish(user, values, trace.draws(points), fit, pointwise)


def _every(step: int, values: Values) -> Values:
    return {name: array[::step] for name, array in values.items()}


def _finish(
    user: "UserModel", values: Values, draws: Draws, fit: Parameters, pointwise: bool
) -> Sampled:
    """Relabel the draws, unless the prior tells the labels apart, and score them."""
    data, model, built = centre_data(user.data), user.model, user.built
    target = family_of(model).target(data, model, user.definition.prior, None)
    names = [
        *user.hyperparameters,
        *(v.name for v in built.deterministics if v.name not in DERIVED),
    ]
    if user.find_own(_every(1 + draws.points.size // TESTED_DRAWS, values)):
        orders = match_components(model, 0 * data.centre, draws.points, fit)
        values = user.reorder(values, orders)
    else:
        names += user.names
    points = target.align(user.points(values, data.centre), fit)
    mixtures, terms = points.to_parameters(data.centre), None
    if user.component is not None:
        mixtures = user.own_mixtures(values)
        terms = np.array(list(user.log_densities(mixtures, user.data.cases.observations())))
    elif pointwise:
        terms = target.pointwise(points)
    totals = target.log_likelihood(points) if terms is None else terms.sum(axis=1)
    named = {}
    for name in names:
        array = user.variable(name, values)
        given = enumerate(built.named_vars_to_dims.get(name) or [None] * (array.ndim - 1))
        named[name] = [dimension or f"{name}_dim_{k}" for k, dimension in given], array
    coords = {k: pd.Index(v) for k, v in built.coords.items() if v and k not in TABLE_DIMENSIONS}
    draws = draws._replace(points=points)
    return Sampled(draws, mixtures, totals, terms if pointwise else None, named, coords)
