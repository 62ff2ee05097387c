"""What the samplers and the evidence may ask of the posterior of one model."""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.model.parameters import P, Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.rows import Observations, Rows, lay_out_rows
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import TINY, Booleans, Floats, Integers
from bmaclust.support.assignment import assign
from bmaclust.support.lanes import padded

# Sweeps that fit this model's parameters to a borrowed partition before its labels may move.
SETTLING_SWEEPS = 30


class Centred(NamedTuple):
    """The observations less their column means, as they are and laid out for the kernels."""

    observed: Observations
    rows: Rows
    centre: Floats

    @property
    def values(self) -> Floats:
        """The centred rows (n, p), with a guess in the missing cells."""
        return self.observed.values


def centre_data(data: Dataset) -> Centred:
    """Centre the working data, and repeat each row as often as its weight says."""
    rows = data.observations()
    values, classes, ones = data.filled[rows], data.table.classes, np.ones(len(rows))
    centre = values.mean(axis=0)
    observed = Observations(
        values=values - centre,
        weights=ones,
        distinct=ones,
        missing=None if data.is_complete else np.isnan(data.working[rows]),
        classes=None if classes is None else classes[rows],
        codes=data.cases.codes.positions[rows] if data.table.categories else None,
        log_widths=data.view.log_widths,
    )
    return Centred(observed, lay_out_rows(observed), centre)


class Schedule(NamedTuple):
    """Sweeps to discard, draws to keep, sweeps per draw, and first any with the labels held."""

    burn: int = 0
    draws: int = 1
    thin: int = 1
    frozen: int = 0


class Target(ABC, Generic[P]):
    """One model, its prior and its data. It holds scratch space, so each thread makes its own.

    Its samplers keep every covariance above `floor` (p, p), if there is one. Its densities do not
    look at the floor. Its points, and its `prior`, are of the centred data.
    """

    def __init__(
        self, data: Centred, model: ModelSpec, prior: Hyperparameters, floor: Floats | None = None
    ) -> None:
        self.data, self.model = data, model
        self.prior = prior._replace(mean=prior.mean - data.centre)
        self.n_rows, self.n_columns = data.values.shape
        self.floor = np.zeros((self.n_columns,) * 2) if floor is None else floor

    @abstractmethod
    def log_likelihood(self, points: P) -> Floats:
        """The log-likelihood of each point, which is −∞ where it overflows."""

    @abstractmethod
    def log_prior(self, points: P) -> Floats:
        """The normalised log density of the prior at each point."""

    @abstractmethod
    def pointwise(self, points: P, rows: Rows | None = None) -> Floats:
        """Log f(x_i) for each point and each of `rows`, by default all: shape (N, n)."""

    def log_joint(self, point: P) -> Floats:
        """Log π_g f_g(x_i) at one point, of shape (n, G), with any noise as a further column.

        It is −∞ where a row's known class rules the component out.
        """
        seen, mixture = self.data.observed, point.to_parameters(0 * self.data.centre).take(0)
        missing = np.zeros(seen.values.shape, bool) if seen.missing is None else seen.missing
        G, proportions = self.model.n_components, self.model.proportions(mixture.weights)
        terms = np.empty((len(proportions), padded(self.n_rows)))
        mixture.log_densities(np.where(missing, np.nan, seen.values), seen.codes, terms[:G])
        joint = terms[:, : self.n_rows].T
        if self.model.noise and seen.log_widths is not None:
            joint[:, G] = -(~missing @ seen.log_widths)
        if (classes := seen.classes) is not None:
            joint[(classes[:, None] >= 0) & (classes[:, None] != np.arange(len(terms)))] = -np.inf
        return joint + np.log(np.maximum(proportions, TINY))

    @abstractmethod
    def exceeds(self, points: P, floor: Floats) -> Booleans:
        """Whether each point is above a floor (p, p)."""

    @abstractmethod
    def draw_prior_above(self, count: int, rng: np.random.Generator) -> tuple[P, Floats]:
        """Weighted draws from the prior above the floor, and the logarithms of their weights."""

    def gibbs(
        self,
        starts: P,
        rng: np.random.Generator,
        *,
        draws: int,
        burn: int = 0,
        thin: int = 1,
        rows: Rows | None = None,
    ) -> tuple[P, Floats]:
        """`draws` from each start, chain after chain, and their log-likelihoods.

        The starts must be above the floor.
        """
        return self.run_chains(starts, Schedule(burn, draws, thin), rng, rows)

    @abstractmethod
    def run_chains(
        self, starts: P, sweeps: Schedule, rng: np.random.Generator, rows: Rows | None
    ) -> tuple[P, Floats]:
        """The family's own part of `gibbs`."""

    def tempered(
        self, start: P, power: float, rng: np.random.Generator, blocks: int, length: int
    ) -> tuple[Floats, P]:
        """Sample prior × likelihood^power, in a family that supports `Feature.WBIC`.

        Returns the mean log-likelihood in each block of `length` sweeps, and the last point.
        """
        raise NotImplementedError(f"{self.model} has no tempered sampler.")

    @abstractmethod
    def start_at(self, centred: Parameters) -> P:
        """A point above the floor, at or near a mixture of the centred data."""

    @abstractmethod
    def start_from_labels(self, labels: Integers, rng: np.random.Generator) -> P:
        """A point that suits a partition of the rows."""

    @abstractmethod
    def start_from_mixture(self, parameters: Parameters, rng: np.random.Generator) -> P:
        """A point that suits the partition of a mixture of any structure with this G."""

    def start_coordinates(self) -> Floats:
        """The rows, in the coordinates in which k-means divides them for a start."""
        return self.data.values

    def align(self, points: P, fit: Parameters) -> P:
        """Where several points give the same components, the one that is nearest to a fit."""
        return points

    def match_classes(self, labels: Integers) -> Integers:
        """A partition, relabelled to agree with any known classes."""
        if (classes := self.data.observed.classes) is None:
            return labels
        known, table = classes >= 0, np.zeros((self.model.n_components,) * 2)
        np.add.at(table, (labels[known], classes[known]), 1)
        return np.where(known, classes, np.argsort(assign(-table)[0])[labels])
