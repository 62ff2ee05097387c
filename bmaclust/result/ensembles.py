"""The mixtures behind a result: written to its groups, and read back ready to be evaluated."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bmaclust.averaging.averages import compare_clusters, main_clusters
from bmaclust.averaging.reference import ALIGNED_ROWS
from bmaclust.custom.components import OwnComponents
from bmaclust.data.cases import Cases
from bmaclust.data.dataset import Dataset
from bmaclust.data.views import PLAIN, POWER, Box, Powers, Scale, View
from bmaclust.families.categorical.block import Categorical
from bmaclust.model.block import ClusterBlock, Uniform
from bmaclust.model.ensemble import Ensemble
from bmaclust.model.family import read_block
from bmaclust.model.mixture import Mixture
from bmaclust.model.spec import ModelSpec
from bmaclust.result.inference_data import Result, n_draws
from bmaclust.result.observed import categories_of, labelled, observed_cases
from bmaclust.support.arrays import Floats

# The variables of a view, in the order of its records' fields. Each has its view's prefix.
PREFIXES = {PLAIN: "", POWER: "power_"}
SCALE, POWERS = ("center", "spread"), ("positive", "origin", "unit", "exponent", "low", "high")
BOX = {
    "box_limits": ("end", "feature"),
    "box_axes": ("feature", "box_axis"),
    "box_axis_limits": ("end", "box_axis"),
}
# The field of `OwnComponents` in each variable, and its dimensions after the component.
OWN = {
    "own_mean": ("means", "feature"),
    "own_covariance": ("scales", "feature", "feature_2"),
    "own_further": ("further", "further"),
}


def stack_padded(arrays: Sequence[NDArray[Any]], padding: float = np.nan) -> NDArray[Any]:
    """Stack arrays whose axes, such as those over components, differ in length."""
    stacked = np.full((len(arrays), *np.max([own.shape for own in arrays], axis=0)), padding)
    for row, own in zip(stacked, arrays, strict=True):
        row[tuple(map(slice, own.shape))] = own
    return stacked


def _by_component(mixtures: Sequence[Mixture], arrays: Sequence[Any], *axes: str) -> Any:
    """A variable that holds each mixture's array, or NaN where that is None."""
    empty = [np.zeros((m.n_components, *[0] * len(axes))) for m in mixtures]
    filled = [none if own is None else own for own, none in zip(arrays, empty, strict=True)]
    return ("mixture", "component", *axes), stack_padded(filled)


def _block_variables(mixtures: Sequence[Mixture]) -> dict[str, Any]:
    """The blocks' `parts`, and the laws and arguments of any components that are a caller's own."""
    parts, variables = [mixture.block.parts() for mixture in mixtures], dict[str, Any]()
    for name, ndim in {name: array.ndim for own in parts for name, array in own.items()}.items():
        axes = ("feature", "factor")[: ndim - 1]
        variables[name] = _by_component(mixtures, [own.get(name) for own in parts], *axes)
    blocks = [m.block if isinstance(m.block, OwnComponents) else None for m in mixtures]
    if any(blocks):
        variables["law"] = "mixture", [block.law if block else "" for block in blocks]
        for name, (field, *rest) in OWN.items():
            arrays = [getattr(block, field) if block else None for block in blocks]
            variables[name] = _by_component(mixtures, arrays, *rest)
    return variables


