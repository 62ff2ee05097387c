"""NUTS on a mixture's PyMC model, for a likelihood or a prior that no precompiled density has."""

import sys
import threading
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import join_nonshared_inputs
from pytensor.compile.mode import get_default_mode
from pytensor.graph import rewrite_graph
from pytensor.link.numba import NumbaLinker

from bmaclust.model.definition import Values
from bmaclust.model.draws import ChainPlan
from bmaclust.model.family import family_of
from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.graphs import Tensor, numpy_function, stacked, without_c
from bmaclust.posterior.pymc.nuts import Density, sample_density
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.workers import interruptibly

# The step of the differences that give the curvature, and the least curvature that is believed.
DIFFERENCE_STEP, LEAST_CURVATURE = 1e-6, 0.25


class ModelSampler:
    """Samples a model without its separation, and compiles its density only once.

    It returns the variables in `names` as they are, and the others under PyMC's transforms.
    `subject` is what an error calls the model.
    """

    def __init__(self, built: pm.Model, model: ModelSpec, names: list[str], subject: str) -> None:
        self._built, self._model, self._names, self._subject = built, model, names, subject
        self._density: Density | None = None

    def sample(self, start: Values, plan: ChainPlan) -> tuple[Values, dict[str, Any]]:
        """The values drawn, chain after chain, and the sampler's statistics."""
        built = self._built
        others = [rv.name for rv in built.free_RVs if rv.name not in self._names]
        kept = built.replace_rvs_by_values([built[name] for name in self._names])
        kept += [built.rvs_to_values[built[name]] for name in others]
        (density, *kept), vector = join_nonshared_inputs(
            start, [built.logp([*built.free_RVs, built["X"]]), *kept], built.value_vars
        )
        if self._density is None:
            self._density = interruptibly(_compile_density, density, vector, self._model)
        flat = np.hstack([start[variable.name].ravel() for variable in built.value_vars])
        if not np.isfinite(interruptibly(self._density, flat)[0]):
            raise ValueError(
                f"{self._subject} has no density at its fit. Widen its prior to cover the fit."
            )
        root = interruptibly(_inverse_root_curvature, density_at := self._density, flat)

        def whitened(scores: Floats) -> tuple[float, Floats]:
            with np.errstate(all="ignore"):  # A divergent step has no finite gradient.
                value, gradient = density_at(flat + root @ scores)
                return value, gradient @ root

        scores, statistics = sample_density(whitened, 0 * flat, self._model, plan._replace(cores=1))
        vectors = {"vector": flat + scores.reshape(-1, len(flat)) @ root.T}
        columns = [stacked({"vector": vector}, each)(vectors) for each in kept]
        return dict(zip([*self._names, *others], columns, strict=True)), statistics

    def start(self, fit: Parameters) -> Values:
        """The value variables at the fit, and the prior's centre where the fit has no density."""
        make = partial(make_initial_point_fn, model=self._built, return_transformed=True)
        with np.errstate(all="ignore"), without_c():
            at_fit = make(overrides=family_of(self._model).free_values(self._model, fit))(0)
            central = make()(0)
        return {name: np.where(np.isfinite(v), v, central[name]) for name, v in at_fit.items()}


def _inverse_root_curvature(density: Density, start: Floats) -> Floats:
    """A matrix that roughly whitens the posterior, so that NUTS needs about a third of the steps.

    The samplers adapt only the scale of each coordinate, and a mixture's are strongly correlated.
    """
    steps = DIFFERENCE_STEP * np.eye(len(start))
    curvature = (density(start)[1] - [density(start + step)[1] for step in steps]) / DIFFERENCE_STEP
    if not np.isfinite(curvature).all():
        return np.eye(len(start))
    values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    return np.asarray(axes / np.sqrt(np.maximum(np.abs(values), LEAST_CURVATURE)) @ axes.T)


def _compile_density(density: Tensor, vector: Tensor, model: ModelSpec) -> Density:
    """The density with its gradient, by numba if that is PyTensor's backend, or else by NumPy."""
    density = rewrite_graph(density, include=("canonicalize", "stabilize"))
    outputs, lock = [density, pytensor.grad(density, vector)], threading.Lock()
    if isinstance(get_default_mode().linker, NumbaLinker):
        notice = f"bmaclust: compiling {model} for NUTS; the first time takes a minute or two."
        print(notice, file=sys.stderr, flush=True)
        function = pm.compile([vector], outputs)
        function.trust_input = True
    else:
        function = numpy_function([vector], outputs)

    def call(point: Floats) -> tuple[float, Floats]:
        with lock, np.errstate(all="ignore"):  # A function has one set of buffers.
            value, gradient = function(np.array(point))
            return float(value), gradient.copy()

    return call
