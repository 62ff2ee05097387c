"""Fitting by EM: the grid, its starts, the search, degenerate fits and the results."""
