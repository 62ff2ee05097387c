"""The checks that a caller's model has an evidence, and one that the folded bridge can find."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from pymc.distributions.transforms import log, simplex
from pytensor.graph.traversal import ancestors

from bmaclust.custom.conditional_law import ConditionalLaw
from bmaclust.custom.edited_model import Component, built_separations
from bmaclust.custom.user_model import UserModel
from bmaclust.data.dataset import Dataset
from bmaclust.families.gaussian.pymc.definition import CubicTransform
from bmaclust.model.definition import Values
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.graphs import Tensor, draw_variables
from bmaclust.support.alerts import listing
from bmaclust.support.arrays import Floats

# So many prior draws test a model.
TEST_DRAWS = 100

# Those draws are cut to these ranges, so that their likelihood can be computed, and their
# covariances factorised accurately.
TEST_RANGES = {
    "weights": (1e-6, 1.0),
    "proportions": (1e-6, 1.0),
    "working_means": (-1e6, 1e6),
    "volumes": (1e-6, 1e6),
    "log_shape": (-2.0, 2.0),
}

# A variable's law is tested at this many values of the variables that it depends on.
PARENT_VALUES = 3

# The transforms that cover what a mixture's variables can be, as the bridge's coordinates do.
MIXTURE_TRANSFORMS = {"weights": simplex, "proportions": simplex, "volumes": log}


class CheckedModel(UserModel):
    """A caller's model that has passed the checks.

    `drawn` holds a few values from its prior, and `laws` the conditional laws of each variable.
    """

    def __init__(
        self, built: Any, data: Dataset, model: ModelSpec, reference: Hyperparameters, seed: int
    ) -> None:
        super().__init__(built, data, model, reference, seed)
        self.laws = list(self._conditional_laws())
        self.drawn = self._draw_prior()
        if self.component is not None:
            self._check_component(self.component)
        self.check_likelihood(self.drawn)
        if "rotation" in self.drawn and not np.allclose(self.ratios["rotation"](self.drawn), 0):
            raise self.refusal(
                "replaces the prior of 'rotation', whose values have many copies for one "
                "covariance. The evidence needs it to stay uniform."
            )
        self.find_own(self.drawn)
        if (own := self.component) and (fixed := set(self.own) & set(own.layout) - set(own.own)):
            raise self.refusal(
                f"gives all components the variable {min(fixed)!r}, whose entries belong to single "
                "components in the prior, so the likelihood changes when they are renumbered. Make "
                "it an argument of component, with a law in priors."
            )
        self._check_symmetry(self.drawn)

    def check_variables(self) -> None:
        super().check_variables()
        built = self.built
        ours = {"separated"} if "separation" in built.named_vars else set()
        for term in [*built.potentials, *built.observed_RVs]:
            if term.name not in {"X", *ours}:
                kind = "Potential" if term in built.potentials else "observed variable"
                raise self.refusal(
                    f"has the {kind} {term.name!r}, which leaves its prior unnormalised, and its "
                    "evidence undefined. State the prior as distributions, in priors=."
                )
        for rv in built.free_RVs:
            if not rv.dtype.startswith("float"):
                raise self.refusal(f"has the discrete variable {rv.name!r}. Sum it out, for NUTS.")

    def _conditional_laws(self) -> Iterator[list[ConditionalLaw]]:
        """Each variable's law at several values of its parents, with its transform checked."""
        variables = self.built.free_RVs
        settings: list[dict[Tensor, Floats]] = [{} for _ in range(PARENT_VALUES)]
        for rv in variables:
            transform = self.built.rvs_to_transforms[rv]
            if rv.name == "rotation" and isinstance(transform, CubicTransform | None):
                continue  # Its law must be the uniform one, which is checked later.
            parents = set(ancestors(rv.owner.inputs, blockers=variables)) & set(variables)
            given = [{k: v for k, v in setting.items() if k in parents} for setting in settings]
            given, laws = given if parents else given[:1], []
            natural = MIXTURE_TRANSFORMS.get(rv.name)
            if rv.name in self.names and type(transform) is not type(natural):
                laws += [self._checked_law(rv, values, natural) for values in given]
            laws += [self._checked_law(rv, values, transform) for values in given]
            levels = (self.rng.permutation(PARENT_VALUES) + self.rng.random()) / PARENT_VALUES
            for k, setting in enumerate(settings):
                setting[rv] = laws[k % len(given)].value_at(levels[k])
            yield laws

    def _checked_law(
        self, rv: Tensor, given: dict[Tensor, Floats], transform: Any
    ) -> ConditionalLaw:
        law = ConditionalLaw(rv, given, transform, self.rng)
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
        drawn = draw_variables([*variables, *free], TEST_DRAWS, self.rng)
        values = {
            rv.name: plain if rv.name in self.names else transformed
            for rv, plain, transformed in zip(variables, drawn, drawn[len(free) :], strict=False)
        }
        for name in set(values) & set(TEST_RANGES):
            values[name] = np.nan_to_num(values[name]).clip(*TEST_RANGES[name])
        for name in set(values) & {"weights", "proportions"}:
            values[name] /= values[name].sum(axis=1, keepdims=True)
        return values

    def _check_component(self, component: Component) -> None:
        """Refuse own components that cannot be drawn from."""
        p, further = self.model.n_columns, self.own_mixtures(self.drawn).further[:, 0]
        try:
            component.draw(2, self.rng, np.ones(p), np.eye(p), np.median(further, axis=0))
        except NotImplementedError:
            raise self.refusal(
                "has a component that cannot be drawn from, so its density cannot be checked. Give "
                "pm.CustomDist.dist both logp and random."
            ) from None
        except ValueError:  # These arguments need not be ones that it can take.
            pass

    def _check_symmetry(self, values: Values) -> None:
        """Refuse a prior that tells the copies of a mixture apart at any of these values."""
        if names := self.asymmetric(values):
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
        self._check_symmetry(some)
        if self.component is not None:  # Draws of the prior may all have had no likelihood.
            self.check_likelihood(some)

    def prior_separations(self) -> Floats:
        """The separations of draws from its prior."""
        return built_separations(self.built, self.model, self.rng)
