"""The clusters that all models are aligned to: one model's components, or a consensus."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from bmaclust.averaging.alignment import Alignment, align_softly, merge_and_match
from bmaclust.averaging.variation_of_information import TREE_ROWS, Losses, choose_cut, extend_labels
from bmaclust.averaging.window import Consensus, Selection, equal_weights
from bmaclust.data.cases import Cases
from bmaclust.model.ensemble import Ensemble
from bmaclust.model.mixture import Mixture
from bmaclust.support.arrays import Booleans, Floats, Integers

# A consensus aligns models, and any average compares them, on at most this many rows.
ALIGNED_ROWS = 20_000
# A tempered weight is multiplied by the probability that its model gives to the consensus labels of
# this many typical rows.
RESOLVED_ROWS = 5


class Member(Protocol):
    """What averaging needs of a model: a `Mixture`, or memberships that the caller supplied.

    Of its C components, the first G make up clusters. A further one is noise.
    """

    @property
    def n_components(self) -> int:
        """G."""

    @property
    def proportions(self) -> Floats:
        """The proportions of all C components."""

    @property
    def centres(self) -> Floats:
        """The means (G, p) on the working scale."""

    def memberships(self, cases: Cases) -> Floats:
        """The memberships (n, C) of some rows."""

    def complete(self, cases: Cases, rng: np.random.Generator) -> Cases:
        """The rows with their missing cells drawn."""


class Reference(NamedTuple):
    """The clusters that models are aligned to.

    Attributes
    ----------
    cases : Cases
        The rows on which a model is compared with it.
    match : callable
        Aligns a member's G components, given their memberships of those rows.
    n_known : int
        So many of the first clusters are known classes.
    losses : Losses or None
        Those of a consensus at 1, 2, ... clusters. A reference model has none.
    """

    cases: Cases
    match: Callable[[Member, Floats], Alignment]
    n_known: int
    losses: Losses | None = None

    def align(self, member: Member, width: int) -> Alignment:
        """The shares (C, H + `width`) of a member's components, where `width` is 1 with noise.

        Known classes and noise need no matching: they are the same thing in every model.
        """
        found = self.match(member, _clustered(member, self.cases))
        (G, H), K = found.shares.shape, self.n_known
        shares = np.zeros((len(member.proportions), H + width))
        shares[:K, :K], shares[K:G, :H], shares[G:, H:] = np.eye(K), found.shares[K:], 1
        return found._replace(shares=shares)


class AlignedModels(NamedTuple):
    """The models that an average uses, heaviest first, as they are aligned to its reference.

    The `ensemble` holds their fits. `ari` is each one's adjusted Rand index with the reference, and
    `exact` says that no other merging has a larger one. `cases` are all the rows.

    The `members` are what is averaged, and `sources` are the positions of their models. They are
    the fits, except that under the posterior partition a model's draws share its weight.
    """

    selection: Selection
    reference: Reference
    ensemble: Ensemble
    ari: Floats
    exact: Booleans
    cases: Cases
    members: Ensemble
    sources: Integers

    @property
    def of_draws(self) -> bool:
        """Whether the reference is the posterior partition."""
        return self.members is not self.ensemble

    def by_model(self, values: Floats) -> Floats:
        """The mean over each model's members of some `values` of theirs."""
        return np.array([values[self.sources == k].mean(axis=0) for k in range(len(self.ari))])


def align_models(
    members: Mapping[int, Any],
    selection: Selection,
    asked: Any,
    match: str,
    cases: Cases,
    tempered: bool = False,
    drawn: Mapping[int, Sequence[Mixture]] = {},
) -> AlignedModels:
    """Find the reference that was `asked` for, and align the selected `members` to it.

    `tempered` weights are not probabilities, so once they have found a consensus, they are moved
    away from the models that are too coarse to show it. Those would only blur the memberships.
    If equally probable mixtures were `drawn` from some models' posteriors, the consensus is theirs.
    """
    used, weights = [members[k] for k in selection.used], selection.weights[selection.used]
    if draws := [draw for own in drawn.values() for draw in own]:
        reference = consensus_reference(draws, equal_weights(draws), cases, asked.n_clusters)
    elif isinstance(asked, Consensus):
        reference = consensus_reference(used, weights, cases, asked.n_clusters)
    else:
        reference = model_reference(members[selection.reference], cases, match)
    width = noise_width(used)
    found = {k: reference.align(members[k], width) for k in selection.used}
    if tempered and isinstance(asked, Consensus):
        weights = selection.weights.copy()
        weights[list(found)] *= np.exp([RESOLVED_ROWS * own.log_score for own in found.values()])
        selection = selection._replace(weights=weights / weights.sum())
    order = selection.used
    shares, ari, exact, _ = zip(*(found[k] for k in order), strict=True)
    fits = Ensemble(selection.weights[order], [members[k] for k in order], shares)
    averaged = _with_draws(fits, order, drawn, reference) if drawn else (fits, np.arange(len(ari)))
    return AlignedModels(
        selection, reference, fits, np.array(ari), np.array(exact), cases, *averaged
    )


