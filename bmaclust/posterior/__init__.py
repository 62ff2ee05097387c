"""The posterior of one model: the PyMC definition, Gibbs, NUTS and relabelling."""
