"""The PyMC model of the 14 structures, and NUTS on it."""
