"""NUTS on the PyMC model, through nutpie where it is installed."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import Any

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.traces import as_draws
from bmaclust.posterior.pymc.variables import frames_at, free_values, mixtures_at
from bmaclust.posterior.sampling import ChainPlan, Draws
from bmaclust.support.parallel.interrupt import POLL_SECONDS, Stopped, check_stop
from bmaclust.support.parallel.workers import interruptibly

# Above PyMC's 0.8, because the spread of a mean varies with its component's covariance.
TARGET_ACCEPTANCE = 0.9


def run_nuts(
    data: Dataset, model: ModelSpec, prior: Hyperparameters, fit: Parameters, plan: ChainPlan
) -> Draws:
    """Sample one model, starting every chain at a fit.

    The samplers run in a worker thread. In the main one, LLVM loses an interrupt that arrives
    while it compiles, and PyMC takes one as a request to go on with the next chain.
    """
    seed = int(np.random.default_rng([plan.seed, *model.seed]).integers(2**31))
    plan = plan._replace(seed=seed, cores=min(plan.cores, plan.chains))
    with warnings.catch_warnings():
        # This graph has no matrix product, so PyTensor's want of BLAS costs it nothing.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        return interruptibly(_sample, data, model, prior, fit, plan)


def _sample(
    data: Dataset, model: ModelSpec, prior: Hyperparameters, fit: Parameters, plan: ChainPlan
) -> Draws:
    from bmaclust.posterior.pymc.compiled_model import define_compiled_model

    frames = frames_at(model, fit)
    start = free_values(model, fit, frames)
    sampler = _with_nutpie if find_spec("nutpie") else _with_pymc
    trace = sampler(define_compiled_model(data, model, prior, frames), start, plan)
    values = {name: trace["posterior"][name].values for name in start}
    return as_draws(mixtures_at(model, values, frames), trace["sample_stats"], data, model)


def _with_nutpie(built: Any, start: dict[str, Any], plan: ChainPlan) -> Any:
    import nutpie

    compiled = nutpie.compile_pymc_model(
        built, initial_points=start, jitter_rvs=set(), var_names=list(start)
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


def _with_pymc(built: Any, start: dict[str, Any], plan: ChainPlan) -> Any:
    import pymc as pm

    with _quiet("pymc"):
        return pm.sample(
            plan.draws,
            tune=plan.tune,
            chains=plan.chains,
            cores=1,  # More would be processes, which need a __main__ guard where they are spawned.
            random_seed=plan.seed,
            initvals=start,
            var_names=list(start),
            init="adapt_diag",
            nuts_sampler="pymc",
            target_accept=TARGET_ACCEPTANCE,
            progressbar=plan.progressbar,
            compute_convergence_checks=False,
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
