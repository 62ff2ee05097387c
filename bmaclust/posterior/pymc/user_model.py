"""A caller's PyMC model: the likelihood of a structure, under a prior of their own."""

import threading
from collections.abc import Callable
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph import rewrite_graph, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors

from bmaclust.data.dataset import Dataset
from bmaclust.model.mixture import evaluate
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.formulas import PYTHON_MODE, Tensor
from bmaclust.posterior.pymc.model import built_separations, define_priors, draw_variables, shape_of
from bmaclust.posterior.pymc.nuts import Density, sample_density
from bmaclust.posterior.pymc.variables import (
    free_shapes,
    free_values,
    mixtures_at,
    require_plain,
)
from bmaclust.posterior.sampling import ChainPlan
from bmaclust.support.alerts import listing
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.workers import interruptibly

# Prior draws that test a model, and how far two log densities that should be equal may differ.
TEST_DRAWS, TOLERANCE = 100, 1e-6

# Shapes are cut to this in the tests, so that their covariances can be factorised accurately.
MOST_LOG_SHAPE = 2.0

# Subsets of at most this many hyperparameters are tried as those that follow their components.
MOST_PERMUTED = 6

Values: TypeAlias = dict[str, Floats]


class UserModel:
    """A model that has been checked to have an evidence which the folded bridge can find.

    Values of it hold the structure's free variables as they are, and `hyperparameters` under
    PyMC's transforms. Those among them in `own` have one entry for each component.
    """

    def __init__(
        self, built: Any, data: Dataset, model: ModelSpec, reference: Hyperparameters, seed: int
    ) -> None:
        if not isinstance(built, pm.Model):
            raise TypeError(
                f"build must return a pm.Model, as bc.build_model does, not {type(built).__name__}."
            )
        require_plain(data, model)
        self.built, self.data, self.model = built.root, data, model
        self._rng, self._names = (
            np.random.default_rng([seed, *model.seed]),
            list(free_shapes(model)),
        )
        self._check_variables()
        variables = self.built.free_RVs
        self.hyperparameters = [rv.name for rv in variables if rv.name not in self._names]
        self.separation = 0.0
        if "separation" in self.built.named_vars and self.built.potentials:
            self.separation = float(self.built["separation"].get_value())
        self._terms = self._prior_terms(reference)
        drawn = self._draw_prior()
        self._check_likelihood(drawn)
        self.own = self._find_symmetry(drawn)
        self._density: Density | None = None

    def _refuse(self, fault: str) -> ValueError:
        return ValueError(f"The model that build gave for {self.model} {fault}")

    def _check_variables(self) -> None:
        built, free = self.built, {rv.name: rv for rv in self.built.free_RVs}
        for name, shape in free_shapes(self.model).items():
            if name not in free or shape_of(free[name]) != shape:
                raise self._refuse(
                    f"has no free variable {name!r} of shape {shape}. Return "
                    "bc.build_model(X, structure, n_components, priors=...)."
                )
        ours = {"separated"} if "separation" in built.named_vars else set()
        for term in [*built.potentials, *built.observed_RVs]:
            if term.name not in {"X", *ours}:
                kind = "Potential" if term in built.potentials else "observed variable"
                raise self._refuse(
                    f"has the {kind} {term.name!r}, which leaves its prior unnormalised, and its "
                    "evidence undefined. State the prior as distributions, in priors=."
                )
        if "X" not in [rv.name for rv in built.observed_RVs]:
            raise self._refuse("does not observe 'X'. Return the model of bc.build_model.")
        for name, rv in free.items():
            if not rv.dtype.startswith("float"):
                raise self._refuse(f"has the discrete variable {name!r}. Sum it out, for NUTS.")

    def _prior_terms(self, reference: Hyperparameters) -> Callable[[Values], Values]:
        """A function of stacked values: each variable's log density less that under `reference`."""
        variables, transforms = self.built.free_RVs, self.built.rvs_to_transforms
        inputs = {
            rv: (rv if rv.name in self._names else self.built.rvs_to_values[rv]).type()
            for rv in variables
        }
        chosen = {rv: None if rv.name in self._names else transforms[rv] for rv in variables}
        try:
            terms = transformed_conditional_logp(
                variables, rvs_to_values=inputs, rvs_to_transforms=chosen
            )
        except ValueError as error:
            if "Random variables detected" not in str(error):
                raise
            raise self._refuse(
                "has a hyperprior that is not one of its variables. Name it, as in "
                'pm.HalfNormal("spread"), in a `with pm.Model():` around bc.build_model.'
            ) from None
        laws, outputs = define_priors(self.model, reference), []
        for (rv, value), term in zip(inputs.items(), terms, strict=True):
            plain = pm.logp(laws[rv.name], value).sum() if rv.name in laws else 0
            outputs.append(term.sum() - plain)
        switches = in2out(local_check_parameter_to_ninf_switch)
        outputs = rewrite_graph(outputs, include=(), custom_rewrite=switches)
        stacks = {v: pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in inputs.values()}
        function = pytensor.function(
            list(stacks.values()),
            vectorize_graph(outputs, stacks),
            mode=PYTHON_MODE,
            on_unused_input="ignore",
        )
        names = [rv.name for rv in variables]

        def evaluate_terms(values: Values) -> Values:
            with np.errstate(all="ignore"):
                return dict(zip(names, function(*(values[name] for name in names)), strict=True))

        return evaluate_terms

    def _draw_prior(self) -> Values:
        variables, transforms = self.built.free_RVs, self.built.rvs_to_transforms
        free = [
            rv if transforms[rv] is None else transforms[rv].forward(rv, *rv.owner.inputs)
            for rv in variables
        ]
        with np.errstate(all="ignore"):
            drawn = draw_variables([*variables, *free], TEST_DRAWS, self._rng)
        values = {}
        for rv, plain, transformed in zip(variables, drawn, drawn[len(free) :], strict=False):
            if np.isnan(transformed).any() and plain.all():
                raise self._refuse(
                    f"gives {rv.name!r} a transform that cuts off part of its prior, as an ordered "
                    "one does, and leaves it unnormalised. Use the default transform."
                )
            if rv.name in ("weights", "volumes") and (plain < 0).any():
                raise self._refuse(f"lets {rv.name!r} be negative. Give it a positive law.")
            values[rv.name] = plain if rv.name in self._names else transformed
        if "log_shape" in values:
            values["log_shape"] = values["log_shape"].clip(-MOST_LOG_SHAPE, MOST_LOG_SHAPE)
        values["volumes"] = values["volumes"].clip(TOLERANCE, 1 / TOLERANCE)
        return values

    def mixtures(self, values: Values) -> Parameters:
        """The mixtures at some values, on the working scale."""
        return mixtures_at(self.model, values, np.eye(self.model.n_columns))

    def _check_likelihood(self, drawn: Values) -> None:
        variables, observed = self.built.free_RVs, self.built["X"]
        inputs = {rv: rv.type() for rv in variables}
        term = transformed_conditional_logp(
            [observed],
            rvs_to_values=inputs | {observed: self.built.rvs_to_values[observed]},
            rvs_to_transforms=dict.fromkeys([*variables, observed]),
        )[0].sum()
        own = [inputs[self.built[name]] for name in self._names]
        if set(inputs.values()) & set(ancestors([term])) == set(own):
            function, mixtures = pm.compile(own, term, mode=PYTHON_MODE), self.mixtures(drawn)
            found = [function(*(drawn[name][t] for name in self._names)) for t in range(3)]
            expected = [
                evaluate(self.data.working, Parameters(*(array[t] for array in mixtures)))[1].sum()
                for t in range(3)
            ]
            if np.allclose(found, expected, rtol=TOLERANCE):
                return
        raise self._refuse(
            "does not have the likelihood of that model for these fits' data. Give bc.build_model "
            "the arguments that build receives, and the same standardize as bc.fit."
        )

    def _find_symmetry(self, drawn: Values) -> list[str]:
        """The hyperparameters that must follow their components for the prior to be symmetric."""
        G = self.model.n_components
        if "rotation" in drawn and not np.allclose(self._terms(drawn)["rotation"], 0):
            raise self._refuse(
                "replaces the prior of 'rotation', whose values have many copies for one "
                "covariance. The evidence needs it to stay uniform."
            )
        sized = [name for name in self.hyperparameters if drawn[name].shape[1:2] == (G,)]
        sized = sized[:MOST_PERMUTED]
        subsets = (list(c) for k in range(len(sized) + 1) for c in combinations(sized, k))
        own = next((names for names in subsets if not self._asymmetric(drawn, names)), sized)
        self.check_symmetry(drawn, own)
        return own

    def _asymmetric(self, values: Values, own: list[str]) -> list[str]:
        """The variables whose density differs between two copies of one mixture."""
        mixtures = self.mixtures(values)
        N, G = mixtures.weights.shape
        index = np.arange(N)[:, None], self._rng.permuted(np.tile(np.arange(G), (N, 1)), axis=1)
        copies = free_values(self.model, Parameters(*(array[index] for array in mixtures)))
        before = self._terms(values)
        after = self._terms(values | copies | {name: values[name][index] for name in own})
        return [
            name
            for name in before
            if not np.isclose(before[name], after[name], TOLERANCE, 100 * TOLERANCE, True).all()
        ]

    def check_symmetry(self, values: Values, own: list[str]) -> None:
        """Refuse a prior that tells the copies of a mixture apart at any of these values."""
        if names := self._asymmetric(values, own):
            raise self._refuse(
                f"has a prior of {listing(map(repr, names))} that is not exchangeable: it changes "
                "when the components, or their axes, are renumbered, and the bridge counts all "
                "numberings alike. Give every component, and every axis, the same law."
            )

    def log_ratio(self, values: Values) -> Floats:
        """Its log prior less the reference's, with no separation in either; −∞ if undefined."""
        with np.errstate(invalid="ignore"):
            total = np.sum(list(self._terms(values).values()), axis=0)
        return np.where(np.isfinite(total), total, -np.inf)

    def prior_separations(self) -> Floats:
        """Those of draws from its prior."""
        return built_separations(self.built, self.model, self._rng)

    def sample(self, fit: Parameters, plan: ChainPlan) -> tuple[Values, Any]:
        """NUTS from a fit, with no separation: values, chain after chain, and its statistics."""
        built, start = self.built, self._start(fit)
        kept = built.replace_rvs_by_values([built[name] for name in self._names])
        kept += [built.rvs_to_values[built[name]] for name in self.hyperparameters]
        (density, *kept), vector = join_nonshared_inputs(
            start, [built.logp(built.basic_RVs), *kept], built.value_vars
        )
        if self._density is None:
            self._density = interruptibly(_compile_density, density, vector)
        flat = np.hstack([start[variable.name].ravel() for variable in built.value_vars])
        if not np.isfinite(interruptibly(self._density, flat)[0]):
            raise self._refuse("has no density at its fit. Widen its prior to cover the fit.")
        vectors, statistics = sample_density(
            self._density, flat, self.model, plan._replace(cores=1)
        )
        read = pytensor.function([vector], kept, mode=PYTHON_MODE)
        columns = zip(*map(read, vectors.reshape(-1, len(flat))), strict=True)
        names = [*self._names, *self.hyperparameters]
        return dict(zip(names, map(np.array, columns), strict=True)), statistics

    def _start(self, fit: Parameters) -> Values:
        """The fit, and the prior's own centre wherever the fit is outside its support."""
        with np.errstate(all="ignore"):
            at_fit, central = (
                make_initial_point_fn(model=self.built, overrides=values, return_transformed=True)(
                    0
                )
                for values in (free_values(self.model, fit), None)
            )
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
