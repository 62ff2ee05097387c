"""A caller's PyMC model: the likelihood of a structure, perhaps with its prior or laws edited."""

import json
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors

from bmaclust.custom.components import OwnParameters, register_code
from bmaclust.custom.edited_model import Component
from bmaclust.data.cases import Cases
from bmaclust.data.dataset import Dataset
from bmaclust.families.gaussian.pymc.definition import cubic_log_jacobian
from bmaclust.families.gaussian.pymc.variables import mixtures_at
from bmaclust.model.definition import Values
from bmaclust.model.draws import ChainPlan
from bmaclust.model.family import family_of
from bmaclust.model.mixture import Mixture
from bmaclust.model.parameters import Parameters, Points
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import Target
from bmaclust.posterior.pymc.graphs import (
    PYTHON_MODE,
    Tensor,
    numpy_function,
    shape_of,
    stacked,
    without_c,
)
from bmaclust.posterior.pymc.model import define_model
from bmaclust.posterior.pymc.sampler import ModelSampler
from bmaclust.posterior.pymc.variables import origin_of
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.parallel.interrupt import check_stop

# Two log densities that should be equal may differ by this much.
TOLERANCE = 1e-6

# Subsets of at most this many hyperparameters are tried as those that follow their components.
MOST_PERMUTED = 6


