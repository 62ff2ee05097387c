"""The floors below which a fit of one of the 14 structures is degenerate."""

import numpy as np

from bmaclust.data.moments import weighted_covariance
from bmaclust.families.gaussian.kernels.rejection import Floors
from bmaclust.families.gaussian.structures import letters_of
from bmaclust.model.resolution import (
    MOST_TIE_FLOOR,
    ROUNDING_VARIANCE,
    ScaleRows,
    column_floors,
    measure_ties,
    tie_floor,
)
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Booleans, Floats
from bmaclust.support.lanes import padded

# A search over partitions finds a handful of rows that happen to lie near a plane. So a component
# with less than this multiple of the rows that it needs, plus a few, must not be very thin.
FEW_ROWS_FACTOR, FEW_ROWS_EXTRA = 1.5, 4


# In EVE and VVE the shared axes turn to face whichever component is flattest, so each needs this
# many rows for every column beyond the p + 1 that make its scatter invertible.
SPARE_ROWS_PER_COLUMN = 0.25


# The least rounding variance, as a multiple of the variance floor.
LEAST_ROUNDING = 1e3


def rows_needed(model: ModelSpec) -> tuple[int, int]:
    """The distinct rows that a component needs for its own parts, and that the model needs."""
    (volume, shape, orientation), p, G = letters_of(model), model.n_columns, model.n_components
    own = 2 if "V" in (volume, shape) else 1
    if orientation == "V":
        own = p + 1
    elif (orientation, shape) == ("E", "V"):
        own = p + 1 + int(SPARE_ROWS_PER_COLUMN * p)
    return own, max(G * own, G + (p if orientation == "E" else 1))


def covariance_floor(rows: ScaleRows, min_variance: float, ties: bool = True) -> Floats:
    """The matrix (p, p) that a component's covariance must exceed."""
    covariance = weighted_covariance(rows.typical, rows.weights)
    deviations = np.sqrt(np.diag(covariance))
    sizes = np.outer(deviations, deviations)
    variances, axes = np.linalg.eigh(covariance / sizes)
    variances = np.maximum(variances, 0) + ROUNDING_VARIANCE
    whitener = axes / np.sqrt(variances)
    tied = tie_floor(rows, ties) / deviations**2
    shares, directions = np.linalg.eigh(whitener.T @ (tied[:, None] * whitener))
    shares = np.maximum(np.minimum(shares, MOST_TIE_FLOOR), min_variance)
    root = (axes * np.sqrt(variances)) @ directions * np.sqrt(shares)
    return root @ root.T * sizes + np.diag(rows.variances()[1])


def breaks_floor(covariances: Floats, floor: Floats) -> Booleans:
    """Whether any of a mixture's covariances (..., G, p, p) fails to exceed `floor`."""
    deviations = np.sqrt(np.diag(floor))
    excess = (covariances - floor) / np.outer(deviations, deviations)
    excess = np.nan_to_num(excess, nan=-1, posinf=-1, neginf=-1)
    return np.linalg.eigvalsh(excess).min(axis=(-2, -1)) < 0


def base_floors(
    rows: ScaleRows, min_variance: float, ties: bool = True, compact: bool = False
) -> Floors:
    """The floors on variance, which all structures share."""
    p, columns = rows.values.shape[1], column_floors(rows, min_variance, ties)
    if compact:
        return Floors(covariance=np.zeros((0, p)), columns=columns, variance=float(columns.min()))
    floor = covariance_floor(rows, min_variance, ties)
    deviations = np.sqrt(np.diag(floor))
    # Through the correlations, since small eigenvalues are lost beside a column in large units.
    least = np.linalg.eigvalsh(floor / np.outer(deviations, deviations))[0] * deviations.min() ** 2
    matrix = np.zeros((p, padded(p)))
    matrix[:, :p] = floor
    return Floors(covariance=matrix, columns=columns, variance=max(float(least), 0.0))


def few_rows(model: ModelSpec) -> float:
    """The distinct rows below which a thin component is taken to be spurious."""
    needed = rows_needed(model)[0]
    return 0.0 if needed == 1 else FEW_ROWS_FACTOR * needed + FEW_ROWS_EXTRA


def rounding_variance(rows: ScaleRows, min_variance: float) -> Floats:
    """For each column, a variance that, added to a component's, keeps it above the floor."""
    rounding = measure_ties(rows)[0]
    return np.maximum(rounding, LEAST_ROUNDING * min_variance * rows.variances()[0])