def _with_draws(
    fits: Ensemble, order: Integers, drawn: Mapping[int, Sequence[Mixture]], reference: Reference
) -> tuple[Ensemble, Integers]:
    """Aligned draws in place of their models' fits. A model too light to be drawn keeps its fit."""
    members, width = [], noise_width(fits.mixtures)
    for k, (weight, fit, shares) in enumerate(zip(*fits, strict=True)):
        own = drawn.get(order[k], ())
        pairs = [(draw, reference.align(draw, width).shares) for draw in own] or [(fit, shares)]
        members += [(k, weight / len(pairs), *pair) for pair in pairs]
    sources, weights, mixtures, alignments = zip(*members, strict=True)
    return Ensemble(np.array(weights), mixtures, alignments), np.array(sources)


def noise_width(members: Sequence[Member]) -> int:
    """The columns that an average of these members needs for noise: 0 or 1."""
    return max(len(member.proportions) - member.n_components for member in members)


def comparison_rows(model: Member, cases: Cases, most: int = ALIGNED_ROWS) -> Cases:
    """At most so many observations on which to compare clusterings, completed by a good `model`.

    A row that lacks the telling cells is as likely to be in one cluster as another. Its label
    would make models that agree seem to differ, and would blur the boundary between clusters.
    """
    return model.complete(cases.spread(most), np.random.default_rng(0))


def _clustered(member: Member, cases: Cases) -> Floats:
    return member.memberships(cases)[:, : member.n_components]


def model_reference(model: Member, cases: Cases, match: str) -> Reference:
    """The paper's reference: one model's components, to which the others are matched."""
    rows = comparison_rows(model, cases) if len(cases.incomplete) else cases
    reference = _clustered(model, rows)

    def align(member: Member, memberships: Floats) -> Alignment:
        if member is model:
            return Alignment(np.eye(model.n_components), 1.0, exact=True)
        parts = member.proportions[: member.n_components], member.centres, model.centres
        means = parts if match == "means" else None
        return merge_and_match(memberships, reference, rows.weights, means)

    return Reference(rows, align, cases.n_known)


def consensus_reference(
    members: Sequence[Member], weights: Floats, cases: Cases, count: int | None
) -> Reference:
    """The consensus of the members, heaviest first: found on a few rows, and extended to more."""
    rows, labels, losses = consensus_labels(members, weights, cases, count)
    H = count_clusters(labels, cases)
    if len(cases.spread(TREE_ROWS + 1)) > TREE_ROWS:
        more = _without_noise(members, weights, comparison_rows(members[0], cases))
        rows = rows.join(more)
        both = (_clustered(member, rows) for member in members)
        labels = np.append(labels, extend_labels(labels, both, weights))
    return Reference(rows, lambda _, own: align_softly(own, labels, H), cases.n_known, losses)


def count_clusters(labels: Integers, cases: Cases) -> int:
    """The clusters of a consensus, among which is every known class."""
    return max(int(labels.max()) + 1, cases.n_known)


def _without_noise(members: Sequence[Member], weights: Floats, cases: Cases) -> Cases:
    """The rows that are mostly in clusters, and at least two."""
    if not noise_width(members):
        return cases
    masses: Any = weights @ [_clustered(member, cases).sum(axis=1) for member in members]
    return cases.take(masses >= min(0.5, np.sort(masses)[-2]))


def consensus_labels(
    members: Sequence[Member], weights: Floats, cases: Cases, count: int | None = None
) -> tuple[Cases, Integers, Losses]:
    """A few rows, their cut with the least loss or with `count` clusters, and every cut's loss."""
    rows = _without_noise(members, weights, comparison_rows(members[0], cases, TREE_ROWS))
    memberships = [_clustered(member, rows) for member in members]
    return rows, *choose_cut(memberships, weights, cases.n_known, count)
