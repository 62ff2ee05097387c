"""One mixture: p(x_i) = Σ_g π_g · allowed_ig · f_g(the observed cells of row i).

This is the mixing part. It owns the proportions π and the known classes, which say what is
allowed, and it asks blocks for the laws f_g. Noise is one more component, with a block of its own.
The law of any categorical columns is one more factor of f_g.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bmaclust.data.cases import Cases
from bmaclust.data.categories import Codes
from bmaclust.data.views import View
from bmaclust.model.block import Block, ClusterBlock, LevelBlock, Uniform
from bmaclust.model.family import family_of
from bmaclust.model.moments import Moments
from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.support import lanes
from bmaclust.support.arrays import CHUNK_FLOATS, TINY, Floats, Integers
from bmaclust.support.jit import kernel
from bmaclust.support.lanes import WIDTH, load, padded, store


@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture on the working scale of a view.

    It has C components: the G of its `block`, and then any `noise`. The `proportions` (C,) sum to
    one, and so does each row of its memberships (n, C). `levels` are the laws of the view's
    categorical columns, if it has any. `named` is as in `Parameters.named`.
    """

    view: View
    proportions: Floats
    block: ClusterBlock
    noise: Uniform | None = None
    levels: LevelBlock | None = None
    named: Mapping[str, tuple[Floats, bool]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        assert self.probabilities.shape[1] == self.view.categories.n_levels

    @classmethod
    def of(cls, model: ModelSpec, parameters: Parameters) -> "Mixture":
        """The mixture at parameters that EM or a sampler found for a model."""
        noise = Uniform(model.view.box) if model.noise and model.view.box else None
        proportions = model.proportions(parameters.weights)
        block, levels = parameters.block(), parameters.level_block()
        return cls(model.view, proportions, block, noise, levels, parameters.named())

    @property
    def n_components(self) -> int:
        """G, the number of components that can make up clusters."""
        return self.block.n_components

    @property
    def centres(self) -> Floats:
        """The means of those components on the working scale, and then their `probabilities`."""
        return np.hstack([self.block.means, self.probabilities])

    @property
    def probabilities(self) -> Floats:
        """Of each level in each of those components, of shape (G, L)."""
        return self.levels.probabilities if self.levels else np.zeros((self.n_components, 0))

    def _blocks(self) -> list[tuple[slice, Block]]:
        """Each block, with the positions of its components."""
        own: list[tuple[slice, Block]] = [(slice(0, G := self.n_components), self.block)]
        return own if self.noise is None else [*own, (slice(G, G + 1), self.noise)]

    def memberships(self, cases: Cases) -> Floats:
        """The probability (n, C) that each row is from each component."""
        memberships = self._mix(cases, with_edges=False)[0]
        if cases.classes is not None:
            known = cases.classes >= 0
            memberships[known] = np.eye(len(self.proportions))[cases.classes[known]]
        return memberships

    def log_density(self, cases: Cases) -> Floats:
        """Of each row's observed cells, in the user's units, jointly with any known class."""
        return self._mix(cases, with_edges=True)[1] + cases.log_slopes(self.view)

    def _mix(self, cases: Cases, with_edges: bool) -> tuple[Floats, Floats]:
        values, C, n = cases.working(self.view), len(self.proportions), len(cases)
        terms = np.empty((C + 1, padded(n)))
        for components, block in self._blocks():
            block.log_densities(values, terms[components])
            if with_edges:
                terms[components, :n][:, block.outside(values)] = -np.inf
        assert cases.codes.sizes == self.view.categories.sizes
        if self.levels:
            terms[:C, :n] += self.levels.log_densities(cases.codes.positions)
        if cases.classes is not None:
            terms[:C, :n][(cases.classes >= 0) & (cases.classes != np.arange(C)[:, None])] = -np.inf
        return _apply_bayes_rule(self.proportions, terms, n)

    def conditionals(self, cases: Cases) -> Iterator[tuple[Integers, Moments]]:
        """The incomplete rows, a few at a time, and their moments (m, C) under each component.

        The moments are in the user's units, given the observed cells. Their masses are the
        memberships.
        """
        each = self.view.n_columns**2 + self.view.categories.n_levels
        size = 1 + CHUNK_FLOATS // (len(self.proportions) * each)
        for start in range(0, len(cases.incomplete), size):
            some = cases.take(rows := cases.incomplete[start : start + size])
            values, observed = some.working(self.view), some.values[:, None]
            laws = [block.conditional_moments(values, self.view) for _, block in self._blocks()]
            means, covariances = (np.concatenate(a, axis=1) for a in zip(*laws, strict=True))
            means = np.where(np.isnan(observed), means, observed)
            if self.levels:
                means = np.concatenate([means, some.codes.expected(self.probabilities)], axis=2)
            yield rows, Moments(self.memberships(some), means, covariances)

    def complete(self, cases: Cases, rng: np.random.Generator) -> Cases:
        """The rows with their missing cells drawn, given the rest of each row."""
        if not len(cases.incomplete):
            return cases
        some = cases.take(rows := cases.incomplete)
        passed = self.memberships(some).cumsum(axis=1)[:, :-1] < rng.random((len(some), 1))
        drawn, levels = self._draw(some.working(self.view), some.codes, passed.sum(axis=1), rng)
        values, codes = cases.values.copy(), cases.codes.values.copy()
        values[rows], codes[rows] = np.where(np.isnan(some.values), drawn, some.values), levels
        return replace(cases, values=values, codes=Codes(codes, cases.codes.sizes))

    def simulate(self, n_rows: int, rng: np.random.Generator) -> tuple[Cases, Integers]:
        """New rows in the user's units, and the component that gave each."""
        shares, view = self.proportions / self.proportions.sum(), self.view
        labels = rng.choice(len(shares), size=n_rows, p=shares)
        values = np.full((n_rows, view.n_columns), np.nan)
        codes = Codes.blank(n_rows, view.categories.sizes)
        size = 1 + CHUNK_FLOATS // (view.n_columns + view.categories.n_levels)
        for rows in (slice(start, start + size) for start in range(0, n_rows, size)):
            drawn = self._draw(values[rows], codes.take(rows), labels[rows], rng)
            values[rows], codes.values[rows] = drawn
        return Cases.of(values, codes=codes), labels

    def replicate(self, cases: Cases, n_rows: int, rng: np.random.Generator) -> Cases:
        """New rows, with cells missing and classes known as often as in these observations."""
        (new, labels), classes = self.simulate(n_rows, rng), cases.classes
        like = cases.take(rng.integers(len(cases), size=n_rows))
        new.values[np.isnan(like.values)], new.codes.values[like.codes.missing] = np.nan, -1
        if classes is not None:
            known = np.bincount(classes[classes >= 0], minlength=len(self.proportions)) / len(cases)
            is_known = rng.random(n_rows) * self.proportions[labels] < known[labels]
            classes = np.where(is_known, labels, -1)
        return Cases.of(new.values, classes=classes, codes=new.codes)

    def _draw(
        self, values: Floats, codes: Codes, labels: Integers, rng: np.random.Generator
    ) -> tuple[Floats, Integers]:
        drawn = np.empty(values.shape)
        for components, block in self._blocks():
            rows = (components.start <= labels) & (labels < components.stop)
            drawn[rows] = block.draw(values[rows], labels[rows] - components.start, rng)
        codes = self.levels.draw(codes, labels, rng) if self.levels else codes
        return self.view.to_user(drawn), codes.values

    def exact_moments(self) -> Moments | None:
        """The moments of the G components in the user's units.

        It is None if powers bend them there, or if the block does not know them.
        """
        if self.view.powers is not None:
            return None
        (means, covariances), scale = self.block.moments(), self.view.scale
        if np.isnan(means).any():
            return None
        masses = self.proportions[: self.n_components].copy()
        means = np.hstack([scale.to_user(means), self.probabilities])
        return Moments(masses, means, scale.covariances_to_user(covariances))

    def typicality(self, cases: Cases, model: ModelSpec | None, size: float) -> Floats:
        """For each row, the largest chance that a component gives a row further from its mean.

        If the mixture is the fit of a `model` to `size` rows, its error is allowed for. Noise
        makes no row typical, and an empty row gets NaN. The chances of the numeric and of the
        categorical cells are independent, and are joined by Fisher's method.
        """
        sizes = size * self.proportions[: self.n_components]
        chances = self.block.tail_probabilities(cases.working(self.view), model, sizes)
        if self.levels:
            own = self.levels.tail_probabilities(cases.codes, sizes if model else None)
            both = np.maximum(chances * own, TINY)
            chances = np.where(np.isnan(both), np.fmin(chances, own), both * (1 - np.log(both)))
        return chances.max(axis=0)

    def scores(self, cases: Cases, model: ModelSpec) -> Iterator[tuple[Integers, Floats]]:
        """For each component, some parameters' positions and the derivatives of log π_g f_g(x).

        The first C parameters are logits. The view and the box of any noise are taken as known.
        """
        C, values = len(self.proportions), cases.working(self.view)
        own = family_of(model).scores(self.block, values, model)
        by_levels = self.levels.scores(cases.codes) if self.levels else iter(())
        none, first = (np.arange(0), np.zeros((len(cases), 0))), C + self.probabilities.size
        for logits in np.eye(C) - self.proportions:
            (levels, by_level), (positions, slopes) = next(by_levels, none), next(own, none)
            positions = np.concatenate([np.arange(C), C + levels, first + positions])
            yield positions, np.hstack([np.broadcast_to(logits, (len(cases), C)), by_level, slopes])


def evaluate(
    values: Floats, parameters: Parameters, codes: Integers | None = None
) -> tuple[Floats, Floats]:
    """The memberships (n, G) and log density (n,) of rows that are on the parameters' own scale.

    Starts for EM and for the samplers take partitions from it. It does not see any noise. `codes`
    are the `Codes.positions` of any categorical cells.
    """
    terms = np.empty((len(parameters.weights) + 1, padded(len(values))))
    parameters.log_densities(values, codes, terms[:-1])
    return _apply_bayes_rule(parameters.weights, terms, len(values))


def _apply_bayes_rule(proportions: Floats, terms: Floats, n: int) -> tuple[Floats, Floats]:
    with np.errstate(divide="ignore"):
        _normalize(np.log(proportions), terms)
    if not np.isfinite(terms[-1, :n]).all():
        raise ValueError(
            f"Row {np.isfinite(terms[-1]).argmin()} is so far from every component that its "
            "density cannot be computed. Check its values and units."
        )
    return terms[:-1, :n].T, terms[-1, :n]


@kernel("the memberships")
def _normalize(log_proportions: Floats, terms: Floats) -> None:
    """Turn C rows of log densities into memberships, with the mixture's log density below them."""
    C = len(log_proportions)
    for start in range(0, terms.shape[1], WIDTH):
        largest, density = lanes.fill(-math.inf), lanes.fill(0.0)
        for g in range(C):
            store(terms, (g, start), load(terms, (g, start)) + log_proportions[g])
            largest = lanes.maximum(load(terms, (g, start)), largest)
        for g in range(C):
            store(terms, (g, start), lanes.exp(load(terms, (g, start)) - largest))
            density += load(terms, (g, start))
        for g in range(C):
            store(terms, (g, start), load(terms, (g, start)) / density)
        store(terms, (C, start), largest + lanes.log(density))
