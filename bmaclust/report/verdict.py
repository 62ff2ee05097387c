"""What a comparison of weights can say that holds across the intervals of the log evidences.

A statement is settled if 95% of the draws from those intervals give it. So "the evidence wants more
components than BIC" can be settled long before it is known which model leads.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.analysis.model_weights import EXACT_METHODS, DrawnWeights
from bmaclust.result.clusters import clusters_of
from bmaclust.result.groups import model_facts
from bmaclust.result.inference_data import Result, findings_of
from bmaclust.support.alerts import Kind, listing
from bmaclust.support.display import counted
from bmaclust.weighting.contention import SETTLED

# Weights are called the same if less than this share of them moves.
SAME_WEIGHTS = 0.1

# A share that is known to within this much is reported, even if it straddles that limit.
NARROW = 0.15

SPOKEN = {"bic": "BIC", "bicc": "the corrected BIC", "wbic": "WBIC", "laplace": "Laplace's method"}


class Weighting:
    """One side of a comparison. The `unknown` models have no estimate, and might matter."""

    def __init__(self, name: str, result: Result, unknown: Sequence[str], seed: int) -> None:
        self.name, self.result, self.unknown = name, result, list(unknown)
        self.is_exact = result.attrs["weights"] in EXACT_METHODS
        self.facts, self.drawn = model_facts(result), DrawnWeights.of(result, seed)
        self.by_size = self.drawn.grouped(self.facts["n_components"])
        of_unknown = self.facts["n_components"].reindex(self.unknown).dropna().astype(int)
        self.sizes = sorted({*_possible_leaders(self.by_size), *of_unknown})
        searched = result.attrs.get("fit_method") in ("ml", "map") and len(self.by_size.weights) > 1
        self.is_at_top = searched and self.sizes[-1] == self.by_size.weights.index.max()

    def preference(self) -> str:
        """The likeliest number of components, or the range in which it is known to lie."""
        low, high = self.sizes[0], self.sizes[-1]
        if self.unknown and high > low + 1:
            return "an unknown number"
        if self.is_at_top:
            return f"{low} or more"
        return str(low) if low == high else f"{low} {'or' if high == low + 1 else 'to'} {high}"

    def doubt_of_leader(self, spoken: str) -> Iterator[str]:
        """A sentence if several models may lead, and more effort could tell them apart."""
        leaders = _possible_leaders(self.drawn)
        if len(leaders) > 1 and (self.facts["status"][leaders] == "unreliable").any():
            yield (
                f"Which model leads under {spoken} is not settled: it may be "
                f"{listing(leaders, most=4).replace(' and ', ' or ')}. To narrow that, pass "
                "effort=4."
            )


def _possible_leaders(drawn: DrawnWeights) -> list[Any]:
    """The fewest models or sizes of which one has the most weight in `SETTLED` of the draws."""
    shares = drawn.draws.idxmax(axis=1).value_counts(normalize=True)
    return shares.index[: int((shares.cumsum() < SETTLED).sum()) + 1].tolist()


def moved_between(left: Weighting, right: Weighting) -> tuple[float, float]:
    """Settled limits on the share of the weight that moves, which is the total variation distance.

    Models without an estimate could take all of one side's weight, or just what the other gives.
    """
    first, second = (own.fillna(0) for own in left.drawn.draws.align(right.drawn.draws, axis=1))
    is_known = ~first.columns.isin([*left.unknown, *right.unknown])
    known = first.to_numpy()[:, is_known], second.to_numpy()[:, is_known]
    masses = [own.sum(axis=1, keepdims=True) for own in known]
    gaps = np.abs(known[0] * masses[1] - known[1] * masses[0]).sum(axis=1) / 2
    least, most = np.quantile(gaps, [1 - SETTLED, SETTLED])
    return float(least), float(most) if is_known.all() else 1.0


def _share(least: float, most: float) -> str:
    if most < 0.01:
        return "under 1%"
    low, high = f"{least:.0%}", f"{most:.0%}"
    return low if low == high else f"{low} to {high}"


def _is_open(least: float, most: float) -> bool:
    return least <= SAME_WEIGHTS < most and most - least > NARROW


class Verdict:
    """The sentences that compare some results, of which each may lack the `unresolved` models.

    An approximation that lacks some is set aside, if there are two other sides and one is exact.
    """

    def __init__(
        self, results: Mapping[str, Result], unresolved: Mapping[str, Sequence[str]], subject: str
    ) -> None:
        every = [Weighting(n, own, unresolved[n], k) for k, (n, own) in enumerate(results.items())]
        whole = [side for side in every if side.is_exact or not side.unknown or subject == "prior"]
        self.sides = whole if len(whole) > 1 and any(side.is_exact for side in whole) else every
        self._aside, self._subject = [side for side in every if side not in self.sides], subject
        self._moved = {pair: moved_between(*pair) for pair in combinations(self.sides, 2)}
        exact = [side for side in self.sides if side.is_exact]
        self._standard = exact[0] if len(exact) == 1 and subject != "prior" else None
        self.is_inconclusive = all(
            _is_open(*moved)
            and not set(a.sizes).isdisjoint(b.sizes)
            and len({*a.sizes, *b.sizes}) > 1
            for (a, b), moved in self._moved.items()
            if self._standard in (None, a, b)
        )

    def _spoken(self, side: Weighting) -> str:
        return f"the prior {side.name!r}" if self._subject == "prior" else self.label(side.name)

    def label(self, name: str) -> str:
        """What a sentence calls a method, or the plain name of a prior."""
        if self._standard and name == self._standard.name and name in EXACT_METHODS:
            return "the evidence"
        return name if self._subject == "prior" else SPOKEN.get(name, name)

    def by_each(self, answers: Mapping[str, Any]) -> str:
        """The sides' answers, as in "3 by BIC and 4 by the evidence"; just one, if they agree."""
        sides: dict[Any, list[str]] = {}
        for name, answer in answers.items():
            sides.setdefault(answer, []).append(self.label(name))
        if len(sides) == 1:
            return f"{next(iter(sides))} by {'both' if len(answers) == 2 else 'all'}"
        *first, last = (f"{answer} by {listing(names, most=99)}" for answer, names in sides.items())
        return f"{', '.join(first)}{',' * (len(answers) > 2)} and {last}"

    def opening(self) -> list[str]:
        """Whether the approximations' weights can be trusted, and what each side says of G."""
        trust = list(self._trust())
        clauses = *trust[:1], *self._components(), *trust[1:]
        sentences = [clause[0].upper() + clause[1:] for clause in clauses]
        return ["The comparison is inconclusive."] * self.is_inconclusive + sentences

    def _trust(self) -> Iterator[str]:
        for pair, (least, most) in self._moved.items():
            if self._standard not in pair:
                continue
            (other,) = (side for side in pair if side is not self._standard)
            weights = f"the weights of {self._spoken(other)}"
            weights = "BIC's weights" if other.name == "bic" else weights
            moves = f"{_share(least, most)} of the weight moves when the evidence is sampled"
            if other.result.attrs["weights"] not in SPOKEN:
                yield f"from {weights}, {moves}."
            elif least > SAME_WEIGHTS:
                yield f"{weights} cannot be trusted on this data: {moves}."
            elif most <= SAME_WEIGHTS:
                yield f"{weights} can be trusted on this data: {moves}."
            elif _is_open(least, most):
                yield f"whether {weights} can be trusted is not settled: {moves}."
            else:
                yield f"{weights} are roughly right on this data: {moves}."

    def _components(self) -> Iterator[str]:
        first, *others = self.sides
        preferred = f"{first.preference()} component{'s' * (first.preference() != '1')}"
        preferred = preferred.replace("number components", "number of components")
        if agree := all(side.preference() == first.preference() for side in others):
            yield f"{'both' if len(others) == 1 else 'all'} prefer {preferred}."
        else:
            rest = [f"{self._spoken(side)} {side.preference()}" for side in others]
            yield f"{listing([f'{self._spoken(first)} prefers {preferred}', *rest], most=99)}."
        totals = pd.DataFrame({side.name: side.by_size.weights for side in self.sides}).fillna(0)
        ranges = totals.max(axis=1) - totals.min(axis=1)
        if (agree or self._subject == "prior") and ranges.max() > SAME_WEIGHTS:
            own = totals.loc[G := ranges.idxmax()]
            low, high = (f"{own[n]:.2f} ({self.label(n)})" for n in (own.idxmin(), own.idxmax()))
            yield f"P(G = {G}) runs from {low} to {high}."

    def closing(self) -> Iterator[str]:
        """What is still open, and what it means that the weight is on the most components tried."""
        for side in self.sides:
            if side.unknown:
                yield (
                    f"Under {self._spoken(side)} there is no estimate of {listing(side.unknown)}, "
                    f"which might matter. {side.facts['reason'][side.unknown[0]]}"
                ).strip()
            else:
                yield from side.doubt_of_leader(self._spoken(side))
        for side in self._aside:
            yield (
                f"This leaves out {self._spoken(side)}, which has no estimate of "
                f"{listing(side.unknown, most=3)}."
            )
        if piled := [s for s in self.sides if s.is_exact and s.is_at_top and len(s.sizes) <= 2]:
            yield _top_of_range(piled[0], self._spoken(piled[0]))


def _top_of_range(side: Weighting, spoken: str) -> str:
    top, H = side.sizes[-1], clusters_of(side.result).n_clusters
    advice = f"They form {counted(H, 'cluster')}, so a wider range would add only spare ones."
    if any(finding.kind == Kind.TOP_OF_RANGE for finding in findings_of(side.result)):
        advice = f"A wider range may change the clusters: n_components=range(1, {top + 6})."
    return (
        f"Under {spoken} the weight piles on {top}, the most components that were tried. "
        "Components are not clusters: several may describe one group that is not Gaussian. "
        + advice
    )
