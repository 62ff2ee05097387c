"""The families of components. Importing this registers them, in the order of every table."""

from bmaclust.families.categorical.family import (
    FactorMixedFamily,
    GaussianMixedFamily,
    LatentClassFamily,
)
from bmaclust.families.factor.family import FactorFamily
from bmaclust.families.gaussian.family import GaussianFamily
from bmaclust.model.family import register

register(_gaussian := GaussianFamily(), GaussianMixedFamily(_gaussian))
register(_factor := FactorFamily(), FactorMixedFamily(_factor))
register(_latent_classes := LatentClassFamily(), _latent_classes)