class UserModel:
    """A caller's model, as functions of many values of its variables.

    Those values hold the structure's free variables, `names`, as they are, and `hyperparameters`
    under PyMC's transforms. The hyperparameters in `own` have an entry for each component.
    `component` is None unless the components are the caller's. `ratios` give each variable's log
    density less that under the `reference` prior.
    """

    def __init__(
        self,
        built: Any,
        data: Dataset,
        model: ModelSpec,
        reference: Hyperparameters,
        seed: int,
        subject: str = "The model that build gave for",
    ) -> None:
        if not isinstance(built, pm.Model):
            raise TypeError(
                f"build must return a pm.Model, as bc.build_model does, not {type(built).__name__}."
            )
        self.built, self.data, self.model = built.root, data, model
        self.rng, self.subject = np.random.default_rng([seed, *model.seed]), f"{subject} {model}"
        self.definition = family_of(model).definition(data, model, reference)
        self._plain, origin = self.definition.laws(), origin_of(self.built)
        self._log_jacobian = origin.log_jacobian
        self.names, self.own = list(self._plain), list[str]()
        self.check_variables()
        self.hyperparameters = [rv.name for rv in self.built.free_RVs if rv.name not in self.names]
        self.shapes = {rv.name: shape_of(rv) for rv in self.built.free_RVs}
        self.signature = self.built["signature"].get_value() if origin.definition else np.zeros(0)
        self.settings = {"prior": "build", "units": "data" if origin.log_jacobian else "working"}
        self.separation = 0.0
        if {"separation", "separated"} <= set(self.built.named_vars):
            self.separation = float(self.built["separation"].get_value())
        self._define_priors()
        self.component: Component | None = getattr(origin.definition, "component", None)
        self._sampler = ModelSampler(self.built, model, self.names, self.subject)
        self._law, self._functions = "", dict[tuple[str, str], Callable[[Values], Floats]]()

    @classmethod
    def unedited(cls, data: Dataset, model: ModelSpec, prior: Hyperparameters) -> Self:
        """The model that `bc.build_model` gives."""
        with pm.Model(model=None):
            built = define_model(family_of(model).definition(data, model, prior))
        return cls(built, data, model, prior, 0)

    def refusal(self, fault: str) -> ValueError:
        """The error for a fault of this model."""
        return ValueError(f"{self.subject} {fault}")

    def check_variables(self) -> None:
        """Refuse a model that lacks a variable of its structure."""
        built, free = self.built, {rv.name: rv for rv in self.built.free_RVs}
        if pytensor.config.floatX != "float64" or any(v.dtype == "float32" for v in free.values()):
            raise self.refusal(
                "is in single precision, in which its densities cannot be compared. Leave "
                'pytensor.config.floatX at "float64".'
            )
        for name, law in self._plain.items():
            if name not in free or shape_of(free[name]) != shape_of(law):
                raise self.refusal(
                    f"has no free variable {name!r} of shape {shape_of(law)}. Return "
                    "bc.build_model(X, structure, n_components, priors=...), with the same "
                    "noise as bc.fit."
                )
        if "X" not in [term.name for term in [*built.potentials, *built.observed_RVs]]:
            raise self.refusal("does not observe 'X'. Return the model of bc.build_model.")

    def _define_priors(self) -> None:
        variables, built = self.built.free_RVs, self.built
        inputs, transforms = {}, {}
        for rv in variables:
            is_plain = rv.name in self.names
            inputs[rv] = (rv if is_plain else built.rvs_to_values[rv]).type()
            transforms[rv] = None if is_plain else built.rvs_to_transforms[rv]
        self._inputs = {rv.name: value for rv, value in inputs.items()}
        self._maps = {"rvs_to_values": inputs, "rvs_to_transforms": transforms}
        try:
            terms = [term.sum() for term in transformed_conditional_logp(variables, **self._maps)]
        except ValueError as error:
            if "Random variables detected" not in str(error):
                raise
            raise self.refusal(
                "has a hyperprior that is not one of its variables. Name it, as in "
                'pm.HalfNormal("spread"), in a `with pm.Model():` around bc.build_model.'
            ) from None
        self.log_prior, self.ratios = stacked(self._inputs, pt.add(*terms)), {}
        for (name, value), term in zip(self._inputs.items(), terms, strict=True):
            plain = pm.logp(self._plain[name], value).sum() if name in self.names else 0
            self.ratios[name] = stacked(self._inputs, term - plain)

    def log_ratio(self, values: Values) -> Floats:
        """Its log prior less the reference's, with no separation in either; −∞ if undefined."""
        with np.errstate(invalid="ignore"):
            total = np.sum([f(values) for k, f in self.ratios.items() if k != "rotation"], axis=0)
        return np.where(np.isfinite(total), total, -np.inf)

    def _at_inputs(self, graph: Tensor) -> Tensor:
        """A graph of the model's variables, as one of the values that stand for them here."""
        return replace_rvs_by_values([graph], **self._maps)[0]

    def variable(self, name: str, values: Values) -> Floats:
        """Any named variable, without its transform."""
        if (key := (name, "plain")) not in self._functions:
            self._functions[key] = stacked(self._inputs, self._at_inputs(self.built[name]))
        return self._functions[key](values)

    def transformed(self, name: str, plain: Values) -> Floats:
        """A free variable under its transform, given variables without theirs."""
        rv = self.built[name]
        if (transform := self.built.rvs_to_transforms[rv]) is None:
            return plain[name]
        if (key := (name, "transformed")) not in self._functions:
            inputs = {each: each.type() for each in self.built.free_RVs}
            graph = graph_replace(transform.forward(rv, *rv.owner.inputs), inputs, strict=False)
            self._functions[key] = stacked({k.name: item for k, item in inputs.items()}, graph)
        return self._functions[key](plain)

    def points(self, values: Values, centre: Floats) -> Points:
        """The points at some values, for data with this centre."""
        means = values.get("working_means", centre) - centre
        return self.definition.points(values | {"working_means": means})

    def mixtures(self, values: Values) -> Parameters:
        """The mixtures at some values on the working scale, with any components of its own."""
        if self.component is not None:
            return self.own_mixtures(values)
        return self.definition.points(values).to_parameters(np.zeros(self.model.n_columns))

    def own_mixtures(self, values: Values) -> OwnParameters:
        """The mixtures of a Gaussian structure, with the values of the caller's own variables."""
        plain = mixtures_at(self.model, values, np.eye(self.model.n_columns))
        named = {name: self.variable(name, values) for name in self.hyperparameters}
        layout = json.dumps([(name, a.shape[1:], name in self.own) for name, a in named.items()])
        flat = np.hstack([plain.weights[:, :0], *(a.reshape(len(a), -1) for a in named.values())])
        further = plain.means[..., :0] if self.component is None else self._further(values)
        if self.component is not None and not self._law:
            typical = further[np.argsort(further[:, 0, 0])[len(further) // 2], 0]
            n_free = sum(named[name][0].size for name in set(named) & set(self.component.layout))
            self._law = register_code(self.component, self.model, typical, n_free)
        return OwnParameters(
            **vars(plain), further=further, law=self._law, values=flat, layout=layout
        )

    @cached_property
    def _further(self) -> Callable[[Values], Floats]:
        assert self.component is not None
        return stacked(self._inputs, self._at_inputs(self.component.further(self.built)))

    def log_densities(self, mixtures: Parameters, cases: Cases) -> Iterator[Floats]:
        """The rows' log densities on the working scale, for each mixture; −∞ if a row has none."""
        log_slopes = cases.log_slopes(self.model.view)
        for one in mixtures.unstack():
            try:
                yield Mixture.of(self.model, one).log_density(cases) - log_slopes
            except ValueError:
                yield np.full(len(cases), -np.inf)
            check_stop()

    def log_likelihood(self, mixtures: Parameters) -> Floats:
        """The log-likelihood of each mixture, on the working scale."""
        cases = self.data.cases.take(np.flatnonzero(self.data.weights))
        return np.array([cases.weights @ each for each in self.log_densities(mixtures, cases)])

    def log_likelihood_at(self, target: Target, points: Points, values: Values) -> Floats:
        """The same at points with these values, by the compiled `target` where that has it."""
        if self.component is None:
            return target.log_likelihood(points)
        return self.log_likelihood(self.mixtures(values))

    def check_likelihood(self, values: Values) -> None:
        """Refuse a model whose ``X`` has another likelihood, at the first few of these values."""
        term, inputs = self.built["X"], list(self._inputs.values())
        if term not in self.built.potentials:
            term = pm.logp(term, self.built.rvs_to_values[term], warn_rvs=False)
        term, some = self._at_inputs(term.sum()), {name: values[name][:3] for name in self._inputs}
        used = {name for name, item in self._inputs.items() if item in set(ancestors([term]))}
        if self.component is not None or used == set(self.names):
            expected = self.log_likelihood(self.mixtures(some)) + self._log_jacobian
            function = numpy_function(inputs, [term])
            with np.errstate(all="ignore"):
                found = np.array([function(*row)[0] for row in zip(*some.values(), strict=True)])
            if np.allclose(np.where(np.isnan(found), -np.inf, found), expected, rtol=TOLERANCE):
                return
        raise self.refusal(
            "does not have the likelihood of that model for these fits' data. Give bc.build_model "
            "the arguments that build receives, and the same standardize, missing, sample_weight, "
            "known_labels and noise as bc.fit."
        )

    def sampled_densities(self, plain: Values) -> Floats:
        """The log densities (k, N) that a sampler might record at draws of the variables.

        It may have sampled in either units, and with or without the transform of the rotations.
        """
        built, total = self.built, self.built.logp() - self._log_jacobian
        inputs = {rv.name: built.rvs_to_values[rv] for rv in built.free_RVs}
        totals = [total, total + self.data.cases.log_jacobian(self.model.view)]
        if "rotation" in inputs and built.rvs_to_transforms[built["rotation"]] is not None:
            totals += [each - cubic_log_jacobian(inputs["rotation"]).sum() for each in totals]
        with without_c():
            function = pm.compile(list(inputs.values()), totals, mode=PYTHON_MODE)
        rows = zip(*(self.transformed(name, plain) for name in inputs), strict=True)
        return np.array([function(*row) for row in rows]).T

    def sample(self, fit: Parameters, plan: ChainPlan) -> tuple[Values, dict[str, Any]]:
        """NUTS from a fit, with no separation: values, chain after chain, and its statistics."""
        start, at_fit = self._sampler.start(fit), family_of(self.model).free_values(self.model, fit)
        for name in self.hyperparameters:
            at_fit[name] = start[self.built.rvs_to_values[self.built[name]].name]
        self.check_likelihood({name: value[None] for name, value in at_fit.items()})
        return self._sampler.sample(start, plan)

    def find_own(self, values: Values) -> bool:
        """Set `own` so that the prior is symmetric at these values, and say whether any does so."""
        G, free = self.model.n_components, self.hyperparameters
        known = [name for name in free if self.component and name in self.component.own]
        sized = [n for n in free if n not in known and self.shapes[n][:1] == (G,)]
        sized = sized[:MOST_PERMUTED]
        for chosen in (c for k in range(len(sized) + 1) for c in combinations(sized, k)):
            self.own = [*known, *chosen]
            if not self.asymmetric(values):
                return True
        return False

    def asymmetric(self, values: Values) -> list[str]:
        """The variables whose density differs between two copies of one mixture."""
        K, N = self.model.n_known, len(values[self.names[0]])
        orders = np.tile(np.arange(self.model.n_components), (N, 1))
        orders[:, K:] = self.rng.permuted(orders[:, K:], axis=1)
        moved = self.reorder(values, orders)
        return [
            name
            for name, ratio in self.ratios.items()
            if not np.allclose(ratio(values), ratio(moved), TOLERANCE, 100 * TOLERANCE, True)
        ]

    def reorder(self, values: Values, orders: Integers) -> Values:
        """The values with new labels, as in `Points.reorder`."""
        points = self.definition.points(values).reorder(orders)
        mixtures = points.to_parameters(np.zeros(self.model.n_columns))
        copies = family_of(self.model).free_values(self.model, mixtures)
        return self.reorder_own(values, orders) | copies

    def reorder_own(self, values: Values, orders: Integers) -> Values:
        """The values with only the hyperparameters in `own` relabelled."""
        index, tied = (np.arange(len(orders))[:, None], orders), self.tied(values)
        moved = {name: values[name][index] for name in self.own if name not in tied}
        if tied:
            plain = {name: self.variable(name, values) for name in self.hyperparameters}
            plain |= {name: plain[name][index] for name in self.own}
            moved |= {name: self.transformed(name, plain) for name in tied}
        return values | moved

    def tied(self, values: Values) -> list[str]:
        """The hyperparameters in `own` that lack a coordinate, as when they sum to 0 or to 1."""
        return [name for name in self.own if values[name].shape[1] != self.model.n_components]
