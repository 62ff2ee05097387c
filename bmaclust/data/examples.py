"""Example data: what scikit-learn bundles, and the simulated Scenario III of the paper."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.support.arguments import check_choice, check_seed
from bmaclust.support.arrays import Integers

EXAMPLES = ("iris", "wine", "scenario-3")

IRIS_COLUMNS = ["sepal length", "sepal width", "petal length", "petal width"]

# The paper gives the sizes and shapes but not the positions. Here each group has a quadrant, and
# about five standard deviations separate a Gaussian's centre from the nearest other group.
GAUSSIAN_ROWS, TRIANGLE_ROWS = 150, 100
GAUSSIANS = [
    ((-5.0, 5.0), ((1.0, 0.5), (0.5, 1.0))),
    ((5.0, -5.0), ((1.0, -0.3), (-0.3, 0.6))),
]
TRIANGLES = [
    ((1.0, 1.0), (9.0, 1.0), (5.0, 8.0)),
    ((-9.0, -1.0), (-1.0, -1.0), (-5.0, -8.0)),
]


def scenario_3(random_seed: Any = 0) -> tuple[pd.DataFrame, Integers]:
    """Simulate two Gaussian clusters of 150 points and two uniform triangles of 100.

    This is Scenario III of Wei and McNicholas. A triangle takes several Gaussian components, so
    components and clusters differ.

    Parameters
    ----------
    random_seed : int, numpy.random.Generator or None, default 0

    Returns
    -------
    X : pandas.DataFrame of shape (500, 2)
    labels : ndarray of shape (500,)
        0 and 1 for the Gaussians, 2 and 3 for the triangles.
    """
    rng = np.random.default_rng(check_seed(random_seed))
    groups = [rng.multivariate_normal(*law, GAUSSIAN_ROWS, method="cholesky") for law in GAUSSIANS]
    groups += [rng.dirichlet(np.ones(3), TRIANGLE_ROWS) @ corners for corners in TRIANGLES]
    labels = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    return pd.DataFrame(np.vstack(groups), columns=["x", "y"]), labels


def load_example(name: str) -> pd.DataFrame:
    """The features of an example data set."""
    if check_choice("example", name, EXAMPLES) == "scenario-3":
        return scenario_3()[0]
    # Importing scikit-learn takes longer than clustering iris, so its file is read in place.
    spec = find_spec("sklearn")
    file = Path(getattr(spec, "origin", "")).parent / "datasets" / "data" / "iris.csv"
    if name == "iris" and file.is_file():
        return pd.read_csv(file, skiprows=1, names=IRIS_COLUMNS, usecols=range(4))
    from sklearn import datasets

    return getattr(datasets, f"load_{name}")(as_frame=True).data
