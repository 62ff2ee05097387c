"""The families of components. Importing this registers them, in the order of every table."""

from bmaclust.families.categorical.family import (
    FactorMixedFamily,
    GaussianMixedFamily,
    LatentClassFamily,
)
from bmaclust.families.factor.family import FactorFamily
from bmaclust.families.gaussian import GaussianFamily
from bmaclust.model.family import register

register(gaussian := GaussianFamily(), GaussianMixedFamily(gaussian))
register(factor := FactorFamily(), FactorMixedFamily(factor))
register(latent_classes := LatentClassFamily(), latent_classes)
