"""Variables that were not clustered: matched to the rows of a result, checked and coded."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bmaclust.analysis.bch import LEAST_EFFECTIVE_ROWS, effective_rows
from bmaclust.data.cases import Cases
from bmaclust.data.cells import with_own_type
from bmaclust.data.columns import describe_column, far_cells
from bmaclust.data.containers import as_frame, has_names
from bmaclust.data.numbers import mostly_numbers
from bmaclust.result.clusters import clusters_of
from bmaclust.result.indexes import read_index
from bmaclust.result.inference_data import Result, findings_of
from bmaclust.result.observed import observed_cases, table_group
from bmaclust.support.alerts import Kind, listing, warn
from bmaclust.support.arrays import Booleans, Floats
from bmaclust.support.limits import require_memory

# Past this many distinct values, a variable is not a set of classes.
MOST_LEVELS = 50
# Whole numbers with no more distinct values than this may be codes of classes.
MOST_CODES = 12


class Sample:
    """The independent observations of a result that have a value of every outside variable.

    Attributes
    ----------
    cases : Cases
        All the observations to which the mixtures were fitted.
    known : ndarray of bool
        Which of those have every value. The other attributes describe these alone.
    values : pandas.DataFrame
    weights : ndarray of shape (n,)
        Their sampling weights, or ones.
    memberships : ndarray of shape (n, H)
        They lack the column of any noise if there is too little of it to describe.
    notes : list of str
        What is to be printed under the estimates.
    """

    def __init__(self, result: Result, frame: pd.DataFrame) -> None:
        self.result, self.clusters, self.notes = result, clusters_of(result), list[str]()
        self.cases = _observations(result, frame)
        missing = frame.isna().to_numpy()[self.cases.positions]
        self.known: Booleans = ~missing.any(axis=1)
        self.rows = self.cases.positions[self.known]
        self.values, self.weights = frame.iloc[self.rows], self.cases.weights[self.known]
        if self.cases.is_survey:
            self.notes.append("Estimates use the sampling weights; counts of rows do not.")
        if doubt := dict(findings_of(result)).get(Kind.SURVEY_WEIGHTS):
            self.warn(Kind.SURVEY_WEIGHTS, doubt)
        if not self.known.all():
            self._report_missing(frame.columns, missing)
        self.memberships = self._estimable(result.groups["clustering"]["membership"].values)

    def warn(self, kind: Kind, text: str) -> None:
        """Warn now, and keep the text among the notes."""
        if text not in self.notes:
            warn(kind, text)
            self.notes.append(text)

    def _report_missing(self, names: pd.Index, missing: Booleans) -> None:
        counts = {name_of(n): c for n, c in zip(names, missing.sum(axis=0), strict=True) if c}
        each = listing(f"{name} in {count:,}" for name, count in counts.items())
        what = next(iter(counts)) if len(counts) == 1 else "a covariate"
        text = f"because {what} is missing: {(~self.known).sum():,}"
        text += f" ({each})." if len(counts) > 1 else "."
        if not self.known.any():
            raise ValueError(f"Every row is left out {text} Leave out the emptiest variable.")
        self.warn(Kind.ROWS_LEFT_OUT, f"Rows left out {text}")

    def _estimable(self, memberships: Floats) -> Floats:
        """Noise is compared as a cluster is, unless there is too little of it to have a mean."""
        memberships = memberships[self.rows]
        counts = effective_rows(memberships, self.weights)
        if self.clusters.has_noise and counts[-1] < LEAST_EFFECTIVE_ROWS:
            memberships = memberships[:, :-1]
            counts = effective_rows(memberships, self.weights)
            self.notes.append("Too few rows are clearly noise to estimate it there.")
        if (vague := np.flatnonzero(counts < LEAST_EFFECTIVE_ROWS)).size:
            raise ValueError(
                f"Too few of the rows that have {listing(map(name_of, self.values.columns))} are "
                f"clearly in cluster {listing(self.clusters.names[vague])}, so it cannot be "
                "estimated there. Average with fewer clusters, by reference=."
            )
        return memberships

    def numbers(self, column: pd.Series) -> Floats:
        """An outside variable as numbers (n, 1), checked for far values and for being clustered."""
        name, numbers = name_of(column.name), column.to_numpy(dtype=float)[:, None]
        if not np.isfinite(numbers).all():
            raise ValueError(f"There are infinite values in {name}. Correct or empty them.")
        if not np.ptp(numbers):
            return numbers
        described = describe_column(numbers[:, 0], np.ones(len(numbers)))
        if (far := far_cells(numbers, [described])).any():
            self.warn(
                Kind.FAR_VALUES,
                f"{far.sum():,} of the values of {name} lie far from the others "
                f"({described.low:.4g} to {described.high:.4g}), and distort the estimates: "
                f"{listing(f'{x:.10g}' for x in np.unique(numbers[far]))}. If they are errors or "
                'mean "missing", replace them by NaN.',
            )
        clustered = self.cases.values[self.known]
        same = clustered == numbers
        is_column = ((same | np.isnan(clustered)).all(axis=0) & same.any(axis=0)).any()
        if is_column or self._recodes(pd.factorize(column)[0], self._levels()):
            self._warn_clustered(name)
        return numbers

    def indicators(self, column: pd.Series) -> tuple[pd.Index, Floats]:
        """An outside variable's levels in order, and each row's indicators (n, L) of them."""
        classes = pd.Categorical(column).remove_unused_categories()
        levels, is_declared = classes.categories, column.dtype == "category"
        words = [] if is_declared else [level for level in levels if isinstance(level, str)]
        if words and len(levels) > MOST_CODES and mostly_numbers(list(map(str, levels))):
            self.warn(
                Kind.NUMBERS_AS_TEXT,
                f"Since {name_of(column.name)} holds text, such as {words[-1]!r}, each of its "
                "numbers is taken as a level. If it is a measurement, convert it with "
                'pd.to_numeric; if not, with .astype("category").',
            )
        if self._recodes(classes.codes, np.hstack([self.cases.values[self.known], self._levels()])):
            self._warn_clustered(name_of(column.name))
        return levels, np.eye(len(levels))[classes.codes]

    def _levels(self) -> Floats:
        """The categorical columns that were clustered, as numbers."""
        codes = self.cases.codes.take(self.known)
        return np.where(codes.missing, np.nan, codes.values)

    @staticmethod
    def _recodes(codes: Any, columns: Floats) -> bool:
        """Whether these codes group the rows just as one of the columns does."""
        for clustered in columns.T:
            seen = ~np.isnan(clustered)
            own, other = pd.factorize(codes[seen])[0], pd.factorize(clustered[seen])[0]
            if 2 * seen.sum() > len(seen) and own.any() and np.array_equal(own, other):
                return True
        return False

    def _warn_clustered(self, name: str) -> None:
        self.warn(
            Kind.CLUSTERED_VARIABLE,
            f"The clusters were found from {name}, so they differ in it by construction, and the "
            "correction and the test do not hold. See bc.summary(idata).",
        )


def name_of(name: Any) -> str:
    """A variable's name, for use in a sentence."""
    return "the variable" if name is None else repr(name)


