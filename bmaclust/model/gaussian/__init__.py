"""The block of Gaussian components, whose covariances have any of the 14 structures."""
