"""Findings about a grid of fits that its table alone would not bring to notice."""

from collections.abc import Iterator

import numpy as np

from bmaclust.data.checks import LEAST_ROWS, check_table, drop_remedy, is_tied, name_columns
from bmaclust.data.dataset import prepare
from bmaclust.data.derived import derived_columns
from bmaclust.data.views import POWER
from bmaclust.em.grid import NOT_SETTLED, FitOptions, fit_grid
from bmaclust.em.objective import AT_ITS_FLOOR, ROUNDING_ADDED
from bmaclust.em.results import FittedGrid
from bmaclust.model.spec import model_grid
from bmaclust.support.alerts import Finding, listing
from bmaclust.support.arrays import TINY

# A model this close to the best in BIC may take weight.
CLOSE_BIC = 12.0
# A column is tried for skew if its skewness is above this, and this many standard errors.
LEAST_SKEWNESS, SKEWNESS_ERRORS = 0.5, 3.0
# The trial of powers must stay a small part of the fit: at most these rows and values of G.
TRIAL_ROWS, TRIAL_COMPONENTS = 400, 4
# Derived columns are sought on at most so many rows, in tables of at most so many columns.
DERIVED_ROWS, MOST_DERIVED_COLUMNS = 1000, 100
# These findings matter even where the best model has no spare component.
ALWAYS_KEPT = ("far values", "dependent columns", "empty rows")


def check_grid(grid: FittedGrid) -> list[Finding]:
    """Findings about the data and about the fits."""
    fitted = [*_skew(grid), *_unfinished(grid), *_no_rivals(grid)]
    found = check_table(grid.data, grid.settings.get("missing") == "model", grid.has_noise)
    if (
        grid.best.n_components <= max(grid.data.n_known, 1) and not fitted
    ):  # Then these have split nothing.
        found = [f for f in found if f.kind in ALWAYS_KEPT]
    if "dependent columns" not in dict(found):
        found += _derived(grid)
    return found + fitted


def _derived(grid: FittedGrid) -> Iterator[Finding]:
    data, best = grid.data, grid.first_view_best
    if best.n_components <= max(data.n_known, 1) or not 1 < data.n_columns <= MOST_DERIVED_COLUMNS:
        return
    cases = data.cases
    if not data.is_complete or data.far.any():
        usable = ~(np.isnan(cases.values) | data.far).any(axis=1) & (data.weights > 0)
        if usable.sum() < LEAST_ROWS:
            return
        cases = cases.take(usable)
    sample = cases.spread(DERIVED_ROWS)
    # Copies of a row lie next to each other, and would make any regression look exact.
    sample = sample.take(np.append(True, np.diff(sample.values, axis=0).any(axis=1)))
    if len(sample) < LEAST_ROWS or not np.ptp(sample.values, axis=0).all():
        return
    labels = grid.mixture(best).memberships(sample).argmax(axis=1)
    if columns := derived_columns(sample.values, labels):
        verb, them = ("are", "them") if len(columns) > 1 else ("is", "it")
        yield Finding(
            "derived columns",
            f"{name_columns(data, columns)} {verb} explained to over 99% by the other columns or "
            "their logs, as an area is by a length and a width. Such columns add little, and can "
            "put the rows on a curved sheet that a mixture tiles with components. Drop "
            f"{them}, or whichever were computed: {drop_remedy(data, columns)}.",
        )


def _unfinished(grid: FittedGrid) -> Iterator[Finding]:
    mark = grid.bic(grid.best) + CLOSE_BIC
    close = [grid.outcomes[model] for model in grid.fitted if grid.bic(model) < mark]
    if unfinished := [outcome.model for outcome in close if outcome.status != "ok"]:
        yield Finding(
            "not converged",
            f"EM did not converge for {listing(unfinished)}, which may take weight. "
            "See the reason in fits.table.",
        )
    if NOT_SETTLED in grid.outcomes[grid.best].reason:
        yield Finding(
            "not settled",
            f"The search has not settled: no fresh start reached the best fit, {grid.best}, again. "
            "Another random_seed may give a better BIC and other clusters. Raise n_starts, and "
            "rely only on what agrees between seeds.",
        )
    if AT_ITS_FLOOR in (reason := grid.outcomes[grid.best].reason):
        yield Finding("at a floor", f"{grid.best}: {reason.removesuffix(NOT_SETTLED).strip()}")
    if rounded := [outcome.model for outcome in close if ROUNDING_ADDED in outcome.reason]:
        yield Finding("rounding added", f"{listing(rounded)}: {ROUNDING_ADDED}")