def check_levels(name: str, count: int) -> None:
    """Refuse a categorical variable that has too many levels."""
    if count > MOST_LEVELS:
        raise ValueError(
            f"{name} has {count:,} levels, past the limit of {MOST_LEVELS}. Group them, or "
            "convert it to numbers if it is a measurement."
        )


def _observations(result: Result, frame: pd.DataFrame) -> Cases:
    """Each row as often as it was observed."""
    cases = observed_cases(result)
    if (cases.counts != cases.counts.round()).any():
        raise ValueError(
            "This result has a sample_weight that is not whole, but standard errors need counts "
            "of rows. If these are survey weights, fit again with them as sampling_weight."
        )
    levels = sum(count if count <= MOST_LEVELS else 1 for count in frame.nunique())
    floats = 4 * (result.groups["clustering"].sizes["cluster"] + cases.values.shape[1] + levels)
    n_bytes = 8 * cases.counts.sum() * floats
    what = f"Relating {cases.counts.sum():,.0f} observations"
    require_memory(n_bytes, what, "Use a sample, or sampling_weight for survey weights.")
    return cases.observations()


def read_outside(result: Result, given: Any, argument: str) -> pd.DataFrame:
    """The values in each row of the result, in order. Columns without names are named None."""
    if clusters_of(result).n_clusters == 1:
        raise ValueError("There is one cluster, so nothing to compare. Ask for more: reference=2.")
    frame = as_frame(given)
    named = has_names(frame)
    if isinstance(given, pd.Categorical | pd.Index):
        frame, named = pd.Series(given).to_frame(), getattr(given, "name", None) is not None
    names = frame.columns if named else [None] * frame.shape[1]
    cells = {k: with_own_type(column).array for k, (_, column) in enumerate(frame.items())}
    frame = pd.DataFrame(cells, frame.index).set_axis(names, axis=1)
    parts = given.values() if isinstance(given, Mapping) else [given]
    has_labels = any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)
    return _pair_with_rows(result, frame, has_labels, argument)


