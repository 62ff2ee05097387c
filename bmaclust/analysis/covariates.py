"""Covariates as the columns of a regression, and what to say when they cannot be estimated."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bmaclust.analysis.bch import corrected_means
from bmaclust.analysis.multinomial import Logit, fit_logit, standardize
from bmaclust.analysis.outside import Sample, check_levels, read_outside
from bmaclust.result.inference_data import Result
from bmaclust.support.alerts import Kind, listing
from bmaclust.support.arrays import Floats

# The variance of a combination of standardised columns, below which they are collinear, and below
# which they are nearly so. For two columns, the second is a correlation of 0.995.
COLLINEAR, NEARLY_COLLINEAR = 1e-10, 0.005
# A column takes part in such a combination if it has this share of the largest coefficient.
INVOLVED = 0.1
# A level is absent from a cluster if it has fewer rows there than this, after the correction.
LEAST_COUNT = 0.5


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
    if isinstance(covariates, str) or (
        isinstance(covariates, list | tuple)
        and len(covariates) < n_rows
        and all(isinstance(each, str) for each in covariates)
    ):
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


def check_collinearity(sample: Sample, covariates: list[Covariate]) -> None:
    """Refuse covariates that determine one another, and warn of those that nearly do."""
    owners = np.repeat(np.arange(len(covariates)), [len(own.terms) for own in covariates])
    if len(owners) + 1 >= len(sample.weights):
        raise ValueError(
            f"The covariates make {len(owners) + 1:,} terms, but there are only "
            f"{len(sample.weights):,} rows to estimate them. Use fewer covariates or levels."
        )
    scaled = standardize(stack(covariates), sample.weights)[0]
    variances, axes = np.linalg.eigh((scaled.T * sample.weights) @ scaled / sample.weights.sum())

    def involved(limit: float, share: float) -> list[str]:
        sizes = np.abs(axes[:, variances < limit]).max(axis=1, initial=0)
        return [repr(covariates[k].name) for k in np.unique(owners[sizes > share * sizes.max()])]

    if names := involved(COLLINEAR, np.sqrt(COLLINEAR) / INVOLVED):
        raise ValueError(
            f"Covariates {listing(names, most=12)} are collinear: one follows from the others, as "
            "a total does from its parts or a region from a town. Their effects cannot be told "
            "apart. Leave one of them out."
        )
    if len(names := involved(NEARLY_COLLINEAR, INVOLVED)) > 1:
        sample.warn(
            Kind.COLLINEAR_COVARIATES,
            f"Covariates {listing(names, most=12)} are nearly collinear, so their separate effects "
            "are poorly determined. Leave one out, or centre a covariate before you square it or "
            "multiply it by another.",
        )


def describe_separation(
    logit: Logit, covariates: list[Covariate], names: pd.Index, least_support: float
) -> str:
    """Name the covariates that separate the clusters, leaving less than `least_support`."""

    def fit(some: list[Covariate]) -> Logit:
        return fit_logit(logit.memberships, stack(some), logit.weights)

    alone = [(own, one) for own in covariates if (one := fit([own])).support < least_support]
    if alone:
        return " ".join(_separated_by(own, one, names) for own, one in alone[:3])
    for own in list(covariates):
        rest = [other for other in covariates if other is not own]
        if rest and (smaller := fit(rest)).support < least_support:
            covariates, logit = rest, smaller
    culprits = listing((repr(own.name) for own in covariates), most=12)
    return f"Together, {culprits} separate {_furthest_pair(logit, names)}."


def _separated_by(covariate: Covariate, logit: Logit, names: pd.Index) -> str:
    if covariate.levels is not None:
        indicators = np.column_stack([1 - covariate.columns.sum(axis=1), covariate.columns])
        shares = corrected_means(logit.memberships, indicators, logit.weights).means
        counts = shares * logit.sizes[:, None] / logit.weights.mean()
        places = [
            f"level {listing(map(repr, covariate.levels[row < LEAST_COUNT].tolist()), most=3)} "
            f"in cluster {name}"
            for name, row in zip(names, counts, strict=True)
            if (row < LEAST_COUNT).any()
        ]
        if places:
            return (
                f"After the correction for misclassification, {covariate.name!r} has no rows of "
                f"{'; '.join(places[:4])}{'; and more' * (len(places) > 4)}."
            )
    return f"Covariate {covariate.name!r} separates {_furthest_pair(logit, names)}."


def _furthest_pair(logit: Logit, names: pd.Index) -> str:
    slopes = logit.coefficients[:, 1:]
    gaps = np.square(slopes[:, None] - slopes).sum(axis=2)
    h, j = np.unravel_index(gaps.argmax(), gaps.shape)
    return f"cluster {names[h]} from cluster {names[j]}"
