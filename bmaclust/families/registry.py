"""The families of components. Importing this registers them, in the order of every table."""

from bmaclust.families.factor.family import FactorFamily
from bmaclust.families.gaussian.family import GaussianFamily
from bmaclust.families.mixed.family import MixedFamily
from bmaclust.model.family import register

register(_gaussian := GaussianFamily(), MixedFamily(_gaussian))
register(_factor := FactorFamily(), MixedFamily(_factor))
register(_latent_classes := MixedFamily(None), _latent_classes)
