"""The families of components. Importing this registers them, in the order of every table."""

from bmaclust.families.factor.family import FactorFamily
from bmaclust.families.gaussian import GaussianFamily
from bmaclust.model.family import register

register(GaussianFamily())
register(FactorFamily())
