"""Compiled algebra of small matrices, for the gradients that are written out by hand."""