def named_variables(drawn: Ensemble, taken: Collection[str]) -> dict[str, Any]:
    """The variables that a caller's models added, in one chain; NaN where a draw lacks one.

    One with an entry for each component has, for each cluster, that of its largest component.
    """
    found: dict[tuple[str, bool, int], dict[int, Floats]] = {}
    for t, (_, mixture, shares) in enumerate(zip(*drawn, strict=True)):
        masses = (mixture.proportions[:, None] * main_clusters(shares))[: mixture.n_components]
        for name, (array, own) in mixture.named.items():
            if own:
                array = np.where(masses.any(axis=0), array[masses.argmax(axis=0)].T, np.nan).T
            found.setdefault((name, own, array.ndim), {})[t] = array
    variables: dict[str, Any] = {}
    for (name, own, ndim), arrays in found.items():
        while name in (*taken, *variables):
            name += "_"
        stack = stack_padded([array[None] for array in arrays.values()])
        values = np.full((1, len(drawn.shares), *stack.shape[2 : 2 + ndim]), np.nan)
        values[0, list(arrays)] = stack.reshape(-1, *values.shape[2:])
        dimensions = ["cluster"] * own + [f"{name}_dim_{k}" for k in range(own, ndim)]
        variables[name] = ("chain", "draw", *dimensions), values
    return variables


def parameter_variables(arrays: Sequence[Floats], *leading: str) -> dict[str, Any]:
    """Proportions, means and covariances as variables, with their dimensions.

    The probabilities of any levels are a fourth array, or end the means as they do in `Moments`.
    """
    weights, means, covariances, *others = arrays
    p, leading = covariances.shape[-1], (*leading, "component")
    levels = others[0] if others else means[..., p:]
    return {
        "weights": (leading, weights),
        "means": ((*leading, "feature"), means[..., :p]),
        "covariances": ((*leading, "feature", "feature_2"), covariances),
    } | ({"level_probabilities": ((*leading, "level"), levels)} if levels.size else {})


def alignment_variables(shares: Sequence[Floats], leading: str) -> dict[str, Any]:
    """Each component's share in each cluster, and its main cluster."""
    return {
        "alignment": ((leading, "component", "cluster"), stack_padded(shares, 0.0)),
        "merge_map": ((leading, "component"), stack_padded([s.argmax(axis=1) for s in shares], -1)),
    }


def box_variables(box: Box, prefix: str) -> dict[str, Any]:
    """The box in which a view's noise lies."""
    parts = zip(BOX.items(), box, strict=True)
    variables = {prefix + name: (dimensions, array.copy()) for (name, dimensions), array in parts}
    return variables | {f"{prefix}log_widths": (("feature",), box.log_widths)}


def ensemble_group(ensemble: Ensemble, data: Dataset) -> xr.Dataset:
    """All that prediction needs. It is on the working scale, so that no digits are lost."""
    shares, mixtures, alignments = ensemble
    own = [(m.proportions[: m.n_components], *m.block.moments(), m.probabilities) for m in mixtures]
    variables = parameter_variables(list(map(stack_padded, zip(*own, strict=True))), "mixture")
    clustered = [a[: m.n_components] for a, m in zip(alignments, mixtures, strict=True)]
    variables |= alignment_variables(clustered, "mixture") | _block_variables(mixtures)
    variables["share"] = "mixture", shares
    variables["transform"] = "mixture", [mixture.view.name for mixture in mixtures]
    for view in dict.fromkeys([data.view, *(mixture.view for mixture in mixtures)]):
        arrays = zip((*SCALE, *POWERS), (*view.scale, *(view.powers or ())), strict=False)
        variables |= {PREFIXES[view.name] + name: ("feature", a.copy()) for name, a in arrays}
    for name, box in {m.view.name: m.noise.box for m in mixtures if m.noise}.items():
        variables |= box_variables(box, PREFIXES[name]) | {
            "noise": ("mixture", np.array([m.noise is not None for m in mixtures])),
            "noise_weight": ("mixture", [m.proportions[m.n_components :].sum() for m in mixtures]),
        }
    return labelled(variables, data.table).assign_attrs(named_columns=int(data.table.named))


def read_view(group: xr.Dataset, name: str) -> View:
    """One view of an `ensemble_group`."""

    def read(record: Any, names: Iterable[str]) -> Any:
        keys = [PREFIXES[name] + key for key in names]
        return record(*(group[key].values for key in keys)) if keys[0] in group else None

    p = group.sizes["feature"]
    scale, powers, box = read(Scale, SCALE), read(Powers, POWERS), read(Box, BOX)
    return View(name, p, scale, powers, box=box, categories=categories_of(group))


