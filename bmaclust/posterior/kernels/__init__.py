"""Compiled samplers and densities for one model's posterior."""
