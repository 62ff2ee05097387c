"""Find what in a table would mislead a Gaussian mixture, and say what to do about it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.checks.latent_classes import check_levels
from bmaclust.data.cases import to_effective_size
from bmaclust.data.categories import pattern_numbers
from bmaclust.data.columns import Column, looks_like_serial_number
from bmaclust.data.dataset import Dataset
from bmaclust.data.moments import column_moments, weighted_covariance
from bmaclust.data.table import drop_hint
from bmaclust.support.alerts import Finding, Kind, listing
from bmaclust.support.arrays import Floats, Integers

# With fewer rows, ties and regular steps come about by chance.
LEAST_ROWS = 20
# Many distinct far values are a cluster in their own right.
MOST_FAR_VALUES = 20
# A column is tied if it has no more values than a seven-point scale; or than a score from 0 to 10,
# with this share of the rows piled up at one end.
FEWEST_VALUES, FEW_VALUES, END_SHARE = 7, 11, 0.1
# So is one in which two rows have one value this often; or in which one value holds this share of
# the rows, and this many times as many as the next.
TIE_CHANCE, SPIKE_SHARE, SPIKE_RATIO = 0.2, 0.1, 8.0
# A combination of columns is constant to within rounding if its variance is below this multiple
# of the rounding's. Exactly rounded relations give 1 or less.
DEPENDENT = 2.0
# Below this share of a column's variance, a relation is exact up to floating point.
EXACT = 2e-14
# A column takes part in a relation if it has this share of the largest coefficient.
INVOLVED = 0.01
# Rows are repeated if this share are copies, or half of it are copies of one row; and if copies are
# this many times as likely as one Gaussian recorded in the same steps would make them. Clusters
# raise that chance some tenfold.
REPEATED_SHARE, REPEATED_RATIO = 0.1, 30.0
# Weights that are not counts, and sum to this much more than the rows, overstate the evidence.
MOST_EXCESS_WEIGHT = 1.05
# Whole weights look like those of a population if their median is this large, unless the rows are a
# frequency table. Its rows are distinct, and either fill this share of the cells that the columns'
# steps make, or have this share of cells with a count of 1.
LEAST_POPULATION_WEIGHT, FILLED_SHARE, SINGLE_SHARE = 10, 0.1, 0.05
# Few real designs have an effective size below this share of their rows.
LEAST_EFFECTIVE_SHARE = 0.1


def check_table(
    data: Dataset, models_missing: bool = False, has_noise: bool = False
) -> list[Finding]:
    """The findings that need no fit. Beyond a sort of each column, they are linear in n.

    The flags say which remedies the caller has taken already. Whole weights give the findings that
    repeated rows give.
    """
    ordinary = ~(data.far | np.isnan(data.working)).any(axis=1) & (data.weights > 0)
    rows = data.table.values if ordinary.all() else data.table.values[ordinary]
    weights = data.cases.counts[ordinary]
    findings = list(_far_values(data, models_missing, has_noise))
    findings += [*_dependent_columns(data, rows, weights), *_empty_rows(data), *check_levels(data)]
    findings += [*_survey_weights(data), *_uneven_weights(data)]
    if data.size >= LEAST_ROWS:
        findings += [*_tied_columns(data), *_serial_numbers(data)]
    if weights.sum() >= LEAST_ROWS and data.n_columns and Kind.SURVEY_WEIGHTS not in dict(findings):
        findings += _repeated_rows(data, rows, weights, data.cases.codes.values[ordinary])
    return findings


def is_tied(column: Column) -> bool:
    """Whether a column has few distinct values, or one value that very many rows share."""
    spike = column.mode_share >= max(SPIKE_SHARE, SPIKE_RATIO * column.next_share)
    most = FEW_VALUES if column.end_share >= END_SHARE else FEWEST_VALUES
    few = column.n_values <= most and column.tie_chance >= 1 / (FEW_VALUES + 1)
    return few or spike or column.tie_chance >= TIE_CHANCE


def name_columns(data: Dataset, positions: Any) -> str:
    """``Column 'a'`` or ``Columns 'a' and 'b'``, to start a sentence."""
    names = data.table.columns[positions].tolist()
    return f"Column{'s' * (len(names) > 1)} {listing(map(repr, names), most=12)}"


def drop_remedy(data: Dataset, positions: Any) -> str:
    """The code that leaves these columns out."""
    return drop_hint(data.table.columns[positions].tolist(), data.table.named)


def _far_values(data: Dataset, models_missing: bool, has_noise: bool) -> Iterator[Finding]:
    table, places, codes = data.table, [], set()
    for j in np.flatnonzero(data.far.any(axis=0)):
        far = np.unique(table.values[data.far[:, j], j])
        if len(far) < MOST_FAR_VALUES:
            rows, column = table.index[data.far[:, j]].tolist(), data.columns[j]
            codes |= set(far.tolist())
            places.append(
                f"{name_columns(data, [j])} has {listing(f'{x:.10g}' for x in far)} in "
                f"row{'s' * (len(rows) > 1)} {listing(map(repr, rows), most=10)}, far from its "
                f"other values ({column.low:.4g} to {column.high:.4g})."
            )
    if places:
        more = f" So do {len(places) - 3} more columns." * (len(places) > 3)
        replace = f"X.replace([{', '.join(f'{x:.10g}' for x in sorted(codes)[:10])}], np.nan)"
        effect = "stretch the box of the noise" if has_noise else "form clusters of their own"
        yield Finding(
            Kind.FAR_VALUES,
            f"{' '.join(places[:3])}{more} Such rows {effect}, and distort the working scale. "
            f'If they are errors or mean "missing", blank them, as {replace} does in a data frame'
            + ("." if models_missing else ', and pass missing="model".')
            + ("" if has_noise else " For real outliers, pass noise=True."),
        )


def _empty_rows(data: Dataset) -> Iterator[Finding]:
    if rows := data.table.index[data.cases.empty].tolist():
        yield Finding(
            Kind.EMPTY_ROWS,
            f"Row {listing(map(repr, rows), most=10)} is empty, so it counts for nothing in the "
            "fit, and its memberships are the mixing proportions.",
        )


def _survey_weights(data: Dataset) -> Iterator[Finding]:
    if data.table.sample_weight is None:
        return
    given = data.weights[data.weights > 0]
    if (given != given.round()).any():
        sign = "is not whole" * bool(data.size > MOST_EXCESS_WEIGHT * len(given))
    else:
        is_large = np.median(given) >= LEAST_POPULATION_WEIGHT
        sign = "looks like population weights" * bool(is_large and not _is_frequency_table(data))
    if sign:
        yield Finding(
            Kind.SURVEY_WEIGHTS,
            f"sample_weight {sign}, and its sum, {data.size:,.0f}, is taken as the number of "
            f"observations in these {len(given):,} rows. So BIC may buy too many components, and "
            "errors are too small. If these are survey weights, pass them as sampling_weight, "
            f"which uses their effective size, {to_effective_size(given).sum():,.0f}.",
        )


def _uneven_weights(data: Dataset) -> Iterator[Finding]:
    if data.size < LEAST_EFFECTIVE_SHARE * (n := data.cases.counts.sum()):
        yield Finding(
            Kind.UNEVEN_WEIGHTS,
            f"sampling_weight is so uneven that the {n:,.0f} rows have an effective size of "
            f"{data.size:,.1f}, so clusters may be missed and intervals are rough. Row "
            f"{data.table.index.tolist()[data.weights.argmax()]!r} has "
            f"{data.weights.max() / data.size:.0%} of the weight. Check the largest weights, or "
            "trim them.",
        )


def _is_frequency_table(data: Dataset) -> bool:
    rows = np.hstack([data.table.values, data.cases.codes.values])[data.weights > 0]
    log_cells = sum(np.log1p((c.high - c.low) / c.step) for c in data.columns)
    log_cells += np.log(data.table.categories.sizes).sum()
    is_filled = np.log(len(rows) / FILLED_SHARE) >= log_cells
    has_singles = np.count_nonzero(data.weights == 1) >= SINGLE_SHARE * len(rows)
    return bool(is_filled or has_singles) and _has_distinct_rows(rows, len(rows))


def _tied_columns(data: Dataset) -> Iterator[Finding]:
    tied = [j for j, column in enumerate(data.columns) if is_tied(column)]
    if not tied:
        return
    causes = []
    for j in tied[:6]:
        column = data.columns[j]
        few = f"{column.n_values} distinct values"
        spike = f"{column.mode_share:.0%} of its rows at {column.mode:.10g}"
        cause = few if column.n_values <= FEW_VALUES else spike
        causes.append(f"{data.table.columns[j]!r}: {cause}")
    remedy = f"Leave {'them' if len(tied) > 1 else 'it'} out: {drop_remedy(data, tied)}."
    categories = data.table.categories
    if len(tied) == data.n_columns == 1 and not categories:
        remedy = "Group the rows by its values instead."
    elif len(tied) == data.n_columns and not categories:
        remedy = 'Pass structures="VVV" and robust=True, under which that gain is too small.'
    coded = data.table.columns[[j for j in tied if data.columns[j].n_values <= FEW_VALUES]].tolist()
    if coded and data.width > 1:
        argument = f"add {coded!r} to categorical=" if categories else f"pass categorical={coded!r}"
        remedy += f" Or, to model the values as levels, {argument}."
    yield Finding(
        Kind.TIED_VALUES,
        f"{name_columns(data, tied)} ha{'ve' if len(tied) > 1 else 's'} few distinct values or a "
        f"spike ({'; '.join(causes)}). A Gaussian mixture gains by giving tied values components "
        f"of their own, so the clusters may be those values. {remedy}",
    )


def _dependent_columns(data: Dataset, rows: Floats, weights: Floats) -> Iterator[Finding]:
    n, p = weights.sum(), data.n_columns
    if not 1 < p < n - 1 or not _has_distinct_rows(rows, p + 2):
        return
    covariance = weighted_covariance(rows, weights)
    variances = np.diag(covariance)
    # The steps of a score or a count are its values, not an error in recording them.
    rounding = np.array([0 if is_tied(c) else c.step**2 / 12 for c in data.columns])
    if not (variances > 0).all():
        return
    deviations = np.sqrt(variances)
    correlation = covariance / np.outer(deviations, deviations)
    # With few rows, the smallest variance of any combination is too small by chance.
    allowance = DEPENDENT * (1 - np.sqrt(p / n)) * rounding / variances + EXACT
    excess, axes = np.linalg.eigh(correlation - np.diag(allowance))
    sizes = np.abs(axes[:, excess < 0]).max(axis=1, initial=0)
    involved = np.flatnonzero(sizes > max(INVOLVED, 3 * np.sqrt(allowance.max())) * sizes.max())
    if len(involved) > 1:
        exact = np.linalg.eigvalsh(correlation)[0] < EXACT
        effect = "no structure with an orientation has a maximum-likelihood fit, and the others"
        yield Finding(
            Kind.DEPENDENT_COLUMNS,
            f"{name_columns(data, involved)} are linearly dependent"
            f"{'' if exact else ' to within their rounding'}, as a total or a mean and its parts "
            f"are, so {effect if exact else 'the models'} will spend components on the dependence. "
            f"Drop one of them: {drop_remedy(data, involved[-1:])}. Parts of a whole are skewed "
            "too, so for those cluster the logs of their ratios to one part; if some are zero, "
            "drop one and pass robust=True.",
        )


def _row_codes(rows: Floats) -> Integers:
    """A number for each row, counted from 0, which copies of a row share."""
    hashes = pd.util.hash_pandas_object(pd.DataFrame(rows + 0.0), index=False)  # −0 is 0.
    return pd.factorize(hashes)[0]


def count_distinct_rows(data: Dataset) -> int:
    """The number of distinct rows that have weight."""
    rows = np.hstack([data.table.values, data.cases.codes.values])[data.weights > 0]
    return int(_row_codes(rows).max()) + 1


def _has_distinct_rows(rows: Floats, count: int) -> bool:
    """Whether at least `count` rows are distinct. The start of one column usually shows it."""
    return len(set(rows[: 4 * count, 0])) >= count or _row_codes(rows).max() + 1 >= count


def _serial_numbers(data: Dataset) -> Iterator[Finding]:
    for j, (name, column) in enumerate(zip(data.table.columns, data.columns, strict=True)):
        possible = data.n_columns > 1 and column.tie_chance == 0 and column.step >= 1
        if possible and looks_like_serial_number(name, data.table.values[data.weights > 0, j]):
            yield Finding(
                Kind.SERIAL_NUMBER,
                f"{name_columns(data, [j])} looks like a serial number or an identifier: its "
                "values are whole and never repeat. The models will cut it into ranges. If it is "
                f"not a measurement, leave it out: {drop_remedy(data, [j])}.",
            )


def _repeated_rows(
    data: Dataset, rows: Floats, weights: Floats, codes: Integers
) -> Iterator[Finding]:
    chances = np.array([column.tie_chance for column in data.columns])
    tied = [is_tied(column) for column in data.columns]
    if not chances.all() or (weights != weights.round()).any() or 2 * sum(tied) > data.n_columns:
        return
    whole = np.column_stack([_row_codes(rows), codes])
    counts, n = np.bincount(pd.factorize(pattern_numbers(whole))[0], weights), weights.sum()
    copies = n - len(counts)
    if max(copies, 2 * (counts.max() - 2)) < REPEATED_SHARE * n:
        return
    steps = np.array([column.step for column in data.columns])
    deviations = np.sqrt(column_moments(rows, weights)[1])
    by_column = np.minimum(steps / (2 * np.sqrt(np.pi) * deviations), 1)
    by_column = np.where(tied, chances, by_column)
    if counts @ (counts - 1.0) / (n * (n - 1)) > REPEATED_RATIO * by_column.prod():
        yield Finding(
            Kind.REPEATED_ROWS,
            f"{copies:,.0f} of the {data.cases.counts.sum():,.0f} rows are repeated copies of "
            "other rows, far more than rounding explains. Copies count as new evidence, so BIC "
            "buys spare components. If they are not separate observations, pass no sample_weight, "
            "and keep one of each: "
            f"{'X.drop_duplicates()' if data.table.named else 'np.unique(X, axis=0)'}. Survey "
            "weights belong in sampling_weight.",
        )
