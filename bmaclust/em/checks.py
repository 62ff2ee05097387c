"""Warnings about a grid of fits that the table alone would not bring to notice."""

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.em.degeneracy import ROUNDING_VARIANCE
from bmaclust.em.grid import ROUNDING_ADDED
from bmaclust.em.results import FittedGrid
from bmaclust.support.alerts import listing, warn

# An eigenvalue of the correlation matrix below this is an exact linear relation, up to rounding.
COLLINEAR = 2 * ROUNDING_VARIANCE

# A column takes part in a relation if it has this share of the largest coefficient.
INVOLVED = 0.01

# A model this close to the best in BIC may take weight.
CLOSE_BIC = 12.0


def warn_if_collinear(data: Dataset) -> None:
    """Name the columns of an exact linear relation, which rules out every oriented structure."""
    if not 1 < data.n_columns < data.n_rows - 1:
        return
    variances, axes = np.linalg.eigh(np.corrcoef(data.working.T))
    if variances[0] < COLLINEAR:
        sizes = np.abs(axes[:, variances < COLLINEAR]).max(axis=1)
        names = data.table.columns[sizes > INVOLVED * sizes.max()].tolist()
        warn(
            f"Columns {listing(map(repr, names))} are linearly dependent, so no structure with an "
            "orientation has a maximum-likelihood fit, and the others will spend components on "
            "the dependence. Drop one of these columns."
        )


def warn_about_outcomes(grid: FittedGrid) -> None:
    """Warn of contenders that are not plain optima, and of a choice of G forced by collapse."""
    best = next(iter(grid.fitted))
    close = [grid.outcomes[m] for m in grid.fitted if grid.bic(m) - grid.bic(best) < CLOSE_BIC]
    if unfinished := [outcome.model for outcome in close if outcome.status != "ok"]:
        warn(
            f"EM did not converge for {listing(unfinished)}, which may take weight. "
            "See the reason in fits.table."
        )
    if rounded := [outcome.model for outcome in close if ROUNDING_ADDED in outcome.reason]:
        warn(f"{listing(rounded)}: {ROUNDING_ADDED}")
    G = best.n_components + 1
    successors = [outcome for model, outcome in grid.outcomes.items() if model.n_components == G]
    if (
        successors
        and all(outcome.parameters is None for outcome in successors)
        and any("collapsed" in outcome.reason for outcome in successors)
    ):
        warn(
            f"Every model with {G} components was degenerate, so the best model has {G - 1} for "
            "want of a rival. That happens with few distinct values, a gross outlier, or clusters "
            f"narrower than {np.sqrt(grid.min_variance):g} of the data's spread; for the "
            "last, lower min_variance."
        )