def read_ensemble(result: Result, name: str) -> Ensemble:
    """The mixtures of the group ``predictor``, or those of ``fits``, which default to the same."""
    if (group := result.groups.get(name, result.groups.get("predictor"))) is None:
        raise ValueError(
            "This result averages membership matrices, and does not hold the models behind them. "
            "Predict with each model, and combine them by models.merge_map and models.weight."
        )
    arrays = {str(key): variable.values for key, variable in group.items()}
    views = {view: read_view(group, view) for view in set(arrays["transform"])}
    by_component = [str(key) for key, own in group.items() if "component" in own.dims]
    mixtures, alignments = [], []
    for k, real in enumerate(arrays["merge_map"] >= 0):
        own = {key: arrays[key][k, real] for key in by_component}
        block: ClusterBlock
        if law := arrays["law"][k] if "law" in arrays else "":
            means, scales, further = (own[name] for name in OWN)
            block = OwnComponents(str(law), means, scales, further[:, ~np.isnan(further[0])])
        else:
            block = read_block(own)
        weights, shares = own["weights"], own["alignment"]
        view, noise = views[arrays["transform"][k]], None
        if "noise" in arrays and arrays["noise"][k] and view.box is not None:
            noise, weights = Uniform(view.box), np.append(weights, arrays["noise_weight"][k])
            shares = np.vstack([shares, np.eye(shares.shape[1])[-1]])
        levels = Categorical(own["level_probabilities"]) if view.categories else None
        mixtures.append(Mixture(view, weights, block, noise, levels))
        alignments.append(shares)
    return Ensemble(arrays["share"], mixtures, alignments)


def used_models(result: Result) -> tuple[list[ModelSpec], Ensemble]:
    """The models that an average used, heaviest first, and their fits."""
    models, fits = result.groups["models"], read_ensemble(result, "fits")
    used = models.sel(model=models["used_model"])
    factors = used["n_factors"].values if "n_factors" in used else [0] * len(fits.mixtures)
    return [
        ModelSpec(str(name), own.n_components, own.view, own.noise is not None, n_factors=int(q))
        for name, q, own in zip(used["structure"].values, factors, fits.mixtures, strict=True)
    ], fits


def used_weights(models: xr.Dataset) -> Floats:
    """The weights in the group ``models``, along its dimension ``used_model``."""
    return models["weight"].sel(model=models["used_model"]).values


def is_posterior_partition(result: Result) -> bool:
    """Whether the reference of an average is the posterior partition."""
    return str(result.attrs["reference"]).startswith("posterior")


def predicts_by_draws(result: Result) -> bool:
    """Whether the group ``predictor`` holds posterior draws, and not fits."""
    return bool(n_draws(result)) or is_posterior_partition(result)


def measure_support(result: Result) -> Floats:
    """The weight of the models that have each cluster, for a result that has not recorded it."""
    rows = observed_cases(result).spread(ALIGNED_ROWS)
    labels = result.groups["clustering"]["membership"].values[rows.positions].argmax(axis=1)
    weights, each = member_memberships(result, rows, is_posterior_partition(result))
    return np.minimum(weights @ compare_clusters(each, labels, rows.weights)[1], 1)


def member_memberships(
    result: Result, cases: Cases, by_draws: bool = False
) -> tuple[Floats, Iterable[Floats]]:
    """The weights behind an average, and the aligned memberships of each model or draw."""
    models = result.groups["models"]
    if "membership" in models and not by_draws:
        return used_weights(models), models["membership"].values[:, cases.positions]
    ensemble = read_ensemble(result, "predictor")
    return ensemble.shares, ensemble.aligned_memberships(cases)
