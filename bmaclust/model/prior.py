"""The hyperparameters of the one proper prior that serves every model."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bmaclust.data.dataset import Dataset
from bmaclust.data.moments import column_moments
from bmaclust.data.views import Scale, measure_scale
from bmaclust.support.alerts import Kind, warn
from bmaclust.support.arguments import check_choice, check_positive
from bmaclust.support.arrays import Floats

# The default volume scale, as a share of the geometric mean of the column variances.
VOLUME_SHARE = 0.01

# The default is doubted when the columns' own log variances are this many prior standard
# deviations from a sphere, in root mean square.
DOUBTFUL_SHAPE = 1.5

# A prior is far from the data when its mean is this many standard deviations from a column's,
# counting the spread of both, or when a volume below the whole table's is this improbable.
FAR_MEAN, FAR_VOLUME = 2.0, 1e-4

# Numbers this near to the columns' own statistics, relative to their spread, were taken from them.
COPIED = 0.1

# The arguments of `Prior` that must be single numbers above 0.
POSITIVE = ("concentration", "volume_shape", "volume_scale", "shape_sd", "level_concentration")


@dataclass(frozen=True, kw_only=True)
class Prior:
    """The prior of every structure and number of components.

    One draw serves all components where a structure's letter is E, and draws are independent
    where it is V. Orientations are uniform. A noise component has a concentration of 1.

    Parameters
    ----------
    concentration : float, default 4
        Of the symmetric Dirichlet law of the proportions. The default keeps components from
        emptying.
    mean, mean_sd : float or array_like of shape (p,), optional
        Of the independent normal laws of the component means. By default, the column means and
        standard deviations.
    volume_shape : float, default 0.5
        Shape of the inverse gamma law of the volume, λ = det(Σ)^(1/p).
    volume_scale : float, optional
        Its scale. By default, 0.01 times the geometric mean of the column variances.
    shape_sd : float, default 1.5
        Spread of the logarithms of a covariance's eigenvalues about their mean.
    separation : float, default 0
        Admit only mixtures in which every two components are this far apart, by the Mahalanobis
        distance between their means under the mean of their covariances. The evidence then counts
        clusters rather than components; docs/weights.md says what value to take.
    level_concentration : float, default 1
        Of the symmetric Dirichlet law of a categorical column's level probabilities in each
        component. The default is uniform.
    units : {"working", "data"}, default "working"
        The units of `mean`, `mean_sd` and `volume_scale`: those of the working scale, which is
        standardised by default, or those of your columns.
    """

    concentration: float = 4.0
    mean: ArrayLike | None = None
    mean_sd: ArrayLike | None = None
    volume_shape: float = 0.5
    volume_scale: float | None = None
    shape_sd: float = 1.5
    separation: float = 0.0
    units: str = "working"
    level_concentration: float = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.separation, bool) or self.separation != 0:
            check_positive("separation, if it is not 0,", self.separation)
        object.__setattr__(self, "separation", float(self.separation))
        check_choice("units", self.units, ("working", "data"))
        for name in POSITIVE:
            if name != "volume_scale" or self.volume_scale is not None:
                object.__setattr__(self, name, check_positive(name, getattr(self, name)))
        object.__setattr__(self, "mean", _per_column("mean", self.mean, positive=False))
        object.__setattr__(self, "mean_sd", _per_column("mean_sd", self.mean_sd, positive=True))


def _per_column(name: str, value: Any, positive: bool) -> float | tuple[float, ...] | None:
    """Check a number or a vector, and freeze it so that priors compare and hash by value."""
    if value is None:
        return None
    array = np.asarray(value)
    valid = array.dtype.kind in "iuf" and array.ndim <= 1 and array.size > 0
    if not valid or not np.isfinite(array).all() or (positive and (array <= 0).any()):
        kind = "finite number above 0" if positive else "finite number"
        raise ValueError(f"{name} must be a {kind}, or one for each column, not {value!r}.")
    return float(array) if array.ndim == 0 else tuple(array.astype(float).tolist())


class Hyperparameters(NamedTuple):
    """A `Prior` on the working scale, with no defaults left; `mean` and `mean_sd` are (p,).

    Densities and samplers leave `separation` out; `posterior.separation` applies it to their draws.
    """

    concentration: float
    mean: Floats
    mean_sd: Floats
    volume_shape: float
    volume_scale: float
    shape_sd: float
    separation: float = 0.0
    level_concentration: float = 1.0


def check_prior(prior: Any) -> Prior:
    """Return the caller's prior, or the default for None."""
    if prior is None:
        return Prior()
    if not isinstance(prior, Prior):
        raise TypeError(f"prior must be a bc.Prior, not {type(prior).__name__}: bc.Prior(...).")
    return prior


