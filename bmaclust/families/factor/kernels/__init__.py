"""The compiled likelihood of a factor mixture, and the EM and Gibbs steps that share it.

Given its component and its q factors u, a row's cells are independent regressions on (u, 1). So
nothing here is p × p, and a missing cell is simply left out of its column's regression.
"""
