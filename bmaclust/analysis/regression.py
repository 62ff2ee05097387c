"""How the odds of each cluster depend on several covariates."""

from typing import Any

import numpy as np
import pandas as pd

from bmaclust.analysis.bch import corrected_means
from bmaclust.analysis.multinomial import Logit, fit_logit, free, standardize
from bmaclust.analysis.outside import Covariate, Sample, code_covariates, read_covariates, stack
from bmaclust.analysis.relation_errors import clustering_error
from bmaclust.analysis.residuals import check_direct_effects
from bmaclust.result.clusters import clusters_of
from bmaclust.result.saved.upgrade import read_average
from bmaclust.support.alerts import Kind, listing
from bmaclust.support.arguments import check_probability
from bmaclust.support.arrays import TINY, Floats
from bmaclust.support.display import Block, Displayable
from bmaclust.support.limits import require_memory
from bmaclust.support.parallel.workers import interruptibly

INTERCEPT = "intercept"

# The variance of a combination of standardised columns, below which they are collinear, and below
# which they are nearly so. For two columns, the second is a correlation of 0.995.
COLLINEAR, NEARLY_COLLINEAR = 1e-10, 0.005
# A column takes part in such a combination if it has this share of the largest coefficient.
INVOLVED = 0.1
# With less `Logit.support` than this, an estimate is finite only by a rounding of the memberships.
LEAST_SUPPORT = 0.01
# With less than this, the sandwich is too small to be trusted.
DOUBTFUL_SUPPORT = 0.1
# With fewer rows for each term in some cluster, the normal law is a poor guide.
LEAST_ROWS_PER_TERM = 5
# A level is absent from a cluster if it has fewer rows there than this, after the correction.
LEAST_COUNT = 0.5


class Regression(Displayable):
    """The regression of membership on covariates, as returned by `regress`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each ``cluster`` but the reference, and each ``term``: the ``estimate`` of the log
        odds ratio, its standard error ``se``, ``lower`` and ``upper`` limits, and a ``p_value``.
        The term ``"intercept"`` is the log odds where all other terms are 0.
    tests : pandas.DataFrame
        For each covariate, Wald's test that it has no effect on any cluster: the χ² ``statistic``,
        its ``df`` and its ``p_value``. They do not depend on the reference.
    covariance : pandas.DataFrame
        Of the estimates, with the index of `table` on both axes.
    reference
        The cluster with which the others are compared.
    n_rows, n_incomplete : int
        The observations that were used, and those left out because a covariate is missing.
    """

    def __init__(
        self, sample: Sample, categorical: list[Any], reference: int, ci_prob: float
    ) -> None:
        covariates = code_covariates(sample, categorical)
        terms = _terms(covariates)
        _check_collinearity(sample, covariates)
        logit = _fit(sample, covariates)
        check_direct_effects(sample, covariates)
        names = sample.clusters.names[: len(logit.coefficients)]
        self.reference, self._ci_prob = names.tolist()[reference], ci_prob
        self.n_rows, self.n_incomplete = len(sample.rows), int((~sample.known).sum())

        # From the design and the first cluster, to the user's units and reference.
        contrasts = np.delete(np.eye(len(names)) - np.eye(len(names))[reference], reference, 0)
        to_user = np.kron(contrasts, logit.basis)
        estimates, size = to_user @ logit.coefficients.ravel(), logit.coefficients.size
        covariance = logit.sandwich(_clustering_meat(sample, logit)).reshape(size, size)
        covariance = to_user @ covariance @ to_user.T

        clusters = names.delete(reference).repeat(len(terms))
        index = pd.MultiIndex.from_arrays([clusters, terms.append([terms] * (len(names) - 2))])
        self.covariance = pd.DataFrame(covariance, index, index)
        self.table = _table(estimates, covariance, ci_prob).set_axis(index)
        self.tests = _wald_tests(estimates, covariance, covariates)
        self._notes = [*_remarks(logit, covariates, names), *dict.fromkeys(sample.notes)]

    def _blocks(self) -> list[Block]:
        rows = []
        for (cluster, term), row in zip(self.table.index, self.table.to_numpy(), strict=True):
            decimals = int(np.clip(1 - np.floor(np.log10(row[1] + TINY)), 2, 15))
            estimate, se, lower, upper = (f"{x:.{decimals}f}" for x in row[:4])
            rows.append([str(cluster), str(term), estimate, se, f"[{lower}, {upper}]", _p(row[4])])
        heads = ["cluster", "term", "estimate", "se", f"{100 * self._ci_prob:g}% interval", "p"]
        tests = {
            "covariate": list(map(str, self.tests.index)),
            "chi-squared": self.tests["statistic"].map("{:.1f}".format),
            "df": self.tests["df"].map(str),
            "p": self.tests["p_value"].map(_p),
        }
        return [
            f"Log odds ratios of each cluster against cluster {self.reference} in "
            f"{self.n_rows:,} rows, corrected by BCH",
            pd.DataFrame(rows, columns=heads),
            "Wald tests of whether each covariate changes the odds of any cluster:",
            pd.DataFrame(tests),
            *([" ".join(self._notes)] if self._notes else []),
        ]


