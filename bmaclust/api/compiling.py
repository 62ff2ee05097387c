"""Fill the cache of compiled code, by making small calls that between them use every kernel."""

import warnings
from typing import Any, cast

import numpy as np
import pandas as pd

from bmaclust.api.averaging import average
from bmaclust.api.evidence import evidence
from bmaclust.api.fitting import fit
from bmaclust.data.dataset import prepare
from bmaclust.em.grid import FitOptions, fit_grid
from bmaclust.families.gaussian.kernels.runs import run_em
from bmaclust.model.chart import DensityTerms
from bmaclust.model.family import family_of
from bmaclust.model.prior import resolve_prior
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import centre_data
from bmaclust.support.jit import require_compilation
from bmaclust.support.parallel.interrupt import in_own_process
from bmaclust.support.parallel.workers import Workers

# Each of these has kernels of its own: some structures, and the numbers and levels of the table.
KINDS = (
    ("VVV VEV", "complete", ""),
    ("CCU", "complete", ""),
    ("VVV", "complete", "level"),
    ("VVV", "with gaps", ""),
    ("CCU", "complete", "level"),
    ("LCA", "absent", "level"),
)
LABELS = np.arange(60) % 2
NUMBERS = np.random.default_rng(0).normal(size=(60, 3)) + 6 * LABELS[:, None]


def compile_all(n_jobs: int | None = -1) -> None:
    """Compile the fits and the evidence of every kind of model, in `n_jobs` processes."""
    require_compilation()
    if cast(Any, run_em).stats.cache_path is None:
        raise RuntimeError("No folder can keep compiled code. Set NUMBA_CACHE_DIR to one that can.")
    with Workers(None, n_jobs, progressbar=True) as workers:
        workers.map(lambda _, kind: in_own_process(_use, *kind), KINDS, "Compiling")


def _use(structures: str, numbers: str, levels: str) -> None:
    warnings.simplefilter("ignore")
    table = pd.DataFrame(NUMBERS[:, : 0 if numbers == "absent" else None])
    if numbers == "with gaps":
        table.iloc[0, 0] = np.nan
    if levels:
        table[["a", "b", "c"]] = np.where(NUMBERS > 3, "high", "low")
    options: dict[str, Any] = {"missing": "model", "categorical": True}
    for method in ("map", "ml"):
        fits = fit(table, [1, 2], structures.split(), method=method, **options)
    for method in ("laplace", "bridge"):
        average(fits, evidence(fits, method, n_jobs=1), reference="fewest", draws=10)


def compile_ahead() -> None:
    """Compile the slowest kernels that a first session needs after EM, without waiting for EM."""
    data = prepare(NUMBERS)
    model = ModelSpec("VVV", 2, data.view)
    family = family_of(model)
    target = family.target(centre_data(data), model, resolve_prior(None, data), None)
    point = target.start_from_labels(LABELS, np.random.default_rng(0))
    family.chart(target, point).log_posterior(
        np.zeros((1, model.n_parameters)), DensityTerms(0.0, 0.0)
    )
    fit_grid(data, [ModelSpec("CCU", 1, data.view, n_factors=1)], FitOptions(n_jobs=1))
