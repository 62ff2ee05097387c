"""The PyMC model of each structure, and NUTS on it."""
