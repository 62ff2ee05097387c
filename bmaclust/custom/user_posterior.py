"""Draws of a caller's PyMC model, relabelled and scored as those of `bc.sample` are."""

import numpy as np
import pandas as pd

from bmaclust.custom.traces import Trace
from bmaclust.custom.user_model import UserModel
from bmaclust.model.definition import Values
from bmaclust.model.draws import ChainPlan, Draws
from bmaclust.model.family import family_of
from bmaclust.model.parameters import Parameters
from bmaclust.model.target import centre_data
from bmaclust.posterior.pymc.nuts import shared_statistics
from bmaclust.posterior.relabelling import match_components
from bmaclust.posterior.sampling import Sampled, draw_separated
from bmaclust.support.parallel.workers import interruptibly

# Symmetry is tested at about this many of the draws.
TESTED_DRAWS = 100

# These keep the labels of the table, which PyMC may have been given as text.
TABLE_DIMENSIONS = ("obs", "feature", "feature_2", "level")


def sample_user(user: UserModel, fit: Parameters, plan: ChainPlan, pointwise: bool) -> Sampled:
    """Draws by NUTS from a fit, in the order of its components."""
    values: Values = {}

    def draw(count: int) -> Draws:
        drawn, statistics = user.sample(fit, plan._replace(draws=count))
        values.update(drawn)
        rows = {"row": np.arange(plan.chains * count).reshape(plan.chains, count)}
        return Draws(
            user.definition.points(drawn), plan.chains, shared_statistics(statistics) | rows
        )

    draws = draw_separated(draw, plan.draws, user.separation, user.model)
    rows = draws.statistics.pop("row").ravel().astype(int)
    kept = {name: array[rows] for name, array in values.items()}
    return interruptibly(_finish, user, kept, draws, fit, pointwise)


def read_user_trace(user: UserModel, trace: Trace, pointwise: bool) -> Sampled:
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
    user: UserModel, values: Values, draws: Draws, fit: Parameters, pointwise: bool
) -> Sampled:
    """Relabel the draws, unless the prior tells the labels apart, and score them."""
    data, model, built = centre_data(user.data), user.model, user.built
    target = family_of(model).target(data, model, user.definition.prior, None)
    names = [*user.hyperparameters, *user.deterministics]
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
