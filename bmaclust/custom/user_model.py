"""A caller's PyMC model: the likelihood of a structure, with a prior or components of their own."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, combinations
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
from pymc.distributions.transforms import log, simplex
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.traversal import ancestors

from bmaclust.custom.component_graphs import Component
from bmaclust.custom.components import OwnParameters, register_code
from bmaclust.custom.conditional_law import ConditionalLaw
from bmaclust.custom.edited_model import built_separations
from bmaclust.data.dataset import Dataset
from bmaclust.families.gaussian.pymc.definition import CubicTransform, GaussianDefinition
from bmaclust.families.gaussian.pymc.variables import (
    free_shapes,
    free_values,
    mixtures_at,
)
from bmaclust.families.shared.parameters import GaussianParameters
from bmaclust.model.draws import ChainPlan
from bmaclust.model.mixture import Mixture
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.graphs import PYTHON_MODE, Tensor, draw_variables, shape_of, stacked
from bmaclust.posterior.pymc.sampler import ModelSampler
from bmaclust.support.alerts import listing
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.interrupt import check_stop

# Prior draws that test a model, and how far two log densities that should be equal may differ.
TEST_DRAWS, TOLERANCE = 100, 1e-6

# Those draws are cut to these ranges, so that their likelihood can be computed, and their
# covariances factorised accurately.
TEST_RANGES = {
    "weights": (1e-6, 1.0),
    "proportions": (1e-6, 1.0),
    "working_means": (-1e6, 1e6),
    "volumes": (1e-6, 1e6),
    "log_shape": (-2.0, 2.0),
}

# Subsets of at most this many hyperparameters are tried as those that follow their components.
MOST_PERMUTED = 6

# A variable's law is tested at this many values of the variables that it depends on.
PARENT_VALUES = 3

# The transforms that cover what a mixture's variables can be, as the bridge's coordinates do.
MIXTURE_TRANSFORMS = {"weights": simplex, "proportions": simplex, "volumes": log}

Values: TypeAlias = dict[str, Floats]


class UserModel:
    """A caller's model, with the checks that it has an evidence which the folded bridge can find.

    Values of it hold the structure's free variables as they are, and `hyperparameters` under
    PyMC's transforms. Those among them in `own` have one entry for each component. `drawn` holds
    a few values from its prior, and `laws` the conditional laws of each variable. `component` is
    None if its components are Gaussian.
    """

    def __init__(
        self, built: Any, data: Dataset, model: ModelSpec, reference: Hyperparameters, seed: int
    ) -> None:
        if not isinstance(built, pm.Model):
            raise TypeError(
                f"build must return a pm.Model, as bc.build_model does, not {type(built).__name__}."
            )
        self.built, self.data, self.model = built.root, data, model
        self._rng, self._names = (
            np.random.default_rng([seed, *model.seed]),
            list(free_shapes(model)),
        )
        self._subject = f"The model that build gave for {model}"
        self._check_variables()
        variables = self.built.free_RVs
        self.hyperparameters = [rv.name for rv in variables if rv.name not in self._names]
        self.separation = 0.0
        if {"separation", "separated"} <= set(self.built.named_vars):
            self.separation = float(self.built["separation"].get_value())
        self._terms = self._prior_terms(reference)
        self.laws = list(self._conditional_laws())
        self.drawn = self._draw_prior()
        self.component: Component | None = getattr(self.built["X"].tag, "component", None)
        self._law = ""
        if self.component is not None:
            self._read_component()
        self._check_likelihood(self.drawn)
        self.own = self._find_symmetry(self.drawn)
        self._sampler = ModelSampler(self.built, model, self._names, self._subject)

    def refusal(self, fault: str) -> ValueError:
        """The error for a fault of this model."""
        return ValueError(f"{self._subject} {fault}")

    def _check_variables(self) -> None:
        built, free = self.built, {rv.name: rv for rv in self.built.free_RVs}
        for name, shape in free_shapes(self.model).items():
            if name not in free or shape_of(free[name]) != shape:
                raise self.refusal(
                    f"has no free variable {name!r} of shape {shape}. Return "
                    "bc.build_model(X, structure, n_components, priors=...), with the same "
                    "noise as bc.fit."
                )
        ours = {"separated"} if "separation" in built.named_vars else set()
        for term in [*built.potentials, *built.observed_RVs]:
            if term.name not in {"X", *ours}:
                kind = "Potential" if term in built.potentials else "observed variable"
                raise self.refusal(
                    f"has the {kind} {term.name!r}, which leaves its prior unnormalised, and its "
                    "evidence undefined. State the prior as distributions, in priors=."
                )
        if "X" not in [term.name for term in [*built.potentials, *built.observed_RVs]]:
            raise self.refusal("does not observe 'X'. Return the model of bc.build_model.")
        for name, rv in free.items():
            if not rv.dtype.startswith("float"):
                raise self.refusal(f"has the discrete variable {name!r}. Sum it out, for NUTS.")

    def _prior_terms(self, reference: Hyperparameters) -> dict[str, Callable[..., Floats]]:
        """Each variable's log density less that under `reference`, as a function of all values."""
        variables, transforms = self.built.free_RVs, self.built.rvs_to_transforms
        inputs = {
            rv: (rv if rv.name in self._names else self.built.rvs_to_values[rv]).type()
            for rv in variables
        }
        chosen = {rv: None if rv.name in self._names else transforms[rv] for rv in variables}
        self._inputs, self._transforms = inputs, chosen
        try:
            terms = transformed_conditional_logp(
                variables, rvs_to_values=inputs, rvs_to_transforms=chosen
            )
        except ValueError as error:
            if "Random variables detected" not in str(error):
                raise
            raise self.refusal(
                "has a hyperprior that is not one of its variables. Name it, as in "
                'pm.HalfNormal("spread"), in a `with pm.Model():` around bc.build_model.'
            ) from None
        laws, functions = GaussianDefinition(self.data, self.model, reference).laws(), {}
        for (rv, value), term in zip(inputs.items(), terms, strict=True):
            plain = pm.logp(laws[rv.name], value).sum() if rv.name in laws else 0
            functions[rv.name] = stacked(list(inputs.values()), term.sum() - plain)
        return functions

    def _term(self, name: str, values: Values) -> Floats:
        return self._terms[name](*(values[each] for each in self._terms))

    def _conditional_laws(self) -> Iterator[list[ConditionalLaw]]:
        """Each variable's law at several values of its parents, with its transform checked."""
        variables = self.built.free_RVs
        settings: list[dict[Tensor, Floats]] = [{} for _ in range(PARENT_VALUES)]
        for rv in variables:
            transform = self.built.rvs_to_transforms[rv]
            if rv.name == "rotation" and isinstance(transform, CubicTransform | None):
                continue  # Its law must be the uniform one, which `_find_symmetry` checks.
            parents = set(ancestors(rv.owner.inputs, blockers=variables)) & set(variables)
            given = [{k: v for k, v in setting.items() if k in parents} for setting in settings]
            given, laws = given if parents else given[:1], []
            natural = MIXTURE_TRANSFORMS.get(rv.name)
            if rv.name in self._names and type(transform) is not type(natural):
                laws += [self._checked_law(rv, values, natural) for values in given]
            laws += [self._checked_law(rv, values, transform) for values in given]
            levels = (self._rng.permutation(PARENT_VALUES) + self._rng.random()) / PARENT_VALUES
            for k, setting in enumerate(settings):
                setting[rv] = laws[k % len(given)].value_at(levels[k])
            yield laws

    def _checked_law(
        self, rv: Tensor, given: dict[Tensor, Floats], transform: Any
    ) -> ConditionalLaw:
        law = ConditionalLaw(rv, given, transform, self._rng)
        if not law.returns_its_draws():
            if rv.name in MIXTURE_TRANSFORMS and transform is MIXTURE_TRANSFORMS[rv.name]:
                raise self.refusal(
                    f"lets {rv.name!r} be negative, or take other values that no mixture has. "
                    "Volumes must be positive, and weights positive with a sum of one."
                )
            raise self.refusal(
                f"gives {rv.name!r} a transform that does not return the draws of its prior, so "
                "part of that prior is cut off. Use the distribution's default transform."
            )
        if not law.returns_far_points():
            raise self.refusal(
                f"gives {rv.name!r} a transform that maps many points to one value, so the density "
                "that is sampled is improper. Use one that is one-to-one, such as default_transform"
                "=pm.distributions.transforms.Interval(-np.pi, np.pi) for an angle."
            )
        return law

    def _draw_prior(self) -> Values:
        variables, transforms = self.built.free_RVs, self.built.rvs_to_transforms
        free = [
            rv if transforms[rv] is None else transforms[rv].forward(rv, *rv.owner.inputs)
            for rv in variables
        ]
        drawn = draw_variables([*variables, *free], TEST_DRAWS, self._rng)
        values = {
            rv.name: plain if rv.name in self._names else transformed
            for rv, plain, transformed in zip(variables, drawn, drawn[len(free) :], strict=False)
        }
        for name in set(values) & set(TEST_RANGES):
            values[name] = np.nan_to_num(values[name]).clip(*TEST_RANGES[name])
        for name in set(values) & {"weights", "proportions"}:
            values[name] /= values[name].sum(axis=1, keepdims=True)
        return values

    def mixtures(self, values: Values) -> GaussianParameters:
        """The mixtures at some values, on the working scale."""
        return mixtures_at(self.model, values, np.eye(self.model.n_columns))

    def own_mixtures(self, mixtures: GaussianParameters, values: Values) -> OwnParameters:
        """Mixtures of its own components, with the further parameters at these values."""
        further = self._further(*(values[name] for name in self._terms))
        shape = (*mixtures.weights.shape, further.shape[-1])
        return OwnParameters(
            **vars(mixtures), further=np.broadcast_to(further, shape), law=self._law
        )

    def log_likelihood(self, mixtures: Parameters) -> Floats:
        """The log-likelihood of each mixture on the working scale; −∞ if a row has no density."""
        cases, totals = self.data.cases, np.full(len(mixtures.weights), -np.inf)
        for t, one in enumerate(mixtures.unstack()):
            with suppress(ValueError):
                totals[t] = cases.weights @ Mixture.of(self.model, one).log_density(cases)
            check_stop()
        return totals - cases.log_jacobian(self.model.view)

    def _at_inputs(self, graph: Tensor) -> Tensor:
        """A graph of the model's variables, as one of the values that stand for them here."""
        maps = {"rvs_to_values": self._inputs, "rvs_to_transforms": self._transforms}
        return replace_rvs_by_values([graph], **maps)[0]

    def _read_component(self) -> None:
        """Give its own components their law, and refuse those that cannot be drawn from."""
        assert self.component is not None
        graph, p = self._at_inputs(self.component.further), self.model.n_columns
        self._further = stacked(list(self._inputs.values()), graph)
        further = self.own_mixtures(self.mixtures(self.drawn), self.drawn).further[:, 0]
        typical = further[np.argsort(further[:, 0])[len(further) // 2]]
        try:
            self.component.draw(2, self._rng, np.ones(p), np.eye(p), typical)
        except NotImplementedError:
            raise self.refusal(
                "has a component that cannot be drawn from, so its density cannot be checked. Give "
                "pm.CustomDist.dist both logp and random."
            ) from None
        except ValueError:  # These arguments need not be ones that it can take.
            pass
        self._law = register_code(self.component, self.model, typical)

    def _check_likelihood(self, drawn: Values) -> None:
        term, inputs = self.built["X"], list(self._inputs.values())
        if term not in self.built.potentials:
            term = pm.logp(term, self.built.rvs_to_values[term], warn_rvs=False)
        term, drawn = self._at_inputs(term.sum()), {name: drawn[name][:3] for name in self._terms}
        own = {self._inputs[self.built[name]] for name in self._names}
        if self.component is not None or set(inputs) & set(ancestors([term])) == own:
            mixtures, modes = self.mixtures(drawn), [PYTHON_MODE]
            if self.component is not None:
                # A caller's logp may underflow far out unless it is compiled, as SkewNormal's does.
                mixtures, modes = self.own_mixtures(mixtures, drawn), [PYTHON_MODE, None]
            expected = self.log_likelihood(mixtures)
            for mode in modes:
                function = pm.compile(inputs, term, mode=mode, on_unused_input="ignore")
                with np.errstate(all="ignore"):
                    found = np.array([function(*row) for row in zip(*drawn.values(), strict=True)])
                if np.allclose(np.where(np.isnan(found), -np.inf, found), expected, rtol=TOLERANCE):
                    return
        raise self.refusal(
            "does not have the likelihood of that model for these fits' data. Give bc.build_model "
            "the arguments that build receives, and the same standardize, missing, sample_weight, "
            "known_labels and noise as bc.fit."
        )

    def _find_symmetry(self, drawn: Values) -> list[str]:
        """The hyperparameters that must follow their components for the prior to be symmetric."""
        G = self.model.n_components
        if "rotation" in drawn and not np.allclose(self._term("rotation", drawn), 0):
            raise self.refusal(
                "replaces the prior of 'rotation', whose values have many copies for one "
                "covariance. The evidence needs it to stay uniform."
            )
        sized = [name for name in self.hyperparameters if drawn[name].shape[1:2] == (G,)]
        known = [] if self.component is None else self.component.own
        sized = [name for name in sized if name not in known][:MOST_PERMUTED]
        subsets = [[*known, *c] for k in range(len(sized) + 1) for c in combinations(sized, k)]
        own = next((names for names in subsets if not self._asymmetric(drawn, names)), subsets[-1])
        if self.component and (fixed := set(own) & set(self.component.layout) - set(known)):
            raise self.refusal(
                f"gives all components the variable {min(fixed)!r}, whose entries belong to single "
                "components in the prior, so the likelihood changes when they are renumbered. Make "
                "it an argument of component, with a law in priors."
            )
        self._check_symmetry(drawn, own)
        return own

    def _asymmetric(self, values: Values, own: list[str]) -> list[str]:
        """The variables whose density differs between two copies of one mixture."""
        mixtures = self.mixtures(values)
        N, G = mixtures.weights.shape
        orders, K = np.tile(np.arange(G), (N, 1)), self.model.n_known
        orders[:, K:] = self._rng.permuted(orders[:, K:], axis=1)
        index = np.arange(N)[:, None], orders
        copies = free_values(self.model, mixtures.map(lambda array: array[index]))
        moved = values | copies | {name: values[name][index] for name in own}
        return [
            name
            for name in self._terms
            if not np.allclose(
                self._term(name, values), self._term(name, moved), TOLERANCE, 100 * TOLERANCE, True
            )
        ]

    def _check_symmetry(self, values: Values, own: list[str]) -> None:
        """Refuse a prior that tells the copies of a mixture apart at any of these values."""
        if names := self._asymmetric(values, own):
            raise self.refusal(
                f"has a prior of {listing(map(repr, names))} that is not exchangeable: it changes "
                "when the components, or their axes, are renumbered, and the bridge counts all "
                "numberings alike. Give every component, and every axis, the same law."
            )

    def check_posterior(self, values: Values) -> None:
        """Refuse the faults that show only at draws from the posterior."""
        for law in chain.from_iterable(self.laws):
            if law.name in self.hyperparameters and law.hides_mass_near(values[law.name]):
                raise self.refusal(
                    f"gives {law.name!r} a prior so vague that part of its posterior rounds to the "
                    "edge of its support, where no density can be computed. Give it a narrower law."
                )
        step = max(len(values["volumes"]) // TEST_DRAWS, 1)
        some = {name: drawn[::step] for name, drawn in values.items()}
        self._check_symmetry(some, self.own)
        if self.component is not None:  # Draws of the prior may all have had no likelihood.
            self._check_likelihood(some)

    def log_ratio(self, values: Values) -> Floats:
        """Its log prior less the reference's, with no separation in either; −∞ if undefined."""
        with np.errstate(invalid="ignore"):
            total = np.sum([self._term(k, values) for k in self._terms if k != "rotation"], axis=0)
        return np.where(np.isfinite(total), total, -np.inf)

    def prior_separations(self) -> Floats:
        """The separations of draws from its prior."""
        return built_separations(self.built, self.model, self._rng)

    def sample(self, fit: Parameters, plan: ChainPlan) -> tuple[Values, Any]:
        """NUTS from a fit, with no separation: values, chain after chain, and its statistics."""
        return self._sampler.sample(fit, plan)
