"""Categorical columns: in each component, every column has its own law of its levels."""
