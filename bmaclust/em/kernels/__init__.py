"""The compiled steps of EM, which the Gibbs sampler shares."""
