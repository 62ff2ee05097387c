"""The compiled steps of EM, the Gibbs sampler and the chart for the 14 structures."""
