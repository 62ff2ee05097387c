"""NUTS on a mixture's PyMC model, for a likelihood or a prior that no precompiled density has."""

import threading
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph import rewrite_graph

from bmaclust.model.draws import ChainPlan
from bmaclust.model.family import family_of
from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.graphs import Tensor, stacked
from bmaclust.posterior.pymc.nuts import Density, sample_density
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.workers import interruptibly


class ModelSampler:
    """Samples a model without its separation, and compiles its density only once.

    It returns the variables in `names` as they are, and the others under PyMC's transforms.
    `subject` is what an error calls the model.
    """

    def __init__(self, built: pm.Model, model: ModelSpec, names: list[str], subject: str) -> None:
        self._built, self._model, self._names, self._subject = built, model, names, subject
        self._density: Density | None = None

    def sample(self, fit: Parameters, plan: ChainPlan) -> tuple[dict[str, Floats], Any]:
        """The values drawn, chain after chain, and the sampler's statistics."""
        built, start = self._built, self._start(fit)
        others = [rv.name for rv in built.free_RVs if rv.name not in self._names]
        kept = built.replace_rvs_by_values([built[name] for name in self._names])
        kept += [built.rvs_to_values[built[name]] for name in others]
        (density, *kept), vector = join_nonshared_inputs(
            start, [built.logp([*built.free_RVs, built["X"]]), *kept], built.value_vars
        )
        if self._density is None:
            self._density = interruptibly(_compile_density, density, vector)
        flat = np.hstack([start[variable.name].ravel() for variable in built.value_vars])
        if not np.isfinite(interruptibly(self._density, flat)[0]):
            raise ValueError(
                f"{self._subject} has no density at its fit. Widen its prior to cover the fit."
            )
        serial = plan._replace(cores=1)
        vectors, statistics = sample_density(self._density, flat, self._model, serial)
        columns = [stacked([vector], each)(vectors.reshape(-1, len(flat))) for each in kept]
        return dict(zip([*self._names, *others], columns, strict=True)), statistics

    def _start(self, fit: Parameters) -> dict[str, Floats]:
        """The fit, and the prior's own centre wherever the fit is outside its support."""
        make = partial(make_initial_point_fn, model=self._built, return_transformed=True)
        with np.errstate(all="ignore"):
            at_fit = make(overrides=family_of(self._model).free_values(self._model, fit))(0)
            central = make()(0)
        return {name: np.where(np.isfinite(v), v, central[name]) for name, v in at_fit.items()}


def _compile_density(density: Tensor, vector: Tensor) -> Density:
    density = rewrite_graph(density, include=("canonicalize", "stabilize"))
    function = pm.compile([vector], [density, pytensor.grad(density, vector)])
    function.trust_input, lock = True, threading.Lock()

    def call(point: Floats) -> tuple[float, Floats]:
        with lock:  # A compiled function has one set of buffers.
            value, gradient = function(np.array(point))
            return float(value), gradient.copy()

    return call
