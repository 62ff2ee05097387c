"""What the search for the best fit asks of a family.

A family's `Fitting` makes an `Objective` for a data set. The objective says how starts are held
(`StartForm`), how fits are held (`Layout`), and how the compiled EM is set up on rows (`Steps`).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.model.canonical import Canonical
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.rows import Observations, Rows
from bmaclust.model.runs import Remarks
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats, Integers

# Each half of a normal, cut at its centre, has its mean this many standard deviations out.
HALF_NORMAL_MEAN = float(np.sqrt(2 / np.pi))

# Directions with a smaller share of the largest variance are rounding error.
NULL_VARIANCE = 1e-12


class StartForm(ABC):
    """How a partition of the rows is held as a start for EM.

    A start (G, ·, k + 1) holds sums over each component's rows, so starts can be added and
    subtracted, and serve on any sample. A component's last row has k sums and then its mass.
    """

    @abstractmethod
    def of_memberships(self, rows: Observations, memberships: Floats) -> Floats:
        """The start that soft memberships (n, G) give."""

    @abstractmethod
    def cut(self, moments: Floats) -> Floats:
        """Cut components across their longest axes. Returns one half's sums minus the other's."""

    def of_labels(self, rows: Observations, labels: Integers, G: int) -> Floats:
        """The start that a partition (n,) gives, or the starts that a stack of partitions gives."""
        starts = [self.of_memberships(rows, np.eye(G)[own]) for own in np.atleast_2d(labels)]
        return starts[0] if labels.ndim == 1 else np.array(starts)

    def squares(self, starts: Floats) -> Floats:
        """The sums of squares (..., G, k) that go with each component's sums."""
        return starts[..., 0, :-1]

    def coordinates(self, values: Floats, codes: Integers | None = None) -> Floats:
        """The rows (n, p), in the coordinates in which fresh starts divide them."""
        return values

    def distances(self, rows: Observations, row: int) -> Floats:
        """The squared distance of each row from one of them."""
        return np.square(rows.values - rows.values[row]).sum(axis=1)


class Layout(Protocol):
    """How the search holds a fit with G components: as a flat state that ends in its scores."""

    def moments(self, flat: Floats) -> Floats:
        """The starts that the memberships of states (..., size) give."""

    def parameters(self, flat: Floats) -> Parameters:
        """The mixtures that states (..., size) hold."""


class Problem(NamedTuple):
    """Some models on one set of rows, ready for one call of compiled EM.

    Attributes
    ----------
    kernel : callable
        It runs `em.kernels.squarem.run_batch`.
    record : named tuple
        The arrays on which the family's compiled steps work.
    size : int
        The length of the kernel's states, which need not be laid out as those of the search.
    moving : slice
        The entries of a state that SQUAREM extrapolates freely.
    n_counts : int
        So many leading entries are counts, which SQUAREM extrapolates but keeps positive.
    """

    kernel: Callable[..., None]
    record: tuple[object, ...]
    size: int
    moving: slice
    n_counts: int = 0


class Steps(ABC):
    """A family's E-step and M-step for G components on one set of rows, for use by one thread."""

    def groups(self, models: list[ModelSpec]) -> list[list[ModelSpec]]:
        """Divide models into groups that can share a `Problem`."""
        return [[model] for model in models]

    @abstractmethod
    def problem(self, models: list[ModelSpec]) -> Problem:
        """Set up one of those groups."""

    @abstractmethod
    def pack(self, model: ModelSpec, starts: Floats) -> tuple[Floats, int]:
        """Turn starts (S, G, ·, ·), or states of the search (S, size), into those of the kernel.

        Returns a run of entries (S, ·) and the position where it begins. The others are zero.
        """

    @abstractmethod
    def unpack(self, model: ModelSpec, winner: Floats) -> Floats:
        """Turn the kernel's winning state into a state of the search."""


class Strategy(NamedTuple):
    """How the search is adapted to a family.

    Attributes
    ----------
    most_peers : int or None
        A model starts from the partitions of so many of the best models with its G, or of all.
    most_other_optima : int
        So many optima that were once the best are kept, as starts for posterior sampling.
    always_replicates : bool
        Whether fresh starts must reach the best fit again even on large data.
    is_only_structure : bool
        If so, no other structure lends partitions, so on small data every model is a contender.
    final_tolerance : float
        A fit is converged to this share of the caller's tolerance.
    """

    most_peers: int | None = None
    most_other_optima: int = 2
    always_replicates: bool = False
    is_only_structure: bool = False
    final_tolerance: float = 1.0


@dataclass(frozen=True, eq=False)
class Objective(ABC):
    """What EM maximises for a family's models on canonical data, and how widely it must search.

    `prior` is None for maximum likelihood.
    """

    form: StartForm
    prior: Hyperparameters | None
    strategy: Strategy = field(default=Strategy(), kw_only=True)

    @abstractmethod
    def layout(self, G: int) -> Layout:
        """How fits with G components are held."""

    @abstractmethod
    def steps(self, rows: Rows, G: int) -> Steps:
        """Make the scratch space for EM on these rows."""

    @abstractmethod
    def work(self, rows: Rows) -> float:
        """The work of an iteration, by which the search tells tiny data from large."""

    @abstractmethod
    def borrowers(self, models: Sequence[ModelSpec]) -> set[ModelSpec]:
        """The models that, on large data, take their starts from the others' fits."""

    @abstractmethod
    def finish(self, model: ModelSpec, restored: Parameters) -> tuple[Parameters, Remarks]:
        """Put a mixture on the working scale in the form that is kept, and remark on it."""


class FitRequest(NamedTuple):
    """Models of one family, their data, and the arguments of `fit` that shape an objective."""

    models: Sequence[ModelSpec]
    data: Dataset
    prior: Hyperparameters | None  # None is for maximum likelihood.
    min_variance: float


class Fitting(ABC):
    """A family's part in fitting a grid of its models."""

    @abstractmethod
    def rows_needed(self, model: ModelSpec) -> tuple[int, int]:
        """The distinct rows that maximum likelihood needs for one component, and in all."""

    @abstractmethod
    def check_data(self, models: Sequence[ModelSpec], data: Dataset) -> None:
        """Refuse data on which the models cannot be estimated."""

    def searched_first(self, request: FitRequest) -> list[ModelSpec]:
        """Any models that are best searched apart, so that their partitions start the others."""
        return []

    @abstractmethod
    def state_sizes(self, request: FitRequest) -> list[int]:
        """The number of floats in each model's state during the search."""

    @abstractmethod
    def objectives(self, canonical: Canonical, request: FitRequest) -> Iterator[Objective]:
        """The objective that EM maximises, then any for the models that it leaves unfitted."""
