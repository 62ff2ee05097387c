"""The floors below which a fit of one of the 14 structures is degenerate."""

import numpy as np

from bmaclust.data.moments import weighted_covariance
from bmaclust.em.degeneracy import LEAST_MASS
from bmaclust.families.gaussian.kernels.rejection import Floors
from bmaclust.families.gaussian.structures import letters_of
from bmaclust.model.resolution import (
    MOST_TIE_FLOOR,
    ROUNDING_VARIANCE,
    ScaleRows,
    measure_ties,
    tie_floor,
)
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Booleans, Floats
from bmaclust.support.lanes import padded

# A search over partitions finds a handful of rows that happen to lie near a plane. So a component
# with less than this multiple of the rows that it needs, plus a few, must not be thinner in any
# direction than `THINNESS` of the variance within components.
FEW_ROWS_FACTOR, FEW_ROWS_EXTRA = 1.5, 4


THINNESS = 1e-2


# In EVE and VVE the shared axes turn to face whichever component is flattest, so each needs this
# many rows for every column beyond the p + 1 that make its scatter invertible.
SPARE_ROWS_PER_COLUMN = 0.25


# The least rounding variance, as a multiple of the variance floor.
LEAST_ROUNDING = 1e3


def rows_needed(model: ModelSpec) -> int:
    """The distinct rows that one component needs for the parts that are its own."""
    (volume, shape, orientation), n_columns = letters_of(model), model.n_columns
    if orientation == "V":
        return n_columns + 1
    if (orientation, shape) == ("E", "V"):
        return n_columns + 1 + int(SPARE_ROWS_PER_COLUMN * n_columns)
    return 2 if "V" in (volume, shape) else 1


def rows_needed_in_all(model: ModelSpec) -> int:
    """The distinct rows that the whole model needs, counting its shared parts."""
    shared = model.n_columns if letters_of(model).orientation == "E" else 1
    return max(model.n_components * rows_needed(model), model.n_components + shared)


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
    """The floors on variance alone, which are all that MAP needs."""
    p, (variances, resolved) = rows.values.shape[1], rows.variances()
    tied = tie_floor(rows, ties)
    shares = np.maximum(np.minimum(tied / variances, MOST_TIE_FLOOR), min_variance)
    columns = shares * variances + resolved
    if compact:
        return Floors(covariance=np.zeros((0, p)), columns=columns, variance=float(columns.min()))
    floor = covariance_floor(rows, min_variance, ties)
    deviations = np.sqrt(np.diag(floor))
    # Through the correlations, since small eigenvalues are lost beside a column in large units.
    least = np.linalg.eigvalsh(floor / np.outer(deviations, deviations))[0] * deviations.min() ** 2
    matrix = np.zeros((p, padded(p)))
    matrix[:, :p] = floor
    return Floors(covariance=matrix, columns=columns, variance=max(float(least), 0.0))


def row_floors(model: ModelSpec) -> tuple[float, float, float]:
    """The `rows`, `few_rows` and `thinness` in the `Floors` of a maximum-likelihood fit."""
    if (needed := rows_needed(model)) == 1:
        return LEAST_MASS, 0.0, 0.0
    return needed, FEW_ROWS_FACTOR * needed + FEW_ROWS_EXTRA, THINNESS


def rounding_variance(rows: ScaleRows, min_variance: float) -> Floats:
    """For each column, a variance that, added to a component's, keeps it above the floor."""
    rounding = measure_ties(rows)[0]
    return np.maximum(rounding, LEAST_ROUNDING * min_variance * rows.variances()[0])