def resolve_prior(prior: Prior | None, data: Dataset) -> Hyperparameters:
    """Fill in the defaults that depend on the data, and warn where they suit it badly."""
    prior = check_prior(prior)
    if prior.separation and data.table.categories:
        raise ValueError(
            "Prior(separation=) does not take categorical columns, since it is a distance between "
            "means. Leave it out."
        )
    if not data.n_columns:
        none, concentrations = np.zeros(0), (0.0, prior.level_concentration)
        return Hyperparameters(prior.concentration, none, none, 1.0, 1.0, 1.0, *concentrations)
    centre, deviations = measure_scale(data.working, True, data.weights)
    log_variances = 2 * np.log(deviations)
    if prior.shape_sd == Prior.shape_sd and log_variances.std() > DOUBTFUL_SHAPE * prior.shape_sd:
        warn(
            Kind.UNEQUAL_SCALES,
            f"The columns are on very different scales (standard deviations from "
            f"{deviations.min():.3g} to {deviations.max():.3g}), but the default prior expects "
            "roughly round components. Use standardize=True, or widen it: "
            f"Prior(shape_sd={log_variances.std():.1f}).",
        )
    p, volume = data.n_columns, float(np.exp(log_variances.mean()))
    scale = data.plain_scale if prior.units == "data" else Scale(np.zeros(p), np.ones(p))
    mean, mean_sd, volume_scale = centre, deviations, VOLUME_SHARE * volume
    if prior.mean is not None:
        mean = scale.to_working(_fill("mean", prior.mean, p))
    if prior.mean_sd is not None:
        mean_sd = _fill("mean_sd", prior.mean_sd, p) / scale.spread
    if prior.volume_scale is not None:
        volume_scale = prior.volume_scale / float(np.exp(2 * np.log(scale.spread).mean()))
    given = Hyperparameters(*(getattr(prior, name) for name in Hyperparameters._fields))
    resolved = given._replace(mean=mean, mean_sd=mean_sd, volume_scale=volume_scale)
    if fault := _distance_from_data(prior, resolved, data, deviations, volume):
        misread = data.standardized and prior.units == "working"
        remedy = (
            'It was read on the standardised scale; for your own units, pass Prior(units="data").'
        )
        warn(
            Kind.PRIOR_FAR_FROM_DATA,
            f"{fault} That distorts the evidence. {remedy if misread else 'Check its units.'}",
        )
    return resolved


def _fill(name: str, given: Any, p: int) -> Floats:
    if np.ndim(given) == 1 and len(given) != p:
        raise ValueError(
            f"The prior's {name} has {len(given)} values, but the data has {p} "
            "columns of numbers. Give one number, or one for each column."
        )
    return np.full(p, given, dtype=float)


def _distance_from_data(
    prior: Prior, resolved: Hyperparameters, data: Dataset, deviations: Floats, volume: float
) -> str:
    """How the prior lies far from the data, or nothing if it does not."""
    from scipy.special import gammaincc

    gaps = np.abs(resolved.mean - column_moments(data.working, data.weights)[0])
    scores = gaps / np.hypot(resolved.mean_sd, deviations)
    if scores.max() > FAR_MEAN:
        j = int(scores.argmax())
        return (
            f"The prior's mean lies far from the data: {gaps[j] / deviations[j]:.3g} standard "
            f"deviations from the mean of column {data.table.columns.tolist()[j]!r}."
        )
    if gammaincc(resolved.volume_shape, resolved.volume_scale / volume) < FAR_VOLUME:
        return (
            "The prior's volume_scale lies far from the data: it makes nearly every component "
            "wider than the whole table."
        )
    center, spread = data.plain_scale
    if prior.units == "working" and data.standardized:
        # A wide enough mean_sd reaches the data from anywhere, so the slip itself is looked for.
        if gaps.max() > 1 and (np.abs(resolved.mean - center) < COPIED * spread).all():
            return "The prior's mean is that of the columns before they were standardised."
        copied = (np.abs(resolved.mean_sd - spread) < COPIED * spread).all()
        if copied and np.abs(np.log(resolved.mean_sd)).max() > np.log(2):
            return "The prior's mean_sd is that of the columns before they were standardised."
    return ""
