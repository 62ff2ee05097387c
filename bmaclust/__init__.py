"""Bayesian model averaging for model-based clustering.

Start with :func:`cluster`, or take it in steps: :func:`fit`, :func:`evidence`, :func:`average`.
"""

from bmaclust.api.fitting import fit, from_parameters
from bmaclust.mixture.collection import Fits
from bmaclust.mixture.fitted import Fit
from bmaclust.mixture.prior import Prior
from bmaclust.mixture.structures import STRUCTURES
from bmaclust.support.alerts import BMAWarning
from bmaclust.support.version import __version__

__all__ = [
    "STRUCTURES",
    "BMAWarning",
    "Fit",
    "Fits",
    "Prior",
    "__version__",
    "fit",
    "from_parameters",
]
