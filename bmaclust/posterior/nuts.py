"""NUTS on the PyMC model, through nutpie where it is installed."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.mixture.parameters import Parameters
from bmaclust.mixture.prior import Hyperparameters
from bmaclust.mixture.structures import Model
from bmaclust.posterior.draws import Draws
from bmaclust.posterior.layout import frames_at, free_values, mixtures_at
from bmaclust.posterior.traces import as_draws

# Above PyMC's 0.8, because the spread of a mean varies with its component's covariance.
TARGET_ACCEPTANCE = 0.9


class NutsPlan(NamedTuple):
    """How much to sample, and how."""

    draws: int
    tune: int
    chains: int
    seed: int
    cores: int
    progressbar: bool


def run_nuts(
    data: Dataset, model: Model, prior: Hyperparameters, fit: Parameters, plan: NutsPlan
) -> Draws:
    """Sample one model, starting every chain at a fit."""
    frames = frames_at(model, fit)
    start = free_values(model, fit, frames)
    sampler = _with_nutpie if find_spec("nutpie") else _with_pymc
    seed = int(np.random.default_rng([plan.seed, *model.seed_words()]).integers(2**31))
    with warnings.catch_warnings():
        # This graph has no matrix product, so PyTensor's want of BLAS costs it nothing.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        from bmaclust.posterior.fused import define_fused_model

        built = define_fused_model(data, model, prior, frames)
        trace = sampler(built, start, plan._replace(seed=seed, cores=min(plan.cores, plan.chains)))
    values = {name: trace["posterior"][name].values for name in start}
    return as_draws(mixtures_at(model, values, frames), trace["sample_stats"], data, model)


def _with_nutpie(built: Any, start: dict[str, Any], plan: NutsPlan) -> Any:
    import nutpie

    compiled = nutpie.compile_pymc_model(
        built, initial_points=start, jitter_rvs=set(), var_names=list(start)
    )
    trace = nutpie.sample(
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
    return _wait(trace)


def _wait(running: Any) -> Any:
    """Wait here, because nutpie's own wait swallows an interrupt and returns a partial trace."""
    try:
        return running.wait()
    except KeyboardInterrupt:
        running.cancel()
        raise


def _with_pymc(built: Any, start: dict[str, Any], plan: NutsPlan) -> Any:
    import pymc as pm

    with _quiet("pymc"):
        trace = pm.sample(
            plan.draws,
            tune=plan.tune,
            chains=plan.chains,
            cores=plan.cores,
            random_seed=plan.seed,
            initvals=start,
            var_names=list(start),
            init="adapt_diag",
            nuts_sampler="pymc",
            target_accept=TARGET_ACCEPTANCE,
            progressbar=plan.progressbar,
            compute_convergence_checks=False,
            model=built,
        )
    sizes = trace["posterior"].sizes
    if (sizes["chain"], sizes["draw"]) != (plan.chains, plan.draws):
        raise KeyboardInterrupt  # PyMC turns an interrupt into a short trace.
    return trace


@contextmanager
def _quiet(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)
