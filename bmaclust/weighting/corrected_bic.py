"""BIC with a correction for few rows, like the one that turns AIC into AICc."""

import numpy as np

from bmaclust.em.results import FittedGrid
from bmaclust.weighting.scores import Score, Scores, bic_scores


def corrected_bic_scores(grid: FittedGrid) -> Scores:
    """−BICc/2, where BICc = −2 log L + ρ log n · N/(N − ρ − 1) and N counts the observed cells.

    A model with ρ ≥ N − 1 takes no weight.
    """
    data, by_model = grid.data, bic_scores(grid).by_model
    cells, log_rows = data.n_cells, np.log(data.size)
    for model in grid.fitted:
        score, count = by_model[model], model.n_parameters
        if (spare := cells - count - 1) > 0:
            extra = count * log_rows * (cells / spare - 1)
            by_model[model] = score._replace(log_value=score.log_value - extra / 2)
        else:
            reason = f"It has {count} parameters for {cells:g} values."
            by_model[model] = Score(np.nan, np.nan, "too many parameters", reason, counts=False)
    return Scores("bicc", by_model)
