"""The table of fit indices by which a latent profile analysis chooses its number of classes."""

from typing import Any

import numpy as np
import pandas as pd

from bmaclust.analysis.likelihood_ratio import RatioTest, bootstrap_ratios, replicate_optima
from bmaclust.analysis.residuals import pattern_statistics
from bmaclust.em.grid import FitOptions
from bmaclust.em.results import FittedGrid
from bmaclust.model.spec import ModelSpec
from bmaclust.report.cluster_tables import relative_entropy
from bmaclust.result.fits import Fits, fitted_grid
from bmaclust.support.alerts import Kind, listing, warn
from bmaclust.support.arguments import check_count, check_seed
from bmaclust.support.parallel.workers import interruptibly

UNTESTED = RatioTest(np.nan, np.nan, 0)
# A test is warned of if fewer than this share of its replicates could be fitted.
LEAST_FITTED_SHARE = 0.8


def fit_indices(
    fits: Fits,
    structure: Any = None,
    n_bootstrap: int = 99,
    *,
    random_seed: Any = 0,
    n_jobs: int | None = -1,
    executor: Any = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Tabulate the fit indices of one structure, and test each G against G − 1.

    Parameters
    ----------
    fits : Fits
    structure : str or tuple, optional
        Such as ``"EEE"``; by default that of the best fit. A tuple is a model's key without its G:
        ``("VVI", "power")``, or ``("CUU", 2)`` for two factors.
    n_bootstrap : int, default 99
        Tables to draw for each test. The least p-value is 1/(`n_bootstrap` + 1). Each table is
        searched with the settings of `fits`. With 0, no test is made.
    random_seed, n_jobs, executor, progressbar
        As in `fit`.

    Returns
    -------
    pandas.DataFrame
        A row for each G, in order, indexed by ``n_components``. The likelihood is on the working
        scale, as in `Fits.table`, and for all five criteria smaller is better.

        - ``log_likelihood``, and ``n_parameters``, ρ.
        - ``aic``, ``bic``, ``sabic``, ``caic``: −2 log L plus ρ times 2, log n, log((n + 2)/24)
          and log n + 1. ``icl`` is as in `Fit`.
        - ``entropy``: the relative entropy, which is 1 if every row's component is certain.
        - ``smallest_size``, ``smallest_share``: the rows that the smallest component is given.
          Only the share uses any sampling weights.
        - ``blrt``: twice the gain in log L over G − 1. ``blrt_p`` is its parametric bootstrap
          p-value, with the Monte Carlo error ``blrt_mcse``. It rests on ``blrt_replicates``
          tables: those to which both models could be fitted.
        - For latent classes without known labels: ``g_squared`` and ``chi_squared``, the
          likelihood-ratio and Pearson statistics of the table of response patterns, and their
          ``df``, its number of cells less 1 + ρ. As in poLCA, only complete rows enter. With fewer
          than 5 of those for each cell, the χ² law does not hold, and a warning says so.
        - ``status``: as in `Fits.table`, with two more. ``"improved"``: fresh starts found a better
          optimum than the one in `fits`, and the row shows it. ``"not replicated"``: they did not
          reach the row's optimum again. The row shows the best one found, but a better one may
          exist, which would change its indices and the likelihood ratios on both sides of it.
          A model without a fit has no indices.

    Notes
    -----
    `fit` searches hardest for the models that may take weight. So every row's optimum is first
    checked by fresh starts, up to 180 of them on small data.

    The test asks whether G − 1 Gaussians of this structure fit, not whether there are G groups.
    Skew, ties, and correlation that the structure lacks all make it reject: see ``fits.findings``.

    Examples
    --------
    >>> import bmaclust as bc
    >>> from sklearn.datasets import load_iris
    >>> fits = bc.fit(load_iris().data, range(1, 4), "VVV")
    >>> bc.fit_indices(fits, "VVV", n_bootstrap=19).loc[2, "blrt_p"].item()
    0.05
    """
    grid, count = fitted_grid(fits), check_count("n_bootstrap", n_bootstrap, least=0)
    seed = check_seed(random_seed)
    options = FitOptions(seed=seed, n_jobs=n_jobs, executor=executor, progressbar=progressbar)
    models = _models_of(grid, structure)
    smaller = {
        model: models[G - 1]
        for G, model in models.items()
        if model in grid.fitted and models.get(G - 1) in grid.fitted
    }
    if count and smaller:
        _check_testable(grid, smaller)
    better, doubtful = replicate_optima(grid, models.values(), options)
    statuses = {model: better.outcomes[model].status for model in models.values()}
    statuses |= {m: "improved" for m in statuses if better.outcomes[m] is not grid.outcomes[m]}
    fitted = [model for model in statuses if model in grid.fitted]
    if fitted and statuses[best := min(fitted, key=better.bic)] == "improved":
        warn(
            Kind.NOT_SETTLED,
            f"Fresh starts found a better optimum for {best} than these fits hold, and it has the "
            "best BIC in this table. To have it in the fits too, raise n_starts in bc.fit.",
        )
    statuses |= dict.fromkeys(doubtful, "not replicated")
    tests = bootstrap_ratios(grid, better, smaller, count, options) if count and smaller else {}
    if few := [m for m, test in tests.items() if test.replicates < LEAST_FITTED_SHARE * count]:
        warn(
            Kind.FEW_REPLICATES,
            f"Many of the bootstrap's tables had no fit for {listing(few)} or for the model before "
            "it, so those tests rest on fewer: see blrt_replicates. Raise n_bootstrap, or choose a "
            "structure with fewer parameters.",
        )
    table = interruptibly(_indices, better, models)
    names = ["blrt_p", "blrt_mcse", "blrt_replicates"]
    found = [tests.get(model, UNTESTED) for model in models.values()]
    table["blrt"] = 2 * (table["log_likelihood"] - table["log_likelihood"].rename(lambda G: G + 1))
    table = table.join(pd.DataFrame(found, table.index, names))
    if not grid.data.n_columns and not grid.data.n_known:
        table = table.assign(**interruptibly(pattern_statistics, better, list(models.values())))
    return table.assign(status=list(statuses.values()))


def _models_of(grid: FittedGrid, structure: Any) -> dict[int, ModelSpec]:
    """The grid's models of one structure, by G."""
    if structure is None:
        # With one component, a model may stand for a structure of another name.
        asked = grid.aliases.get(best := grid.best) or (best.structure,)
        structure = (best.structure if best.structure in asked else asked[0], *best.key[2:])
    parts = structure.split() if isinstance(structure, str) else structure
    if not isinstance(parts, tuple | list) or not parts:
        raise ValueError(f'structure={structure!r} names no structure. Write it as "EEE".')
    counts = sorted({model.n_components for model in grid.outcomes})
    models = {G: grid.find((parts[0], G, *parts[1:])) for G in counts}
    models = {G: model for G, model in models.items() if model in grid.outcomes}
    if not models or max(models) == 1 < counts[-1]:
        raise ValueError(f"These fits do not hold {structure!r}. Add it to structures in bc.fit.")
    return models


def _check_testable(grid: FittedGrid, smaller: dict[ModelSpec, ModelSpec]) -> None:
    remedy = "For the other indices, pass n_bootstrap=0."
    if grid.settings.get("method") == "supplied":
        raise ValueError(f"The bootstrap cannot repeat a search that was made elsewhere. {remedy}")
    if grid.data.n_known:
        raise ValueError(f"The bootstrap cannot tell which rows would have known_labels. {remedy}")
    grid.data.require_likelihood("The bootstrap test", remedy)
    if (grid.data.weights != grid.data.weights.round()).any():
        raise ValueError(f"The bootstrap needs a sample_weight of whole counts of rows. {remedy}")
    tested = dict.fromkeys([*smaller.values(), *smaller])
    if unfinished := [model for model in tested if grid.outcomes[model].status != "ok"]:
        warn(
            Kind.NOT_CONVERGED,
            f"EM was not run to convergence for {listing(unfinished)}, so their likelihood ratios "
            "are not exact. See the reason in fits.table.",
        )


def _indices(grid: FittedGrid, models: dict[int, ModelSpec]) -> pd.DataFrame:
    n, weights, rows = grid.data.size, grid.data.weights, []
    penalties = {"aic": 2, "bic": np.log(n), "sabic": np.log((n + 2) / 24), "caic": np.log(n) + 1}
    for G, model in models.items():
        outcome, entropy, size, weight = grid.outcomes[model], np.nan, np.nan, np.nan
        if model in grid.fitted:
            memberships = grid.mixture(model).memberships(grid.data.cases)
            entropy = relative_entropy(memberships, weights)
            labels, both = memberships.argmax(axis=1), (grid.data.cases.counts, weights)
            size, weight = (np.bincount(labels, own, G)[:G].min() for own in both)
        deviance, count = -2 * outcome.log_likelihood, model.n_parameters
        rows.append(
            {
                "log_likelihood": outcome.log_likelihood,
                "n_parameters": count,
                **{name: deviance + count * penalty for name, penalty in penalties.items()},
                "icl": outcome.bic(n) - 2 * outcome.log_certainty,
                "entropy": entropy,
                "smallest_size": size,
                "smallest_share": weight / n,
            }
        )
    return pd.DataFrame(rows, pd.Index(list(models), name="n_components"))
