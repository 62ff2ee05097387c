"""The density of a Gaussian mixture, its memberships, and draws from it."""

import numpy as np

from bmaclust.mixture.parameters import Parameters
from bmaclust.support.arrays import CHUNK_FLOATS, Floats, Integers
from bmaclust.support.interrupt import check_stop

# Rows handled at once, so that temporaries stay in cache whatever n, G and p are.
LEAST_CHUNK_ROWS, MOST_CHUNK_ROWS = 64, 8192


def evaluate(values: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
    """Memberships (n, G) and log density (n,) of rows (n, p) under one mixture."""
    weights, means, covariances = parameters
    whiten: np.ufunc
    if parameters.is_compact:
        deviations = np.sqrt(covariances)
        whiten, whiteners = np.multiply, 1 / deviations[:, None, :]
    else:
        roots = np.linalg.cholesky(covariances)
        deviations = np.diagonal(roots, axis1=1, axis2=2)
        whiten, whiteners = np.matmul, np.linalg.inv(roots).mT
    with np.errstate(divide="ignore"):
        constants = np.log(weights) - np.log(deviations).sum(axis=1)
    constants -= 0.5 * values.shape[1] * np.log(2 * np.pi)
    memberships = np.empty((len(values), len(weights)))
    log_density = np.empty(len(values))
    size = int(np.clip(CHUNK_FLOATS // means.size, LEAST_CHUNK_ROWS, MOST_CHUNK_ROWS))
    for start in range(0, len(values), size):
        check_stop()
        rows = slice(start, start + size)
        whitened = whiten(values[rows] - means[:, None, :], whiteners)
        terms = constants[:, None] - 0.5 * np.einsum("gij,gij->gi", whitened, whitened)
        largest = terms.max(axis=0)
        if not np.isfinite(largest).all():
            raise ValueError(
                f"Row {start + np.isfinite(largest).argmin()} is so far from every component "
                "that its density cannot be computed. Check its values and units."
            )
        terms = np.exp(terms - largest)
        totals = terms.sum(axis=0)
        memberships[rows] = (terms / totals).T
        log_density[rows] = largest + np.log(totals)
    return memberships, log_density


def simulate(
    parameters: Parameters, n_rows: int, rng: np.random.Generator
) -> tuple[Floats, Integers]:
    """Rows (n, p) drawn from one mixture, and the component that gave each."""
    weights, means, covariances = parameters
    labels = rng.choice(len(weights), size=n_rows, p=weights / weights.sum())
    values = rng.standard_normal((n_rows, means.shape[1]))
    for component, root in enumerate(np.linalg.cholesky(covariances)):
        rows = labels == component
        values[rows] = means[component] + values[rows] @ root.T
    return values, labels
