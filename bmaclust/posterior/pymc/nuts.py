"""NUTS on a log density and its gradient, through nutpie where it is installed."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import Any, TypeAlias

import numpy as np
from scipy.special import softmax

from bmaclust.data.dataset import Dataset
from bmaclust.families.gaussian.kernels.conditionals import encode_prior
from bmaclust.model.coordinates import contrasts
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.kernels.posterior import PosteriorConstants, log_posterior
from bmaclust.posterior.pymc.traces import as_draws
from bmaclust.posterior.pymc.variables import (
    DIMENSIONS,
    count_rotations,
    frames_at,
    free_shapes,
    free_values,
    mixtures_at,
    options_in_use,
    unconstrain,
)
from bmaclust.posterior.sampling import ChainPlan, Draws
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.interrupt import POLL_SECONDS, Stopped, check_stop
from bmaclust.support.parallel.workers import interruptibly

# Above PyMC's 0.8, because the spread of a mean varies with its component's covariance.
TARGET_ACCEPTANCE = 0.9

# A half turn then has 1e-7 of the weight, and the step at a quarter turn is 15 degrees wide.
COPY_SHARPNESS = 4.0

NUDGE = 1e-10

# The value variables, as `log_posterior` lays them out.
POINT_ORDER = ("weights_simplex__", "working_means", "volumes_log__", "log_shape", "rotation")

Density: TypeAlias = Callable[[Floats], tuple[float, Floats]]


def run_nuts(
    data: Dataset, model: ModelSpec, prior: Hyperparameters, fit: Parameters, plan: ChainPlan
) -> Draws:
    """Sample one model. Chains start at a fit, and orientations are measured from the fit's."""
    if options_in_use(data, model):
        return _run_on_model(data, model, prior, fit, plan)
    frames = frames_at(model, fit)
    values = free_values(model, fit, frames)
    shapes = {name: value.shape for name, value in values.items()}
    rotations = values.pop("rotation", np.zeros(0))
    free = unconstrain(values) | {"rotation": rotations}
    start = np.hstack([free.get(name, np.zeros(0)).ravel() for name in POINT_ORDER])
    constants = posterior_constants(data, model, prior, frames, COPY_SHARPNESS)
    interruptibly(log_posterior, start, constants)  # Compiles it where an interrupt can be taken.
    vectors, statistics = sample_density(
        lambda point: log_posterior(np.array(point), constants), start, model, plan
    )
    logits, means, log_volumes, *rest = np.split(vectors, constants.edges[1:-1], axis=-1)
    weights = softmax(np.concatenate([logits, -logits.sum(axis=-1, keepdims=True)], -1), axis=-1)
    parts = dict(zip(DIMENSIONS, [weights, means, np.exp(log_volumes), *rest], strict=True))
    drawn = {name: parts[name].reshape(*vectors.shape[:2], *s) for name, s in shapes.items()}
    return as_draws(mixtures_at(model, drawn, frames), statistics, data, model)


def _run_on_model(
    data: Dataset, model: ModelSpec, prior: Hyperparameters, fit: Parameters, plan: ChainPlan
) -> Draws:
    """Compile the PyMC model, for a likelihood that the precompiled density does not have."""
    import pymc as pm

    from bmaclust.custom.user_model import UserModel
    from bmaclust.posterior.pymc.model import define_model

    with pm.Model(model=None):
        built = define_model(data, model, prior._replace(separation=0.0))
    user = interruptibly(UserModel, built, data, model, prior, plan.seed)
    values, statistics = user.sample(fit, plan)
    return as_draws(user.mixtures(values), statistics, data, model)._replace(n_chains=plan.chains)


def posterior_constants(
    data: Dataset, model: ModelSpec, prior: Hyperparameters, frames: Floats, sharpness: float
) -> PosteriorConstants:
    """What `log_posterior` needs to be this model's density."""
    shapes, p = free_shapes(model), model.n_columns
    sizes = [math.prod(shapes.get(name, (0,))) for name in DIMENSIONS]
    sizes[0] = model.n_components - 1
    return PosteriorConstants(
        columns=np.array(data.working.T, order="C"),
        frames=np.array(np.broadcast_to(frames, (max(*model.copies[1:], 1), p, p)), order="C"),
        contrasts=np.array(contrasts(p), order="C"),
        edges=np.cumsum([0, *sizes]),
        n_shapes=max(model.copies.shapes, 1),
        n_rotations=count_rotations(model),
        sharpness=sharpness,
        prior=encode_prior(prior, model.letters, np.zeros(p)),
    )


def sample_density(
    density: Density, start: Floats, model: ModelSpec, plan: ChainPlan
) -> tuple[Floats, Any]:
    """Draws (chain, draw, d) from a density of unconstrained vectors, and the sampler's statistics.

    The samplers run in a worker thread. In the main one, PyMC takes an interrupt as a request to
    go on with the next chain.
    """
    seed = int(np.random.default_rng([plan.seed, *model.seed]).integers(2**31))
    plan = plan._replace(seed=seed, cores=min(plan.cores, plan.chains))
    sampler = _with_nutpie if find_spec("nutpie") else _with_pymc
    trace = interruptibly(sampler, density, start, plan)
    return trace["posterior"]["point"].values, trace["sample_stats"]


def _with_nutpie(density: Density, start: Floats, plan: ChainPlan) -> Any:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    # nutpie refuses a start where a slope is exactly zero, as it can be at a fit.
    nudges = NUDGE * (np.abs(start) + NUDGE**0.5)
    compiled = from_pyfunc(
        len(start),
        lambda: density,
        lambda *seeds: lambda point: {"point": np.array(point)},
        [np.dtype("float64")],
        [start.shape],
        ["point"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).normal(start, nudges),
    )
    running = nutpie.sample(
        compiled,
        draws=plan.draws,
        tune=plan.tune,
        chains=plan.chains,
        cores=plan.cores,
        seed=plan.seed,
        target_accept=TARGET_ACCEPTANCE,
        save_warmup=False,
        progress_bar=plan.progressbar,
        blocking=False,
    )
    try:
        while True:
            check_stop()
            with suppress(TimeoutError):
                return running.wait(timeout=POLL_SECONDS)
    except Stopped:
        running.cancel()
        raise


def _with_pymc(density: Density, start: Floats, plan: ChainPlan) -> Any:
    import pymc as pm

    from bmaclust.posterior.pymc.formulas import PYTHON_MODE
    from bmaclust.posterior.pymc.operations import External

    with pm.Model(model=None) as built, _quiet("pymc"):
        pm.Potential("density", External(density)(pm.Flat("point", shape=len(start)))[0])
        return pm.sample(
            plan.draws,
            tune=plan.tune,
            chains=plan.chains,
            cores=1,  # More would be processes, which need a __main__ guard where they are spawned.
            random_seed=plan.seed,
            initvals={"point": start},
            init="adapt_diag",
            nuts_sampler="pymc",
            target_accept=TARGET_ACCEPTANCE,
            progressbar=plan.progressbar,
            compute_convergence_checks=False,
            compile_kwargs={"mode": PYTHON_MODE},
            callback=lambda **_: check_stop(),
            model=built,
        )


@contextmanager
def _quiet(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)
