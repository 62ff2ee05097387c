"""A mixture of any family as a PyMC model, and NUTS."""
