"""NUTS on the compiled gradient of a family's chart."""

import threading
from typing import cast

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.model.chart import Chart, Objective
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import centre_data
from bmaclust.posterior.pymc.nuts import sample_density
from bmaclust.posterior.pymc.traces import shared_statistics
from bmaclust.posterior.sampling import ChainPlan, Draws
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.workers import interruptibly


def run_nuts_in_chart(
    data: Dataset, model: ModelSpec, prior: Hyperparameters, fit: Parameters, plan: ChainPlan
) -> Draws:
    """Chains that start at a fit."""
    family, centred, own = model.family, centre_data(data), threading.local()
    target = family.target(centred, model, prior, None)
    point = interruptibly(target.start_at, fit._replace(means=fit.means - centred.centre))

    def chart() -> Chart:
        """Each of the sampler's threads needs scratch space of its own."""
        if not hasattr(own, "chart"):
            own.chart = family.chart(family.target(centred, model, prior, None), point)
        return cast(Chart, own.chart)

    def density(vector: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            values, slopes, _ = chart().log_posterior(np.array([vector]), Objective(1.0, 0.0))
        return float(values[0]), slopes[0]

    start = interruptibly(lambda: chart().encode(chart().fold(point))[0])
    interruptibly(density, start)  # Compiles it where an interrupt can be taken.
    vectors, statistics = sample_density(density, start, model, plan)
    points = chart().decode(vectors.reshape(-1, len(start)))
    return Draws(points, len(vectors), shared_statistics(statistics))
