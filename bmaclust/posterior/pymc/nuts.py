"""NUTS on a log density and its gradient, through nutpie where it is installed."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import Any, TypeAlias, cast

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.model.chart import Chart, DensityTerms
from bmaclust.model.draws import ChainPlan, Draws
from bmaclust.model.family import family_of
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import centre_data
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.interrupt import POLL_SECONDS, Stopped, check_stop
from bmaclust.support.parallel.workers import interruptibly

# Above PyMC's 0.8, because the spread of a mean varies with its component's covariance.
TARGET_ACCEPTANCE = 0.9

# nutpie refuses a start where a slope is exactly zero, as at a fit, so starts move by this share.
NUDGE = 1e-10

# Samplers differ in their names for the same statistic. These are ArviZ's.
RENAMED = {"depth": "tree_depth", "mean_tree_accept": "acceptance_rate"}
STATISTICS = ("diverging", "energy", "tree_depth", "n_steps", "step_size", "acceptance_rate")

Density: TypeAlias = Callable[[Floats], tuple[float, Floats]]


def sample_density(
    density: Density, start: Floats, model: ModelSpec, plan: ChainPlan
) -> tuple[Floats, dict[str, Any]]:
    """Draws (chain, draw, d) from a density of unconstrained vectors, and the `shared_statistics`.

    The samplers run in a worker thread. In the main one, PyMC takes an interrupt as a request to
    go on with the next chain.
    """
    seed = int(np.random.default_rng([plan.seed, *model.seed]).integers(2**31))
    plan = plan._replace(seed=seed, cores=min(plan.cores, plan.chains))
    sampler = _with_nutpie if find_spec("nutpie") else _with_pymc
    trace = interruptibly(sampler, density, start, plan)
    return trace["posterior"]["point"].values, shared_statistics(trace["sample_stats"])


def _with_nutpie(density: Density, start: Floats, plan: ChainPlan) -> Any:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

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

    from bmaclust.posterior.pymc.graphs import PYTHON_MODE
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


def run_nuts_in_chart(
    data: Dataset, model: ModelSpec, prior: Hyperparameters, fit: Parameters, plan: ChainPlan
) -> Draws:
    """NUTS on the compiled gradient of a family's chart, in chains that start at a fit."""
    family, centred, own = family_of(model), centre_data(data), threading.local()
    target = family.target(centred, model, prior, None)
    point = interruptibly(target.start_at, fit.shifted(-centred.centre))

    def chart() -> Chart:
        """Each of the sampler's threads needs scratch space of its own."""
        if not hasattr(own, "chart"):
            own.chart = family.chart(family.target(centred, model, prior, None), point)
        return cast(Chart, own.chart)

    def density(vector: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            values, slopes, _ = chart().log_posterior(np.array([vector]), DensityTerms(1.0, 0.0))
        return float(values[0]), slopes[0]

    start = interruptibly(lambda: chart().encode(chart().fold(point))[0])
    interruptibly(density, start)  # Compiles it where an interrupt can be taken.
    vectors, statistics = sample_density(density, start, model, plan)
    points = chart().decode(vectors.reshape(-1, len(start)))
    return Draws(points, len(vectors), statistics)


def shared_statistics(sample_stats: Any) -> dict[str, Any]:
    """The statistics that all samplers record, under ArviZ's names."""
    named = {RENAMED.get(name, name): array for name, array in sample_stats.data_vars.items()}
    return {name: named[name].values for name in STATISTICS if name in named}