def _p(value: float) -> str:
    return f"{value:.2g}" if value >= 1e-6 else "< 1e-06"


def _terms(covariates: list[Covariate]) -> pd.Index:
    names = [INTERCEPT, *(term for covariate in covariates for term in covariate.terms)]
    terms = pd.Index(names, name="term", tupleize_cols=False)
    if terms.has_duplicates:
        raise ValueError(
            f"Two terms would be named {terms[terms.duplicated()][0]!r}. Rename that covariate or "
            "its levels."
        )
    return terms


def _check_collinearity(sample: Sample, covariates: list[Covariate]) -> None:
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


def _fit(sample: Sample, covariates: list[Covariate]) -> Logit:
    """Noise is a further group if it can be estimated, and is otherwise weighted out."""
    columns, memberships, clusters = stack(covariates), sample.memberships, sample.clusters
    n_terms, H = columns.shape[1] + 1, memberships.shape[1]
    n_bytes = 88 * (len(columns) * (n_terms + H) + (n_terms * H) ** 2)
    require_memory(n_bytes, f"A regression on {n_terms:,} terms", "Use fewer covariates or levels.")
    logit = fit_logit(memberships, columns, sample.weights) if clusters.n_clusters < H else None
    if logit is not None and logit.support < DOUBTFUL_SUPPORT:
        sample.notes.append("Too few rows are clearly noise to estimate it there.")
        logit = None
    if logit is None:
        own = memberships[:, : clusters.n_clusters] + TINY
        logit = fit_logit(own / own.sum(axis=1)[:, None], columns, sample.weights * own.sum(axis=1))
    names = clusters.names[: len(logit.coefficients)]
    remedy = "Merge rare levels, leave such a covariate out, or average with fewer clusters."
    if logit.support < LEAST_SUPPORT:
        raise ValueError(
            f"{_describe_separation(logit, covariates, names, LEAST_SUPPORT)} Under such "
            f"separation a log odds ratio is infinite. {remedy} bc.relate can still describe each "
            "covariate."
        )
    if logit.support < DOUBTFUL_SUPPORT:
        sample.warn(
            Kind.SEPARATION,
            "There is nearly a separation, so some estimates rest on a row or two, and their "
            "errors and tests cannot be trusted. "
            f"{_describe_separation(logit, covariates, names, DOUBTFUL_SUPPORT)} {remedy}",
        )
    return logit


