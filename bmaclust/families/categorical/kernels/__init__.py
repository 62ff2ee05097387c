"""The compiled likelihood of a model with a categorical block, and its EM and Gibbs steps.

One pass over the rows serves latent classes and both kinds of mixed model. It calls the steps of
the numeric families through `numeric`, and numba drops those of a family that the model lacks.
"""
