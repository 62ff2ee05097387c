"""The PyMC model's formulas and their gradients, written out by hand.

PyTensor takes about half a second to compile each of a graph's hundreds of nodes, for every
structure anew. These are compiled once for all of them, and tests hold them equal to the graphs.
"""
