"""Where the floors that define a degenerate fit are set, and what is said when one is broken."""

from typing import NamedTuple

import numpy as np

from bmaclust.data.columns import count_values, tie_chance
from bmaclust.data.dataset import Dataset
from bmaclust.data.moments import column_moments, weighted_covariance
from bmaclust.families.gaussian.kernels.rejection import COLLAPSED, SPURIOUS, TOO_FEW_ROWS, Floors
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Booleans, Floats
from bmaclust.support.lanes import padded

# The least variance of a component in any direction, as a share of the data's in that direction.
# Being relative, it leaves nearly collinear columns their small but real variance.
MIN_VARIANCE = 1e-6

# Below this share of a column's variance, a variance is lost in the rounding of the moments.
ROUNDING_VARIANCE = 1e-14

# A search over partitions finds a handful of rows that happen to lie near a plane. So a component
# with less than this multiple of the rows that it needs, plus a few, must not be thinner in any
# direction than `THINNESS` of the variance within components.
FEW_ROWS_FACTOR, FEW_ROWS_EXTRA = 1.5, 4
THINNESS = 1e-2

# In EVE and VVE the shared axes turn to face whichever component is flattest, so each needs this
# many rows for every column beyond the p + 1 that make its scatter invertible.
SPARE_ROWS_PER_COLUMN = 0.25

# A column recorded in steps of h has rounding variance h²/12. A component below that sits on a tied
# value. The floor applies in full once two rows tie with this probability, and in proportion below.
HEAVY_TIES = 0.25

# ... but it never exceeds this share of the data's variance in a direction, since columns that
# nearly copy each other were not rounded independently.
MOST_TIE_FLOOR = 0.05

# Ties are counted on at most this many rows.
TIE_ROWS = 20_000

# Half a row tells a component that holds one outlier from one that has emptied.
LEAST_MASS = 0.5

# The least rounding variance, as a multiple of the variance floor.
LEAST_ROUNDING = 1e3


def rows_needed(model: ModelSpec) -> int:
    """The distinct rows that one component needs for the parts that are its own."""
    (volume, shape, orientation), n_columns = model.letters, model.n_columns
    if orientation == "V":
        return n_columns + 1
    if (orientation, shape) == ("E", "V"):
        return n_columns + 1 + int(SPARE_ROWS_PER_COLUMN * n_columns)
    return 2 if "V" in (volume, shape) else 1


def rows_needed_in_all(model: ModelSpec) -> int:
    """The distinct rows that the whole model needs, counting its shared parts."""
    shared = model.n_columns if model.letters.orientation == "E" else 1
    return max(model.n_components * rows_needed(model), model.n_components + shared)


class ScaleRows(NamedTuple):
    """What floors are measured on: rows (n, p) with NaN where missing, and their weights.

    `typical` has no missing cell, and no far value, which would inflate a floor. Only the limit
    that floating point sets depends on those.
    """

    values: Floats
    typical: Floats
    weights: Floats

    @classmethod
    def of(cls, data: Dataset) -> "ScaleRows":
        """From a data set."""
        return cls(data.working, data.typical, data.weights)

    def variances(self) -> tuple[Floats, Floats]:
        """Each column's variance without its far values, and the least that floats resolve."""
        typical, whole = (column_moments(v, self.weights)[1] for v in (self.typical, self.values))
        return typical, ROUNDING_VARIANCE * whole


def measure_ties(rows: ScaleRows) -> tuple[Floats, Floats]:
    """For each column, h²/12 for its typical step h, and the probability that two rows tie."""
    some = slice(None, None, 1 + len(rows.values) // TIE_ROWS)
    values, variances, chances = rows.typical[some] + 0 * rows.values[some], [], []
    for column in values.T:
        levels, counts = count_values(column, rows.weights[some])
        steps = np.sort(np.diff(levels))
        variances.append(steps[(len(steps) - 1) // 2] ** 2 / 12 if len(steps) else 0.0)
        chances.append(tie_chance(counts))
    return np.array(variances), np.array(chances)


def _tie_floor(rows: ScaleRows, ties: bool) -> Floats:
    if not ties:
        return np.zeros(rows.values.shape[1])
    rounding, chances = measure_ties(rows)
    return rounding * np.minimum(chances / HEAVY_TIES, 1)


def covariance_floor(rows: ScaleRows, min_variance: float, ties: bool = True) -> Floats:
    """The matrix (p, p) that a component's covariance must exceed."""
    covariance = weighted_covariance(rows.typical, rows.weights)
    deviations = np.sqrt(np.diag(covariance))
    sizes = np.outer(deviations, deviations)
    variances, axes = np.linalg.eigh(covariance / sizes)
    variances = np.maximum(variances, 0) + ROUNDING_VARIANCE
    whitener = axes / np.sqrt(variances)
    tied = _tie_floor(rows, ties) / deviations**2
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
    tied = _tie_floor(rows, ties)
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


def explain_rejection(status: int, model: ModelSpec, min_variance: float) -> str:
    """Why no start of a model survived, given the commonest rejection."""
    needed = model.family.rows_needed(model)[0]
    causes = {
        COLLAPSED: f"a variance collapsed onto ties, or below {min_variance:g} of the data's",
        TOO_FEW_ROWS: f"a component held fewer than the {needed} distinct rows that it needs",
        SPURIOUS: "a component of very few rows was nearly flat, which is a spurious optimum",
    }
    if status == TOO_FEW_ROWS and needed == 1:
        return "Every start was degenerate: most often, a component emptied."
    return f"Every start was degenerate: most often, {causes[status]}."
