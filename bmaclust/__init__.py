"""Bayesian model averaging for model-based clustering.

Start with `cluster`, or take it in steps: `fit`, `evidence`, `average`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bmaclust.api.alternatives import coclustering, consensus, merge_components
from bmaclust.api.averaging import average, cluster
from bmaclust.api.comparing import compare_priors, compare_weights
from bmaclust.api.fitting import fit, from_parameters
from bmaclust.api.foreign import average_memberships
from bmaclust.api.sampling import build_model, sample, to_point
from bmaclust.api.weighing import evidence
from bmaclust.data.examples import scenario_3
from bmaclust.mixture.collection import Fits
from bmaclust.mixture.fitted import Fit
from bmaclust.mixture.prior import Prior
from bmaclust.mixture.structures import STRUCTURES
from bmaclust.report.comparison import Comparison
from bmaclust.report.prediction import predict
from bmaclust.report.storage import load, save
from bmaclust.report.summary import Summary, summary
from bmaclust.support.alerts import BMAWarning
from bmaclust.support.version import __version__
from bmaclust.weighting.evidence import Evidence