def _no_rivals(grid: FittedGrid) -> Iterator[Finding]:
    best = grid.best
    larger = [o for model, o in grid.outcomes.items() if model.n_components > best.n_components]
    G = min((outcome.model.n_components for outcome in larger), default=0)
    rivals = [outcome for outcome in larger if outcome.model.n_components == G]
    if len(grid.fitted) == 1 and not rivals:
        rivals = [outcome for model, outcome in grid.outcomes.items() if model != best]
    if not rivals or any(outcome.parameters is not None for outcome in rivals):
        return
    example = max(rivals, key=lambda outcome: "collapsed" in outcome.reason)
    remedy = 'Give more distinct rows, or pass method="map", which fits every model.'
    if "max_parameters" in example.reason:
        remedy = "Raise max_parameters."
    elif "collapsed" in example.reason:
        remedy = (
            "That happens with few distinct values, or clusters narrower than "
            f"{np.sqrt(grid.min_variance):g} of the data's spread; for the last, lower "
            "min_variance."
        )
    yield Finding(
        "no rivals",
        f"Every {f'model with {G} components' if G else 'other model'} failed or was skipped, so "
        f"{best} is the best for want of a rival. {example.model}: {example.reason} {remedy}",
    )


def _skew(grid: FittedGrid) -> Iterator[Finding]:
    """Do fewer components fit better after powers? Skewness alone may come from the clusters."""
    data, best = grid.data, grid.best
    counts = sorted({m.n_components for m in grid.outcomes if m.n_components < best.n_components})
    if not counts or best.noise or best.n_known or any(view.name == POWER for view in grid.views):
        return
    mixture, sample = grid.mixture(best), data.cases.spread(TRIAL_ROWS)
    sample = mixture.complete(sample, np.random.default_rng(0))
    values = sample.values
    if data.far.any() or len(values) <= 3 * data.n_columns or not np.ptp(values, axis=0).all():
        return
    skewness = np.abs(np.mean(((values - values.mean(0)) / values.std(0)) ** 3, axis=0))
    skewed = skewness > max(LEAST_SKEWNESS, SKEWNESS_ERRORS * np.sqrt(6 / len(values)))
    skewed &= ~np.array([is_tied(column) for column in data.columns])
    if not skewed.any():
        return
    trial = prepare(values, data.standardized).transformed(POWER)
    counts = [*counts[:TRIAL_COMPONENTS], best.n_components]
    models = model_grid(sorted({best.structure, "EEE"}), counts, trial.view, best.n_factors or None)
    options = FitOptions(n_starts=1, tolerance=1e-4, n_jobs=1)
    outcomes = fit_grid(trial, list(models), options, [mixture.memberships(sample) + TINY**0.1])
    # Log-likelihoods of the trial's rows, in the user's units.
    m, n, mark = len(values), data.size, mixture.log_density(sample).sum()
    to_units, gains = trial.view.log_slopes(values).sum() - trial.view.log_jacobian, {}
    for outcome in (outcome for outcome in outcomes if outcome.parameters is not None):
        # A fit to a sample gains about ρ/2 on it that the other rows would not give.
        size = outcome.model.n_parameters
        gain = (outcome.log_likelihood + to_units - size / 2 * (1 - m / n) - mark) * n / m
        gains[outcome.model] = 2 * gain + (best.n_parameters - size) * np.log(n)
    winner = max(gains, key=gains.__getitem__, default=best)
    if (G := winner.n_components) < best.n_components and gains[winner] > CLOSE_BIC:
        order = np.argsort(-skewness)
        yield Finding(
            "skew",
            f"{name_columns(data, order[skewed[order]])} {'are' if skewed.sum() > 1 else 'is'} "
            f"skewed: with a power for each column, {G} component{'s' * (G > 1)} would fit better "
            f"than the best model's {best.n_components}, so some of those only follow the skew. "
            "Pass robust=True to bc.cluster, or transform the data first.",
        )
