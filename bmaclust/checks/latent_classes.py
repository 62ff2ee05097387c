"""Findings about categorical columns: what adds latent classes, and what hides them."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bmaclust.checks.one_population import start_from, trial_bics
from bmaclust.data.cases import Cases
from bmaclust.data.categories import Categories, column_sums, level_edges, sparse_indicators
from bmaclust.data.dataset import FEW_LEVELS, Dataset
from bmaclust.data.table import drop_hint
from bmaclust.em.results import CLEAR_LEAD, FittedGrid
from bmaclust.model.spec import ModelSpec, distinct_model
from bmaclust.support.alerts import Finding, Kind, listing
from bmaclust.support.arrays import TINY, Floats, Integers

# With fewer rows for each of its many levels, a column costs more parameters than it can repay.
ROWS_PER_LEVEL = 5
# A column with this many times the median number of levels is also tried as a cause of few classes.
WIDE_RATIO = 3
# So many pairs are tried for dependence. They are chosen by their residuals on so many rows.
MOST_PAIRS, SCREENED_ROWS = 3, 5000
# The best G is refitted if its largest residual is significant at this level. A smaller G is, if
# its BIC is behind by less than this multiple of a pair's χ², which exceeds the gain from joining.
MISFIT_LEVEL, GAIN_PER_RESIDUAL = 0.05, 2.0
# Surveys write no answer as a negative number, or as 8, 9, 77, 98, 999 and the like.
HIGH_CODE = re.compile(r"[89]|9+[5-9]|66+|77+|88+")
NO_ANSWER = re.compile(
    r"(?i)refus|no (answer|response)|not (answered|applicable|asked|stated)|inapplicable|"
    r"do(n.?t| not) know|prefer not|^\W*(missing|dk|n/a|nan|null)\W*$"
)


def check_levels(data: Dataset) -> Iterator[Finding]:
    """The findings about the levels that need no fit."""
    categories, coded = data.table.categories, {}
    for name, levels in zip(categories.columns.tolist(), categories.levels, strict=True):
        spellings = defaultdict(list)
        for level in levels.tolist():
            spellings["".join(str(level).split()).casefold()].append(repr(level))
        if alike := [" and ".join(own) for own in spellings.values() if len(own) > 1]:
            yield Finding(
                Kind.SIMILAR_LEVELS,
                f"Column {name!r} has levels that differ only in case or spaces, and are counted "
                f"apart: {'; '.join(alike[:3])}. If they are one answer, spell it one way, as "
                ".str.strip().str.lower() does.",
            )
        if len(levels) > max(FEW_LEVELS, data.size / ROWS_PER_LEVEL):
            yield _many_levels(data, {name: len(levels)}, "BIC may find too few clusters")
        if codes := _non_response(levels.tolist()):
            coded[name] = codes
    if coded:
        codes = list(dict.fromkeys(code for own in coded.values() for code in own))
        yield Finding(
            Kind.NON_RESPONSE,
            f"In column{'s' * (len(coded) > 1)} {listing(map(repr, coded), most=12)}, "
            f"{listing(map(repr, codes), most=12)} may mean that no answer was given, but counts "
            "as a level, so rows that did not answer can form classes of their own. If so, blank "
            f"those cells, as X.replace({codes!r}, np.nan) does in a data frame, and pass "
            'missing="model".',
        )


def _non_response(levels: list[Any]) -> list[Any]:
    """The levels that say that there was no answer, or whose numbers lie apart from the scale."""
    numbers = {int(float(str(x))): x for x in levels if re.fullmatch(r"-?\d{1,9}(\.0)?", str(x))}
    words = [x for x in levels if x not in numbers.values()]
    if words and not all(isinstance(word, str) for word in words):
        return []
    top = first = min((k for k in numbers if k >= 0), default=-1)
    while top + 1 in numbers:
        top += 1
    high, low = [k for k in numbers if k > top], [k for k in numbers if k < 0]
    is_count = high == [8] and top == 6  # It may skip 7 by chance.
    if top == first or is_count or not all(HIGH_CODE.fullmatch(str(k)) for k in high):
        high = []
    # A scale may run from −3 to 3, or about as far each way.
    rest = {*numbers} - {*high}
    if (first < 0 and not words) or rest == {-k for k in rest}:
        low = []
    elif 0 in rest:
        bottom = next(k for k in count(0, -1) if k - 1 not in rest)
        low = [k for k in low if k < bottom or not -bottom - 1 <= max(rest) <= -2 * bottom]
    return [numbers[k] for k in low + high] + [word for word in words if NO_ANSWER.search(word)]


def _many_levels(data: Dataset, sizes: dict[Any, int], effect: str) -> Finding:
    counts = listing(f"{name!r} has {size:,} levels" for name, size in sizes.items())
    return Finding(
        Kind.MANY_LEVELS,
        f"Column {counts} in {data.size:,.0f} rows. Every cluster pays for each of them, so "
        f"{effect}. Group its rare levels, or leave it out: "
        f"{drop_hint(list(sizes), data.table.named)}.",
    )


def hidden_classes(grid: FittedGrid) -> Iterator[Finding]:
    """Refit without the columns of many levels, to see whether their price has hidden classes."""
    data, G = grid.data, grid.first_view_best.n_components
    sizes, names = np.array(data.table.categories.sizes), data.table.categories.columns
    wide = (sizes > FEW_LEVELS) | (sizes >= WIDE_RATIO * np.quantile(sizes, 0.5, method="lower"))
    counts = sorted({m.n_components for m in grid.outcomes if 0 <= m.n_components - G <= 2})
    if len(counts) < 2 or not 0 < wide.sum() < data.width:
        return
    bics = _refit(grid, data.cases.codes.values[:, ~wide], sizes[~wide], counts)
    if G in bics and bics[more := min(bics, key=bics.__getitem__)] < bics[G] - CLEAR_LEAD:
        named = dict(zip(names[wide].tolist(), sizes[wide].tolist(), strict=True))
        yield _many_levels(data, named, f"BIC finds {G} where it would find {more} or more")


def pair_residuals(cases: Cases, memberships: Floats) -> tuple[Floats, Floats]:
    """Pearson's χ² (c, c) of each two categorical columns, and its degrees of freedom.

    A cell of their two-way table is expected to hold Σ_h N_h p_h(a) p_h(b), where N_h is the size
    of cluster h among the rows that have both columns.
    """
    codes, weights = cases.codes, memberships * cases.weights[:, None]
    sizes, edges, seen = np.array(codes.sizes), level_edges(codes.sizes)[:-1], 1.0 - codes.missing
    marks, totals = sparse_indicators(codes.positions, sizes.sum()), codes.totals(weights)
    observed = (marks.T @ marks.multiply(cases.weights[:, None])).toarray()[:-1, :-1]
    expected = np.zeros(observed.shape)
    probabilities = totals / (column_sums(totals, codes.sizes) + TINY)
    for own, shares in zip(weights.T, probabilities, strict=True):
        pair_sizes = (seen.T * own) @ seen
        expected += pair_sizes.repeat(sizes, 0).repeat(sizes, 1) * np.outer(shares, shares)
    terms = np.square(observed - expected) / np.maximum(expected, TINY**0.5)
    return np.add.reduceat(np.add.reduceat(terms, edges), edges, 1), np.outer(sizes - 1, sizes - 1)


def _suspects(grid: FittedGrid) -> dict[tuple[Any, Any], list[int]]:
    """The pairs of columns that are worth joining, each with the numbers of classes to try.

    Spare classes absorb a dependence, so the best model's own residuals need not show it. A pair is
    suspect if it has the largest residual under one class, or under some model up to the best.
    """
    data, best, sizes = grid.data, grid.first_view_best, grid.data.table.categories.sizes
    affordable = np.triu(np.outer(sizes, sizes) * ROWS_PER_LEVEL <= data.size, 1)
    if best.n_components == 1 or data.width < 3 or not affordable.any():
        return {}
    sample, leaders = data.cases.spread(SCREENED_ROWS), _leaders(grid)
    fewer = sorted(G for G in leaders if best.n_components > G)
    mixtures = (grid.mixture(model) for model in (best, *map(leaders.__getitem__, fewer)))
    each = np.ones((len(sample), 1)), *(mixture.memberships(sample) for mixture in mixtures)
    statistics, freedom = np.array([pair_residuals(sample, own) for own in each]).swapaxes(0, 1)
    excess = np.where(affordable, (statistics - freedom) / np.sqrt(freedom), -np.inf)
    least_p = special.chdtrc(freedom[1], statistics[1])[affordable].min()
    misfits = least_p * affordable.sum() < MISFIT_LEVEL
    gains = GAIN_PER_RESIDUAL * statistics.max(axis=0) * data.size / len(sample)
    pairs = dict.fromkeys(np.unravel_index(own.argmax(), own.shape) for own in excess)
    return {
        pair: [G for G in fewer if grid.bic(leaders[G]) - grid.bic(best) < gains[pair]]
        + [best.n_components] * bool(misfits)
        for pair in list(pairs)[:MOST_PAIRS]
    }


def local_dependence(grid: FittedGrid) -> Iterator[Finding]:
    """Find two columns that BIC would rather model as one, with every pair of their levels."""
    data, best, found = grid.data, grid.first_view_best, dict[tuple[Any, Any, int], float]()
    cases, mixture, sizes = data.cases, grid.mixture(best), np.array(data.table.categories.sizes)
    for (a, b), counts in (item for item in _suspects(grid).items() if item[1]):
        # A row that has one of the pair gets the other from the best model, which favours that.
        drawn = mixture.complete(cases, np.random.default_rng(0)).codes.values
        codes, seen = cases.codes.values.copy(), ~cases.codes.missing[:, [a, b]].all(axis=1)
        codes[seen, a], codes[seen, b] = drawn[seen, a], drawn[seen, b]
        completed = replace(cases, codes=replace(cases.codes, values=codes))
        fit = data.weights @ mixture.log_density(completed) - cases.log_jacobian(data.view)
        codes[:, a] = np.where(seen, codes[:, a] * sizes[b] + codes[:, b], -1)
        joined = np.delete(np.where(np.arange(len(sizes)) == a, sizes * sizes[b], sizes), b)
        for k, bic in _refit(grid, np.delete(codes, b, 1), joined, counts).items():
            found[a, b, k] = best.n_parameters * np.log(data.size) - 2 * fit - bic
    if (lead := max(found.values(), default=0)) > CLEAR_LEAD:
        a, b, k = max(found, key=found.__getitem__)
        first, second = data.table.categories.columns[[a, b]].tolist()
        yield Finding(
            Kind.LOCAL_DEPENDENCE,
            f"Columns {first!r} and {second!r} depend on each other within classes, as two "
            f"wordings of one question do. Joined into one column, they give a model with {k} "
            f"class{'es' * (k > 1)} that leads {best} by {lead:,.0f} BIC points, so the "
            "classes may follow that dependence. Join them, or leave one out: "
            f"{drop_hint([second], data.table.named)}. bc.bivariate_residuals shows other pairs.",
        )


def _leaders(grid: FittedGrid) -> dict[int, ModelSpec]:
    return {model.n_components: model for model in reversed(grid.fitted)}


def _refit(
    grid: FittedGrid, codes: Integers, sizes: Integers, counts: Sequence[int]
) -> dict[int, float]:
    """The best structure's BIC at each G, with these codes in place of the data's."""
    data, best, places = grid.data, grid.first_view_best, range(len(sizes))
    categories = Categories(pd.Index(places), tuple(places), tuple(map(pd.RangeIndex, sizes)))
    cells = codes.astype(np.int32) if len(sizes) else None
    table = replace(data.table, categories=categories, codes=cells)
    data = replace(data, table=table, view=replace(data.view, categories=categories))
    models = [distinct_model(best.structure, G, data.view, best.n_factors or None) for G in counts]
    starts = [start_from(grid, model) for G, model in _leaders(grid).items() if G in counts]
    bics = trial_bics(grid, data, [replace(m, n_known=data.n_known) for m in models], starts)
    return {model.n_components: bic for model, bic in bics.items()}
