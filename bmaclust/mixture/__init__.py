"""The 14 Gaussian mixtures: structures, prior, densities, EM and the grid of fits."""
