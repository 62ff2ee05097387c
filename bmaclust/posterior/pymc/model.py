"""The PyMC model, which defines each structure and the prior. See `variables` for its layout."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from bmaclust.custom.component_graphs import Component, OwnMixture, own_arguments
from bmaclust.data.dataset import Dataset
from bmaclust.model.coordinates import contrasts
from bmaclust.model.points import Points
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec, require_support
from bmaclust.posterior.pymc.distributions import (
    CubicTransform,
    GaussianMixture,
    UniformRotation,
    check_law,
    shape_of,
)
from bmaclust.posterior.pymc.formulas import (
    PYTHON_MODE,
    Tensor,
    least_squared_separation,
    log_sum,
    observed_log_densities,
    product,
    whitening_matrices,
)
from bmaclust.posterior.pymc.operations import compiled
from bmaclust.posterior.pymc.variables import (
    DIMENSIONS,
    dimensions_of,
    factors_at,
    free_shapes,
    options_in_use,
    signature_of,
)
from bmaclust.posterior.separation import prior_separations, separations
from bmaclust.support.alerts import listing
from bmaclust.support.arguments import check_choice
from bmaclust.support.arrays import Floats

# Draws that normalise a separated prior, of which so many must be separated. PyMC makes those of an
# edited model one at a time.
NORMALISING_DRAWS, EDITED_DRAWS, LEAST_SEPARATED = 100_000, 8000, 20


def define_model(
    data: Dataset,
    model: ModelSpec,
    prior: Hyperparameters,
    replaced: Mapping[str, Tensor] | None = None,
    function: Any = None,
) -> pm.Model:
    """Build the model from the structure's three letters, with some priors `replaced`.

    A `function` gives the law of the components, whose `Component` is kept in the tag of ``X``.
    """
    G, p, family = model.n_components, data.n_columns, model.family.definition()
    if function is not None:
        require_support([model], "component=")
    laws, further = family.define_priors(model, prior), dict[str, Tensor]()
    if replaced or function is not None:
        replaced, further = _checked(replaced or {}, model, function)
    replaced, edited = replaced or {}, bool(replaced) or function is not None
    if function is not None and not data.is_complete:
        raise ValueError(
            "component does not take missing cells, since a PyMC distribution gives no law of part "
            'of a row. Use missing="drop".'
        )
    coords: dict[str, Any] = {"component": range(G)}
    for name, law in laws.items():
        coords |= zip(dimensions_of(name) or (), map(range, law.type.shape), strict=False)
    features = _plain_labels(data.table.columns)
    coords |= {"obs": _plain_labels(data.table.index), "feature": features, "feature_2": features}
    with pm.Model(coords=coords) as built:
        pm.Data("signature", signature_of(model, prior, edited))
        component = None if function is None else Component(function, further, built, G, p)
        for name, law in laws.items():
            own = {"default_transform": CubicTransform()} if name == "rotation" else {}
            built.register_rv(replaced.get(name, law), name, dims=dimensions_of(name), **own)
        first = next(iter(laws))
        shares = built[first] if G + model.noise > 1 else pt.ones(1, dtype="float64")
        if first != "weights":
            pm.Deterministic("weights", shares[:G], dims="component")
        weights, terms = built["weights"], model.family.further_log_densities(built, data)
        if not p:
            pm.Potential("X", _log_likelihood(data, model, shares, terms))
            return built
        means, scale = built["working_means"], data.scale
        pm.Deterministic(
            "means", means * scale.spread + scale.center, dims=("component", "feature")
        )
        covariances, whiteners, volumes = family.define_covariances(built, model)
        pm.Deterministic(
            "covariances",
            covariances * np.outer(scale.spread, scale.spread),
            dims=("component", "feature", "feature_2"),
        )
        if options_in_use(data, model):
            if component is None:
                terms += observed_log_densities(means, covariances, data.working)
            else:
                terms += component.log_densities(
                    data.working, means, covariances, component.further
                )
            pm.Potential("X", _log_likelihood(data, model, shares, terms))
        elif component is not None:
            pm.CustomDist(
                "X",
                *(weights, means, covariances, component.further),
                **_custom(OwnMixture(component)),
                observed=data.working.copy(),
                dims=("obs", "feature"),
            )
        else:
            pm.CustomDist(
                "X",
                *(weights, means, whiteners, volumes),
                **_custom(GaussianMixture(G, p)),
                observed=data.working.copy(),
                dims=("obs", "feature"),
            )
        built["X"].tag.component = component
        if prior.separation and G > 1:
            rng = np.random.default_rng(model.seed)
            if replaced:
                drawn = built_separations(built.root, model, rng)
            else:
                drawn = prior_separations(model, prior, NORMALISING_DRAWS, rng)
            _separate(model, prior.separation, drawn, least_squared_separation(means, covariances))
    # Hyperpriors belong to the enclosing model, without which this one would be incomplete.
    return built.root if edited else built


def _log_likelihood(data: Dataset, model: ModelSpec, shares: Tensor, terms: Tensor) -> Tensor:
    """From log densities (n, G), with row weights, known classes or noise, which comes last."""
    if model.log_widths is not None:
        uniform = -(~np.isnan(data.working) @ model.log_widths)
        terms = pt.concatenate([terms, uniform[:, None]], axis=1)
    if (classes := data.table.classes) is not None:
        possible = (classes[:, None] < 0) | (classes[:, None] == np.arange(shape_of(shares)[0]))
        terms += np.where(possible, 0.0, -np.inf)
    return (data.weights * log_sum(pt.log(shares) + terms)).sum()


def define_priors(model: ModelSpec, prior: Hyperparameters) -> dict[str, Tensor]:
    """The law of each free variable."""
    shapes, p = free_shapes(model), model.n_columns
    # PyTensor would hold a Python float such as 0.5 in single precision.
    volume_law = np.float64(prior.volume_shape), np.float64(prior.volume_scale)
    concentrations = np.full(model.n_components, prior.concentration)
    laws = {
        "weights": partial(pm.Dirichlet.dist, concentrations),
        "proportions": partial(pm.Dirichlet.dist, np.append(concentrations, 1.0)),
        "working_means": partial(pm.Normal.dist, prior.mean, prior.mean_sd),
        "volumes": partial(pm.InverseGamma.dist, *volume_law),
        "log_shape": partial(pm.Normal.dist, sigma=np.float64(prior.shape_scale(model.letters))),
        "rotation": partial(
            pm.CustomDist.dist, np.zeros(p * (p - 1) // 2), **_custom(UniformRotation(p))
        ),
    }
    return {name: laws[name](shape=shape) for name, shape in shapes.items()}


def define_covariances(built: pm.Model, model: ModelSpec) -> tuple[Tensor, Tensor, Tensor]:
    """Σ for each component, and the whiteners and volumes that `GaussianMixture` takes."""
    roots, volumes = _whiteners(built, model, sign=-1.0), built["volumes"]
    covariances = product(roots.mT, roots) * (np.ones(model.n_components) * volumes)[:, None, None]
    return covariances, _whiteners(built, model, sign=1.0), volumes


def draw_variables(
    variables: Sequence[Tensor], count: int, rng: np.random.Generator
) -> list[Floats]:
    """Joint draws from the prior."""
    try:
        with np.errstate(all="ignore"):  # Draws of a vague law can overflow.
            drawn = pm.draw(list(variables), count, random_seed=rng, mode=PYTHON_MODE)
    except NotImplementedError as error:
        cause = str(error).partition("\n")[0]
        names = listing([repr(variable.name) for variable in variables if variable.name])
        raise ValueError(
            f"The prior of {names} cannot be drawn from ({cause}), so it is not known to be "
            "proper. Use a proper distribution for every variable."
        ) from None
    return list(drawn)


def built_separations(built: pm.Model, model: ModelSpec, rng: np.random.Generator) -> Floats:
    """Those of draws from the plain prior of a model that may have been edited."""
    names, p = list(free_shapes(model)), model.n_columns
    drawn = draw_variables([built[name] for name in names], EDITED_DRAWS, rng)
    with np.errstate(all="ignore"):
        weights, means, factors = factors_at(model, dict(zip(names, drawn, strict=True)), np.eye(p))
    return separations(Points(weights, means, *factors))


def _separate(model: ModelSpec, separation: float, drawn: Floats, squared: Tensor) -> None:
    """Restrict the prior, and normalise it by the share of `drawn` separations that is left."""
    if (count := int((drawn >= separation).sum())) < LEAST_SEPARATED:
        raise ValueError(
            f"Only {count} of {len(drawn):,} prior draws of {model} have components "
            f"{separation:g} apart, so that prior cannot be normalised. Use a smaller separation, "
            "or a wider prior of the means."
        )
    inside = squared >= pm.Data("separation", np.float64(separation)) ** 2
    pm.Potential("separated", pt.switch(inside, np.log(len(drawn) / count), -np.inf))


def _checked(
    replaced: Mapping[str, Any], model: ModelSpec, function: Any
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The caller's priors of this model's free variables, and of the arguments of `function`.

    Each of the first is a new variable of full shape.
    """
    if not isinstance(replaced, Mapping):
        raise TypeError('priors must be a mapping, as in {"volumes": pm.LogNormal.dist(-2, 1)}.')
    require_support([model], "priors=")
    shapes, laws = free_shapes(model), {}
    own = [] if function is None else own_arguments(function, replaced)
    for name, law in replaced.items():
        if name in own:
            continue
        check_choice("A key of priors", name, list(DIMENSIONS))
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


def _plain_labels(index: pd.Index) -> list[Any]:
    """PyMC's coordinates are flat sequences, so labels with several levels become text."""
    return [str(label) if isinstance(label, tuple) else label for label in index]


def _custom(law: Any) -> dict[str, Any]:
    functions = {"logp": law.logp, "random": law.random, "support_point": law.support_point}
    return {"signature": law.signature, "class_name": type(law).__name__, **functions}


def _whiteners(built: pm.Model, model: ModelSpec, sign: float) -> Tensor:
    """exp(−sign · S/2) Rᵀ, for all components or for each."""
    p, shapes = model.n_columns, free_shapes(model)
    frames = np.tile(np.eye(p), (max(*model.copies[1:], 1), 1, 1))
    if "log_shape" not in shapes:
        return pt.as_tensor(frames)
    rotations = built["rotation"] if "rotation" in shapes else np.zeros((0, 0))
    return compiled(whitening_matrices, sign * built["log_shape"], rotations, frames, contrasts(p))
