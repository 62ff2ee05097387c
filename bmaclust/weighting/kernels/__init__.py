"""Compiled steps of the bridge and of Laplace's approximation."""
