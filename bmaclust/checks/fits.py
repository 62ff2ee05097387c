"""Findings about a grid of fits that its table alone would not bring to notice."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bmaclust.checks.derived_columns import derived_columns
from bmaclust.checks.latent_classes import hidden_classes, local_dependence
from bmaclust.checks.narrow_groups import SOME_VALUES, Projections
from bmaclust.checks.one_population import one_population_leads, skewness
from bmaclust.checks.table import (
    LEAST_ROWS,
    check_table,
    count_distinct_rows,
    drop_remedy,
    is_tied,
    name_columns,
)
from bmaclust.data.views import PLAIN, POWER
from bmaclust.em.grid import FitOptions, fit_grid, why_skipped
from bmaclust.em.results import CLEAR_LEAD, FittedGrid
from bmaclust.families.gaussian.em import breaks_floor, covariance_floor
from bmaclust.model.mixture import Mixture
from bmaclust.model.resolution import ScaleRows
from bmaclust.model.runs import Cause
from bmaclust.model.spec import model_grid
from bmaclust.support.alerts import Finding, Kind, listing
from bmaclust.support.arrays import TINY
from bmaclust.support.display import counted

# A model this close to the best in BIC may take weight.
CLOSE_BIC = 12.0
# A column is tried for skew if its skewness is above this, and this many standard errors.
LEAST_SKEWNESS, SKEWNESS_ERRORS = 0.5, 3.0
# The trial of powers must stay a small part of the fit: at most these rows and values of G.
TRIAL_ROWS, TRIAL_COMPONENTS = 400, 4
# A lower floor is tried with three structures, or with all in a grid of so few models.
FEW_MODELS = 30
# Derived columns are sought on at most so many rows, in tables of at most so many columns.
DERIVED_ROWS, MOST_DERIVED_COLUMNS = 1000, 100
# These findings matter even where the best model has no spare component.
ALWAYS_KEPT = {Kind.FAR_VALUES, Kind.DEPENDENT_COLUMNS, Kind.EMPTY_ROWS, Kind.SURVEY_WEIGHTS}
ALWAYS_KEPT |= {Kind.UNEVEN_WEIGHTS, Kind.SIMILAR_LEVELS, Kind.MANY_LEVELS, Kind.NON_RESPONSE}


def check_grid(grid: FittedGrid, projections: Projections) -> list[Finding]:
    """Findings about the data, and then about the fits. `projections` are of the plain view."""
    fitted = [*_skew(grid), *_floor(grid, projections), *_unfinished(grid), *_no_rivals(grid)]
    found = check_table(grid.data, grid.settings.get("missing") == "model", grid.has_noise)
    if grid.best.n_components <= max(grid.data.n_known, 1) and not fitted:
        found = [f for f in found if f.kind in ALWAYS_KEPT]  # The others have split nothing.
    # With dependent columns, one Gaussian has no likelihood.
    if grid.data.n_columns and Kind.DEPENDENT_COLUMNS not in dict(found):
        found += [*_derived(grid), *_one_population(grid)]
    if grid.data.table.categories:
        found += [] if Kind.MANY_LEVELS in dict(found) else hidden_classes(grid)
        found += local_dependence(grid)
    return found + fitted


def could_fit_more(grid: FittedGrid) -> bool:
    """Whether some model with one component more than the grid's largest would not be skipped."""
    G, n = max(model.n_components for model in grid.outcomes), count_distinct_rows(grid.data)
    options = FitOptions(max_parameters=grid.settings.get("max_parameters"))
    # A posterior mode needs only a row for each component.
    spared = {Cause.TOO_FEW_ROWS} if grid.settings.get("method") == "map" and n > G else set()
    larger = (replace(m, n_components=G + 1) for m in grid.outcomes if m.n_components == G)
    return any(why_skipped(model, n, options).keys() <= spared for model in larger)


def _one_population(grid: FittedGrid) -> Iterator[Finding]:
    best = grid.first_view_best if grid.best.n_components == 1 else grid.best
    if best.n_components == 1 or best.n_known or grid.bic(best) - grid.bic(grid.best) > CLEAR_LEAD:
        return
    if (contest := one_population_leads(grid)) is None:
        return
    single, mixture, lead = contest
    parts = [counted(single.n_factors, "factor")] * (single.n_factors > 0)
    parts += ["a power for each column"] * (single.view.name == POWER)
    causes = ["correlation"] * (single.n_factors > 0 or single.structure == "EEE")
    causes += ["skew"] * (single.view.name == POWER)
    remedy = "Do not report them as groups without other evidence"
    if single.n_factors:
        remedy += "; to seek groups beyond the factors, pass structures=bc.FACTOR_STRUCTURES"
    elif single.view.name == PLAIN:
        remedy += ", and fit all structures with n_components from 1"
    yield Finding(
        Kind.ONE_POPULATION if lead > CLEAR_LEAD else Kind.PERHAPS_ONE_POPULATION,
        f"The table is explained {'better' if lead > CLEAR_LEAD else 'as well'} by one population: "
        f"a single Gaussian{' with ' * bool(parts)}{listing(parts)} ({single}) leads the best "
        f"mixture tried ({mixture}) by {lead:.1f} BIC points. So the components of {best} may only "
        f"follow {listing(causes) or 'chance'}. {remedy}.",
    )


