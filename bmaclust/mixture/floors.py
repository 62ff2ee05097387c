"""Where the floors that define a degenerate fit are set, and what is said when one is broken."""

import numpy as np

from bmaclust.mixture.kernels.degeneracy import COLLAPSED, SPURIOUS, STARVED, Floors
from bmaclust.mixture.structures import Model
from bmaclust.support.arrays import Floats
from bmaclust.support.lanes import padded

# The least variance of a component in any direction, as a share of the data's in that direction.
# Being relative, it leaves nearly collinear columns their small but real variance.
MIN_VARIANCE = 1e-6

# Below this share of a column's variance, a variance is lost in the rounding of the moments.
ROUNDING_VARIANCE = 1e-13

# A search over partitions finds a handful of rows that happen to lie near a plane. So a component
# with less than this multiple of the rows that it needs, plus a few, must not be thinner in any
# direction than `THINNESS` of the variance within components.
FEW_ROWS_FACTOR, FEW_ROWS_EXTRA = 2, 4
THINNESS = 2e-3

# Half a row tells a component that holds one outlier from one that has emptied.
LEAST_MASS = 0.5

# The least rounding variance, as a multiple of the variance floor.
LEAST_BLUR = 1e3


def rows_needed(model: Model, n_columns: int) -> int:
    """The distinct rows that one component needs for the parts that are its own."""
    volume, shape, orientation = model.letters
    if orientation == "V" or (orientation, shape) == ("E", "V"):
        return n_columns + 1
    return 2 if "V" in (volume, shape) else 1


def rows_needed_in_all(model: Model, n_columns: int) -> int:
    """The distinct rows that the whole model needs, counting its shared parts."""
    shared = n_columns if model.letters.orientation == "E" else 1
    return max(model.n_components * rows_needed(model, n_columns), model.n_components + shared)


def covariance_floor(covariance: Floats, min_variance: float) -> Floats:
    """The matrix (p, p) that a component's covariance must exceed."""
    return min_variance * covariance + ROUNDING_VARIANCE * np.diag(np.diag(covariance))


def base_floors(covariance: Floats, min_variance: float) -> Floors:
    """The floors on variance alone, which are all that MAP needs."""
    p = len(covariance)
    floor = covariance_floor(covariance, min_variance)
    deviations = np.sqrt(np.diag(floor))
    # Through the correlations, since small eigenvalues are lost beside a column in large units.
    least = np.linalg.eigvalsh(floor / np.outer(deviations, deviations))[0] * deviations.min() ** 2
    matrix = np.zeros((p, padded(p)))
    matrix[:, :p] = floor
    return Floors(matrix, max(float(least), 0.0), 0.0, 0.0, THINNESS)


def likelihood_floors(base: Floors, model: Model) -> Floors:
    """The floors of a maximum-likelihood fit."""
    needed = rows_needed(model, len(base.covariance))
    if needed == 1:
        return base._replace(rows=LEAST_MASS)
    few_rows = FEW_ROWS_FACTOR * needed + FEW_ROWS_EXTRA
    return base._replace(rows=float(needed), few_rows=float(few_rows))


def rounding_variance(values: Floats, min_variance: float) -> Floats:
    """h²/12 for each column, where h is the typical gap between its distinct values."""
    gaps = [np.median(np.diff(np.unique(column))) for column in values.T]
    return np.maximum(np.square(gaps) / 12, LEAST_BLUR * min_variance * values.var(axis=0))


def explain_rejection(status: int, model: Model, n_columns: int, min_variance: float) -> str:
    """Why no start of a model survived, given the commonest rejection."""
    needed = rows_needed(model, n_columns)
    causes = {
        COLLAPSED: f"a variance collapsed below {min_variance:g} of the data's",
        STARVED: f"a component held fewer than the {needed} distinct rows that it needs",
        SPURIOUS: "a component of very few rows was nearly flat, which is a spurious optimum",
    }
    if status == STARVED and needed == 1:
        return "Every start was degenerate: most often, a component emptied."
    return f"Every start was degenerate: most often, {causes[status]}."
