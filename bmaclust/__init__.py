"""Bayesian model averaging for model-based clustering.

Start with `cluster`, or take it in steps: `fit`, `evidence`, `average`.
"""

from typing import TYPE_CHECKING, Any

from bmaclust.analysis.by_column import by_column
from bmaclust.analysis.prediction import impute, predict
from bmaclust.analysis.regression import Regression, regress
from bmaclust.analysis.relation import Relation, relate
from bmaclust.analysis.renaming import rename_clusters
from bmaclust.analysis.residuals import bivariate_residuals
from bmaclust.api.alternatives import coclustering, consensus, merge_components
from bmaclust.api.averaging import average, average_memberships, cluster
from bmaclust.api.evidence import compare_priors, compare_weights, evidence
from bmaclust.api.fitting import fit, from_parameters
from bmaclust.api.indices import fit_indices
from bmaclust.api.posterior import build_model, from_pymc, sample, to_point
from bmaclust.api.storage import load, save
from bmaclust.data.examples import scenario_3
from bmaclust.families import registry  # noqa: F401
from bmaclust.families.factor.structures import FACTOR_STRUCTURES
from bmaclust.families.gaussian.structures import STRUCTURES
from bmaclust.files.reading import read_table
from bmaclust.model.prior import Prior
from bmaclust.report.comparison import Comparison
from bmaclust.report.page import write_report
from bmaclust.report.plots.evidence import plot_evidence
from bmaclust.report.plots.loadings import plot_loadings
from bmaclust.report.plots.memberships import plot_coclustering, plot_memberships, plot_merging
from bmaclust.report.plots.models import plot_bic, plot_n_components, plot_weights
from bmaclust.report.plots.profiles import plot_profiles
from bmaclust.report.plots.scatter import plot_clusters, plot_pairs
from bmaclust.report.summary import Summary, summary
from bmaclust.result.evidence import Evidence
from bmaclust.result.fits import Fit, Fits
from bmaclust.support.alerts import BMAWarning
from bmaclust.support.version import __version__

if TYPE_CHECKING:
    from bmaclust.api.estimator import BMAClustering

__all__ = [
    "FACTOR_STRUCTURES",
    "STRUCTURES",
    "BMAClustering",
    "BMAWarning",
    "Comparison",
    "Evidence",
    "Fit",
    "Fits",
    "Prior",
    "Regression",
    "Relation",
    "Summary",
    "__version__",
    "average",
    "average_memberships",
    "bivariate_residuals",
    "build_model",
    "by_column",
    "cluster",
    "coclustering",
    "compare_priors",
    "compare_weights",
    "consensus",
    "evidence",
    "fit",
    "fit_indices",
    "from_parameters",
    "from_pymc",
    "impute",
    "load",
    "merge_components",
    "plot_bic",
    "plot_clusters",
    "plot_coclustering",
    "plot_evidence",
    "plot_loadings",
    "plot_memberships",
    "plot_merging",
    "plot_n_components",
    "plot_pairs",
    "plot_profiles",
    "plot_weights",
    "predict",
    "read_table",
    "regress",
    "relate",
    "rename_clusters",
    "sample",
    "save",
    "scenario_3",
    "summary",
    "to_point",
    "write_report",
]


def __getattr__(name: str) -> Any:
    """Load the estimator on first use, because importing scikit-learn takes seconds."""
    if name == "BMAClustering":
        from bmaclust.api.estimator import BMAClustering

        return BMAClustering
    raise AttributeError(f"module 'bmaclust' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