def _floor(grid: FittedGrid, projections: Projections) -> Iterator[Finding]:
    """Try a lower floor on variance, if a group of distinct values lies below the grid's."""
    best, data = grid.best, grid.views[grid.best.view]
    projections = projections if best.view == projections.view else Projections(data)
    if (narrow := projections.narrowest_group(grid.min_variance, SOME_VALUES)) is None:
        return
    models = [m for m in grid.outcomes if (m.view, m.noise) == (best.view, best.noise)]
    if len(models) > FEW_MODELS:
        models = [model for model in models if model.structure in (best.structure, "VVI", "VVV")]
    near = [m for m in models if m.n_components <= best.n_components + TRIAL_COMPONENTS]
    options = FitOptions(n_starts=3, tolerance=1e-5, min_variance=narrow.min_variance, n_jobs=1)
    outcomes = [o for o in fit_grid(data, near, options) if o.parameters is not None]
    winner = min(outcomes, key=lambda outcome: outcome.bic(data.size), default=None)
    if winner is None or (lead := grid.bic(best) - winner.bic(data.size)) <= CLOSE_BIC:
        return
    assert winner.parameters is not None
    floor = covariance_floor(ScaleRows.of(data), grid.min_variance, ties=False)
    if breaks_floor(Mixture.of(winner.model, winner.parameters).block.moments()[1], floor):
        yield Finding(
            Kind.FLOOR,
            f"The floor on variance, min_variance={grid.min_variance:g}, rejects a fit of "
            f"{winner.model} that is {lead:,.0f} BIC points better than the best that is left, "
            f"{best}. The data has a very narrow group, of {narrow.n_values} distinct values. If "
            f"that can be a cluster, pass min_variance={narrow.min_variance:g}.",
        )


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
            Kind.DERIVED_COLUMNS,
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
            Kind.NOT_CONVERGED,
            f"EM did not converge for {listing(unfinished)}, which may take weight. "
            "See the reason in fits.table.",
        )
    best = grid.outcomes[grid.best]
    if unsettled := best.causes.get(Cause.NOT_SETTLED, ""):
        yield Finding(
            Kind.NOT_SETTLED,
            f"The search has not settled: no fresh start reached the best fit, {grid.best}, again. "
            "Another random_seed may give a better BIC and other clusters. Raise n_starts, and "
            "rely only on what agrees between seeds.",
        )
    for kind, cause in (Kind.AT_A_FLOOR, Cause.AT_A_FLOOR), (Kind.NOT_IDENTIFIED, Cause.NOT_UNIQUE):
        if cause in best.causes:
            yield Finding(kind, f"{grid.best}: {best.reason.removesuffix(unsettled).strip()}")
    if rounded := [outcome for outcome in close if Cause.ROUNDING_ADDED in outcome.causes]:
        remark = rounded[0].causes[Cause.ROUNDING_ADDED]
        yield Finding(Kind.ROUNDING_ADDED, f"{listing(own.model for own in rounded)}: {remark}")


def _no_rivals(grid: FittedGrid) -> Iterator[Finding]:
    best = grid.best
    larger = [o for model, o in grid.outcomes.items() if model.n_components > best.n_components]
    G = min((outcome.model.n_components for outcome in larger), default=0)
    rivals = [outcome for outcome in larger if outcome.model.n_components == G]
    if len(grid.fitted) == 1 and not rivals:
        rivals = [outcome for model, outcome in grid.outcomes.items() if model != best]
    if not rivals or any(outcome.parameters is not None for outcome in rivals):
        return
    example = max(rivals, key=lambda outcome: Cause.COLLAPSED in outcome.causes)
    remedy = 'Give more distinct rows, or pass method="map", which fits every model.'
    if Cause.TOO_MANY_PARAMETERS in example.causes:
        remedy = "Raise max_parameters."
    elif Cause.UNIDENTIFIED in example.causes:
        remedy = "More columns could identify more."
    elif Cause.COLLAPSED in example.causes:
        remedy = (
            "That happens with few distinct values, or clusters narrower than "
            f"{np.sqrt(grid.min_variance):g} of the data's spread; for the last, lower "
            "min_variance."
        )
    yield Finding(
        Kind.NO_RIVALS,
        f"Every {f'model with {G} components' if G else 'other model'} failed or was skipped, so "
        f"{best} is the best for want of a rival. {example.model}: {example.reason} {remedy}",
    )


def _skew(grid: FittedGrid) -> Iterator[Finding]:
    """Do fewer components fit better after powers? Skewness alone may come from the clusters."""
    data, best = grid.data, grid.best
    counts = sorted({m.n_components for m in grid.outcomes if m.n_components < best.n_components})
    has_powers = any(view.name == POWER for view in grid.views)
    if not counts or not data.n_columns or best.noise or best.n_known or has_powers:
        return
    mixture, sample = grid.mixture(best), data.cases.spread(TRIAL_ROWS)
    sample = mixture.complete(sample, np.random.default_rng(0))
    values = sample.values
    if data.far.any() or len(values) <= 3 * data.n_columns or not np.ptp(values, axis=0).all():
        return
    sizes = skewness(values)
    skewed = sizes > max(LEAST_SKEWNESS, SKEWNESS_ERRORS * np.sqrt(6 / len(values)))
    skewed &= ~np.array([is_tied(column) for column in data.columns])
    if not skewed.any():
        return
    trial = data.with_rows(sample).transformed(POWER)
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
        order = np.argsort(-sizes)
        yield Finding(
            Kind.SKEW,
            f"{name_columns(data, order[skewed[order]])} {'are' if skewed.sum() > 1 else 'is'} "
            f"skewed: with a power for each column, {counted(G, 'component')} would fit better "
            f"than the best model's {best.n_components}, so some of those only follow the skew. "
            "Pass robust=True to bc.cluster, or transform the data first.",
        )
