"""Bayesian model averaging for model-based clustering.

Start with `cluster`, or take it in steps: `fit`, `evidence`, `average`.
"""

from typing import TYPE_CHECKING, Any

from bmaclust.api.averaging import average, cluster
from bmaclust.api.comparing import compare_priors, compare_weights
from bmaclust.api.consensus import coclustering, consensus
from bmaclust.api.evidence import evidence
from bmaclust.api.fitting import fit, from_parameters
from bmaclust.api.foreign import average_memberships
from bmaclust.api.merging import merge_components
from bmaclust.api.models import build_model, to_point
from bmaclust.api.sampling import sample
from bmaclust.data.examples import scenario_3
from bmaclust.data.files.reading import read_table
from bmaclust.mixture.collection import Fits
from bmaclust.mixture.fitted import Fit
from bmaclust.mixture.prior import Prior
from bmaclust.mixture.structures import STRUCTURES
from bmaclust.report.comparison import Comparison
from bmaclust.report.plots.bic import plot_bic
from bmaclust.report.plots.evidence import plot_evidence
from bmaclust.report.plots.memberships import plot_coclustering, plot_memberships, plot_merging
from bmaclust.report.plots.scatter import plot_clusters, plot_pairs
from bmaclust.report.plots.weights import plot_n_components, plot_weights
from bmaclust.report.prediction import predict
from bmaclust.report.storage import load, save
from bmaclust.report.summary import Summary, summary
from bmaclust.support.alerts import BMAWarning
from bmaclust.support.version import __version__
from bmaclust.weighting.evidence import Evidence

if TYPE_CHECKING:
    from bmaclust.api.estimator import BMAClustering

__all__ = [
    "STRUCTURES",
    "BMAClustering",
    "BMAWarning",
    "Comparison",
    "Evidence",
    "Fit",
    "Fits",
    "Prior",
    "Summary",
    "__version__",
    "average",
    "average_memberships",
    "build_model",
    "cluster",
    "coclustering",
    "compare_priors",
    "compare_weights",
    "consensus",
    "evidence",
    "fit",
    "from_parameters",
    "load",
    "merge_components",
    "plot_bic",
    "plot_clusters",
    "plot_coclustering",
    "plot_evidence",
    "plot_memberships",
    "plot_merging",
    "plot_n_components",
    "plot_pairs",
    "plot_weights",
    "predict",
    "read_table",
    "sample",
    "save",
    "scenario_3",
    "summary",
    "to_point",
]


def __getattr__(name: str) -> Any:
    """Load the estimator on first use, because importing scikit-learn takes seconds."""
    if name == "BMAClustering":
        from bmaclust.api.estimator import BMAClustering

        return BMAClustering
    raise AttributeError(f"module 'bmaclust' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