def _describe_separation(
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


def _clustering_meat(sample: Sample, logit: Logit) -> Floats:
    """What the error in the memberships adds to the variance of N_h m_h.

    A change δz moves m_h by −Σ_i loadings_ih δz_i·m, and N_h by Σ_i v_i δz_ih.
    """
    (H, P), means, sizes = logit.coefficients.shape, logit.corrected.means, logit.sizes
    loadings = np.column_stack([logit.corrected.loadings, logit.weights])
    levels = np.hstack([sizes @ means / sizes.sum() - means, np.eye(H) - sizes / sizes.sum()])

    def on_totals(changes: Floats) -> Floats:
        of_means, of_sizes = changes[:, :H, :P], changes[:, H, P:, None]
        return free(sizes[:, None] * of_means + of_sizes * means)[..., None]

    error = clustering_error(sample, loadings, levels, prefer_draws=False).through(on_totals)
    return error.covariances(lambda rows: free(logit.scores(rows))[..., None])[0]


def _table(estimates: Floats, covariance: Floats, ci_prob: float) -> pd.DataFrame:
    from scipy import stats

    errors = np.sqrt(np.diagonal(covariance))
    half = stats.norm.isf((1 - ci_prob) / 2) * errors
    p_values = 2 * stats.norm.sf(np.abs(estimates) / errors)
    table = pd.DataFrame({"estimate": estimates, "se": errors})
    return table.assign(lower=estimates - half, upper=estimates + half, p_value=p_values)


def _wald_tests(estimates: Floats, covariance: Floats, covariates: list[Covariate]) -> pd.DataFrame:
    from scipy import stats

    owners = np.repeat(np.arange(-1, len(covariates)), [1, *(len(c.terms) for c in covariates)])
    owners, rows = np.resize(owners, len(estimates)), []
    for own in owners == np.arange(len(covariates))[:, None]:
        statistic = estimates[own] @ np.linalg.solve(covariance[np.ix_(own, own)], estimates[own])
        rows.append((statistic, own.sum(), stats.chi2.sf(statistic, own.sum())))
    index = pd.Index([own.name for own in covariates], name="term", tupleize_cols=False)
    return pd.DataFrame(rows, index, ["statistic", "df", "p_value"])


def _remarks(logit: Logit, covariates: list[Covariate], names: pd.Index) -> list[str]:
    remarks = []
    firsts = [f"{c.levels[0]} for {c.name}" for c in covariates if c.levels is not None]
    if firsts:
        remarks.append(f"Levels are compared with {listing(firsts, most=len(firsts))}.")
    few = logit.corrected.effective_rows < LEAST_ROWS_PER_TERM * logit.coefficients.shape[1]
    if few.any():
        remarks.append(
            f"There are fewer than {LEAST_ROWS_PER_TERM} clear rows for each term in cluster "
            f"{listing(names[few])}, so the intervals and p-values are rough."
        )
    return remarks


def regress(
    idata: Any,
    covariates: Any,
    *,
    reference: Any = None,
    categorical: Any = (),
    ci_prob: float = 0.95,
) -> Regression:
    """Regress membership of the clusters on several covariates that were not clustered.

    This is the three-step multinomial logistic regression of Vermunt (2010), with the correction
    for misclassification that `relate` makes. It assumes that within a cluster, the covariates do
    not depend on the clustered columns; for categorical columns that is tested, and a warning names
    one that fails. The errors count the sampling of the rows, the error in the mixtures'
    parameters, and disagreement between the models.

    Rows count by the weights that they had in the fit. Noise is a further group, unless there is
    too little of it.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From `cluster`, `average` or their kin.
    covariates : DataFrame, Series or array_like, of shape (n, k) or (n,)
        A pandas object is matched to the rows by its index, and anything else by position. Numbers
        and booleans get a slope. Text and categories get a contrast of each level with the first.
        Rows that lack a covariate are left out, with a warning.
    reference : optional
        The cluster with which the others are compared; by default the first.
    categorical : name or list of names, optional
        Covariates whose numbers are codes of classes, or ``"all"``.
    ci_prob : float, default 0.95
        The level of the intervals.

    Returns
    -------
    Regression

    Raises
    ------
    ValueError
        If covariates are collinear, or separate the clusters so that an estimate is infinite.
    """
    result, ci_prob = read_average(idata), check_probability("ci_prob", ci_prob)
    frame, clusters = read_covariates(result, covariates), clusters_of(result)
    names = clusters.names[: clusters.n_clusters].tolist()
    if reference is not None and not (pd.api.types.is_hashable(reference) and reference in names):
        raise ValueError(
            f"reference={reference!r} is not a cluster. Choose among "
            f"{listing(map(repr, names), most=12)}."
        )
    if isinstance(categorical, str) and categorical == "all":
        categorical = frame.columns
    coded = list(categorical) if pd.api.types.is_list_like(categorical) else [categorical]
    if absent := [name for name in coded if isinstance(name, bool) or name not in frame.columns]:
        raise ValueError(
            f"categorical must name covariates, and {absent[0]!r} is not one. Choose among "
            f"{listing(map(repr, frame.columns.tolist()), most=12)}."
        )
    position = 0 if reference is None else names.index(reference)
    return interruptibly(lambda: Regression(Sample(result, frame), coded, position, ci_prob))
