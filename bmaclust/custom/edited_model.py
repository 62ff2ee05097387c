"""The PyMC model of a Gaussian structure, with priors or components of the caller's own."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size

from bmaclust.custom.component_graphs import Component, OwnMixture, own_arguments
from bmaclust.data.dataset import Dataset
from bmaclust.families.gaussian.parameters import GaussianPoints
from bmaclust.families.gaussian.pymc.definition import GaussianDefinition
from bmaclust.families.gaussian.pymc.variables import NAMES, factors_at, free_shapes
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import Feature, ModelSpec, require_support
from bmaclust.posterior.pymc.graphs import Tensor, check_law, draw_variables, shape_of
from bmaclust.posterior.separation import separations
from bmaclust.support.arguments import check_choice
from bmaclust.support.arrays import Floats

# PyMC draws from an edited prior one at a time, so fewer draws normalise its separation.
EDITED_DRAWS = 8000


class EditedDefinition(GaussianDefinition):
    """A structure with some priors `replaced`, or with components that a `function` gives."""

    is_edited = True

    def __init__(
        self,
        data: Dataset,
        model: ModelSpec,
        prior: Hyperparameters,
        replaced: Mapping[str, Tensor],
        function: Callable[..., Tensor] | None,
    ) -> None:
        super().__init__(data, model, prior)
        if function is not None:
            require_support([model], Feature.COMPONENT)
        self._replaced, self._further = _checked(replaced, model, function)
        self._function = function
        self.component: Component | None = None
        if function is not None and not data.is_complete:
            raise ValueError(
                "component does not take missing cells, since a PyMC distribution gives no law of "
                'part of a row. Use missing="drop".'
            )

    def define_variable(
        self, built: pm.Model, name: str, law: Tensor, dims: tuple[str, ...] | None
    ) -> None:
        """Add a free variable with the caller's law. The components' own variables come first."""
        if self._function is not None and self.component is None:
            sizes = self.model.n_components, self.model.n_columns
            self.component = Component(self._function, self._further, built, *sizes)
        super().define_variable(built, name, self._replaced.get(name, law), dims)

    def log_densities(self, built: pm.Model) -> Tensor:
        if (own := self.component) is None:
            return super().log_densities(built)
        return own.log_densities(self.data.working, *self.row_law(built)[1])

    def row_law(self, built: pm.Model) -> tuple[Any, list[Tensor]]:
        if (own := self.component) is None:
            return super().row_law(built)
        return OwnMixture(own), [self.means, self.covariances, own.further(built)]

    def prior_separations(self, built: pm.Model, rng: np.random.Generator) -> Floats:
        """The separations of draws from the caller's prior."""
        if not self._replaced:
            return super().prior_separations(built, rng)
        return built_separations(built.root, self.model, rng)


def built_separations(built: pm.Model, model: ModelSpec, rng: np.random.Generator) -> Floats:
    """The separations of draws from the plain prior of a model that may have been edited."""
    names, p = list(free_shapes(model)), model.n_columns
    drawn = draw_variables([built[name] for name in names], EDITED_DRAWS, rng)
    with np.errstate(all="ignore"):
        weights, means, factors = factors_at(model, dict(zip(names, drawn, strict=True)), np.eye(p))
    return separations(GaussianPoints(weights, means, *factors))


def _checked(
    replaced: Mapping[str, Any], model: ModelSpec, function: Any
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The caller's priors of this model's free variables, and of the arguments of `function`.

    Each of the first is a new variable of full shape.
    """
    if not isinstance(replaced, Mapping):
        raise TypeError('priors must be a mapping, as in {"volumes": pm.LogNormal.dist(-2, 1)}.')
    require_support([model], Feature.PRIORS)
    shapes, laws = free_shapes(model), {}
    own = [] if function is None else own_arguments(function, replaced)
    for name, law in replaced.items():
        if name in own:
            continue
        check_choice("A key of priors", name, list(NAMES))
        check_law(name, law)
        ndim = law.owner.op.ndim_supp
        if name == "weights" and "proportions" in shapes:
            raise ValueError(
                "With noise, priors cannot replace 'weights'. Set Prior(concentration=)."
            )
        if name not in shapes:
            continue
        shape, given = shapes[name], shape_of(law)
        sizes = list(zip(given[::-1], shape[::-1], strict=False))
        if len(given) > len(shape) or any(
            own != wanted and (own != 1 or k < ndim) for k, (own, wanted) in enumerate(sizes)
        ):
            raise ValueError(
                f"priors[{name!r}] has shape {given}, but in {model} that variable has shape "
                f"{shape}. Give it that shape, or one that broadcasts to it."
            )
        if name == "weights" and not ndim:
            raise ValueError(
                "priors['weights'] must be a law of proportions that sum to one, such as "
                "pm.Dirichlet.dist."
            )
        laws[name] = change_dist_size(law, shape[: len(shape) - ndim])
    return laws, {name: replaced[name] for name in own}