def _pair_with_rows(
    result: Result, frame: pd.DataFrame, has_labels: bool, argument: str
) -> pd.DataFrame:
    """Pair by the index if both the frame and the clustered rows have labels; else by position."""
    index, observed = read_index(result.groups["clustering"], "obs"), table_group(result)
    dropped: Any = observed["dropped_position"].values if "dropped_position" in observed else []
    n_given = len(index) + len(dropped)
    kept, by_position = np.setdiff1d(np.arange(n_given), dropped), None
    if len(frame) in (len(index), n_given):
        by_position = frame if len(frame) == len(index) else frame.iloc[kept]
    if by_position is not None and (not has_labels or by_position.index.equals(index)):
        return by_position
    if not has_labels:
        raise ValueError(
            f"There are {len(frame):,} values in {argument}, but the data had {n_given:,} rows. "
            "Give one for each row, or a pandas object with the data's index."
        )
    predictor = result.groups.get("predictor")
    is_array = predictor is not None and not predictor.attrs["named_columns"]
    is_array = is_array and index.equals(pd.Index(kept))
    found = frame.index.get_indexer(index) if frame.index.is_unique else np.array([-1])
    if (found >= 0).all() and not is_array:
        return frame.iloc[found]
    if (found < 0).any() and is_array and by_position is not None:
        return by_position
    remedy = f"Give both one index with no repeats, or pass {argument}.to_numpy() to pair them by "
    remedy += "position."
    if 0 < (lacking := (found < 0).sum()) < len(found) and not is_array:
        remedy += f" If the {lacking:,} rows that it lacks have no values, use .reindex(X.index)."
    raise ValueError(
        f"The index of {argument} is not that of the clustered rows, so they cannot be paired "
        f"safely. {remedy}"
    )


class Covariate(NamedTuple):
    """One covariate and its `columns` (n, k): its numbers, or each level but the first."""

    name: Any
    levels: pd.Index | None
    columns: Floats

    @property
    def terms(self) -> list[Any]:
        """The names of its columns."""
        if self.levels is None:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]


def stack(covariates: Iterable[Covariate]) -> Floats:
    """The columns of all, side by side."""
    return np.hstack([covariate.columns for covariate in covariates])


def read_covariates(result: Result, covariates: Any) -> pd.DataFrame:
    """The caller's table in the order of the result's rows, with names, and NaN for blank text."""
    n_rows = result.groups["clustering"].sizes["obs"]
    is_short = isinstance(covariates, list | tuple) and len(covariates) < n_rows
    if isinstance(covariates, str) or (is_short and all(isinstance(c, str) for c in covariates)):
        raise ValueError(
            'covariates must hold the values, such as table[["age", "sex"]], and not names or a '
            "formula."
        )
    frame = read_outside(result, covariates, "covariates")
    if not frame.shape[1]:
        raise ValueError("covariates has no columns. Give at least one.")
    names = [f"x{k}" if name is None else name for k, name in enumerate(frame.columns)]
    frame = frame.set_axis(pd.Index(names, tupleize_cols=False), axis=1)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique().tolist()
        raise ValueError(f"More than one covariate is named {repeated[0]!r}. Keep one, or rename.")
    return frame


def code_covariates(sample: Sample, categorical: Sequence[Any]) -> list[Covariate]:
    """Numbers and booleans as they are, and the others as contrasts with their first level."""
    covariates = []
    for name, column in sample.values.items():
        if column.nunique() < 2:
            raise ValueError(
                f"Covariate {name!r} has the same value in all {len(column):,} rows that are used, "
                "so its effect cannot be told from the intercept. Leave it out."
            )
        if name not in categorical and column.dtype.kind in "biuf":
            covariates.append(Covariate(name, None, sample.numbers(column)))
            continue
        if name not in categorical and column.dtype.kind in "mMc":
            raise ValueError(
                f"Covariate {name!r} holds {column.dtype} values, which have no unit for a slope. "
                "Convert it to numbers, such as years since a date, or name it in categorical."
            )
        check_levels(f"Covariate {name!r}", column.nunique())
        levels, indicators = sample.indicators(column)
        covariates.append(Covariate(name, levels, indicators[:, 1:]))
    return covariates
